"""The derivatives of a run by the unknowns that decide it.

A run x(p) makes every step's defect and every relation vanish: F(x, p) = 0. By the implicit
function theorem,

    dx/dp = −(∂F/∂x)⁻¹ ∂F/∂p

The steps' own sensitivities are all integrated at once, since the run has given each its start.
That suits few states, and any number of unknowns. `sweeps` has the way for many states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, disjoint_classes, summed
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.integrate import FlowMap, Integrator
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.relations import Relation
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.simulate.steps import Steps

_TINY = 1e-100  # on the diagonal: keeps at zero the jump of an event that comes after the stop
MORE_STEPS = 4  # times as many as the run may take, since the sensitivities' errors count too
_ON_NODE = 1e-9  # of a step: a crossing so near that no unknown moves, as of `t >= 5`, is no wall
_PIVOT_THRESHOLD = 1e-3  # keeps the diagonal, and so the triangular form, except at a steady state


class Walls(NamedTuple):
    """For each step, the crossing that is nearest to its end, whose states jump as that passes.

    Attributes:
        nodes: The node at which each step ends.
        offsets: How long after it the crossing comes, in steps. It is infinite if none is near.
        gradients: The offsets' derivatives (steps, unknowns).
    """

    nodes: Indices
    offsets: Floats
    gradients: Floats

    @classmethod
    def none(cls, unknowns: int) -> "Walls":
        """Return the walls of a smooth model."""
        return cls(np.empty(0, dtype=np.intp), np.empty(0), np.empty((0, unknowns)))


class Derivatives(NamedTuple):
    """A run's dx/dp, and the walls beyond which that does not hold."""

    states: Floats
    walls: Walls


class SparsePattern:
    """A sparse matrix whose entries change, and add up where several have one place.

    Entries with a negative row or column are left out.
    """

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        from scipy.sparse import csr_array

        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        keys = rows[self._kept] * shape[1] + columns[self._kept]
        keys, self._slots = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(keys, max(shape[1], 1))
        places = rows.astype(np.int32), columns.astype(np.int32)
        self._matrix = csr_array((np.ones(len(keys)), places), shape)

    def __call__(self, entries: Floats) -> Any:
        self._matrix.data[:] = summed(self._slots, entries[self._kept], self._matrix.nnz)
        return self._matrix


def numbered(places: Indices, size: int) -> Indices:
    """Return an array of this size, with each of some places' index among them, and else -1."""
    numbers = np.full(size, -1)
    numbers[places] = np.arange(len(places))
    return numbers


