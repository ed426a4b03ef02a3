"""The symbolic step of a multifrontal QR: the unknowns of each front, and its parent.

A row belongs to the first supernode that it touches. That supernode's *front* has its own unknowns,
which are its pivots, and then its *boundary*: all later unknowns that its rows or its children's
boundaries hold. Its parent is the front that eliminates the first of those (Liu, 1992).

An unknown's *rank* is its place in the order of elimination.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Rows

ROOT = -1  # the parent of a front that has no boundary
_MERGED_PIVOTS = 64  # up to which a front's arithmetic costs less than the calls that start it


class Entries(NamedTuple):
    """The entries of one front's rows.

    Attributes:
        origins: The number that each of those rows has in the whole matrix.
        rows: Each entry's row, among the front's own.
        ranks: The rank of each entry's unknown.
        values: The entries themselves. Those that share a row and a rank add up.
    """

    origins: Indices
    rows: Indices
    ranks: Indices
    values: Floats


class RowsByFront:
    """A matrix whose columns are ranks, divided among fronts whose pivots end at `ends`."""

    def __init__(self, ranked: Rows, ends: Indices) -> None:
        filled = np.flatnonzero(np.diff(ranked.indptr))
        leading = np.minimum.reduceat(ranked.indices, ranked.indptr[filled])
        ascending = np.argsort(leading, kind="stable")
        self._origins = filled[ascending]
        self._sorted = ranked[self._origins]
        self._starts = [0, *np.searchsorted(leading[ascending], ends).tolist()]

    def __getitem__(self, front: int) -> Entries:
        first, end = self._starts[front : front + 2]
        pointers = self._sorted.indptr[first : end + 1]
        entries = slice(pointers[0], pointers[-1])
        return Entries(
            origins=self._origins[first:end],
            rows=np.arange(end - first).repeat(pointers[1:] - pointers[:-1]),
            ranks=self._sorted.indices[entries],
            values=self._sorted.data[entries],
        )


class AssemblyTree:
    """The fronts of all matrices within one `pattern`, whose columns are the `supernodes` in turn.

    Any order is valid with any pattern, and columns that no supernode has are left out. A small
    front is merged with its parent, if that comes next.

    Attributes:
        order: The column of each rank. `ranks` has the rank of each of those columns.
        ends: The rank at which each front's pivots end.
        boundaries: The ranks of each front's boundary, ascending.
        parents: The index of each front's parent, which is higher than its own, or `ROOT`.
    """

    def __init__(self, pattern: Rows, supernodes: Sequence[Indices]) -> None:
        self.order = np.concatenate([np.empty(0, dtype=np.intp), *supernodes])
        self.ranks = np.zeros(pattern.shape[1], dtype=np.intp)
        self.ranks[self.order] = np.arange(len(self.order))
        self.boundaries: list[Indices] = []
        ends = np.cumsum([len(columns) for columns in supernodes if len(columns)], dtype=np.intp)
        rows = RowsByFront(pattern[:, self.order], ends)
        inherited: list[list[Indices]] = [[] for _ in ends]
        edges = [0]
        previous_parent = ROOT
        for index, end in enumerate(ends.tolist()):
            ranks = np.concatenate([rows[index].ranks, *inherited[index]])
            boundary = np.unique(ranks[ranks >= end])
            if previous_parent == index and end - edges[-2] <= _MERGED_PIVOTS:
                del edges[-1], self.boundaries[-1]
            edges.append(end)
            self.boundaries.append(boundary)
            previous_parent = _parent(boundary, ends)
            if previous_parent != ROOT:
                inherited[previous_parent].append(boundary)
        self.ends = np.array(edges[1:], dtype=np.intp)
        self.parents = [_parent(boundary, self.ends) for boundary in self.boundaries]

    @property
    def entries(self) -> int:
        """How many numbers a factor holds, if it delays no pivot."""
        pivots = np.diff(self.ends, prepend=0)
        return int(pivots @ (pivots + [len(boundary) for boundary in self.boundaries]))


def _parent(boundary: Indices, ends: Indices) -> int:
    return int(ends.searchsorted(boundary[0], side="right")) if len(boundary) else ROOT
