"""Ipopt, on the Hessian that PETSc assembles.

From a cold start Ipopt has its own way for as long as its steps go well. After that, and from a
warm start, it is steered at a fixed barrier parameter, which is lowered in stages.
"""

import enum
import socket
from functools import cache

import numpy as np

from hpcva.arrays import Floats
from hpcva.errors import HpcvaError
from hpcva.libraries.ipopt import ipopt_missing, own_rank_options
from hpcva.libraries.watchdog import starting
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.ipopt.barrier import SINGLE_BOUND_SLOPE, Barrier, Iterate
from hpcva.solvers.ipopt.binding import IterationReport, Options, solve
from hpcva.solvers.ipopt.descent import Descent
from hpcva.solvers.ipopt.program import ColdProgram, ScaledAction, ScaledUnknowns, SteeredProgram
from hpcva.solvers.protocol import (
    Solution,
    Status,
    Tick,
    final_barrier,
    first_barrier,
    is_above_final,
)

_OPTIONS: Options = {
    "option_file_name": "",  # or a stray ipopt.opt would override these
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # logarithms and powers must never see values out of bounds
    "slack_move": 0.0,  # or a bound that is all but reached would give way
    "nlp_scaling_method": "none",
    "linear_solver": "mumps",  # a build that has HSL would choose MA27
    # QAMD. It is deterministic, as AMD is, but sets aside the dense rows of the static unknowns,
    # on which AMD's time grows as the square of the mesh. Ipopt orders afresh at every run, so
    # on a ring of 300 towns this is faster than nested dissection too.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 20,
    "kappa_d": SINGLE_BOUND_SLOPE,
    "fast_step_computation": "yes",
    "watchdog_shortened_iter_trigger": 0,
    "tol": 1e-30,  # the callbacks decide when to stop
    "acceptable_iter": 0,
}
_COLD: Options = {
    "mu_strategy": "adaptive",
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "bound_mult_init_method": "mu-based",
    "mu_min": final_barrier(0.0),
}
_WARM: Options = {
    "mu_strategy": "monotone",
    "mu_init": 1.0,
    "mu_target": 1.0,
    "accept_every_trial_step": "yes",  # but for those at which the objective is not a number
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-30,
    "warm_start_bound_frac": 1e-30,
    "warm_start_mult_bound_push": 1e-30,
    "warm_start_mult_init_max": 1e300,
}
_STAGE_FALL = 100  # of the barrier parameter: a warm start still converges in a few steps
_LAST_FALL = 10  # a stage that would come this near the final parameter goes all the way
_CENTRED = 0.3  # the decrement that ends a stage, for each unknown, over its barrier parameter

# Ipopt's shifts of a Hessian that is not definite.
_FIRST_EXACT_SHIFT = 1e-4  # its default
_FIRST_GAUSS_NEWTON_SHIFT = 1e-10  # JᵀJ is indefinite by rounding alone
_LARGEST_SHIFT = 1e20  # its default

_DOUBLE_PRECISION = 1e-10  # far above the rounding of doubles, and far below that of singles
_START_UP_SIZE = 60  # of a dense problem that is large enough for MUMPS to call the BLAS


class _Code(enum.IntEnum):
    """The values of Ipopt's ApplicationReturnStatus that are told apart here."""

    SOLVED = 0
    ACCEPTABLE = 1
    TINY_STEP = 3
    DIVERGING = 4
    STOPPED = 5
    ITERATION_LIMIT = -1
    NO_RESTORATION = -2
    NO_STEP = -3
    NOT_FINITE = -13
    BROKEN = -100  # this and all below are faults of the library, and not of the problem


_STATUS: dict[int, Status | None] = {
    _Code.SOLVED: Status.CONVERGED,
    _Code.ACCEPTABLE: Status.CONVERGED,
    _Code.TINY_STEP: Status.CONVERGED,
    _Code.NO_RESTORATION: Status.STALLED,
    _Code.NO_STEP: Status.STALLED,
    _Code.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    _Code.STOPPED: None,
}


class IpoptSolver:
    """The interior-point solver that calls Ipopt. It follows the protocol `Solver`."""

    def __init__(self, compiled: CompiledTerms, max_iterations: int, exact_hessian: bool) -> None:
        if reason := ipopt_missing():
            raise HpcvaError(
                f"Ipopt does not load on {socket.gethostname()} ({reason}), though it does for "
                "rank 0. Give every node the same modules and environment."
            )
        _start_up()
        self._unknowns = ScaledUnknowns(compiled)
        self._max_iterations = max_iterations
        self._exact_hessian = exact_hessian
        self._options = {**_OPTIONS, **own_rank_options()}

    def minimise(
        self, posterior: Posterior, start: Floats, barrier: float | None, tick: Tick
    ) -> Solution:
        """Descend at the given barrier parameter, or with none, in stages from a cold start."""
        action = ScaledAction(posterior, self._unknowns, self._exact_hessian, start)
        if not action.latest.finite:
            raise _failure(_Code.NOT_FINITE)
        if not action.latest.x.size:
            return Solution(start, Status.CONVERGED, 0)
        runs = _Runs(action, self._options, self._max_iterations, tick)
        status = runs.from_cold() if barrier is None else runs.descend(barrier, barrier)
        return Solution(self._unknowns.whole(runs.best.x), status, runs.iterations)


