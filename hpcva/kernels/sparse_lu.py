"""The LU factorisation of I − s J, for a sparse J and a number s in each lane.

It is Gaussian elimination row by row, in the IKJ form (Saad, 2003, Iterative Methods for Sparse
Linear Systems, section 10.3), on a pattern that has all the fill. The unknowns are eliminated in
an order of minimum degree, but keep their numbers, so no vector is ever permuted.

There is no pivoting, so that all lanes take the same steps. Where a pivot is poor, the integrator's
step fails, and is made shorter: that brings the matrix closer to I.
"""

from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.ir import LANES, Array, Code, Int, Lane, Offsets, Reals, Value, Vectors
from hpcva.kernels.machine import PackedRecord, Record, aligned, offsets

_FEW_UNKNOWNS = 12  # up to here no order saves as much time as it takes to import SciPy's


class FilledPattern(NamedTuple):
    """The entries of L and U together, in compressed sparse rows. Row n is unknown `order[n]`'s."""

    order: Indices
    starts: Indices
    diagonal: Indices
    columns: Indices

    @classmethod
    def of(cls, size: int, rows: Indices, columns: Indices) -> "FilledPattern":
        """Return the pattern for a J that has entries at these `rows` and `columns`."""
        rank = _minimum_degree(size, rows, columns) if size > _FEW_UNKNOWNS else np.arange(size)
        filled = [{n} for n in range(size)]
        for n, k in zip(rank[rows].tolist(), rank[columns].tolist(), strict=True):
            filled[n].add(k)
        uppers: list[set[int]] = []
        for n, row in enumerate(filled):
            _add_fill(row, uppers)
            uppers.append({k for k in row if k > n})
        starts = np.cumsum([0, *map(len, filled)])
        diagonal = starts[1:] - [len(upper) + 1 for upper in uppers]
        order = np.argsort(rank)
        return cls(order, starts, diagonal, order[[k for row in filled for k in sorted(row)]])

    @property
    def products(self) -> int:
        """The number of multiplications in one factorisation."""
        uppers = (self.starts[1:] - self.diagonal)[np.argsort(self.order)]
        is_lower = np.arange(len(self.columns)) < self.diagonal.repeat(np.diff(self.starts))
        return int(uppers[self.columns[is_lower]].sum())


def _minimum_degree(size: int, rows: Indices, columns: Indices) -> Indices:
    """Return each unknown's rank in SuperLU's order of multiple minimum degree (Liu, 1985)."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    links = csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    dominant = links + (size + 1) * eye_array(size, format="csc")
    return splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c


def _add_fill(row: set[int], uppers: list[set[int]]) -> None:
    """Add to a row what its elimination fills, given all the rows of U that come before it."""
    waiting = list(row)
    heapify(waiting)
    while (k := heappop(waiting)) < len(uppers):
        for column in uppers[k] - row:
            row.add(column)
            heappush(waiting, column)


class SparseLU(Record):
    """L and U together. L has a unit diagonal, which is not stored.

    Each unknown's row has the entries from its `starts` up to its `stops`.
    """

    size: Int
    order: Offsets
    starts: Offsets
    stops: Offsets
    diagonal: Offsets  # the entry of each row's pivot, which is held as its reciprocal
    columns: Offsets
    sources: Offsets  # the slot that holds each entry of J, or -1 where J has none
    entries: Vectors
    row: Vectors  # workspace: the row that is being eliminated, as a dense one

    @classmethod
    def from_pattern(
        cls, filled: FilledPattern, rows: Indices, columns: Indices, slots: Indices
    ) -> PackedRecord:
        """Return the record for a J whose entries at `rows` and `columns` lie in these slots."""
        size = len(filled.order)
        keys = filled.order.repeat(np.diff(filled.starts)) * size + filled.columns
        by_key = np.argsort(keys)
        sources = np.full(len(keys), -1)
        sources[by_key[keys[by_key].searchsorted(rows.astype(np.intp) * size + columns)]] = slots
        rank = np.argsort(filled.order)
        return cls.pack(
            size=size,
            order=offsets(filled.order),
            starts=offsets(filled.starts[rank]),
            stops=offsets(filled.starts[rank + 1]),
            diagonal=offsets(filled.diagonal[rank]),
            columns=offsets(filled.columns),
            sources=offsets(sources),
            entries=aligned(LANES * len(keys)),
            row=aligned(LANES * size),
        )

    def factorise(self, code: Code, work: Vectors, s: Value) -> None:
        """Write the factorisation of I − s J, where J is in the slots of a workspace."""
        row = self.row
        entries = self.entries
        columns = self.columns
        for n in code.range(self.size):
            i = self.order[n]
            for entry in code.range(self.starts[i], self.stops[i]):
                source = self.sources[entry]
                row[columns[entry]] = (source < 0).choose(0, -s * work[source.larger(0)])
            row[i] += 1
            for entry in code.range(self.starts[i], self.diagonal[i]):
                k = columns[entry]
                multiplier = row[k] * entries[self.diagonal[k]]
                row[k] = multiplier
                for upper in code.range(self.diagonal[k] + 1, self.stops[k]):
                    row[columns[upper]] -= multiplier * entries[upper]
            row[i] = 1 / row[i]
            for entry in code.range(self.starts[i], self.stops[i]):
                entries[entry] = row[columns[entry]]

    def solve(self, code: Code, x: Array, lane: Value | None = None) -> None:
        """Write the forward and back substitutions that replace x by (I − s J)⁻¹ x.

        Given a `lane`, that lane's matrix acts on all that an element of x holds.
        """
        entries = self.entries if lane is None else Lane(self.entries, lane)

        def remainder(i: Value, start: Value, stop: Value) -> Value:
            total = code.variable(x[i], x.element)
            for entry in code.range(start, stop):
                total.value = code.fma(-entries[entry], x[self.columns[entry]], total.value)
            return total.value

        for n in code.range(self.size):
            i = self.order[n]
            x[i] = remainder(i, self.starts[i], self.diagonal[i])
        for n in code.reversed_range(self.size):
            i = self.order[n]
            pivot = self.diagonal[i]
            x[i] = remainder(i, pivot + 1, self.stops[i]) * entries[pivot]

    def solve_transposed(self, code: Code, x: Reals, lane: Value) -> None:
        """Write the substitutions that replace x by (I − s J)⁻ᵀ x, with one lane's matrix."""
        entries = Lane(self.entries, lane)

        def eliminate(solved: Value, start: Value, stop: Value) -> None:
            for entry in code.range(start, stop):
                x[self.columns[entry]] -= entries[entry] * solved

        for n in code.range(self.size):
            i = self.order[n]
            pivot = self.diagonal[i]
            x[i] *= entries[pivot]
            eliminate(x[i], pivot + 1, self.stops[i])
        for n in code.reversed_range(self.size):
            i = self.order[n]
            eliminate(x[i], self.starts[i], self.diagonal[i])
