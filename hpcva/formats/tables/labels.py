"""Compare the labels in cells, and keep a label from being run as a formula."""

import difflib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from hpcva.arrays import Indices
from hpcva.formats.tables.cells import Column, StoredNumber, canonical
from hpcva.formats.text import STRAY_BYTE, fold

_FORMULA = re.compile(r"'*\s*[=+@-]")  # how a cell begins that a spreadsheet would run
_ALIKE = 0.75  # the share of their letters that a label and its misspelling have in common


def guarded(text: str) -> str:
    """Return text for a CSV file, after a quote if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(cell: str) -> str:
    """Return a cell without the quote that `guarded` puts before it."""
    return cell[1:].strip() if cell.startswith("'") and _FORMULA.match(cell) else cell


def as_texts(wanted: str | Sequence[str]) -> Sequence[str]:
    return [wanted] if isinstance(wanted, str) else wanted


def label_of(cell: str) -> str:
    """Return a cell as a group's label: as it is written, or 3 for a number stored as 3.0."""
    return canonical(cell) if isinstance(cell, StoredNumber) else unguarded(cell)


def refuse_stray_bytes(column: Column) -> None:
    """Refuse a label that could not be decoded, since its rows would pass for another's."""
    if not column.holds_texts:
        return
    garbled = next(filter(STRAY_BYTE.search, dict.fromkeys(column.cells)), None)
    if garbled:
        raise column.error(
            garbled, "is not UTF-8, as the rest of the file is. Retype it, or set [data] encoding."
        )


def label_indices(labels: Sequence[str], cells: Iterable[str]) -> Indices:
    """Return each cell's index among the labels, or -1. An exact match wins over a loose one."""
    cells = list(cells)
    exact = {label: index for index, label in enumerate(labels)}
    written = set(map(label_of, cells))
    loose = {loose_form(label): index for label, index in exact.items() if label not in written}
    indices = {
        cell: exact.get(label_of(cell), loose.get(loose_form(cell), -1)) for cell in set(cells)
    }
    return np.array([indices[cell] for cell in cells], dtype=np.int64)


def misspelt(cell: str, labels: Sequence[str]) -> str | None:
    """Return the label that a cell seems to stand for. 'site 1' is no misspelling of 'site 2'."""
    by_form = {canonical(label): label for label in labels}
    if label := by_form.get(canonical(cell)):
        return label
    others = [form for form in by_form if _without_digits(form) != _without_digits(cell)]
    close = difflib.get_close_matches(canonical(cell), others, n=1, cutoff=_ALIKE)
    return by_form[close[0]] if close else None


def loose_form(text: str) -> str:
    """Return the form in which a cell meets a condition, whatever its case and spacing."""
    return canonical(text.lstrip("'") if _FORMULA.match(text) else text)


def _without_digits(label: str) -> str:
    return "".join(letter for letter in fold(label) if not letter.isdigit())
