"""The order in which a factorisation eliminates the unknowns, as a tree of supernodes."""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.assembly_tree import ROOT
from hpcva.kernels.machine import offsets
from hpcva.kernels.pattern import Pattern, distinct_pairs
from hpcva.simulate.layout import Layout

# Time order is kept without a search for a better one where either of these is not exceeded.
_NARROW = 64  # unknowns at one node and in the border: no leaf's front would be smaller
_CHEAP = 2e8  # the unknowns times that number squared: a factor then takes milliseconds


class Elimination(NamedTuple):
    """An assembly tree (Liu, 1992, The multifrontal method for sparse matrix solution).

    The `supernodes` hold every place of z once, fixed ones too, and none is empty. They are in
    postorder, and `parents` has the index of each one's parent, or `ROOT`. The unknowns that a
    residual depends on all lie on one path to a root, and so does all that fills in.
    """

    supernodes: list[Indices]
    parents: Indices

    def segments(self, layout: Layout) -> list[Indices]:
        """Return the free unknowns in runs, which join the path's supernodes that form a chain."""
        sizes = np.array([len(supernode) for supernode in self.supernodes])
        order = np.concatenate(self.supernodes)
        starts = sizes.cumsum()[:-1]
        children = np.bincount(self.parents[self.parents != ROOT], minlength=len(sizes))
        continues = (children[1:] == 1) & (order[starts] < layout.path_size)
        return [run[layout.free[run]] for run in np.split(order, starts[~continues])]

    def fronts(self, pattern: Pattern) -> tuple[Indices, Indices]:
        """Return how many unknowns each supernode eliminates, and how many its front has in all.

        An unknown is in each front on the way from its rows' first supernodes up to its own. These
        ways are counted by where they begin and meet (Gilbert, Ng and Peyton, 1994).
        """
        pivots = np.array([len(supernode) for supernode in self.supernodes])
        count = len(pivots)
        owner = self.owners()
        places, leaders = distinct_pairs(
            np.r_[pattern.columns, offsets(np.arange(len(owner)))],
            np.r_[pattern.least_in_row(owner), owner],
        )
        first = np.arange(count)  # the first supernode of each one's subtree
        for child, parent in enumerate(self.parents.tolist()):
            if parent != ROOT:
                first[parent] = min(first[parent], first[child])
        follows = np.flatnonzero(places[1:] == places[:-1])
        earlier = leaders[follows]
        meetings = leaders[follows + 1]
        apart = np.flatnonzero(first[meetings] > earlier)
        while len(apart):
            meetings[apart] = self.parents[meetings[apart]]
            apart = apart[first[meetings[apart]] > earlier[apart]]
        changes = np.bincount(leaders) - np.bincount(meetings, minlength=count) - pivots
        totals = np.r_[0, changes.cumsum()]
        return pivots, pivots + totals[1:] - totals[first]

    def owners(self) -> Indices:
        """Return the index of the supernode that holds each place."""
        sizes = [len(supernode) for supernode in self.supernodes]
        owner = np.empty(sum(sizes), dtype=np.int32)
        owner[np.concatenate(self.supernodes)] = np.repeat(np.arange(len(sizes)), sizes)
        return owner

    def operations(self, pattern: Pattern) -> float:
        """Return the additions and multiplications of a Cholesky factorisation by dense fronts."""
        pivots, fronts = np.array(self.fronts(pattern), dtype=float)
        return float((fronts**3 - (fronts - pivots) ** 3).sum() / 3)


def cheapest_order(layout: Layout, pattern: Pattern) -> Elimination:
    """Return time order or nested dissection, whichever takes fewer operations."""
    window = layout.width + layout.own + layout.size - layout.shared_start
    if window <= _NARROW or layout.size * window**2 <= _CHEAP:
        return time_order(layout)
    candidates = [time_order(layout), nested_dissection(layout, pattern)]
    return min(candidates, key=lambda candidate: candidate.operations(pattern))


def nested_dissection(layout: Layout, pattern: Pattern) -> Elimination:
    """Return the order that parts the unknowns over space and time."""
    from hpcva.posterior.dissection import Dissection  # its libraries are slow to import

    tree = Dissection(layout, pattern)
    parents = np.full(len(tree.supernodes), ROOT)
    for parent, children in enumerate(tree.children):
        parents[children] = parent
    # Unknowns that first meet the same supernode lie together, so that its tiles hold few zeros.
    first_met = pattern.least_nearby(Elimination(tree.supernodes, parents).owners())
    supernodes = [places[first_met[places].argsort(kind="stable")] for places in tree.supernodes]
    return Elimination(supernodes, parents)


def time_order(layout: Layout) -> Elimination:
    """Return the order of a band: each group's nodes and own unknowns, and then the shared."""
    supernodes: list[Indices] = []
    lasts = []
    for group, (first, last) in enumerate(zip(layout.nodes.first, layout.nodes.last, strict=True)):
        path = np.arange(first * layout.width, (last + 1) * layout.width)
        own = layout.path_size + group * layout.own + np.arange(layout.own)
        supernodes += [part for part in (*np.split(path, last + 1 - first), own) if len(part)]
        lasts.append(len(supernodes) - 1)
    parents = np.arange(1, len(supernodes) + 1)
    if layout.shared_start == layout.size:
        parents[lasts] = ROOT
        return Elimination(supernodes, parents)
    parents[lasts] = len(supernodes)
    shared = np.arange(layout.shared_start, layout.size)
    return Elimination([*supernodes, shared], np.append(parents, ROOT))
