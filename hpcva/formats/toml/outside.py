"""The [backtest.compare] table: other forecasters' quantiles, in a hub's layout or in our own."""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.tables import TableReader
from hpcva.formats.toml.document import locate
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.sources import FILE_KEYS, table_options, times_of
from hpcva.problem.forecast import LEVELS, Backtest, Hub
from hpcva.problem.problem import Problem, nearest


def read_outside(entry: Section, problem: Problem, plan: Backtest, hub: Hub | None) -> Floats:
    """(origins, targets, steps, levels), with NaN for what the file lacks."""
    timeline, path = problem.timeline, locate(entry.allow(*FILE_KEYS), "file")
    options, by = table_options(entry, timeline), "location" if hub else "group" * problem.grouped
    options = replace(options, where={"output_type": ["quantile"], **options.where})
    numbers, keys = ["output_type_id", "value"], ["target", *filter(None, [by])]
    made, ends = (
        TableReader(path, numbers, keys, replace(options, time=column))
        for column in ("reference_date", "target_end_date")
    )
    groups = (
        (by, hub.locations if hub else [group.label for group in problem.groups]) if by else None
    )
    origins, labels = timeline.grid[plan.origins], problem.series_labels
    found = np.full((len(origins), len(plan.targets), plan.horizon.steps, len(LEVELS)), np.nan)
    lines = np.zeros(found.shape, dtype=np.int64)
    for series, measurement in enumerate(problem.measurements):
        name = hub.targets.get(measurement.name) if hub else measurement.name
        if name not in made.labels("target"):
            continue
        table = made.table(numbers, {"target": name}, groups)
        last = ends.table([], {"target": name}, groups)
        since, until = (
            times_of(table, timeline) - (hub.lead if hub else 0),
            np.empty(len(table.lines)),
        )
        until[np.argsort(table.lines)] = times_of(last, timeline)[np.argsort(last.lines)]
        columns = np.full(len(problem.groups), -1)
        for column, (own, group) in enumerate(map(labels.__getitem__, plan.targets)):
            columns[group] = column if own == series else columns[group]
        places, kept = [], columns[table.groups] >= 0
        for grid, values, near in [
            (origins, since, timeline.rounding),
            (plan.horizon.ahead, until - since, timeline.rounding),
            (LEVELS, table.columns["output_type_id"], 1e-6),
        ]:
            places.append(nearest(grid, values))
            kept &= np.abs(grid[places[-1]] - values) <= near
        origin, step, level = (of[kept] for of in places)
        at, line = (origin, columns[table.groups][kept], step, level), table.lines[kept]
        found[at], lines[at] = table.columns["value"][kept], line
        if (twice := lines[at] != line).any():
            raise entry.error(
                "file",
                f"has one quantile twice, on lines {line[twice][0]} and {lines[at][twice][0]}. "
                "If it holds several models, pick one with where.",
            )
    if (falls := np.diff(found) < -1e-6 * np.abs(found[..., 1:])).any():
        raise entry.error(
            "file",
            f"has a quantile below that of a lower level, on line {lines[..., 1:][falls][0]}. "
            "Correct or remove that forecast.",
        )
    if not np.isfinite(found).all(axis=-1).any():
        raise entry.error(
            "file",
            "has no forecast with all 23 levels for these dates and targets. Check [backtest] and "
            "[forecast.hub].",
        )
    return found
