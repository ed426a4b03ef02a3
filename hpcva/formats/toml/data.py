"""The [data] table: measured series and inputs from a file, at the times when they were taken."""

from dataclasses import replace

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.tables import Table, TableReader, Where
from hpcva.formats.toml.groups import group_entries
from hpcva.formats.toml.meshes import Sampled, meshed
from hpcva.formats.toml.row_times import period_starts, placed
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.series import KEEP, REPEATS, Series
from hpcva.formats.toml.sources import (
    FILE_KEYS,
    TIME_KEYS,
    Source,
    data_options,
    read_where,
    times_of,
    windowed,
)
from hpcva.formats.toml.timeline import read_time
from hpcva.problem.measurements import SINCE_PREVIOUS, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR, Timeline


def read_data(document: Section, problem: Problem, source: Source) -> tuple[Problem, list[str]]:
    """The problem with its observations and its meshes, and what the user should know of them."""
    file = DataFile(document, problem, source)
    rows = Observations.joined([file.observations(i) for i in range(len(problem.measurements))])
    signals = [file.signals(name) for name in problem.model.inputs]
    by_group = [[each[index] for each in signals] for index in range(len(problem.groups))]
    cautions = [*file.reader.cautions, *file.cautions]
    if idle := [g.label for i, g in enumerate(problem.groups) if i not in rows.group]:
        cautions.append(
            f"{file.reader.source}: these groups have no data: {', '.join(idle)[:200]}."
        )
    return meshed(document, problem, rows, by_group), cautions


