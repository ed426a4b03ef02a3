"""The times that a series' rows stand for. Whatever moves one is said aloud."""

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.toml.sources import times_of
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem, nearest
from hpcva.problem.timeline import CALENDAR, Timeline

_HOURS_APART = 2.4  # times of day that differ by less are one time of reporting


def placed(
    table: Table, measurement: Measurement, problem: Problem, snap: bool
) -> tuple[Floats, list[str]]:
    """Each row's time in the model, and the cautions about those times."""
    timeline, times = problem.timeline, times_of(table, problem.timeline)
    if measurement.steady:
        return np.full(len(times), np.inf), []
    used = np.isfinite(times) & ~np.isnan(table.columns[measurement.column])
    place = f"{table.source}: column {measurement.column!r}"
    cautions = hours_dropped(table, measurement.column, problem)
    if measurement.over in CALENDAR:
        times = np.where(used, timeline.unit_end(times, str(measurement.over)), times)
    if timeline.step is None:
        return times, cautions

    on_grid = timeline.grid[nearest(timeline.grid, times)]
    distances = np.where(used, np.abs(on_grid - times), np.inf)
    inside, near = distances <= timeline.step / 2, distances <= timeline.rounding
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


def hours_dropped(table: Table, column: str, problem: Problem) -> list[str]:
    """A caution, if plain dates in [time] move a column's values against anything else."""
    if not problem.timeline.whole_days:
        return []
    used = np.isfinite(table.times) & ~np.isnan(table.columns[column])
    hours = 24 * (problem.timeline.from_dates(table.times[used]) % 1)
    sudden = problem.model.switches or problem.model.held or any(g.events for g in problem.groups)
    if not (hours.any() and (sudden or np.ptp(hours) > _HOURS_APART)):
        return []
    return [
        f"{table.source}: column {column!r}: its times of day are dropped, which moves a value by "
        f"up to {hours.max():.3g} hours. To keep them, give [time] start one."
    ]


def period_starts(
    measurement: Measurement, timeline: Timeline, groups: Indices, times: Floats
) -> Floats:
    """For rows in order of group and time. A group's first total is since the start."""
    over, since = measurement.over, np.empty(len(times))
    if not over:
        return times
    if over in CALENDAR:
        return timeline.unit_before(times, str(over))
    for group in np.unique(groups):
        own = times[groups == group]
        marks = np.union1d(own, [timeline.start])
        if isinstance(over, str):
            since[groups == group] = np.r_[-np.inf, marks][np.searchsorted(marks, own)]
        else:  # where times are rounded, a period still begins where another ends
            mark = marks[nearest(marks, own - over)]
            near = np.abs(mark - (own - over)) <= (
                timeline.rounding if timeline.step else 1e-3 * over
            )
            since[groups == group] = np.where(near & (mark < own), mark, own - over)
    return since
