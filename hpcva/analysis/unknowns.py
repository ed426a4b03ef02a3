"""What the summary of an anneal says of each unknown and each state."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcva.analysis.checks import FitChecks
from hpcva.analysis.draws import MarginalSummary, summarize_marginal
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.analysis.minima import MinimumSummary
from hpcva.analysis.scores import coverage, relative_error
from hpcva.analysis.serialise import INLINE, OPTIONAL
from hpcva.arrays import Floats, Mask
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

Profiles = Mapping[str, Mapping[str, Any]]  # by label, as `read_profiles` returns them

_MOST_LISTED = 200  # static unknowns, beyond which all of their pairs would swamp a summary
_STRONGEST = 10  # correlations that each then keeps, besides that with itself
_MOSTLY = 0.5  # of the times: a time-varying unknown is identifiable if so many are informed


@dataclass(frozen=True, kw_only=True)
class ProfileSummary:
    """The profile likelihood of one static unknown."""

    values: list[float]  # at which the unknown was held
    rise: list[float]  # of the action at each value
    level: float  # the rise at which the 95% interval ends
    interval: list[float | None]  # an end is None if it lies beyond the values


@dataclass(frozen=True, kw_only=True)
class StaticSummary:
    """A static unknown: its estimate on the best path, and whether the data determine it."""

    estimate: float
    mean: float  # across the paths that reached the lowest minimum
    variance: float  # across the same paths
    truth: float | None  # a twin's
    sd: float
    interval: list[float]  # of 95%
    log: bool  # whether it is estimated as a logarithm
    identifiable: bool
    other_values: list[float]  # in other minima that fit as well
    held_by: str  # "data", "penalties", "bounds" or "fixed"
    weekday_effect: bool
    nuisance: bool  # whether it need not be identifiable
    sd_from_data: float | None  # without the penalties, unless that exceeds its range
    on_bound: str | None  # "lower" or "upper"
    pull: float | None  # how many SDs it would move beyond that bound
    unchecked: bool | None = field(default=None, metadata=OPTIONAL)  # by refits, as too many
    posterior: MarginalSummary | None = field(metadata=OPTIONAL)
    profile: ProfileSummary | None = field(metadata=OPTIONAL)

    @property
    def fixed(self) -> bool:
        """Whether its two bounds are equal."""
        return self.held_by == "fixed"

    @property
    def undetermined(self) -> bool:
        """Whether it is free, and yet not identifiable."""
        return not (self.identifiable or self.fixed)


@dataclass(frozen=True, kw_only=True)
class BandScore:
    """How a band compares with a twin's truth. Both scores are None if that is always zero."""

    error: float | None  # the RMS error, over the truth's peak
    coverage: float | None  # the share of the times at which the band holds the truth


@dataclass(frozen=True, kw_only=True)
class VaryingSummary:
    """A time-varying unknown, and the times at which the data inform it."""

    identifiable: bool
    informed: float  # the share of the times
    seen: bool  # whether the data say anything about it at any time
    uninformed: list[list[str]]  # the first and last time of each stretch that is not informed
    score: BandScore | None = field(metadata=INLINE)


