"""Sums and products that equal SymPy's own, and are built several times as fast.

SymPy's constructors look for terms to combine, and deduce all the properties of each new number on
the way. Mostly nothing combines, and it is enough to put the parts in SymPy's order. Any other
case is left to SymPy.

The one difference is that a wide sum keeps its brackets. A total over a thousand towns would
otherwise be written out anew in each town's equation.
"""

from collections.abc import Mapping, Sequence
from functools import cmp_to_key, reduce
from operator import mul

import sympy

from hpcva.problem.trees import WIDE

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
    if len(others) == 1 and _opens(others[0], sympy.Add):  # SymPy distributes a number over it
        return added([multiplied([coefficient, term]) for term in others[0].args])
    return sympy.Mul._from_args([coefficient, *sorted(others, key=_ORDER)], is_commutative=True)


def negated(value: sympy.Expr) -> sympy.Expr:
    return multiplied([sympy.S.NegativeOne, value])


def replaced(expression: sympy.Expr, meanings: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Return expression.xreplace(meanings), where those are the meanings of symbols."""
    if not expression.args:
        return meanings.get(expression, expression) if expression.is_Symbol else expression
    parts = [replaced(part, meanings) for part in expression.args]
    if expression.is_Add:
        return added(parts)
    return multiplied(parts) if expression.is_Mul else expression.func(*parts)


def _opens(part: sympy.Expr, operation: type[sympy.Expr]) -> bool:
    return part.func is operation and not (part.is_Add and len(part.args) > WIDE)


def _flattened(
    parts: Sequence[sympy.Expr], operation: type[sympy.Expr]
) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """Return the numbers and the other operands, with those of inner operations last."""
    operands = [part for part in parts if not _opens(part, operation)]
    operands += [inner for part in parts if _opens(part, operation) for inner in part.args]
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
