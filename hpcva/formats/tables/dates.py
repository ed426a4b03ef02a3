"""Decide how a column writes its dates, and have pandas read them.

One order of day, month and year must suit the whole column. Where several do, and they give
different dates, the column is refused.
"""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from dateutil.parser import parserinfo

from hpcva.arrays import Indices, Mask
from hpcva.formats.tables.cells import Column, quote, text_array

MONTHS = [names[0].casefold() for names in parserinfo.MONTHS]
_NAMES = parserinfo()  # of the months and the days of the week, in English
_LONGEST = 80  # characters of a date, beyond which a cell is not searched

# These formats show their own order, and so are read alike under every order.
_PLAIN_FORMATS = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y", "%G-W%V-%u")
# The first format that fits is taken. In 24-Feb-20 only the year's place is in doubt.
_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y", "%y %b %d"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y", "%y %b %d"),
    "ymd": ("%y %m %d", "%y %b %d", "%d %b %y"),
}

_ISO_DATE = re.compile(r"(\d{4})(-?)(\d\d)\2(\d\d)", re.ASCII)
_ISO_WEEK_DATE = re.compile(r"\d{4}-W\d\d-\d", re.ASCII)
_ISO_COMPACT_CLOCK = re.compile(r"(\d{4}[\dW-]{4,6}[T ]\d\d)(\d\d)(\d\d)?(?=$|[.+Z-])", re.ASCII)
_CLOCK = re.compile(
    r"""(?:T|,?\s(?:at\s)?)
    (?P<hour>\d\d?) (?=:|\s?[ap]\.?m) (?: :(?P<minute>\d\d) (?: :(?P<second>\d\d) (?:[.,]\d+)? )? )?
    \s? (?: (?P<half>[ap])\.?m\.? )?
    \s? (?P<zone>(?![ap]m)[a-z]{1,5})?
    \s? (?: (?P<sign>[+-]) (?P<hours>\d\d?) (?: :?(?P<minutes>\d\d) )? )? $""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_NOON = 12
_CACHED_CLOCKS = 4096  # enough for each minute of a day, on two clocks
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b( of\b)?", re.IGNORECASE)
_PUNCTUATION = re.compile(r"[ ,./年月日-]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")

Readings = dict[str, np.ndarray]  # under each order, some cells as datetime64[s], or NaT


class _Clock(NamedTuple):
    """The time of day after a date.

    Attributes:
        seconds: The time since midnight, or NaN if there is no such time.
        offset: The offset from UTC, if it is stated.
        zone: The name of the time zone, if one is given.
    """

    seconds: float = 0
    offset: timedelta | None = None
    zone: str = ""


_MIDNIGHT = _Clock()


def is_date(cell: str) -> bool:
    return bool(are_dates([cell])[0])


def are_dates(cells: Sequence[str]) -> Mask:
    """Return which cells are dates under some order."""
    return _valid(_readings(*_split_all(cells))).any(axis=1)


class DateColumn:
    """A column of dates, which may be texts or a data frame's own.

    Its methods read some rows, and the other rows serve as evidence of the order.
    """

    def __init__(self, column: Column) -> None:
        self._column = column

    def dates(self, rows: Indices, order: str | None) -> np.ndarray:
        """Return the dates as they are written, as datetime64[s]."""
        chosen = self._column.take(rows)
        if chosen.holds_dates and not chosen.blank.any():
            return self._stored[rows].tz_localize(None).to_numpy("datetime64[s]")
        if (invalid := ~self._dated[rows]).any():
            cell = chosen.cells[invalid][0]
            raise chosen.error(cell, _why_not_a_date(cell))
        if order is None:
            orders = self._orders
            _refuse_ambiguous(chosen, {order: self._readings[order][rows] for order in orders})
            order = orders[0]
        dates = self._readings[order][rows]
        if (invalid := np.isnat(dates)).any():
            cell = chosen.cells[invalid][0]
            raise chosen.error(cell, f'is not a date under [data] date_order = "{order}".')
        return dates

    def stated_offsets(self, rows: Indices, order: str | None) -> dict[np.datetime64, timedelta]:
        """Return the offset from UTC of each date that states one, by the date as it is written."""
        rows = rows[~np.isnat(self._offsets[rows])]
        if len(rows) and self._column.holds_texts:
            rows = rows[self._dated[rows]]
        if not len(rows):
            return {}
        return dict(zip(self.dates(rows, order), self._offsets[rows].tolist(), strict=True))

    def clock_changes(self, rows: Indices, zone: timedelta | None) -> np.ndarray:
        """Return what to add to each time to bring it to the clock of `zone`, if that is given.

        A name such as CEST is not looked up, since many stand for several zones. So unless every
        time states its offset, all must be on one clock.
        """
        offsets = self._offsets[rows]
        unstated = np.isnat(offsets)
        if unstated.any() and self._column.holds_texts:
            _, clocks = self._parts
            if len({(clocks[row].offset, clocks[row].zone) for row in rows.tolist()}) > 1:
                chosen = self._column.take(rows)
                raise chosen.error(
                    chosen.cells[unstated][0],
                    "has no offset from UTC, and other times here are on another clock. Give each "
                    "its offset, as in 2025-03-30T03:00+02:00, or write them all in UTC.",
                )
        if zone is None or unstated.any():
            return np.zeros_like(offsets)
        return np.timedelta64(zone, "s") - offsets

    @cached_property
    def _parts(self) -> tuple[list[str], list[_Clock]]:
        return _split_all(self._column.cells.tolist())

    @cached_property
    def _readings(self) -> Readings:
        return _readings(*self._parts)

    @cached_property
    def _dated(self) -> Mask:
        """Which cells are dates under some order."""
        return _valid(self._readings).any(axis=1)

    @cached_property
    def _orders(self) -> list[str]:
        return _possible_orders(self._column, self._readings)

    @cached_property
    def _stored(self) -> Any:
        import pandas as pd

        return pd.DatetimeIndex(self._column.values)

    @cached_property
    def _offsets(self) -> np.ndarray:
        """The offset from UTC that each cell states, or else NaT."""
        if self._column.holds_texts:
            _, clocks = self._parts
            return np.array([clock.offset for clock in clocks], dtype="timedelta64[s]")
        if self._column.holds_dates and self._stored.tz:
            offsets = self._stored.tz_localize(None) - self._stored.tz_convert(None)
            return offsets.to_numpy("timedelta64[s]")
        return np.full(len(self._column.lines), "NaT", dtype="timedelta64[s]")


def date_fields(date: str) -> list[str]:
    """Return a date's numbers and any month's name, as it is spelt in `MONTHS`.

    The day of the week is dropped. A text that has any other word has no fields.
    """
    fields = []
    for word in filter(None, _PUNCTUATION.split(_ORDINAL.sub("", date[:_LONGEST]))):
        if word.isascii() and word.isdigit():
            fields.append(word)
        elif month := _NAMES.month(word):
            fields.append(MONTHS[month - 1])
        elif _NAMES.weekday(word) is None:
            return []
    return fields


def _readings(dates: list[str], clocks: list[_Clock]) -> Readings:
    """Return what each date, with its time of day, means under each order."""
    distinct = {date: index for index, date in enumerate(dict.fromkeys(dates))}
    rows = np.array([distinct[date] for date in dates], dtype=int)
    seconds = np.array([clock.seconds for clock in clocks], dtype=float).astype("timedelta64[s]")
    texts = text_array([_normalise(date) for date in distinct])
    plain = _fill_in(np.full(len(texts), "NaT", dtype="datetime64[s]"), texts, _PLAIN_FORMATS)
    return {
        order: _fill_in(plain, texts, formats)[rows] + seconds
        for order, formats in _FORMATS.items()
    }


def _valid(readings: Readings) -> Mask:
    """Return whether each cell is a date under each order, with a row for each cell."""
    return ~np.isnat(np.column_stack(list(readings.values())))


def _normalise(date: str) -> str:
    """Return a date in the shape of the formats, or nothing if it has not three fields."""
    if iso := _ISO_DATE.fullmatch(date):
        return f"{iso[1]} {iso[3]} {iso[4]}"
    if _ISO_WEEK_DATE.fullmatch(date):
        return date
    fields = date_fields(date)
    return " ".join(fields) if len(fields) == 3 else ""


def _fill_in(dates: np.ndarray, texts: np.ndarray, formats: Sequence[str]) -> np.ndarray:
    """Return the dates, with each NaT read from its text by the first format that fits."""
    dates = dates.copy()
    for date_format in formats:
        unread = np.isnat(dates) & (texts != "")
        if not unread.any():
            break
        import pandas as pd  # slow to import, and a table of plain numbers does without

        dates[unread] = pd.to_datetime(texts[unread], format=date_format, errors="coerce")
    return dates


def _split_all(cells: Sequence[str]) -> tuple[list[str], list[_Clock]]:
    """Split each cell into the text of its date and its time of day."""
    dates = dict.fromkeys(cells, "")
    clocks = dict.fromkeys(cells, _MIDNIGHT)
    for cell in dates:
        if len(cell) > _LONGEST:
            continue
        text = " ".join(cell.split())
        if compact := _ISO_COMPACT_CLOCK.match(text):
            text = ":".join(filter(None, compact.groups())) + text[compact.end() :]
        if clock := _CLOCK.search(text):
            clocks[cell] = _read_clock(clock[0])
            text = text[: clock.start()]
        dates[cell] = text
    return [dates[cell] for cell in cells], [clocks[cell] for cell in cells]


@lru_cache(maxsize=_CACHED_CLOCKS)
def _read_clock(text: str) -> _Clock:
    """Read a time of day that `_CLOCK` has found. Fractions of a second are dropped."""
    match = _CLOCK.match(text)
    assert match is not None
    zone = (match["zone"] or "").upper()
    offset = timedelta(0) if zone in ("Z", "UTC", "GMT") else None
    if match["sign"]:
        size = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        offset = size if match["sign"] == "+" else -size
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if match["half"] and hour <= _NOON:
        hour %= _NOON
        if match["half"] in "pP":
            hour += _NOON
    try:
        moment = datetime.min.replace(hour=hour, minute=minute, second=second)
    except ValueError:
        return _Clock(np.nan)
    return _Clock((moment - datetime.min).seconds, offset, zone)


def _possible_orders(column: Column, readings: Readings) -> list[str]:
    """Return the orders that suit every date in a column."""
    valid = _valid(readings)
    dated = valid.any(axis=1)
    cells = column.cells[dated]
    remaining = np.logical_and.accumulate(valid[dated])  # after each date, the orders that suit
    counts = remaining.sum(axis=1)
    if counts[-1] == 0:
        conflict = np.argmax(counts == 0)
        witness = cells[np.argmax(counts == counts[conflict - 1])]
        raise column.error(
            cells[conflict],
            f"has its day, month and year in another order than {quote(witness)} on "
            f"{column.origin.unit} {column.line_of(witness)}. Correct one of them; "
            "[data] date_order sets one order for the whole column.",
        )
    spans = {order: np.ptp(readings[order][dated]) for order in compress(readings, remaining[-1])}
    # Nearly every 24/02/20 could also be 20 February 2024. So rare a form is a rival only if it
    # brings the dates closer together.
    usual = [order for order in spans if order != "ymd"]
    if "ymd" in spans and any(spans[order] <= spans["ymd"] for order in usual):
        return usual
    return list(spans)


def _refuse_ambiguous(column: Column, readings: Readings) -> None:
    """Refuse the first cell that is a different date under some of the possible orders."""
    dates = np.array(list(readings.values()))
    if (ambiguous := (dates != dates[0]).any(axis=0)).any():
        row = ambiguous.argmax()
        days = zip(readings, dates[:, row].astype("datetime64[D]"), strict=True)
        choices = " or ".join(f'"{order}" for {day}' for order, day in days)
        raise column.error(
            column.cells[row],
            f"can be read in more than one way. Set [data] date_order = {choices}.",
        )


def _why_not_a_date(cell: str) -> str:
    if _NUMBER.fullmatch(cell):
        return (
            "is a number, but [time] start is a date. Make start a number too, "
            "or set [data] time to a column of dates. If these are a spreadsheet's day numbers, "
            "format them as dates there."
        )
    return "is not a date. Write a day, month and year, as in 2020-02-24."
