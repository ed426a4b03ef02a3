"""The widths of a first surface, as particles find them.

The Gaussian likelihood lays out that surface. Where its filter loses track, as it does in a chaotic
model, a width may be wrong a thousandfold, which is more than Newton's steps can mend.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.passes import mean_log_likelihood
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface
from hpcva.search.random.scoring import is_chaotic
from hpcva.search.random.trials import Rounds

_REACH = 3.0  # SDs to each side, at which a Gaussian has fallen by 4.5
_LEAST_FALL = 1.0  # there, below which a width is under half of the true one
_MOST_FALL = 40.0  # there, above which it is over three times the true one
_FACTOR = 3.0  # by which a width changes in a round, which cannot leap from one fault to the other
_MOST_ROUNDS = 10
_PASSES = 2  # at each point, whose noise is then well below the least fall
_MOST_WORK = 4e8  # of one round: two seconds


def with_checked_widths(effort: Effort, surface: Surface) -> Rounds[Surface]:
    """Mend each coordinate's width, given the others, if it is far off.

    That is done where it is cheap, or where the Gaussian filter is chaotic. A coordinate that is
    mended loses its correlations, since those came from the same source.
    """
    widths = np.diag(surface.precision) ** -0.5
    centre = Probit(effort.posterior.parameters).forward(surface.centre)
    costly = 2 * _PASSES * len(widths) * effort.work > _MOST_WORK
    if costly and not is_chaotic(effort.posterior, centre):
        return surface
    factors = yield from _factors(effort, surface.centre, np.diag(widths))
    sound = factors == 1
    for _ in range(_MOST_ROUNDS):
        if (factors == 1).all():
            break
        widths *= factors
        wrong = factors != 1
        again = yield from _factors(effort, surface.centre, np.diag(widths)[wrong])
        factors[wrong] = np.where(again == factors[wrong], again, 1)
    precision = surface.precision * np.outer(sound, sound)
    np.fill_diagonal(precision, widths**-2)
    return Surface(surface.centre, precision)


def _factors(effort: Effort, centre: Floats, axes: Floats) -> Rounds[Floats]:
    """Return the factor by which to change each of some axes (m, k), which is 1 if it is fair."""
    posterior = effort.posterior
    coordinates = centre + _REACH * np.vstack([np.zeros(len(centre)), axes, -axes])
    points = Probit(posterior.parameters).forward(coordinates)
    tried = yield from effort.passes("surface", points, _PASSES)
    heights = np.array([mean_log_likelihood(passes) for passes in tried])
    heights += posterior.priors.log_density(points) - np.square(coordinates).sum(axis=1) / 2
    falls = heights[0] - heights[1:].reshape(2, -1).mean(axis=0)
    return np.select([falls < _LEAST_FALL, falls > _MOST_FALL], [_FACTOR, 1 / _FACTOR], 1.0)
