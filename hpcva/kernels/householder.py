"""Dense QR by Householder reflections, for rows that differ hugely in weight.

For the part x of a column that is on and below the diagonal, the reflection is

    H = I + v vᵀ / (β v₁),    where β = −sign(x₁) ‖x‖ and v = x − β e₁,

so that H x = β e₁ (Golub and Van Loan, Matrix Computations, chapter 5). It skips the rows in which
x is zero. The row with the largest entry is the pivot, so that heavily weighted rows do not round
light ones away (Powell and Reid, 1969). A wide matrix goes to LAPACK, whose QR cannot pivot rows.
They are put beforehand in the order that Gaussian elimination with partial pivoting finds for them.
"""

from functools import cache
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.ir import INT, LANES, REAL, Code, Int, Offsets, Reals, Value, Vectors
from hpcva.kernels.machine import Routine, aligned

_LAPACK_MIN_COLUMNS = 128  # from which LAPACK's blocked method is the faster
_BLOCK = 32  # reflections that it applies at once


def partial_qr(matrix: Floats, count: int, pivot: bool = True) -> tuple[Floats, Floats]:
    """Return R₁₁ and the other columns of Qᵀ A, where Q makes the first `count` triangular.

    A has at least `count` rows. It need not `pivot` if they are of like weight.
    """
    if not count:
        return np.empty((0, 0)), matrix
    rows, columns = matrix.shape
    if columns < _LAPACK_MIN_COLUMNS:
        width = -(-columns // LANES)
        padded = aligned(rows * width * LANES).reshape(rows, width * LANES)
        padded[:, columns:] = 0
        padded[:, :columns] = matrix
        _triangularise(padded, rows, count, width, np.empty(rows, dtype=np.int32), np.empty(rows))
        return padded[:count, :count], padded[:, count:columns]
    ordered = np.array(matrix, order="F")
    if pivot:
        swaps = lapack().dgetrf(ordered[:, :count])[1]
        ordered = lapack().dlaswp(ordered, swaps, overwrite_a=True)
    panel, others = ordered[:, :count], ordered[:, count:]
    reflectors, blocks, _ = lapack().dgeqrt(min(count, _BLOCK), panel, overwrite_a=True)
    if others.size:
        others = lapack().dgemqrt(reflectors, blocks, others, trans="T", overwrite_c=True)[0]
    return np.triu(reflectors[:count]), others


def triangular_factor(matrix: Floats, pivot: bool = True) -> Floats:
    """Return R with RᵀR = AᵀA. It has no more rows than A."""
    count = min(matrix.shape)
    triangle, others = partial_qr(matrix, count, pivot)
    return np.hstack([triangle, others[:count]])


def pivoted_columns(matrix: Floats) -> Indices:
    """Return the order in which QR with column pivoting takes the columns: the longest first."""
    return lapack().dgeqp3(matrix)[1] - 1


class Triangle:
    """An upper triangular R in half the memory of a square, as LAPACK packs it.

    Attributes:
        diagonal: Its diagonal.
    """

    def __init__(self, upper: Floats) -> None:
        self.diagonal = upper.diagonal().copy()
        self._packed = lapack().dtrttf(upper)[0] if upper.size else upper

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        """Return R⁻¹ right, or R⁻ᵀ right."""
        if not right.size:
            return right
        columns = right.reshape(len(right), -1)
        solved = lapack().dtfsm(1.0, self._packed, columns, trans="T" if transposed else "N")
        return solved.reshape(right.shape)


@Routine
def _triangularise(
    code: Code, a: Vectors, rows: Int, steps: Int, width: Int, starts: Offsets, v: Reals
) -> None:
    """Reflect A, each of whose rows is `width` vectors, until `steps` columns are triangular.

    The work array `v` holds the entries of a Householder vector that are not zero, and `starts`
    holds where their rows begin in A.
    """
    for k in code.range(steps):
        count = code.variable(0, INT)
        largest = _pivot_rows(code, a, k, rows, width)
        for row in code.range(k, rows):
            entry = (a + row * width).reals[k]
            start = row * width
            starts[count.value] = start
            v[count.value] = entry
            count.value += ((row > k) & (abs(entry) <= 0)).choose(code.literal(INT, 0), 1)
        with code.when(count.value > 1):
            squares = code.variable(0, REAL)
            for index in code.range(count.value):
                v[index] /= largest  # so that no square underflows or overflows
                squares.value += v[index] * v[index]
            beta = code.intrinsic("copysign", code.intrinsic("sqrt", squares.value), -v[0])
            v[0] -= beta
            factor = 1 / (beta * v[0])
            for column in code.range(k / LANES, width):
                _reflect(code, a + column, count.value, starts, v, factor)
            (a + k * width).reals[k] = beta * largest
        for index in code.range(1, count.value):
            (a + starts[index]).reals[k] = 0


def _pivot_rows(code: Code, a: Vectors, k: Value, rows: Value, width: Value) -> Value:
    """Swap the row with the largest entry in column k into row k, and return that entry's size."""
    largest = code.variable(0, REAL)
    pivot = code.variable(k, INT)
    for row in code.range(k, rows):
        size = abs((a + row * width).reals[k])
        pivot.value = (size > largest.value).choose(row, pivot.value)
        largest.value = largest.value.larger(size)
    for column in code.range(width):
        upper = a[k * width + column]
        lower = a[pivot.value * width + column]
        a[k * width + column] = lower
        a[pivot.value * width + column] = upper
    return largest.value


def _reflect(
    code: Code, columns: Vectors, count: Value, starts: Offsets, v: Reals, factor: Value
) -> None:
    """Multiply eight columns of A by I + factor v vᵀ."""
    dot = code.variable(0)
    for index in code.range(count):
        dot.value = code.fma(v[index], columns[starts[index]], dot.value)
    scaled = dot.value * factor
    for index in code.range(count):
        columns[starts[index]] = code.fma(v[index], scaled, columns[starts[index]])


@cache
def lapack() -> Any:
    """Return SciPy's LAPACK, which is slow to import and which many ranks never need."""
    import scipy.linalg

    return scipy.linalg.lapack
