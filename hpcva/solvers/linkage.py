"""An Ipopt whose MUMPS was built with MPI, as Debian 13's is.

Left alone, that MUMPS factorises each matrix over all ranks, and so waits for ever for ranks that
are solving other problems. It has to be given a communicator that holds its own rank alone.
"""

import ctypes
import sys
from functools import cache
from types import SimpleNamespace

import cyipopt

from hpcva.launch.world import library_version, mpi_missing

_OPTION = "mumps_mpi_communicator"
_OTHERWISE = 'or build Ipopt on a MUMPS without MPI (see docs/install.md), or use solver = "banded"'


def linked_mpi() -> str | None:
    """The name of the MPI library that Ipopt is linked to, if it is."""
    library = _library("cyipopt.ipopt_wrapper")
    # A sequential MUMPS has stubs for MPI_Init and a few more, but not for this one.
    return library_version(library) if hasattr(library, "MPI_Get_library_version") else None


def parallel_hazard() -> str | None:
    """Why this Ipopt cannot solve on several ranks at once, with the remedy; or None if it can."""
    if (name := linked_mpi()) is None:
        return None
    if not _shares_mpi():
        return (
            f"Ipopt is linked to {name}, but mpi4py uses another MPI library, and ranks cannot "
            f"hold both. Use Ipopt's MPI and its mpirun (pip uninstall mpich), {_OTHERWISE}."
        )
    if not _takes_communicator():
        return (
            f"Ipopt is linked to {name} and has no option {_OPTION}, so solves on several ranks "
            f"would hang. Use Ipopt 3.14.17 or later, {_OTHERWISE}."
        )
    return None


def own_rank_options() -> dict[str, int]:
    """The options that keep MUMPS to this process."""
    if linked_mpi() is None or not _shares_mpi():
        return {}
    from mpi4py import MPI

    if not MPI.Is_initialized():  # Ipopt starts MPI when loaded, unless it was built not to
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    return {_OPTION: MPI.COMM_SELF.py2f()} if _takes_communicator() else {}


def _library(module: str) -> ctypes.CDLL:
    """An extension module that is loaded. Its symbols include those of all that it links to."""
    return ctypes.CDLL(sys.modules[module].__file__)


def _shares_mpi() -> bool:
    if mpi_missing():
        return False
    ipopt, mpi4py = (
        ctypes.cast(_library(module).PMPI_Init, ctypes.c_void_p).value
        for module in ("cyipopt.ipopt_wrapper", "mpi4py.MPI")
    )
    return ipopt == mpi4py


@cache
def _takes_communicator() -> bool:
    problem = cyipopt.Problem(1, 0, SimpleNamespace(objective=sum, gradient=abs))
    try:
        problem.add_option(_OPTION, 0)
    except TypeError:
        return False
    finally:
        problem.close()
    return True
