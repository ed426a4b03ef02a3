"""Walks over SymPy's expressions that stay quick when a model has thousands of them.

SymPy's own `free_symbols`, `atoms` and `has` take several times as long for each node, and visit
a definition again wherever it is used.
"""

from collections.abc import Iterable
from typing import TypeVar

import sympy

_Kind = TypeVar("_Kind", bound=sympy.Basic)


def parts_of(expressions: Iterable[sympy.Expr], *kinds: type[_Kind]) -> set[_Kind]:
    """Return the parts of some expressions that are of some kinds, however deep they lie."""
    found = set()
    roots = list(expressions)  # which keeps every part alive, and so its id its own
    waiting = roots.copy()
    opened = set()
    while waiting:
        part = waiting.pop()
        if isinstance(part, kinds):
            found.add(part)
        if (inner := part.args) and id(part) not in opened:
            opened.add(id(part))
            waiting += inner
    return found
