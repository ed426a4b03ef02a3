"""Start PETSc on one rank alone. A team then gives each of its objects the team's communicator.

A PETSc that is built on MPI starts on all ranks together unless it is given a communicator. It
would then wait for ever for the ranks that have no task.
"""

import ctypes
import inspect
import os
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

from hpcva.errors import HpcvaError
from hpcva.libraries.mpi import linked_mpi, may_start_mpi, shares_mpi, start_mpi
from hpcva.libraries.watchdog import starting

TEAM_REMEDY = "Install a PETSc with MPI and MUMPS (see docs/install.md)"

# PETSc must leave signals, and a user's .petscrc, alone.
_ARGUMENTS = (
    "hpcva -no_signal_handler -skip_petscrc -mpiuni-allow-multiprocess-launch -options_left 0"
)


@cache
def petsc_file() -> str:
    """Load petsc4py's extension module but do not start it, and return its file.

    To import the module is to start PETSc, and how to start it depends on the MPI that this file
    is linked to. Raises ImportError.
    """
    with starting("the PETSc library"):
        file = str(_chosen_build(import_module("petsc4py")))
        try:
            ctypes.CDLL(file)
        except OSError as error:
            raise ImportError(str(error)) from None
    return file


def _chosen_build(petsc4py: ModuleType) -> Path:
    """Return the extension module that petsc4py will use. It may have one for each PETSC_ARCH."""
    builds = sorted(Path(inspect.getfile(petsc4py)).parent.rglob("PETSc.*so"))
    if not builds:
        raise ImportError("petsc4py has no extension module")
    preferred = os.environ.get("PETSC_ARCH", "").split(":")
    configured = petsc4py.get_config()["PETSC_ARCH"].split(":")
    for architecture in preferred + configured:
        for build in builds:
            if build.parent.name == architecture:
                return build
    return builds[0]


@cache
def start_petsc() -> ModuleType:
    """Return the module `petsc4py.PETSc`, whose world is this rank alone."""
    comm = None
    if shares_mpi(petsc_file()):
        from mpi4py import MPI

        start_mpi()
        comm = MPI.COMM_SELF
    with may_start_mpi("PETSc"):
        import_module("petsc4py").init(_ARGUMENTS, comm=comm)
        petsc = import_module("petsc4py.PETSc")
    if (scalars := petsc.ScalarType.__name__) != "float64":
        raise HpcvaError(
            f"this PETSc computes in {scalars}, and hpcva needs real numbers in double precision. "
            'Install it on such a PETSc (see docs/install.md), or use solver = "banded".'
        )
    return petsc


def unfit_for_teams() -> str | None:
    """Return why this PETSc cannot share a factor among ranks, or None if it can."""
    try:
        its_mpi = linked_mpi(petsc_file())
    except ImportError as error:
        return f"PETSc is not installed ({error})"
    if its_mpi is None:
        return "this PETSc was built without MPI"
    if not shares_mpi(petsc_file()):
        return f"this PETSc is linked to {its_mpi}, and mpi4py to another MPI"
    if not start_petsc().Sys.hasExternalPackage("mumps"):
        return "this PETSc was built without MUMPS"
    return None


def petsc_hazard() -> str | None:
    """Return why this PETSc cannot be used on several ranks, with the remedy, or else None."""
    its_mpi = linked_mpi(petsc_file())
    if its_mpi is None or shares_mpi(petsc_file()):
        return None
    return (
        f"PETSc is linked to {its_mpi}, but mpi4py uses another MPI library, and ranks cannot "
        "hold both. Use PETSc's MPI and its mpirun (pip uninstall mpich), or a PETSc without MPI "
        '(see docs/install.md), or use solver = "banded".'
    )
