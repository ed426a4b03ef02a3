"""The tiled factorisation beside LAPACK's, on full bands and full matrices: its best cases."""

from timeit import repeat

import numpy as np
from scipy.linalg import lapack

from hpcva.kernels.cholesky import Cholesky
from hpcva.kernels.pattern import Pattern
from hpcva.kernels.tiling import Tiling
from hpcva.report.table import Cell, TextTable

# The rows and the bandwidth of each matrix. Where the two are equal, it is full.
_SHAPES = [(2_400, 48), (4_000, 200), (6_000, 1_000), (1_500, 1_500), (3_000, 3_000)]


def _seconds(size: int, width: int) -> tuple[float, float]:
    """Return the least seconds of the tiled factorisation and of LAPACK's, for a random band."""
    rows, columns = np.nonzero(np.tri(size, dtype=bool) & ~np.tri(size, k=-width, dtype=bool))
    entries = np.random.default_rng(0).random(len(rows))
    diagonal = np.full(size, 2.0 * size)  # which makes the matrix definite
    pattern = Pattern(2 * np.arange(len(rows) + 1), np.c_[rows, columns].ravel())
    tiling = Tiling(pattern, [np.arange(size)], size)
    slots = tiling.slots([(rows, columns)])
    factor = Cholesky(tiling)
    banded = width < size
    matrix = np.zeros((width, size), order="F")

    def fill() -> None:
        factor.cleared()[slots] = entries
        stored_rows = rows - columns if banded else rows
        matrix[stored_rows, columns] = np.where(rows == columns, entries + 2 * size, entries)

    def with_tiles() -> None:
        factor.factorise(diagonal, 0)

    def with_lapack() -> None:
        if banded:
            lapack.dpbtrf(matrix, lower=1, overwrite_ab=1)
        else:
            lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)

    return min(repeat(with_tiles, fill, number=1)), min(repeat(with_lapack, fill, number=1))


def against_lapack() -> TextTable:
    """Time both factorisations on each shape."""
    rows: list[list[Cell]] = []
    for size, width in _SHAPES:
        ours, theirs = _seconds(size, width)
        speed_up = round(theirs / ours, 1)
        rows.append([size, width, f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", speed_up])
    return TextTable("A factorisation", ["rows", "band", "ms", "LAPACK's", "speed-up"], rows)
