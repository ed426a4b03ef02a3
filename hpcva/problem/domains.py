"""Roots and logarithms of states that may reach zero.

A tank that drains as dh/dt = -k √h is empty after a finite time, and stays so. Any numerical path
then passes below zero by a rounding error, where the root has no value. So under a root or a
fractional power, whatever depends on a state counts as zero where it is negative. And a product
such as x log x has its limit, zero, from x = 0 on. No expression changes where it had a value.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cache

import sympy

from hpcva.problem.functions import Larger, When
from hpcva.problem.model import names_in, substituted
from hpcva.problem.trees import parts_of


def continued(
    expression: sympy.Expr, states: Collection[str], known: Mapping[str, Sequence[float]]
) -> sympy.Expr:
    """Return the expression, continued to where its states reach zero or pass it.

    Some names are `known` to have one of a few values, such as one for each group. As an exponent,
    such a name makes no root if all its values are whole.
    """
    calls = parts_of([expression], sympy.Pow, sympy.log)
    if all(call.is_Pow and _whole(call.exp, known) for call in calls):
        return expression

    def states_in(*parts: sympy.Expr) -> frozenset[str]:
        return frozenset(name for name in names_in(parts) if name in states)

    def inverted(base: sympy.Expr) -> bool:
        """Whether its states are all in divisors, so that it grows large as they reach zero."""
        divisors = [f for f in sympy.Mul.make_args(base) if f.is_Pow and f.exp.is_negative]
        return not states_in(base / sympy.Mul(*divisors))

    def floored(base: sympy.Expr) -> sympy.Expr:
        if inverted(base):
            return 1 / _positive_part(1 / base)
        return _positive_part(base)

    @cache
    def visit(part: sympy.Expr, beside: frozenset[str]) -> sympy.Expr:
        """`beside` holds the states in the factors by which this part is multiplied."""
        if part.is_Atom:
            return part
        if part.is_Mul:
            by_factor = [states_in(factor) for factor in part.args]
            others = [
                beside.union(*by_factor[:i], *by_factor[i + 1 :]) for i in range(len(by_factor))
            ]
        else:
            others = [beside if part.is_Add else frozenset()] * len(part.args)
        arguments = tuple(map(visit, part.args, others))
        first, *rest = arguments
        if part.is_Pow and states_in(first) and not _whole(part.exp, known):
            return floored(first) ** rest[0]
        if isinstance(part, sympy.log) and states_in(first) & beside:
            return When(_positive_part(1 / first if inverted(first) else first), sympy.log(first))
        return part if arguments == part.args else part.func(*arguments)

    return visit(expression, frozenset())


def _positive_part(x: sympy.Expr) -> sympy.Expr:
    return x if isinstance(x, Larger) and 0 in x.args else Larger(x, 0)


def _whole(exponent: sympy.Expr, known: Mapping[str, Sequence[float]]) -> bool:
    """Whether an exponent is sure to be a whole number, so that a negative base has a power."""
    if exponent.is_Number:
        return float(exponent).is_integer()
    names = sorted(names_in([exponent]))
    if not names or not all(name in known for name in names):
        return False
    choices = set(zip(*(known[name] for name in names), strict=True))
    values = (substituted(exponent, dict(zip(names, choice, strict=True))) for choice in choices)
    return all(value.is_Number and float(value).is_integer() for value in values)
