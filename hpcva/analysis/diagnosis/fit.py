"""The rules that judge one fitted path. They apply to an anneal and to each fit of a study."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hpcva.analysis.checks import BoundContact, FitChecks, OverallFit, largest
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
from hpcva.inference.checks.model_error.verdict import Chance, ModelTest
from hpcva.posterior.step_check import COARSE
from hpcva.problem.problem import Problem

Cause = Literal["bound", "steps", "delay", "search", "model"]

# The warnings that a study counts among its fits, worst first.
FAULT_CODES = (
    "false-steady-state",
    "loose-model",
    "coarse-mesh",
    "coarse-delay",
    "unknown-bound",
    "initial-bound",
    "state-bound",
    "negative-state",
    "poor-fit",
    "running-total",
    "correlated-residuals",
    "uneven-noise",
    "negative-flow",
    "lost-paths",
    "negative-scale",
    "unchecked-likelihood",
    "few-particles",
    "model-error",
    "few-paths",
    "other-minimum",
    "not-identifiable",
)

_LUCKY = 1.5  # the factor in an SD by which a 95% interval comes to miss one time in five
_MISJUDGED = 0.1  # of a response to the unknowns: an SD is then off by up to about as much
_BIASED = 0.5  # SDs by which the errors of the steps must move an estimate to matter
_BIASED_BY_MEMORY = 0.1  # SDs. Doubling an order shows only a part of its error, so this is less.


class FalseSteadyState(Finding):
    """The steady state at the "start" or the "end" is not where the equations come to rest."""

    code = "false-steady-state"


def check_steady_states(checks: FitChecks) -> Iterator[Finding]:
    if checks.false_steady_states:
        yield FalseSteadyState(checks.false_steady_states)


@dataclass(frozen=True, kw_only=True)
class CoarseSteps(Finding):
    """Single steps of these states depart visibly from the true solution."""

    code = "coarse-mesh"
    worst: str
    error: float  # of the worst state in one step, over its peak


@dataclass(frozen=True, kw_only=True)
class BiasedSteps(Finding):
    """The errors of the steps are each small, but add up to move these unknowns."""

    code = "coarse-mesh"
    worst: str
    sds: float  # by which the worst unknown is moved


@dataclass(frozen=True, kw_only=True)
class CoarseLinearisation(Finding):
    """The steps misjudge how these series respond to the unknowns, and so the SDs are wrong."""

    code = "coarse-mesh"
    worst: str
    error: float  # of the worst series' response, as a share of it


def check_linearisation(checks: FitChecks) -> Iterator[Finding]:
    """Find steps that are too long to linearise a local model's run."""
    errors = checks.linearisation_errors
    if series := [name for name, error in errors.items() if error > _MISJUDGED]:
        worst, error = largest(errors)
        yield CoarseLinearisation(series, worst=worst, error=error)


def check_steps(checks: FitChecks) -> Iterator[Finding]:
    """Find steps that are too long, by their own errors or else by the bias that they cause."""
    if states := [name for name, error in checks.step_errors.items() if error > COARSE]:
        worst, error = largest(checks.step_errors)
        yield CoarseSteps(states, worst=worst, error=error)
    elif unknowns := [name for name, sds in checks.step_biases.items() if sds > _BIASED]:
        worst, sds = largest(checks.step_biases)
        yield BiasedSteps(unknowns, worst=worst, sds=sds)


@dataclass(frozen=True, kw_only=True)
class CoarseMemories(Finding):
    """The approximation of the delays that stand at these keys moves an estimate."""

    code = "coarse-delay"
    worst: str
    sds: float  # by which the worst estimate is moved, or infinity if a run fails
    better_order: int | None  # to ask for, unless theirs is the highest already


def check_memories(problem: Problem, biases: dict[str, float]) -> Iterator[Finding]:
    """Find delays whose approximation matters, given the SDs by which it moves each estimate."""
    if any(sds > _BIASED_BY_MEMORY for sds in biases.values()):
        worst, sds = largest(biases)
        memories = problem.model.approximate_memories
        keys = list(dict.fromkeys(".".join(memory.key) for memory in memories))
        order = max(memory.order or 0 for memory in memories)
        highest = problem.model.highest_delay_order
        better = min(2 * order, highest) if order < highest else None
        yield CoarseMemories(keys, worst=worst, sds=sds, better_order=better)


@dataclass(frozen=True, kw_only=True)
class PressedInitialValues(Finding):
    """The data push these initial values beyond a bound."""

    code = "initial-bound"
    side: str


@dataclass(frozen=True, kw_only=True)
class PressedUnknowns(Finding):
    """The data push these static unknowns beyond a bound."""

    code = "unknown-bound"
    side: str


class PressedStates(Finding):
    """These states run into a bound after the first time."""

    code = "state-bound"


