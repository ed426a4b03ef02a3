"""A Gaussian posterior, fitted to a likelihood that is known only through noisy trials.

Each round tries pairs of points on opposite sides of the centre, a little over an SD away. A
regression on those gives the score of each block of reports. The scores' sum is the gradient, and
the sum of their outer products is the information (Berndt, Hall, Hall and Hausman, 1974), which is
far less noisy than any second difference. The centre then takes Newton's step.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.probit import Probit
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.posterior.filters.priors import UNIFORM_PRECISION
from hpcva.search.random.scoring import ScoredPoint, gaussian_precision
from hpcva.search.random.trials import Rounds, Trial

_LEAST_PAIRS = 24  # in a round, whose step is then good to about a fifth of a pass's SD
_RADIUS = 1.6  # SDs from the centre to each point. Further out, a ridge bends away from the axes.
_AVERAGED_ROUNDS = 3  # after the first, which the Gaussian likelihood lays out, and may be far off
_MOST_ROUNDS = 7
_SETTLED = 0.5  # of the last step's squared length in SDs, for each parameter
_BY_CHANCE = 3  # times what noise alone gives that length, which is allowed too
_MOST_WIDENING = 4.0  # of a variance in one round, as the correction for noise may overshoot
_OFF_BOUND = 0.5  # SDs, by which a start keeps away from a bound


@dataclass(frozen=True)
class Surface:
    """A Gaussian in `Probit` coordinates, and whether its centre has come to rest."""

    centre: Floats
    precision: Floats
    settled: bool = False

    @classmethod
    def about(cls, posterior: FilteredPosterior, point: Floats) -> "Surface":
        """Return the Gaussian that has the Gaussian likelihood's information at a point."""
        parameters = posterior.parameters
        information = gaussian_precision(posterior, point)
        sds = (np.diag(information) + UNIFORM_PRECISION / parameters.range**2) ** -0.5
        gap = _OFF_BOUND * sds
        point = point.clip(parameters.lower + gap, parameters.upper - gap)
        probit = Probit(parameters)
        slopes = probit.jacobian(point)
        return cls(probit.inverse(point), slopes @ information @ slopes + np.eye(len(point)))

    @classmethod
    def of_draws(cls, posterior: FilteredPosterior, draws: Floats) -> "Surface":
        """Return the Gaussian that has the moments of some points."""
        coordinates = Probit(posterior.parameters).inverse(draws)
        covariance = np.atleast_2d(np.cov(coordinates.T))
        return cls(coordinates.mean(axis=0), np.linalg.inv(covariance))

    @property
    def root(self) -> Floats:
        """The upper triangle R for which RᵀR is the precision."""
        return np.linalg.cholesky(self.precision).T

    def at(self, deviates: Floats) -> Floats:
        """Return the coordinates (m, k) that lie so many SDs from the centre along each axis."""
        return self.centre + np.linalg.solve(self.root, deviates.T).T


def fit_surface(effort: Effort, surface: Surface) -> Rounds[Surface]:
    """Take Newton's steps from a first surface. Once it has the right size, they are averaged."""
    probit = Probit(effort.posterior.parameters)
    random = effort.seeds.generator()
    averaged = 0
    for number in range(_MOST_ROUNDS):
        deviates = _design(len(surface.centre), random)
        coordinates = surface.at(np.vstack([deviates, -deviates]))
        trials = yield from effort.trials("surface", probit.forward(coordinates))
        stepped = _stepped(effort.posterior, surface, deviates, trials)
        widening = np.linalg.slogdet(surface.precision)[1] - np.linalg.slogdet(stepped.precision)[1]
        too_narrow = widening > len(surface.centre) * math.log(_MOST_WIDENING) / 2
        averaged = 0 if too_narrow or not number else averaged + 1
        gain = 1 / max(averaged, 1)
        surface = Surface(
            centre=surface.centre + gain * (stepped.centre - surface.centre),
            precision=surface.precision + gain * (stepped.precision - surface.precision),
            settled=stepped.settled and not too_narrow,
        )
        if averaged >= _AVERAGED_ROUNDS and surface.settled:
            break
    return surface


def _design(k: int, random: np.random.Generator) -> Floats:
    """Return the axes of a few random frames, which reach equally far in every direction."""
    count = max(math.ceil(_LEAST_PAIRS / k), 2)
    frames = np.linalg.qr(random.standard_normal((count, k, k)))[0]
    return min(_RADIUS, math.sqrt(k)) * frames.reshape(-1, k)


def _stepped(
    posterior: FilteredPosterior, surface: Surface, deviates: Floats, trials: list[Trial]
) -> Surface:
    """Return the surface after one step. Within this function, positions are in its own SDs."""
    k = len(surface.centre)
    probit = Probit(posterior.parameters)
    axes = np.linalg.inv(surface.root)
    ahead, behind = np.split(np.array([trial.blocks for trial in trials], dtype=float), 2)
    priors = np.split(posterior.priors.log_density(np.array([trial.point for trial in trials])), 2)
    inverse = _weighted_inverse(deviates, (ahead + behind).sum(axis=1) / 2)
    halves = (ahead - behind) / 2
    scores = inverse @ halves
    noise = np.square(halves - deviates @ scores).sum() / (len(deviates) - k)
    gradient = scores.sum(axis=1) + inverse @ (priors[0] - priors[1]) / 2 - surface.centre @ axes

    centre = probit.forward(surface.centre)
    slopes = probit.jacobian(centre) @ axes
    prior = axes.T @ axes + slopes.T @ ScoredPoint(posterior, centre).prior_information @ slopes
    information = _at_least(scores @ scores.T - noise * inverse @ inverse.T, 0)
    precision = _at_least(information + prior, 1 / _MOST_WIDENING)
    step = np.linalg.solve(precision, gradient)
    by_chance = noise * np.trace(inverse @ inverse.T @ np.linalg.inv(precision))
    settled = step @ precision @ step < _SETTLED * k + _BY_CHANCE * by_chance + 1
    step *= _RADIUS / max(float(np.linalg.norm(step)), _RADIUS)
    return Surface(
        centre=surface.centre + axes @ step,
        precision=surface.root.T @ precision @ surface.root,
        settled=bool(settled),
    )


def _weighted_inverse(deviates: Floats, levels: Floats) -> Floats:
    """Return the matrix (k, pairs) of a regression on the deviates.

    A pair whose level is far below the others' has left the region where the surface is smooth,
    and counts for less.
    """
    drops = np.median(levels) - levels
    usual = np.median(np.abs(drops)) + _RADIUS**2 / 4
    roots = 1 / np.hypot(1, np.maximum(drops, 0) / (2 * usual))
    return np.linalg.pinv(deviates * roots[:, None]) * roots


def _at_least(symmetric: Floats, least: float) -> Floats:
    """Return a symmetric matrix with none of its eigenvalues below `least`."""
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * np.maximum(values, least) @ vectors.T
