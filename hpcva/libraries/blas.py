"""Load SciPy's dense solvers and their BLAS, which are slow to load and not always needed."""

from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any

from hpcva.libraries.watchdog import PYTHON_LIBRARIES, starting

_WARM_UP_SIZE = 200  # of a matrix that is large enough for OpenBLAS to take its buffers


def dense_algebra() -> AbstractContextManager[Any]:
    """Return a context in which the solvers are loaded and use one thread, so results repeat."""
    return _start_blas().limit(limits=1)


@cache
def _start_blas() -> Any:
    """Load the solvers, and return the controller of their threads.

    Each BLAS takes its buffers here, under the watchdog. Short of memory, OpenBLAS tries for ever.
    """
    with starting(PYTHON_LIBRARIES, "Is the memory limited, as by ulimit -v?"):
        import_module("scipy.sparse.linalg")
        matrix = import_module("numpy").eye(_WARM_UP_SIZE) + 1
        import_module("scipy.linalg").svd(matrix @ matrix)
        return import_module("threadpoolctl").ThreadpoolController()
