"""Nested dissection (George, 1973) of a path over space and time.

A region of places is parted by a separator, which is eliminated after its two sides, and these are
parted in turn. A *variable* is a group's state or unknown at all of its times. A cut in space takes
some variables out of the region, as METIS finds them in the small graph of the variables. A cut in
time takes the places that a residual joins to earlier ones, and the static unknowns. The cheaper
cut is made, so a ring falls into arcs first, and these into spans of time.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymetis
from scipy.sparse import csr_array

from hpcva.arrays import Indices
from hpcva.kernels.pattern import Pattern
from hpcva.simulate.layout import Layout

_LEAF = 192  # places that are not worth parting: a front's fixed cost would outweigh the saving
_THICKEST = 4  # times its smaller side: a thicker separator leaves the region all but dense
# A variable with more neighbours than this times the root of their number goes straight into the
# separator, since it would hide the graph's shape (Amestoy, Davis and Duff, 2004).
_HUB = 10
_LEFT, _RIGHT, _SEPARATOR = range(3)


class _Space:
    """Some `variables` in rising order, with their graph and the number of places of each."""

    def __init__(self, variables: Indices, graph: csr_array, weights: Indices) -> None:
        self.variables = variables
        self._graph = graph
        self._weights = weights

    @cached_property
    def sides(self) -> Indices:
        """The side of the best cut on which each variable lies."""
        sides = np.full(len(self.variables), _SEPARATOR)
        degrees = np.diff(self._graph.indptr)
        kept = np.flatnonzero(degrees < min(_HUB * len(sides) ** 0.5, len(sides) - 1))
        if len(kept):
            sides[kept] = _bisection(self._graph[kept][:, kept], self._weights[kept])
        return sides

    @cached_property
    def halves(self) -> list["_Space"]:
        """The variables on either side of that cut."""
        kept = [np.flatnonzero(self.sides == side) for side in (_LEFT, _RIGHT)]
        return [_Space(self.variables[k], self._graph[k][:, k], self._weights[k]) for k in kept]


def _bisection(graph: csr_array, weights: Indices) -> Indices:
    """Return the side of each vertex in the first cut of METIS (Karypis and Kumar, 1998)."""
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    order, rank = map(np.asarray, pymetis.nested_dissection(adjacency, vweights=weights))
    first_neighbour = rank.copy()
    rows, columns = graph.nonzero()
    np.minimum.at(first_neighbour, rows, rank[columns])
    return np.digitize(rank, _top_cut(first_neighbour[order], weights[order]))


def _top_cut(first_neighbour: Indices, weights: Indices) -> tuple[int, int]:
    """Return where the right side and the separator begin in an order of nested dissection.

    METIS gives only the order. The right side is a run with no neighbour before its start, and the
    one is taken that leaves the lighter side heaviest.
    """
    count = len(weights)
    ends = np.full(count, count)  # of the longest such run from each start
    open_runs: list[int] = []
    for index, first in enumerate(first_neighbour.tolist()):
        open_runs.append(index)
        while open_runs and open_runs[-1] > first:
            ends[open_runs.pop()] = index
    before = np.r_[0, weights.cumsum()]
    start = int(np.minimum(before[:-1], before[ends] - before[:-1]).argmax())
    return start, int(ends[start])


class _Cut(NamedTuple):
    """The side of each of a region's places, and the space in which each half lies."""

    sides: Indices
    in_space: bool

    @property
    def cost(self) -> float:
        """The separator's size over the smaller side's."""
        left, right, separator = np.bincount(self.sides, minlength=3).tolist()
        return separator / min(left, right) if left and right else np.inf


class Dissection:
    """The separators and the leaves as `supernodes` in postorder, with the `children` of each."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self._variable, self._time = layout.coordinates()
        is_static = self._time < 0
        # A static unknown is after every time, and is joined to one that is before them all.
        self._time[is_static] = self._time.max() + 1
        self._reach = pattern.least_nearby(self._time)
        self._reach[is_static] = -1
        self.supernodes: list[Indices] = []
        self.children: list[list[int]] = []
        self._dissect(np.arange(layout.size), self._whole_space(pattern))

    def _whole_space(self, pattern: Pattern) -> _Space:
        weights = np.bincount(self._variable)
        entries = np.ones(len(pattern.columns), dtype=bool)
        incidence = csr_array(
            (entries, self._variable[pattern.columns], pattern.starts.copy()),
            shape=(len(pattern.starts) - 1, len(weights)),
        )
        incidence.sum_duplicates()
        graph = csr_array(incidence.T @ incidence)
        graph.setdiag(False)
        graph.eliminate_zeros()
        return _Space(np.arange(len(weights)), graph, weights)

    def _dissect(self, places: Indices, space: _Space) -> list[int]:
        """Add the supernodes of a region, and return the indices of its roots."""
        roots = []
        if len(places) > _LEAF:
            cuts = [self._cut_in_space(places, space), self._cut_in_time(places)]
            cut = min(cuts, key=lambda cut: cut.cost)
            if cut.cost <= _THICKEST:
                halves = space.halves if cut.in_space else [space, space]
                for side, half in enumerate(halves):
                    roots += self._dissect(places[cut.sides == side], half)
                places = places[cut.sides == _SEPARATOR]
        if not len(places):
            return roots
        self.supernodes.append(places)
        self.children.append(roots)
        return [len(self.supernodes) - 1]

    def _cut_in_space(self, places: Indices, space: _Space) -> _Cut:
        return _Cut(space.sides[space.variables.searchsorted(self._variable[places])], True)

    def _cut_in_time(self, places: Indices) -> _Cut:
        """Cut where the separator is smallest beside the smaller side."""
        time = self._time[places]
        reach = self._reach[places]
        moments = np.unique(time)
        left = np.sort(time).searchsorted(moments)
        right = len(places) - np.sort(reach).searchsorted(moments)
        separator = len(places) - left - right
        moment = moments[((separator + 1) / (np.minimum(left, right) + 1e-9)).argmin()]
        later = np.where(reach < moment, _SEPARATOR, _RIGHT)
        return _Cut(np.where(time < moment, _LEFT, later), False)
