"""The diagnosis of an anneal, and the rules that need its store, its ladder or all its paths."""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcva.analysis.cut_short import CutShortSummary
from hpcva.analysis.diagnosis import fit
from hpcva.analysis.diagnosis.draws import check_draws
from hpcva.analysis.diagnosis.finding import MOST_ALIKE, Finding
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.minima import MinimumSummary
from hpcva.analysis.summary import AnnealSummary, ModelSlack, ProgressSummary
from hpcva.inference.checks.chatter import chatter_anywhere
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
from hpcva.inference.evidence import LOOSE_SLACK
from hpcva.inference.identifiability import Tradeoff
from hpcva.solvers.protocol import Status

_BLAMED_SHARE = 0.05  # of the excess chi-square: bounds that cost so much are its likely cause
_NEARLY_AS_LOW = 0.5  # in the action: a path that ends so near, with the same answer, confirms it
_EQUALLY_LOW = 0.01  # in the action: a path that ends so near has found a mirror image
_MORE_PATHS = 4  # the factor by which to widen a search that was too narrow
_FEWEST_PATHS = 20  # to advise for such a search


def diagnose(summary: ProgressSummary) -> list[Finding]:
    """Return all that is wrong with an anneal, worst first."""
    if isinstance(summary, CutShortSummary):
        cautions = [InputCaution(text=caution) for caution in summary.cautions]
        return [CutShort(), *check_progress(summary), *cautions]
    if not isinstance(summary, AnnealSummary):
        return [NoResult(), *check_progress(summary)]
    checks = summary.checks
    mesh = list(check_mesh(summary))
    cause = _cause_of_misfit(summary, mesh)
    return [
        *check_progress(summary),
        *(InputCaution(text=caution) for caution in summary.cautions),
        *check_noise(summary),
        *fit.check_steady_states(checks),
        *check_convergence(summary),
        *check_plateau(summary),
        *mesh,
        *fit.check_bounds(checks),
        *check_chatter(summary),
        *fit.check_chi_square(checks, cause),
        *check_groups(summary),
        *fit.check_residual_patterns(checks),
        *fit.check_equations(summary.model_test, cause),
        *check_search(summary),
        *check_other_minima(summary),
        *fit.check_identifiability(checks),
        *check_tradeoffs(summary),
        *check_varying(summary),
        *check_degrees_of_freedom(summary),
        *check_draws(summary.draws),
    ]


class NoResult(Finding):
    """No path has a result on any rung."""

    code = "no-result"


class CutShort(Finding):
    """The best point lies on a path that a stop cut short."""

    code = "not-converged"


@dataclass(frozen=True, kw_only=True)
class InputCaution(Finding):
    """Something was assumed in reading the input, or looked wrong. The reader worded it."""

    code = "input"
    text: str


@dataclass(frozen=True, kw_only=True)
class PartialStore(Finding):
    """Not every rung of every path is done."""

    code = "partial"
    done: int
    rungs: int


class SurrogateNoise(Finding):
    """No path has ended, so normal noise still stands in for the stated noise."""

    code = "stand-in"


@dataclass(frozen=True, kw_only=True)
class FailedPaths(Finding):
    """Half of the paths or more failed."""

    code = "failed-paths"
    progress: ProgressSummary


def check_progress(summary: ProgressSummary) -> Iterator[Finding]:
    if not summary.complete:
        rungs = sum(summary.rungs.values())
        yield PartialStore(done=rungs - summary.rungs["not_run"], rungs=rungs)
    if isinstance(summary, AnnealSummary) and summary.stand_in:
        yield SurrogateNoise()
    if 2 * summary.failed_paths >= summary.paths:
        yield FailedPaths(progress=summary)


@dataclass(frozen=True, kw_only=True)
class ImpossibleData(Finding):
    """The model gives next to nothing where one series reports something that rules that out."""

    code = "impossible-data"
    times: list[str]
    family: str


@dataclass(frozen=True, kw_only=True)
class NegativeScale(Finding):
    """The expression for the noise of one series is negative at some times."""

    code = "negative-scale"
    times: list[str]


