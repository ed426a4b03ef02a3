"""From a source to a table: open it, choose the rows, and convert their cells."""

import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcva.errors import suggest
from hpcva.formats.tables.body import read_body
from hpcva.formats.tables.cells import MAX_BYTES, Column, Origin, Sheet, canonical, quote, shorten
from hpcva.formats.tables.dates import ORDERS, is_date, parse_dates
from hpcva.formats.tables.delimited import read_delimited
from hpcva.formats.tables.encoding import decode
from hpcva.formats.tables.numeric import NumberStyle, is_number, parse_numbers
from hpcva.formats.tables.table import Table, TableOptions

if TYPE_CHECKING:
    import pandas as pd

_ZIP_SIGNATURE = b"PK\x03\x04"


def read_table(
    source: "Path | pd.DataFrame", columns: Sequence[str], options: TableOptions
) -> Table:
    """Read the time column and the named columns of numbers from a file or a data frame.

    Raises InputError for whatever is wrong with the source or can be read in more than one way.
    """
    names = list(dict.fromkeys([options.time, *columns, *options.where]))
    sheet = _open(source, names, options)
    _check_choices(options, sheet.origin)
    body = read_body(sheet, names)
    style = NumberStyle(
        decimal=options.decimal,
        missing=frozenset(map(canonical, options.missing)),
        comma_separated=sheet.separator == ",",
        sample=body.sample,
    )

    time = body.columns[options.time]
    rows = _matching_rows(body.columns, options.where, len(time.cells))
    if options.dated:
        times = parse_dates(time, rows, options.date_order)
    else:
        times = _numeric_times(time, rows, style)
    inside = _in_window(times, options, time)
    rows, times = np.array(rows)[inside].tolist(), times[inside]

    order = np.argsort(times, kind="stable")
    return Table(
        source=sheet.origin.name,
        times=times[order],
        columns={name: parse_numbers(body.columns[name], rows, style)[order] for name in columns},
        lines=np.array(time.lines)[rows][order],
    )


def _open(source: "Path | pd.DataFrame", names: list[str], options: TableOptions) -> Sheet:
    # pandas and openpyxl take longer to import than a CSV takes to read.
    if not isinstance(source, Path):
        from hpcva.formats.tables.frame import read_frame

        return read_frame(source)
    origin = Origin(str(source))
    data = _read_bytes(source, origin)
    if data.startswith(_ZIP_SIGNATURE):
        from hpcva.formats.tables.workbook import read_workbook

        return read_workbook(data, names, options.sheet, origin)
    text = decode(data, options.encoding, [*names, *options.where.values()], origin)
    return read_delimited(text, names, options.separator, origin)


def _read_bytes(path: Path, origin: Origin) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            problem = "this is a folder. Set [data] file to a file in it."
        elif not stat.S_ISREG(status.st_mode):
            problem = "this is a device or a pipe. Set [data] file to an ordinary file."
        elif status.st_size > MAX_BYTES:
            problem = f"the file is larger than the limit of {MAX_BYTES >> 20} MB. Cut it down."
        else:
            return path.read_bytes()
    except FileNotFoundError:
        problem = "there is no such file. Check [data] file."
    except OSError as error:
        problem = f"the file cannot be read: {error.strerror}."
    except ValueError:
        problem = "this is not a possible name for a file. Check [data] file."
    raise origin.error(problem)


def _check_choices(options: TableOptions, origin: Origin) -> None:
    for key, value, choices in [
        ("decimal", options.decimal, (".", ",")),
        ("date_order", options.date_order, ORDERS),
    ]:
        if value is not None and value not in choices:
            allowed = " or ".join(f'"{choice}"' for choice in choices)
            raise origin.error(f"[data] {key} must be {allowed}, not {quote(value)}.")


def _matching_rows(columns: dict[str, Column], where: Mapping[str, str], count: int) -> list[int]:
    rows = list(range(count))
    for name, wanted in where.items():
        column, target = columns[name], canonical(wanted)
        distinct = dict.fromkeys(column.cells[i] for i in rows)
        matches = {cell for cell in distinct if canonical(cell) == target}
        if not matches:
            among = "no row" if len(rows) == count else "no row that meets the earlier conditions"
            hint = suggest(wanted, [shorten(cell) for cell in distinct if cell][:10_000])
            raise column.origin.error(
                f"[data] where: {among} has {quote(wanted)}. {hint}", column=name
            )
        rows = [i for i in rows if column.cells[i] in matches]
    return rows


def _numeric_times(column: Column, rows: list[int], style: NumberStyle) -> np.ndarray:
    chosen = column.take(rows)
    if not is_number(first := chosen.cells[0]) and is_date(first):
        raise chosen.error(
            first,
            "is a date, but [time] start is a number. Make start a date too, "
            "or set [data] time to a column of numbers.",
        )
    for cell in dict.fromkeys(chosen.cells):
        if not is_number(cell):
            raise chosen.error(cell, "is not a time. Every row needs one, as a plain number.")
    times = parse_numbers(column, rows, style)
    if (absent := np.flatnonzero(np.isnan(times))).size:
        raise chosen.error(chosen.cells[absent[0]], "is not a time. Every row needs one.")
    return times


def _in_window(times: np.ndarray, options: TableOptions, column: Column) -> np.ndarray:
    inside = np.ones(len(times), dtype=bool)
    if options.first is not None:
        inside &= times >= options.first
    if options.last is not None:
        whole_day = np.asarray(options.last).dtype == "datetime64[D]"
        inside &= (times.astype("datetime64[D]") if whole_day else times) <= options.last
    if not inside.any():
        raise column.origin.error(
            f"the times run from {times.min()} to {times.max()}, and none is in the window. "
            "Check [data] from and until, and [time].",
            column=column.name,
        )
    return inside
