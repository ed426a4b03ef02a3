"""Choose the solver for a posterior.

To add a solver, write a module in this package, and put the module's name in `SOLVERS` of
`hpcva.problem.ladder`. The module's `SOLVER` is a class that follows the protocol `Solver`, and is
built from the compiled terms, the limit of iterations and whether to use the exact Hessian.
"""

from importlib import import_module

from hpcva.libraries.ipopt import ipopt_missing
from hpcva.posterior.posterior import Posterior
from hpcva.problem.ladder import Ladder
from hpcva.solvers.protocol import Solver
from hpcva.solvers.reduced_space import ReducedSpaceSolver
from hpcva.solvers.shooting import ShootingSolver


def make_solver(ladder: Ladder, posterior: Posterior) -> Solver:
    """Return a solver for this posterior, and for any other that shares its terms."""
    if posterior.model_holds_exactly:
        return shooting_solver(posterior)
    name = ladder.solver or ("banded" if ipopt_missing() else "ipopt")
    solver_class = import_module(f"hpcva.solvers.{name}").SOLVER
    exact_hessian = ladder.exact_hessian and not posterior.problem.integrated_steps
    return solver_class(posterior.terms.whole, ladder.max_iterations, exact_hessian)


def shooting_solver(posterior: Posterior) -> ShootingSolver | ReducedSpaceSolver:
    """Return the solver for a posterior in its shooting form."""
    problem = posterior.layout.problem
    if problem.is_local:
        return ReducedSpaceSolver(problem.ladder.max_iterations)
    return ShootingSolver(problem.ladder.max_iterations)
