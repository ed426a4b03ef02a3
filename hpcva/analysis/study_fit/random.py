"""What a study keeps of one fit of a random model."""

from functools import cached_property

import numpy as np

from hpcva.analysis.diagnosis.fit import check_memories
from hpcva.analysis.diagnosis.random import NOISY, pressed_bounds
from hpcva.analysis.random.calibration import SeriesCalibration, calibration
from hpcva.analysis.random.estimate import RandomResults
from hpcva.analysis.random.marginals import Marginals, ParameterMarginal
from hpcva.analysis.study_fit.base import StudyFit
from hpcva.arrays import Floats
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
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
        """The residuals that are judged are the one-step-ahead ones."""
        fit = self._fitted.fit
        marginals = self._marginals
        pressed = pressed_bounds(marginals)
        unknowns = {
            label: marginal
            for label, marginal in marginals.by_label.items()
            if label not in marginals.nuisances
        }
        correlated = [name for name, test in self._tests.items() if test.correlated]
        states = [x for x in self.problem.model.states if x not in self.problem.added_states]
        coarse = check_memories(self.problem, self._results.memory_biases)
        names = {
            "coarse-mesh": states if fit.steps_matter else [],
            "coarse-delay": [key for finding in coarse for key in finding.names],
            "unknown-bound": [label for label in pressed if label in unknowns],
            "initial-bound": [label for label in pressed if label in marginals.initial_only],
            "poor-fit": self._poorly_fitted,
            "correlated-residuals": [
                name for name in correlated if name not in self._poorly_fitted
            ],
            "negative-flow": list(self._results.smoothed.negative_flows),
            "few-particles": list(self._tests) if fit.log_marginal_error > NOISY else [],
            "other-minimum": [label for label, m in unknowns.items() if m.other_values],
            "not-identifiable": [label for label, m in unknowns.items() if m.held_by != "data"],
        }
        faults = {code: concerned for code, concerned in names.items() if concerned}
        if fit.repeats == 1 and fit.searches > 1:
            faults["few-paths"] = []
        return faults

    def evidence(self) -> Evidence:
        return random_evidence(self._fitted, poor_fit=bool(self._poorly_fitted))

    @cached_property
    def _tests(self) -> dict[str, SeriesCalibration]:
        return calibration(self.problem, self._results.residuals.values).series

    @property
    def _poorly_fitted(self) -> list[str]:
        return [name for name, test in self._tests.items() if test.verdict == SIGMA_TOO_SMALL]
