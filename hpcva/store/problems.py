"""A problem's numbers as a store's coordinates and constants, and back.

With groups, the dimension `point` runs through each group's times in turn. Without, it is `time`.
"""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.forecast.backtest import read_backtest
from hpcva.formats.toml.indexed.elements import read_indexing
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.syntax.writing import from_text
from hpcva.problem.delays.replays import with_replays
from hpcva.problem.family_grids import joined
from hpcva.problem.forecast import Backtest
from hpcva.problem.groups import Group
from hpcva.problem.indices import Indexing
from hpcva.problem.problem import Problem
from hpcva.store.reader import Store
from hpcva.store.rows import gridded_rows, read_rows, stored_rows
from hpcva.store.schema import Constants


def time_dimension(problem: Problem) -> str:
    return "point" if problem.grouped else "time"


def problem_arrays(inputs: Inputs) -> tuple[dict[str, np.ndarray], Constants, tuple[str, ...]]:
    """Return the coordinates, the constants, and the names of those to be shown as dates."""
    problem = inputs.problem
    along = time_dimension(problem)
    half_times = np.concatenate([group.half_times for group in problem.groups])
    values, sigmas, input_values = gridded_rows(inputs.problem)
    coords = {
        "input": np.array(problem.model.inputs, dtype=str),
        "measurement": np.array([measurement.name for measurement in problem.measurements]),
        "observation": np.arange(len(problem.reports)),
    }
    constants: Constants = {
        "data": ((along, "measurement"), values),
        "data_sigma": ((along, "measurement"), sigmas),
        "input_data": ((f"half_{along}", "input"), input_values),
        "mesh": ((along,), problem.times),
    }
    for name, column in stored_rows(problem).items():
        constants[name] = (("observation",), column)
    if any(state.typical for group in problem.groups for state in group.states):
        scales = np.ravel([_state_scales(group) for group in problem.groups])
        coords["scale"] = np.arange(len(scales))
        constants["state_scale"] = (("scale",), scales)
    if not problem.grouped:
        coords["time"] = problem.times
        coords["half_time"] = half_times
        return coords, constants, ("time", "half_time")
    labels = np.array([group.label for group in problem.groups])
    coords["point"] = np.arange(len(problem.times))
    coords["half_point"] = np.arange(len(half_times))
    constants["time"] = (("point",), problem.times)
    constants["group"] = (("point",), labels[problem.group_of_point])
    return coords, constants, ("time",)


def stored_problem(store: Store) -> Problem:
    """Return the problem with the meshes, scales and rules with which its store was begun."""
    problem = store.conventions.read_problem(store.document)
    mesh = store.read("mesh")
    starts = np.flatnonzero(np.diff(mesh) < 0) + 1  # of the groups after the first
    # A group with n times has 2n - 1 half times.
    inputs = np.split(store.read("input_data"), 2 * starts - np.arange(1, len(starts) + 1))
    groups = [
        replace(group, times=times, inputs=values)
        for group, times, values in zip(problem.groups, np.split(mesh, starts), inputs, strict=True)
    ]
    problem = with_replays(replace(problem, groups=tuple(groups)))
    if "state_scale" in store:
        scales = store.read("state_scale").reshape(len(groups), -1, 3)
        problem = replace(problem, groups=tuple(map(_with_state_scales, problem.groups, scales)))
    return problem.given(read_rows(store, store.read))


def stored_indexing(store: Store) -> Indexing:
    """Return the indices and families of a store's model, or of those of all a study's designs."""
    inputs = store.labels("design_input") if "design_input" in store else [store.attrs["input"]]
    indexed = [text for text in inputs if "indices" in text]  # the others need not be parsed
    return joined([read_indexing(from_text(text, str(store.path))) for text in indexed])


def stored_backtest(store: Store) -> tuple[Problem, Backtest]:
    problem = stored_problem(store)
    return problem, read_backtest(store.document, problem)


def _state_scales(group: Group) -> Floats:
    """Return a row for each state: the ends of its typical range, and its tolerance."""
    return np.array([(*state.span, state.tolerance) for state in group.states])


def _with_state_scales(group: Group, scales: Floats) -> Group:
    states = [
        replace(state, typical=(low, high), tolerance=tolerance)
        for state, (low, high, tolerance) in zip(group.states, scales.tolist(), strict=True)
    ]
    return replace(group, states=tuple(states))
