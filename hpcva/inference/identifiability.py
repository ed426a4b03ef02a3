"""Practical identifiability: what the data determine, and what only a penalty or a bound holds."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from hpcva.arrays import Floats, Indices, Mask, sparse_rows, unit_rows
from hpcva.inference.correlations import correlation_rows
from hpcva.inference.determined import DETERMINED
from hpcva.inference.laplace import Laplace
from hpcva.posterior.square_root_factor import SquareRootFactor
from hpcva.posterior.term import is_belief, is_evidence
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem

_PENALTIES_COUNT = 1.01  # the factor by which they must narrow an SD, which rounding cannot
_CONFOUNDED = 0.9  # the correlation from which two undetermined unknowns trade off
_SLOWER = 10  # times: a partner must cross its range at least so fast, beside the unknown
_PART_OF_PATH = 0.25  # of its times, at which a time-varying partner must move
_LOOSENING = 10  # the factor by which penalties are loosened, to see what the data say without them
_IN_STEP = 0.9  # of that factor: a band that widens so much is held by the penalties alone
_NARROWED = 0.8  # of its variance, the most that a path keeps where the data inform it with others
_TOUCHED = 0.9999  # of its variance, the least that a random effect keeps where they say nothing


@dataclass(frozen=True)
class Tradeoff:
    """A direction in which unknowns can move together without changing the fit.

    Attributes:
        static: How far each static unknown moves when the first moves by 1.
        along_with: The time-varying unknowns and the initial states that make up for it.
    """

    static: dict[str, float]
    along_with: list[str]


class Information(NamedTuple):
    """The points at which the data say `much` about a time-varying unknown, or at least `some`."""

    much: Mask
    some: Mask


def held_by(laplace: Laplace) -> list[str]:
    """Return what keeps each static unknown in place: "data", "penalties", "bounds" or "fixed"."""
    layout = laplace.layout
    fixed = ~layout.free[layout.static]
    determined = laplace.determined[layout.static]
    penalised = np.zeros_like(fixed)
    if laplace.is_penalised and not (fixed | determined).all():
        sd = laplace.at.factor().static_sd
        narrow = sd <= DETERMINED * layout.range[layout.static]
        penalised = narrow & (sd < laplace.data_sd[layout.static] / _PENALTIES_COUNT)
    # A weekday effect is by definition the weekly pattern that a smooth course leaves over.
    is_effect = np.isin(list(laplace.problem.static_labels), list(laplace.problem.weekday_effects))
    determined = determined | (is_effect & penalised)
    holders = np.select([fixed, determined, penalised], ["fixed", "data", "penalties"], "bounds")
    return holders.tolist()


def offsets(problem: Problem) -> set[str]:
    """Return the static unknowns that do nothing but shift a measured series by a constant."""
    used_elsewhere = names_in([*problem.equations, *problem.model.definitions.values()])
    derivatives = defaultdict(list)
    for series in problem.measurements:
        for name in names_in([series.expression]) - used_elsewhere:
            derivatives[name].append(series.expression.diff(sympy.Symbol(name)))

    def is_offset(name: str) -> bool:
        return all(slope.is_number for slope in derivatives[name]) and any(derivatives[name])

    labels = problem.static_labels.items()
    return {label for label, (unknown, _) in labels if is_offset(unknown.name)}


def tradeoffs(laplace: Laplace) -> list[Tradeoff]:
    """Return the sets of undetermined static unknowns that the data cannot tell apart."""
    layout = laplace.layout
    problem = laplace.problem
    labels = list(problem.static_labels)
    of_interest = ~np.isin(labels, list(problem.weekday_effects))
    undetermined = np.flatnonzero(of_interest & (layout.free & ~laplace.determined)[layout.static])
    if not len(undetermined):
        return []
    factor = laplace.at.factor(scale=is_evidence)
    sets = [undetermined[members] for members in _confounded(laplace, factor, undetermined)]
    leaders = layout.static[[members[0] for members in sets]]
    initial = layout.positions(problem.model.states, layout.nodes.first)
    paths = layout.positions(problem.model.varying, layout.nodes.shown)
    watched = np.concatenate([layout.static, initial, paths], axis=None)
    rows = factor.covariance_rows(unit_rows(leaders, layout.size), unit_rows(watched, layout.size))
    units = np.where(layout.logged, laplace.unknowns.estimate, 1)[layout.static]
    result = []
    for members, leader, covariances in zip(sets, leaders, rows, strict=True):
        # The first member crosses its range, and all else moves as it then does on average.
        first = members[0]
        moves = covariances * layout.range[leader] / covariances[first]
        ratios = moves[members] * units[members] / (moves[first] * units[first])
        static = dict(zip([labels[member] for member in members], ratios.tolist(), strict=True))
        moved = np.abs(moves) > layout.range[watched] / _SLOWER
        _, at_start, on_paths = np.split(moved, np.cumsum([len(labels), initial.size]))
        _, group = problem.static_labels[labels[first]]
        partners = _partners(
            problem, at_start.reshape(initial.shape), on_paths.reshape(paths.shape), group
        )
        result.append(Tradeoff(static, partners))
    return result


def _confounded(laplace: Laplace, factor: SquareRootFactor, static: Indices) -> list[Indices]:
    """Return the sets among some static unknowns that high correlations join."""
    rows = correlation_rows(factor, laplace.layout.static[static], laplace.data_sd)
    partners = [np.flatnonzero(np.abs(row) > _CONFOUNDED) for row in rows]
    starts = np.cumsum([0, *map(len, partners)])
    graph = sparse_rows(np.ones(starts[-1]), np.concatenate(partners), starts, len(static))
    count, components = connected_components(graph)
    return [np.flatnonzero(components == component) for component in range(count)]


def _partners(problem: Problem, initial: Mask, paths: Mask, owner: int | None) -> list[str]:
    """Return the names of what moves, given the initial states (G, d) and the points that do.

    The `owner` is the group of the static unknown that leads them, or None if that is shared.
    """
    model = problem.model
    groups = range(len(problem.groups)) if owner is None else [owner]
    shares = [paths[problem.points[group]].mean(axis=0) for group in groups]
    varying = compress(model.varying, np.max(shares, axis=0) > _PART_OF_PATH)
    states = compress(model.states, initial[groups].any(axis=0))
    own = [name for name in states if name not in model.memory_states]
    return [*varying, *(f"the initial {name}" for name in own)]


def informed_times(laplace: Laplace) -> dict[str, Information]:
    """Return the points at which the data inform each time-varying unknown.

    Without any smoothing, data hardly ever determine a single time's value. So the penalties are
    loosened tenfold instead: the band must stay narrow, and must not just grow in step.

    That asks too much of a random effect, whose prior is part of the model, and of a path that the
    data see only together with others. Those are informed where the data narrow their bands. A
    random effect serves its purpose even where they do so only a little.
    """
    problem = laplace.problem
    layout = laplace.layout
    if not problem.varying:
        return {}
    places = layout.positions(problem.model.varying, layout.nodes.shown)
    sd = laplace.sd[places]
    loosened_sd = laplace.at.factor(
        laplace.bounds_prior / _LOOSENING, lambda term: 1 if is_evidence(term) else 1 / _LOOSENING
    ).sds(places)
    largest_sd = DETERMINED * layout.range[places[1]]  # the first point may have bounds of its own
    much = (loosened_sd <= largest_sd) & (loosened_sd <= _IN_STEP * _LOOSENING * sd)
    some = much

    random_effect = np.array([unknown.prior is not None for unknown in problem.varying])
    starts = [points.start for points in problem.points]
    never_informed = ~np.logical_or.reduceat(much, starts)[problem.group_of_point]
    if random_effect.any() or never_informed.any():
        kept = _variance_kept(laplace, places)
        narrowing_counts = random_effect | (never_informed & (sd <= largest_sd))
        much = much | (narrowing_counts & (kept < _NARROWED))
        some = much | (random_effect & (kept < _TOUCHED))
    return dict(zip(problem.model.varying, map(Information, much.T, some.T), strict=True))


def _variance_kept(laplace: Laplace, places: Indices) -> Floats:
    """Return the variances at some places, over what they would be without the measurements."""
    before = laplace.at.factor(laplace.bounds_prior, is_belief).sds(places)
    return np.square(laplace.conditional_sds[places] / np.maximum(before, 1e-300))
