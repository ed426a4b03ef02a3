"""The inputs that are another's value a known time ago, as fixed delays read them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.groups import Group
from hpcva.problem.model import Model, substituted
from hpcva.problem.timeline import Timeline
from hpcva.simulate.switches import InputFunction


def sources_and_lags(model: Model, group: Group) -> Iterator[tuple[int, float]]:
    """Yield for each lagged input its source's place among the inputs, and its lag in a group."""
    for source, lag in model.lagged.values():
        yield model.inputs.index(source), float(substituted(lag, group.values))


def lagged_inputs(
    model: Model, group: Group, timeline: Timeline, given: InputFunction, times: Floats
) -> Floats:
    """Return the lagged inputs (times, lagged), from a function for those that are `given`."""
    columns = [
        given(np.maximum(times - lag + timeline.resolution, timeline.start))[:, source]
        for source, lag in sources_and_lags(model, group)
    ]
    return np.reshape(columns, (len(columns), len(times))).T


def lagged_corners(model: Model, group: Group, corners: Floats) -> Floats:
    """Return where the lagged inputs may jump or bend, if their sources do so at some `corners`."""
    return np.add.outer([lag for _, lag in sources_and_lags(model, group)], corners).ravel()


def given_inputs_at(model: Model, group: Group, times: Floats) -> Floats:
    """Return the inputs (times, given) that the user gives, from their values on a group's mesh."""
    count = len(model.given_inputs)
    return replace(group, inputs=group.inputs[:, :count]).inputs_at(times, model.is_held[:count])
