"""The diagnosis of a random model's fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcva.analysis.diagnosis.anneal import InputCaution, check_noise, check_varying
from hpcva.analysis.diagnosis.draws import ENOUGH_DRAWS, FewDraws
from hpcva.analysis.diagnosis.finding import MOST_ALIKE, Finding
from hpcva.analysis.diagnosis.fit import PressedInitialValues, PressedUnknowns, check_memories
from hpcva.analysis.random.calibration import SeriesCalibration
from hpcva.analysis.random.marginals import Marginals
from hpcva.analysis.random.summary import RandomProgress, RandomSummary
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
from hpcva.inference.random.adequacy import starves_in_tails
from hpcva.inference.random.fit import LikelihoodMethod

_SMALL_COUNT = 30  # individuals, below which the luck of a state is far from normal
_BIASED = 0.4  # SDs: as much as a check by particles allows the Gaussian likelihood
_NOISY = 1.0  # a Monte Carlo error of the log-likelihood, at which a search loses its way
_PRESSED_INITIAL = 2.5  # SDs. Less is only noted, since a random model forgets its start.
_LOST = 0.02  # of the paths: a loss that is smaller hardly changes the likelihood
_MORE_PATHS = 4  # the factor by which to widen a search that was too narrow
_MORE_PARTICLES = 4  # which halves a Monte Carlo error


def diagnose_random(summary: RandomProgress) -> list[Finding]:
    """Return all that is wrong with a random fit, worst first."""
    cautions = [InputCaution(text=caution) for caution in summary.cautions]
    if summary.failure:
        return [FailedFit(cause=summary.failure), *cautions]
    if not isinstance(summary, RandomSummary):
        return [PartialFit(trials=summary.trials), *cautions]
    return [
        *check_reports(summary),
        *cautions,
        *check_noise(summary),
        *check_flows(summary),
        *check_events(summary),
        *check_likelihood(summary),
        *check_memories(summary.results.problem, summary.results.memory_biases),
        *check_bounds(summary),
        *check_calibration(summary),
        *check_search(summary),
        *check_identifiability(summary),
        *check_varying(summary),
    ]


@dataclass(frozen=True, kw_only=True)
class FailedFit(Finding):
    """The fit came to nothing."""

    code = "no-result"
    cause: str


@dataclass(frozen=True, kw_only=True)
class PartialFit(Finding):
    """The fit has not ended, and so has no estimate."""

    code = "partial"
    trials: int


@dataclass(frozen=True, kw_only=True)
class UnexplainedReport(Finding):
    """No particle explains one report. The run's own error has worded that."""

    code = "impossible-data"
    text: str


@dataclass(frozen=True, kw_only=True)
class WildReports(Finding):
    """The earlier reports all but rule out some of one series'."""

    code = "impossible-data"
    times: list[str]


def check_reports(summary: RandomSummary) -> Iterator[Finding]:
    if summary.unexplained:
        yield UnexplainedReport(text=summary.unexplained)
        return
    for name, series in summary.fit.series.items():
        if series.wild_at:
            yield WildReports([name], times=series.wild_at)


@dataclass(frozen=True, kw_only=True)
class NegativeFlow(Finding):
    """One flow's rate falls below zero."""

    code = "negative-flow"
    time: str


@dataclass(frozen=True, kw_only=True)
class OverdrawnState(Finding):
    """An equation or an event takes more from one state than it holds."""

    code = "negative-flow"
    time: str


def check_flows(summary: RandomSummary) -> Iterator[Finding]:
    for name, time in list(summary.negative_states.items())[:MOST_ALIKE]:
        yield OverdrawnState([name], time=time)
    for name, time in list(summary.negative_flows.items())[:MOST_ALIKE]:
        yield NegativeFlow([name], time=time)


@dataclass(frozen=True, kw_only=True)
class LostPaths(Finding):
    """A `share` of the paths have no weight, as their events could not be carried out."""

    code = "lost-paths"
    share: float
    time: str


def check_events(summary: RandomSummary) -> Iterator[Finding]:
    problem = summary.results.problem
    events = [trigger.name for trigger in problem.triggers]
    failed = summary.results.residuals.failed
    share = float(1 - np.prod(1 - failed))
    if events and share > _LOST:
        time = problem.timeline.label(problem.observations.time[failed > 0].min())
        yield LostPaths(list(dict.fromkeys(events)), share=share, time=time)


class UnsettledFit(Finding):
    """The steps toward the estimate did not come to rest."""

    code = "not-converged"


@dataclass(frozen=True, kw_only=True)
class StepsMatter(Finding):
    """The filters' steps are as short as they may be, and shorter ones would change the answer."""

    code = "coarse-mesh"
    step: float


@dataclass(frozen=True, kw_only=True)
class UncheckedSmallCounts(Finding):
    """The Gaussian likelihood counts, unchecked, though there are few individuals."""

    code = "unchecked-likelihood"
    fewest: float


@dataclass(frozen=True, kw_only=True)
class BiasedLikelihood(Finding):
    """The Gaussian likelihood counts, though an ensemble would move its estimate so many SDs."""

    code = "unchecked-likelihood"
    bias: float


@dataclass(frozen=True, kw_only=True)
class StarvedParticles(Finding):
    """Particles have the last word, though precise reports leave too few to give a curvature."""

    code = "few-particles"
    advised_particles: int


