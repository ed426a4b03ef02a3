"""The keys with which an input names a table, and the times and places of that table's rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.errors import InputError
from hpcva.formats.tables import PERIODS, Table, TableOptions, TableReader, Where
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time, read_timeline
from hpcva.problem.indices import family_of
from hpcva.problem.model import TIME
from hpcva.problem.timeline import Timeline

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "Path | pandas.DataFrame"
FILE_KEYS = (
    "file",
    "where",
    "encoding",
    "separator",
    "decimal",
    "missing",
    "genuine",
    "sheet",
    "member",
)
TIME_KEYS = ("time", "period", "date_order")
_LABEL = re.compile(r"\{\w+\}")  # in a family's condition, what stands for each label
_LAST_SECOND = 86_399 / 86_400  # of a day


def table_options(section: Section, timeline: Timeline, timed: bool = True) -> TableOptions:
    """Read how a section's file is laid out. A `timed` one has the time column t by default."""
    time = [item.text("time") for item in section.items("time")]
    if timed and not time:
        time = [TIME]
    if len(time) > 1 and (timeline.origin is None or len(time) > 3):
        raise section.error(
            "time",
            "several columns give a date: a year and a week or month, or a year, a month and a "
            "day. List two or three, and make [time] start a date.",
        )
    if "period" in section and timeline.origin is None:
        raise section.error("period", "needs a calendar. Make [time] start and stop dates.")
    return TableOptions(
        time=time,
        dated=timeline.origin is not None,
        period=section.choice("period", PERIODS, None),
        wide=section.choice("layout", ("long", "wide"), "long") == "wide",
        where=read_where(section),
        encoding=section.text("encoding", None),
        separator=section.text("separator", None),
        decimal=section.choice("decimal", (".", ","), None),
        date_order=section.choice("date_order", ("dmy", "mdy", "ymd"), None),
        missing=section.texts("missing"),
        genuine=tuple(item.number("genuine") for item in section.items("genuine")),
        clocked=timeline.origin is not None and not timeline.whole_days,
        zone=timeline.zone,
        sheet=section.text("sheet", None),
        member=section.text("member", None),
    )


def data_options(document: Section, timeline: Timeline) -> TableOptions:
    """Read how the data's file is laid out. It needs no times if it holds only steady states."""
    steady = all(entry.flag("steady") for _, entry in document.table("measurements").tables())
    timed = not steady or bool(document.table("model").texts("inputs"))
    section = document.table("data")
    options = replace(
        table_options(section, timeline, timed),
        as_of=section.text("as_of", None),
        expected=_expected_texts(document),
    )
    if "known_on" not in section:
        return options
    known_on = read_time(timeline, section, "known_on")
    return replace(options, known_on=windowed(options, timeline, known_on, known_on).last)


def open_table(
    document: Section,
    section: Section,
    data: "Source | None",
    columns: Sequence[str],
    keys: Sequence[str],
    optional: Sequence[str] = (),
) -> TableReader:
    """Open a section's own file, or else the data's.

    The table must have the numeric `columns` and the `keys` by which rows are chosen, and may have
    the `optional` columns. An event's table has times, and a group's has none.
    """
    timeline = read_timeline(document.table("time"))
    is_event = section.path[0] == "events"
    if "file" in section and section.path != ("data",):
        options = table_options(section, timeline, timed=is_event)
        if is_event:  # Their reader applies `where` itself.
            options = replace(options, where={})
        return TableReader(locate(section, "file"), columns, keys, options, optional)
    if data is None:
        raise section.error("file", "is missing, and a twin has no data to look in. Name a table.")
    options = data_options(document, timeline)
    if is_event and "time" in section:
        options = replace(options, time=table_options(section, timeline).time)
    if columns and options.wide:
        options = replace(options, wide=False, time=())
    return TableReader(data, columns, keys, options, optional)


def read_where(section: Section) -> Where:
    """Read `where`, which gives for some columns the texts that a chosen row may have."""
    where = section.table("where")
    conditions = {}
    for column, wanted in where.values.items():
        texts = wanted if isinstance(wanted, list) else [wanted]
        if not texts:
            raise where.error(column, "lists nothing, so no row is left. List some texts.")
        conditions[column] = [str(text) for text in texts]
    return conditions


def common_where(entry: Section) -> Where:
    """Read those of a family's conditions that hold for all its elements, as "{age}" does not."""
    conditions = read_where(entry).items()
    return {column: texts for column, texts in conditions if not _LABEL.search("".join(texts))}


def measured_columns(document: Section) -> set[str]:
    """Return the names of the data's columns that hold measurements or inputs."""
    entries = document.table("measurements").tables()
    columns = {entry.text("column", name) for name, entry in entries}
    columns |= set(document.table("model").texts("inputs"))
    if "indices" in document.table("model"):  # A family's column bears its name alone.
        columns |= set(map(family_of, columns))
    return columns


def _expected_texts(document: Section) -> tuple[str, ...]:
    """Return what the measurements seek in the data's file, so that all readers decode it alike."""
    texts = sorted(measured_columns(document))
    for _, entry in document.table("measurements").tables():
        for column, wanted in read_where(entry).items():
            texts += [column, *wanted]
    return tuple(texts)


def windowed(options: TableOptions, timeline: Timeline, first: float, last: float) -> TableOptions:
    """Return the options that choose only the rows from one time to another."""
    if timeline.whole_days:
        first = np.ceil(first)
        last = np.floor(last) + _LAST_SECOND

    def edge(time: float) -> np.datetime64 | float | None:
        if np.isinf(time):
            return None
        return time if timeline.origin is None else timeline.to_dates(np.array([time]))[0]

    return replace(options, first=edge(first), last=edge(last))


def times_of(table: Table, timeline: Timeline) -> Floats:
    return in_model_time(table.times, timeline)


def in_model_time(times: np.ndarray, timeline: Timeline) -> Floats:
    """Return a table's times as the model's. If [time] has plain dates, hours are dropped."""
    if timeline.origin is None:
        return times
    dates = times.astype("datetime64[D]" if timeline.whole_days else "datetime64[s]")
    return np.nan_to_num(timeline.from_dates(dates), nan=np.inf)


def row_place(table: Table, row: int | np.integer, column: str | None = None) -> str:
    """Return how a message names a row of a table, or with `column` one of its cells."""
    place = f"{table.source}: line {table.lines[row]}"
    return place if column is None else f"{place}, column {column!r}"


def refuse_rows(table: Table, rows: Mask, message: str, column: str | None = None) -> None:
    """Raise an error about whichever of these rows comes first in the file, if there are any."""
    if rows.any():
        first = np.flatnonzero(rows)[table.lines[rows].argmin()]
        raise InputError(f"{row_place(table, first, column)}: {message}")


def multiplicities(*columns: np.ndarray) -> np.ndarray:
    """Return for each row how many rows, itself included, agree with it in all these columns."""
    keys = np.column_stack(columns)
    _, inverse, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return counts[inverse]
