"""The rows of a table at which one entry of [events] happens."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.formats.tables import TableReader, Where
from hpcva.formats.tables.cells import canonical
from hpcva.formats.tables.labels import misspelt
from hpcva.formats.text import fold
from hpcva.formats.tokens import NAME, names_used
from hpcva.formats.toml.data import nonmem
from hpcva.formats.toml.data.row_order import RowOrder
from hpcva.formats.toml.data.sentinels import check_sentinels
from hpcva.formats.toml.data.sources import (
    Source,
    measured_columns,
    multiplicities,
    open_table,
    read_where,
    refuse_rows,
    times_of,
)
from hpcva.formats.toml.expansion.event_labels import EventLabels
from hpcva.formats.toml.model.events import SCHEDULE_KEYS
from hpcva.formats.toml.syntax.groups import label_column
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_timeline
from hpcva.problem.model import TIME

_ROW_TIME = "row_time"  # in expressions, where the time column's heading is no name
_DOSING = {str(nonmem.DOSE), str(nonmem.RESET_AND_DOSE)}


class EventRows:
    """The table of one entry of [events]. Its `siblings` are all the entries on the same file.

    Attributes:
        file: The entry's own file, if it is not the data's.
        table: The rows that its `where` picks. Conditions on NONMEM's columns are left to `rows`,
            so that no dose or reset goes unseen.
        times: The time of each of those rows.
        rows: Which of them are its events.
        labels: Their labels, where the table has a column for an index.
        implied: The keys that the table's columns call for.
        values: The columns that its expressions read, by their names there.
    """

    def __init__(
        self, document: Section, entry: Section, data: "Source | None", labels: Sequence[str]
    ) -> None:
        self._document = document
        self._entry = entry
        self._timeline = read_timeline(document.table("time"))
        self._groups = (label_column(document.table("groups")), labels) if labels else None
        self.file = _own_file(entry, data)
        where = read_where(entry)
        names = _names_in(entry, "add", "set", "at", *SCHEDULE_KEYS) - _model_names(document)
        self._reader = self._open(data, where, names)

        present = self._reader.present
        columns = {name: name for name in entry.texts("columns")}
        columns |= {
            name: present[name] for name in sorted(names - {self._time_name}) if name in present
        }
        reserved = self._reserved_columns(columns, where)
        flags = _conditions_on_reserved(where) if reserved.keys() & {"AMT", "EVID"} else {}
        dose_columns = [reserved[name] for name in nonmem.OF_DOSES if name in reserved]
        numeric = list(dict.fromkeys([*columns.values(), *dose_columns]))
        conditions = {column: texts for column, texts in where.items() if column not in flags}
        self.table = self._reader.table(numeric, conditions, self._groups)
        self.times = times_of(self.table, self._timeline)
        self._records = nonmem.Records(self._reader, self.table, reserved)
        nonmem.check_records(self._records)

        reads_amount = reserved.get("AMT") in columns.values()
        self._is_dosing = reads_amount or bool(_event_ids(flags) & _DOSING)
        self._needed = self._needed_columns(columns)
        self._picked = self._rows_meeting(flags)
        self.rows = self._complete_rows()
        self._check_rows([*where, *columns])
        self.labels = EventLabels(document, entry, self._reader, self.table, self.rows)

        self.implied = nonmem.implied_keys(entry, self._records, self.rows)
        columns |= {name: name for text in self.implied.values() for name in names_used(text)}
        self.values: dict[str, Floats] = {
            name: np.nan_to_num(self.table.columns[column]) for name, column in columns.items()
        }
        if "at" in entry or self._time_name in names:
            self.values[self._time_name] = self.times
        if "at" in entry:
            self.implied["lag"] = self._lag()

    def _open(self, data: "Source | None", where: Where, names: set[str]) -> TableReader:
        """Open the table, in which any of the `names` in the entry's expressions may be columns."""
        keys = list(where)
        if self._groups:
            keys.append(self._groups[0])
        optional = [*sorted(names), *nonmem.RESERVED, *measured_columns(self._document)]
        optional += self._document.table("model").table("indices")
        columns = self._entry.texts("columns")
        return open_table(self._document, self._entry, data, columns, keys, optional)

    def _check_rows(self, named_columns: list[str]) -> None:
        """Refuse a clock that starts again, a row marked as a comment, and rows of mixed kinds."""
        records = self._records
        doses = records.doses
        if self.file is None:
            nonzero = np.any([self.table.columns[column] != 0 for column in self._needed], axis=0)
            doses = doses | (self.rows & nonzero)
        nonmem.check_clock(records, doses)
        if "AMT" in records.present:
            nonmem.refuse_comments(records, self.rows)
        records.refuse_mixed_kinds(self.rows, named_columns, "event")

    @property
    def _time_name(self) -> str:
        """The name by which expressions call a row's time."""
        name = self._time_column
        return name if isinstance(name, str) and NAME.fullmatch(name) else _ROW_TIME

    @property
    def _time_column(self) -> object:
        if "time" in self._entry or "file" in self._entry:
            return self._entry.values.get("time", TIME)
        return self._document.table("data").values.get("time", TIME)

    def _reserved_columns(self, columns: dict[str, str], where: Where) -> dict[str, str]:
        """Return the columns that have NONMEM's meaning, by NONMEM's names.

        A column that the amounts read is the user's own, whatever its name. If the table has other
        dosing columns but no AMT, the one column that is added stands for AMT.
        """
        amounts = [columns[name] for name in _names_in(self._entry, "add", "set") & columns.keys()]
        reserved = {
            name: column
            for name, column in nonmem.reserved_in(self._reader, self._document).items()
            if column not in amounts or name in ("AMT", "EVID", *nonmem.KINDS)
        }
        dosing = reserved.keys() & set(nonmem.OF_DOSES) and "set" not in self._entry
        if dosing and len(amounts) == 1 and not _event_ids(where):
            reserved.setdefault("AMT", amounts[0])
        return reserved

    def _needed_columns(self, columns: dict[str, str]) -> list[str]:
        """Return the columns in which a blank is not zero: all but those of the schedule alone."""
        amounts = _names_in(self._entry, "add", "set", "at")
        schedule = _names_in(self._entry, *SCHEDULE_KEYS)
        schedule |= {name for name in columns if name.upper() in ("RATE", "II", "ADDL", "SS")}
        return [column for name, column in columns.items() if name not in schedule - amounts]

    def _rows_meeting(self, flags: Where) -> Mask:
        """Return the rows that meet conditions on NONMEM's columns. EVID 4 counts as a dose."""
        picked = np.ones(len(self.times), dtype=bool)
        for column, texts in flags.items():
            wanted = set(map(canonical, texts))
            if "0" in wanted:
                wanted.update(nonmem.BLANK)
            if fold(column) == "evid" and wanted & _DOSING:
                wanted.add(str(nonmem.RESET_AND_DOSE))
            cells = self._reader.texts(column, self.table.lines)
            picked &= np.array([canonical(cell) in wanted for cell in cells], dtype=bool)
        if self._is_dosing and not _event_ids(flags):
            picked &= self._records.doses
        return picked

    def _complete_rows(self) -> Mask:
        """Return the picked rows that have all the needed values, and refuse any with only some."""
        values = [self.table.columns[column] for column in self._needed]
        blank = np.isnan(values).reshape(len(values), len(self.times))
        rows = self._picked & ~blank.any(axis=0)
        partial = self._picked & ~rows & ~blank.all(axis=0)
        refuse_rows(
            self.table,
            partial | (rows & np.isinf(self.times)),
            f"an event needs a time, and a value in each of {', '.join(self._needed)}. "
            "Fill them in.",
        )
        if not rows.any():
            raise self._entry.error(
                None, f"no row of {self.table.source} is an event. Check columns and where."
            )
        return rows

    def _lag(self) -> str:
        """Return an `at` that is written in the table's columns as a lag after the row's time."""
        entry = self._entry
        if _names_in(entry, "at").isdisjoint(self.values):
            raise entry.error(
                "at", f'must use a column of the table, as in "{self._time_name} + lag".'
            )
        return f"({entry.values['at']}) - {self._time_name} + ({entry.values.get('lag', 0)})"

    def check_passed_over(self, siblings: Sequence["EventRows"]) -> None:
        """Refuse a row that looks like an event, and that no entry on this file takes."""
        records = self._records
        passed = ~self._taken_by(siblings)
        blank = self._picked & passed
        if self.file is None and not self._is_dosing:  # most of the data's rows are no events
            blank &= ~self._sampled & ("where" in self._entry)
        refuse_rows(
            self.table,
            blank,
            f"{', '.join(self._needed)} is blank, so this is no event. Fill it in, with 0 if "
            "nothing was given, or remove the row.",
        )
        if self._is_dosing:
            infusing = (records["RATE"] != 0) & ~self._sampled & ("EVID" not in records.present)
            records.refuse(
                passed & (records.doses | (records["AMT"] != 0) | infusing),
                "EVID" if "EVID" in records.present else "AMT",
                "this row looks like a dose, and no event takes it. Correct it, give it an event "
                "(as for another CMT), or take it out of the table. A column other than AMT may "
                "repeat the dose on every row, if the event has where = { EVID = 1 }.",
            )
        self._check_none_wiped(~passed)

    def _check_none_wiped(self, given: Mask) -> None:
        """Refuse a reset or a steady dose that stands below a dose `given` at the same time."""
        records = self._records
        clearing = records.resets | (self.rows & (records["SS"] != 0))
        wiping = np.zeros_like(clearing)
        for row in np.flatnonzero(clearing):
            same = (self.table.groups == self.table.groups[row]) & (self.times == self.times[row])
            wiping[row] = (same & given & (self.table.lines < self.table.lines[row])).any()
        refuse_rows(
            self.table,
            wiping,
            "this reset (EVID) or steady dose (SS) wipes out the dose above it at the same time. "
            "Put it first.",
        )

    def resets(self, siblings: Sequence["EventRows"]) -> Mask:
        """Return the rows at which this entry resets the states.

        They fall to the file's first dosing entry, except where an entry sets the states itself.
        """
        if self is not next((other for other in siblings if other._is_dosing), None):
            return np.zeros(len(self.times), dtype=bool)
        setting = [other for other in siblings if {"set", "reset"} & set(other._entry)]
        begun = self.times > self._timeline.start + self._timeline.resolution
        return self._records.resets & begun & ~self._taken_by(setting)

    @cached_property
    def order(self) -> RowOrder | None:
        """The order of the data's rows, or None if the events have another file or clock."""
        data = self._document.table("data")
        if self.file is not None or self._time_column != data.values.get("time", TIME):
            return None
        return RowOrder(self._reader.table([], groups=self._groups), self._timeline)

    def follows_samples(self, siblings: Sequence["EventRows"]) -> bool:
        """Return whether any of its events may come after a sample of the same time."""
        if self.order is None:
            return False
        if self._is_dosing and {"count", "lag"} & {*self._entry, *self.implied}:
            return True
        events = self._taken_by(siblings) | self._records.resets
        simultaneous = multiplicities(self.table.groups[events], self.times[events])
        return bool((self.order.ranks(self.table.lines)[events] >= simultaneous).any())

    def cautions(self, name: str, siblings: Sequence["EventRows"]) -> Iterator[str]:
        """Yield cautions about codes for no value, mistyped or repeated rows, and lost hours."""
        table = self.table
        rows = np.flatnonzero(self.rows)
        for column in self._needed:
            yield from check_sentinels(table, column, rows)
        place = f"{table.source}: the events {name!r}"
        if near_miss := next(self._nearly_picked(siblings), None):
            line, column, cell = near_miss
            yield (
                f"{place}: line {line} has an amount, and where leaves it out for the {cell!r} in "
                f"its column {column!r}. If that is mistyped or blank by mistake, correct it."
            )
        keys = np.c_[table.groups, self.labels.codes, self.times, *self.values.values()]
        if len(np.unique(keys[rows], axis=0)) < len(rows):
            yield (
                f"{place}: some rows repeat another, and each of them acts. If it should act "
                "once, leave it on one row."
            )
        if self._timeline.whole_days and (self._timeline.from_dates(table.times[rows]) % 1).any():
            yield f"{place}: their times of day are dropped. To keep them, give [time] start one."

    @cached_property
    def _sampled(self) -> Mask:
        """Which rows hold a measured value or an input."""
        present = self._reader.present
        sampled = np.zeros(len(self.times), dtype=bool)
        for name in measured_columns(self._document) & present.keys():
            sampled |= self._reader.filled(present[name], self.table.lines)
        return sampled

    def _nearly_picked(self, siblings: Sequence["EventRows"]) -> Iterator[tuple[int, str, str]]:
        """Yield the line, column and cell by which a blank or a typo leaves an amount out."""
        reader = self._reader
        where = read_where(self._entry)
        amounts = set(self._needed) - measured_columns(self._document)
        if not (where and amounts):
            return
        seen = np.concatenate([other.table.lines for other in siblings])
        lines = np.setdiff1d(reader.table([], groups=self._groups).lines, seen)
        for column in amounts:
            lines = lines[reader.filled(column, lines) & ~np.isin(reader.texts(column, lines), "0")]
        for column, wanted in where.items():
            for line, cell in zip(lines.tolist(), reader.texts(column, lines), strict=True):
                listed = canonical(cell) in map(canonical, wanted)
                if not listed and (cell in nonmem.BLANK or misspelt(cell, wanted)):
                    yield line, column, cell

    def _taken_by(self, entries: Sequence["EventRows"]) -> Mask:
        """Return which of this table's rows are events of any of these entries."""
        lines = [line for other in entries for line in other.table.lines[other.rows]]
        return np.isin(self.table.lines, lines)


