"""The draws of a random model's parameters: a weighted sample, or else a Gaussian's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.importance import sample_importance
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface
from hpcva.search.random.trials import Rounds

_DRAWS = 2000  # that a fit keeps at least
_MOST_WORK = 2e10  # of all the trials of a sample: over a minute
_FEWEST_ROUNDS = 4  # that must be affordable, for the proposal to adapt
_MOST_ROUNDS = 16
_FEW_PARAMETERS = 6  # among which a proposal about the right peak always adapts
_USABLE = 50  # effective draws, below which a sample says less than a Gaussian does

_TRIED = 64  # of a Gaussian's draws
_FEWEST_PLAUSIBLE = 16  # of those, which are kept however they fit
_MOST_WIDENING = 2.0  # of the SDs, by those trials
_RARE = 1e-3  # the chance of a fall in the likelihood so large that a draw is no longer plausible


class Sample(NamedTuple):
    """Draws of equal weight, as the fields of `RandomFit` describe them."""

    draws: Floats
    effective: float | None
    plausible: Floats

    @classmethod
    def without_parameters(cls) -> "Sample":
        nothing = np.empty((_DRAWS, 0))
        return cls(nothing, float(_DRAWS), nothing)


def sample_if_affordable(
    effort: Effort, modes: Sequence[Surface], wanted: int, most_work: float = _MOST_WORK
) -> Rounds[Sample | None]:
    """Sample by importance, unless that would cost too much or turns out to be worth too little."""
    rounds = int(min(most_work / (wanted * effort.work), _MOST_ROUNDS))
    if rounds < _FEWEST_ROUNDS:
        return None
    weighted = yield from sample_importance(effort, modes, wanted, rounds)
    if weighted.effective < min(_USABLE, wanted):
        return None
    draws = weighted.resampled(max(wanted, _DRAWS))
    return Sample(draws, weighted.effective, draws)


def should_be_sampled(effort: Effort, wanted: int) -> bool:
    """Return whether importance sampling is affordable, and fails only if something is amiss."""
    few = len(effort.posterior.parameters) <= _FEW_PARAMETERS
    return few and _FEWEST_ROUNDS * wanted * effort.work <= _MOST_WORK


def approximate(effort: Effort, surface: Surface, log_likelihood: float) -> Rounds[Sample]:
    """Draw from a surface whose centre has this likelihood, and try some of the draws.

    Few reports give a rough information. So if the posterior falls less at those draws than the
    surface says, all the draws are widened to match.
    """
    k = len(surface.centre)
    probit = Probit(effort.posterior.parameters)
    deviates = effort.seeds.generator().standard_normal((_DRAWS, k))
    tried = surface.at(deviates[:_TRIED])
    points = probit.forward(tried)
    trials = yield from effort.trials("draws", points)
    falls = log_likelihood - np.array([trial.log_likelihood for trial in trials])
    most = max(chdtri(k, _RARE) / 2, np.sort(falls)[_FEWEST_PLAUSIBLE - 1])

    prior_falls = _log_prior(effort, surface.centre) - _log_prior(effort, tried)
    curvature = np.mean(falls + prior_falls) / np.mean(np.square(deviates[:_TRIED]).sum(axis=1) / 2)
    widening = np.clip(curvature, _MOST_WIDENING**-2, 1) ** -0.5
    return Sample(probit.forward(surface.at(widening * deviates)), None, points[falls <= most])


def _log_prior(effort: Effort, coordinates: Floats) -> Floats:
    """Return the prior's log density in `Probit` coordinates (..., k), less a constant."""
    posterior = effort.posterior
    points = Probit(posterior.parameters).forward(coordinates)
    return posterior.priors.log_density(points) - np.square(coordinates).sum(axis=-1) / 2
