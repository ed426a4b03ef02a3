"""Rows and columns of text: the form that every kind of source is brought to."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from hpcva.errors import InputError

MAX_BYTES = 256 * 2**20  # of a file, and of a workbook once unpacked
MAX_ROWS = 2_000_000
MAX_COLUMNS = 16_384
MAX_LINE_LENGTH = 1_000_000
HEADER_ROWS = 100  # how far down the header is looked for

_WHOLE = re.compile(r"(-?)(\d+)(?:[.,](?!000$)0+)?")  # but 3.000 may be three thousand


class StoredNumber(str):
    """A cell that its source holds as a number, so that no decimal convention applies to it."""


class Row(NamedTuple):
    """The cells of one row, without surrounding white space."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Origin:
    """How messages name a source and the places in it."""

    name: str
    unit: str = "line"

    def error(self, message: str, line: int = 0, column: str | None = None) -> InputError:
        place = self.name
        if line:
            place += f", {self.unit} {line}"
        if column is not None:
            place += f", column {quote(column)}"
        return InputError(f"{place}: {message}")


@dataclass(frozen=True)
class Sheet:
    """A header and the rows under it, which can be read once."""

    origin: Origin
    header: Row
    rows: Iterator[Row]
    separator: str | None = None  # None where the source keeps its cells apart by itself


@dataclass(frozen=True)
class Column:
    """The cells of one column, with the line of each."""

    origin: Origin
    name: str
    cells: list[str]
    lines: list[int]

    def take(self, rows: Iterable[int]) -> "Column":
        rows = list(rows)
        cells, lines = [self.cells[i] for i in rows], [self.lines[i] for i in rows]
        return Column(self.origin, self.name, cells, lines)

    def line_of(self, cell: str) -> int:
        return self.lines[self.cells.index(cell)]

    def error(self, cell: str, complaint: str) -> InputError:
        """An error at the first cell with this text. The complaint follows the quoted text."""
        subject = quote(cell) if cell else "an empty cell"
        return self.origin.error(f"{subject} {complaint}", self.line_of(cell), self.name)


def quote(text: str) -> str:
    """Text from a file, made safe and short enough for a message."""
    return repr(shorten(text))


def shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def fold(text: str) -> str:
    """Text without the differences of case and spacing that a reader would overlook."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().replace("_", " ").split())


def canonical(cell: str) -> str:
    """A cell in the form in which it is compared with the user's text: 3, 03 and 3.0 are equal."""
    if whole := _WHOLE.fullmatch(cell.strip()):
        return whole[1] + (whole[2].lstrip("0") or "0")
    return fold(cell)


def to_cell(value: object) -> str:
    """A value from a workbook or a data frame as a cell, with no loss of precision."""
    match value:
        case None:
            return ""
        case bool():
            return str(value)
        case numbers.Integral() | Decimal():
            return StoredNumber(value)
        case numbers.Real():
            return StoredNumber(float(value))
        case datetime.date():
            return value.isoformat()
    return str(value).strip()
