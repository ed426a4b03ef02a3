"""A family's values by label, from a long table or from a matrix."""

from collections.abc import Collection, Iterable, Sequence
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.formats.tables import Table, TableOptions, TableReader
from hpcva.formats.tables.cells import Column, quote
from hpcva.formats.tables.labels import label_of
from hpcva.formats.tables.matrix import read_matrix
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.sentinels import check_sentinels
from hpcva.formats.toml.data.sources import refuse_rows

_Labels = tuple[str, ...]  # one for each of a family's indices
_NO_NUMBER = "there is no number. Fill it in, with 0 if that is meant."


def long_values(
    path: Path, options: TableOptions, indices: Sequence[IndexLabels], column: str
) -> tuple[dict[str, Any], list[str]]:
    """Return the values in a table that has a column for each index, and any cautions.

    Every label needs a row. With several indices, a combination that has none is zero.
    """
    reader = TableReader(path, [column], [index.name for index in indices], options)
    keys = [reader.column(index.name) for index in indices]
    for index, key in zip(indices, keys, strict=True):
        index.refuse_strays(key, "Correct it, add it there, or choose the other rows with where.")
    rows = _places(keys, "Remove one, or choose rows with where.")
    table = reader.table([column])
    values = table.columns[column]
    refuse_rows(table, np.isnan(values), _NO_NUMBER, column)
    cautions = check_sentinels(table, column, np.arange(len(values)))
    if len(indices) == 1:
        found = {label for (label,) in rows}
        indices[0].refuse_lacking(reader.source, found, "row", "Add one, or remove the label.")
        return {label: float(values[rows[label,]]) for label in indices[0].labels}, cautions
    _refuse_absent(reader.source, indices, rows)
    return _nested(rows, values), cautions


def _refuse_absent(source: str, indices: Sequence[IndexLabels], rows: Collection[_Labels]) -> None:
    """Refuse a table of pairs that lacks a label, which would cut it off from all the others.

    A network's node may have links in only one direction, and so be in only one of two columns with
    the same labels. That is not believed of a table that has most of the pairs.
    """
    is_dense = 2 * len(rows) > prod(len(index.labels) for index in indices)
    columns = [{labels[place] for labels in rows} for place in range(len(indices))]
    remedy = "If all its values are zero, give it one row with a 0."
    for index, found in zip(indices, columns, strict=True):
        alike = [x for y, x in zip(indices, columns, strict=True) if y.declared == index.declared]
        index.refuse_lacking(source, set().union(*alike), "row", remedy)
        if is_dense:
            index.refuse_lacking(source, found, f"row in the column {quote(index.name)}", remedy)


def matrix_values(
    path: Path, options: TableOptions, first: IndexLabels, second: IndexLabels
) -> tuple[dict[str, Any], list[str]]:
    """Return the values in a whole matrix, whose rows are of the `first` index, and cautions."""
    matrix = read_matrix(path, list(second.labels), options)
    origin = matrix.rows.origin
    layout = (
        f"The rows of this matrix are of {first.name}, and its columns of {second.name}. If it is "
        "a long table, name its column of values."
    )
    second.refuse_strays(matrix.headings, f"Correct it, or add it there. {layout}")
    first.refuse_strays(matrix.rows, f"Correct it, or add it there. {layout}")
    rows = [label for (label,) in _places([matrix.rows], "Remove one.")]
    columns = [label for (label,) in _places([matrix.headings], "Remove one.")]
    first.refuse_lacking(origin.name, set(rows), "row", "Add one, or remove the label.")
    second.refuse_lacking(origin.name, set(columns), "column", "Add one, or remove the label.")
    values = matrix.numbers()
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise origin.error(_NO_NUMBER, matrix.rows.lines[row], columns[column])
    lines = matrix.rows.lines.repeat(len(columns))
    cautions = _check_codes(origin.name, second.name, values.ravel(), lines, options)
    return _nested(product(rows, columns), values.ravel()), cautions


def _check_codes(
    source: str, name: str, values: Floats, lines: Indices, options: TableOptions
) -> list[str]:
    """Check a matrix's values for codes such as -999, as if they were one column of this name."""
    zeros = np.zeros(len(values), dtype=int)
    table = Table(
        source=source,
        times=zeros,
        columns={name: values},
        lines=lines,
        groups=zeros,
        strays={},
        outside=zeros[:0],
        sides=zeros,
        genuine=options.genuine,
    )
    return check_sentinels(table, name, np.arange(len(values)))


def _places(keys: Sequence[Column], remedy: str) -> dict[_Labels, int]:
    """Return the place of each combination of labels in some columns. None may come twice."""
    places: dict[_Labels, int] = {}
    origin = keys[0].origin
    lines = keys[0].lines
    for place, labels in enumerate(zip(*(map(label_of, key.cells) for key in keys), strict=True)):
        if (first := places.setdefault(labels, place)) != place:
            raise origin.error(
                f"{', '.join(map(quote, labels))} is repeated from {origin.unit} {lines[first]}. "
                f"{remedy}",
                lines[place],
            )
    return places


def _nested(combinations: Iterable[_Labels], values: Floats) -> dict[str, Any]:
    """Return the values that are not zero, in tables that nest as their labels do."""
    root: dict[str, Any] = {}
    for labels, value in zip(combinations, values.tolist(), strict=True):
        if value:
            table = root
            for label in labels[:-1]:
                table = table.setdefault(label, {})
            table[labels[-1]] = value
    return root
