"""What the user keeps in files about groups and events, as keys of the input.

The labels, each group's values and its events are written out in the document, so that a store
needs no other file, and a change to any of them is named when it is resumed.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.subscripts import name_or_family, subscripts_of
from hpcva.formats.tables import Table, TableReader
from hpcva.formats.tables.cells import canonical
from hpcva.formats.tables.labels import label_of
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.sentinels import check_sentinels
from hpcva.formats.toml.data.sources import FILE_KEYS, Source, common_where, open_table, read_where
from hpcva.formats.toml.expansion.event_tables import EventTables
from hpcva.formats.toml.indexed.indices import read_indices
from hpcva.formats.toml.syntax.groups import checked_labels, label_column, listed_labels
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Change, Key, Section

_VALUES = ("parameters", "initial")


def written_out(document: Section, data: "Source | None") -> tuple[Section, list[str]]:
    """Return the document with all that tables say of its groups and events, and any cautions."""
    if not any(key in document for key in ("groups", "group", "events")):
        return document, []
    groups = _GroupTables(document, data)
    changes = [*groups.read_labels(), *groups.values()]
    events = EventTables(document, data, groups.labels)
    changes += events.changes()
    written = dict(document.values)
    if "groups" in document:
        written["groups"] = document.table("groups").without(*FILE_KEYS, *_VALUES)
    if "events" in document:
        written["events"] = events.without_table_keys()
    tables = [((name,), table) for name, table in _nested(changes).items()]
    cautions = groups.cautions + events.cautions
    return with_changes(replace(document, values=written), tables, document.origin()), cautions


def _nested(changes: list[Change]) -> dict[str, Any]:
    """Return the changes as nested tables, which override a document in one pass."""
    root: dict[str, Any] = {}
    for key, value in changes:
        table = root
        for part in key[:-1]:
            table = table.setdefault(part, {})
        table[key[-1]] = value
    return root


class _GroupTables:
    """A reader of the labels and the values that [groups] takes from tables."""

    def __init__(self, document: Section, data: "Source | None") -> None:
        self._document = document
        self._data = data
        self._section = document.table("groups").allow("by", "labels", *_VALUES, *FILE_KEYS)
        self._by = self._section.text("by", None)
        self.labels = listed_labels(self._section)
        self.cautions: list[str] = []

    def read_labels(self) -> Iterator[Change]:
        """Yield the key `labels`: as it is listed, or else as the tables or [group] have them."""
        if not ("groups" in self._document or "group" in self._document):
            return
        if self._data is not None or "file" in self._section:
            by = label_column(self._section)
            if by and not self.labels:
                self.labels = self._labels_in_table(by)
        labels = dict.fromkeys(self.labels or self._document.table("group"))
        self.labels = checked_labels(self._section, list(labels))
        if not self.labels:
            raise self._section.error("labels", 'is missing. List the groups, as in ["a", "b"].')
        self.cautions += [
            f"{first!r} and {second!r} are fitted as two groups. If they are one, spell them alike."
            for first, second in alike_labels(self.labels)
        ]
        yield ("groups", "labels"), self.labels

    def _labels_in_table(self, by: str) -> list[str]:
        """Return the labels of the measured rows, or for a twin those in the groups' own file."""
        document = self._document
        if self._data is None:
            return open_table(document, self._section, None, [], [by]).labels(by)
        wheres = [common_where(entry) for _, entry in document.table("measurements").tables()]
        keys = [by, *(column for where in wheres for column in where)]
        reader = open_table(document, document.table("data"), self._data, [], keys)
        return [label for where in wheres or [{}] for label in reader.labels(by, where)]

    def values(self) -> Iterator[Change]:
        """Yield each group's parameters and initial values from columns. [group] goes first."""
        columns: dict[Key, str] = {}
        for name, column in self._columns("parameters").items():
            columns["parameters", name] = column
        for name, column in self._columns("initial").items():
            columns["states", name, "initial"] = column
        if "file" in self._section and not columns:
            raise self._section.error(
                "file", "gives nothing. List its columns in parameters or initial."
            )
        if not columns:
            return
        indices = {key: self._indices_of(key[1]) for key in columns}
        names = [index.name for each in indices.values() for index in each]
        reader, table = self._table(list(dict.fromkeys(columns.values())), names)
        for key, column in columns.items():
            present = all(index.name in reader.present for index in indices[key])
            by_label = key[0] == "parameters" and indices[key] and present
            for group, label in enumerate(self.labels):
                path = ("group", label, *key)
                if path[-1] in reduce(Section.table, path[:-1], self._document):
                    continue
                rows = table.take(table.groups == group)
                if not by_label:
                    yield path, _group_value(rows, column, label)
                    continue
                for labels, own in _by_labels(reader, rows, indices[key], label):
                    yield (*path, "values", *labels), _group_value(own, column, label)

    def _indices_of(self, name: str) -> list[IndexLabels]:
        """Return the indices of a whole family, such as N[age]. Any other name has none."""
        model = self._document.table("model")
        if "indices" not in model:
            return []
        indices = read_indices(model)
        if "[" not in name or "[" in name_or_family(name, indices):
            return []
        names = subscripts_of(name)
        return [IndexLabels.declared_in(self._document, x, indices[x].labels) for x in names]

    def _columns(self, key: str) -> dict[str, str]:
        """Return the column of each name under a key. In a list, each name is its own column."""
        if isinstance(self._section.values.get(key), list):
            return {name: name for name in self._section.texts(key)}
        table = self._section.table(key, '{ N = "population" }')
        return {name: table.text(name) for name in table}

    def _table(self, columns: list[str], optional: list[str]) -> tuple[TableReader, Table]:
        section = self._section
        by = label_column(section)
        where = read_where(section)
        reader = open_table(self._document, section, self._data, columns, [by, *where], optional)
        table = reader.table(columns, where, (by, self.labels))
        for column, values in table.columns.items():
            self.cautions += check_sentinels(table, column, np.flatnonzero(~np.isnan(values)))
        return reader, table