def check_noise(summary: FitSummary) -> Iterator[Finding]:
    for name, noise in summary.noise.items():
        if noise.impossible_at:
            yield ImpossibleData([name], times=noise.impossible_at, family=noise.family)
        if noise.negative_at:
            yield NegativeScale([name], times=noise.negative_at)


@dataclass(frozen=True, kw_only=True)
class NotConverged(Finding):
    """The solver did not converge on the reported rung."""

    code = "not-converged"
    status: Status


class TooLargeForCrossings(Finding):
    """A hybrid model has too many unknown values for the direct fits on which it relies."""

    code = "not-converged"


def check_convergence(summary: AnnealSummary) -> Iterator[Finding]:
    if not summary.converged:
        statuses = [rung.status for rung in summary.unconverged if rung.path == summary.best_path]
        yield NotConverged(status=Status[statuses[-1].upper()])
        if summary.checks.problem.model.is_hybrid and not summary.direct_fits:
            yield TooLargeForCrossings()


@dataclass(frozen=True, kw_only=True)
class NoPlateau(Finding):
    """The action has not levelled off, so the path does not yet obey the equations."""

    code = "no-plateau"
    action: float
    beta: int
    ladder_exhausted: bool


@dataclass(frozen=True, kw_only=True)
class LooseModel(Finding):
    """The action is level, but a higher R_f would still narrow an interval."""

    code = "loose-model"
    slack: ModelSlack
    ladder_exhausted: bool


def check_plateau(summary: AnnealSummary) -> Iterator[Finding]:
    exhausted = summary.ladder_exhausted
    if not summary.plateau.reached:
        yield NoPlateau(action=summary.ladder_action, beta=summary.beta, ladder_exhausted=exhausted)
    elif summary.model_slack and summary.model_slack.ratio > LOOSE_SLACK:
        yield LooseModel(slack=summary.model_slack, ladder_exhausted=exhausted)


class CoarseTotals(Finding):
    """The steps are too long to add up these series of totals to within their noise."""

    code = "coarse-totals"


def check_mesh(summary: AnnealSummary) -> Iterator[Finding]:
    """Find steps or memories that are too coarse, which only a path that obeys the model shows."""
    if not summary.plateau.reached:
        return
    yield from fit.check_steps(summary.checks)
    yield from fit.check_linearisation(summary.checks)
    yield from fit.check_memories(summary.checks.problem, summary.checks.memory_biases)
    if names := summary.checks.coarse_totals:
        yield CoarseTotals(names)


def _cause_of_misfit(summary: AnnealSummary, coarse: list[Finding]) -> fit.Cause:
    """Return the likeliest cause of residuals that exceed their noise.

    To first order, a bound that holds a value back by p SDs adds p² to the chi-square.
    """
    contacts = [*summary.checks.static_on_bounds.values(), *summary.initial_on_bounds.values()]
    cost_of_bounds = sum(contact.pull**2 for contact in contacts if contact.pressed)
    excess = summary.fit.test.chi_square - summary.fit.test.expected
    if summary.states_on_bounds or cost_of_bounds > max(_BLAMED_SHARE * excess, 0):
        return "bound"
    if coarse:
        return "delay" if isinstance(coarse[0], fit.CoarseMemories) else "steps"
    # Among the many parts of a large model, one start often leaves a few in a false minimum.
    has_other_minima = len(summary.minima) > 1 or summary.checks.problem.model.is_large
    if summary.minima[0].independent == 1 and has_other_minima:
        return "search"
    return "model"


@dataclass(frozen=True, kw_only=True)
class ChatterAvoided(Finding):
    """The fit is poor or unsettled, and may have been kept from values at which runs fail."""

    code = "chatter"
    fault: str


def check_chatter(summary: AnnealSummary) -> Iterator[Finding]:
    problem = summary.checks.problem
    doubtful = summary.fit.shows(SIGMA_TOO_SMALL) or summary.intervals_fail or not summary.converged
    if doubtful and problem.model.is_hybrid and (fault := chatter_anywhere(problem)):
        yield ChatterAvoided(fault=fault)


@dataclass(frozen=True, kw_only=True)
class PoorGroupFit(Finding):
    """The residuals of these groups exceed their stated noise."""

    code = "poor-group-fit"
    ratios: list[float | None]  # of the residuals to their sigmas


