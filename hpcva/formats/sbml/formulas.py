"""Build the text of an input's expressions from MathML's operators.

Those expressions have no comparisons, so a condition becomes a product of steps that is 1 or 0. It
also keeps the plainer form that an event's `when` takes.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

from hpcva.formats.expressions import MAX_LENGTH, ExpressionError
from hpcva.formats.sbml.symbolic import to_sympy
from hpcva.formats.tokens import names_used
from hpcva.problem.model import TIME

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\()")
_NAME_OR_NUMBER = re.compile(r"[\w.]+|[\d.]+e[+-]\d+")
_SAME_FUNCTIONS = (
    *("exp", "abs", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_OTHER_FUNCTIONS = {
    "ln": "log({})",
    "sec": "1 / cos({})",
    "csc": "1 / sin({})",
    "cot": "1 / tan({})",
    "sech": "1 / cosh({})",
    "csch": "1 / sinh({})",
    "coth": "1 / tanh({})",
    "asec": "acos(1 / ({}))",
    "acsc": "asin(1 / ({}))",
    "acot": "atan(1 / ({}))",
    "asech": "acosh(1 / ({}))",
    "acsch": "asinh(1 / ({}))",
    "acoth": "atanh(1 / ({}))",
}
_OPPOSITES = {"lt": "geq", "gt": "leq", "neq": "eq"}
_COMPARISONS = {"geq": ">=", "leq": "<=", "gt": ">", "lt": "<", "eq": "==", "neq": "!="}
_STAIRCASES: dict[str, Callable[..., float]] = {
    "floor": math.floor,
    "ceiling": math.ceil,
    "quotient": lambda x, y: math.trunc(x / y),
    "rem": math.fmod,
    "factorial": lambda n: math.gamma(n + 1) if n.is_integer() else math.nan,
}


class Precedence(IntEnum):
    """How tightly the outermost operator of a formula binds."""

    SUM = 0
    PRODUCT = 1
    POWER = 2
    ATOM = 3


class Formula(NamedTuple):
    """The text of an expression.

    Attributes:
        logical: Whether it is always 0 or 1.
        comparisons: The same in signs such as < and in words such as `and`, if it has that form.
    """

    text: str
    precedence: Precedence = Precedence.ATOM
    logical: bool = False
    comparisons: str = ""

    @property
    def condition(self) -> str:
        """The text for an event's `when`. Any expression may stand there, as true unless 0."""
        return self.comparisons or self.text

    def operand(self, precedence: Precedence) -> str:
        """Return the text, in brackets if it binds less tightly than this."""
        return self.text if self.precedence >= precedence else f"({self.text})"


_ZERO = Formula("0", logical=True)
_ONE = Formula("1", logical=True)


def input_name(identifier: str) -> str:
    """Return an identifier's name in an input, where t is time and so must move aside."""
    return f"{identifier}_" if identifier.rstrip("_") == TIME else identifier


def numeral(value: float) -> Formula:
    if not math.isfinite(value):
        raise ExpressionError(f"the number {value} is not supported. Give a finite one.")
    text = repr(float(value)).removesuffix(".0")
    return Formula(text, Precedence.SUM if value < 0 else Precedence.ATOM)


def enclosed(text: str) -> str:
    """Return an expression in brackets, unless it is a name or a number."""
    return text if _NAME_OR_NUMBER.fullmatch(text) else f"({text})"


def substitute(text: str, meanings: Mapping[str, str]) -> str:
    """Return an expression with other expressions in place of some names."""
    if text in meanings:
        return meanings[text]
    result = _NAME.sub(lambda name: enclosed(meanings.get(name[0], name[0])), text)
    check_length(result)
    return result


def constant_value(text: str) -> float | None:
    """Return an expression's value, if that is the same whatever its names stand for."""
    value = to_sympy(text)
    return float(value) if value.is_number else None


def check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"written out, it has over {MAX_LENGTH:,} characters. Simplify it.")


def apply(operator: str, *arguments: Formula) -> Formula:
    """Apply the operator or the function that MathML knows by this name."""
    result = _arithmetic(operator, arguments) or _logic(operator, arguments)
    if result is None:
        raise ExpressionError(
            f"{operator} of {len(arguments)} argument(s) is not supported. Write it another way."
        )
    check_length(result.text)
    comparisons = _comparisons(operator, arguments)
    if comparisons and len(comparisons) <= MAX_LENGTH:
        return result._replace(comparisons=comparisons)
    return result


def _arithmetic(operator: str, arguments: Sequence[Formula]) -> Formula | None:
    match operator, arguments:
        case "plus", _:
            return _sum(arguments)
        case "times", _:
            return _product(arguments)
        case "minus", [x]:
            return Formula(f"-{x.operand(Precedence.PRODUCT)}", Precedence.SUM)
        case "minus", [x, y] if y.text == "0":
            return x
        case "minus", [x, y]:
            return Formula(f"{x.text} - {y.operand(Precedence.PRODUCT)}", Precedence.SUM)
        case "divide", [x, y]:
            text = f"{x.operand(Precedence.PRODUCT)} / {y.operand(Precedence.POWER)}"
            return Formula(text, Precedence.PRODUCT)
        case "power", [x, y]:
            text = f"{x.operand(Precedence.ATOM)}**{y.operand(Precedence.ATOM)}"
            return Formula(text, Precedence.POWER)
        case "root", [degree, x]:
            return _root(degree, x)
        case "log", [base, x] if base.text == "10":
            return Formula(f"log10({x.text})")
        case "log", [base, x]:
            return apply("divide", apply("ln", x), apply("ln", base))
        case ("min" | "max", [_, *_]):
            return reduce(lambda x, y: Formula(f"{operator}({x.text}, {y.text})"), arguments)
        case "sign", [x]:
            return apply("minus", apply("geq", x, _ZERO), apply("leq", x, _ZERO))
        case _ if operator in _STAIRCASES:
            return _staircase(operator, arguments)
        case _, [x] if operator in _SAME_FUNCTIONS:
            return Formula(f"{operator}({x.text})")
        case _, [x] if operator in _OTHER_FUNCTIONS:
            return Formula(_OTHER_FUNCTIONS[operator].format(x.text), Precedence.PRODUCT)
    return None


