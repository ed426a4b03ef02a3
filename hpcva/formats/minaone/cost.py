"""Split minAone's measurement cost into the weighted squares that an input can state."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import TypeAlias

import sympy
from sympy.printing.str import StrPrinter

from hpcva.errors import InputError
from hpcva.formats.minaone.lines import Line
from hpcva.problem.model import exact

Weight: TypeAlias = float | sympy.Expr  # a number, or an expression in the series


@dataclass(frozen=True)
class Square:
    """weight (column − of)²"""

    column: str
    of: str
    weight: Weight


@dataclass(frozen=True)
class Cost:
    line: Line
    measured: tuple[Square, ...]  # in the order of the series
    controls: Mapping[str, Weight]  # the weight of each control's square


def split_cost(
    line: Line, cost: sympy.Expr, series: Sequence[str], controls: Sequence[str]
) -> Cost:
    found: dict[tuple[str, str | None], list[tuple[Weight, sympy.Expr]]] = defaultdict(list)
    for weight, varying, term in _weighted_terms(cost, {sympy.Symbol(name) for name in series}):
        factor, base = _as_square(term)
        key: tuple[str, str | None]
        whole = _exact(weight) * varying * term
        if factor and base.is_Symbol and base.name in controls:
            key, size = (base.name, None), weight * factor
        elif factor and (misfit := _misfit(base, series)):
            column, of, slope = misfit
            key, size = (column, of), weight * factor * slope**2
        else:
            raise _refusal(line, whole)
        found[key].append((size if varying == 1 else _exact(size) * varying, whole))

    measured: list[Square] = []
    penalties: dict[str, Weight] = {}
    for (name, target), terms in found.items():
        weights = _joined(line, terms)
        if target is None:
            penalties[name] = sum(weights[1:], weights[0])
        else:
            measured += [Square(name, target, weight) for weight in weights]
    if not measured:
        raise line.error("the cost measures nothing. Add a term such as (data - state)**2.")
    measured.sort(key=lambda square: (series.index(square.column), square.of))
    return Cost(line, tuple(measured), penalties)


def _joined(line: Line, terms: Sequence[tuple[Weight, sympy.Expr]]) -> list[Weight]:
    """The weights of one square. If any varies they are added, as only the sum's sign matters."""
    if not all(isinstance(weight, float) for weight, _ in terms):
        total = sympy.Add(*(exact(weight) for weight, _ in terms))
        if total.free_symbols:
            return [total]
        terms = [(float(total), sympy.Add(*(term for _, term in terms)))]
    for weight, term in terms:
        if weight <= 0:
            raise _refusal(line, term)
    return [weight for weight, _ in terms]


def _refusal(line: Line, term: sympy.Expr) -> InputError:
    return line.error(
        f"the cost's term {as_text(term)[:200]} cannot carry over. Write the cost as a sum of "
        "c*(data - expression)**2 and c*control**2, each c a positive number or an expression in "
        "data and stimuli alone. Other terms can go into the input afterwards, as [constraints] "
        "or as a prior."
    )


def _weighted_terms(
    expression: sympy.Expr, series: Set[sympy.Symbol]
) -> Iterator[tuple[float, sympy.Expr, sympy.Expr]]:
    """Each term as a number, a factor in the series alone and the rest, through any brackets."""
    for weight, term in _terms(expression):
        if term.free_symbols <= series:
            yield weight, sympy.S.One, term
            continue
        parts = [part for factor in sympy.Mul.make_args(term) for part in _pulled(factor, series)]
        varying = sympy.Mul(*(part for part in parts if part.free_symbols <= series))
        rest = sympy.Mul(*(part for part in parts if not part.free_symbols <= series))
        if varying == 1:
            yield weight, varying, term
        else:
            for number, inner, square in _weighted_terms(rest, series):
                yield weight * number, varying * inner, square


def _pulled(factor: sympy.Expr, series: Set[sympy.Symbol]) -> list[sympy.Expr]:
    """A factor with the series that its terms share taken out: (w*d - w*x)² is w² and (d - x)²."""
    base, power = factor.as_base_exp()
    if not base.is_Add or power not in (1, 2) or base.free_symbols <= series:
        return [factor]
    terms = [(number, set(sympy.Mul.make_args(part))) for number, part in _terms(base)]
    shared = set.intersection(*(parts for _, parts in terms))
    shared = {part for part in shared if part.free_symbols and part.free_symbols <= series}
    if not shared:
        return [factor]
    rest = sympy.Add(*(_exact(number) * sympy.Mul(*(parts - shared)) for number, parts in terms))
    return [sympy.Mul(*shared) ** power, rest**power]


def _terms(expression: sympy.Expr, weight: float = 1.0) -> Iterator[tuple[float, sympy.Expr]]:
    """The terms of a sum with their numeric factors, taken through any brackets."""
    for term in sympy.Add.make_args(expression):
        factor, rest = term.as_coeff_Mul()
        if rest.is_Add:
            yield from _terms(rest, weight * float(factor))
        elif factor != 0:
            yield weight * float(factor), rest


def _as_square(term: sympy.Expr) -> tuple[float, sympy.Expr]:
    """c and b such that the term is c b², or c = 0 if there are none."""
    if term.is_Pow and term.exp == 2:
        return 1.0, term.base
    if term.is_Mul and len(term.args) == 2:  # such as (2*d - 2*x) * (d - x)
        first, second = ({part: c for c, part in _terms(factor)} for factor in term.args)
        if first.keys() == second.keys():
            ratios = [first[part] / second[part] for part in first]
            if max(ratios) - min(ratios) <= 1e-14 * abs(ratios[0]):
                return ratios[0], term.args[1]
    return 0.0, term


def _misfit(base: sympy.Expr, series: Sequence[str]) -> tuple[str, str, float] | None:
    """`base` as slope (column − of), for the first series that it is linear in."""
    terms = list(_terms(base))
    for name in series:
        column = sympy.Symbol(name)
        slope = sum(factor for factor, part in terms if part == column)
        others = [(factor, part) for factor, part in terms if part != column]
        if slope and not any(part.has(column) for _, part in others):
            of = sympy.Add(*(_exact(-factor / slope) * part for factor, part in others))
            return name, as_text(of), slope
    return None


def _exact(factor: float) -> sympy.Expr:
    return sympy.Integer(int(factor)) if abs(factor) == 1 else sympy.Float(factor, 17)


def as_text(expression: sympy.Expr) -> str:
    return _Printer().doprint(expression)


class _Printer(StrPrinter):
    """Writes an expression as the parser reads it."""

    def _print_Float(self, value: sympy.Float) -> str:
        return repr(float(value)).removesuffix(".0")

    def _print_Larger(self, call: sympy.Function) -> str:
        return f"max({self.stringify(call.args, ', ')})"

    def _print_Step(self, call: sympy.Function) -> str:
        return f"step({self.stringify(call.args, ', ')})"
