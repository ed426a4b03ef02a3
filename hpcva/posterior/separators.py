"""The graph of a model's variables, parted again and again by METIS as far as that is asked for."""

from functools import cached_property

import numpy as np
import pymetis
from scipy.sparse import csr_array

from hpcva.arrays import Indices

LEFT, RIGHT, SEPARATOR = range(3)  # the sides of a cut
# A variable with more neighbours than this times the root of their number goes straight into the
# separator, since it would hide the graph's shape (Amestoy, Davis and Duff, 2004).
_HUB = 10


class Space:
    """Some `variables` in rising order, with their graph and the number of places of each."""

    def __init__(self, variables: Indices, graph: csr_array, weights: Indices) -> None:
        self.variables = variables
        self.graph = graph
        self._weights = weights

    @classmethod
    def of_rows(cls, rows: csr_array, weights: Indices) -> "Space":
        """Return all the variables, of which two are neighbours if they share a row of a matrix."""
        graph = csr_array(rows.T @ rows)
        graph.setdiag(0)
        graph.eliminate_zeros()
        return cls(np.arange(len(weights)), graph, weights)

    @cached_property
    def sides(self) -> Indices:
        """The side of the best cut on which each variable lies."""
        sides = np.full(len(self.variables), SEPARATOR)
        degrees = np.diff(self.graph.indptr)
        kept = np.flatnonzero(degrees < min(_HUB * len(sides) ** 0.5, len(sides) - 1))
        if len(kept):
            sides[kept] = _bisection(self.graph[kept][:, kept], self._weights[kept])
        return sides

    @cached_property
    def halves(self) -> list["Space"]:
        """The variables on either side of that cut."""
        kept = [np.flatnonzero(self.sides == side) for side in (LEFT, RIGHT)]
        return [Space(self.variables[k], self.graph[k][:, k], self._weights[k]) for k in kept]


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
