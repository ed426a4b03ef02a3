"""Weeks, months and years, each of which stands for its last day."""

import calendar
import datetime
import re

import epiweeks

from hpcva.formats.tables.cells import canonical
from hpcva.formats.tables.dates import date_fields

PERIODS = ("iso-week", "epi-week", "month", "year")
_WEEK = re.compile(r"(\d{4})[ _/-]*(?:w|wk|week|ew|kw)[ _-]*(\d\d?)", re.ASCII | re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})[ _-]*m(\d\d?)", re.ASCII | re.IGNORECASE)
_COMPACT = re.compile(r"(\d{4})(\d\d)", re.ASCII)


def kind_shown(cell: str) -> str | None:
    """The kind of period that a cell shows itself to be, as 2020-W05 and March 2020 do."""
    if _WEEK.fullmatch(cell):
        return "iso-week"
    fields, month_at = date_fields(cell[:80])
    named = month_at is not None and len(fields) == 2 and len(fields[1 - month_at]) == 4
    return "month" if named or _MONTH.fullmatch(cell) else None


def year_and_number(cell: str) -> tuple[int, int] | None:
    for pattern in (_WEEK, _MONTH, _COMPACT):
        if match := pattern.fullmatch(cell):
            return int(match[1]), int(match[2])
    fields = sorted(date_fields(cell[:80])[0], key=len, reverse=True)
    if len(fields) == 2 and len(fields[0]) == 4 and len(fields[1]) <= 2:
        return int(fields[0]), int(fields[1])
    return None


def last_day(cell: str, period: str) -> datetime.date | None:
    """An ISO week ends on Sunday, and an epidemiological (MMWR) week on Saturday."""
    if period == "year":
        return (
            datetime.date(int(year), 12, 31)
            if re.fullmatch("[1-9][0-9]{3}", year := canonical(cell))
            else None
        )
    numbers, shown = year_and_number(cell), kind_shown(cell)
    if numbers is None or (shown and (shown == "month") != (period == "month")):
        return None
    try:
        if period == "month":
            return datetime.date(*numbers, calendar.monthrange(*numbers)[1])
        return epiweeks.Week(*numbers, system="iso" if period == "iso-week" else "cdc").enddate()
    except (ValueError, OverflowError):
        return None
