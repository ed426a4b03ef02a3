"""Interval arithmetic (Moore, 1966) on SymPy's expressions, to prove signs and limits.

Its ends are numbers, which are often infinite, and its rules branch on their signs. Those of
`kernels.enclosures` are nodes of a graph that is yet to be compiled, where no rule can branch. So
the two have no rule in common.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from hpcva.problem.functions import Floored, Larger, Step, When, WholeExp
from hpcva.problem.variables import UNBOUNDED, Interval

Box = Mapping[str, Interval]  # the limits of each name

_MOST_OPERATIONS = 60  # in an expression that is multiplied out, which can take exponential time
_INCREASING: dict[type, Callable[[float], float]] = {
    sympy.exp: np.exp,
    WholeExp: np.exp,
    sympy.log: lambda x: np.log(max(x, 0)),
    sympy.sinh: np.sinh,
    sympy.tanh: np.tanh,
    sympy.atan: np.arctan,
    Step: lambda x: float(x >= 0),
}
_RANGES: dict[type, Interval] = {
    Floored: (0, math.inf),
    sympy.sin: (-1, 1),
    sympy.cos: (-1, 1),
    sympy.cosh: (1, math.inf),
    sympy.asin: (-math.pi / 2, math.pi / 2),
    sympy.acos: (0, math.pi),
}


def enclose(expression: sympy.Expr, box: Box) -> Interval:
    """Return an interval that holds an expression, wherever its names lie within a box."""
    with np.errstate(all="ignore"):
        return _enclose(expression, box)


def never_negative(expression: sympy.Expr, box: Box) -> bool:
    """Return whether an expression can be shown to be zero or more throughout a box.

    Terms that cancel can hide that, as in a + (b − a) x / (1 + x), until they are multiplied out.
    """
    if enclose(expression, box)[0] >= 0:
        return True
    names: dict[str, int] = {}
    shape = _shape(expression, names)
    limits = {str(number): box.get(name, UNBOUNDED) for name, number in names.items()}
    return enclose(_multiplied_out(shape), limits)[0] >= 0


def hull(values: Iterable[float]) -> Interval:
    """Return the smallest interval that holds some values. With a NaN, that is the whole line."""
    ends = list(map(float, values))
    return UNBOUNDED if any(map(math.isnan, ends)) else (min(ends), max(ends))


def intersection(first: Interval, second: Interval) -> Interval:
    return max(first[0], second[0]), min(first[1], second[1])


def _shape(expression: sympy.Expr, names: dict[str, int]) -> Hashable:
    """Return an expression as nested tuples, with its names numbered as they are met.

    The elements of an indexed equation have few shapes, and each is multiplied out only once.
    """
    if expression.is_Symbol:
        return str(names.setdefault(expression.name, len(names)))
    if expression.is_Atom:
        return expression
    return expression.func, *(_shape(argument, names) for argument in expression.args)


def _expression(shape: Any) -> sympy.Expr:
    if isinstance(shape, tuple):
        return shape[0](*map(_expression, shape[1:]))
    return sympy.Symbol(shape) if isinstance(shape, str) else shape


@lru_cache(maxsize=1024)
def _multiplied_out(shape: Hashable) -> sympy.Expr:
    """Return a shape as one fraction, whose numerator is expanded up to its squares."""
    expression = _expression(shape)
    if sympy.count_ops(expression) > _MOST_OPERATIONS:
        return expression
    exact = sympy.nsimplify(expression, rational=True, rational_conversion="exact")
    numerator, denominator = exact.as_numer_denom()
    powers = [power for power in numerator.atoms(sympy.Pow) if abs(power.exp) not in (1, 2)]
    dummies = {power: sympy.Dummy() for power in powers}
    expanded = sympy.expand(numerator.xreplace(dummies))
    return expanded.xreplace({dummy: power for power, dummy in dummies.items()}) / denominator


def _enclose(expression: sympy.Expr, box: Box) -> Interval:
    if expression.is_Symbol:
        return box.get(expression.name, UNBOUNDED)
    if expression.is_Atom:
        return hull([expression]) if expression.is_real else UNBOUNDED
    operands = [_enclose(argument, box) for argument in expression.args]
    lows, highs = zip(*operands, strict=True)
    if expression.is_Add:
        return hull([sum(lows), sum(highs)])
    if expression.is_Mul:
        return intersection(reduce(_product, operands), _as_fraction(expression, box))
    if expression.is_Pow:
        return _power(base=operands[0], exponent=operands[1])
    if expression.func is Larger:
        if expression.args[0] == -expression.args[1]:  # an absolute value
            return max(*lows, 0), max(highs)
        return max(lows), max(highs)
    if expression.func is When:
        return hull([0, *operands[1]])
    if expression.func in _INCREASING:
        return hull(map(_INCREASING[expression.func], operands[0]))
    return _RANGES.get(expression.func, UNBOUNDED)


def _product(first: Interval, second: Interval) -> Interval:
    """Multiply two intervals. An infinite end is never reached, so zero times it is zero."""
    return hull(x * y if x and y else 0 for x in first for y in second)


def _power(base: Interval, exponent: Interval) -> Interval:
    """Raise one interval to another. Only a whole exponent can have a negative base."""
    low, high = base
    whole = exponent[0] == exponent[1] and float(exponent[0]).is_integer()
    if low >= 0 or not whole:
        return hull(np.power(float(abs(max(x, 0))), y) for x in base for y in exponent)
    if exponent[0] % 2 == 0:
        return _power((max(-high, 0), max(-low, high)), exponent)
    if exponent[0] < 0 <= high:
        return UNBOUNDED
    return hull(np.power(float(x), exponent[0]) for x in base)


def _as_fraction(product: sympy.Expr, box: Box) -> Interval:
    """Enclose a multiple of x / (x + y), which lies from 0 to 1 however large its two parts."""
    multiple, quotient = product.as_coeff_Mul()
    factors = sympy.Mul.make_args(quotient)
    divisors = [factor.base for factor in factors if factor.is_Pow and factor.exp == -1]
    if len(divisors) == 1 and divisors[0].is_Add:
        part = quotient * divisors[0]
        if _enclose(part, box)[0] >= 0 and _enclose(divisors[0] - part, box)[0] >= 0:
            return hull([0, float(multiple)])
    return UNBOUNDED
