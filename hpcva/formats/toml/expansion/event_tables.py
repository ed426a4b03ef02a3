"""Events that happen at the rows of a table, written out as times and values of each group.

No row that could be a dose is passed over in silence: each is an event, or is refused.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from hpcva.arrays import Floats, Mask
from hpcva.errors import InputError
from hpcva.formats.subscripts import name_spelt
from hpcva.formats.tables.labels import misspelt
from hpcva.formats.toml.data.sources import FILE_KEYS, TIME_KEYS, Source, common_where, open_table
from hpcva.formats.toml.expansion.event_rows import EventRows
from hpcva.formats.toml.model.events import ROWS_BEFORE
from hpcva.formats.toml.syntax.section import Change, Section

_TABLE_KEYS = (*FILE_KEYS, *TIME_KEYS, "columns")


class EventTables:
    """All the entries of [events] that take their times from a table."""

    def __init__(self, document: Section, data: "Source | None", labels: Sequence[str]) -> None:
        self._document = document
        self._data = data
        self._labels = labels
        self._tables = {
            name: EventRows(document, entry, data, labels)
            for name, entry in document.table("events").tables()
            if _has_table(entry)
        }
        self.cautions: list[str] = []

    def without_table_keys(self) -> dict[str, Any]:
        """Return the [events] table without the keys that `changes` replaces."""
        entries = self._document.table("events").tables()
        return {
            name: entry.without(*_TABLE_KEYS, "at") if name in self._tables else entry.values
            for name, entry in entries
        }

    def changes(self) -> Iterator[Change]:
        """Yield the keys that write each table's events out, and gather `cautions` meanwhile."""
        for name, table in self._tables.items():
            siblings = [other for other in self._tables.values() if other.file == table.file]
            table.check_passed_over(siblings)
            self.cautions += table.cautions(name, siblings)
            self.cautions += self._stray_labels(name, table)
            ordered = any(sibling.follows_samples(siblings) for sibling in siblings)
            for key, text in table.implied.items():
                yield ("events", name, key), text
            for key, rows in table.labels.elements(name, table.rows):
                if key == name or not _overridden(self._document.table("events"), key):
                    yield from self._by_group(name, key, table, rows, table.values, ordered)
            if (resets := table.resets(siblings)).any():
                reset = f"{name} reset"
                yield ("events", reset, "reset"), True
                yield from self._by_group(reset, reset, table, resets, {}, ordered)

    def _by_group(
        self,
        entry: str,
        name: str,
        table: EventRows,
        rows: Mask,
        values: dict[str, Floats],
        ordered: bool,
    ) -> Iterator[Change]:
        """Yield each group's `at` and `values`, unless it drops the event or has its own times.

        The `name` is the `entry`'s, or an element's. If the events are `ordered` among samples,
        the values include the rank of each row.
        """
        if ordered and table.order:
            values = values | {ROWS_BEFORE: table.order.ranks(table.table.lines).astype(float)}
        for index, label in enumerate(self._labels or [""]):
            override = self._document.table("group").table(label).table("events")
            if any(_overridden(override, key) for key in (name, entry)):
                continue
            group_rows = rows & (table.table.groups == index)
            place = ("group", label, "events", name) if label else ("events", name)
            yield (*place, "at"), table.times[group_rows].tolist()
            yield (
                (*place, "values"),
                {key: column[group_rows].tolist() for key, column in values.items()},
            )

    def _stray_labels(self, name: str, table: EventRows) -> Iterator[str]:
        """Refuse rows whose label is blank or misspelt, and yield a caution for other strangers.

        A label that has data is that of a subject who is not fitted, and needs neither.
        """
        place = f"{table.table.source}: the events {name!r}"
        for stray in table.table.strays:
            if not stray:
                raise InputError(f"{place}: a row has no label of a group. Fill it in.")
            if stray in self._measured_labels:
                continue
            if meant := misspelt(stray, self._labels):
                raise InputError(
                    f"{place}: the label {stray!r} is no group's. Did you mean {meant!r}? Correct "
                    "it, or leave its rows out with where."
                )
            if self._data is not None:
                yield (
                    f"{place}: the rows of {stray!r} are left out, as no group has that label. If "
                    "it is mistyped, correct it; if not, choose the others with where."
                )

    @cached_property
    def _measured_labels(self) -> set[str]:
        """The labels that have values in the data, whether or not they are fitted."""
        labels: set[str] = set()
        if self._data is None:
            return labels
        document = self._document
        by = document.table("groups").text("by")
        data = document.table("data")
        unfiltered = replace(document, values={**document.values, "data": data.without("where")})
        for name, entry in document.table("measurements").tables():
            where = common_where(entry)
            column = entry.text("column", name)
            reader = open_table(unfiltered, data, self._data, [], [by, *where], [column])
            labels |= reader.labels_with(by, where, reader.present.get(column))
        return labels


def _overridden(events: Section, name: str) -> bool:
    """Return whether a table drops an event, or gives it times of its own, however it spells it."""
    keys = [key for key in events.values if name_spelt(key) == name_spelt(name)]
    return any(key not in events or "at" in events.table(key) for key in keys)


def _has_table(entry: Section) -> bool:
    """Return whether an entry takes its times from a table, and refuse keys that conflict."""
    keys = [key for key in _TABLE_KEYS if key in entry]
    if keys and "at" in entry and not isinstance(entry.values["at"], str):
        raise entry.error(keys[0], "is for events in a table, which need no at. Remove one.")
    if keys and not {"file", "columns", "where"} & set(keys):
        raise entry.error(keys[0], "is for events in a table. To give the times here, write at.")
    file_keys = [key for key in keys if key not in ("columns", "where", "time")]
    if file_keys and "file" not in entry:
        raise entry.error(
            file_keys[0], "is for the event's own file. Name one, or give it in [data]."
        )
    return bool(keys)
