"""PETSc, started on one rank alone.

A PETSc that is built on MPI starts on all ranks together unless it is given a communicator. It
would then wait for ever for the ranks that have no task.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

from hpcva.libraries.mpi import linked_mpi, may_start_mpi, shares_mpi, start_mpi
from hpcva.libraries.watchdog import starting

# PETSc must leave signals, and a user's .petscrc, alone.
_ARGUMENTS = (
    "hpcva -no_signal_handler -skip_petscrc -mpiuni-allow-multiprocess-launch -options_left 0"
)


@cache
def load_petsc() -> ModuleType:
    """petsc4py's extension module, not yet started. Raises ImportError."""
    with starting("the PETSc library"):
        return import_module("petsc4py.lib").ImportPETSc()


@cache
def start_petsc() -> ModuleType:
    """The module `PETSc`, ready for use on `COMM_SELF`."""
    petsc, own_rank = load_petsc(), None
    if shares_mpi(petsc):
        from mpi4py import MPI

        start_mpi()
        own_rank = MPI.COMM_SELF
    with may_start_mpi("PETSc"):
        import_module("petsc4py").init(_ARGUMENTS, comm=own_rank)
    return petsc


def petsc_hazard() -> str | None:
    """Why this PETSc cannot be used on several ranks, with the remedy; or None if it can."""
    if (name := linked_mpi(load_petsc())) is None or shares_mpi(load_petsc()):
        return None
    return (
        f"PETSc is linked to {name}, but mpi4py uses another MPI library, and ranks cannot hold "
        "both. Use PETSc's MPI and its mpirun (pip uninstall mpich), or a PETSc without MPI (see "
        'docs/install.md), or use solver = "banded".'
    )
