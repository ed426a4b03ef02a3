"""Dense QR by Householder reflections, for rows that differ hugely in weight.

The row with the largest entry must be each column's pivot, or heavily weighted rows would round
light ones away (Powell and Reid, 1969). LAPACK's QR cannot pivot rows. So they are put beforehand
in the order that Gaussian elimination with partial pivoting finds for them.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices, Mask

_BLOCKS = 8, 32  # the fewest and the most reflections that LAPACK applies at once


def partial_qr(matrix: Floats, count: int, pivot: bool = True) -> tuple[Floats, Floats]:
    """Return R₁₁ and the other columns of Qᵀ A, where Q makes the first `count` triangular.

    A has at least `count` rows. It need not `pivot` if they are of like weight.
    """
    if not count:
        return np.empty((0, 0)), matrix
    ordered = np.array(matrix, order="F")
    if pivot:
        swaps = lapack().dgetrf(ordered[:, :count])[1]
        ordered = lapack().dlaswp(ordered, swaps, overwrite_a=True)
    panel, others = ordered[:, :count], ordered[:, count:]
    block = min(max(count // 4, _BLOCKS[0]), _BLOCKS[1], count)
    reflectors, blocks, _ = lapack().dgeqrt(block, panel, overwrite_a=True)
    if others.size:
        others = lapack().dgemqrt(reflectors, blocks, others, trans="T", overwrite_c=True)[0]
    return np.where(_upper(count), reflectors[:count], 0), others


def triangular_factor(matrix: Floats, pivot: bool = True) -> Floats:
    """Return R with RᵀR = AᵀA. It has no more rows than A."""
    count = min(matrix.shape)
    triangle, others = partial_qr(matrix, count, pivot)
    return np.hstack([triangle, others[:count]])


def pivoted_columns(matrix: Floats) -> Indices:
    """Return the order in which QR with column pivoting takes the columns: the longest first."""
    return lapack().dgeqp3(matrix)[1] - 1


def solve_triangular(upper: Floats, right: Floats, transposed: bool = False) -> Floats:
    """Return R⁻¹ right, or R⁻ᵀ right, with none of the checks that make SciPy's function slow."""
    if not right.size:
        return right
    return lapack().dtrtrs(upper, right, trans=transposed)[0]


@lru_cache(maxsize=32)
def _upper(count: int) -> Mask:
    """Return the mask of an upper triangle, which takes longer to make than a small QR."""
    return np.tri(count, dtype=bool).T


@cache
def lapack() -> Any:
    """Return SciPy's LAPACK, which is slow to import and which many ranks never need."""
    import scipy.linalg

    return scipy.linalg.lapack
