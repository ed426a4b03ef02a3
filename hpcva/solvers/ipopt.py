"""Ipopt, through cyipopt, on the Hessian that PETSc assembles."""

import re
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from types import SimpleNamespace
from typing import Any

import cyipopt
import numpy as np

from hpcva.action.action import Action, Linearisation
from hpcva.action.assembly import SparseHessian
from hpcva.arrays import Floats, Indices
from hpcva.libraries.ipopt import own_rank_options
from hpcva.libraries.watchdog import starting
from hpcva.solvers.box import Box
from hpcva.solvers.protocol import Solution, Status, Tick, final_barrier, first_barrier
from hpcva.solvers.stopping_rule import StoppingRule

_OPTIONS = {
    "option_file_name": "",  # or a stray ipopt.opt would override these
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,  # logarithms and powers must never see values out of bounds
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,  # AMD: the fastest here, and deterministic
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 20,
    "kappa_d": 1.0,  # or the barrier of a single bound drives a flat direction far away
    "fast_step_computation": "yes",
    # In a curved valley a full step first raises the action, and the next one repairs it.
    "watchdog_shortened_iter_trigger": 1,
    "tol": 1e-30,  # the StoppingRule decides when to stop
    "acceptable_iter": 0,
}
_COLD = {
    "mu_strategy": "adaptive",
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "bound_mult_init_method": "mu-based",
    "mu_min": final_barrier(0.0),
}
_WARM = {
    "mu_strategy": "monotone",
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-30,
    "warm_start_bound_frac": 1e-30,
    "warm_start_mult_bound_push": 1e-30,
}
_SOLVED, _ACCEPTABLE, _TINY_STEP, _STOPPED = 0, 1, 3, 5
_ITERATION_LIMIT, _NO_RESTORATION, _NO_STEP, _NOT_FINITE = -1, -2, -3, -13
_BROKEN, _NO_MEMORY = -100, -102
_SHORT_OF_MEMORY = re.compile(rb"(?:Error|INFO\(1\)) ?= ?-(?:5|7|13)\b")  # MUMPS's codes
_STATUS = {
    **dict.fromkeys([_SOLVED, _ACCEPTABLE, _TINY_STEP, _STOPPED], Status.CONVERGED),
    **dict.fromkeys([_NO_RESTORATION, _NO_STEP], Status.STALLED),
    _ITERATION_LIMIT: Status.ITERATION_LIMIT,
}


class _ScaledHessian:
    """The Hessian in unknowns that are multiplied by `scaling`."""

    def __init__(self, action: Action, scaling: Floats) -> None:
        layout, self._exact = action.layout, action.exact
        self._matrix = matrix = SparseHessian(*action.sparsity, layout.size)
        self.structure = matrix.rows, matrix.columns
        self._factors = 1 / (scaling[matrix.rows] * scaling[matrix.columns])
        self._unbounded = matrix.diagonal[np.isinf(layout.upper - layout.lower)]

    def entries(self, at: Linearisation, damping: float) -> Floats:
        entries = self._matrix.assemble(at.hessian(self._exact))
        if not np.isfinite(entries).all():  # MUMPS can crash on these
            raise FloatingPointError("the Hessian is not finite")
        entries = entries * self._factors
        entries[self._matrix.diagonal] += damping
        entries[self._unbounded] += final_barrier(at.value)  # as a bound holds a flat direction
        return entries


class IpoptSolver:
    def __init__(self, action: Action, max_iterations: int) -> None:
        _start_up()
        self._action, self._box = action, Box(action.layout)
        self._options = {**_OPTIONS, "max_iter": max_iterations, **own_rank_options()}
        width = self._box.embed(action.layout.range[self._box.free], 1.0)
        self._scaling: Floats = np.exp2(-np.round(np.log2(width)))  # powers of two lose no digits
        self._hessian = _ScaledHessian(action, self._scaling)

    def minimise(
        self, stiffness: float, start: Floats, barrier: float | None, tick: Tick
    ) -> Solution:
        layout, scaling = self._action.layout, self._scaling
        rule = StoppingRule(self._box, scaling, cold=barrier is None)
        rung = _Rung(self._action, self._hessian, stiffness, rule, tick)
        problem = cyipopt.Problem(
            layout.size, 0, rung, layout.lower * scaling, layout.upper * scaling
        )
        if barrier is None:
            first = first_barrier(self._action.evaluate(start, stiffness).value, layout.size)
            if not np.isfinite(first):
                raise FloatingPointError("the action or its gradient is not finite")
            options, multipliers = _COLD | {"mu_init": first} | self._options, {}
        else:
            options = self._options | _WARM | {"mu_init": barrier, "mu_target": barrier}
            lower, upper = barrier / (self._box.slack(start) * scaling[self._box.free])
            multipliers = {"zl": self._box.embed(lower), "zu": self._box.embed(upper)}
        scaled, info = _solve(problem, options, start * scaling, multipliers)
        if rung.error is not None:
            raise rung.error
        if info["status"] == _NOT_FINITE:
            raise FloatingPointError("the action or its gradient is not finite")
        if info["status"] not in _STATUS:
            # Its lowest statuses are faults of the library, and say nothing about the problem.
            kind = RuntimeError if info["status"] <= _BROKEN else ArithmeticError
            raise kind(f"Ipopt: {info['status_msg'].decode()}")
        status = _STATUS[info["status"]] if rule.status is None else rule.status
        return Solution(
            scaled / scaling if rule.best is None else rule.best.z, status, rung.iterations
        )


