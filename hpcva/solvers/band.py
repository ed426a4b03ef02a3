"""Cholesky factorisation of a band matrix with a border.

H = [A  Bᵀ]   A = L Lᵀ by LAPACK,   Y = L⁻¹ Bᵀ,   and the Schur complement C − Yᵀ Y.
    [B  C ]

The groups do not meet in A. So the border needs one row for each name of a group's own unknowns,
in which every group has its own stretch; and C is a small block for each group, with a border of
the shared unknowns. Time and memory are linear in the number of groups.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hpcva.arrays import Floats, Indices, Mask, summed


@dataclass(frozen=True)
class Factor:
    band: Floats  # L, in LAPACK's lower band storage
    edges: Indices  # (G + 1,): where each group begins in it
    own_border: Floats  # Y, for the groups' own unknowns: (band, e)
    border: Floats  # Y, for the shared ones: (band, s)
    own: Floats  # (G, e, e): the inverse factor of each group's block of the Schur complement
    coupling: Floats  # (G e, s): that, times the block's border
    corner: Floats  # the factor of what is left for the shared unknowns

    def solve(self, right: Floats) -> Floats:
        """H⁻¹ right."""
        reach, split = len(self.band) - 1, self.band.shape[1]
        head = blas.dtbsv(reach, self.band, right[:split], lower=1)
        own, tail = right[split : split + len(self.coupling)], right[split + len(self.coupling) :]
        if len(own):
            own = own - np.add.reduceat(self.own_border * head[:, None], self.edges[:-1]).ravel()
            own = (self.own @ own.reshape(len(self.own), -1, 1)).ravel()
            tail = tail - own @ self.coupling
        if len(tail):
            tail = lapack.dpotrs(self.corner, tail - head @ self.border, lower=1)[0]
            head -= self.border @ tail
        if len(own):
            own = (self.own.mT @ (own - self.coupling @ tail).reshape(len(self.own), -1, 1))[..., 0]
            head -= np.vecdot(self.own_border, np.repeat(own, np.diff(self.edges), axis=0))
        head = blas.dtbsv(reach, self.band, head, lower=1, trans=1)
        return np.concatenate([head, own.ravel(), tail])


class BorderedBand:
    """Factorises matrices of one sparsity. The groups' bands lie between the `edges`.

    After them come `own` unknowns for each group, and then the shared ones. The rows and columns
    of unknowns that are not `free` are left out, apart from the diagonal that `factorise` adds.
    """

    def __init__(
        self, rows: Indices, columns: Indices, edges: Indices, own: int, free: Mask
    ) -> None:
        size, split = len(free), int(edges[-1])
        self._edges, self._own, shared_start = edges, own, split + (len(edges) - 1) * own
        self._height = int((rows - columns)[rows < split].max()) + 1
        self._band_end = split * self._height
        self._border = own + size - shared_start, size
        self._end = self._band_end + self._border[0] * size

        def slots(row: Indices, column: Indices) -> Indices:
            line = np.where(
                row < shared_start, (row - split) % max(own, 1), row - shared_start + own
            )
            in_border = self._band_end + line * size + column
            return np.where(row < split, column * self._height + row - column, in_border)

        self._slots = np.where(free[rows] & free[columns], slots(rows, columns), self._end)
        self._diagonal = slots(np.arange(size), np.arange(size))

    def factorise(self, entries: Floats, diagonal: Floats, damping: float) -> Factor | None:
        """The factor of H + diag(diagonal) + damping diag(H); None unless positive definite."""
        e, groups, split = self._own, len(self._edges) - 1, self._edges[-1]
        flat = summed(self._slots, entries, self._end + 1)
        flat[self._diagonal] += diagonal + damping * np.abs(flat[self._diagonal])
        band = flat[: self._band_end].reshape(split, self._height).T
        band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return None
        rows = flat[self._band_end : self._end].reshape(self._border)
        border, corner = rows[:, :split].T, rows[e:, split + groups * e :]
        if len(rows):
            border = lapack.dtbtrs(band, border, uplo="L")[0]
        own, coupling = np.empty((groups, 0, 0)), np.empty((0, len(corner)))
        if e:
            blocks = rows[:, split : split + groups * e].reshape(-1, groups, e).swapaxes(0, 1)
            blocks = blocks - [part.T @ part[:, :e] for part in np.split(border, self._edges[1:-1])]
            try:
                own = np.linalg.inv(np.linalg.cholesky(blocks[:, :e]))
            except np.linalg.LinAlgError:
                return None
            coupling = (own @ blocks[:, e:].mT).reshape(groups * e, len(corner))
            corner = corner - coupling.T @ coupling
        shared = border[:, e:]
        if len(corner):
            corner, failed = lapack.dpotrf(corner - shared.T @ shared, lower=1)
        if failed:
            return None
        return Factor(band, self._edges, border[:, :e], shared, own, coupling, corner)
