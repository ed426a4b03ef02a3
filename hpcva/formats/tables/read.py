"""Open a source once, and give tables of the rows and the columns that are asked for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcva.arrays import Indices, Mask
from hpcva.formats.tables.body import read_body
from hpcva.formats.tables.cells import Column, text_array
from hpcva.formats.tables.choice import Choice
from hpcva.formats.tables.codes import refuse_calendar_codes
from hpcva.formats.tables.dates import DateColumn
from hpcva.formats.tables.header import (
    TIMES,
    optional_columns,
    time_headings,
    with_first_column_named,
)
from hpcva.formats.tables.labels import (
    as_texts,
    label_indices,
    label_of,
    refuse_stray_bytes,
)
from hpcva.formats.tables.numeric import has_value, number_style, parse_numbers, without_limits
from hpcva.formats.tables.source import open_sheet
from hpcva.formats.tables.table import Table, TableOptions, Where
from hpcva.formats.tables.times import infinite_times, join_times, parse_times

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class _Selection:
    """Some `rows` of a long table, with the line, the group and the date of publication of each."""

    time: Column | None
    columns: Mapping[str, Column]
    rows: Indices
    lines: Indices
    groups: Indices
    published: np.ndarray | None

    def take(self, chosen: Indices | Mask) -> "_Selection":
        return replace(
            self,
            rows=self.rows[chosen],
            lines=self.lines[chosen],
            groups=self.groups[chosen],
            published=None if self.published is None else self.published[chosen],
        )


class TableReader:
    """An open file or data frame. Whatever is wrong with it, or ambiguous, raises InputError.

    Args:
        columns: The columns that hold numbers.
        keys: The columns that hold the labels by which rows will be chosen or grouped.
        optional: Columns that are read too if the header has them.

    Attributes:
        source: How messages name the file.
        present: The header's spelling of each optional column that it has.
        unchosen: How many rows the options' `where` leaves out.
    """

    def __init__(
        self,
        source: "Path | pd.DataFrame",
        columns: Sequence[str],
        keys: Sequence[str],
        options: TableOptions,
        optional: Sequence[str] = (),
    ) -> None:
        keys = _distinct([*options.where, *keys])
        if options.as_of:
            keys.append(options.as_of)
        labels = [label for wanted in options.where.values() for label in as_texts(wanted)]
        self.present: dict[str, str] = {}
        self._headings: list[str] = []  # the times of a wide table
        if options.wide:
            times: Sequence[str] = ()
            sheet = open_sheet(source, _distinct([TIMES, *keys]), labels, options)
            self._headings = time_headings(sheet, keys)
            sheet = with_first_column_named(sheet)
            row_names = [name for name in sheet.header.cells[:1] if name not in self._headings]
            names = [*row_names, *keys, *self._headings]
        else:
            times = as_texts(options.time)
            names = _distinct([*times, *columns, *keys])
            sheet = open_sheet(source, names, labels, options)
            self.present = optional_columns(sheet, optional, names)
            names += self.present.values()
        body = read_body(sheet, _distinct(names), timed=bool(times))
        for name in keys:
            refuse_stray_bytes(body.columns[name])

        self.source = sheet.origin.name
        self._options = options
        self._columns = body.columns
        self._first = body.columns[names[0]]
        self._time = join_times([body.columns[name] for name in times]) if times else None
        self._style = number_style(options, sheet, body.sample)
        every_row = np.arange(len(self._first.lines))
        self._choice = Choice(self._columns, every_row).meeting(options.where)
        self._rows = self._choice.rows
        self.unchosen = len(every_row) - len(self._rows)

    def table(
        self,
        columns: Sequence[str],
        where: Where | None = None,
        groups: tuple[str, Sequence[str]] | None = None,
        window: TableOptions | None = None,
        censored: bool = False,
    ) -> Table:
        """Return the numbers in some columns, in order of time.

        Args:
            where: Further conditions on the rows.
            groups: The column of the groups' labels, and the labels to keep.
            window: Options whose window and vintage stand in for the reader's own.
            censored: Whether the first of the columns may hold limits such as <1.
        """
        selection, strays = self._select(columns, where, groups)
        if self._headings:
            selection = self._melt(selection, columns[0])
        selection, times, outside = self._in_window(selection, columns, window or self._options)

        values = dict(selection.columns)
        sides = np.zeros(len(times), dtype=int)
        if censored:
            values[columns[0]], every_side = values[columns[0]].analysed(
                without_limits, self._style
            )
            sides = every_side[selection.rows]
        numbers = {
            name: parse_numbers(values[name], selection.rows, self._style) for name in columns
        }
        order = np.argsort(times, kind="stable")
        selection = selection.take(order)
        return Table(
            source=self.source,
            times=times[order],
            columns={name: column[order] for name, column in numbers.items()},
            lines=selection.lines,
            groups=selection.groups,
            strays=strays,
            outside=outside,
            sides=sides[order],
            published=selection.published,
            genuine=self._options.genuine,
        )

    def column(self, name: str, where: Where | None = None) -> Column:
        """Return a column's cells in the rows that meet `where`, in the order of the file."""
        return self._columns[name].take(self._matching(where))

    def texts(self, name: str, lines: np.ndarray) -> list[str]:
        """Return the cells of a column on some lines of a long table."""
        return self._columns[name].cells[self._rows_on(lines)].tolist()

    def filled(self, name: str, lines: np.ndarray) -> Mask:
        """Return which cells of a column, on some lines of a long table, hold a value."""
        return self._has_value(self._columns, [name], self._rows_on(lines))

    def labels(self, by: str, where: Where | None = None) -> list[str]:
        """Return the distinct labels in a column, in the order of the file."""
        column = self.column(by, where)
        if column.blank.any():
            raise column.error("", "cannot name a group. Fill it in, or leave its row out.")
        return _distinct([label_of(cell) for cell in column.cells])

    def labels_with(self, by: str, where: Where, name: str | None) -> set[str]:
        """Return the labels of the rows that meet `where`, and have a value in any named column."""
        rows = self._matching(where)
        rows = rows[self._has_value(self._columns, [name] if name else [], rows)]
        return set(map(label_of, self._columns[by].cells[rows]))

    def count(self, where: Where) -> int:
        return len(self._matching(where))

    def has_values(self, name: str, where: Where) -> bool:
        """Return whether the rows that meet `where` have any value of a series, at any time."""
        rows = self._matching(where)
        columns = (self._columns[heading] for heading in self._headings or [name])
        return any(has_value(column.take(rows), self._style).any() for column in columns)

    def unpicked(self, name: str, wheres: Sequence[Where]) -> np.ndarray:
        """Return the lines that have a value in any column of this name, and meet no `wheres`."""
        picked = np.zeros(len(self._first.lines), dtype=bool)
        for where in wheres:
            picked[self._matching(where)] = True
        rows = self._rows[~picked[self._rows]]
        return self._first.lines[rows[self._has_value(self._columns, [name], rows)]]

    def names_a_row(self, name: str) -> Where:
        """Return the condition that picks the rows whose first cell is this name, if any is."""
        return {self._first.name: name} if self._choice.has(self._first.name, name) else {}

    def clocks(self) -> dict[np.datetime64, timedelta]:
        """Return the offset from UTC of each time that states one, by the time as it is written."""
        time = self._time
        rows = self._rows
        if self._headings:
            time = self._repeated_headings(self._first.lines[rows[:1]])
            rows = np.arange(len(self._headings))
        if time is None:
            return {}
        return DateColumn(time).stated_offsets(rows, self._options.date_order)

    def _matching(self, where: Where | None) -> Indices:
        return self._choice.meeting(where or {}).rows

    def _rows_on(self, lines: np.ndarray) -> Indices:
        return np.searchsorted(self._first.lines, lines)

    def _has_value(
        self, columns: Mapping[str, Column], names: Sequence[str], rows: Indices
    ) -> Mask:
        """Return which rows have a value in the first named column. With no such column, all do."""
        if not names or names[0] not in columns:
            return np.ones(len(rows), dtype=bool)
        return has_value(columns[names[0]].take(rows), self._style)

    def _select(
        self, names: Sequence[str], where: Where | None, groups: tuple[str, Sequence[str]] | None
    ) -> tuple[_Selection, Counter[str]]:
        """Return the rows that are asked for, and how many values each other label has."""
        rows = self._matching(where)
        indices: Indices = np.zeros(len(rows), dtype=np.int64)
        strays: Counter[str] = Counter()
        if groups:
            by, labels = groups
            cells = self._columns[by].cells
            indices = label_indices(labels, cells[rows])
            others = rows[indices < 0]
            others = others[self._has_value(self._columns, names, others)]
            strays.update(map(label_of, cells[others]))
            rows = rows[indices >= 0]
            indices = indices[indices >= 0]
        published = None
        if self._options.as_of:
            options = replace(self._options, period=None)
            published = parse_times(self._columns[self._options.as_of], rows, options, self._style)
        selection = _Selection(
            time=self._time,
            columns=self._columns,
            rows=rows,
            lines=self._first.lines[rows],
            groups=indices,
            published=published,
        )
        return selection, strays

    def _melt(self, wide: _Selection, name: str) -> _Selection:
        """Return some rows of a wide table as a long one, whose one column has this name."""
        columns = [self._columns[heading] for heading in self._headings]
        if all(column.holds_numbers for column in columns):
            import pandas as pd  # which a frame has loaded already

            values = pd.array(
                np.ravel([column.numbers[wide.rows] for column in columns], order="F")
            )
        else:
            values = np.ravel([column.cells[wide.rows] for column in columns], order="F")
        time = self._repeated_headings(wide.lines)
        long = wide.take(np.arange(len(wide.rows)).repeat(len(columns)))
        return replace(
            long,
            time=time,
            columns={name: replace(time, name=name, values=values)},
            rows=np.arange(len(values)),
        )

    def _repeated_headings(self, lines: Indices) -> Column:
        """Return a wide table's times as a column, once for each of some lines."""
        return Column(
            origin=self._first.origin,
            name="its heading",
            values=text_array(self._headings * len(lines)),
            lines=lines.repeat(len(self._headings)),
        )

    def _in_window(
        self, selection: _Selection, names: Sequence[str], window: TableOptions
    ) -> tuple[_Selection, np.ndarray, np.ndarray]:
        """Return the current rows in the window, their times, and those of the values outside."""
        if selection.time is None:
            times = infinite_times(len(selection.rows), self._options.dated)
            return selection, times, times[:0]
        times = parse_times(selection.time, selection.rows, self._options, self._style)
        inside = _inside(times, window, selection.time)
        current = _current(selection, times, window)
        beyond = current & ~inside
        outside = times[beyond][self._has_value(selection.columns, names, selection.rows[beyond])]
        kept = current & inside
        if not self._options.dated:
            refuse_calendar_codes(selection.time, times[kept], selection.groups[kept])
        return selection.take(kept), times[kept], outside


def _distinct(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _current(selection: _Selection, times: np.ndarray, window: TableOptions) -> Mask:
    """Return which rows were the latest for their group and time, on the date that is asked for."""
    published = selection.published
    known = np.ones(len(times), dtype=bool)
    if published is None:
        return known
    if window.known_on is not None:
        known = published <= window.known_on
    if window.every_vintage or not known.any():
        return known
    pairs = np.column_stack([selection.groups, times.astype(float)])
    _, pair = np.unique(pairs, axis=0, return_inverse=True)
    dates = published.astype(float)
    latest = np.full(len(times), -np.inf)
    np.maximum.at(latest, pair[known], dates[known])
    return known & (dates == latest[pair])


def _inside(times: np.ndarray, window: TableOptions, column: Column) -> Mask:
    """Return which times are in the window, as some must be. An infinite one is in any."""
    inside = np.ones(len(times), dtype=bool)
    if window.first is not None:
        inside &= times >= window.first
    if window.last is not None:
        inside &= times <= window.last
    inside |= ~np.isfinite(times)
    if len(times) and not inside.any():
        raise column.origin.error(
            f"the times run from {times.min()} to {times.max()}, and none is in the window. "
            "Check [data] from and until, and [time].",
            column=column.name,
        )
    return inside
