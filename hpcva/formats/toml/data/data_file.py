"""The keys of [data], and the rows of its file that they choose."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import filterfalse

import numpy as np

from hpcva.arrays import Floats
from hpcva.errors import suggest
from hpcva.formats.tables import Table, TableOptions, TableReader, Where
from hpcva.formats.tables.cells import canonical
from hpcva.formats.tables.labels import as_texts, label_of
from hpcva.formats.toml.data import nonmem
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.series import KEEP, REPEATS
from hpcva.formats.toml.data.series_places import SeriesPlace, with_labels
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
from hpcva.formats.toml.data.unindexed import Unindexed
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR

_KEYS = (*FILE_KEYS, *TIME_KEYS, "layout", "from", "until", "repeats", "as_of", "known_on", "fill")

_Places = dict[str, SeriesPlace]


class DataFile:
    """The data file, opened for all the columns that the input names.

    Attributes:
        section: The [data] table.
        entries: Each group's table, by its label.
        repeats: The rule for several values at one time, if the input gives one.
        options: How the file is read.
        measured: The column and the rows of each measurement, by its name.
        inputs: The same for each input that comes from the file.
        groups: The column of the groups' labels, and those labels, if there are groups.
        reserved: In a dosing table, the columns that have NONMEM's meanings, by their names there.
        cautions: What the user should know of the rows that were chosen so far.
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
        self.groups = None
        if label_column := document.table("groups").text("by", None):
            self.groups = (label_column, list(self.entries))
        stated = self._stated_places()
        self.reader = self._open(source, stated)
        named = self._index_columns(stated)
        self.measured, self.inputs = (self._narrowed(part, named) for part in stated)
        places = [*self.measured.values(), *self.inputs.values()]
        self._by_label = {(place.block, column) for place in places for column in place.labels}
        self._indices = {column: index for index, column in named.items()}  # of columns of labels
        for place in places:
            self._indices |= place.indices
        self.cautions: list[str] = []
        self.reserved = nonmem.reserved_in(self.reader, document)
        if self.reserved.keys().isdisjoint({"AMT", "EVID", "MDV"}):
            self.reserved = {}

    def table(
        self, place: SeriesPlace, columns: list[str], margin: float | None, censored: bool = False
    ) -> Table:
        """Return a series' rows in `window(margin)`, or with no margin all its rows."""
        first, last = (-np.inf, np.inf) if margin is None else self.window(margin)
        options = windowed(self.options, self.timeline, first, last)
        return self._rows(place, columns, options, censored)

    def vintages(self, index: int) -> tuple[Table, Floats, Floats]:
        """Return every version of a measurement's rows, their times, and when each came out."""
        measurement = self.problem.measurements[index]
        place = self.measured[measurement.name]
        options = replace(self.options, every_vintage=True)
        table = self._rows(place, [measurement.column], options, measurement.censored)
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

    def _needs_column(self, name: str) -> bool:
        """Return whether an input comes from the file, as it does unless every group lists it."""
        return not all(name in entry.table("inputs") for entry in self.entries.values())

    def reserved_columns(self, names: Iterable[str]) -> list[str]:
        """Return the file's columns for those of some of NONMEM's names that it has."""
        return [self.reserved[name] for name in names if name in self.reserved]

    def _stated_places(self) -> tuple[_Places, _Places]:
        """Return where the input says that each measurement is, and each input in the file."""
        entries = self.document.table("measurements")
        measured = {
            m.name: SeriesPlace(m.column, read_where(entries.table(m.name)))
            for m in self.problem.measurements
        }
        elements = self.problem.model.indexing.elements
        inputs = {
            name: SeriesPlace(elements[name].family if name in elements else name)
            for name in filter(self._needs_column, self.problem.model.given_inputs)
        }
        return measured, inputs

    def _open(self, source: Source, stated: tuple[_Places, _Places]) -> TableReader:
        indexing = self.problem.model.indexing
        places = [place for part in stated for place in with_labels(indexing, part, {}).values()]
        values = [column for m in self.problem.measurements for column in m.columns]
        values += [place.column for place in places]
        keys = [column for place in places for column in place.where]
        if self.groups:
            keys.append(self.groups[0])
        optional = [*nonmem.RESERVED, *indexing.labels]
        return TableReader(source, values, keys, self.options, optional)

    def _index_columns(self, stated: tuple[_Places, _Places]) -> dict[str, str]:
        """Return for some indices the column that bears their name, and has no other part.

        The case of a single letter counts, since I is more often a series than the index i.
        """
        taken = {place.column for part in stated for place in part.values()}
        taken |= {*as_texts(self.options.time), self.document.table("groups").text("by", "")}
        indices = self.problem.model.indexing.labels
        return {
            index: column
            for index, column in self.reader.present.items()
            if index in indices and column not in taken and (column == index or len(index) > 1)
        }

    def _narrowed(self, stated: _Places, named: Mapping[str, str]) -> _Places:
        """Return places with their labels. In a wide table they default to their names' rows."""
        places = with_labels(self.problem.model.indexing, stated, named)
        for name, place in places.items():
            if self.options.wide and not place.conditions:
                places[name] = replace(place, conditions=self.reader.names_a_row(place.column))
        return places

    def _rows(
        self, place: SeriesPlace, columns: list[str], options: TableOptions, censored: bool
    ) -> Table:
        """Return a series' rows, with each value once, whichever indices the series lacks."""
        if self.options.wide:
            self._check_wide(place, columns)
        table = self.reader.table(columns, place.where, self.groups, options, censored)
        lacking = sorted(column for column in self._indices if not place.chooses_by(column))
        if not lacking:
            return table
        labels = {column: self.reader.texts(column, table.lines) for column in lacking}
        is_family = any((place.block, column) in self._by_label for column in lacking)
        unindexed = Unindexed(table, place.column, labels, is_family)
        table, cautions = unindexed.once(self.repeats, partial(self._check_parts, place, lacking))
        self.cautions += cautions
        return table

    def _check_parts(self, place: SeriesPlace, columns: list[str]) -> None:
        """Refuse to make a whole of rows whose labels in some columns are not just their index's.

        The labels that [data] where chooses are taken to be meant.
        """
        chosen = SeriesPlace(place.column, self.options.where)
        for column in filterfalse(chosen.chooses_by, columns):
            name = self._indices[column]
            labels = self.problem.model.indexing.labels[name]
            index = IndexLabels.declared_in(self.document, name, labels)
            cells = self.reader.column(column, place.where)
            remedy = f"Correct that, or list the labels to combine in the series' where.{column}."
            index.refuse_strays(cells, remedy, among=~cells.blank)
            found = set(map(label_of, cells.cells))
            index.refuse_lacking(self.reader.source, found, f"row of {place.column!r}", remedy)

    def _check_wide(self, place: SeriesPlace, columns: list[str]) -> None:
        if len(columns) > 1:
            raise self.section.error(
                "layout",
                "a wide table has no sigma_column, and no column of trials. Give a number, or use "
                "a long table.",
            )
        if not place.conditions and self._has_several_series:
            raise self.section.error(
                "layout",
                f"no row begins with {place.column!r}. Pick the series' row with its "
                "measurement's where.",
            )

    @cached_property
    def _has_several_series(self) -> bool:
        """Whether there are several series. A family whose labels pick its rows counts as one."""
        places = (*self.measured.items(), *self.inputs.items())
        names = {place.block if place.labels else name for name, place in places}
        return len(names) > 1 or len(self.inputs) < len(self.problem.model.given_inputs)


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
