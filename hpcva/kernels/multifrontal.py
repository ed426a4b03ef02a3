"""The sparse factor R of A = Q R, by the multifrontal method (George and Heath, 1980; Davis, 2011).

Each front of an `AssemblyTree` is a dense matrix of its own rows and of those that its children
leave over. Reflections eliminate its pivots, which gives their rows of R. The rest goes to its
parent. Q is not kept.

Some rows may be 10¹⁶ times as heavy as others, and two rules keep their rounding errors out of the
light ones. The heavy and the light rows that are left over are never combined with each other. And
an unknown that heavy rows barely touch is not eliminated by them: it is *delayed* to the parent, as
in threshold pivoting (Duff and Reid, 1983).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Mask, Rows, summed
from hpcva.kernels.assembly_tree import ROOT, AssemblyTree, Entries, RowsByFront
from hpcva.kernels.householder import Triangle, partial_qr, pivoted_columns, triangular_factor

_HEAVY = 1e11  # an entry whose rounding error is as large as the faint prior of a flat direction
_RIGID = 1e16  # one whose error is as large as a weak measurement. Lighter fronts delay nothing.
_MOST_GROWTH = 1e4  # a heavy row's largest entry over its pivot, by which it magnifies rounding
_ATTEMPTS = 3  # at delaying only what is unsound. The last delays all that follows such a pivot.
_NO_PIVOT = 1e-30  # stands for zero, so that an unknown that nothing holds gets a vast variance


class Front(NamedTuple):
    """The rows [R₁₁ R₁₂] of R that belong to some unknowns.

    Attributes:
        pivots: The ranks of those unknowns.
        boundary: The ranks of the unknowns of R₁₂, which the parent's front all has.
        triangle: R₁₁.
        coupling: R₁₂.
    """

    pivots: Indices
    boundary: Indices
    triangle: Triangle
    coupling: Floats


class _Reflected(NamedTuple):
    """A front's matrix as `partial_qr` returns it, and the ranks of its columns."""

    triangle: Floats
    others: Floats
    ranks: Indices


class _Contribution(NamedTuple):
    """The rows that a front leaves over, on the ranks of its boundary."""

    ranks: Indices
    rows: Floats


def factorise(tree: AssemblyTree, ranked: Rows, diagonal: Floats) -> list[Front]:
    """Return R with RᵀR = AᵀA + diag(diagonal)², where A is within the tree's pattern.

    Both have their columns in the order of elimination. Zeros on the diagonal save much work, and
    are for unknowns that A decides.
    """
    rows = RowsByFront(ranked, tree.ends)
    contributions: dict[int, list[_Contribution]] = {}
    position = np.empty(len(diagonal), dtype=np.intp)
    fronts = []
    start = 0
    for index, end in enumerate(tree.ends.tolist()):
        children = contributions.pop(index, [])
        boundary = tree.boundaries[index]
        own = start + np.argsort(diagonal[start:end] != 0, kind="stable")
        delayed = [child.ranks[child.ranks < start] for child in children]
        ranks = np.concatenate([own, *delayed, boundary])
        position[ranks] = np.arange(len(ranks))
        candidates = len(ranks) - len(boundary)
        shape = candidates, len(ranks)
        matrix = _assembled(rows[index], diagonal[own], children, position, shape)
        decided = int((diagonal[own] == 0).sum())
        front, left_over = _front(*_in_two_stages(matrix, ranks, decided, candidates))
        fronts.append(front)
        if tree.parents[index] != ROOT:
            contribution = _Contribution(front.boundary, _compressed(left_over))
            contributions.setdefault(tree.parents[index], []).append(contribution)
        start = end
    return fronts


