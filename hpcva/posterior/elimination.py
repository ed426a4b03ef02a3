"""The order in which a factorisation eliminates the unknowns, as a tree of supernodes."""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Indices
from hpcva.simulate.layout import Layout

ROOT = -1  # the parent of a supernode that has none


class Elimination(NamedTuple):
    """An assembly tree (Liu, 1992, The multifrontal method for sparse matrix solution).

    The `supernodes` hold every place of z once, fixed ones too, and none is empty. They are in
    postorder, and `parents` has the index of each one's parent. The unknowns that a residual
    depends on all lie on one path to a root, and so does all that fills in.
    """

    supernodes: list[Indices]
    parents: Indices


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
