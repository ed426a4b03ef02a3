"""The remarks of which a verdict is made, and the phrases that many of them share."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hpcva.problem.name_patterns import crowd_sizes, crowds

FEW = 6  # remarks of one kind, beyond which the rest are summed up or left to the tables

_EXAMPLES = 3  # of a crowd of names, that a sentence gives
_MOST_PLACES = 8  # from the decimal point, beyond which a number is written with an exponent
_MOST_DIGITS = 15  # that a float holds


class Remark(NamedTuple):
    """A warning, which has a `code` that docs/results.md lists, or a note, which has none."""

    text: str
    code: str = ""

    @property
    def warning(self) -> bool:
        return bool(self.code)


def coded(remarks: Iterable[Remark]) -> list[dict[str, str]]:
    """Return the warnings among some remarks, as the JSON summary lists them."""
    return [{"code": remark.code, "text": remark.text} for remark in remarks if remark.warning]


def with_error(value: float, sd: float) -> str:
    """Write "value ± SD", with two digits of the SD and the value to the same place."""
    if not sd > 0:
        return f"{value:g}"
    places = 1 - math.floor(math.log10(sd))
    if abs(places) > _MOST_PLACES:
        digits = math.floor(math.log10(max(abs(value), sd))) + places
        return f"{value:.{min(digits, _MOST_DIGITS)}e} ± {sd:.1e}"
    decimals = max(places, 0)
    return f"{round(value, places):.{decimals}f} ± {round(sd, places):.{decimals}f}"


def listed(items: Sequence[str], most: int = 8) -> str:
    """Write "a, b and c". A list longer than `most` ends with a count, as in "a, b and 7 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    if len(items) <= 1:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def named(names: Sequence[str], most: int = 8) -> str:
    """List some names. A crowd is counted, as in "700 of k[*] (k[0], k[2], k[3], ...)"."""
    items = []
    for pattern, alike in crowds(names).items():
        items.append(f"{len(alike):,} of {pattern} ({', '.join(alike[:_EXAMPLES])}, ...)")
    crowded = crowd_sizes(names)
    return listed(items + [name for name in names if name not in crowded], most)


def them(names: Sequence[str]) -> str:
    return "it" if len(names) == 1 else "them"