def _by_labels(
    reader: TableReader, table: Table, indices: list[IndexLabels], group: str
) -> Iterator[tuple[tuple[str, ...], Table]]:
    """Yield each combination of labels in a group's rows, with its own. Each label needs some."""
    cells = []
    for index in indices:
        column = reader.column(reader.present[index.name])
        column = column.take(np.searchsorted(column.lines, table.lines))
        index.refuse_strays(column, "Correct it, or add it there.", among=~column.blank)
        cells.append(list(map(label_of, column.cells)))
        index.refuse_lacking(reader.source, set(cells[-1]), f"row of {group!r}", "Add one.")
    rows = list(zip(*cells, strict=True))
    places = {labels: place for place, labels in enumerate(dict.fromkeys(rows))}
    owners = np.array([places[labels] for labels in rows])
    yield from ((x, table.take(owners == place)) for x, place in places.items() if all(x))


def _group_value(table: Table, column: str, label: str) -> float:
    """Return the one value that a column has in some rows of a group."""
    rows = ~np.isnan(table.columns[column])
    values, firsts = np.unique(table.columns[column][rows], return_index=True)
    subject = f"{table.source}: column {column!r}: the value of group {label!r}"
    if not len(values):
        raise InputError(f"{subject} is missing. Fill it in.")
    if len(values) > 1:
        lines = table.lines[rows][firsts]
        raise InputError(
            f"{subject} differs between lines {lines[0]}, {lines[1]}. Make it an input if it "
            "changes."
        )
    return float(values[0])


def alike_labels(labels: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each pair of labels of which the later may be another spelling of the earlier."""
    spellings: dict[str, str] = {}
    for label in labels:
        plain = canonical(unicodedata.normalize("NFKC", label).rstrip(".,;"))
        if (first := spellings.setdefault(plain, label)) != label:
            yield first, label