class _Runs:
    """The runs of Ipopt that make up one solve, and share its iterations."""

    def __init__(self, action: ScaledAction, options: Options, limit: int, tick: Tick) -> None:
        self._action = action
        self._options = options
        self._limit = limit
        self._tick = tick
        self.best: Iterate = action.latest
        self.iterations = 0

    def from_cold(self) -> Status:
        """Let Ipopt have its own way at first, and then lower the barrier parameter in stages."""
        size = len(self.best.x)
        program = ColdProgram(self._action, first_barrier(self.best.value, size), self._tick)
        self._run(program, {**_COLD, "mu_init": program.barrier})
        self.best = program.reached
        barrier = max(program.barrier, final_barrier(self.best.value))
        earlier = barrier
        while True:
            is_last = not is_above_final(barrier, self.best.value)
            enough = 0.0 if is_last else _CENTRED * size * barrier
            status = self.descend(barrier, earlier, enough)
            # The final parameter falls with the action, so the last stage may prove not to be.
            is_last = is_last and not is_above_final(barrier, self.best.value)
            if is_last or status is Status.ITERATION_LIMIT:
                return status
            earlier = barrier
            barrier = _next_stage(barrier, self.best.value)

    def descend(self, parameter: float, earlier: float, enough: float = 0.0) -> Status:
        """Minimise at one barrier parameter, from a point that was found with an `earlier` one."""
        barrier = Barrier(self._action.unknowns.bounds, parameter)
        descent = Descent(barrier, self.best, self._action.exact, enough)
        options = {**_WARM, **self._shift_options(parameter)}
        status = None
        while status is None and not descent.settled:
            program = SteeredProgram(self._action, descent, self._tick)
            multipliers = earlier / parameter / barrier.slack(self.best.x)
            try:
                status = self._run(program, options, multipliers)
            except ArithmeticError:
                if not descent.repairing:
                    raise
            if descent.repairing and status is not Status.ITERATION_LIMIT:
                descent.drop_step()  # Ipopt could not go on from the end of a bad step
                status = None
            if descent.best is not self.best:
                self.best = descent.best
                earlier = parameter
        if status is None:
            status = descent.rule.status
        return Status.CONVERGED if status is None else status

    def _shift_options(self, parameter: float) -> Options:
        """Return the shifts in the units of a `SteeredProgram`, which divides by the parameter."""
        first = _FIRST_EXACT_SHIFT if self._action.exact else _FIRST_GAUSS_NEWTON_SHIFT
        return {
            "first_hessian_perturbation": first / parameter,
            "max_hessian_perturbation": _LARGEST_SHIFT / parameter,
        }

    def _run(
        self,
        program: ColdProgram | SteeredProgram,
        options: Options,
        multipliers: Floats | None = None,
    ) -> Status | None:
        """Run Ipopt once, and return how it ended, or None if the program stopped it."""
        remaining = self._limit - self.iterations
        if remaining <= 0:
            return Status.ITERATION_LIMIT
        options = {**self._options, **options, "max_iter": remaining}
        try:
            code = solve(program, options, self.best.x, multipliers)
        finally:
            self.iterations += program.iterations
        if code not in _STATUS:
            raise _failure(code)
        return _STATUS[code]


def _next_stage(barrier: float, action: float) -> float:
    lowered = barrier / _STAGE_FALL
    goal = final_barrier(action)
    return lowered if lowered > _LAST_FALL * goal else goal


def _failure(code: int) -> Exception:
    """Return the exception for a code of Ipopt's that leaves no result."""
    if code == _Code.NOT_FINITE:
        return FloatingPointError("the action or its gradient is not finite")
    if code == _Code.DIVERGING:
        return ArithmeticError("Ipopt: the iterates diverge")
    message = f"Ipopt ended with status {code}"
    if code <= _Code.BROKEN:
        return RuntimeError(message)
    return ArithmeticError(message)


class _Quadratic:
    """The dense program ½ xᵀAx, which stops after one step at the point `reached`."""

    def __init__(self, size: int) -> None:
        self._matrix = np.eye(size) + 1
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)
        self.structure = np.tril_indices(size)
        self.reached = np.ones(size)

    def objective(self, x: Floats) -> float:
        return float(x @ self._matrix @ x / 2)

    def gradient(self, x: Floats) -> Floats:
        self.reached = x
        return self._matrix @ x

    def hessian(self, x: Floats) -> Floats:
        return self._matrix[self.structure]

    def proceed(self, report: IterationReport) -> bool:
        return report.iteration == 0


@cache
def _start_up() -> None:
    """Have Ipopt's BLAS take its buffers now, since OpenBLAS waits for ever if memory is short.

    The one Newton step that this takes must also end at the minimum, which is zero.
    """
    program = _Quadratic(_START_UP_SIZE)
    with starting("Ipopt's linear solver", "Is the memory limited, as by ulimit -v?"):
        solve(program, {**_OPTIONS, **own_rank_options()}, program.reached)
    if not np.abs(program.reached).max() < _DOUBLE_PRECISION:
        raise HpcvaError(
            "Ipopt does not solve a small linear problem to double precision. Use an Ipopt that "
            'was built for it, on a BLAS that suits this processor, or use solver = "banded".'
        )
