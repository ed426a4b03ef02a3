"""The options with which a table is read, and the table that results."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcva.arrays import Mask

Where = Mapping[str, str | Sequence[str]]  # for some columns, the text or texts that a row may have


class Label(str):
    """In a `Where`, a text that a cell must have just as it is written, and that none need have."""


@dataclass(frozen=True)
class TableOptions:
    """How to read a table, as an input's [data] says. What is None is worked out from the file.

    Attributes:
        time: The time column, or the columns that give a date together. With none, all times
            are infinite.
        dated: Whether the times are dates rather than numbers.
        period: One of PERIODS, if each time is a week or a month. It stands for its last day.
        wide: Whether the times are the headings of the columns, and each row is a series.
        first, last: The inclusive window. Rows outside it are dropped before their numbers are
            checked. An infinite time is in every window.
        where: The rows to keep.
        expected: Further texts that the file should hold, which help to tell its code page.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        missing: Cell texts that mean missing, beside the usual ones.
        member: The file to take from a .zip archive.
        as_of: The column that says when each row was published. Of the rows for one group and
            time, only the last published count, unless `every_vintage`.
        known_on: Rows that were published later are dropped.
        genuine: Numbers that are values, though they look like codes for none.
        clocked: Whether times of day matter.
        zone: The offset from UTC to which times are brought if they state their own.
    """

    time: str | Sequence[str]
    dated: bool
    period: str | None = None
    wide: bool = False
    first: np.datetime64 | float | None = None
    last: np.datetime64 | float | None = None
    where: Where = field(default_factory=dict)
    encoding: str | None = None
    expected: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    member: str | None = None
    as_of: str | None = None
    known_on: np.datetime64 | float | None = None
    every_vintage: bool = False
    genuine: tuple[float, ...] = ()
    clocked: bool = False
    zone: datetime.timedelta | None = None


@dataclass(frozen=True, kw_only=True)
class Table:
    """Rows in order of time. Rows with equal times are all kept, in the order of the file.

    Attributes:
        source: How messages name the file.
        times: The times as they are written, as float64 or datetime64[s]. Among dates, NaT stands
            for an infinite time.
        columns: The numbers in each column that was asked for, with NaN for no value.
        lines: The line of each row in its file, sheet or frame, counted from 1.
        groups: The index of each row's label among those that were asked for, or 0 with no groups.
        strays: For each label that was not asked for, how many of its values are left out.
        outside: The times of the values that the window leaves out.
        sides: For each cell of the first column, -1 if it is a limit such as <1, and 1 for >1. It
            is twice that for ≤ and ≥, and 0 for a plain number.
        published: When each row was published, if the table has vintages.
        genuine: Numbers that are values, though they look like codes for none.
    """

    source: str
    times: np.ndarray
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    groups: np.ndarray
    strays: Mapping[str, int]
    outside: np.ndarray
    sides: np.ndarray
    published: np.ndarray | None = None
    genuine: tuple[float, ...] = ()

    def take(self, rows: Mask) -> "Table":
        return replace(
            self,
            times=self.times[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            lines=self.lines[rows],
            groups=self.groups[rows],
            sides=self.sides[rows],
            published=None if self.published is None else self.published[rows],
        )
