"""Say once what the elements of a family would each say."""

import re
from collections import defaultdict
from collections.abc import Iterable

_PARTICULARS = re.compile(r"(?<=\w)\[[^\]]*\]|(?<![A-Za-z])-?\d[\d.,e+-]*")  # subscripts, numbers


def merged(cautions: Iterable[str]) -> list[str]:
    """Return the first of each set of cautions that differ only in labels, lines and values."""
    kinds = defaultdict(list)
    for caution in dict.fromkeys(cautions):
        kinds[_PARTICULARS.sub("", caution)].append(caution)
    kept = []
    for first, *others in kinds.values():
        if len(others) > 1:
            kept.append(f"{first} There are {len(others):,} more like this.")
        else:
            kept += [first, *others]
    return kept
