"""Pass between the text of an expression and SymPy, which can differentiate and rearrange it."""

import sympy
from sympy.printing.str import StrPrinter

from hpcva.formats.expressions import Parsed, number, parse
from hpcva.problem.functions import Larger, Step, When, WholeExp, WholePower

_SPELLINGS = {Step: "step", Larger: "max", When: "when", WholeExp: "exp", WholePower: "pow"}


def to_sympy(text: str) -> sympy.Expr:
    """Return an expression in which every name is a symbol."""
    return parse(text, lambda name: Parsed(sympy.Symbol(name))).value


def to_text(expression: sympy.Expr) -> str:
    """Return the text from which `to_sympy` would make this expression."""
    return _Printer().doprint(expression)


class _Printer(StrPrinter):
    """SymPy's printer, with an input's names for functions and no names for constants."""

    def _print(self, expression: sympy.Basic, **settings: object) -> str:
        if spelling := _SPELLINGS.get(type(expression)):
            return f"{spelling}({self.stringify(expression.args, ', ')})"
        if expression.is_Atom and expression.is_number and not expression.is_Rational:
            value = number(float(expression) if expression.is_real else float("nan"))
            return repr(float(value)).removesuffix(".0")
        return super()._print(expression, **settings)
