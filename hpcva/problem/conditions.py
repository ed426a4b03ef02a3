"""Conditions, as expressions that are 1 where they hold and 0 elsewhere.

All are polynomials in `Step`, which is 1 at zero. So a comparison keeps its strictness: a ≥ b is
step(a − b), and a > b is 1 − step(b − a). Whatever can evaluate a rate can evaluate a condition.
"""

from collections.abc import Callable, Iterable

import sympy

from hpcva.problem.functions import Step
from hpcva.problem.model import exact

_ROUNDING = 1e-15  # of a level: a few roundings of a double


def negation(condition: sympy.Expr) -> sympy.Expr:
    return 1 - condition


def conjunction(*conditions: sympy.Expr) -> sympy.Expr:
    return sympy.Mul(*conditions)


def disjunction(*conditions: sympy.Expr) -> sympy.Expr:
    return negation(conjunction(*map(negation, conditions)))


def nonzero(value: sympy.Expr) -> sympy.Expr:
    """Return the condition that a bare expression stands for."""
    return value if isinstance(value, Step) else COMPARISONS["!="](value, sympy.S.Zero)


COMPARISONS: dict[str, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    ">=": lambda a, b: Step(a - b),
    "<=": lambda a, b: Step(b - a),
    ">": lambda a, b: negation(Step(b - a)),
    "<": lambda a, b: negation(Step(a - b)),
    "==": lambda a, b: conjunction(Step(a - b), Step(b - a)),
    "!=": lambda a, b: negation(conjunction(Step(a - b), Step(b - a))),
}


def comparisons_in(expressions: Iterable[sympy.Expr]) -> list[Step]:
    """Return the outermost steps of some expressions. The argument of each is its *margin*."""
    found = set()
    for expression in expressions:
        parts = sympy.preorder_traversal(expression)
        for part in parts:
            if isinstance(part, Step):
                found.add(part)
                parts.skip()
    return sorted(found, key=sympy.default_sort_key)


def allowing_for_rounding(condition: sympy.Expr) -> sympy.Expr:
    """Return a condition in which a computed value that is within rounding of a level equals it.

    Otherwise z / 49 ≥ 1 would fail at z = 49, since 49 times the reciprocal of 49 is below 1.
    """
    widened = {}
    for comparison in comparisons_in([condition]):
        level, rest = comparison.args[0].as_coeff_Add()
        if level and not (rest.is_Symbol or (-rest).is_Symbol):
            widened[comparison] = Step(rest + exact(float(level + _ROUNDING * abs(level))))
    return condition.xreplace(widened)
