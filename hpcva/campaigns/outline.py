"""The sizes of a large model's matrices, foreseen from which names each equation uses.

To trace its terms and order all its unknowns would take seconds. Here nested dissection is followed
in outline: a region is some variables at so many nodes, and the halves of a cut in time are alike.
"""

from collections.abc import Iterable

import numpy as np
import sympy
from scipy.sparse import csr_array, eye_array, vstack

from hpcva.posterior.dissection import LEAF
from hpcva.posterior.separators import Space
from hpcva.problem.model import names_in
from hpcva.simulate.layout import Layout

_STATIC_IN_ROW = 2  # the static unknowns in a typical residual: one of its place, and a shared one
_FILLING = 1.4  # what static unknowns, uneven cuts and zeros in tiles add: measured, 1.0 to 1.6


class Outline:
    """Estimates, for all groups together, of these counts.

    Attributes:
        nonzeros: The entries of the Jacobian.
        entries: The entries that the blocks add to the Hessian.
        factor: The entries of its Cholesky factor.
        front: The unknowns in that factor's largest front.
    """

    def __init__(self, layout: Layout) -> None:
        problem = layout.problem
        model = problem.model
        self._numbers = {name: number for number, name in enumerate(model.dynamic)}
        width = len(self._numbers)
        links = self._uses(model.rates) + eye_array(len(model.states), width)
        if problem.is_local:
            # A rate at the middle of a step feels the states that move those which it uses.
            steps = links if model.discrete else links[:, : len(model.states)] @ links
            in_step = steps.nnz
        else:  # A step joins all the states, and so one full row stands for all of its rows.
            steps = csr_array(np.ones((1, width)))
            in_step = len(model.states) * width
        reports = self._uses(measurement.expression for measurement in problem.measurements)
        nodes = layout.nodes.count

        rows = problem.observations
        periods = problem.point_at(rows.group, rows.time) - problem.point_at(rows.group, rows.since)
        names = np.diff(reports.indptr)[rows.series]
        columns = names * (np.abs(periods) + 1) + _STATIC_IN_ROW
        self.nonzeros = nodes * (2 * in_step + _STATIC_IN_ROW * width) + int(columns.sum())
        self.entries = nodes * (2 * (steps.T @ steps).nnz + _STATIC_IN_ROW * in_step)
        self.entries += int(columns @ (columns + 1)) // 2

        # Where the periods of a series overlap, a cut in time has to take as many more nodes.
        covers = np.bincount(rows.series, np.abs(periods), reports.shape[0]) / nodes
        spacings = nodes / np.maximum(np.bincount(rows.series, minlength=len(covers)), 1)
        overlaps = np.maximum(covers - 1, 0) * spacings
        self._thickness = 1 + float(overlaps @ np.diff(reports.indptr)) / width
        self._whole = Space.of_rows(csr_array(vstack([steps, reports])), np.ones(width, dtype=int))
        groups = len(problem.groups)
        dissected, front = self._dissected(self._whole, nodes / groups, 0)
        band = width * (self._thickness + 1)
        in_time_order = nodes / groups * _trapezoid(width, band - width)
        self.factor = round(groups * min(_FILLING * dissected, in_time_order))
        self.front = round(front if dissected < in_time_order else band)

    def _uses(self, expressions: Iterable[sympy.Expr]) -> csr_array:
        """Return the matrix that says which states and time-varying unknowns each one uses."""
        used = [
            [self._numbers[name] for name in names_in([expression]) if name in self._numbers]
            for expression in expressions
        ]
        columns = np.concatenate([[], *used]).astype(int)
        starts = np.cumsum([0, *map(len, used)])
        return csr_array((np.ones(len(columns)), columns, starts), (len(used), len(self._numbers)))

    def _dissected(self, space: Space, nodes: float, faces: float) -> tuple[float, float]:
        """Return a region's entries and its largest front. It has up to two `faces` cut in time."""
        count = len(space.variables)
        around = np.setdiff1d(self._whole.graph[space.variables].indices, space.variables)
        in_time = count * self._thickness
        boundary = len(around) * nodes + faces * in_time
        if count * nodes > LEAF:
            left, right = (len(half.variables) for half in space.halves)
            in_space = (count - left - right) * nodes
            span = (nodes - self._thickness) / 2
            if in_space * count * span < in_time * min(left, right) * nodes:
                parts = [self._dissected(half, nodes, faces) for half in space.halves]
                return _joined(in_space, boundary, parts)
            if span >= 1:
                return _joined(in_time, boundary, 2 * [self._dissected(space, span, 1 + faces / 2)])
        return _joined(count * nodes, boundary, [])


def _joined(
    pivots: float, boundary: float, parts: list[tuple[float, float]]
) -> tuple[float, float]:
    """Return the entries and the largest front of a supernode together with the parts below it."""
    entries, fronts = zip((_trapezoid(pivots, boundary), pivots + boundary), *parts, strict=True)
    return sum(entries), max(fronts)


def _trapezoid(pivots: float, boundary: float) -> float:
    return pivots * (pivots / 2 + boundary)
