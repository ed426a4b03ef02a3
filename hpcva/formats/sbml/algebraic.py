"""Solve a model's algebraic rules, 0 = g, so that each becomes the definition of one quantity.

The rules determine the quantities that are not constant and that nothing else determines (SBML
Level 3, 4.9.5). They are solved by elimination: one rule is solved for one quantity in closed form,
which is then put into the others. A definition holds whatever the parameters and the events are.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import sympy

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.file import SbmlFile, name_of
from hpcva.formats.sbml.formulas import check_length
from hpcva.formats.sbml.symbolic import to_sympy, to_text
from hpcva.formats.sbml.system import OdeSystem
from hpcva.problem.functions import Larger, Step
from hpcva.problem.model import names_in

_TYPED_ROOT = 0.01  # the share by which an initial value of few digits may miss the root it means
_INVERSES = {
    sympy.exp: sympy.log,
    sympy.log: sympy.exp,
    sympy.sinh: sympy.asinh,
    sympy.asinh: sympy.sinh,
    sympy.tanh: sympy.atanh,
    sympy.atanh: sympy.tanh,
}


class _Rule(NamedTuple):
    """An algebraic rule, and the expression that it holds at zero."""

    element: Any
    residual: sympy.Expr


def solve_algebraic_rules(system: OdeSystem, file: SbmlFile, determined: Collection[str]) -> None:
    """Add a definition for each algebraic rule.

    Reactions, events or a problem's tables give the `determined` names their values.
    """
    elements = [rule for rule in file.model.getListOfRules() if rule.isAlgebraic()]
    if not elements:
        return
    free = {name_of(quantity) for quantity in file.quantities() if not quantity.getConstant()}
    free -= {*determined, *system.rates, *system.definitions}
    rules = [_read_rule(system, file, element, free) for element in elements]
    unsolved = free & names_in(rule.residual for rule in rules)
    if len(unsolved) > len(rules):
        raise file.error(
            elements[0],
            f"the algebraic rules are ambiguous, since {len(rules)} cannot determine all of "
            f"{', '.join(sorted(unsolved)):.200}. Make the others constant.",
        )
    solutions = []
    while rules:
        rule, variable, roots = _next_solvable(file, rules, unsolved)
        rules = [other for other in rules if other is not rule]
        unsolved.remove(variable.name)
        with file.errors_at(rule.element):
            root = roots[0] if len(roots) == 1 else _initial_root(system, variable.name, roots)
            solutions.append((variable.name, to_text(root)))
            rules = [_eliminated(other, variable, root) for other in rules]
    for name, text in solutions:
        system.parameters.pop(name, None)
        system.definitions[name] = text


def _read_rule(system: OdeSystem, file: SbmlFile, element: Any, free: set[str]) -> _Rule:
    """Read a rule, and write out the definitions by way of which it depends on a `free` name."""
    with file.errors_at(element):
        text = system.written_out(file.expression(element), free, kept=system.parameters)
        return _Rule(element, to_sympy(text))


def _next_solvable(
    file: SbmlFile, rules: list[_Rule], unsolved: set[str]
) -> tuple[_Rule, sympy.Symbol, list[sympy.Expr]]:
    """Return a rule, one of its variables, and the roots. A single root is preferred to two."""

    def variables(rule: _Rule) -> list[sympy.Symbol]:
        return [sympy.Symbol(name) for name in sorted(names_in([rule.residual]) & unsolved)]

    rules = sorted(rules, key=lambda rule: len(variables(rule)))
    if not variables(rules[0]):
        raise file.error(
            rules[0].element,
            "an algebraic rule of an index above one is not supported: all that is in it is "
            "constant or determined already. Differentiate it, or remove it.",
        )
    twofold = None
    for rule in rules:
        for variable in variables(rule):
            roots = list(_roots(rule.residual, variable))
            if len(roots) == 1:
                return rule, variable, roots
            if roots and twofold is None:
                twofold = rule, variable, roots
    if twofold is None:
        raise file.error(
            rules[0].element,
            f"an algebraic rule with no closed form for {variables(rules[0])[0]} is not supported. "
            "Give that a rate rule which keeps the rule true.",
        )
    return twofold


def _eliminated(rule: _Rule, variable: sympy.Symbol, root: sympy.Expr) -> _Rule:
    if not rule.residual.has(variable):
        return rule
    residual = rule.residual.xreplace({variable: root})
    check_length(to_text(residual))  # each elimination may double it
    return rule._replace(residual=residual)


def _roots(residual: sympy.Expr, z: sympy.Symbol) -> Iterator[sympy.Expr]:
    """Yield each real z at which an expression is zero, if there is a closed form for them all."""
    polynomial = residual
    if _degree(polynomial, z) > 2:
        polynomial, _ = residual.as_numer_denom()
    if _degree(polynomial, z) > 2:
        yield from _inverted(polynomial, sympy.S.Zero, z)
        return
    c, b, twice_a = (polynomial.diff(z, order).xreplace({z: sympy.S.Zero}) for order in range(3))
    if not twice_a.is_zero:
        yield from _quadratic_roots(twice_a / 2, b, c)
    elif not b.is_zero:
        yield -c / b


def _degree(expression: sympy.Expr, z: sympy.Symbol) -> float:
    """Return a bound on the degree in z, without expanding. What is no polynomial has infinity."""
    if not expression.has(z):
        return 0
    if expression == z:
        return 1
    if expression.is_Add or expression.is_Mul:
        degrees = [_degree(part, z) for part in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * _degree(expression.base, z)
    return math.inf


def _quadratic_roots(a: sympy.Expr, b: sympy.Expr, c: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the roots of a z² + b z + c, each of which is continuous while they stay apart.

    They are (-b ± r) / 2a, where r² = b² - 4ac. Since r - |b| cancels if ac is small, that part is
    written as -4ac / (r + |b|).
    """
    radical = sympy.sqrt(b**2 - 4 * a * c)
    for sign in (1, -1):
        if b.is_zero:
            yield sign * radical / (2 * a)
        else:
            excess = Larger(-sign * b, 0)
            magnitude = sign * b + 2 * excess
            yield sign * (excess / a - 2 * c / (radical + magnitude))