def summarize_static(
    estimate: Estimate, checks: FitChecks, minima: list[MinimumSummary], profiles: Profiles
) -> dict[str, StaticSummary]:
    """Summarize each static unknown, by its label."""
    store = estimate.paths.store
    layout = estimate.laplace.layout
    band = checks.intervals.band
    by_path = store.read("static_estimate", slice(None), estimate.rung.index)
    at_lowest = by_path[sorted(minima[0].members)]  # the order sets the last bit of a sum
    truths = {} if estimate.paths.truth is None else checks.by_label(store.read("static_truth"))
    rivals = [minimum for minimum in minima if minimum.as_good]
    static = {}
    for index, (label, at) in enumerate(checks.by_label(layout.static).items()):
        other_values = [rival.static[label] for rival in rivals if label in rival.differs_in]
        contact = checks.static_on_bounds.get(label)
        static[label] = StaticSummary(
            estimate=float(band.estimate[index]),
            mean=float(at_lowest[:, index].mean()),
            variance=float(at_lowest[:, index].var()),
            truth=truths.get(label),
            sd=float(band.sd[index]),
            interval=[float(band.lower[index]), float(band.upper[index])],
            log=bool(layout.logged[at]),
            identifiable=checks.held_by[label] == "data" and not other_values,
            other_values=other_values,
            held_by=checks.held_by[label],
            weekday_effect=label in estimate.problem.weekday_effects,
            nuisance=label in checks.nuisances,
            sd_from_data=checks.sd_from_data[label],
            on_bound=contact.on_bound if contact else None,
            pull=contact.pull if contact else None,
            unchecked=bool(checks.intervals.unchecked[index]) or None,
            posterior=summarize_marginal(estimate.sample, label),
            profile=ProfileSummary(**profiles[label]) if label in profiles else None,
        )
    return static


def static_correlations(problem: Problem, rows: Iterable[Floats]) -> dict[str, dict[str, float]]:
    """Return the correlations among the static unknowns, but not between two groups' own.

    The `rows` are those of their matrix. Among very many unknowns, each keeps only its strongest.
    """
    labels = np.array(list(problem.static_labels), dtype=object)
    groups = [group for _, group in problem.static_labels.values()]
    owners = np.array([-1 if group is None else group for group in groups])
    shared = owners < 0
    too_many = len(problem.static) > _MOST_LISTED
    correlations = {}
    for index, row in enumerate(rows):
        listed = np.flatnonzero(shared | shared[index] | (owners == owners[index]))
        if too_many:
            listed = np.sort(listed[np.argsort(-np.abs(row[listed]))[: _STRONGEST + 1]])
        correlations[labels[index]] = dict(zip(labels[listed], row[listed].tolist(), strict=True))
    return correlations


def summarize_varying(estimate: EstimatedPaths) -> dict[str, VaryingSummary]:
    """Summarize each time-varying unknown, once for each group if the groups do not share it."""
    problem = estimate.problem
    varying = {}
    for unknown in problem.varying:
        if unknown.each:
            for index, group in enumerate(problem.groups):
                varying[group.labelled(unknown.name)] = _varying(estimate, unknown.name, index)
        else:
            varying[unknown.name] = _varying(estimate, unknown.name, 0)
    return varying


def _varying(estimate: EstimatedPaths, name: str, group: int) -> VaryingSummary:
    problem = estimate.problem
    points = problem.points[group]
    information = estimate.information[name]
    informed = information.much[points]
    return VaryingSummary(
        identifiable=bool(informed.mean() >= _MOSTLY),
        informed=float(informed.mean()),
        seen=bool(information.some[points].any()),
        uninformed=_stretches(problem.timeline, problem.groups[group].times, ~informed),
        score=_score(estimate, name, points) if name in estimate.truths else None,
    )


def score_states(estimate: EstimatedPaths) -> dict[str, BandScore]:
    """Score each state of each group against a twin's truth. Measured data give no scores."""
    problem = estimate.problem
    if not estimate.truths:
        return {}
    return {
        group.labelled(name): _score(estimate, name, points)
        for name in problem.model.states
        if name not in problem.added_states
        for group, points in zip(problem.groups, problem.points, strict=True)
    }


def _score(estimate: EstimatedPaths, name: str, points: slice) -> BandScore:
    band = estimate.bands[name][points]
    truth = estimate.truths[name][points]
    error = relative_error(band.estimate, truth)
    return BandScore(error=error, coverage=None if error is None else coverage(band, truth))


def _stretches(timeline: Timeline, times: Floats, mask: Mask) -> list[list[str]]:
    """Return the first and last time of each run of True in the mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [[timeline.label(times[first]), timeline.label(times[end - 1])] for first, end in edges]