class DataFile:
    def __init__(
        self, document: Section, problem: Problem, source: Source, format_1: bool = False
    ) -> None:
        self._section = section = document.table("data")
        section.allow(*FILE_KEYS, *TIME_KEYS, "layout", "from", "until", "repeats", "snap")
        self._problem, self._timeline = problem, problem.timeline
        self._entries, self._snap = group_entries(document), section.flag("snap")
        self.repeats = section.choice("repeats", [*REPEATS, KEEP], None)
        if self._snap and self._timeline.step is None:
            raise section.error("snap", "moves times onto a grid, and there is none. Remove it.")
        self._options = replace(data_options(document, self._timeline), format_1=format_1)
        units = [unit for unit in CALENDAR if any(m.over == unit for m in problem.measurements)]
        self._options = replace(
            self._options, period=self._options.period or next(iter(units), None)
        )
        entries = document.table("measurements")
        self._wheres = [read_where(entries.table(m.name)) for m in problem.measurements]
        by = document.table("groups").text("by", None)
        self._groups = (by, list(self._entries)) if by else None
        columns = [c for m in problem.measurements for c in (m.column, m.sigma_column) if c]
        columns += [name for name in problem.model.inputs if self._needs_column(name)]
        keys = [*(column for where in self._wheres for column in where), *filter(None, [by])]
        self.reader = TableReader(source, list(dict.fromkeys(columns)), keys, self._options)
        self.cautions: list[str] = []

    def observations(self, index: int) -> Observations:
        measurement, timeline = self._problem.measurements[index], self._timeline
        margin = (
            366 if measurement.over in CALENDAR else (timeline.step or 0) / 2 + timeline.resolution
        )
        whole = measurement.over == SINCE_PREVIOUS or measurement.steady
        columns = [measurement.column, *filter(None, [measurement.sigma_column])]
        table = self.table(columns, self._wheres[index], None if whole else margin)
        times, moves = placed(table, measurement, self._problem, self._snap)
        self.cautions += moves
        series = Series(table, measurement.column, times, timeline)
        stated = (
            table.columns[columns[-1]] if measurement.sigma_column else np.zeros(len(table.times))
        )
        for row in series.rows[~(stated[series.rows] > 0)] if measurement.sigma_column else ():
            raise series.error(row, "a sigma must be positive. Fill it in.", columns[-1])
        if measurement.over and np.isinf(times[series.rows]).any():
            row = series.rows[times[series.rows].argmax()]
            raise series.error(row, "a total has no steady state. Remove the row, or over.")
        begun = np.full(len(times), np.nan)  # before any row goes, which may end another's period
        begun[series.rows] = period_starts(
            measurement, timeline, table.groups[series.rows], times[series.rows]
        )
        at, values, sigmas = series.settled(self.repeats, stated)
        groups, times, since = table.groups[at], times[at], begun[at]
        kept = np.isinf(times) | (timeline.covers(times) & timeline.covers(since))
        if measurement.over == SINCE_PREVIOUS:
            first, last = self._window(np.inf)
            kept &= (first <= times) & (times <= last)
            self.cautions += series.blanks_within(groups, since, times)
        if not kept.any():
            raise InputError(
                f"{table.source}: column {measurement.column!r} has no value from "
                f"{timeline.label(timeline.start)} to {timeline.label(timeline.stop)}. "
                "Change [time] start and stop, or remove the measurement."
            )
        self.cautions += series.cautions
        cut = timeline.covers(times) & ~kept & (since >= timeline.start - 1)
        if measurement.over in CALENDAR and cut.any():
            self.cautions.append(
                f"{table.source}: the {measurement.over} that ends on "
                f"{timeline.label(times[cut][0])} is left out. To use it, move [time] start back "
                f"to {timeline.label(since[cut][0])}."
            )
        rows = Observations(np.full(len(at), index), groups, since, times, values, sigmas)[kept]
        for row in at[kept][measurement.sigmas(rows) == 0]:
            raise series.error(row, "a relative sigma is zero here. Add an absolute sigma.")
        return rows

    def signals(self, name: str) -> list[Sampled]:
        """An input in each group: as its own entry gives it, or else from the column."""
        timeline, found = self._timeline, []
        held = timeline.resolution if name in self._problem.model.held else None
        if self._needs_column(name):
            table = self.table([name], {}, np.inf)
            times = times_of(table, timeline)
            series = Series(table, name, np.where(np.isinf(times), np.nan, times), timeline)
            rule = None if self.repeats == KEEP else self.repeats
            at, values, _ = (series if rule else series.without_copies()).settled(
                rule, 0 * table.lines
            )
            self.cautions += series.cautions
        for index, (label, entry) in enumerate(self._entries.items()):
            if name in entry.table("inputs").allow(*self._problem.model.inputs):
                found.append(given_input(entry.table("inputs"), name, timeline, held))
                continue
            own = table.groups[at] == index
            signal, near = (
                Sampled(times[at][own], values[own], held),
                timeline.rounding,
            )
            late = not own.any() or signal.times[0] > timeline.start + near
            if late or (held is None and signal.times[-1] < timeline.stop - near):
                whose, until = (
                    f" for group {label!r}" * bool(label),
                    f" to {timeline.label(timeline.stop)}",
                )
                raise InputError(
                    f"{table.source}: column {name!r} must have values{whose} from "
                    f"{timeline.label(timeline.start)}{until * (held is None)}. "
                    "Add them, or move [time] start and stop."
                )
            found.append(signal)
        return found

    def table(self, columns: list[str], where: Where, margin: float | None) -> Table:
        """The rows within the user's window, and within `margin` of the model's time; or all."""
        timeline, section = self._timeline, self._section
        first, last = (-np.inf, np.inf) if margin is None else self._window(margin)
        if self._options.wide and not where:
            where = self.reader.names_a_row(columns[0])
        several = len(self._problem.measurements) + len(self._problem.model.inputs) > 1
        if self._options.wide and (len(columns) > 1 or (several and not where)):
            raise section.error(
                "layout",
                f"in a wide table a series is a row, and none begins with {columns[0]!r} or can "
                "be its sigma_column. Pick its row with the measurement's where, and give it a "
                "sigma.",
            )
        return self.reader.table(
            columns, where, self._groups, windowed(self._options, timeline, first, last)
        )

    def _window(self, margin: float) -> tuple[float, float]:
        timeline, section = self._timeline, self._section
        first, last = timeline.start - margin, timeline.stop + margin
        if "from" in section:
            first = max(first, read_time(timeline, section, "from") - timeline.rounding)
        if "until" in section:
            last = min(last, read_time(timeline, section, "until") + timeline.rounding)
        if first > last:
            raise section.error(None, "from and until leave none of [time]. Widen the window.")
        return first, last

    def _needs_column(self, name: str) -> bool:
        return not all(name in entry.table("inputs") for entry in self._entries.values())


def given_input(section: Section, name: str, timeline: Timeline, held: float | None) -> Sampled:
    """A number, or a table of times and values. Beyond its ends it stays as it is there."""
    if not isinstance(section.values[name], dict):
        return Sampled(np.array([timeline.start]), np.array([section.number(name)]), held)
    entry = section.table(name).allow("at", "values")
    times = np.array([read_time(timeline, item, "at") for item in entry.items("at")])
    values = np.array([item.number("values") for item in entry.items("values")])
    if not len(times) or len(times) != len(values) or (np.diff(times) <= 0).any():
        raise entry.error(
            None, "needs rising times, and a value for each: { at = [0, 6], values = [10, 0] }."
        )
    return Sampled(times, values, held)