def _inverted(left: sympy.Expr, right: sympy.Expr, z: sympy.Symbol) -> Iterator[sympy.Expr]:
    """Yield the solutions of left = right, by undoing the operations on the left one by one."""
    inner = [part for part in left.args if part.has(z)]
    if left == z:
        yield right
    elif len(inner) == 1:
        for value in _undone(left, inner[0], right):
            yield from _inverted(inner[0], value, z)


def _undone(outer: sympy.Expr, inner: sympy.Expr, value: sympy.Expr) -> list[sympy.Expr]:
    """Return the values of one operand at which an operation has some value."""
    others = [part for part in outer.args if part != inner]
    if outer.is_Add:
        return [value - sympy.Add(*others)]
    if outer.is_Mul:
        return [value / sympy.Mul(*others)]
    if outer.func in _INVERSES:
        return [_INVERSES[outer.func](value)]
    if not outer.is_Pow:
        return []
    base, exponent = outer.args
    if inner == exponent:
        return [sympy.log(value) / sympy.log(base)]
    if exponent.is_odd:
        sign = 2 * Step(value) - 1
        return [sign * (sign * value) ** (1 / exponent)]
    root = value ** (1 / exponent)
    return [root] if exponent.is_Number and not exponent.is_Integer else [root, -root]


def _initial_root(system: OdeSystem, name: str, roots: list[sympy.Expr]) -> sympy.Expr:
    """Return the one of several roots that begins at the value that the model gives its name."""
    given = system.initial_value(name, {}, 0.0)

    def begins_there(root: sympy.Expr) -> bool:
        value = system.initial_value(to_text(root), {}, 0.0)
        if value is None or given is None:
            return False
        return math.isclose(value, given, rel_tol=_TYPED_ROOT)

    matches = list(filter(begins_there, roots))
    if len(matches) != 1:
        raise ExpressionError(
            f"an algebraic rule with several solutions for {name} is ambiguous. Give {name} the "
            "initial value of the one that is meant."
        )
    return matches[0]