def factorised(matrix: Any, order: str = "COLAMD") -> Any:
    """Return the LU factors of a sparse ∂F/∂x. Raises FloatingPointError."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), order, diag_pivot_thresh=_PIVOT_THRESHOLD)
    except RuntimeError:
        raise FloatingPointError("the equations do not fix the run's slopes") from None


class RelationSlopes:
    """The Jacobian of some relations, without their weights.

    Attributes:
        rows: For each entry, the place that its residual decides.
        columns: The place by which it is a derivative.
    """

    def __init__(self, layout: Layout, relations: Sequence[Relation]) -> None:
        self._relations = relations
        self._batch = BlockBatch([relation.blocks for relation in relations], layout.size, 1)
        _, self._slots, residuals, read = self._batch.places()
        targets = np.concatenate([read[:0], *(r.targets for r in relations)], axis=None)
        self._weights = np.concatenate([[], *(r.weights for r in relations)], axis=None)[residuals]
        self._diagonal = np.full(len(targets), _TINY)
        self.rows = np.r_[targets, targets[residuals]]
        self.columns = np.r_[targets, read]

    def __call__(self, run: Floats) -> Floats:
        """Return the entries at a run. Raises FloatingPointError."""
        if not self._relations:
            return self._diagonal
        for relation in self._relations:
            if relation.refresh:
                relation.refresh(run, 1)
        slopes = self._batch(run).derivatives[self._slots] / self._weights
        return np.concatenate([self._diagonal, finite_slopes(slopes)])


def finite_slopes(slopes: Floats) -> Floats:
    """Return some derivatives as they are. Raises FloatingPointError unless all are finite."""
    if not np.isfinite(slopes).all():
        raise FloatingPointError("the run's slopes are not finite")
    return slopes


class Sensitivity:
    """The derivatives of the places that a simulator writes, by the unknowns at the places `by`."""

    def __init__(self, layout: Layout, simulator: Simulator, by: Indices) -> None:
        self._layout = layout
        self._slopes = RelationSlopes(layout, simulator.relations)
        self._integrators: dict[tuple[Accuracy, bool], Integrator] = {}

        # Spans that begin at like times take like steps, and so share a tile well.
        order = np.argsort(layout.nodes.times[simulator.spans[:, 0]], kind="stable")
        spans = simulator.spans[order]
        self._flow = StepFlow(Steps(layout, 2, spans))
        self._last_nodes = spans[:, 1]
        self._sparsity = self._flow.sparsity()
        ends = layout.positions(layout.problem.model.states, spans[:, 1])

        # Each equation has the row of the place that it decides.
        following = simulator.following
        count = len(following)
        index = numbered(following, layout.size)
        state, variable = np.nonzero(self._sparsity)
        self._diagonal = np.ones(ends.size)
        read = self._flow.blocks.columns[:, variable].ravel()
        rows = index[np.r_[ends.ravel(), ends[:, state].ravel(), self._slopes.rows]]
        columns = np.r_[ends.ravel(), read, self._slopes.columns]
        self._transposed = SparsePattern(index[columns], rows, (count, count))
        causes = numbered(by, layout.size)[columns]
        self._causes = numbered(np.r_[following, by], layout.size)[self._flow.blocks.columns]
        self._forcing_entries = np.flatnonzero(causes >= 0)
        rows, causes = rows[self._forcing_entries], causes[self._forcing_entries]

        # Unknowns that no group has two of share a right-hand side.
        groups = layout.owners[following]
        moved = np.zeros((len(by), len(layout.problem.groups)), dtype=bool)
        moved[causes, groups[rows]] = True
        self._sides = disjoint_classes(moved)
        self._moves = moved.T[groups]
        self._shape = count, self._sides.max(initial=-1) + 1
        self._forcing_places = rows * self._shape[1] + self._sides[causes]

    def __call__(self, run: Floats, accuracy: Accuracy, checked: bool) -> Derivatives:
        """Return the derivatives at a run. If `checked`, their errors help to choose the steps."""
        steps = self._flow.run(self._integrator(accuracy, checked), run)
        by_starts = finite_slopes(steps.derivatives[:, self._sparsity].ravel())
        entries = np.concatenate([self._diagonal, -by_starts, self._slopes(run)])
        size = self._shape[0] * self._shape[1]
        forcing = summed(self._forcing_places, entries[self._forcing_entries], size)
        factor = factorised(self._transposed(entries).T, "NATURAL")
        states = factor.solve(-forcing.reshape(self._shape))
        states = np.ascontiguousarray(states).take(self._sides, axis=1)
        states *= self._moves
        return Derivatives(states, self._walls(steps, states))

    def _walls(self, steps: FlowMap, states: Floats) -> Walls:
        """Return the steps' walls, with their derivatives carried back to the unknowns."""
        count, unknowns = len(steps.walls), len(self._sides)
        walls = Walls(self._last_nodes, np.full(count, np.inf), np.zeros((count, unknowns)))
        distances = steps.walls[:, :, 0]
        if near := np.argwhere((distances > 0) & (distances < 1)).tolist():
            by_cause = np.vstack([states, np.eye(unknowns), np.zeros(unknowns)])  # the last: fixed
            for step, ahead in near:
                signed = steps.walls[step, ahead] * (1 if ahead else -1)
                gradient = signed[1:] @ by_cause[self._causes[step]]
                tied = distances[step, ahead] <= _ON_NODE and not gradient.any()
                if not tied and distances[step, ahead] < abs(walls.offsets[step]):
                    walls.offsets[step] = signed[0]
                    walls.gradients[step] = gradient
        return walls

    def _integrator(self, accuracy: Accuracy, checked: bool) -> Integrator:
        if (accuracy, checked) not in self._integrators:
            columns = self._flow.blocks.columns
            ranges = self._layout.range[columns] if checked else np.zeros(columns.shape)
            steps = 1, MORE_STEPS * accuracy.most_steps
            integrator = self._flow.integrator(accuracy.tolerance, steps, ranges)
            self._integrators[accuracy, checked] = integrator
        return self._integrators[accuracy, checked]
