"""What a study keeps of one fit of a random model."""

from functools import cached_property

import numpy as np

from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.diagnosis.fit import FAULT_CODES
from hpcva.analysis.diagnosis.random import OverconfidentPredictions, diagnose_random
from hpcva.analysis.random.estimate import RandomResults
from hpcva.analysis.random.marginals import Marginals, ParameterMarginal
from hpcva.analysis.random.summary import summarize_unstored
from hpcva.analysis.study_fit.base import StudyFit
from hpcva.arrays import Floats
from hpcva.inference.evidence import Evidence
from hpcva.inference.intervals import Band
from hpcva.inference.random.alone import Fitted
from hpcva.inference.random.evidence import random_evidence
from hpcva.solvers.protocol import Tick


class RandomStudyFit(StudyFit):
    """Its estimates, intervals and warnings are those that the fit's own summary would give."""

    def __init__(self, fitted: Fitted, tick: Tick) -> None:
        super().__init__(fitted.posterior.problem)
        self._fitted = fitted
        self._results = RandomResults(self.problem, fitted.fit, tick)
        self._marginals = Marginals(self._results)

    def static(self) -> dict[str, Floats]:
        """The SDs and the intervals are those of the draws."""
        results = self._results
        values = results.parameters.fixed | results.values
        labels = list(self.problem.static_labels)
        marginals = [
            self._marginals.by_label.get(label) or ParameterMarginal.fixed(values[label])
            for label in labels
        ]
        lower, upper = np.reshape([marginal.interval for marginal in marginals], (-1, 2)).T
        return {
            "estimate": np.array([values[label] for label in labels]),
            "sd": np.array([np.std(results.draws.get(label, 0.0)) for label in labels]),
            "lower": lower,
            "upper": upper,
            "identifiable": np.array([m.identifiable for m in marginals], dtype=float),
        }

    def bands(self) -> dict[str, Band]:
        return self._results.bands

    def faults(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for finding in self._findings:
            names.setdefault(finding.code, []).extend(finding.names)
        return {code: list(dict.fromkeys(names[code])) for code in FAULT_CODES if code in names}

    def evidence(self) -> Evidence:
        poor_fit = any(isinstance(each, OverconfidentPredictions) for each in self._findings)
        return random_evidence(self._fitted, poor_fit=poor_fit)

    @cached_property
    def _findings(self) -> list[Finding]:
        return diagnose_random(summarize_unstored(self._results))