def _assembled(
    own: Entries,
    diagonal: Floats,
    children: Sequence[_Contribution],
    position: Indices,
    shape: tuple[int, int],
) -> Floats:
    """Return a front's matrix in LAPACK's order, given the `position` of each rank in it.

    It has at least the rows of this `shape`, and just its columns.
    """
    least_height, width = shape
    held = np.flatnonzero(diagonal)
    top = len(own.origins) + len(held)
    height = max(top + sum(len(child.rows) for child in children), least_height)
    entries = summed(position[own.ranks] * height + own.rows, own.values, width * height)
    columns = entries.reshape(width, height)
    columns[held, np.arange(len(own.origins), top)] = diagonal[held]
    for child in children:
        columns[position[child.ranks], top : top + len(child.rows)] = child.rows.T
        top += len(child.rows)
    return columns.T


def _in_two_stages(matrix: Floats, ranks: Indices, decided: int, candidates: int) -> _Reflected:
    """Return what `_eliminated` does. The first, `decided` columns seldom need a second attempt."""
    if decided in (0, candidates):
        return _eliminated(matrix, ranks, candidates)
    first = _eliminated(matrix, ranks, decided)
    done = len(first.triangle)
    second = _eliminated(first.others[done:], np.arange(len(ranks) - done), candidates - done)
    beside, coupling = np.hsplit(first.others[:done, second.ranks], [len(second.triangle)])
    triangle = np.block([[first.triangle, beside], [np.zeros_like(beside.T), second.triangle]])
    ranks = np.r_[first.ranks[:done], first.ranks[done:][second.ranks]]
    return _Reflected(triangle, np.vstack([coupling, second.others]), ranks)


def _eliminated(matrix: Floats, ranks: Indices, candidates: int) -> _Reflected:
    """Eliminate those of the first columns that are sound pivots.

    If any is unsound in the given order, they are taken longest first. A root can do no more.
    """
    largest = max(matrix.max(initial=0), -matrix.min(initial=0))
    if largest < _HEAVY and len(matrix) > len(ranks):
        whole = triangular_factor(matrix)  # which compresses the other rows too
        return _Reflected(whole[:candidates, :candidates], whole[:, candidates:], ranks)
    count = candidates
    order = np.arange(len(ranks))
    triangle, others = partial_qr(matrix, count)
    if largest > _RIGID and _unsound(triangle, others[:count]).any():
        order[:count] = pivoted_columns(matrix[:, :count])
        triangle, others = partial_qr(matrix[:, order], count)
        for attempt in range(_ATTEMPTS if candidates < len(ranks) else 0):
            unsound = _unsound(triangle, others[:count])
            if not unsound.any():
                break
            if attempt == _ATTEMPTS - 1:
                unsound = np.logical_or.accumulate(unsound)
            order[:count] = order[np.argsort(unsound, kind="stable")]
            count -= int(unsound.sum())
            triangle, others = partial_qr(matrix[:, order], count)
    return _Reflected(triangle, others, ranks[order])


def _front(triangle: Floats, others: Floats, ranks: Indices) -> tuple[Front, Floats]:
    """Return the front of a `partial_qr`, and the rows that are left over."""
    count = len(triangle)
    singular = np.flatnonzero(triangle.diagonal() == 0)
    triangle[singular, singular] = _NO_PIVOT
    front = Front(ranks[:count], ranks[count:], Triangle(triangle), others[:count].copy())
    return front, others[count:]


def _unsound(triangle: Floats, coupling: Floats) -> Mask:
    """Return the heavy rows of R whose pivots are small beside their other entries."""
    largest = np.maximum(_sizes(triangle), _sizes(coupling))
    return largest > np.maximum(_MOST_GROWTH * np.abs(triangle.diagonal()), _HEAVY)


def _compressed(rows: Floats) -> Floats:
    """Return rows with the same products, of which no more are heavy, or light, than columns."""
    if len(rows) <= rows.shape[1]:
        return rows.copy(order="F")
    heavy = _sizes(rows) > _HEAVY
    if not heavy.any():
        return triangular_factor(rows)
    parts = rows[heavy], rows[~heavy]
    return np.vstack([triangular_factor(p) if len(p) > rows.shape[1] else p for p in parts])


def _sizes(rows: Floats) -> Floats:
    return np.abs(rows).max(axis=1, initial=0)
