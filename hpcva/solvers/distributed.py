"""The matrix JᵀJ, held by PETSc across the ranks of a team, and factorised by MUMPS.

Only the leader knows the model. It deals out J in strips, from which the followers form their rows
of the upper triangle. The leader holds no rows, since it has the path. MUMPS (Amestoy and others,
2001) then shares the Cholesky factor among all of them, in memory or on disk.

A follower imports this module and no other of the numerics, which saves it a hundred megabytes.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpcva.arrays import Floats, Indices, Rows
from hpcva.errors import HpcvaError
from hpcva.libraries.petsc import start_petsc
from hpcva.libraries.scratch import scratch_folder
from hpcva.libraries.team import leader_in

# These are MUMPS's settings ICNTL, by their numbers in its manual.
_CONTROLS = {
    7: 5,  # order by METIS's nested dissection, if it is installed
    8: 0,  # do not scale, which changes nothing where there is no pivoting
    13: 1,  # keep the last front from ScaLAPACK, which cannot count negative pivots
}
_SLACK_CONTROL, _OUT_OF_CORE_CONTROL = 14, 22
_FIRST_SLACK = 5  # per cent more workspace than was predicted: without pivoting, little is needed
_MOST_SLACK = 1000  # per cent, beyond which a lack of workspace has another cause
# These are places in its report INFOG, and the errors that the first may hold.
_ERROR, _ERROR_DETAIL, _NEGATIVE_PIVOTS = 1, 2, 12
_SINGULAR = -10
_NO_DISK = -90
_NO_MEMORY = (-5, -7, -13, -19)
_NO_WORKSPACE = (-8, -9, -17, -20)


class Strip(NamedTuple):
    """All of J that the rows from `start` to `stop` of JᵀJ's upper triangle depend on.

    `jacobian` has the residuals that depend on those unknowns, and the columns from `start` on.
    """

    start: int
    stop: int
    jacobian: Rows

    def product(self) -> Rows:
        """Return those rows of JᵀJ, from the column `start` on."""
        return self.jacobian[:, : self.stop - self.start].T.tocsr() @ self.jacobian


class DistributedGram:
    """One rank's part of JᵀJ and of its factor. All the ranks of `comm` make each call together.

    `limits` (rounds, followers, 2) has the start and the stop of each strip. The leader alone gives
    the arguments that have a default. Its strips are in that order, and those of the `pattern` have
    an entry, of any value, wherever J may have one.
    """

    def __init__(
        self, comm: Any, limits: Indices, on_disk: bool, *, pattern: Iterable[Strip] = ()
    ) -> None:
        self._comm = comm
        self._leader = leader_in(comm)
        self._petsc = start_petsc()
        self._cleanup = ExitStack()
        self._folder = self._cleanup.enter_context(scratch_folder()) if on_disk else None
        self._rounds = len(limits)
        self._counts = np.r_[np.diff(limits).sum(axis=(0, 2)), 0]  # of each rank's rows
        self._matrix = self._allocated([(s.start, _filled(s)) for s in self._dealt(pattern)])
        self._vector, self._solution = self._matrix.createVecs()
        self._slack = _FIRST_SLACK
        self._solver = self._new_solver()

    def factorise(
        self, damping: float, *, strips: Iterable[Strip] = (), diagonal: Floats | None = None
    ) -> bool | BaseException:
        """Factorise JᵀJ + diag(diagonal) + damping diag(JᵀJ).

        Return whether that matrix is positive definite, or else the error that all ranks have met.
        """
        self._matrix.zeroEntries()
        for strip in self._dealt(strips):
            self._insert(self._matrix, strip.start, strip.product())
        self._matrix.assemble()
        self._scatter(diagonal)
        self._matrix.getDiagonal(self._solution)
        self._vector.axpy(1 + damping, self._solution)
        if not np.isfinite(self._vector.sum()):  # a NaN would not count as a negative pivot
            return False
        self._matrix.setDiagonal(self._vector)
        return self._factorised()

    def solve(self, *, right: Floats | None = None) -> Floats | None:
        """Return the solution with the last factor to the leader."""
        self._scatter(right)
        self._solver.apply(self._vector, self._solution)
        solution = None if right is None else np.empty(len(right))
        self._comm.Gatherv(self._solution.array_r, self._in_parts(solution), self._leader)
        return solution

    def close(self) -> None:
        for held in (self._solver, self._matrix, self._vector, self._solution):
            held.destroy()
        self._cleanup.close()

    def _dealt(self, strips: Iterable[Strip]) -> Iterator[Strip]:
        """Send the leader's strips to the followers, and yield this rank's."""
        if self._comm.rank == self._leader:
            for strip, follower in zip(strips, cycle(range(self._leader))):
                self._comm.send(strip, follower)
        else:
            for _ in range(self._rounds):
                yield self._comm.recv(source=self._leader)

    def _scatter(self, whole: Floats | None) -> None:
        self._comm.Scatterv(self._in_parts(whole), self._vector.array_w, self._leader)

    def _in_parts(self, whole: Floats | None) -> tuple[Floats, Indices] | None:
        return None if whole is None else (np.ascontiguousarray(whole, float), self._counts)

    def _allocated(self, patterns: list[tuple[int, Rows]]) -> Any:
        """Return a matrix with room for just these rows' entries, each from its first column on."""
        petsc = self._petsc
        own = self._counts[self._comm.rank]
        stop = self._counts[: self._comm.rank + 1].sum()
        lengths = np.zeros((2, own), petsc.IntType)  # in this rank's columns, and in later ones
        for start, rows in patterns:
            first = start - (stop - own)
            parts = rows[:, : stop - start], rows[:, stop - start :]
            lengths[:, first : first + rows.shape[0]] = [np.diff(part.indptr) for part in parts]
        sizes = own, self._counts.sum()
        matrix = petsc.Mat().createSBAIJ((sizes, sizes), 1, nnz=tuple(lengths), comm=self._comm)
        matrix.setOption(petsc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # PETSc sets this only on ranks that have rows, and hangs unless all agree on it.
        matrix.setOption(petsc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        for start, rows in patterns:
            self._insert(matrix, start, rows)
        matrix.assemble()
        return matrix

    def _insert(self, matrix: Any, start: int, rows: Rows) -> None:
        """Set some rows of a matrix, whose first row and first column are both `start`."""
        index = self._petsc.IntType
        numbers = np.arange(start, start + rows.shape[0], dtype=index)
        columns = rows.indices.astype(index) + index(start)
        matrix.setValuesIJV(rows.indptr.astype(index), columns, rows.data, rowmap=numbers)

    def _new_solver(self) -> Any:
        self._matrix.setOption(self._petsc.Mat.Option.SPD, True)  # so that MUMPS does not pivot
        solver = self._petsc.PC().create(self._comm)
        solver.setOperators(self._matrix)
        solver.setType("cholesky")
        solver.setFactorSolverType("mumps")
        solver.setFactorSetUpSolverType()
        chosen = {_SLACK_CONTROL: self._slack, _OUT_OF_CORE_CONTROL: int(bool(self._folder))}
        for number, value in (_CONTROLS | chosen).items():
            solver.getFactorMatrix().setMumpsIcntl(number, value)
        return solver

    def _factorised(self) -> bool | BaseException:
        """Factorise the matrix as it stands, with more workspace if MUMPS asks for that."""
        if self._folder:
            self._petsc.Options()["mat_mumps_ooc_tmpdir"] = self._folder
        self._solver.setUp()
        report = self._solver.getFactorMatrix().getMumpsInfog
        error, detail = report(_ERROR), report(_ERROR_DETAIL)
        if error >= 0:
            return report(_NEGATIVE_PIVOTS) == 0
        try_again = error in _NO_WORKSPACE and self._slack < _MOST_SLACK
        if try_again:
            self._slack *= 4
        self._solver.destroy()  # After an error, PETSc would not factorise with it again.
        self._solver = self._new_solver()
        if try_again:
            return self._factorised()
        return False if error == _SINGULAR else _failure(error, detail)


def _failure(error: int, detail: int) -> BaseException:
    """Return what one of MUMPS's errors means to a user."""
    if error in _NO_MEMORY:
        return MemoryError("in its team, MUMPS could not allocate the factor")
    if error == _NO_DISK:
        return HpcvaError(
            "MUMPS could not keep a team's factor on disk. Set TMPDIR to a folder with more room, "
            "or raise anneal.ranks_per_path, since a large team needs no disk."
        )
    return HpcvaError(
        f"MUMPS failed with INFOG(1) = {error} and INFOG(2) = {detail}, which its manual explains. "
        "Try another anneal.ranks_per_path."
    )


def _filled(pattern: Strip) -> Rows:
    """Return the pattern of a strip's rows of the upper triangle, with all of their diagonal."""
    pattern.jacobian.data = np.ones(pattern.jacobian.nnz, dtype=bool)
    product = pattern.product()
    return sparse.triu(product + sparse.eye_array(*product.shape, dtype=bool), format="csr")
