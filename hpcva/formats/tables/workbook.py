"""An .xlsx workbook into rows."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

import openpyxl

from hpcva.errors import InputError, suggest
from hpcva.formats.tables.cells import (
    HEADER_ROWS,
    MAX_BYTES,
    MAX_ROWS,
    Origin,
    Row,
    Sheet,
    fold,
    quote,
    to_cell,
)
from hpcva.formats.tables.header import count_names

MAX_CELLS = 20_000_000  # empty ones included: a tiny file can put a cell far out in every row


def read_workbook(data: bytes, names: Sequence[str], title: str | None, file: Origin) -> Sheet:
    """The sheet with this title, or else the one visible sheet whose header has the names."""
    with _openpyxl_errors(file):
        _check_unpacked_size(data, file)
        with _load(data, results=True) as results, _load(data, results=False) as formulas:
            title, header = _choose_sheet(results, names, title, file)
            origin = Origin(f"{file.name}, sheet {quote(title)}", "row")
            width = len(header.cells)
            rows = list(_rows(results[title], formulas[title], width, origin))
    body = (
        Row(line, cells[:width] + [""] * (width - len(cells)))
        for line, cells in rows
        if line > header.line
    )
    return Sheet(origin, header, body)


@contextmanager
def _openpyxl_errors(file: Origin) -> Iterator[None]:
    """A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, with any exception."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise file.error(
            f"this is not a readable .xlsx workbook ({quote(str(error))}). "
            "Save the table as CSV or .xlsx."
        ) from error


def _check_unpacked_size(data: bytes, file: Origin) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise file.error(
                f"the workbook unpacks to more than {MAX_BYTES >> 20} MB. Save the sheet as CSV."
            )


def _load(data: bytes, *, results: bool) -> closing[Any]:
    return closing(
        openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=results, keep_links=False
        )
    )


def _choose_sheet(
    book: Any, names: Sequence[str], title: str | None, file: Origin
) -> tuple[str, Row]:
    if title is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [sheet for sheet in book.worksheets if sheet.title == title] or [
            sheet for sheet in book.worksheets if fold(sheet.title) == fold(title)
        ]
        if not sheets:
            hint = suggest(title, book.sheetnames)
            raise file.error(f"[data] sheet: there is no sheet {quote(title)}. {hint}")

    headers = {sheet.title: header for sheet in sheets if (header := _header(sheet, names))}
    if not headers:
        raise file.error(f"there is no header in the first {HEADER_ROWS} rows.")
    found = {title: count_names(header.cells, names) for title, header in headers.items()}
    complete = [title for title in found if found[title] == len(names)]
    if len(complete) > 1:
        raise file.error(
            f"the sheets {quote(complete[0])} and {quote(complete[1])} both have these columns. "
            f'Choose one: set [data] sheet = "{complete[0]}".'
        )
    best = max(found, key=found.__getitem__)
    return best, headers[best]


def _header(sheet: Any, names: Sequence[str]) -> Row | None:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    top = islice(sheet.iter_rows(values_only=True), HEADER_ROWS)
    rows = [Row(line, list(map(to_cell, values))) for line, values in enumerate(top, 1)]
    return max(
        (row for row in rows if any(row.cells)),
        key=lambda row: (count_names(row.cells, names), sum(map(bool, row.cells)) > 1),
        default=None,
    )


def _rows(results: Any, formulas: Any, width: int, origin: Origin) -> Iterator[Row]:
    formulas.reset_dimensions()
    size = 0
    for line, (cells, written) in enumerate(zip(results.rows, formulas.values, strict=True), 1):
        size += max(len(cells), width) if cells else 0
        if line > MAX_ROWS or size > MAX_CELLS:
            raise origin.error(f"there are more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells.")
        if cells:
            yield Row(line, list(map(_cell, cells, written)))


def _cell(cell: Any, written: object) -> str:
    value = cell.value
    if value is None and cell.data_type == "n":
        value = written  # a formula that was never calculated must not pass for a blank
    elif isinstance(value, datetime):  # held as a fraction of a day, it can fall short of midnight
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
    return to_cell(value)
