"""The rows under a header into columns, without the rows that clearly hold no data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hpcva.formats.tables.cells import Column, Sheet
from hpcva.formats.tables.header import locate
from hpcva.formats.tables.numeric import is_number
from hpcva.formats.tables.times import is_time

_SAMPLE_CELLS = 20_000
_COMMENT = re.compile(r"#(?!#*$|N/A$|[A-Z/0]+[!?]$)")  # but not #### or #REF! from a spreadsheet
_SUMMARY = re.compile(
    r"(grand )?(totals?|totale|sum|summe|gesamt|mean|average)\b|[^\W\d]+:", re.IGNORECASE
)
_PROSE = re.compile(r"[^\W\d]{3}|^\D*$")


@dataclass(frozen=True)
class Body:
    """The wanted columns, and the top of every column, to show how the file writes numbers."""

    columns: dict[str, Column]
    sample: list[tuple[str, ...]]


class _Record(NamedTuple):
    """What is kept of a row, so that the columns nobody wants take no memory."""

    line: int
    cells: list[str]  # the wanted ones, the time first
    label: str  # the first cell that is not empty
    width: int
    overflows: bool  # it has text beyond the end of the header


def read_body(sheet: Sheet, names: Sequence[str], timed: bool) -> Body:
    """Collect the named columns. Only if the first is a time can notes be told from the data."""
    positions = locate(sheet, names)
    header = sheet.header.cells
    records: list[_Record] = []
    sample: list[list[str]] = []
    for line, cells in sheet.rows:
        width = len(cells)
        wanted = [cells[i] if i < width else "" for i in positions]
        if not any(cells) or (width == len(header) and not any(wanted)):
            continue
        # Files joined end to end repeat the header.
        if (cells == header or _COMMENT.match(cells[0])) and not is_time(wanted[0]):
            continue
        label = next(filter(None, cells))
        records.append(_Record(line, wanted, label, width, any(cells[len(header) :])))
        if width == len(header) and len(sample) * width < _SAMPLE_CELLS:
            sample.append(cells)

    records = _without_notes(records) if timed else records
    if not records:
        raise sheet.origin.error("there are no rows of data under the header.", sheet.header.line)
    _check_widths(records, sheet)
    lines = [record.line for record in records]
    columns = {
        name: Column(sheet.origin, name, [record.cells[i] for record in records], lines)
        for i, name in enumerate(names)
    }
    return Body(columns, list(zip(*sample, strict=True)))


def _is_note(record: _Record) -> bool:
    """Whether a row has words or nothing for a time, and no numbers to lose."""
    time, *values = record.cells
    return bool(_PROSE.search(time)) and not is_time(time) and not any(map(is_number, values))


def _is_summary(record: _Record) -> bool:
    """Whether a row has no time, and a label such as "Total" or "Source:"."""
    time = record.cells[0]
    return bool(_SUMMARY.match(record.label) and _PROSE.search(time)) and not is_time(time)


def _without_notes(records: list[_Record]) -> list[_Record]:
    """Drop the units and rules above the data, and the notes and totals below."""
    start, end = 0, len(records)
    while start < end and _is_note(records[start]):
        start += 1
    while start < end and (_is_note(records[end - 1]) or _is_summary(records[end - 1])):
        end -= 1
    return records[start:end]


def _check_widths(records: list[_Record], sheet: Sheet) -> None:
    """Refuse a ragged row, whose cells may have slipped into the wrong columns.

    Rows may differ from the header by empty cells at the end, if they all do so alike.
    """
    header = sheet.header.cells
    named = max((i for i, name in enumerate(header, 1) if name), default=0)
    alike = len({record.width for record in records}) == 1
    for record in records:
        if record.width == len(header) or (
            alike and record.width >= named and not record.overflows
        ):
            continue
        remedy = (
            "Put quotation marks around a cell that holds the separator"
            if record.width > len(header)
            else "Give every column a cell, empty if need be"
        )
        raise sheet.origin.error(
            f"the header has {len(header)} cells but this row has {record.width}. {remedy}, "
            f"or set [data] separator if it is not {sheet.separator!r}.",
            record.line,
        )
