"""The rows and columns to which every kind of source is brought, and the limits on their size."""

import datetime
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.errors import InputError
from hpcva.formats.text import fold

MEGABYTE = 2**20
MAX_BYTES = 256 * MEGABYTE  # of a file, packed or unpacked
MAX_ROWS = 2_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_LINE_LENGTH = 1_000_000
HEADER_ROWS = 100  # how far down the header is looked for

_QUOTED_LENGTH = 60  # characters of a cell that a message shows
_WHOLE = re.compile(r"(-?)(\d+)(?:[.,](?!000$)0+)?")  # but 3.000 may be three thousand

Finding = TypeVar("Finding")


class StoredNumber(str):
    """A cell that its source holds as a number, so that no decimal convention applies to it."""


class Row(NamedTuple):
    """The cells of one row, without surrounding white space."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class TableOrigin:
    """How messages name a source, and whether they count its lines or its rows."""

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
class Column:
    """The values of one column, with the line of each.

    The values are a NumPy array of texts, or a data frame's own array of numbers or of dates.
    """

    origin: TableOrigin
    name: str
    values: Any
    lines: Indices

    @property
    def holds_texts(self) -> bool:
        return self.values.dtype.kind == "O"

    @property
    def holds_numbers(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @property
    def holds_dates(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def numbers(self) -> Floats:
        """The values of a column that holds numbers, with NaN where it is blank."""
        return self.values.to_numpy(float, na_value=np.nan)

    @property
    def blank(self) -> Mask:
        return self.values == "" if self.holds_texts else np.asarray(self.values.isna())

    @cached_property
    def cells(self) -> np.ndarray:
        """The values as texts, which is how labels are matched and how messages show them."""
        return self.values if self.holds_texts else to_cells(self.values)

    def analysed(self, analysis: Callable[..., Finding], *arguments: Hashable) -> Finding:
        """Return `analysis(self, *arguments)`, found once however many series share the column."""
        key = (analysis, *arguments)
        if key not in self._findings:
            self._findings[key] = analysis(self, *arguments)
        return self._findings[key]

    @cached_property
    def _findings(self) -> dict[Hashable, Any]:
        return {}

    def take(self, rows: Indices) -> "Column":
        return replace(self, values=self.values[rows], lines=self.lines[rows])

    def line_of(self, cell: str) -> int:
        return int(self.lines[self.cells.tolist().index(cell)])

    def error(self, cell: str, complaint: str) -> InputError:
        """Return an error at the first cell with this text. The complaint follows the text."""
        subject = quote(cell) if cell else "an empty cell"
        return self.origin.error(f"{subject} {complaint}", self.line_of(cell), self.name or None)


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """A header and what lies under it.

    Attributes:
        rows: The rows of a text file or a workbook, which can be read once.
        columns: The columns of a data frame, which stand in place of rows.
        separator: What parts the cells of a text file.
    """

    origin: TableOrigin
    header: Row
    rows: Iterable[Row] = ()
    columns: Sequence[Column] = ()
    separator: str | None = None


def quote(text: str) -> str:
    """Return text from a file in a form that is safe and short enough for a message."""
    return repr(shorten(text))


def shorten(text: str) -> str:
    return text if len(text) <= _QUOTED_LENGTH else text[: _QUOTED_LENGTH - 3] + "..."


def canonical(cell: str) -> str:
    """Return the form in which a cell is compared with the user's text: 3, 03 and 3.0 are equal."""
    if whole := _WHOLE.fullmatch(cell.strip()):
        return whole[1] + (whole[2].lstrip("0") or "0")
    return fold(cell)


def text_array(cells: Sequence[str]) -> np.ndarray:
    return np.array(cells, dtype=object)


def to_cells(values: Any) -> np.ndarray:
    """Return a pandas array as an array of cells."""
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return text_array(["" if blank else to_cell(value) for value, blank in pairs])


def to_cell(value: object) -> str:
    """Return a value from a workbook or a data frame as a cell, with no loss of precision."""
    match value:
        case None:
            return ""
        case str() | bool():
            return str(value).strip()
        case numbers.Integral() | Decimal():
            return StoredNumber(value)
        case numbers.Real():
            return StoredNumber(float(value))
        case datetime.date():
            return value.isoformat()
    return str(value).strip()
