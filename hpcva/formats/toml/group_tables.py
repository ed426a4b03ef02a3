"""What the user keeps in files about groups and events, as keys of the input.

The labels, each group's values and its events are written out in the document, so that a store
needs no other file, and a change to any of them is named when it is resumed.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError
from hpcva.formats.tables import Table, TableReader
from hpcva.formats.tables.cells import canonical
from hpcva.formats.toml.document import locate, override
from hpcva.formats.toml.groups import checked_labels, listed_labels
from hpcva.formats.toml.section import Key, Section
from hpcva.formats.toml.series import sentinels
from hpcva.formats.toml.sources import (
    FILE_KEYS,
    TIME_KEYS,
    Source,
    data_options,
    read_where,
    table_options,
    times_of,
)
from hpcva.formats.toml.timeline import read_timeline
from hpcva.problem.timeline import Timeline

_VALUES = ("parameters", "initial")
Change = tuple[Key, Any]


def written_out(document: Section, data: "Source | None") -> tuple[Section, list[str]]:
    """The document with its labels and all that tables say of its groups; and any cautions."""
    if not any(key in document for key in ("groups", "group", "events")):
        return document, []
    files = _Files(document, data)
    changes = [*files.labels(), *files.values(), *files.events()]
    written = dict(document.values)
    if "groups" in document:
        written["groups"] = _without(document.table("groups"), (*FILE_KEYS, *_VALUES))
    if "events" in document:
        events, keys = document.table("events"), (*FILE_KEYS, *TIME_KEYS, "columns")
        written["events"] = {name: _without(entry, keys) for name, entry in events.tables()}
    nested: dict[str, Any] = {}
    for key, value in changes:
        table = nested
        for part in key[:-1]:
            table = table.setdefault(part, {})
        table[key[-1]] = value
    whole = [((name,), table) for name, table in nested.items()]
    cautions = [c for reader in files.readers for c in reader.cautions] + files.cautions
    return override(replace(document, values=written), whole, document.origin()), cautions


def _without(section: Section, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in section.values.items() if key not in keys}


class _Files:
    def __init__(self, document: Section, data: "Source | None") -> None:
        self._document, self._data = document, data
        self._section = document.table("groups").allow("by", "labels", *_VALUES, *FILE_KEYS)
        self._timeline: Timeline = read_timeline(document.table("time"), discrete=False)
        self._by, self._labels = self._section.text("by", None), listed_labels(self._section)
        self.readers: list[TableReader] = []
        self.cautions: list[str] = []

    def labels(self) -> Iterator[Change]:
        """As listed, or else as in the data; for a twin, as in the groups' file or in [group]."""
        section, document, by = self._section, self._document, self._by
        if not ("groups" in document or "group" in document):
            return
        if by is None and (self._data is not None or "file" in section):
            raise section.error("by", "is missing. Name the column that holds each row's group.")
        if not self._labels and by and self._data is not None:
            wheres = [read_where(entry) for _, entry in document.table("measurements").tables()]
            reader = self._open(
                section, [], [by, *(c for where in wheres for c in where)], own=False
            )
            self._labels = [label for where in wheres or [{}] for label in reader.labels(by, where)]
        elif not self._labels and by and "file" in section:
            self._labels = self._open(section, [], [by]).labels(by)
        self._labels = checked_labels(
            section, list(dict.fromkeys(self._labels or document.table("group")))
        )
        if not self._labels:
            raise section.error("labels", 'is missing. List the groups, as in ["a", "b"].')
        spellings: dict[str, str] = {}
        for label in self._labels:
            plain = canonical(unicodedata.normalize("NFKC", label).rstrip(".,;"))
            if (first := spellings.setdefault(plain, label)) != label:
                self.cautions.append(
                    f"{first!r} and {label!r} are fitted as two groups. If they are one, spell "
                    "them alike."
                )
        yield ("groups", "labels"), self._labels

    def values(self) -> Iterator[Change]:
        """From columns that have one value for each group. What [group] gives goes first."""
        wanted = {(kind, name): c for kind in _VALUES for name, c in self._columns(kind).items()}
        if "file" in self._section and not wanted:
            raise self._section.error(
                "file", "gives nothing. List its columns in parameters or initial."
            )
        if not wanted:
            return
        columns, own = list(dict.fromkeys(wanted.values())), self._document.table("group")
        table = self._table(self._section, columns, timed=False)
        for (kind, name), column in wanted.items():
            key = ("parameters", name) if kind == "parameters" else ("states", name, "initial")
            for index, label in enumerate(self._labels):
                rows = np.flatnonzero((table.groups == index) & ~np.isnan(table.columns[column]))
                values, entry = table.columns[column][rows], own.table(label)
                for part in key[:-1]:
                    entry = entry.table(part)
                if key[-1] in entry:
                    continue
                if len(set(values)) != 1:
                    lines = ", ".join(
                        map(str, table.lines[rows[np.unique(values, return_index=True)[1]]][:2])
                    )
                    fault = (
                        f"differs between lines {lines}. Make it an input if it changes"
                        if lines
                        else "is missing. Fill it in"
                    )
                    raise InputError(
                        f"{table.source}: column {column!r}: the value of group {label!r} {fault}."
                    )
                yield ("group", label, *key), float(values[0])

    def events(self) -> Iterator[Change]:
        """An event with no times of its own happens at each row that has values in its columns."""
        for name, entry in self._document.table("events").tables():
            keys = [key for key in (*FILE_KEYS, *TIME_KEYS, "columns") if key in entry]
            if keys and "at" in entry:
                raise entry.error(
                    keys[0], "is for events in a table, which need no at. Remove one."
                )
            if not keys:
                continue
            if not {"file", "columns", "where"} & set(keys):
                raise entry.error(
                    keys[0], "is for events in a table. To give the times here, write at."
                )
            for key in set(keys) - {"columns", "where", "time"} if "file" not in entry else ():
                raise entry.error(
                    key, "is for the event's own file. Name one, or give it in [data]."
                )
            columns = list(entry.texts("columns"))
            table = self._table(entry, columns, timed=True)
            absent = np.isnan([*table.columns.values()]).reshape(len(columns), len(table.times))
            times, kept = times_of(table, self._timeline), ~absent.any(axis=0)
            for row in np.flatnonzero((~kept & ~absent.all(axis=0)) | (kept & np.isinf(times))):
                raise InputError(
                    f"{table.source}: line {table.lines[row]}: an event needs a time, and a value "
                    f"in each of {', '.join(columns)}. Fill them in."
                )
            if not kept.any():
                raise entry.error(
                    None, f"no row of {table.source} is an event. Check columns and where."
                )
            self._doubt_events(name, table, times, np.flatnonzero(kept))
            for index, label in enumerate(self._labels or [""]):
                own = self._document.table("group").table(label).table("events")
                if own.values.get(name) is False or "at" in own.table(name):
                    continue
                rows = kept & (table.groups == index)
                place = ("group", label, "events", name) if label else ("events", name)
                yield (*place, "at"), times[rows].tolist()
                yield (*place, "values"), {c: table.columns[c][rows].tolist() for c in columns}

    def _doubt_events(self, name: str, table: Table, times: Floats, rows: Indices) -> None:
        place = f"{table.source}: the events {name!r}"
        keys = np.c_[table.groups, times, *table.columns.values()]
        if len(np.unique(keys[rows], axis=0)) < len(rows):
            self.cautions.append(
                f"{place}: some rows repeat another, and each of them acts. If it should act "
                "once, leave it on one row."
            )
        if self._timeline.whole_days and (self._timeline.from_dates(table.times[rows]) % 1).any():
            self.cautions.append(
                f"{place}: their times of day are dropped. To keep them, give [time] start one."
            )
        idle = [label for index, label in enumerate(self._labels) if index not in table.groups]
        if idle and table.strays:
            self.cautions.append(
                f"{place}: group {idle[0]!r} has no row, and the rows of {table.strays[0]!r} "
                "belong to no group. If that is one label in two spellings, correct it."
            )

    def _columns(self, key: str) -> dict[str, str]:
        """Names and their columns, from a table, or from a list where the two are the same."""
        if isinstance(self._section.values.get(key), list):
            return {name: name for name in self._section.texts(key)}
        table = self._section.table(key, '{ N = "population" }')
        return {name: table.text(name) for name in table}

    def _table(self, section: Section, columns: list[str], timed: bool) -> Table:
        if self._labels and self._by is None:
            raise self._section.error(
                "by", "is missing. Name the column that holds each row's group."
            )
        where, by = read_where(section), [self._by] if self._labels and self._by else []
        reader = self._open(section, columns, [*by, *where], timed=timed)
        table = reader.table(columns, where, (by[0], self._labels) if by else None)
        for column, values in table.columns.items():
            self.cautions += sentinels(table, column, np.flatnonzero(~np.isnan(values)))
        return table

    def _open(
        self,
        section: Section,
        columns: list[str],
        keys: list[str],
        own: bool = True,
        timed: bool = False,
    ) -> TableReader:
        """A section's own file, or else the data's."""
        if own and "file" in section:
            source, options = locate(section, "file"), table_options(section, self._timeline, timed)
        elif self._data is None:
            raise section.error(
                "file", "is missing, and a twin has no data to look in. Name a table."
            )
        else:
            source, options = self._data, data_options(self._document, self._timeline)
            if "time" in section:
                options = replace(options, time=table_options(section, self._timeline).time)
            if columns and options.wide:
                options = replace(options, wide=False, time=())
        self.readers.append(TableReader(source, columns, keys, options))
        return self.readers[-1]
