"""The sentences of the findings on a prediction or a plan."""

from collections.abc import Iterable

from hpcva.analysis.diagnosis import questions
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.report.anneal.sentences import sentence
from hpcva.report.anneal.warnings import as_warnings
from hpcva.report.remarks import Remark, listed, named


def question_warnings(findings: Iterable[Finding]) -> list[Remark]:
    return as_warnings(list(findings))


@sentence.register
def _imprecise(finding: questions.Imprecise) -> str:
    remedy = "To draw for longer, state that precision at the top of the file."
    if finding.is_random:
        remedy += " If it is stated, give the fit more draws with hpcva sample."
    return (
        f"Chance leaves an error of up to {finding.error:.2g} of the interval's width in "
        f"{named(finding.outcomes)}, where {finding.wanted:g} is wanted. {remedy}"
    )


@sentence.register
def _unresolved(finding: questions.Unresolved) -> str:
    return (
        f"Finer times would still change {named(finding.outcomes)}, by up to {finding.error:.1%}. "
        "That happens at a brief peak, or a jump whose time differs between draws. Set an earlier "
        "until."
    )


@sentence.register
def _undefined(finding: questions.Undefined) -> str:
    return (
        f"Not finite in some draws, and so left blank: {named(finding.outcomes)}. Look for a "
        "division by zero, or a root or logarithm of a negative number."
    )


@sentence.register
def _overdrawn(finding: questions.Overdrawn) -> str:
    return (
        f"In {finding.scenario}, {finding.amount} falls below zero in {finding.share:.0%} of the "
        "draws, whose outcomes then mean nothing. Check its changes and its events."
    )


@sentence.register
def _no_effect(finding: questions.NoEffect) -> str:
    return (
        f"No outcome differs from the baseline's in {listed(finding.scenarios)}. Check the times. "
        "What only sets an initial value or a past dose must be changed from the start."
    )


@sentence.register
def _peak_not_reached(finding: questions.PeakNotReached) -> str:
    return (
        f"In {listed(finding.scenarios)}, {finding.quantity} may still be rising at the end, which "
        "then counts as its peak. Set a later until."
    )


@sentence.register
def _out_of_reach(finding: questions.OutOfReach) -> str:
    what = f"narrow {finding.target} by much"
    if not finding.is_identified:
        what = f"identify {finding.target}, which only bounds or rival minima would limit"
    elif finding.goal is not None:
        what = f"identify {finding.target} to within an SD of {finding.goal:g}"
    return (
        f"No choice can {what}. All the options together would take its SD from "
        f"{finding.before:.3g} to {finding.least:.3g}. Offer other or more precise measurements."
    )


@sentence.register
def _over_budget(finding: questions.OverBudget) -> str:
    return (
        f"The budget takes {finding.target} to an SD of {finding.after:.3g}, and not to "
        f"{finding.goal:g}. Remove the budget to see what that would cost."
    )


@sentence.register
def _nothing_affordable(finding: questions.NothingAffordable) -> str:
    return f"The budget buys nothing, since the cheapest measurement costs {finding.cheapest:g}."


@sentence.register
def _failed_draws(finding: questions.FailedDraws) -> str:
    return (
        f"In {finding.share:.0%} of the draws a run, a target or an option is not finite, and the "
        "promise leaves those out. Tighten the bounds to where the equations are finite."
    )
