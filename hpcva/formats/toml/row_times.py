"""The times that a series' rows stand for. Whatever moves one is said aloud."""

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.toml.sources import times_of
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem, nearest
from hpcva.problem.timeline import CALENDAR, ROUNDING, Timeline

_HOURS_APART = 2.4  # times of day that differ by less are one time of reporting


def placed(
    table: Table, measurement: Measurement, problem: Problem, snap: bool
) -> tuple[Floats, list[str]]:
    """Each row's time in the model, and the cautions about those times."""
    timeline, times, cautions = problem.timeline, times_of(table, problem.timeline), []
    if measurement.steady:
        return np.full(len(times), np.inf), []
    used = np.isfinite(times) & ~np.isnan(table.columns[measurement.column])
    place = f"{table.source}: column {measurement.column!r}"
    if timeline.whole_days and used.any():
        hours = 24 * (timeline.from_dates(table.times[used]) % 1)
        if np.ptp(hours) > _HOURS_APART:
            cautions.append(
                f"{place}: its times of day differ, and are dropped, which moves a value by up "
                f"to {hours.max():.3g} hours. To keep them, give [time] start one."
            )
    if measurement.over in CALENDAR:
        times = np.where(used, timeline.unit_end(times, str(measurement.over)), times)
    if timeline.step is None:
        return times, cautions

    on_grid = timeline.grid[nearest(timeline.grid, times)]
    distances = np.where(used, np.abs(on_grid - times), np.inf)
    inside, near = distances <= timeline.step / 2, distances <= ROUNDING * timeline.step
    if snap and (moved := (inside & (distances > timeline.resolution)).sum()):
        cautions.append(
            f"{place}: snap moved {moved} of {inside.sum()} values in time, by up to "
            f"{distances[inside].max():.3g}. That biases the fit: remove [data] snap to use "
            "their own times."
        )
    for row in np.flatnonzero(inside & ~near) if problem.model.discrete and not snap else ():
        raise InputError(
            f"{place}, line {table.lines[row]}: time {timeline.label(times[row])} is not one of "
            "the map's steps. Correct it, or take a [time] step that divides the times."
        )
    if snap or problem.model.discrete:
        return np.where(inside, on_grid, times), cautions
    for row in np.flatnonzero(near & ~timeline.covers(times))[:1]:
        cautions.append(
            f"{place}, line {table.lines[row]}: time {timeline.label(times[row])} is just "
            "outside [time], and is left out. To use it, widen [time] by a step."
        )
    return times, cautions


def period_starts(
    measurement: Measurement, timeline: Timeline, groups: Indices, times: Floats
) -> Floats:
    """For rows in order of group and time. A group's first total is since the start."""
    if measurement.over in CALENDAR:
        return timeline.unit_before(times, str(measurement.over))
    if not isinstance(measurement.over, str):
        return times - measurement.over
    since = np.empty(len(times))
    for group in np.unique(groups):
        own = times[groups == group]
        earlier = np.searchsorted(own, own) - 1
        since[groups == group] = np.where(earlier >= 0, own[earlier], timeline.start)
    return np.where(since < times, since, -np.inf)
