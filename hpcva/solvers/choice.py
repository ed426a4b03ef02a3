"""Which solvers this installation has, and the one that a ladder asks for."""

from importlib import import_module

from hpcva.action.action import Action
from hpcva.reading.ladder import Ladder
from hpcva.solvers.banded import BandedSolver
from hpcva.solvers.protocol import Solver

IPOPT_REMEDY = 'Run tools/setup.sh, or pip install ".[ipopt]" in the source folder'


def ipopt_missing() -> str | None:
    """Why Ipopt over PETSc cannot be used, or None if it can."""
    try:
        import_module("hpcva.solvers.ipopt")
    except ImportError as error:
        return str(error)
    return None


def ipopt_hazard() -> str | None:
    """Why the installed Ipopt must not run on several ranks, and the remedy; or None if it may."""
    from hpcva.solvers.linkage import parallel_hazard

    return parallel_hazard()


def make_solver(ladder: Ladder, action: Action) -> Solver:
    if ladder.solver == "banded" or (ladder.solver is None and ipopt_missing()):
        return BandedSolver(action, ladder.max_iterations)
    from hpcva.solvers.ipopt import IpoptSolver

    return IpoptSolver(action, ladder.max_iterations)
