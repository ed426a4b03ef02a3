"""Split minAone's measurement cost into the weighted squares that an input can state."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy.printing.str import StrPrinter

from hpcva.formats.minaone.lines import Line


@dataclass(frozen=True)
class Square:
    """weight (column − of)²"""

    column: str
    of: str
    weight: float


@dataclass(frozen=True)
class Cost:
    measured: tuple[Square, ...]  # in the order of the series
    controls: Mapping[str, float]  # the weight of each control's square


def split_cost(
    line: Line, cost: sympy.Expr, series: Sequence[str], controls: Sequence[str]
) -> Cost:
    measured: list[Square] = []
    penalties: dict[str, float] = defaultdict(float)
    for weight, term in _terms(cost):
        factor, base = _as_square(term)
        if weight * factor > 0 and base.is_Symbol and base.name in controls:
            penalties[base.name] += weight * factor
        elif weight * factor > 0 and (square := _misfit(base, weight * factor, series)):
            measured.append(square)
        else:
            shown = _text(_exact(weight) * term)[:200]
            raise line.error(
                f"the cost's term {shown} cannot carry over. Write the cost "
                "as a sum of c*(data - expression)**2 and c*control**2, each c a positive number. "
                "Other terms can go into the input afterwards, as [constraints] or as a prior."
            )
    if not measured:
        raise line.error("the cost measures nothing. Add a term such as (data - state)**2.")
    measured.sort(key=lambda square: (series.index(square.column), square.of))
    return Cost(tuple(measured), dict(penalties))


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


def _misfit(base: sympy.Expr, weight: float, series: Sequence[str]) -> Square | None:
    """weight base² as a measurement of the first series that `base` is linear in."""
    terms = list(_terms(base))
    for name in series:
        column = sympy.Symbol(name)
        slope = sum(factor for factor, part in terms if part == column)
        others = [(factor, part) for factor, part in terms if part != column]
        if slope and not any(part.has(column) for _, part in others):
            of = sympy.Add(*(_exact(-factor / slope) * part for factor, part in others))
            return Square(name, _text(of), weight * slope**2)
    return None


def _exact(factor: float) -> sympy.Expr:
    return sympy.Integer(int(factor)) if abs(factor) == 1 else sympy.Float(factor, 17)


def _text(expression: sympy.Expr) -> str:
    return _Printer().doprint(expression)


class _Printer(StrPrinter):
    """Writes an expression as the parser reads it."""

    def _print_Float(self, value: sympy.Float) -> str:
        return repr(float(value)).removesuffix(".0")

    def _print_Larger(self, call: sympy.Function) -> str:
        return f"max({self.stringify(call.args, ', ')})"

    def _print_Step(self, call: sympy.Function) -> str:
        return f"step({self.stringify(call.args, ', ')})"
