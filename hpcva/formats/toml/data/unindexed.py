"""A series in a long table that lacks one of its indices, such as a total over ages."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Mask
from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.toml.data.sources import row_place

_COMBINING = ("sum", "mean")  # the rules for repeats that make one value of all the labels'


@dataclass(frozen=True)
class Unindexed:
    """The rows of a series in a `table`, which has columns of `labels` that the series lacks.

    Attributes:
        labels: The cells of each such column, in the table's rows.
        is_family: Whether a family reads the same column by label, so that it holds no copies.
    """

    table: Table
    column: str
    labels: Mapping[str, Sequence[str]]
    is_family: bool

    def once(self, repeats: str | None, check_parts: Callable[[], None]) -> tuple[Table, list[str]]:
        """Return the rows that give each value once, and any caution.

        Those are one label's, if all labels repeat one value; or else the rows with no label. If
        there are none, the rule for `repeats` must say how to combine the labels' values, and
        `check_parts` must find that they make the whole.
        """
        table = self.table
        keys = list(zip(*self.labels.values(), strict=True))
        published = table.times if table.published is None else table.published
        moments = list(
            zip(table.groups.tolist(), table.times.tolist(), published.tolist(), strict=True)
        )
        values = table.columns[self.column]
        filled = ~np.isnan(values)
        rows_at: dict[object, dict[tuple[str, ...], list[int]]] = defaultdict(dict)
        for row in np.flatnonzero(filled).tolist():
            rows_at[moments[row]].setdefault(keys[row], []).append(row)
        clash = _first_clash(values.tolist(), [list(by.values()) for by in rows_at.values()])
        is_lone_part = repeats in _COMBINING and len(set(keys)) == 1  # and so a copy of nothing
        if clash is None and not (self.is_family or is_lone_part):
            kept = np.array([moment not in rows_at for moment in moments], dtype=bool)
            for by_label in rows_at.values():
                kept[next(iter(by_label.values()))] = True
            return table.take(kept), []
        unlabelled = np.array([not any(key) for key in keys], dtype=bool)
        if (unlabelled & filled).any():
            return table.take(unlabelled), self._doubt_totals(unlabelled, filled)
        if not filled.any():
            return table, []
        if repeats in _COMBINING:
            check_parts()
            return table, []
        raise self._error(int(filled.argmax()) if clash is None else clash)

    def _doubt_totals(self, unlabelled: Mask, filled: Mask) -> list[str]:
        """Return a caution if the rows with no label are too small to be totals, or even means."""
        values = self.table.columns[self.column]
        parts = values[filled & ~unlabelled]
        if not len(parts) or values[filled & unlabelled].mean() >= np.abs(parts).mean():
            return []
        place = row_place(self.table, (unlabelled & filled).argmax(), self.column)
        return [
            f"{place}: the rows with no label in {' and '.join(self.labels)} are taken for the "
            "whole, but are smaller than the others. If they are a part whose label is not known, "
            "add a column of totals."
        ]

    def _error(self, row: int) -> InputError:
        names = ", ".join(self.labels)
        return InputError(
            f"{row_place(self.table, row, self.column)}: each label of {names} has its own "
            f"value, but this is read as one series. Index it, as {self.column}[{names}]; or "
            "choose a label with where; or give the whole in rows with no label; or combine the "
            'labels with [data] repeats = "sum" or "mean".'
        )


def _first_clash(values: list[float], moments: list[list[list[int]]]) -> int | None:
    """Return a row whose label differs from another in its values, given each moment's rows."""
    for first, *others in moments:
        expected = [values[row] for row in first]
        for rows in others:
            if [values[row] for row in rows] != expected:
                return rows[0]
    return None
