"""The verdict on a study: its warnings, its rankings, and the least measurements that suffice."""

from collections.abc import Iterable, Iterator
from functools import singledispatch

from hpcva.analysis.diagnosis import study
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.ranking import RivalSummary
from hpcva.analysis.study import StudySummary
from hpcva.problem.name_patterns import MANY
from hpcva.report.record import provenance_notes, task_warnings
from hpcva.report.remarks import FEW, Remark, listed, named

# What each warning on a design's fits says. The names that it concerns go into the braces.
_FAULTS = {
    "false-steady-state": "the steady state at the {} is not where the equations come to rest",
    "loose-model": "the states do not yet obey the equations. Remove anneal.beta_max",
    "coarse-mesh": "the steps are too long for {}. Give [time] a shorter step",
    "coarse-delay": "the delay in {} is approximated too coarsely. Raise model.delay_order",
    "unknown-bound": "a bound holds back {}. Widen it unless it is a physical limit",
    "initial-bound": "a bound holds back the initial value of {}",
    "state-bound": "a bound is in the way of {}",
    "negative-state": "the initial value of {} is negative. Give an amount bounds = [0, inf]",
    "poor-fit": "the residuals of {} exceed the stated noise, so intervals are too narrow",
    "running-total": "{} may be a running total. If so, give it cumulative = true",
    "correlated-residuals": "the residuals of {} are correlated, so intervals are too narrow",
    "uneven-noise": "the residuals of {} change in size with the values, unlike the noise",
    "negative-flow": "{} falls below zero, as no flow or count may",
    "lost-paths": "paths are lost where {} cannot be carried out. Raise pending",
    "negative-scale": "the expression for the noise of {} falls below zero. Bound its unknowns",
    "unchecked-likelihood": "the Gaussian likelihood may be far off, and no particles can check it",
    "few-particles": "the likelihood is known only roughly. Raise anneal.particles",
    "model-error": "the data reject an exact equation for {}, so intervals are too narrow",
    "few-paths": "only one path found the lowest minimum. Raise anneal.paths",
    "other-minimum": "another minimum fits as well and differs in {}. The intervals cover both",
    "not-identifiable": "the data do not determine {}",
}


def study_verdict(summary: StudySummary) -> list[Remark]:
    """Return the remarks on a study."""
    return [
        *task_warnings(summary.cautions, summary.complete, summary.failures),
        Remark(_size(summary)),
        *provenance_notes(summary.unused_rows, summary.releases),
        *_warnings(study.diagnose_designs(summary)),
        *_rankings(summary),
        *_smallest_sets(summary),
    ]


def _size(summary: StudySummary) -> str:
    count = len(summary.designs)
    if summary.quick:
        return f"{count} designs, ranked by the linearised information at the truth."
    replicates = max(design.replicates for design in summary.designs)
    if replicates > 1:
        return f"{count} designs, with up to {replicates} noise draws each."
    return f"{count} designs."


def _rankings(summary: StudySummary) -> Iterator[Remark]:
    """Name the best of each set of rivals, or say why designs of the same series are none."""
    for rivals in summary.rivals[:FEW]:
        yield Remark(_ranking(rivals))
        yield from _warnings(study.diagnose_ranking(rivals))
    same_series = len({tuple(design.measured) for design in summary.designs}) == 1
    if len(summary.designs) > 1 and same_series and not summary.rivals and not summary.quick:
        yield Remark("No two designs fit the very same values, so none are ranked as rivals.")


def _ranking(rivals: list[RivalSummary]) -> str:
    best, second, *_ = rivals
    criterion = "AIC" if best.bic is None else "BIC"
    text = (
        f"Of the designs that fit the same data, {best.design} has the lowest {criterion}, with "
        f"probability {best.probability:.0%}; the next is {second.design}."
    )
    if best.bic is not None:
        by_aic = min(rivals, key=lambda rival: rival.aic)
        text += " AIC agrees." if by_aic is best else f" AIC prefers {by_aic.design}."
    return text


def _smallest_sets(summary: StudySummary) -> Iterator[Remark]:
    aim = listed([f"{name} to {value:g}" for name, value in summary.precision.items()])
    for setting, sets in summary.smallest.items():
        where = f" with {setting}" if setting else ""
        if sets:
            text = "; ".join(map(_joined, sets))
            yield Remark(f"The smallest sets of measurements that give {aim}{where}: {text}.")
        else:
            yield Remark(f"No set of measurements gives {aim}{where}.", "no-design")


def _joined(measured: list[str]) -> str:
    return named(measured) if len(measured) > MANY else " + ".join(measured)


def _warnings(findings: Iterable[Finding]) -> list[Remark]:
    return [Remark(sentence(finding), finding.code) for finding in findings]


@singledispatch
def sentence(finding: Finding) -> str:
    """Put a finding on a study into words. Each kind registers its own function below."""
    raise TypeError(f"{type(finding).__name__} has no sentence")


@sentence.register
def _unconverged_fits(finding: study.UnconvergedFits) -> str:
    return f"{finding.count} estimates did not converge on their last rung."


@sentence.register
def _poor_coverage(finding: study.PoorCoverage) -> str:
    return (
        f"Most intervals miss the truth with {listed(finding.names, 4)}. Paths may end in a wrong "
        "minimum (raise anneal.paths), or the step may be too long."
    )


@sentence.register
def _common_fault(finding: study.CommonFault) -> str:
    fault = _FAULTS[finding.code].format(named(finding.names or ["the model"], 4))
    return f"With {listed(finding.designs, 4)}, {fault}."


@sentence.register
def _nested_fit(finding: study.NestedFit) -> str:
    return (
        f"{finding.design} has all the unknowns of {listed(finding.names, 4)} and more, yet fits "
        "worse. If it holds that model as a special case, a bound excludes the case or the search "
        "missed it, and the ranking is wrong. Widen the bounds, or raise anneal.paths."
    )


@sentence.register
def _poor_rivals(finding: study.PoorRivals) -> str:
    return (
        f"The residuals of {listed(finding.names)} exceed the stated noise, so that ranking is far "
        "too sure. Estimate the noise, or choose another family."
    )


@sentence.register
def _loose_rivals(finding: study.LooseRivals) -> str:
    return (
        f"The paths of {listed(finding.names)} do not yet obey the equations, and so score too "
        "well. Remove anneal.beta_max."
    )
