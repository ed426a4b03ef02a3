"""The rules that judge a study's designs, and its ranking of rival models."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import bdtrc

from hpcva.analysis.diagnosis.finding import MOST_ALIKE, Finding
from hpcva.analysis.diagnosis.fit import FAULT_CODES, InexactEquations
from hpcva.analysis.ranking import RivalSummary
from hpcva.analysis.study import DesignSummary, StudySummary
from hpcva.inference.checks.model_error.verdict import FALSE_ALARM_RATE
from hpcva.inference.checks.multiple_tests import shared_level

_FEWEST_REPLICATES = 4  # with fewer, most intervals may miss by chance
_SIGNIFICANT = 0.03  # the chance of a false alarm in a study: one fit's own, with a margin
_MISSES = 0.05  # the share of right intervals that miss the truth
_RARE_COVERAGE = 0.01  # the chance of a false alarm, which all of a design's unknowns share
_MOST = 0.5  # the share of a design's replicates that makes a majority
_BY_CHANCE = 0.1  # the share of a design's replicates that may have a warning with no cause


@dataclass(frozen=True, kw_only=True)
class UnconvergedFits(Finding):
    """Some fits did not converge on their last rung."""

    code = "not-converged"
    count: int


class PoorCoverage(Finding):
    """With these designs, most intervals of an identifiable unknown miss the truth."""

    code = "poor-coverage"


@dataclass(frozen=True, kw_only=True)
class CommonFault(Finding):
    """More fits of some designs than chance explains have one warning, about these names."""

    code: str  # of that warning
    designs: list[str]


def diagnose_designs(summary: StudySummary) -> Iterator[Finding]:
    """Yield all that is wrong with the fits of a study's designs."""
    designs = summary.designs
    if count := sum(design.unconverged for design in designs):
        yield UnconvergedFits(count=count)
    if labels := [design.design for design in designs if _mostly_misses(design)]:
        yield PoorCoverage(labels)
    for code in FAULT_CODES:
        if faulty := [design for design in designs if _often_has(design, code, len(designs))]:
            names = dict.fromkeys(name for design in faulty for name in design.faults[code].names)
            yield CommonFault(list(names), code=code, designs=[design.design for design in faulty])


def _mostly_misses(design: DesignSummary) -> bool:
    if design.replicates < _FEWEST_REPLICATES:
        return False
    coverages = [unknown.coverage for unknown in design.static.values() if unknown.identifiable]
    chances = [_chance_of_coverage(coverage, design.replicates) for coverage in coverages]
    return min(chances, default=1) < shared_level(chances, _RARE_COVERAGE)


def _chance_of_coverage(coverage: float | None, replicates: int) -> float:
    """Return the p-value of so many misses of 95% intervals, which is 1 unless most miss."""
    if coverage is None or coverage >= _MOST:
        return 1.0
    misses = round((1 - coverage) * replicates)
    return float(bdtrc(misses - 1, replicates, _MISSES))


def _often_has(design: DesignSummary, code: str, designs: int) -> bool:
    """Return whether more of a design's fits have a warning than chance explains.

    The test of the equations fails by chance at a known rate, in any of so many designs.
    """
    fits = design.faults[code].fits if code in design.faults else 0
    if fits <= _BY_CHANCE * design.replicates:
        return False
    if code != InexactEquations.code:
        return True
    return bool(designs * bdtrc(fits - 1, design.replicates, FALSE_ALARM_RATE) < _SIGNIFICANT)


@dataclass(frozen=True, kw_only=True)
class NestedFit(Finding):
    """A design has all the unknowns of these designs and more, and yet fits worse."""

    code = "nested-fit"
    design: str


class PoorRivals(Finding):
    """Even these, the best of the rivals, fit poorly, so their probabilities are too sure."""

    code = "poor-fit"


class LooseRivals(Finding):
    """The paths of these rivals do not obey the equations, and so score too well."""

    code = "loose-model"


def diagnose_ranking(rivals: list[RivalSummary]) -> Iterator[Finding]:
    """Yield the reasons to distrust a ranking of rivals, which are given best first."""
    inverted = [rival for rival in rivals if rival.worse_than]
    for rival in inverted[:MOST_ALIKE]:
        yield NestedFit(rival.worse_than, design=rival.design)
    if rivals[0].poor_fit > _MOST:
        yield PoorRivals([rival.design for rival in rivals[:2] if rival.poor_fit > _MOST])
    if loose := [rival.design for rival in rivals if rival.loose > _MOST]:
        yield LooseRivals(loose)
