"""Sums and products that equal SymPy's own, and are built several times as fast.

SymPy's constructors look for terms to combine, and deduce all the properties of each new number on
the way. Mostly nothing combines, and it is enough to put the parts in SymPy's order. Any other
case is left to SymPy.
"""

from collections.abc import Sequence
from functools import cmp_to_key, reduce
from operator import mul

import sympy

_ORDER = cmp_to_key(sympy.Basic.compare)


def added(terms: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return sympy.Add(*terms)."""
    if len(terms) == 1:
        return terms[0]
    numbers, others = _flattened([x for x in terms if x is not sympy.S.Zero], sympy.Add)
    if len(numbers) > 1 or len(set(map(_without_coefficient, others))) < len(others):
        return sympy.Add(*terms)
    return sympy.Add._from_args([*numbers, *sorted(others, key=_ORDER)], is_commutative=True)


def multiplied(factors: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return sympy.Mul(*factors)."""
    if len(factors) == 1:
        return factors[0]
    numbers, others = _flattened(factors, sympy.Mul)
    bases = set(map(_base, others))
    if None in bases or len(bases) < len(others) or any(x is sympy.S.Zero for x in numbers):
        return sympy.Mul(*factors)
    coefficient = reduce(mul, numbers) if numbers else sympy.S.One
    if coefficient is sympy.S.One:
        return sympy.Mul._from_args(sorted(others, key=_ORDER), is_commutative=True)
    if len(others) == 1 and others[0].is_Add:  # over which SymPy distributes a number
        return added([multiplied([coefficient, term]) for term in others[0].args])
    return sympy.Mul._from_args([coefficient, *sorted(others, key=_ORDER)], is_commutative=True)


def negated(value: sympy.Expr) -> sympy.Expr:
    return multiplied([sympy.S.NegativeOne, value])


def _flattened(
    parts: Sequence[sympy.Expr], operation: type[sympy.Expr]
) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """Return the numbers and the other operands, with those of inner operations last."""
    operands = [part for part in parts if part.func is not operation]
    operands += [inner for part in parts if part.func is operation for inner in part.args]
    return [x for x in operands if x.is_Number], [x for x in operands if not x.is_Number]


def _without_coefficient(term: sympy.Expr) -> tuple[sympy.Expr, ...]:
    if not term.is_Mul:
        return (term,)
    return term.args[1:] if term.args[0].is_Number else term.args


def _base(factor: sympy.Expr) -> sympy.Expr | None:
    """Return what a factor is a whole power of, or None if SymPy may rewrite it in a product."""
    base = factor.base if factor.is_Pow and factor.exp.is_Integer else factor
    is_call = base.is_Function and not isinstance(base, sympy.exp)
    return base if base.is_Symbol or base.is_Add or is_call else None
