"""What a study keeps of one fit of exact equations."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcva.analysis.checks import FitChecks
from hpcva.analysis.diagnosis import fit
from hpcva.analysis.study_fit.base import StudyFit
from hpcva.arrays import Floats
from hpcva.inference.bands.skewed import SkewedBands
from hpcva.inference.basins import distinct_minima
from hpcva.inference.evidence import Evidence, evidence, is_loose
from hpcva.inference.intervals import Band
from hpcva.inference.laplace import Laplace
from hpcva.inference.minima import rivals_among
from hpcva.inference.refitted_intervals import StaticIntervals
from hpcva.problem.problem import Problem
from hpcva.search.rung import Search
from hpcva.solvers.protocol import Status


class ExactStudyFit(StudyFit):
    """The fit of exact equations, given the search that found its minima.

    Where other minima fit as well as the lowest, the intervals and bands reach over all of them,
    and an unknown in which they differ is not identifiable.
    """

    def __init__(self, problem: Problem, search: Search) -> None:
        super().__init__(problem)
        minima = search.minima
        self._search = search
        self.laplace = Laplace.at_rung(problem, minima[0])
        self._checks = FitChecks(self.laplace)
        self._labels = list(problem.static_labels)
        self._answers = [self.laplace]
        self._disputed: dict[str, float] = {}  # the unknowns and initial values that differ
        if len(minima) > 1:
            for rung, difference in rivals_among(self.laplace, minima):
                self._answers.append(Laplace.at_rung(problem, rung))
                self._disputed |= difference.static | difference.initial

    def static(self) -> dict[str, Floats]:
        at = self.laplace.layout.static
        if self._search.lowest.status is Status.NOT_RUN:  # a quick study's truth is no minimum
            own, loose, _ = StaticIntervals.as_given(self.laplace)
        else:
            own, loose, _ = self._checks.intervals
        band = _envelope([own, *(rival.unknowns[at] for rival in self._answers[1:])])
        disputed = np.isin(self._labels, list(self._disputed))
        identifiable = self.laplace.determined[at] & ~(loose | disputed)
        return vars(band) | {"identifiable": identifiable.astype(float)}

    def bands(self) -> dict[str, Band]:
        by_answer = [SkewedBands(answer).bands for answer in self._answers]
        return {name: _envelope([bands[name] for bands in by_answer]) for name in by_answer[0]}

    def faults(self) -> dict[str, list[str]]:
        """They are found at the lowest minimum, by the rules of an anneal's own diagnosis."""
        problem = self.problem
        checks = self._checks
        findings = [
            *fit.check_steady_states(checks),
            *fit.check_linearisation(checks),
            *fit.check_bounds(checks),
            *fit.check_chi_square(checks),
            *fit.check_residual_patterns(checks),
            *fit.check_identifiability(checks),
        ]
        if not problem.exact_steps:
            findings += fit.check_steps(checks)
        loose = is_loose(self.laplace)  # a study keeps no ladder on which to look for a plateau
        if not loose:
            findings += fit.check_memories(problem, checks.memory_biases)
            findings += fit.check_equations(checks.model_test)
        names: dict[str, list[str]] = defaultdict(list)
        for finding in findings:
            names[finding.code] += finding.names
        if loose:
            names["loose-model"] = problem.own_states
        names["other-minimum"] = list(self._disputed)
        faults = {code: names[code] for code in fit.FAULT_CODES if names[code]}
        if self._search.lucky:
            faults["few-paths"] = []
        return faults

    def evidence(self) -> Evidence:
        """The scores are over all the distinct minima that the search found."""
        search = self._search
        others = distinct_minima(self.laplace, search.minima)[1:] if search.others else []
        return evidence([self.laplace, *(Laplace.at_rung(self.problem, rung) for rung in others)])


def _envelope(bands: Sequence[Band]) -> Band:
    """Return the first band, widened to hold all the others."""
    lower = np.stack([band.lower for band in bands]).min(axis=0)
    upper = np.stack([band.upper for band in bands]).max(axis=0)
    return replace(bands[0], lower=lower, upper=upper)
