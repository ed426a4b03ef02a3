"""Recognise the header row, and find the wanted columns in it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from hpcva.errors import suggest
from hpcva.formats.tables.cells import Row, Sheet, quote, shorten
from hpcva.formats.tables.labels import unguarded
from hpcva.formats.tables.times import are_times, is_time
from hpcva.formats.text import fold

TIMES = "\0"  # among the names that a header should hold, this stands for any two times
_CELLS_BEFORE_TIMES = 200  # how far along a wide table's header those two are looked for


class HeaderRank(NamedTuple):
    """How much a row looks like the header. The header is the first row of the highest rank."""

    names: int  # how many of the wanted names it holds
    several_cells: bool


def header_rank(cells: Sequence[str], names: Sequence[str]) -> HeaderRank:
    """Return a row's rank as the header of a table that should have these names."""
    spellings = {*map(fold, cells), *map(fold, map(unguarded, cells))}
    times = filter(is_time, cells[:_CELLS_BEFORE_TIMES])
    if TIMES in names and len(list(islice(times, 2))) == 2:
        spellings.add(TIMES)
    return HeaderRank(sum(fold(name) in spellings for name in names), len(cells) > 1)


def column_positions(sheet: Sheet, names: Sequence[str]) -> list[int]:
    """Return the position of each name in the header. An exact match wins over a folded one."""
    line, header = sheet.header
    exact = defaultdict(list)
    loose = defaultdict(list)
    for position, cell in enumerate(header):
        exact[cell].append(position)
        if cell not in names:
            for spelling in {fold(cell), fold(unguarded(cell))}:
                loose[spelling].append(position)
    positions = []
    for name in names:
        matches = exact[name] or loose[fold(name)]
        if not matches:
            raise sheet.origin.error(
                f"there is no column {quote(name)}. {_hint(sheet, name)}", line
            )
        if len(matches) > 1:
            raise sheet.origin.error(
                f"columns {matches[0] + 1} and {matches[1] + 1} both have this name. Rename one.",
                line,
                name,
            )
        positions.append(matches[0])
    return positions


def optional_columns(sheet: Sheet, optional: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Return the spelling of each optional column that the header has.

    A column that is also among the required `names` keeps the spelling that it has there.
    """
    cells = sheet.header.cells
    spellings = {fold(name): name for name in (*cells, *names)}
    claimed = {fold(name) for name in names if name not in cells}
    spellings |= {name: name for name in cells if name in optional and fold(name) not in claimed}
    present = {name: spellings.get(name) or spellings.get(fold(name)) for name in optional}
    return {name: spelling for name, spelling in present.items() if spelling}


def time_headings(sheet: Sheet, keys: Sequence[str]) -> list[str]:
    """Return the times in a wide table's header, which must stand side by side."""
    line, header = sheet.header
    times = are_times(header)
    positions = np.flatnonzero(times & [cell not in keys for cell in header])
    if not len(positions):
        raise sheet.origin.error('no heading is a time. Remove [data] layout = "wide".', line)
    for position in np.flatnonzero(~times):
        cell = header[position]
        between_times = positions[0] < position < positions[-1]
        like_a_time = position > 0 and cell[:1].isdigit() and cell not in keys
        if between_times or like_a_time:
            raise sheet.origin.error(
                f"the heading {quote(cell)} lies among the times, and is none. Correct it.", line
            )
    return [header[position] for position in positions]


def with_first_column_named(sheet: Sheet) -> Sheet:
    """Return the sheet with a name for its first column, which a wide table often leaves blank."""
    line, (first, *others) = sheet.header
    return replace(sheet, header=Row(line, [first or "first column", *others]))


def _hint(sheet: Sheet, name: str) -> str:
    choices = [shorten(cell) for cell in sheet.header.cells if cell]
    hint = suggest(name, choices)
    if sheet.separator and len(choices) == 1:
        hint += " If this line holds several columns, set [data] separator."
    elif sheet.separator and not "".join([name, *choices]).isascii():
        hint += " If the names look garbled, set [data] encoding."
    return hint
