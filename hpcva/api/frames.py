"""An experiment's data as a DataFrame, in a layout that an input's [data] table can read back."""

import numpy as np
import pandas as pd

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.inputs import Inputs
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem

_TIME_DECIMALS = 12  # more would show the rounding in a sum of steps
_LIMIT_SIGNS = {-1: "<", 1: ">"}  # by a report's `side`


def as_frame(inputs: Inputs) -> pd.DataFrame:
    """Return the measured series and the model's inputs. Each replicate takes a row of its own."""
    problem = inputs.problem
    frame = pd.concat(_series_columns(problem) | _input_columns(problem), axis=1).sort_index()
    times = frame.index.get_level_values("time").to_numpy()
    if problem.timeline.origin is None:
        keys = {"t": np.round(times, _TIME_DECIMALS)}
    else:
        keys = {"date": problem.timeline.to_dates(times)}
    if problem.grouped:
        labels = np.array([group.label for group in problem.groups])
        title = inputs.document.table("groups").text("by", "group")
        keys[title] = labels[frame.index.get_level_values("group")]
    return pd.DataFrame(keys | {name: frame[name].to_numpy() for name in frame})


def _series_columns(problem: Problem) -> dict[str, pd.Series]:
    """Return the series by their columns, or by their names if they share a column and differ."""
    series = {}
    for index, measurement in enumerate(problem.measurements):
        rows = problem.reports.of_series(index)
        series[measurement] = _column(rows.group, rows.time, _cells(rows))
    columns = {}
    for measurement, values in series.items():
        sharing = [series[other] for other in series if other.column == measurement.column]
        title = measurement.column if all(map(values.equals, sharing)) else measurement.name
        columns[title] = values
    for index, measurement in enumerate(problem.measurements):
        if isinstance(measurement.trials, str):
            rows = problem.reports.of_series(index)
            trials = _column(rows.group, rows.time, rows.trials)
            columns[measurement.trials] = trials.combine_first(
                columns.get(measurement.trials, trials)
            )
    return columns


def _input_columns(problem: Problem) -> dict[str, pd.Series]:
    """Return the model's inputs at the points of the mesh."""
    values = np.concatenate([group.inputs[::2] for group in problem.groups])  # not the midpoints
    kept = np.ones(len(problem.times), dtype=bool)
    if problem.timeline.whole_days and not problem.timeline.step:
        kept = problem.times % 1 == 0  # plain dates could not tell the other times apart
    return {
        name: _column(problem.group_of_point[kept], problem.times[kept], column)
        for name, column in zip(problem.model.given_inputs, values[kept].T, strict=False)
    }


def _column(groups: Indices, times: Floats, values: np.ndarray) -> pd.Series:
    """Index values by their group, their time, and their number among the replicates there."""
    keys = pd.DataFrame({"group": groups, "time": times})
    keys["replicate"] = keys.groupby(["group", "time"]).cumcount()
    return pd.Series(values, pd.MultiIndex.from_frame(keys))


def _cells(rows: Observations) -> np.ndarray:
    """Return a series' values. Those that are only limits become text, such as "<0.5"."""
    if not rows.side.any():
        return rows.value
    cells = rows.value.astype(object)
    for row in np.flatnonzero(rows.side):
        cells[row] = f"{_LIMIT_SIGNS[rows.side[row]]}{cells[row]!r}"
    return cells
