"""Find out whether this process is one of several ranks, and if so join them."""

import ctypes
import os
import sys
import time
from contextlib import nullcontext
from typing import TYPE_CHECKING

from hpcva.errors import HpcvaError
from hpcva.launch.watchdog import watchdog

if TYPE_CHECKING:
    from mpi4py import MPI

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "MV2_", "PALS_", "ALPS_", "SLURM_")
_START = 300  # seconds that MPI may take to start


def _from_environment(names: tuple[str, ...], slurm: str) -> int | None:
    """mpirun's word comes before Slurm's, since it may start its own helpers through srun."""
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    for name in (*names, slurm) if in_step else names:
        if os.environ.get(name, "").isdecimal():
            return int(os.environ[name])
    return None


def launched_rank() -> int:
    """This process's rank, as its launcher tells it, without starting MPI."""
    return _from_environment(_RANKS, "SLURM_PROCID") or 0


def among_ranks() -> bool:
    """Whether a launcher started this process as one of several."""
    size = _launched_size()
    return size != 1 if size else any(name in os.environ for name in _RANKS)


def _launched_size() -> int | None:
    return _from_environment(_SIZES, "SLURM_STEP_NUM_TASKS")


def mpi_missing() -> bool:
    """Whether no MPI library can be loaded. Loading one does not start it."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI  # noqa: F401
    except (ImportError, RuntimeError):
        return True
    return False


def mpi_library() -> str | None:
    """The name and version of the MPI library that mpi4py loads, if there is one."""
    if mpi_missing():
        return None
    return library_version(ctypes.CDLL(sys.modules["mpi4py.MPI"].__file__))


def library_version(library: ctypes.CDLL) -> str:
    """The name and version of the MPI that a shared library is or links to."""
    text = ctypes.create_string_buffer(1 << 16)
    library.MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    return " ".join(text.value.decode().splitlines()[0].partition(",")[0].split())


def join_world() -> "MPI.Comm | None":
    """The communicator of all ranks, or None for a process on its own."""
    launched = among_ranks()
    if not launched and "mpi4py.MPI" not in sys.modules:
        return None
    if mpi_missing():
        raise _refusal(
            "a launcher started this job, but no MPI library was found. Load your site's MPI "
            "module, or pip install mpich, or run without the launcher."
        )
    from mpi4py import MPI

    if launched and not MPI.Is_initialized():
        if "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ and _lacks_pmix():
            raise _mismatch("speaks PMIx, as Open MPI's does")  # MPICH would abort as it starts
        silence = f"MPI did not start within {_START} s. Does the launcher match {mpi_library()}?"
        with nullcontext() if launched_rank() else watchdog(_START, silence):
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    size = MPI.COMM_WORLD.size if MPI.Is_initialized() else 1
    if launched and size == 1 and (expected := _launched_size()):
        raise _mismatch(f"started {expected} processes, but each sees an MPI world of 1")
    return MPI.COMM_WORLD if size > 1 else None


def leave_world() -> None:
    """For a command that rank 0 runs alone: forget the launcher.

    A library that starts MPI as it is loaded would otherwise wait for ranks that have gone.
    """
    if among_ranks():
        for name in [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]:
            del os.environ[name]


def _lacks_pmix() -> bool:
    from mpi4py import MPI

    build = MPI.Get_library_version()  # MPICH's lists the options it was configured with
    return (
        build.startswith("MPICH")
        and "pmix" not in build.lower()
        and not hasattr(ctypes.CDLL(MPI.__file__), "PMIx_Init")
    )


def _mismatch(symptom: str) -> HpcvaError:
    return _refusal(
        f"the launcher {symptom}: it does not match the library in use ({mpi_library()}). Use that "
        "library's own mpirun, or the srun --mpi= option that suits it."
    )


def _refusal(message: str) -> HpcvaError:
    if launched_rank():
        time.sleep(3)  # a launcher may end the job at the first exit: let rank 0 speak first
    return HpcvaError(message)
