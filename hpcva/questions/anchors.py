"""How runs keep to a drawn path that does not quite obey the model.

The baseline is put back on the draw's own path at each time of the fit. Every other scenario gets
the same errors of the equations at the same times. That is the abduction of Pearl (2009): what the
data say of the noise still holds in a counterfactual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Scenario
from hpcva.problem.variables import Variable
from hpcva.simulate.schedule import Perturbation

_SAME = 1e-9  # of a state's size, within which two scenarios differ only by the integrator's error


@dataclass(frozen=True, kw_only=True)
class Anchors:
    """Those of one group's draws. The baseline must be run before any other scenario.

    Attributes:
        problem: The fit's.
        states: Its states in this group.
        baseline: The scenario that follows the draws.
        rows: The places among the runs' times of the fit's times, and then of the steps ahead.
        drawn: The states (fit's times, d, members).
        errors: Those of the equations in each step ahead (steps, d, members).
    """

    problem: Problem
    states: Sequence[Variable]
    baseline: Scenario
    rows: Indices
    drawn: Floats
    errors: Floats

    def perturbation(self, scenario: Scenario) -> Perturbation:
        """Return what changes a scenario's states at each of the runs' times."""
        places = scenario.problem.model.places
        names = [name for name in self._shared if name in places]
        own = [places[name] for name in names]
        fitted = [self.problem.model.places[name] for name in names]
        floors = np.array([[0 if self.states[row].bounds[0] >= 0 else -np.inf] for row in fitted])
        steps = {row: step for step, row in enumerate(self.rows.tolist())}

        def perturb(row: int, members: Indices, states: Floats) -> Floats:
            if (step := steps.get(row)) is None:
                return states
            at = np.ix_(fitted, members)
            if step >= len(self.drawn):
                moved = states[own] + self.errors[step - len(self.drawn)][at]
            else:
                if scenario is self.baseline:
                    self._arrivals[step][at] = states[own]
                apart = states[own] - self._arrivals[step][at]
                apart[np.abs(apart) <= _SAME * np.abs(states[own])] = 0
                moved = self.drawn[step][at] + apart
            perturbed = states.copy()
            perturbed[own] = np.maximum(moved, floors)
            return perturbed

        return perturb

    @cached_property
    def _arrivals(self) -> Floats:
        """Where each of the baseline's steps ended, before it was put back."""
        return np.zeros(self.drawn.shape)

    @cached_property
    def _shared(self) -> list[str]:
        """The states that mean the same in the fit and the runs, as a memory need not."""
        fitted = self.problem.model
        model = self.baseline.problem.model
        rates = dict(zip(model.states, model.rates, strict=True))
        memories = set(fitted.memory_states)
        pairs = zip(fitted.states, fitted.rates, strict=True)
        return [name for name, rate in pairs if name not in memories or rates.get(name) == rate]
