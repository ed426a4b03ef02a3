"""The keys of [data], and the rows of its file that they choose."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.errors import suggest
from hpcva.formats.tables import Table, TableReader, Where
from hpcva.formats.tables.cells import canonical
from hpcva.formats.toml.data import nonmem
from hpcva.formats.toml.data.series import KEEP, REPEATS
from hpcva.formats.toml.data.sources import (
    FILE_KEYS,
    TIME_KEYS,
    Source,
    data_options,
    in_model_time,
    read_where,
    times_of,
    windowed,
)
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR

_KEYS = (*FILE_KEYS, *TIME_KEYS, "layout", "from", "until", "repeats", "as_of", "known_on", "fill")


class DataFile:
    """The data file, opened for all the columns that the input names.

    Attributes:
        section: The [data] table.
        entries: Each group's table, by its label.
        repeats: The rule for several values at one time, if the input gives one.
        options: How the file is read.
        wheres: The conditions that pick each measurement's rows.
        groups: The column of the groups' labels, and those labels, if there are groups.
        reserved: In a dosing table, the columns that have NONMEM's meanings, by their names there.
    """

    def __init__(self, document: Section, problem: Problem, source: Source) -> None:
        self.document = document
        self.problem = problem
        self.timeline = problem.timeline
        self.section = document.table("data")
        _check_keys(self.section, problem)
        self.entries = group_entries(document)
        self.repeats = self.section.choice("repeats", [*REPEATS, KEEP], None)
        options = data_options(document, self.timeline)
        self.options = replace(options, period=options.period or _calendar_period(problem))
        measurements = document.table("measurements")
        self.wheres = [read_where(measurements.table(m.name)) for m in problem.measurements]
        key_columns = [column for where in self.wheres for column in where]
        self.groups = None
        if label_column := document.table("groups").text("by", None):
            self.groups = (label_column, list(self.entries))
            key_columns.append(label_column)
        self.reader = TableReader(
            source, self._value_columns(), key_columns, self.options, nonmem.RESERVED
        )
        self.reserved = nonmem.reserved_in(self.reader, document)
        if self.reserved.keys().isdisjoint({"AMT", "EVID", "MDV"}):
            self.reserved = {}

    def table(
        self, columns: list[str], where: Where, margin: float | None, censored: bool = False
    ) -> Table:
        """Return the rows in `window(margin)`, or with no margin all the rows."""
        first, last = (-np.inf, np.inf) if margin is None else self.window(margin)
        where = self._row_of(columns[0], where)
        if self.options.wide:
            self._check_wide(columns, where)
        options = windowed(self.options, self.timeline, first, last)
        return self.reader.table(columns, where, self.groups, options, censored)

    def vintages(self, index: int) -> tuple[Table, Floats, Floats]:
        """Return every version of a measurement's rows, their times, and when each came out."""
        measurement = self.problem.measurements[index]
        where = self._row_of(measurement.column, self.wheres[index])
        options = replace(self.options, every_vintage=True)
        table = self.reader.table(
            [measurement.column], where, self.groups, options, measurement.censored
        )
        assert table.published is not None
        return table, times_of(table, self.timeline), in_model_time(table.published, self.timeline)

    def window(self, margin: float) -> tuple[float, float]:
        """Return the part of the user's window that lies within `margin` of the model's time."""
        timeline = self.timeline
        first = timeline.start - margin
        last = timeline.stop + margin
        if "from" in self.section:
            first = max(first, read_time(timeline, self.section, "from") - timeline.rounding)
        for key in ("until", "known_on"):
            if key in self.section:
                last = min(last, read_time(timeline, self.section, key) + timeline.rounding)
        if first > last:
            raise self.section.error(None, "from and until leave none of [time]. Widen the window.")
        return first, last

    def unpicked(self, column: str, wheres: list[Where]) -> int:
        """Count the values of a column that meet none of `wheres`, less any dose's placeholder."""
        lines = self.reader.unpicked(column, wheres)
        if "EVID" not in self.reserved:
            return len(lines)
        kinds = map(canonical, self.reader.texts(self.reserved["EVID"], lines))
        return sum(kind in ("", ".", "0") for kind in kinds)

    def needs_column(self, name: str) -> bool:
        """Return whether an input comes from the file, as it does unless every group lists it."""
        return not all(name in entry.table("inputs") for entry in self.entries.values())

    def reserved_columns(self, names: Iterable[str]) -> list[str]:
        """Return the file's columns for those of some of NONMEM's names that it has."""
        return [self.reserved[name] for name in names if name in self.reserved]

    def _value_columns(self) -> list[str]:
        columns: list[str] = []
        for measurement in self.problem.measurements:
            columns += measurement.columns
        columns += filter(self.needs_column, self.problem.model.given_inputs)
        return list(dict.fromkeys(columns))

    def _row_of(self, column: str, where: Where) -> Where:
        """Return a series' conditions. In a wide table, they default to the row with its name."""
        if self.options.wide and not where:
            return self.reader.names_a_row(column)
        return where

    def _check_wide(self, columns: list[str], where: Where) -> None:
        if len(columns) > 1:
            raise self.section.error(
                "layout",
                "a wide table has no sigma_column, and no column of trials. Give a number, or use "
                "a long table.",
            )
        series = len(self.problem.measurements) + len(self.problem.model.given_inputs)
        if series > 1 and not where:
            raise self.section.error(
                "layout",
                f"no row begins with {columns[0]!r}. Pick the series' row with its measurement's "
                "where.",
            )


def _check_keys(section: Section, problem: Problem) -> None:
    if "snap" in section:
        raise section.error(
            "snap",
            "is no longer offered, since moving values in time biases the fit. Remove it, and each "
            "value is fitted at its own time. For a discrete map, correct the times in the file.",
        )
    replace(section, values=section.without("snap")).allow(*_KEYS)  # snap = false does no harm
    inputs = problem.model.given_inputs
    for name in section.texts("fill"):
        if name not in inputs:
            raise section.error("fill", f"{name!r} is no input. {suggest(name, inputs)}")


def _calendar_period(problem: Problem) -> str | None:
    """Return the first unit of the calendar over which some series is totalled."""
    periods = [measurement.over for measurement in problem.measurements]
    return next((unit for unit in CALENDAR if unit in periods), None)
