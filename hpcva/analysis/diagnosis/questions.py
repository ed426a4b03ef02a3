"""The rules that judge a prediction and a plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from hpcva.analysis.diagnosis.draws import InaccurateDraws, check_draws
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.draws import DrawBias, DrawsSummary
from hpcva.arrays import Mask
from hpcva.inference.sampler_choice import Method
from hpcva.inference.sampling.convergence import convergence_by_minimum
from hpcva.inference.sampling.randomised import largest_bias
from hpcva.inference.sampling.resampling import effective_size
from hpcva.problem.questions import Brief, Question, Reduction
from hpcva.questions.batches import panels_of
from hpcva.questions.courses import amounts
from hpcva.questions.plan import Planned
from hpcva.questions.prediction import Predicted

_COARSE = 0.1  # of an interval's width, by which the spacing of the times may move an outcome
_UNSEEN = 1e-3  # of an outcome, which it may always be moved by
_IN_A_TAIL = 0.05  # of the draws: more could move the end of a 95% interval
_LAST_STRETCH = 8  # times of a fan, which are a thirtieth of them, over which it must have risen
_MOST_FAILED = 0.1  # of a plan's draws: more could be those that would set its mean variance
_HELD = 0.5  # of a variance: if bounds or rivals account for more, the data do not identify it
_LOOSE = 0.05  # of a target: a smaller SD is of use, whatever holds it


@dataclass(frozen=True, kw_only=True)
class Imprecise(Finding):
    """The draws ended before the worst of these `outcomes` was as precise as was wanted."""

    code = "imprecise"
    outcomes: list[str]
    error: float
    wanted: float
    is_random: bool


@dataclass(frozen=True, kw_only=True)
class Unresolved(Finding):
    """Some outcomes still depend on the spacing of the times, as a peak before a jump may."""

    code = "imprecise"
    outcomes: list[str]
    error: float  # the largest, as a share of its outcome


@dataclass(frozen=True, kw_only=True)
class Undefined(Finding):
    """Some outcomes are not finite in every draw."""

    code = "undefined"
    outcomes: list[str]


@dataclass(frozen=True, kw_only=True)
class NoEffect(Finding):
    """Some scenarios leave every outcome as it is in the baseline."""

    code = "scenario"
    scenarios: list[str]


@dataclass(frozen=True, kw_only=True)
class Overdrawn(Finding):
    """An `amount` falls below zero in a `share` of the draws of a `scenario`."""

    code = "scenario"
    scenario: str
    amount: str
    share: float


@dataclass(frozen=True, kw_only=True)
class PeakNotReached(Finding):
    """A `quantity` whose peak is asked for is still rising at the end, in some `scenarios`."""

    code = "scenario"
    quantity: str
    scenarios: list[str]


@dataclass(frozen=True, kw_only=True)
class OutOfReach(Finding):
    """All the options together would not do for a target what is asked."""

    code = "out-of-reach"
    target: str
    before: float
    least: float
    goal: float | None
    is_identified: bool


@dataclass(frozen=True, kw_only=True)
class OverBudget(Finding):
    """The budget does not buy a goal that more measurements would meet."""

    code = "out-of-reach"
    target: str
    after: float
    goal: float


@dataclass(frozen=True, kw_only=True)
class NothingAffordable(Finding):
    """The budget is below the cost of the `cheapest` measurement."""

    code = "out-of-reach"
    cheapest: float


@dataclass(frozen=True, kw_only=True)
class FailedDraws(Finding):
    """A plan leaves out a `share` of its draws."""

    code = "draws-off"
    share: float


def diagnose_prediction(
    question: Question, predicted: Predicted, draws: DrawsSummary
) -> Iterator[Finding]:
    """Find what is wrong with a prediction and its `draws_of`, worst first."""
    outcomes = predicted.outcomes
    names = [scenario.name for scenario in question.scenarios]

    def labels(faulty: Mask) -> list[str]:
        return [outcome.label for outcome in compress(question.outcomes, faulty.any(axis=0))]

    if undefined := labels(np.isnan(outcomes.error)):
        yield Undefined(outcomes=undefined)
    for scenario, numbers in zip(question.scenarios, predicted.joined("overdrawn"), strict=True):
        if (share := float(predicted.weights @ (numbers > 0))) > _IN_A_TAIL:
            amount = list(amounts(scenario))[int(numbers[numbers > 0].min()) - 1]
            yield Overdrawn(scenario=scenario.name, amount=amount, share=share)
    yield from (finding for finding in check_draws(draws) if isinstance(finding, InaccurateDraws))
    if imprecise := labels(predicted.errors > predicted.precision):
        yield Imprecise(
            outcomes=imprecise,
            error=float(predicted.errors.max()),
            wanted=predicted.precision,
            is_random=predicted.method is None,
        )
    errors = np.max([batch.spacing_errors for batch in predicted.batches], axis=0)
    sizes = np.abs(outcomes.values).max(axis=-1)
    coarse = errors > _COARSE * outcomes.width + _UNSEEN * sizes
    if coarse.any():
        yield Unresolved(
            outcomes=labels(coarse), error=float((errors[coarse] / sizes[coarse]).max())
        )
    if idle := list(compress(names[1:], ~predicted.joined("changes")[1:].any(axis=(1, 2)))):
        yield NoEffect(scenarios=idle)
    yield from _peaks_not_reached(question, predicted)


def _peaks_not_reached(question: Question, predicted: Predicted) -> Iterator[Finding]:
    peaks = (Reduction.PEAK, Reduction.PEAK_TIME)
    asked = {each.quantity for each in question.features.values() if each.reduction in peaks}
    _, courses, weights = predicted.fans()
    last = courses[:, :, -1]
    rising = ((last == courses.max(axis=2)) & (last > courses[:, :, -_LAST_STRETCH])) @ weights
    found: dict[str, Mask] = {}
    for (feature, _), shares in zip(panels_of(question), rising.T, strict=True):
        if feature.quantity in asked and feature.reduction is not Reduction.TOTAL:
            found[feature.quantity] = found.get(feature.quantity, False) | (shares > _IN_A_TAIL)
    for quantity, late in found.items():
        if late.any():
            names = [scenario.name for scenario in compress(question.scenarios, late)]
            yield PeakNotReached(quantity=quantity, scenarios=names)


def draws_of(question: Question, predicted: Predicted) -> DrawsSummary:
    """Return how a prediction's draws were taken, with their diagnostics for its outcomes."""
    weights = predicted.weights
    minima = predicted.joined("minima")
    values = np.concatenate([predicted.joined("values"), predicted.joined("changes")])
    varies = np.isfinite(values).all(axis=-1) & (np.ptp(values, axis=-1) > 0)
    columns = values[varies].T
    log_weights = predicted.joined("log_weights")
    numbers, units = np.unique(predicted.joined("units"), return_inverse=True)
    effective = effective_size(np.bincount(units, weights))
    r_hat = None
    bias = None
    if predicted.method is Method.CHAINS and columns.size:
        shares = np.exp(log_weights)
        r_hat, effective = convergence_by_minimum(columns, columns.shape[1], units, minima, shares)
    if predicted.method is Method.RANDOMISED and (
        found := largest_bias(columns, log_weights, minima)
    ):
        label = question.outcomes[np.nonzero(varies)[1][found.column]].label
        bias = DrawBias(unknown=label, sds=found.sds, error=found.error, among=columns.shape[1])
    count = len(weights) if predicted.method is Method.CHAINS else len(numbers)
    return DrawsSummary(
        method=predicted.method or "paths",
        count=count,
        asked=count,
        complete=True,
        minima=len(np.unique(minima)),
        effective=effective,
        r_hat=r_hat,
        unconverged=sum(batch.unconverged for batch in predicted.batches),
        seconds=np.nan,
        bias=bias,
        piled_on_bounds=[],
    )


