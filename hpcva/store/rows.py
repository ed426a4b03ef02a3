"""A problem's data as a store holds them: as a row for each value, and as a table on the mesh."""

from collections.abc import Callable, Iterable

import numpy as np

from hpcva.arrays import Floats, means
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem

_PREFIX = "observation_"


def stored_rows(problem: Problem) -> dict[str, np.ndarray]:
    """Return the columns of a problem's reports, by their names in a store."""
    columns = ["series", "group", "since", "time", "value", "sigma"]
    if any(measurement.censored for measurement in problem.measurements):
        columns.append("side")
    if any(measurement.completeness for measurement in problem.measurements):
        columns.append("share")
    if (problem.reports.trials != 1).any():
        columns.append("trials")
    if problem.reports.before.any():
        columns.append("before")
    return {_PREFIX + column: getattr(problem.reports, column) for column in columns}


def read_rows(names: Iterable[str], read: Callable[[str], np.ndarray]) -> Observations:
    """Return the reports of a store, given the names of its arrays and a function to read one."""
    columns = {name.removeprefix(_PREFIX): read(name) for name in names if name.startswith(_PREFIX)}
    return Observations(**columns)


def gridded_rows(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Return the values and the stated sigmas on the mesh, and the inputs on its half steps.

    The first two have a row for each point and a column for each measurement. Replicates give their
    mean. Where there is no value, the value is NaN and the sigma 0.
    """
    rows = problem.reports[np.isfinite(problem.reports.time)]
    shape = (len(problem.times), len(problem.measurements))
    places = np.ravel_multi_index((problem.point_at(rows.group, rows.time), rows.series), shape)
    values = means(places, rows.value, shape[0] * shape[1]).reshape(shape)
    sigmas = means(places, rows.sigma, shape[0] * shape[1]).reshape(shape)
    return values, np.nan_to_num(sigmas), np.concatenate([group.inputs for group in problem.groups])
