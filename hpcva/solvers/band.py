"""Cholesky factorisation of a band matrix with a dense border.

H = [A  Bᵀ]   A = L Lᵀ by LAPACK,   Y = L⁻¹ Bᵀ,   and the Schur complement C − Yᵀ Y.
    [B  C ]
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hpcva.arrays import Floats, Indices, Mask, summed


@dataclass(frozen=True)
class Factor:
    band: Floats  # L, in LAPACK's lower band storage
    border: Floats  # Y
    corner: Floats  # the Cholesky factor of the Schur complement

    def solve(self, right: Floats) -> Floats:
        """H⁻¹ right."""
        reach, split = len(self.band) - 1, self.band.shape[1]
        head, tail = blas.dtbsv(reach, self.band, right[:split], lower=1), right[split:]
        if len(tail):
            tail = lapack.dpotrs(self.corner, tail - head @ self.border, lower=1)[0]
            head -= self.border @ tail
        return np.concatenate([blas.dtbsv(reach, self.band, head, lower=1, trans=1), tail])


class BorderedBand:
    """Factorises matrices of one sparsity, whose first `split` rows form the band.

    The rows and columns of unknowns that are not `free` are left out, apart from the diagonal
    that `factorise` adds.
    """

    def __init__(self, rows: Indices, columns: Indices, split: int, free: Mask) -> None:
        in_band = rows < split
        self._size, self._split = len(free), split
        self._height = int((rows - columns)[in_band].max()) + 1
        self._band_end = split * self._height
        self._end = self._band_end + (self._size - split) * self._size

        def slots(row: Indices, column: Indices) -> Indices:
            in_border = self._band_end + (row - split) * self._size + column
            return np.where(row < split, column * self._height + row - column, in_border)

        self._slots = np.where(free[rows] & free[columns], slots(rows, columns), self._end)
        self._diagonal = slots(np.arange(self._size), np.arange(self._size))

    def factorise(self, entries: Floats, diagonal: Floats, damping: float) -> Factor | None:
        """The factor of H + diag(diagonal) + damping diag(H); None unless positive definite."""
        flat = summed(self._slots, entries, self._end + 1)
        flat[self._diagonal] += diagonal + damping * np.abs(flat[self._diagonal])
        band = flat[: self._band_end].reshape(self._split, self._height).T
        band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return None
        rows = flat[self._band_end : self._end].reshape(-1, self._size)
        border, corner = rows[:, : self._split].T, rows[:, self._split :]
        if len(rows):
            border = lapack.dtbtrs(band, border, uplo="L")[0]
            corner, failed = lapack.dpotrf(corner - border.T @ border, lower=1)
        return None if failed else Factor(band, border, corner)
