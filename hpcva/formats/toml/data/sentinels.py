"""Codes for no value, such as -999, in a column of numbers."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.toml.data.sources import row_place

_RUNS = [float(digit * length) for digit in "987" for length in range(2, 10)]  # such as 888
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 6) for part in (1, 2, 3)]
_SURVEY_CODES = [-97, -98, -997, -998, -9997, -9998]  # for "refused" and "not known"
_OTHER_CODES = [-1, -9, -9.99, -999.25, -6999, -32767, -32768, 65535]
_CODES = np.r_[_RUNS, _NINES, np.negative(_RUNS + _NINES), _SURVEY_CODES, _OTHER_CODES]
_HUGE = 1e30  # the fill values of scientific files lie beyond this
_COMMON_BELOW = 999  # a positive code below this is as often a real count or dose
_SMALL = (-9, -1)  # codes that are as often real, unless the other values are many and positive
_ENOUGH = 3  # distinct values, which show where a column or a group lies
_FAR = 3  # ranges above the other values, or times their lowest; real peaks are often nearer


def check_sentinels(table: Table, column: str, rows: Indices) -> list[str]:
    """Refuse a code that lies far from the other values in these rows, or from its own group's.

    One that may well be a real value, such as 99, gets a caution instead.
    """
    values = table.columns[column][rows]
    if not _are_codes(values).any():
        return []
    groups = table.groups[rows]
    parts = [rows[groups == group] for group in np.unique(groups)]
    varied_parts = [part for part in parts if len(set(table.columns[column][part])) > _ENOUGH]
    cautions: dict[float, str] = {}
    outliers = (_outlying_codes(table, column, part) for part in [rows, *varied_parts])
    for code, coded_rows in chain.from_iterable(outliers):
        message = (
            f"{row_place(table, coded_rows[0], column)}: {code:.10g} looks "
            f"like a code for no value ({len(coded_rows)} in all). If it is one, set missing = "
            f'["{code:.10g}"] beside the file\'s name; if it is a value, genuine = [{code:.10g}].'
        )
        if not _may_be_real(code, values):
            raise InputError(message)
        cautions.setdefault(code, message)
    return list(cautions.values())


def _are_codes(values: Floats) -> Mask:
    return np.isin(values, _CODES) | (np.abs(values) >= _HUGE)


def _may_be_real(code: float, values: Floats) -> bool:
    """Return whether a code could well be a real value among these."""
    others = set(values[values != code])
    if code in _SMALL:
        return len(others) < _ENOUGH or min(others) < 0 or (code == -1 and min(others) <= 1)
    return 0 < code < _COMMON_BELOW


def _outlying_codes(table: Table, column: str, rows: Indices) -> Iterator[tuple[float, Indices]]:
    """Yield each code that stands apart from the other values in these rows, with its rows."""
    values = table.columns[column][rows]
    coded = _are_codes(values) & ~np.isin(values, table.genuine)
    if coded.all():
        yield from (
            (code, rows[values == code]) for code in np.unique(values[values < min(_SMALL)])
        )
        return
    low = values[~coded].min()
    high = values[~coded].max()
    for code in np.unique(values[coded]):
        coded_rows = rows[values == code]
        if _is_outlying(code, len(coded_rows), low, high):
            yield code, coded_rows


def _is_outlying(code: float, count: int, low: float, high: float) -> bool:
    """Return whether a code that occurs `count` times stands apart from values of low to high."""
    width = high - low
    if not low - width <= code <= high + _FAR * width:
        return True
    if code < min(_SMALL):
        return code < _FAR * low
    return code < 0 <= low and (code < -1 or count > 1)
