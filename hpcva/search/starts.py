"""Where a path begins."""

import numpy as np
import sympy

from hpcva.action.layout import Layout
from hpcva.arrays import Floats
from hpcva.problem.problem import Problem, means
from hpcva.problem.variables import Values, Variable


class Starts:
    """Uniform within the bounds, where no guess is given. One depends on seed and path alone."""

    def __init__(self, layout: Layout) -> None:
        self._layout, problem = layout, layout.problem
        self._guess = layout.vector(_guess(problem))
        if problem.guess is not None:
            given = layout.vector(problem.guess)
            self._guess = np.where(np.isnan(given), self._guess, given)

    def __getitem__(self, path: int) -> Floats:
        layout = self._layout
        z = np.random.default_rng([layout.problem.ladder.seed, path]).uniform(*layout.span)
        return layout.inside(np.where(np.isnan(self._guess), z, self._guess), 1e-9)


def _guess(problem: Problem) -> Values:
    """The data of measured states, if asked for, and else the constant guesses."""

    def constants(variables: list[Variable]) -> Floats:
        return np.array([np.nan if v.guess is None else v.guess for v in variables])

    dynamic = problem.model.dynamic
    path = np.array([constants([*group.states, *problem.varying]) for group in problem.groups])
    path = path[problem.group_of_point]
    for series, group in problem.series_labels.values() if problem.start_at_data else ():
        of, rows = problem.measurements[series].of, problem.observations.of(series)
        rows = rows[(rows.group == group) & (rows.since == rows.time) & np.isfinite(rows.time)]
        if isinstance(of, sympy.Symbol) and of.name in dynamic and len(rows):
            times, places = np.unique(rows.time, return_inverse=True)
            path[problem.points[group], dynamic.index(of.name)] = np.interp(
                problem.groups[group].times, times, means(places, rows.value, len(times))
            )
    static = constants([unknown for unknown, _ in problem.static_labels.values()])
    states, varying = np.hsplit(path, [len(problem.model.states)])
    return Values(states, varying, static)