def _solve(
    problem: cyipopt.Problem, options: dict[str, Any], start: Floats, multipliers: dict[str, Floats]
) -> tuple[Floats, dict[str, Any]]:
    """When MUMPS runs out of memory, Ipopt says so in its log alone, and reports a poor step."""
    with tempfile.TemporaryFile() as log:
        logging = {"output_file": f"/dev/fd/{log.fileno()}", "file_print_level": 1}
        try:
            for name, value in (options | logging).items():
                problem.add_option(name, value)
            reached, info = problem.solve(start, **multipliers)
        finally:
            problem.close()
        log.seek(0)
        if info["status"] == _NO_MEMORY or _SHORT_OF_MEMORY.search(log.read()):
            raise MemoryError("Ipopt could not factorise the Hessian")
    return reached, info


@cache
def _start_up() -> None:
    """Have Ipopt's BLAS take its buffers now. Short of memory, OpenBLAS would try for ever."""
    size = 60
    matrix, (rows, columns) = np.eye(size) + 1, np.tril_indices(size)
    quadratic = SimpleNamespace(
        objective=lambda x: x @ matrix @ x / 2,
        gradient=lambda x: matrix @ x,
        hessianstructure=lambda: (rows, columns),
        hessian=lambda _x, _multipliers, factor: factor * matrix[rows, columns],
    )
    options = _OPTIONS | {"max_iter": 1} | own_rank_options()
    with starting("Ipopt's linear solver", "Is the memory limited, as by ulimit -v?"):
        _solve(cyipopt.Problem(size, 0, quadratic), options, np.ones(size), {})


def _recorded(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a callback's exception, since cyipopt swallows some, and have Ipopt give up."""

    @wraps(callback)
    def guarded(rung: "_Rung", *arguments: Any) -> Any:
        if rung.error is None:
            try:
                return callback(rung, *arguments)
            except BaseException as error:
                rung.error = error
        if callback.__name__ == "intermediate":
            return False
        raise cyipopt.CyIpoptEvaluationError

    return guarded


class _Rung:
    """The callbacks of one solve, in unknowns scaled by their ranges.

    Ipopt could scale them itself, but version 3.11 then misreads a warm start's multipliers.
    """

    def __init__(
        self,
        action: Action,
        hessian: _ScaledHessian,
        stiffness: float,
        rule: StoppingRule,
        tick: Tick,
    ) -> None:
        self._action, self._hessian, self._stiffness = action, hessian, stiffness
        self.rule, self._tick = rule, tick
        self._latest: Linearisation | None = None
        self.error: BaseException | None = None
        self.iterations = 0

    @_recorded
    def objective(self, scaled: Floats) -> float:
        return self._action.evaluate(scaled / self.rule.scaling, self._stiffness).value

    @_recorded
    def gradient(self, scaled: Floats) -> Floats:
        return self._at(scaled).gradient / self.rule.scaling

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian.structure

    @_recorded
    def hessian(self, scaled: Floats, _multipliers: Floats, factor: float) -> Floats:
        return factor * self._hessian.entries(self._at(scaled), self.rule.damping)

    @_recorded
    def intermediate(self, _mode: int, iteration: int, _value: float, *progress: float) -> bool:
        self._tick()
        _, _, barrier, _, _, _, length, trials = progress
        self.iterations = iteration
        if self._latest is not None:
            self.rule.note(self._latest, barrier, length, int(trials))
        return self.rule.status is None

    def _at(self, scaled: Floats) -> Linearisation:
        z = scaled / self.rule.scaling
        if self._latest is None or not np.array_equal(z, self._latest.z):
            self._latest = self._action.linearise(z, self._stiffness)
        return self._latest
