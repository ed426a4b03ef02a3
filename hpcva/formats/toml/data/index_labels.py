"""An index's labels, held against those of a table.

Labels are compared as they are written, since 007 and 7, or NA and Na, may well be two places.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hpcva.arrays import Mask
from hpcva.errors import InputError
from hpcva.formats.tables.cells import Column, canonical, quote
from hpcva.formats.tables.dates import MONTHS, date_fields
from hpcva.formats.tables.labels import label_of, misspelt
from hpcva.formats.toml.syntax.section import Section

_LIKE_A_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})")  # which a spreadsheet turns into one
_ABSENT_IN_PANDAS = ("NA", "N/A", "n/a", "None", "null", "NULL", "nan", "NaN")
_MOST_COMPARED = 2_000  # labels that are searched for a hint, which bounds the time


@dataclass(frozen=True)
class IndexLabels:
    """An index's `name` and `labels`, and the words that say where those are `declared`."""

    name: str
    labels: Sequence[str]
    declared: str

    @classmethod
    def declared_in(cls, document: Section, name: str, labels: Sequence[str]) -> Self:
        """Return an index with the key and the file from which it has its labels."""
        indices = document.table("model").table("indices")
        key = indices.text(name) if isinstance(indices.values[name], str) else name
        return cls(name, labels, f"[model.indices] {key} in {indices.origin(key).label}")

    def refuse_strays(self, column: Column, remedy: str, among: Mask | None = None) -> None:
        """Refuse a cell that is none of the labels, in all of a column or `among` some rows."""
        known = set(self.labels)
        suspects = column if among is None else column.take(np.flatnonzero(among))
        for cell in dict.fromkeys(suspects.cells):
            if (label := label_of(cell)) not in known:
                found = set(map(label_of, column.cells))
                lacking = [other for other in self.labels if other not in found]
                hint = _hint(label, lacking) or _hint(label, self.labels)
                raise suspects.error(cell, f"is not a label of {self.declared}. {hint}{remedy}")

    def refuse_lacking(self, source: str, found: Collection[str], what: str, remedy: str) -> None:
        """Refuse a table that has no row or column, as `what` says, for one of the labels."""
        lacking = [label for label in self.labels if label not in found]
        if not lacking:
            return
        others = f", nor for {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
        hint = ""
        if lacking[0] in _ABSENT_IN_PANDAS:
            hint = "pandas reads that label as no value, unless keep_default_na=False. "
        raise InputError(
            f"{source}: there is no {what} for {quote(lacking[0])}, which is a label of "
            f"{self.declared}{others}. {hint}{remedy}"
        )


def _hint(stray: str, labels: Sequence[str]) -> str:
    """Return a sentence on the label that a stray one may stand for, or nothing."""
    labels = labels[:_MOST_COMPARED]
    for label in labels:
        if _letters(label) == _letters(stray):
            return f"It differs from {quote(label)} only in case, spacing or punctuation. "
        if canonical(label) == canonical(stray):
            return f"A spreadsheet may have made it of {quote(label)}: keep labels as text. "
    if meant := _turned_into_date(stray, labels):
        return f"A spreadsheet may have made a date of {quote(meant)}: keep labels as text. "
    if meant := misspelt(stray, labels):
        return f"Did you mean {quote(meant)}? "
    return ""


def _letters(label: str) -> str:
    """Return a label without its case and spaces, and with one form of each accent and dash."""
    plain = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"[\s_]", "", re.sub("[‐‑–—−]", "-", plain))


def _turned_into_date(cell: str, labels: Iterable[str]) -> str | None:
    """Return the label, such as 5-9, whose two numbers stand side by side in a date's cell."""
    fields = date_fields(cell.partition("T0")[0])
    if all(map(str.isdigit, fields)) and len(fields) < 3:
        return None
    numbers = [int(field) % 100 if field.isdigit() else MONTHS.index(field) + 1 for field in fields]
    pairs = [set(pair) for pair in pairwise([*numbers, *numbers[:1]])]
    for label in labels:
        if (match := _LIKE_A_DATE.fullmatch(label)) and set(map(int, match.groups())) in pairs:
            return label
    return None
