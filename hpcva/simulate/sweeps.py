"""The derivatives of a run, carried along it: tangents from the start, and adjoints from the end.

Both go through the simulator's stages. A stage's relations F(x, y) = 0 decide some places x from
earlier ones y, so that δx = −(∂F/∂x)⁻¹ ∂F/∂y δy. Its spans then take their starts to their ends.
The cost grows with the unknowns, or for an adjoint not at all, and never with the states squared.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.ir import BUNDLE_SIZE
from hpcva.kernels.sweeps import bundles_for, columns_like_sweep
from hpcva.simulate.flow import StepFlow, has_sweeps
from hpcva.simulate.layout import Layout
from hpcva.simulate.sensitivity import (
    MORE_STEPS,
    Derivatives,
    RelationSlopes,
    SparsePattern,
    Walls,
    factorised,
    finite_slopes,
    numbered,
)
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.simulate.steps import Steps

_STAGE_WORK = 10_000  # entries of Jacobians, which take as long as SciPy's calls for one stage


class _Stage(NamedTuple):
    """The rows that a stage's relations decide, and the spans that follow them."""

    rows: Indices
    spans: range


class Sweep:
    """The derivatives of the places that a simulator writes, by the unknowns at the places `by`.

    The model must be one that `has_sweeps`. Their table has a row for each of those places and
    each of those unknowns, and a last one for all that is fixed.
    """

    def __init__(self, layout: Layout, simulator: Simulator, by: Indices) -> None:
        self._count = len(simulator.following)
        self._size = self._count + len(by) + 1
        row_of = numbered(np.r_[simulator.following, by], layout.size) % self._size

        spans = simulator.spans
        ends = layout.positions(layout.problem.model.states, spans[:, 1])
        self._flow = StepFlow(Steps(layout, 2, spans))
        self._sweeps = self._flow.sweeps(row_of[self._flow.blocks.columns], row_of[ends])
        self._ends = ends
        self._span_groups = layout.nodes.group[spans[:, 1]]
        self._floors = np.maximum(layout.range[ends], layout.floors[self._span_groups])

        self._slopes = RelationSlopes(layout, simulator.relations)
        shape = self._size, self._size
        self._relations = SparsePattern(
            row_of[self._slopes.rows], row_of[self._slopes.columns], shape
        )
        self._stages = list(_stages(simulator, row_of))

        self._ranges = layout.range[by]
        self._directions = directions(layout, by)
        self._groups = layout.owners[simulator.following]
        self._owners = layout.owners[by]
        self._is_shared = by >= layout.shared_start

    def __call__(self, run: Floats, accuracy: Accuracy, checked: bool) -> Derivatives:
        """Return the derivatives at a run. If `checked`, their errors help to choose the steps."""
        bundles = bundles_for(self._directions.max(initial=0) + 1)
        tangents = np.zeros((self._size, bundles * BUNDLE_SIZE))
        tangents[np.arange(self._count, self._size - 1), self._directions] = self._ranges
        floors = self._floors_at(run) if checked else np.full_like(self._floors, np.inf)
        limits = accuracy.tolerance, MORE_STEPS * accuracy.most_steps
        relations = self._linearised(run)
        for rows, spans in self._stages:
            if len(rows):
                slopes = relations[rows]
                tangents[rows] = 0
                tangents[rows] = -factorised(slopes[:, rows]).solve(slopes @ tangents)
            self._sweeps.forward(run, spans, *limits, tangents, floors)
        states = tangents[: self._count].take(self._directions, axis=1)
        states /= self._ranges
        states[~self._is_shared & (self._owners != self._groups[:, None])] = 0
        return Derivatives(finite_slopes(states), Walls.none(len(self._ranges)))

    def pulled_back(self, run: Floats, accuracy: Accuracy, weights: Floats) -> Floats:
        """Return wᵀ dx/dp for some `weights` w, by the discrete adjoint of the run's steps."""
        adjoints = np.zeros(self._size)
        adjoints[: self._count] = weights
        relations = self._linearised(run)
        for rows, spans in reversed(self._stages):
            self._sweeps.backward(run, spans, *accuracy, adjoints)
            if len(rows):
                slopes = relations[rows]
                adjoints -= factorised(slopes[:, rows]).solve(adjoints[rows], "T") @ slopes
                adjoints[rows] = 0
        return finite_slopes(adjoints[self._count : -1])

    def _floors_at(self, run: Floats) -> Floats:
        """Return the tangents' floors: a state's range, or its peak if that was guessed too low."""
        peaks = np.zeros((self._span_groups.max() + 1, self._ends.shape[1]))
        np.maximum.at(peaks, self._span_groups, np.abs(run[self._ends]))
        return np.maximum(self._floors, peaks[self._span_groups])

    def _linearised(self, run: Floats) -> Any:
        """Bring the spans up to date with a run, and return its relations' sparse Jacobian."""
        if self._flow.refresh:
            self._flow.refresh(run, 0)
        return self._relations(self._slopes(run))


def sweep_is_cheaper(layout: Layout, simulator: Simulator, by: Indices) -> bool:
    """Return whether a `Sweep` finds all the derivatives in less time than a `Sensitivity`.

    The unit of work is one entry of one span's Jacobian.
    """
    if not has_sweeps(layout.problem.model):
        return False
    ends = len(simulator.spans) * len(layout.problem.model.states)
    swept = ends * columns_like_sweep(directions(layout, by).max(initial=0) + 1)
    return swept + _STAGE_WORK * simulator.stage_count < ends * simulator.variable_count


def directions(layout: Layout, by: Indices) -> Indices:
    """Return the direction that stands for each of the unknowns at some places.

    No state depends on the own unknowns of two groups, so those share their directions (Curtis,
    Powell and Reid, 1974).
    """
    is_shared = by >= layout.shared_start
    owners = layout.owners[by]
    order = np.argsort(owners, kind="stable")
    ranks = np.empty_like(by)
    ranks[order] = np.arange(len(by)) - owners[order].searchsorted(owners[order])
    return np.where(is_shared, ranks, is_shared.sum() + ranks)


def _stages(simulator: Simulator, row_of: Indices) -> Iterator[_Stage]:
    """Yield the stages. The jump of an event at an unknown time is in each that may hold it."""
    decided: list[list[Indices]] = [[] for _ in range(simulator.stage_count)]
    for relation in simulator.relations:
        for stage, targets in zip(simulator.stage(relation.nodes), relation.targets, strict=True):
            decided[stage].append(row_of[targets])
    edges = simulator.stage(simulator.spans[:, 0]).searchsorted(np.arange(len(decided) + 1))
    for rows, (first, end) in zip(decided, pairwise(edges), strict=True):
        yield _Stage(np.unique(np.concatenate([row_of[:0], *rows])), range(first, end))
