"""An experiment's data as a DataFrame, in a layout that an input's [data] table can read back."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count

import numpy as np
import pandas as pd

from hpcva.arrays import Floats, Indices
from hpcva.formats.toml.inputs import Inputs
from hpcva.problem.measurements import Observations
from hpcva.problem.names import unused_name
from hpcva.problem.problem import Problem

_TIME_DECIMALS = 12  # more would show the rounding in a sum of steps
_LIMIT_SIGNS = {-1: "<", 1: ">"}  # by a report's `side`
_NO_LABEL = -1  # the place of a row's label in an index that its series lacks


def as_frame(inputs: Inputs) -> pd.DataFrame:
    """Return the measured series and the model's inputs. Each replicate takes a row of its own.

    So does each label of an index, where the elements of a family share a column.
    """
    problem = inputs.problem
    layout = _LongLayout(problem)
    parts = defaultdict(list)
    for title, values in [*_series_columns(problem, layout), *_input_columns(problem, layout)]:
        parts[title].append(values)
    columns = {title: _joined(values) for title, values in parts.items()}
    frame = pd.concat(columns, axis=1).sort_index()
    times = frame.index.get_level_values("time").to_numpy()
    if problem.timeline.origin is None:
        keys = {"t": np.round(times, _TIME_DECIMALS)}
    else:
        keys = {"date": problem.timeline.to_dates(times)}
    if problem.grouped:
        groups = np.array([group.label for group in problem.groups])
        title = inputs.document.table("groups").text("by", "group")
        keys[title] = groups[frame.index.get_level_values("group")]
    for level, (index, places) in enumerate(layout.places.items(), start=2):
        at = frame.index.get_level_values(level)
        if index in problem.model.indexing.counted:
            labels = pd.array([*map(int, places), None], dtype="Int64")[at]
        else:
            labels = np.array([*places, ""])[at]
        keys[unused_name(index, {*keys, *frame})] = labels
    return pd.DataFrame(keys | {name: frame[name].to_numpy() for name in frame})


class _LongLayout:
    """The indices that have a column in the frame, with the place of each of their labels."""

    def __init__(self, problem: Problem) -> None:
        indexing = problem.model.indexing
        self._indexing = indexing
        elements = indexing.elements
        inputs = [name for name in problem.model.given_inputs if name in elements]
        series = [m for m in problem.measurements if m.name in elements]
        shared = Counter(m.column for m in series)
        names = [*(m.name for m in series if shared[m.column] > 1), *inputs]
        indices = {index for name in names for index in indexing.families[elements[name].family]}
        self.places = {
            index: {label: place for place, label in enumerate(labels)}
            for index, labels in indexing.labels.items()
            if index in indices
        }

    def labels_of(self, name: str) -> tuple[int, ...]:
        """Return the place of a series' label in each index."""
        own = self._indexing.labels_of(name)
        return tuple(
            places[own[index]] if index in own else _NO_LABEL
            for index, places in self.places.items()
        )

    def column(self, name: str, groups: Indices, times: Floats, values: np.ndarray) -> pd.Series:
        """Index values by group, time and labels, and by their number among the replicates."""
        seen: dict[tuple[int, float], Iterator[int]] = defaultdict(count)
        replicates = [next(seen[key]) for key in zip(groups.tolist(), times.tolist(), strict=True)]
        labels = [np.full(len(times), place) for place in self.labels_of(name)]
        names = ["group", "time", *(f"{index} label" for index in self.places), "replicate"]
        keys = pd.MultiIndex.from_arrays([groups, times, *labels, replicates], names=names)
        return pd.Series(values, keys)


def _series_columns(problem: Problem, layout: _LongLayout) -> Iterator[tuple[str, pd.Series]]:
    """Yield the series by their columns, or by their names if they share its cells and differ."""
    sharing: dict[tuple[str, tuple[int, ...]], dict[str, pd.Series]] = defaultdict(dict)
    for index, measurement in enumerate(problem.measurements):
        rows = problem.reports.of_series(index)
        name = measurement.name
        values = layout.column(name, rows.group, rows.time, _cells(rows))
        sharing[measurement.column, layout.labels_of(name)][name] = values
    for (column, _), series in sharing.items():
        first, *others = series.values()
        yield from [(column, first)] if all(map(first.equals, others)) else series.items()
    for index, measurement in enumerate(problem.measurements):
        if isinstance(measurement.trials, str):
            rows = problem.reports.of_series(index)
            trials = layout.column(measurement.name, rows.group, rows.time, rows.trials)
            yield measurement.trials, trials


def _input_columns(problem: Problem, layout: _LongLayout) -> Iterator[tuple[str, pd.Series]]:
    """Yield the model's inputs at the points of the mesh."""
    values = np.concatenate([group.inputs[::2] for group in problem.groups])  # not the midpoints
    kept = np.ones(len(problem.times), dtype=bool)
    if problem.timeline.whole_days and not problem.timeline.step:
        kept = problem.times % 1 == 0  # plain dates could not tell the other times apart
    groups = problem.group_of_point[kept]
    elements = problem.model.indexing.elements
    for name, column in zip(problem.model.given_inputs, values[kept].T, strict=False):
        title = elements[name].family if name in elements else name
        yield title, layout.column(name, groups, problem.times[kept], column)


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Return the parts of a column as one. Where they overlap, the last stands."""
    column = pd.concat(parts)
    return column[~column.index.duplicated(keep="last")]


def _cells(rows: Observations) -> np.ndarray:
    """Return a series' values. Those that are only limits become text, such as "<0.5"."""
    if not rows.side.any():
        return rows.value
    cells = rows.value.astype(object)
    for row in np.flatnonzero(rows.side):
        cells[row] = f"{_LIMIT_SIGNS[rows.side[row]]}{cells[row]!r}"
    return cells
