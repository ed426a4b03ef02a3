"""The sparse Hessian, assembled by PETSc into a pattern that is preallocated once."""

from typing import Any

import numpy as np
import petsc4py

from hpcva.arrays import Floats, Indices

# Each rank has its own matrix. PETSc must leave signals, and a user's .petscrc, alone.
petsc4py.init(
    "hpcva -no_signal_handler -skip_petscrc -mpiuni-allow-multiprocess-launch -options_left 0"
)
from petsc4py import PETSc  # noqa: E402


def _new_matrix(size: int) -> Any:
    matrix = PETSc.Mat().create(PETSc.COMM_SELF)
    matrix.setSizes((size, size))
    matrix.setType(PETSc.Mat.Type.SEQAIJ)
    return matrix


class SparseHessian:
    """Sums block entries, which may repeat, into the distinct entries at `rows` and `columns`.

    These include the whole `diagonal`.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._count, self._zeros = len(rows), np.zeros(size)
        rows, columns = (np.concatenate([given, np.arange(size)]) for given in (rows, columns))
        self._matrix = _new_matrix(size)
        # Copies, since PETSc may reorder what it is given.
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._matrix.setValuesCOO(np.zeros(len(rows)))
        starts, self.columns, _ = self._matrix.getValuesCSR()
        self.rows = np.repeat(np.arange(size), np.diff(starts))
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def assemble(self, entries: Floats) -> Floats:
        if len(entries) != self._count:  # PETSc would read past the end
            raise ValueError(f"expected {self._count} entries, not {len(entries)}")
        self._matrix.setValuesCOO(np.append(entries, self._zeros), PETSc.InsertMode.INSERT_VALUES)
        return self._matrix.getValuesCSR()[2]
