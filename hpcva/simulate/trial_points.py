"""An expression at many of the points where a fit may read it, so that it can be checked."""

import math
from collections.abc import Mapping

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import values_of

_TRIALS = 32, 400  # the fewest and the most
_CELLS = 100_000  # rows times trials, which take some milliseconds
_MOST_ROWS = 20_000  # beyond which they are thinned
_SPREAD = 25  # of the logarithm of a state about zero, to reach small and large alike
_OVERSHOOT = 0.2  # of an unknown's range at each end: many trials lie on a bound, where signs turn


class TrialPoints:
    """Rows of what is known, each with the same random trials of the states and the unknowns.

    A row is one step of a group's mesh, with its inputs at the start and its time in the middle.
    Steps in which the expression would read the same are one row.

    Attributes:
        mesh_points: The point of the mesh at which each row's step begins.
    """

    def __init__(self, problem: Problem, expression: sympy.Expr) -> None:
        self.problem = problem
        self.expression = expression
        names = names_in([expression])
        steps = np.flatnonzero(np.diff(problem.group_of_point) == 0)
        knowns = {name: row[steps] for name, row in _knowns(problem).items() if name in names}
        table = np.column_stack([np.zeros(len(steps)), *knowns.values()])
        rows = np.unique(table, axis=0, return_index=True)[1]
        rows = rows[:: math.ceil(len(rows) / _MOST_ROWS)]
        self.mesh_points = steps[rows]
        self._shape = len(rows), int(np.clip(_CELLS // len(rows), *_TRIALS))
        self._arguments = {name: column[rows, None] for name, column in knowns.items()}
        random = np.random.default_rng(0)
        for name in sorted(names - knowns.keys()):
            self._arguments[name] = self._trials(name, random)

    def values(self, fixed: Mapping[str, float] | None = None) -> Floats:
        """Return the expression (rows, trials), with any `fixed` values in place of the trials."""
        return values_of([self.expression], {**self._arguments, **(fixed or {})}, self._shape)[0]

    def _trials(self, name: str, random: np.random.Generator) -> Floats:
        count = self._shape[1]
        for unknown in (*self.problem.static, *self.problem.varying):
            if unknown.name == name:
                shares = random.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, count)
                return np.interp(shares, [0, 1], unknown.bounds)
        sizes = np.exp(random.uniform(-_SPREAD, _SPREAD, count))
        for state in self.problem.groups[0].states:
            if state.name == name:
                signs = random.choice([-1, 1], count) if state.bounds[0] < 0 else 1
                return np.clip(signs * sizes, *state.bounds)
        return sizes  # of noise, which is to be estimated


def _knowns(problem: Problem) -> dict[str, Floats]:
    """Return what is known in the step that begins at each point of the mesh."""
    groups = problem.groups
    knowns = {TIME: (problem.times + np.roll(problem.times, -1)) / 2}
    inputs = np.concatenate([group.inputs[::2] for group in groups])
    knowns.update(zip(problem.model.inputs, inputs.T, strict=True))
    for name in groups[0].values:
        knowns[name] = np.array([group.values[name] for group in groups])[problem.group_of_point]
    return knowns
