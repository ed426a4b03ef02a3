"""Refuse flows that would empty a state below zero, and rates and variances that are negative.

Each expression is tried at random points: unknowns within their bounds, and positive states.
"""

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.toml.model.process import read_flows
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import values_of

_PROBES = 400
_SPREAD = 14  # of the logarithms of states and inputs about zero, to reach small and large alike
_ROUNDING = 1e-9  # of a rate, below which it counts as zero


def check_signs(document: Section, problem: Problem, scope: Scope) -> None:
    """Check the flows, the sizes of the process's noise, and the measurements' variances."""
    model = document.table("model")
    for flow in read_flows(document, scope):
        entry = model.table("flows").table(flow.name)
        if (
            flow.source
            and (np.abs(_tried(problem, flow.rate, empty=flow.source)) > _ROUNDING).any()
        ):
            raise entry.error(
                "rate",
                f"is not zero when {flow.source} is, so the flow would empty {flow.source} below "
                f"zero. Make it proportional to {flow.source}, or write min({flow.source}, ...).",
            )
        if _is_negative(problem, flow.rate):
            raise entry.error("rate", "is negative. Change its sign, and swap from and to.")
        if _is_negative(problem, flow.noise):
            raise entry.error("noise", "is negative. Give the size of the noise.")
    if problem.model.process:
        for state, size in problem.model.process.diffusion.items():
            if _is_negative(problem, size):
                raise model.table("diffusion").error(state, "is negative. Give the noise's size.")
    for _, entry in document.table("measurements").tables():
        _check_count_variance(entry, problem, scope)


def _check_count_variance(entry: Section, problem: Problem, scope: Scope) -> None:
    if entry.values.get("sigma_count", "estimate") == "estimate" or "sigma_count" not in entry:
        return
    factor = scope.expression(entry, "sigma_count")
    of_unknowns = names_in([factor]).isdisjoint([*problem.model.states, *problem.model.inputs])
    if _is_negative(problem, factor) or (of_unknowns and (_tried(problem, factor) < 0).any()):
        raise entry.error(
            "sigma_count", "makes a negative variance within the bounds. Narrow them, or change it."
        )


def _is_negative(problem: Problem, expression: sympy.Expr) -> bool:
    """Return whether an expression is somewhere negative, and nowhere positive."""
    if expression.is_number:
        return bool(expression.is_negative)
    values = _tried(problem, expression)
    return bool((values < 0).any() and not (values > 0).any())


def _tried(problem: Problem, expression: sympy.Expr, empty: str = "") -> Floats:
    """Return an expression at random points, at all of which any `empty` state is zero."""
    random = np.random.default_rng(0)
    ranges = {unknown.name: unknown.bounds for unknown in (*problem.static, *problem.varying)}
    ranges[TIME] = problem.timeline.start, problem.timeline.stop
    groups = random.integers(len(problem.groups), size=_PROBES)
    arguments = {" ": np.zeros(_PROBES)}  # A kernel needs an argument, even if none is used.
    for name in sorted(names_in([expression])):
        if name == empty:
            arguments[name] = np.zeros(_PROBES)
        elif name in problem.groups[0].values:
            arguments[name] = np.array([group.values[name] for group in problem.groups])[groups]
        elif name in ranges:  # Many lie on a bound, where a sign is likeliest to change.
            arguments[name] = np.interp(random.uniform(-0.2, 1.2, _PROBES), [0, 1], ranges[name])
        else:
            arguments[name] = np.exp(random.uniform(-_SPREAD, _SPREAD, _PROBES))
    with np.errstate(all="ignore"):
        return values_of([expression], arguments)[0]
