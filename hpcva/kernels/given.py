"""Blocks whose values and derivatives are computed elsewhere, and are too many for a graph."""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.blocks import Blocks, tiled
from hpcva.kernels.graph import Graph
from hpcva.kernels.machine import PackedRecord, offsets
from hpcva.kernels.program import GraphProgram


class _Table(GraphProgram):
    """A program with nothing to compute, since the knowns are its values and its derivatives."""

    def __init__(self, pattern: Mask, known_entries: int) -> None:
        outputs, variables = pattern.shape
        self.columns, self.rows = map(offsets, np.nonzero(pattern.T))
        self.values = offsets(variables + np.arange(outputs))
        self.derivatives = offsets(variables + outputs + np.arange(len(self.rows)))
        self._slot_count = variables + outputs + known_entries

    @cached_property
    def packed(self) -> PackedRecord:
        return self._record([], *offsets([[], [], []]))

    @property
    def workspace_size(self) -> int:
        return self._slot_count


class GivenBlocks(Blocks):
    """Blocks of some `columns`, whose Jacobians have a `pattern` (outputs, variables).

    They have no second derivatives.
    """

    def __init__(self, columns: Indices, pattern: Mask) -> None:
        graph = Graph()
        outputs = [graph.input("known") for _ in pattern]
        entries = int(pattern.sum())
        zeros = np.broadcast_to(0.0, (len(pattern) + entries, len(columns)))
        super().__init__(outputs, columns, zeros)
        self._tables = _Table(np.zeros_like(pattern), entries), _Table(pattern, entries)

    def program(self, order: int, variable_count: int | None = None) -> GraphProgram:
        return self._tables[order]

    def set_values(self, values: Floats) -> None:
        """Give the outputs new values, of shape (blocks, outputs)."""
        self._knowns[:, : len(self.outputs)] = tiled(values.T)

    def set_jacobians(self, jacobians: Floats) -> None:
        """Give the outputs new Jacobians, of shape (blocks, outputs, variables)."""
        table = self._tables[1]
        self._knowns[:, len(self.outputs) :] = tiled(jacobians[:, table.rows, table.columns].T)
