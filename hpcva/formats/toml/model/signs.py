"""Refuse flows that would empty a state below zero, and rates and variances that are negative."""

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.formats.toml.model.declarations import read_scopes
from hpcva.formats.toml.model.flow_ends import flow_ends
from hpcva.formats.toml.model.noise import ESTIMATE
from hpcva.formats.toml.syntax.groups import group_entries, naming_group
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.trial_points import TrialPoints

_ROUNDING = 1e-9  # of an expression's largest value, below which it counts as zero
_WELL_FILLED = 1_000.0  # a source that is far from empty


def check_signs(document: Section, problem: Problem) -> None:
    """Check the flows, the sizes of the process's noise, and the measurements' variances.

    The problem must have its meshes, on which the inputs are known.
    """
    model = document.table("model")
    flows = model.table("flows")
    for name, (source, _) in flow_ends(model).items():
        rate = TrialPoints(problem, problem.model.definitions[name])
        remedy = "Correct it: a flow goes one way, and the other way is a second flow."
        _check_sign(flows.table(name), "rate", rate, remedy)
        if source is not None:
            _check_source(flows.table(name), source, rate)
    if process := problem.model.process:
        sizes = [(flows.table(flow.name), "noise", flow.noise) for flow in process.flows]
        sizes += [(model.table("diffusion"), *item) for item in process.diffusion.items()]
        for entry, key, size in sizes:
            _check_sign(entry, key, TrialPoints(problem, size), "Give the size of the noise.")
    for _, entry in document.table("measurements").tables():
        text = entry.values.get("sigma_count")
        if isinstance(text, str) and text != ESTIMATE:
            scope = read_scopes(document, group_entries(document))[0]
            _check_variance(entry, TrialPoints(problem, scope.expression(entry, "sigma_count")))


def _check_variance(entry: Section, points: TrialPoints) -> None:
    """Refuse a `sigma_count` that is negative whatever the states are."""
    values = points.values()
    stateless = names_in([points.expression]).isdisjoint(points.problem.model.states)
    if _never_positive(values).any() or (stateless and _negative(values).any()):
        raise entry.error(
            "sigma_count", "makes a negative variance within the bounds. Narrow them, or change it."
        )


def _check_source(entry: Section, source: str, points: TrialPoints) -> None:
    """Refuse a rate that does not vanish with its source."""
    empty = points.values({source: 0.0})
    rounding = _ROUNDING * np.nan_to_num(np.abs(points.values({source: _WELL_FILLED})), posinf=0)
    if (empty < -rounding).any():
        raise entry.error(
            "rate",
            f"is negative when {source} is empty. A flow goes one way: write an exchange as two.",
        )
    unheeded = source not in names_in([points.expression]) and not points.expression.is_zero
    if unheeded or (empty > rounding).any():
        raise entry.error(
            "rate",
            f"is not zero when {source} is, so the flow would empty {source} below zero. Make it "
            f"proportional to {source}, or write min({source}, ...).",
        )


def _check_sign(entry: Section, key: str, points: TrialPoints, remedy: str) -> None:
    """Refuse what is negative or not finite at some time, whatever the states and the unknowns."""
    values = points.values()
    faults = {"negative": _never_positive(values), "not finite": ~np.isfinite(values).any(axis=1)}
    for fault, rows in faults.items():
        if rows.any():
            raise entry.error(key, f"is {fault}{_place(points, rows)}. {remedy}")


def _place(points: TrialPoints, rows: Mask) -> str:
    """Return words for the first of some rows, as far as the expression depends on it."""
    problem = points.problem
    names = names_in([points.expression])
    point = points.mesh_points[rows].min()
    inputs = sorted(names & set(problem.model.inputs))
    place = ""
    if inputs or not rows.all():
        place = naming_group("for", problem.groups[problem.group_of_point[point]].label)
    if inputs or TIME in names:
        place += f" in the step from t = {problem.timeline.label(problem.times[point])}"
    if inputs:
        place += f", given the data of {', '.join(inputs)}"
    return place


def _negative(values: Floats) -> Mask:
    """Return which values (rows, trials) lie below zero by more than rounding."""
    sizes = np.nan_to_num(np.abs(values), posinf=0).max(axis=0)
    return values < -_ROUNDING * sizes


def _never_positive(values: Floats) -> Mask:
    """Return which rows are negative in some trial, and positive in none."""
    return _negative(values).any(axis=1) & ~(values > 0).any(axis=1)
