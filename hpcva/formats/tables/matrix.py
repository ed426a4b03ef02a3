"""Read a matrix that has labels above its columns and before its rows."""

from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.tables.body import read_body
from hpcva.formats.tables.cells import Column, Row, Sheet, text_array
from hpcva.formats.tables.header import header_rank
from hpcva.formats.tables.labels import refuse_stray_bytes
from hpcva.formats.tables.numeric import NumberStyle, number_style, parse_numbers
from hpcva.formats.tables.source import open_sheet
from hpcva.formats.tables.table import TableOptions

_NO_HEADING = "\n"  # a name that no header has, so that the first row of several cells is taken


@dataclass(frozen=True)
class Matrix:
    """The labels of a matrix's `rows`, the `headings` of its `columns`, and its numbers' style."""

    rows: Column
    headings: Column
    columns: list[Column]
    style: NumberStyle

    def numbers(self) -> Floats:
        """Return the numbers, with NaN for none. A wrong label explains more, so check it first."""
        rows = np.arange(len(self.rows.lines))
        return np.column_stack([parse_numbers(column, rows, self.style) for column in self.columns])


def read_matrix(path: Path, headings: list[str], options: TableOptions) -> Matrix:
    """Read a matrix, whose header is found by the `headings` that it should have.

    The cell in its corner may hold anything, and may be absent, as in R's `write.table`.
    """
    sheet = open_sheet(path, headings, [], options)
    if header_rank(sheet.header.cells, headings).names < min(len(headings), 2):
        sheet = open_sheet(path, [_NO_HEADING], headings, options)  # A row's label is no header.
    sheet = _with_corner(sheet)
    line, header = sheet.header
    places = [f"\n{place}" for place in range(len(header))]  # Headings may be blank or repeated.
    body = read_body(replace(sheet, header=Row(line, places)), places, timed=False)
    labels, *columns = (
        replace(column, name=heading)
        for heading, column in zip(header, body.columns.values(), strict=True)
        if heading or not column.blank.all()
    )
    refuse_stray_bytes(labels)
    cells = text_array([column.name for column in columns])
    found = Column(sheet.origin, "", cells, np.full(len(cells), line))
    return Matrix(labels, found, columns, number_style(options, sheet, body.sample))


def _with_corner(sheet: Sheet) -> Sheet:
    """Return the sheet with a cell in its corner, if its header is one cell short of its rows."""
    rows = iter(sheet.rows)
    first = list(islice(rows, 1))
    line, header = sheet.header
    if first and len(first[0].cells) == len(header) + 1 and first[0].cells[-1]:
        header = ["", *header]
    return replace(sheet, header=Row(line, header), rows=chain(first, rows))
