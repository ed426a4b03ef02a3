"""Names that are alike but for a label or a number, and so are judged and shown together.

The elements of a family share a *pattern*, such as `S[*]`. So do the groups' own values of an
unknown, and names that were numbered by hand, such as `x1` to `x400`.
"""

import re
from collections.abc import Iterable

MANY = 20  # names of one pattern, beyond which nobody reads them one by one

_SUBSCRIPT = re.compile(r"\[.*?\](?=$|[.\[])")  # a label may hold brackets itself
_NUMBER = re.compile(r"\d+")


def pattern_of(name: str) -> str:
    """Return a name with a star for each of its subscripts, or else for each of its numbers."""
    return _SUBSCRIPT.sub("[*]", name) if "[" in name else _NUMBER.sub("*", name)


def by_pattern(names: Iterable[str]) -> dict[str, list[str]]:
    """Return some names in a list for each pattern."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(pattern_of(name), []).append(name)
    return alike


def crowds(names: Iterable[str], most: int = MANY) -> dict[str, list[str]]:
    """Return the patterns that more than `most` of some names have, with those names."""
    return {pattern: alike for pattern, alike in by_pattern(names).items() if len(alike) > most}


def crowd_sizes(names: Iterable[str]) -> dict[str, int]:
    """Return the size of its crowd, for each of some names that is in one."""
    return {name: len(crowd) for crowd in crowds(names).values() for name in crowd}


def spread(names: list[str], count: int) -> list[str]:
    """Return at most `count` of some names, evenly spaced from the first to the last."""
    if len(names) <= count:
        return names
    return [names[step * (len(names) - 1) // (count - 1)] for step in range(count)]
