"""Decide how a column writes its numbers, and read them.

A number may have either decimal mark, and any usual grouping of thousands. A cell such as 1.234,
which is a different number under each mark, is refused unless other cells settle the mark.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.errors import InputError
from hpcva.formats.tables.cells import Column, Sheet, StoredNumber, canonical
from hpcva.formats.tables.table import TableOptions

_MISSING = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "#n/a", "#na", "<na>"}
)
_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u2009\u202f"  # these group thousands whatever the decimal mark
_MINUS = "-−–"
_LIMIT = re.compile(r"(<=|>=|[<>≤≥])\s*(.+)", re.DOTALL)
_SIDES = {"<": -1, ">": 1, "<=": -2, "≤": -2, ">=": 2, "≥": 2}
_UNDETECTED = ("lod", "loq", "lloq", "blq", "bql", "bloq", "bld", "bdl", "dl")
_LONGEST_EXAMPLE = 20  # characters of a cell that a message offers as a value of `missing`


def _pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number that has this decimal mark."""
    group = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    western = rf"[1-9]\d{{0,2}}(?P<group>{group})\d{{3}}(?:(?P=group)\d{{3}})*"
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][{_MINUS}+]?\d+)?"
    grouped = rf"(?:{western}|{indian})(?:[{mark}]\d*)?"
    return re.compile(rf"[{_MINUS}+]?(?:{plain}|{grouped})", re.ASCII)


def _translation(mark: str) -> dict[int, str | None]:
    """Return the table that turns such a number into one that `float` reads."""
    changes: dict[str, str | None] = dict.fromkeys(_OTHER_MARK[mark] + _SPACERS)
    changes |= dict.fromkeys(_MINUS, "-")
    changes |= {mark: ".", "d": "e", "D": "e"}
    return str.maketrans(changes)


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER_MARK}
_TO_PYTHON = {mark: _translation(mark) for mark in _OTHER_MARK}


@dataclass(frozen=True, kw_only=True, eq=False)
class NumberStyle:
    """What is known of how a file writes numbers, beyond the column that is being read.

    Attributes:
        decimal: The decimal mark, if the user has set it.
        missing: The user's own codes for no value, in canonical form.
        comma_separated: Whether commas part the file's cells.
        sample: The cells at the top of the file.
    """

    decimal: str | None
    missing: frozenset[str]
    comma_separated: bool
    sample: Sequence[str]

    @cached_property
    def sample_marks(self) -> set[str]:
        """The decimal marks that the sample's cells prove."""
        return set(_proven_marks(self.sample))

    def is_code(self, cell: str) -> bool:
        """Return whether a cell is one of the user's codes for no value."""
        return bool(self.missing) and canonical(cell) in self.missing


def number_style(options: TableOptions, sheet: Sheet, sample: Sequence[str]) -> NumberStyle:
    """Return what the user's keys, a sheet and a sample of its cells say of its numbers."""
    return NumberStyle(
        decimal=options.decimal,
        missing=frozenset(map(canonical, options.missing)),
        comma_separated=sheet.separator == ",",
        sample=sample,
    )


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def has_value(column: Column, style: NumberStyle) -> Mask:
    """Return which cells are neither blank nor a code for no value."""
    if column.holds_numbers:
        return ~np.isnan(_stored_numbers(column, style))
    absent = [cell.casefold() in _MISSING or style.is_code(cell) for cell in column.cells]
    return ~np.array(absent, dtype=bool)


def without_limits(column: Column, style: NumberStyle) -> tuple[Column, Indices]:
    """Return a column with cells such as <1 as plain numbers, and each cell's `Table.sides`."""
    sides = np.zeros(len(column.lines), dtype=int)
    if not column.holds_texts:
        return column, sides
    cells = column.cells.copy()
    for row, cell in enumerate(column.cells):
        if (limit := _limit(cell)) and not style.is_code(cell):
            sides[row] = _SIDES[limit[1]]
            cells[row] = limit[2]
    return replace(column, values=cells), sides


