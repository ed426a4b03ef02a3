"""Read a column of times: numbers, dates, weeks or months."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.formats.tables.cells import Column, canonical, text_array
from hpcva.formats.tables.dates import DateColumn, are_dates, is_date
from hpcva.formats.tables.numeric import NumberStyle, is_number, parse_numbers
from hpcva.formats.tables.periods import last_day, year_part
from hpcva.formats.tables.table import TableOptions

_INFINITE = ("inf", "infinity")  # the time of a steady state


def is_time(cell: str) -> bool:
    return _is_time_but_no_date(cell) or is_date(cell)


def are_times(cells: Sequence[str]) -> Mask:
    return are_dates(cells) | [_is_time_but_no_date(cell) for cell in cells]


def infinite_times(count: int, dated: bool) -> np.ndarray:
    """Return so many times of a steady state. Among dates, NaT stands for one."""
    return np.full(count, np.datetime64("NaT", "s") if dated else np.inf)


def join_times(parts: Sequence[Column]) -> Column:
    """Join columns, such as those of a year and a week, into one column of times."""
    if len(parts) == 1:
        return parts[0]
    rows = zip(*(part.cells for part in parts), strict=True)
    cells = text_array(["-".join(map(canonical, row)) for row in rows])
    return replace(parts[0], name=" and ".join(part.name for part in parts), values=cells)


def parse_times(
    column: Column, rows: Indices, options: TableOptions, style: NumberStyle
) -> np.ndarray:
    """Return the times in some rows of a column, whose other rows serve as evidence."""
    times = infinite_times(len(rows), options.dated)
    finite = ~_are_infinite(column.take(rows))
    if not finite.any():
        return times
    if options.dated:
        times[finite] = _dates(column, rows[finite], options)
    else:
        times[finite] = _numbers(column, rows[finite], style)
    return times


def _is_infinite(cell: str) -> bool:
    return cell.casefold().lstrip("+") in _INFINITE


def _is_time_but_no_date(cell: str) -> bool:
    return is_number(cell) or _is_infinite(cell) or year_part(cell) is not None


def _are_infinite(column: Column) -> Mask:
    if column.holds_numbers:
        return np.isposinf(column.numbers)
    if column.holds_dates:
        return np.zeros(len(column.lines), dtype=bool)
    return np.array([_is_infinite(cell) for cell in column.cells], dtype=bool)


def _dates(column: Column, rows: Indices, options: TableOptions) -> np.ndarray:
    """Return dates, or the last days of periods if the first of the rows holds a period."""
    (first,) = column.take(rows[:1]).cells
    if (options.period or year_part(first)) and not is_date(first):
        return _last_days(column.take(rows), options.period)
    calendar = column.analysed(DateColumn)
    dates = calendar.dates(rows, options.date_order)
    if options.clocked:
        return dates + calendar.clock_changes(rows, options.zone)
    return dates


def _last_days(column: Column, stated_period: str | None) -> np.ndarray:
    first = column.cells[0]
    period = stated_period or _period_shown(first)
    if period is None:
        raise column.error(
            first,
            'may be a week or a month. Set [data] period = "iso-week", "epi-week" or "month".',
        )
    days = {cell: last_day(cell, period) for cell in dict.fromkeys(column.cells)}
    for cell, day in days.items():
        if day is None or not (stated_period or _period_shown(cell)):
            raise column.error(
                cell,
                f"is no {period} of its year, or is written as another kind of time. Correct it, "
                "or set [data] period.",
            )
    return np.array([days[cell] for cell in column.cells], dtype="datetime64[s]")


def _period_shown(cell: str) -> str | None:
    part = year_part(cell)
    return part.period if part else None


def _numbers(column: Column, rows: Indices, style: NumberStyle) -> Floats:
    chosen = column.take(rows)
    if not (chosen.holds_numbers and np.isfinite(chosen.numbers).all()):
        _refuse_other_than_numbers(chosen)
    times = parse_numbers(column, rows, style)
    if (absent := np.isnan(times)).any():
        raise chosen.error(chosen.cells[absent][0], "is not a time. Every row needs one.")
    return times


def _refuse_other_than_numbers(column: Column) -> None:
    first = column.cells[0]
    if not is_number(first) and is_time(first):
        raise column.error(
            first,
            "is a date, but [time] start is a number. Make start a date too, "
            "or set [data] time to a column of numbers.",
        )
    for cell in dict.fromkeys(column.cells):
        if not is_number(cell):
            raise column.error(cell, "is not a time. Every row needs one, as a plain number.")