@dataclass(frozen=True, kw_only=True)
class NoisyLikelihood(Finding):
    """The particles are too few for the likelihood to be known well."""

    code = "few-particles"
    error: float
    advised_particles: int


def check_likelihood(summary: RandomSummary) -> Iterator[Finding]:
    """Find where the filters, the search or the sample fell short of their own aims."""
    likelihood = summary.likelihood
    if not summary.converged:
        yield UnsettledFit()
    if likelihood.steps_matter:
        yield StepsMatter(step=likelihood.step)
    fewest = likelihood.fewest_individuals
    if (
        likelihood.method == LikelihoodMethod.UNCHECKED
        and fewest is not None
        and fewest < _SMALL_COUNT
    ):
        yield UncheckedSmallCounts(fewest=fewest)
    elif likelihood.bias is not None and likelihood.bias > _BIASED:
        yield BiasedLikelihood(bias=likelihood.bias)
    advised = _MORE_PARTICLES * likelihood.particles
    effective = summary.draws.effective
    unweighted = likelihood.method == LikelihoodMethod.PARTICLES and effective is None
    if summary.log_marginal_error > _NOISY:
        yield NoisyLikelihood(error=summary.log_marginal_error, advised_particles=advised)
    elif unweighted and starves_in_tails(likelihood.survivors, likelihood.particles):
        yield StarvedParticles(advised_particles=advised)
    if effective is not None and effective < ENOUGH_DRAWS:
        yield FewDraws(effective=effective)


def check_bounds(summary: RandomSummary) -> Iterator[Finding]:
    """Find the bounds that are in the way."""
    for side in ("lower", "upper"):
        pressed = [
            name for name, on_bound in pressed_bounds(summary.marginals).items() if on_bound == side
        ]
        if initial := [name for name in pressed if name in summary.initial]:
            yield PressedInitialValues(
                [name.replace(".initial", "") for name in initial], side=side
            )
        if static := [name for name in pressed if name in summary.of_interest]:
            yield PressedUnknowns(static, side=side)


def pressed_bounds(marginals: Marginals) -> dict[str, str]:
    """Return the side of each parameter on which a bound holds it back enough for a warning."""
    sides = {}
    for label, marginal in marginals.by_label.items():
        contact = marginal.contact
        if contact is None or not contact.pressed or label in marginals.faded:
            continue
        if label in marginals.initial_only:
            empty = contact.on_bound == "lower" and 0 <= contact.estimate < contact.sd
            if empty or abs(contact.pull) < _PRESSED_INITIAL:
                continue
        sides[label] = contact.on_bound
    return sides


@dataclass(frozen=True, kw_only=True)
class OverconfidentPredictions(Finding):
    """These series lie further from their one-step-ahead predictions than those allow."""

    code = "poor-fit"
    series: list[SeriesCalibration]


@dataclass(frozen=True, kw_only=True)
class CorrelatedPredictions(Finding):
    """The errors of these series' one-step-ahead predictions follow a pattern in time."""

    code = "correlated-residuals"
    series: list[SeriesCalibration]


def check_calibration(summary: RandomSummary) -> Iterator[Finding]:
    tests = summary.fit.series
    if poor := [name for name, test in tests.items() if test.verdict == SIGMA_TOO_SMALL]:
        yield OverconfidentPredictions(poor, series=[tests[name] for name in poor])
    if names := [name for name, test in tests.items() if test.correlated and name not in poor]:
        yield CorrelatedPredictions(names, series=[tests[name] for name in names])


@dataclass(frozen=True, kw_only=True)
class LoneSearch(Finding):
    """Of several searches, only one reached the estimate."""

    code = "few-paths"
    searches: int
    advised_paths: int


@dataclass(frozen=True, kw_only=True)
class RivalMode(Finding):
    """Another mode fits about as well as the estimate, and gives these unknowns other values."""

    code = "other-minimum"
    values: list[float]
    sampled: bool  # whether the draws, and so the intervals, cover both


def check_search(summary: RandomSummary) -> Iterator[Finding]:
    """Find an estimate that nothing confirms, and rivals in what the data otherwise determine."""
    likelihood = summary.likelihood
    if likelihood.repeats == 1 and likelihood.searches > 1:
        yield LoneSearch(searches=likelihood.searches, advised_paths=_MORE_PATHS * summary.paths)
    determined = {
        name: unknown
        for name, unknown in summary.static.items()
        if unknown.held_by == "data" and not unknown.nuisance
    }
    for rival in summary.rivals[:MOST_ALIKE]:
        if names := [name for name, each in determined.items() if rival[name] in each.other_values]:
            values = [rival[name] for name in names]
            yield RivalMode(names, values=values, sampled=summary.draws.effective is not None)


@dataclass(frozen=True, kw_only=True)
class Undetermined(Finding):
    """The data do not determine these static unknowns."""

    code = "not-identifiable"
    holder: str  # "bounds" or "penalties"


def check_identifiability(summary: RandomSummary) -> Iterator[Finding]:
    unknowns = {name: each for name, each in summary.static.items() if not each.nuisance}
    for holder in ("bounds", "penalties"):
        if names := [name for name, unknown in unknowns.items() if unknown.held_by == holder]:
            yield Undetermined(names, holder=holder)
