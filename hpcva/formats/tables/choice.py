"""Choose rows by the labels in their cells."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hpcva.arrays import Indices
from hpcva.errors import suggest
from hpcva.formats.tables.cells import Column, quote, shorten
from hpcva.formats.tables.labels import as_texts, label_of, loose_form
from hpcva.formats.tables.table import Label, Where

_FLAGS = ("EVID", "MDV")  # in these columns of a dosing table, a blank is zero
_MOST_SUGGESTIONS = 10_000  # labels that are compared with a misspelt one, which bounds the time
_NO_ROWS = np.empty(0, dtype=np.int64)

_Form = Callable[[str], str]  # that in which a cell is compared


class Choice:
    """Some `rows` of a table, in order, from which further conditions choose.

    The rows are sorted by a column's labels once, and each choice is remembered. So a thousand
    series, each with its own label, cost one pass over the table.
    """

    def __init__(self, columns: Mapping[str, Column], rows: Indices) -> None:
        self._columns = columns
        self.rows = rows
        self._partitions: dict[tuple[str, _Form], dict[str, Indices]] = {}
        self._choices: dict[tuple[str, _Form, frozenset[str]], Choice] = {}

    def meeting(self, where: Where) -> "Choice":
        """Return the rows that meet every condition. Each text must occur, unless it is a Label."""
        choice = self
        for name, wanted in where.items():
            if isinstance(wanted, Label):
                choice = choice._having(name, label_of, frozenset([wanted]))
            else:
                choice = choice._having_loosely(name, as_texts(wanted))
        return choice

    def has(self, name: str, text: str) -> bool:
        """Return whether any row has a text in a column, however it is spaced or capitalised."""
        return loose_form(text) in self._partition(name, _form_in(name))

    def _having_loosely(self, name: str, texts: Sequence[str]) -> "Choice":
        for text in texts:
            if not self.has(name, text):
                column = self._columns[name]
                every_row = len(self.rows) == len(column.lines)
                subject = "no row" if every_row else "no row that meets the earlier conditions"
                cells = [shorten(cell) for cell in dict.fromkeys(column.cells[self.rows]) if cell]
                hint = suggest(text, cells[:_MOST_SUGGESTIONS])
                raise column.origin.error(
                    f"[data] where: {subject} has {quote(text)}. {hint}", column=name
                )
        return self._having(name, _form_in(name), frozenset(map(loose_form, texts)))

    def _having(self, name: str, form: _Form, forms: frozenset[str]) -> "Choice":
        key = (name, form, forms)
        if key not in self._choices:
            partition = self._partition(name, form)
            rows = np.concatenate([partition.get(wanted, _NO_ROWS) for wanted in forms])
            self._choices[key] = Choice(self._columns, np.sort(rows))
        return self._choices[key]

    def _partition(self, name: str, form: _Form) -> dict[str, Indices]:
        """Return the rows by the form of their cell in a column."""
        if (name, form) not in self._partitions:
            cells = self._columns[name].cells[self.rows].tolist()
            forms = {cell: form(cell) for cell in set(cells)}
            parts = defaultdict(list)
            for row, cell in zip(self.rows.tolist(), cells, strict=True):
                parts[forms[cell]].append(row)
            self._partitions[name, form] = {key: np.array(rows) for key, rows in parts.items()}
        return self._partitions[name, form]


def _form_in(column: str) -> _Form:
    return _flag_form if column.upper() in _FLAGS else loose_form


def _flag_form(cell: str) -> str:
    form = loose_form(cell)
    return "0" if form in ("", ".") else form