def parse_numbers(column: Column, rows: Indices, style: NumberStyle) -> Floats:
    """Return the numbers in some rows of a column, with NaN for no value.

    The column's other rows serve as evidence of the decimal mark.
    """
    chosen = column.take(rows)
    if chosen.holds_numbers:
        values = _stored_numbers(chosen, style)
        if (infinite := np.isinf(values)).any():
            raise _not_a_number(chosen.cells[infinite][0], "is not a finite number", chosen)
        return values
    cells = chosen.cells.tolist()
    if style.missing:
        cells = ["" if style.is_code(cell) else cell for cell in cells]
    mark = style.decimal or _decimal_mark(cells, chosen, column, style)
    return np.array([_parse(cell, mark, chosen) for cell in cells], dtype=float)


def _stored_numbers(column: Column, style: NumberStyle) -> Floats:
    """Return a frame's own numbers, with NaN for the user's codes for no value."""
    codes = []
    for code in style.missing:
        with suppress(ValueError):
            codes.append(float(code))
    values = column.numbers
    return np.where(np.isin(values, codes), np.nan, values)


def _parse(cell: str, mark: str, column: Column) -> float:
    if isinstance(cell, StoredNumber):
        value = float(cell)
    elif _PATTERNS[mark].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON[mark]))
    elif cell.casefold() in _MISSING:
        value = math.nan
    else:
        raise _refusal(cell, mark, column)
    if math.isinf(value):
        raise _not_a_number(cell, "is not a finite number", column)
    return value


def _refusal(cell: str, mark: str, column: Column) -> InputError:
    """Return the error that says why a cell is no number, and what to do about it."""
    if is_number(cell):
        return column.error(
            cell,
            f'is not a number with "{mark}" as the decimal mark. Correct the cell, or, if the '
            f'whole file is written so, set [data] decimal = "{_OTHER_MARK[mark]}".',
        )
    if cell.lstrip("+-").casefold() in ("inf", "infinity"):
        return _not_a_number(cell, "is not a finite number", column)
    if _limit(cell):
        return column.error(
            cell, "is a limit, not a number. If this is a measurement, give it censored = true."
        )
    if cell.casefold().lstrip("< ") in _UNDETECTED:
        return column.error(
            cell,
            "does not say what the limit is. Write it, as in <0.5, and give the measurement "
            "censored = true. To leave such cells out would bias the fit.",
        )
    return _not_a_number(cell, "is not a number", column)


def _not_a_number(cell: str, complaint: str, column: Column) -> InputError:
    example = f' = ["{cell}"]' if len(cell) <= _LONGEST_EXAMPLE and cell.isprintable() else ""
    return column.error(
        cell, f"{complaint}. Correct it, or, if it means no value, set [data] missing{example}."
    )


def _limit(cell: str) -> re.Match[str] | None:
    match = _LIMIT.fullmatch(cell)
    return match if match and is_number(match[2]) else None


def _decimal_mark(cells: list[str], chosen: Column, column: Column, style: NumberStyle) -> str:
    """Return the mark that the cells prove, or else their column, or else the rest of the file."""
    ambiguous = next(filter(_is_ambiguous, cells), None)
    if ambiguous is None:
        return next(_proven_marks(cells), ".")

    mark = ambiguous[-4]
    proven = set(_proven_marks(cells)) or column.analysed(_column_marks) or style.sample_marks
    if style.comma_separated and mark == ".":
        if proven != {","}:
            return "."
    elif len(proven) == 1:
        return next(iter(proven))
    raise chosen.error(
        ambiguous,
        f"could be {ambiguous.replace(mark, '')} or a number with three decimals. Set [data] "
        f'decimal = "{_OTHER_MARK[mark]}" for the first, or decimal = "{mark}" for the second.',
    )


def _column_marks(column: Column) -> set[str]:
    return set(_proven_marks(column.cells))


def _marks(cell: str) -> str:
    """Return the decimal marks under which a cell is a number."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell))


def _proven_marks(cells: Iterable[str]) -> Iterator[str]:
    """Yield the mark of each cell that can be read in only one way, such as 0,5 or 1,234.5."""
    marked = (cell for cell in cells if not cell.isdigit() and not isinstance(cell, StoredNumber))
    return (marks for marks in map(_marks, marked) if len(marks) == 1)


def _is_ambiguous(cell: str) -> bool:
    """Return whether a cell, such as 1.234, is a different number under each decimal mark."""
    three_after_mark = cell[-4:-3] in _OTHER_MARK
    return three_after_mark and not isinstance(cell, StoredNumber) and _marks(cell) == ".,"
