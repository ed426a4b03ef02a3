"""The minima that hold a share of the posterior, and how large each share is."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from hpcva.inference.checks.obstacles import slack_ratios
from hpcva.inference.idle_unknowns import idle_ranges
from hpcva.inference.laplace import Laplace
from hpcva.inference.minima import SAME_ACTION, MinimumCoordinates, off_parabola
from hpcva.inference.sampling.anchors import DEVIATES, NEAR_BOUND
from hpcva.inference.sampling.randomised import Basin, ModeSampler
from hpcva.posterior.marginal import Marginal
from hpcva.posterior.shooting import Shooting
from hpcva.problem.priors import Interval
from hpcva.problem.problem import Problem
from hpcva.search.ranking import ranked
from hpcva.search.rung import Rung

NEGLIGIBLE_RISE = 12.0  # in the action, which leaves a minimum a few millionths of the density
_NEGLIGIBLE_SHARE = 1e-3  # of the posterior, below which a minimum is worth no effort of its own
_MOST_MINIMA = 12  # each of which costs a Laplace approximation
_NEGLIGIBLE_MODEL_ERROR = 0.05  # in the action, below which the model's steps need no noise
_NEGLIGIBLE_SLACK = 1.05  # the ratio by which the model's looseness may widen an SD, likewise


def distinct_minima(lowest: Laplace, rungs: Iterable[Rung]) -> list[Rung]:
    """Return those ends of some paths that hold a share, one for each valley, lowest first."""
    ends = ranked(rungs)
    contenders = [rung for rung in ends if rung.merit < ends[0].merit + NEGLIGIBLE_RISE]
    return separate_minima(lowest, contenders, distinct=True)


def separate_minima(lowest: Laplace, ascending: Iterable[Rung], distinct: bool) -> list[Rung]:
    """Return the rungs that repeat no lower one, given the approximation about the lowest.

    One that merely lies higher in the same valley is kept too, unless they must be `distinct`.
    """
    coordinates = MinimumCoordinates(lowest)

    def differs(rung: Rung, lower: Rung) -> bool:
        rise = rung.merit - lower.merit
        if not distinct and rise > SAME_ACTION:
            return True
        return bool(off_parabola(coordinates.places(rung.z - lower.z), rise).any())

    kept: list[Rung] = []
    for rung in ascending:
        if all(differs(rung, lower) for lower in kept):
            kept.append(rung)
        if len(kept) == _MOST_MINIMA:
            break
    return kept


def basins_among(problem: Problem, lowest: Laplace, rungs: Iterable[Rung]) -> list[Basin]:
    """Return the basins in which some paths ended, each with its share by Laplace's method."""
    minima = distinct_minima(lowest, rungs)
    if len(minima) == 1:
        return [_basin(lowest, minima[0])]
    basins = []
    log_masses = []
    for rung in minima:
        laplace = Laplace.at_rung(problem, rung)
        basin = _basin(laplace, rung)
        unbounded = Marginal(laplace.posterior, rung.z).log_mass
        log_masses.append(unbounded + ModeSampler(problem, basin).log_mass_within_bounds)
        basins.append(basin)
    shares = softmax(log_masses).tolist()
    return [replace(basin, share=share) for basin, share in zip(basins, shares, strict=True)]


def weighty(basins: Iterable[Basin]) -> list[Basin]:
    """Return those basins whose shares are not negligible."""
    return [basin for basin in basins if basin.share > _NEGLIGIBLE_SHARE]


def with_marginal_quantiles(problem: Problem, basin: Basin) -> Basin:
    """Return a basin whose variance parameters follow their marginal likelihood, not a Gaussian."""
    if not basin.rung.variances:
        return basin
    hyperparameters = Laplace.at_rung(problem, basin.rung).hyperparameters
    assert hyperparameters is not None
    return replace(basin, variance_quantiles=hyperparameters.quantiles(DEVIATES))


def _idle_ranges(laplace: Laplace) -> dict[int, Interval]:
    if not (laplace.problem.model.is_hybrid and isinstance(laplace.posterior, Shooting)):
        return {}
    with np.errstate(all="ignore"):
        return idle_ranges(laplace.posterior, laplace.z)


def _basin(laplace: Laplace, rung: Rung) -> Basin:
    """Return the basin about one minimum, with the logarithms of its variances taken as normal."""
    layout = laplace.layout
    initial = layout.positions(laplace.problem.model.dynamic, layout.nodes.first).ravel()
    places = np.union1d(initial, layout.static)
    near_bound = laplace.distance_to_bounds < NEAR_BOUND * laplace.sd
    near_bound &= layout.free & (laplace.bounds_prior == 0)
    loose = (
        rung.model_error > _NEGLIGIBLE_MODEL_ERROR
        or slack_ratios(laplace).max(initial=1) > _NEGLIGIBLE_SLACK
    )
    root = np.empty((0, 0)) if laplace.hyperparameters is None else laplace.hyperparameters.root
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    return Basin(
        rung=rung,
        share=1,
        undetermined=np.flatnonzero(laplace.bounds_prior),
        idle_ranges=_idle_ranges(laplace),
        near_bounds=places[near_bound[places]],
        noisy_steps=bool(loose),
        variance_correlation_root=root / sds,
        variance_quantiles=sds * DEVIATES,
    )