def _root(degree: Formula, x: Formula) -> Formula:
    """Return a root. One of an odd degree is real for a negative x too, which a power is not."""
    exponent = apply("divide", _ONE, degree)
    if not (degree.text.isdigit() and int(degree.text) % 2):
        return apply("power", x, exponent)
    above, below = (apply("max", side, _ZERO) for side in (x, apply("minus", x)))
    return apply("minus", apply("power", above, exponent), apply("power", below, exponent))


def _staircase(operator: str, arguments: Sequence[Formula]) -> Formula:
    """Return the value of a function that no expression has, which needs plain numbers."""
    values = [constant_value(argument.text) for argument in arguments]
    if None in values:
        raise ExpressionError(
            f"{operator} of anything but numbers is not supported. Write it with piecewise."
        )
    try:
        return numeral(_STAIRCASES[operator](*values))
    except (ArithmeticError, TypeError, ValueError):
        raise ExpressionError(f"{operator} has no value for these numbers. Correct it.") from None


def _sum(arguments: Sequence[Formula]) -> Formula:
    terms = [term for term in arguments if term.text != "0"] or [_ZERO]
    if len(terms) == 1:
        return terms[0]
    return Formula(" + ".join(term.text for term in terms).replace("+ -", "- "), Precedence.SUM)


def _product(arguments: Sequence[Formula]) -> Formula:
    factors = [factor for factor in arguments if factor.text != "1"] or [_ONE]
    if any(factor.text == "0" for factor in factors):
        return _ZERO
    if len(factors) == 1:
        return factors[0]
    text = " * ".join(factor.operand(Precedence.PRODUCT) for factor in factors)
    return Formula(text, Precedence.PRODUCT, logical=all(factor.logical for factor in factors))


def _logic(operator: str, arguments: Sequence[Formula]) -> Formula | None:
    match operator, arguments:
        case "geq", [x, y]:
            return Formula(f"step({apply('minus', x, y).text})", logical=True)
        case "leq", [x, y]:
            return apply("geq", y, x)
        case "eq", [x, y]:
            return apply("and", apply("geq", x, y), apply("leq", x, y))
        case ("lt" | "gt" | "neq", [x, y]):
            return _not(apply(_OPPOSITES[operator], x, y))
        case ("geq" | "leq" | "gt" | "lt" | "eq", [x, y, *rest]):
            return apply("and", apply(operator, x, y), apply(operator, y, *rest))
        case "not", [x]:
            return _not(x)
        case "and", _:
            return apply("times", *map(_truth, arguments))
        case "or", _:
            return _not(apply("and", *map(_not, arguments)))
        case "xor", []:
            return _ZERO
        case "xor", _:
            return reduce(lambda x, y: apply("neq", x, y), map(_truth, arguments))
        case "implies", [x, y]:
            return apply("or", _not(x), y)
        case "piecewise", _ if len(arguments) % 2 == 0:
            # With no `otherwise`, the value is undefined where no piece holds. So is asin(2).
            no_piece = apply("and", *map(_not, arguments[1::2]))
            undefined = _ZERO if no_piece.text == "0" else Formula(f"asin(2 * ({no_piece.text}))")
            return apply("plus", apply("piecewise", *arguments, _ZERO), undefined)
        case "piecewise", [otherwise]:
            return otherwise
        case "piecewise", [value, condition, *rest]:
            otherwise = _when(_not(condition), apply("piecewise", *rest))
            return apply("plus", _when(_truth(condition), value), otherwise)
    return None


def _comparisons(operator: str, arguments: Sequence[Formula]) -> str | None:
    match operator, arguments:
        case _ if operator in _COMPARISONS:
            return f" {_COMPARISONS[operator]} ".join(x.text for x in arguments)
        case ("and" | "or", _):
            return f" {operator} ".join(f"({x.condition})" for x in arguments)
        case "not", [x]:
            return f"not ({x.condition})"
    return None


def _when(condition: Formula, value: Formula) -> Formula:
    """Return the value where the condition holds, and 0 elsewhere even if it is not finite."""
    if condition.text in ("0", "1") or value.logical or not names_used(value.text):
        return apply("times", value, condition)
    return Formula(f"when({condition.text}, {value.text})")


def _truth(x: Formula) -> Formula:
    if x.text in ("0", "1") or x.logical:
        return x._replace(logical=True)
    return apply("neq", x, _ZERO)


def _not(x: Formula) -> Formula:
    x = _truth(x)
    if x.text in ("0", "1"):
        return _ONE if x.text == "0" else _ZERO
    if x.precedence == Precedence.SUM:  # it is 1 less something, as only a negation is
        return Formula(x.text.removeprefix("1 - "), Precedence.PRODUCT, logical=True)
    return Formula(f"1 - {x.text}", Precedence.SUM, logical=True)
