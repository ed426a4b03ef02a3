"""Find out whether this process is one of several ranks, and if so join them."""

import os
import sys
import time
from typing import TYPE_CHECKING

from hpcva.errors import HpcvaError

if TYPE_CHECKING:
    from mpi4py import MPI

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")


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


def join_world() -> "MPI.Comm | None":
    """The communicator of all ranks, or None for a process on its own."""
    expected = _from_environment(_SIZES, "SLURM_STEP_NUM_TASKS")
    launched = expected != 1 if expected else any(name in os.environ for name in _RANKS)
    if not launched and "mpi4py.MPI" not in sys.modules:
        return None
    if mpi_missing():
        raise _refusal(
            "a launcher started this job, but no MPI library was found. Load your site's MPI "
            "module, or pip install mpich, or run without the launcher."
        )
    from mpi4py import MPI

    if launched and not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    size = MPI.COMM_WORLD.size if MPI.Is_initialized() else 1
    if launched and expected and size == 1:
        library = " ".join(MPI.Get_library_version().splitlines()[0].split()).rstrip("\0")
        raise _refusal(
            f"the launcher started {expected} processes, but each sees an MPI world of 1: it does "
            f"not match the library in use ({library}). Use that library's own mpirun, or the "
            "srun --mpi= option that suits it."
        )
    return MPI.COMM_WORLD if size > 1 else None


def _refusal(message: str) -> HpcvaError:
    if launched_rank():
        time.sleep(3)  # a launcher may end the job at the first exit: let rank 0 speak first
    return HpcvaError(message)