class NegativeAmounts(Finding):
    """These states act as amounts, and yet are estimated to begin below zero."""

    code = "negative-state"


def check_bounds(checks: FitChecks) -> Iterator[Finding]:
    """Find the bounds that are in the way, and those that are missing."""
    for side in ("lower", "upper"):
        if initial := _pressed(checks.initial_on_bounds, side):
            yield PressedInitialValues(initial, side=side)
        static = _pressed(checks.static_on_bounds, side)
        if static := [name for name in static if name not in checks.problem.weekday_effects]:
            yield PressedUnknowns(static, side=side)
    if checks.states_on_bounds:
        yield PressedStates(checks.states_on_bounds)
    if checks.negative_amounts:
        yield NegativeAmounts(checks.negative_amounts)


def _pressed(contacts: dict[str, BoundContact], side: str) -> list[str]:
    return [
        name for name, contact in contacts.items() if contact.on_bound == side and contact.pressed
    ]


@dataclass(frozen=True, kw_only=True)
class PoorFit(Finding):
    """The residuals of these series exceed their stated noise, one by one or all together."""

    code = "poor-fit"
    fit: OverallFit
    cause: Cause  # the likeliest
    overdispersed: bool  # whether a series of Poisson or binomial counts is at fault


def check_chi_square(checks: FitChecks, cause: Cause = "model") -> Iterator[Finding]:
    fit = checks.fit
    if fit.shows(SIGMA_TOO_SMALL):
        poor = fit.series_with(SIGMA_TOO_SMALL)
        families = _noise_families(checks)
        overdispersed = any(families[name] in ("poisson", "binomial") for name in poor)
        yield PoorFit(list(poor or fit.series), fit=fit, cause=cause, overdispersed=overdispersed)


class UndeclaredTotals(Finding):
    """These series look like running totals, though the input does not say that they are."""

    code = "running-total"


@dataclass(frozen=True, kw_only=True)
class CorrelatedResiduals(Finding):
    """Each residual of these series is correlated with the next."""

    code = "correlated-residuals"
    correlations: list[float | None]


@dataclass(frozen=True, kw_only=True)
class UnevenNoise(Finding):
    """The residuals of one series change in size with its level, and its noise does not."""

    code = "uneven-noise"
    ratio: float  # of the residuals at high values to those at low ones
    family: str  # of its noise


def check_residual_patterns(checks: FitChecks) -> Iterator[Finding]:
    """Find patterns that the stated noise would not make.

    A series is reported for one pattern at most. If it fits poorly, a pattern is no news, unless it
    shows a running total.
    """
    series = checks.fit.series
    if totals := [name for name, fit in series.items() if fit.pattern.running_total]:
        yield UndeclaredTotals(totals)
    patterns = {
        name: fit.pattern
        for name, fit in series.items()
        if name not in totals and fit.verdict != SIGMA_TOO_SMALL
    }
    if correlated := [name for name, pattern in patterns.items() if pattern.correlated]:
        correlations = [patterns[name].correlation for name in correlated]
        yield CorrelatedResiduals(correlated, correlations=correlations)
    families = _noise_families(checks)
    for name, pattern in patterns.items():
        if pattern.unevenness and not pattern.correlated:
            yield UnevenNoise([name], ratio=pattern.unevenness, family=families[name])


@dataclass(frozen=True, kw_only=True)
class InexactEquations(Finding):
    """The data reject exact equations, and noise in those of these states explains them best."""

    code = "model-error"
    test: ModelTest
    cause: Cause  # the likeliest


def check_equations(test: ModelTest, cause: Cause = "model") -> Iterator[Finding]:
    if test.failed:
        yield InexactEquations(test.equations, test=test, cause=cause)


def chance_that_matters(test: ModelTest) -> Chance | None:
    """Return what the luck of individuals would do to an interval, if it would widen it much."""
    return test.chance if test.chance and test.chance.ratio > _LUCKY else None


def _noise_families(checks: FitChecks) -> dict[str, str]:
    return {series.name: series.family.name for series in checks.problem.measurements}


@dataclass(frozen=True, kw_only=True)
class NotIdentifiable(Finding):
    """These static unknowns are held in place by something other than the data."""

    code = "not-identifiable"
    holder: str  # "bounds" or "penalties"
    weakly_determined: bool  # whether the data alone give each an SD within its range


def check_identifiability(checks: FitChecks) -> Iterator[Finding]:
    for holder in ("bounds", "penalties"):
        held = [name for name, held_by in checks.held_by.items() if held_by == holder]
        if names := [name for name in held if name not in checks.nuisances]:
            weakly_determined = all(checks.sd_from_data[name] for name in names)
            yield NotIdentifiable(names, holder=holder, weakly_determined=weakly_determined)
