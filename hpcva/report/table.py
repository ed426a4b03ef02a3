"""A table, and its forms as text, Markdown, CSV and LaTeX. In each, a user's text stays text."""

import csv
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from tabulate import SEPARATING_LINE, tabulate

from hpcva.formats.tables.labels import guarded
from hpcva.report import latex

Cell = str | int | float | None

_LEAST_SHARE = 1e-5  # that is written as a number
_WHOLE_PERCENT = 0.1  # the share from which a percentage needs no decimals
# What Markdown would act on. An underscore within a word is plain text already.
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class Gist:
    """What is needed of a row, to sum it up with the rows of like names."""

    name: str
    value: float | None  # whose range is given
    concern: float = 0.0  # the rows of most concern are shown, if they have any
    shares: Mapping[str, float | None] = field(default_factory=dict)  # whose means are given
    owner: str = ""  # such as a design, whose rows are summed up apart from those of others

    @property
    def has_value(self) -> bool:
        return self.value is not None and math.isfinite(self.value)


@dataclass(frozen=True)
class Digest:
    """How a table that has a row for each name is abridged, if it is long."""

    key: str  # in the name of the file that has all of it
    column: str  # the title of its names
    value: str  # the title of the gists' values
    gists: Sequence[Gist]  # one for each row
    in_percent: bool = False


@dataclass(frozen=True)
class TextTable:
    """A titled table. A cell that is None has no value."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digest: Digest | None = None

    @property
    def lines(self) -> list[list[str]]:
        """The header and the rows, as they are shown."""
        return [list(map(_shown, row)) for row in (self.header, *self.rows)]


def _shown(cell: Cell) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return "".join(character if character.isprintable() else " " for character in str(cell))


def percent(share: float | None) -> str | None:
    """Write a share as a percentage, with two digits if it is small."""
    if share is None:
        return None
    if 0 < share < _LEAST_SHARE:
        return f"< {_LEAST_SHARE:.3%}"
    return f"{share:.0%}" if share >= _WHOLE_PERCENT else f"{100 * share:.2g}%"


def yes_or_no(identifiable: bool) -> str:
    return "yes" if identifiable else "NO"


def rounded(value: float | None) -> float | None:
    """Round a value to three significant digits."""
    return None if value is None else float(f"{value:.3g}")


def as_text(table: TextTable) -> str:
    header, *rows = table.lines
    # Given as a row, the header makes its columns no wider than it needs.
    ruled = tabulate([header, SEPARATING_LINE, *rows], disable_numparse=True)
    _top_rule, *lines, _bottom_rule = ruled.splitlines()
    return "\n".join([table.title, *lines]) + "\n"


def as_markdown(table: TextTable) -> str:
    header, *rows = (list(map(_escape_markdown, line)) for line in table.lines)
    return tabulate(rows, header, "github", disable_numparse=True, stralign=None) + "\n"


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", text)


def as_latex(table: TextTable) -> str:
    """Write a `tabular`. Tabulate's would not compile for a table that has no rows."""
    header, *rows = (" & ".join(map(latex.escape, line)) + r" \\" for line in table.lines)
    begin = r"\begin{tabular}{" + "l" * len(table.header) + "}"
    lines = [begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def as_csv(table: TextTable) -> str:
    """Write numbers with all their digits, and guard text that a spreadsheet would run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (table.header, *table.rows):
        writer.writerow(guarded(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


# The suffix of each format's file, and its writer.
FORMATS: dict[str, tuple[str, Callable[[TextTable], str]]] = {
    "text": ("txt", as_text),
    "markdown": ("md", as_markdown),
    "csv": ("csv", as_csv),
    "latex": ("tex", as_latex),
}