def is_identified(planned: Planned) -> Mask:
    """Return which targets the data would hold, not bounds, if every candidate were bought."""
    return (planned.unidentified < _HELD) | (planned.least_sds < _LOOSE * np.abs(planned.values))


def diagnose_plan(question: Question, brief: Brief, planned: Planned) -> Iterator[Finding]:
    """Find the targets for which no choice will do, or none within the budget."""
    if (share := planned.failed / (planned.failed + planned.draws)) > _MOST_FAILED:
        yield FailedDraws(share=share)
    if brief.budget < (cheapest := min(each.cost for each in question.candidates)):
        yield NothingAffordable(cheapest=cheapest)
    before, after = planned.steps.sds[[0, -1]].tolist()
    identified = is_identified(planned).tolist()
    for index, outcome in enumerate(question.outcomes):
        goal = None if np.isnan(brief.goals[index]) else float(brief.goals[index])
        least = float(planned.least_sds[index])
        hopeless = planned.is_unmoved[index] or not identified[index]
        if goal is not None and least <= goal < after[index]:
            yield OverBudget(target=outcome.label, after=after[index], goal=goal)
        elif hopeless if goal is None else least > goal:
            yield OutOfReach(
                target=outcome.label,
                before=before[index],
                least=least,
                goal=goal,
                is_identified=identified[index],
            )
