"""Walks over SymPy's expressions that stay quick when a model has thousands of them.

SymPy's own `free_symbols`, `atoms` and `has` take several times as long for each node, and visit
a definition again wherever it is used.
"""

from collections.abc import Iterable
from functools import lru_cache

import sympy

WIDE = 50  # terms of a sum, beyond which it is handled as a whole: it may stand in every equation


def parts_of(expressions: Iterable[sympy.Expr], *kinds: type) -> set[sympy.Expr]:
    """Return the parts of some expressions that are of some kinds, however deep they lie."""
    found: set[sympy.Expr] = set()
    roots = list(expressions)  # which keeps every part alive, and so its id its own
    waiting = roots.copy()
    opened = set()
    while waiting:
        part = waiting.pop()
        if isinstance(part, kinds):
            found.add(part)
        if (inner := part.args) and id(part) not in opened:
            opened.add(id(part))
            if len(inner) > WIDE:
                found |= _parts_within(part, kinds)
            else:
                waiting += inner
    return found


@lru_cache(maxsize=256)
def _parts_within(expression: sympy.Expr, kinds: tuple[type, ...]) -> frozenset[sympy.Expr]:
    return frozenset(parts_of(expression.args, *kinds))
