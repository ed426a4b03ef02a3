"""The states of a random model given all its data, with the parameters' doubt and its own noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.inference.intervals import TAILS, Band
from hpcva.inference.random.below_zero import BelowZero, find_below_zero
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.paths.group_paths import GroupPaths
from hpcva.inference.random.paths.sampler import PathSampler
from hpcva.inference.random.residuals import Residuals, gaussian_residuals, particle_residuals
from hpcva.posterior.filters.particles import whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.measurements import LEVEL
from hpcva.problem.problem import Problem
from hpcva.solvers.protocol import Tick

_MOST_PATHS = 2000
_FEWEST_PATHS = 128  # of which three lie beyond each end of a band
MOST_VALUES = 1e7  # in all the paths together, which is 80 MB


@dataclass(frozen=True, kw_only=True)
class Smoothed:
    """The posterior of a random model's path.

    Attributes:
        bands: The mean and the central 95% of each state, time-varying unknown and definition, at
            all the problem's points. A flow's is that of its expected rate.
        paths: Draws (draws, points) of the same quantities. Any stretch of them is a sample.
        points: The parameters (draws, k) that go with each draw.
        reports: Each draw's level (draws, observations) for each observation.
        below_zero: The flows and the states that are negative on most paths at some time.
        negative_scales: The observations whose noise is an expression that most paths make
            negative. The filters use its size.
    """

    bands: dict[str, Band]
    paths: dict[str, Floats]
    points: Floats
    reports: Floats
    below_zero: BelowZero
    negative_scales: Mask


def smooth(
    posterior: FilteredPosterior,
    fit: RandomFit,
    random: np.random.Generator,
    tick: Tick,
    most_values: float = MOST_VALUES,
) -> Smoothed:
    """Draw paths at some of a fit's draws, given the posterior at the fit's cuts."""
    problem = posterior.problem
    model = problem.model
    names = problem.own_quantities
    sampler = PathSampler(posterior, fit, tick)
    draws = sampler.draw(_path_count(problem, most_values), random)
    paths = {name: _joined(draws.paths, model.quantity(name)) for name in names}
    levels = {row: level for group in draws.paths for row, level in group.levels().items()}
    reports = np.transpose([levels[row] for row in range(len(problem.observations))])
    return Smoothed(
        bands={name: _band(_joined(draws.marginals, model.quantity(name))) for name in names},
        paths=paths,
        points=draws.paths[0].points,
        reports=reports,
        below_zero=find_below_zero(problem, partial(_joined, draws.paths)),
        negative_scales=_negative_scales(draws.paths, reports),
    )


def path_values(problem: Problem) -> int:
    """Return how many numbers the paths of `smooth` hold."""
    return _path_count(problem, MOST_VALUES) * len(problem.own_quantities) * len(problem.times)


def _path_count(problem: Problem, most_values: float) -> int:
    affordable = int(most_values / (len(problem.own_quantities) * len(problem.times)))
    return whole_tiles(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS))


def residuals_at_estimate(
    posterior: FilteredPosterior, fit: RandomFit, random: np.random.Generator, tick: Tick
) -> Residuals:
    """Return the one-step-ahead residuals, from the filter by which the paths are drawn."""
    sampler = PathSampler(posterior, fit, tick)
    count = whole_tiles(max(fit.particles, sampler.particles))
    if sampler.gaussian:
        return gaussian_residuals(posterior, fit.estimate, count, random, tick)
    return particle_residuals(posterior.particles, fit.estimate, count, random, tick)


def _joined(groups: list[GroupPaths], expression: sympy.Expr) -> Floats:
    """Return an expression (draws, points) in all the groups."""
    return np.concatenate([group.quantity(expression) for group in groups]).T


def _band(draws: Floats) -> Band:
    """The band is stretched to hold the mean, which a few far draws may carry outside."""
    with np.errstate(all="ignore"):
        mean = draws[0] + (draws - draws[0]).mean(axis=0)  # so that a known value keeps its digits
        lower, upper = np.quantile(draws, TAILS, axis=0)
        sd = (draws - mean).std(axis=0)
    return Band(estimate=mean, sd=sd, lower=np.fmin(lower, mean), upper=np.fmax(upper, mean))


def _negative_scales(groups: list[GroupPaths], reports: Floats) -> Mask:
    negative = np.zeros(reports.shape[1], dtype=bool)
    for group in groups:
        for series in group.course.space.series:
            if (formula := series.measurement.formula) is not None:
                levels = (reports[:, series.places] / series.rows.periods).T
                scales = group.quantity(formula, series.points, **{LEVEL: levels})
                negative[series.places] = np.median(scales, axis=1) < 0
    return negative