def _own_file(entry: Section, data: "Source | None") -> Path | None:
    """Return the file that an entry names, or None if it uses the data's."""
    if "file" not in entry:
        return None
    path = locate(entry, "file").resolve()
    return None if isinstance(data, Path) and data.resolve() == path else path


def _conditions_on_reserved(where: Where) -> Where:
    reserved = set(map(fold, (*nonmem.OF_DOSES, *nonmem.OF_SAMPLES, *nonmem.KINDS)))
    return {column: texts for column, texts in where.items() if fold(column) in reserved}


def _event_ids(where: Where) -> set[str]:
    """Return the values of EVID that the conditions ask for."""
    return {canonical(text) for key in where if fold(key) == "evid" for text in where[key]}


def _names_in(entry: Section, *keys: str) -> set[str]:
    """Return the names in the expressions of some keys, or of the tables that those hold."""
    texts: list[object] = []
    for value in (entry.values[key] for key in keys if key in entry):
        texts += value.values() if isinstance(value, dict) else [value]
    return {name for text in texts if isinstance(text, str) for name in names_used(text)}


def _model_names(document: Section) -> set[str]:
    """Return the model's names, which go before columns of the same name in an expression."""
    model = document.table("model")
    groups = document.table("groups")
    keys = ("equations", "definitions", "parameters", "flows", "indices")
    tables = [model.table(key) for key in keys]
    tables += [document.table("parameters"), document.table("unknowns")]
    tables += [entry.table("parameters") for _, entry in document.table("group").tables()]
    names = {name for table in tables for name in table}
    return names | {*model.texts("inputs"), *groups.values.get("parameters", ()), TIME, "pi"}
