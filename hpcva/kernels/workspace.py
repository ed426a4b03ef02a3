"""The slots of a program's workspace, and the table by which the chain rule fills some of them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hpcva.arrays import Indices

_NO_ENTRIES = np.empty((0, 2), dtype=np.int32)


class Workspace:
    """A count of slots, and the rows of a Jacobian as sparse forward mode carries them along.

    The chain rule takes far more products than the model has operations: d³ for d states that all
    interact. As a table they cost little more to run than as code, and nothing to compile.

    Args:
        size: The number of slots that are taken already.
        one: The slot that holds the number 1.
        variables: The number by which each variable is called, as a leaf of a tree.
    """

    def __init__(self, size: int, one: int, variables: Sequence[int]) -> None:
        self.size = size
        self.one = one
        self._width = len(variables)
        # A row has a column and a slot for each variable that matters, sorted by column.
        seeds = np.full((self._width, 1, 2), one, dtype=np.int32)
        seeds[:, 0, 0] = np.arange(self._width)
        self._rows = dict(zip(variables, seeds, strict=True))
        self._targets = [np.empty(0, dtype=np.intp)]
        self._lengths = [np.empty(0, dtype=np.intp)]
        self._pairs = [_NO_ENTRIES]

    def new_slots(self, count: int) -> Indices:
        """Take so many more slots, and return them."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def carry(self, roots: Indices, leaves: Indices, factors: Indices) -> None:
        """Find the rows of some trees' roots, from those of their leaves, which are known.

        The derivative of `roots[k]` by `leaves[k]` is in the slot `factors[k]`.
        """
        edges, columns, slots = self._entries(leaves.tolist())
        if not len(edges):
            return
        places = roots[edges].astype(np.int64) * self._width + columns
        order = places.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(places[order], prepend=-1))
        pairs = np.column_stack([factors[edges], slots]).astype(np.int32)[order]
        firsts = order[starts]
        entries = np.column_stack([columns[firsts], self._add_sums(pairs, starts)]).astype(np.int32)
        owners, row_starts = np.unique(roots[edges[firsts]], return_index=True)
        spans = pairwise([*row_starts.tolist(), len(entries)])
        for root, (start, end) in zip(owners.tolist(), spans, strict=True):
            self._rows[root] = entries[start:end]

    def jacobian(self, roots: Sequence[int]) -> tuple[Indices, Indices, Indices]:
        """Return the row, the column and the slot of each derivative, sorted by column."""
        rows, columns, slots = self._entries(roots)
        order = columns.argsort(kind="stable")
        return rows[order], columns[order], slots[order]

    def sums(self) -> tuple[Indices, Indices, Indices]:
        """Return the table: each sum's slot, where its products end, and their pairs of slots."""
        ends = np.concatenate(self._lengths).cumsum()
        return np.concatenate(self._targets), ends, np.concatenate(self._pairs)

    def _entries(self, roots: Sequence[int]) -> tuple[Indices, Indices, Indices]:
        """Return the entries of some rows: each one's place in `roots`, its column and its slot."""
        rows = [self._rows.get(root, _NO_ENTRIES) for root in roots]
        lengths = np.fromiter(map(len, rows), dtype=np.intp, count=len(rows))
        columns, slots = np.concatenate([_NO_ENTRIES, *rows]).T
        return np.arange(len(rows)).repeat(lengths), columns, slots

    def _add_sums(self, pairs: Indices, starts: Indices) -> Indices:
        """Return the slots of sums of products. A lone product with one needs no entry."""
        lengths = np.diff(starts, append=len(pairs))
        left, right = pairs[starts].T
        slots = np.where(left == self.one, right, left)
        computed = (lengths > 1) | ((left != self.one) & (right != self.one))
        slots[computed] = self.new_slots(int(computed.sum()))
        self._targets.append(slots[computed])
        self._lengths.append(lengths[computed])
        self._pairs.append(pairs[computed.repeat(lengths)])
        return slots
