"""The yardstick: the same action written in CasADi, and annealed by its Ipopt, tuned by hand.

Unknowns are scaled by their bounds, the Hessian is Gauss-Newton, and each rung starts from the
last one's point and multipliers. It covers what the benchmark's problems use: the lobatto scheme,
inputs, measurements at single times, curvature, and constraints.
"""

import time
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
import sympy

from benchmarks.problems import PathTiming
from hpcva.arrays import Floats
from hpcva.problem.problem import Problem
from hpcva.simulate.layout import Layout

_COLD = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 200,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0,
    "nlp_scaling_method": "none",
    # Stop once the action has changed by under 1e-4 three times running.
    "acceptable_tol": 1e10,
    "acceptable_dual_inf_tol": 1e20,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_obj_change_tol": 1e-4,
    "acceptable_iter": 3,
}
_WARM = _COLD | {"mu_strategy": "monotone", "mu_init": 1e-4, "warm_start_init_point": "yes"}
_WARM |= {f"warm_start_{key}": 1e-14 for key in ("bound_push", "bound_frac", "mult_bound_push")}
# METIS, which is the fastest of MUMPS's orders on a ring of 1,000 states.
_DISSECTED = {"mumps_pivot_order": 5}


class Baseline:
    """A problem's anneal in CasADi, with a cold start at the first rung and warm ones after."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._layout = Layout(problem)
        variables = *problem.groups[0].states, *problem.varying, *problem.static
        sizes = [max(map(abs, variable.bounds)) for variable in variables]
        width = self._layout.width
        self._scale = np.r_[np.tile(sizes[:width], len(problem.times)), sizes[width:]]
        scaled = casadi.SX.sym("scaled", self._layout.size)
        model_precision = casadi.SX.sym("model_precision")
        residuals = self._residuals(scaled * self._scale, model_precision)
        jacobian = casadi.jacobian(residuals, scaled)
        factor = casadi.SX.sym("factor")
        hessian = casadi.Function(
            "hessian",
            [scaled, model_precision, factor, casadi.SX.sym("multipliers", 0)],
            [factor * casadi.triu(jacobian.T @ jacobian)],
        )
        shared: Any = {"print_time": 0, "hess_lag": hessian}
        program = {"x": scaled, "p": model_precision, "f": casadi.sumsqr(residuals) / 2}
        order = _DISSECTED if problem.is_local else {}
        self._cold = casadi.nlpsol("rung", "ipopt", program, shared | {"ipopt": _COLD | order})
        self._warm = casadi.nlpsol("rung", "ipopt", program, shared | {"ipopt": _WARM | order})

    def anneal(self, start: Floats) -> PathTiming:
        """Climb the whole ladder from a start, and time it."""
        bounds = {"lbx": self._layout.lower / self._scale, "ubx": self._layout.upper / self._scale}
        began = time.perf_counter()
        iterations = 0
        last = {"x": start / self._scale, "lam_x": 0}
        for beta in self._problem.ladder.betas:
            solver = self._warm if beta else self._cold
            model_precision = self._problem.ladder.model_precision(beta)
            last = solver(x0=last["x"], lam_x0=last["lam_x"], p=model_precision, **bounds)
            iterations += solver.stats()["iter_count"]
        return PathTiming(
            seconds=time.perf_counter() - began,
            iterations=iterations,
            action=np.array(last["f"]).item(),
            z=np.ravel(last["x"]) * self._scale,
        )

    def _residuals(self, z: casadi.SX, model_precision: casadi.SX) -> casadi.SX:
        """Return the weighted residuals of the model, the data, curvatures and constraints."""
        problem = self._problem
        layout = self._layout
        states = problem.groups[0].states
        h = problem.times[1] - problem.times[0]
        d = len(states)
        path = casadi.reshape(z[: layout.path_size], layout.width, layout.nodes.count)
        static = z[layout.path_size :]

        inputs = problem.groups[0].inputs.T  # at the points and between them
        if len(inputs):
            path = casadi.vertcat(path, inputs[:, ::2])

        def evaluate(expressions: Sequence[sympy.Expr], points: casadi.SX) -> casadi.SX:
            names = *problem.model.dynamic, *problem.model.inputs, *problem.model.static
            symbols = list(map(sympy.Symbol, names))
            function = sympy.lambdify(symbols, list(expressions), [casadi], cse=True, dummify=True)
            return casadi.vertcat(*function(*casadi.vertsplit(points), *casadi.vertsplit(static)))

        # The Lobatto scheme: a cubic Hermite midpoint, and then Simpson's rule.
        rates = evaluate(problem.model.rates, path)
        middle = (path[:, :-1] + path[:, 1:]) / 2
        if len(inputs):
            middle[layout.width :, :] = inputs[:, 1::2]
        middle[:d, :] += h / 8 * (rates[:, :-1] - rates[:, 1:])
        middle_rates = evaluate(problem.model.rates, middle)
        increments = h / 6 * (rates[:, :-1] + 4 * middle_rates + rates[:, 1:])
        weights = casadi.sqrt(model_precision * np.array([state.weight for state in states]))
        parts = [casadi.diag(weights) @ (path[:d, 1:] - path[:d, :-1] - increments)]

        for index, measurement in enumerate(problem.measurements):
            rows = problem.observations.of_series(index)
            points = problem.point_at(rows.group, rows.time).tolist()
            predicted = evaluate([measurement.expression], path[:, points])
            parts.append((predicted.T - rows.value) / measurement.sigmas(rows))
        for row, unknown in enumerate(problem.varying, d):
            if unknown.curvature:
                second_differences = path[row, 2:] - 2 * path[row, 1:-1] + path[row, :-2]
                parts.append(second_differences / (unknown.curvature * h**1.5))
        for constraint in problem.constraints:
            parts.append(evaluate([constraint.excess], path[:, constraint.rows]) / constraint.sigma)
        return casadi.SX(casadi.vertcat(*map(casadi.vec, parts)))