def check_groups(summary: AnnealSummary) -> Iterator[Finding]:
    groups = summary.fit.groups
    if poor := [label for label, group in groups.items() if group.verdict == SIGMA_TOO_SMALL]:
        yield PoorGroupFit(poor, ratios=[groups[label].ratio for label in poor])


class UniformStarts(Finding):
    """Uniform starts amounted to one search, on a problem that allows more varied ones."""

    code = "few-paths"


@dataclass(frozen=True, kw_only=True)
class UnconfirmedMinimum(Finding):
    """There are several minima, and only one independent path found the lowest."""

    code = "few-paths"
    paths: int
    advised_paths: int


def check_search(summary: AnnealSummary) -> Iterator[Finding]:
    """Find a search in which nothing confirms the lowest minimum, so that a lower may exist."""
    lowest, *others = summary.minima
    if lowest.independent > 1:
        return
    for other in others:
        tolerance = _EQUALLY_LOW if other.disagrees else _NEARLY_AS_LOW
        if other.action < lowest.action + tolerance:
            return
    if summary.starts == "uniform" and summary.direct_fits and summary.paths > 1:
        yield UniformStarts()
    elif others:
        advised = max(_MORE_PATHS * summary.paths, _FEWEST_PATHS)
        yield UnconfirmedMinimum(paths=summary.paths, advised_paths=advised)


@dataclass(frozen=True, kw_only=True)
class OtherMinimum(Finding):
    """Another minimum fits as well as the lowest, and gives another answer."""

    code = "other-minimum"
    minimum: MinimumSummary
    rise: float  # of its action above the lowest
    sampled: bool  # whether there are posterior draws, which cover both


def check_other_minima(summary: AnnealSummary) -> Iterator[Finding]:
    lowest, *others = summary.minima
    rivals = [other for other in others if other.as_good and other.disagrees]
    for rival in rivals[:MOST_ALIKE]:
        rise = rival.action - lowest.action
        yield OtherMinimum(minimum=rival, rise=rise, sampled=summary.draws is not None)


@dataclass(frozen=True, kw_only=True)
class Confounded(Finding):
    """A change in one unknown of interest can be made up for by changes in others."""

    code = "trade-off"
    tradeoff: Tradeoff


def check_tradeoffs(summary: AnnealSummary) -> Iterator[Finding]:
    tradeoffs = summary.tradeoffs[:MOST_ALIKE] if summary.groups else summary.tradeoffs
    for tradeoff in filter(_has_partners, tradeoffs):
        if not summary.checks.nuisances.issuperset(tradeoff.static):
            yield Confounded(list(tradeoff.static)[:1], tradeoff=tradeoff)


def open_offsets(summary: AnnealSummary) -> list[str]:
    """Return the unknowns that the data leave open, but that only shift or start a series."""
    return [
        name
        for name, unknown in summary.of_interest.items()
        if unknown.nuisance and unknown.held_by in ("bounds", "penalties")
    ]


def harmless_tradeoffs(summary: AnnealSummary) -> list[Tradeoff]:
    """Return the trade-offs that earn no warning, since their only unknowns are open offsets."""
    offsets = set(open_offsets(summary))
    tradeoffs = filter(_has_partners, summary.tradeoffs[:MOST_ALIKE])
    return [tradeoff for tradeoff in tradeoffs if offsets.issuperset(tradeoff.static)]


def _has_partners(tradeoff: Tradeoff) -> bool:
    return len(tradeoff.static) > 1 or bool(tradeoff.along_with)


class Uninformed(Finding):
    """The data say little about these time-varying unknowns at any time."""

    code = "uninformed"


def check_varying(summary: FitSummary) -> Iterator[Finding]:
    if names := [name for name, unknown in summary.varying.items() if not unknown.seen]:
        yield Uninformed(names)


@dataclass(frozen=True, kw_only=True)
class UntestedFit(Finding):
    """The fit can pass through every point of these series, so they do not test it."""

    code = "untested-fit"
    model_holds: bool  # if so, the freedom is the model's own


def check_degrees_of_freedom(summary: AnnealSummary) -> Iterator[Finding]:
    if names := [name for name, series in summary.fit.series.items() if series.ratio is None]:
        yield UntestedFit(names, model_holds=summary.plateau.reached)
