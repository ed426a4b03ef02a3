"""The functions that an expression may call, in symbolic and in NumPy form.

SymPy's own Max and Abs differentiate into delta functions and complex conjugates, which an
optimiser cannot use. The piecewise functions here have the derivatives that hold almost everywhere.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

_SPLIT = 600  # the largest constant that may leave an exponent


class Step(sympy.Function):
    """Heaviside's step function, which is 1 where the argument is zero or more."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(bool(x >= 0)) if x.is_Number and x.is_real else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class Larger(sympy.Function):
    """The larger of two arguments."""

    @classmethod
    def eval(cls, x: sympy.Expr, y: sympy.Expr) -> sympy.Expr | None:
        return max(x, y) if all(arg.is_Number and arg.is_real for arg in (x, y)) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first_wins = Step(self.args[0] - self.args[1])
        return first_wins if argindex == 1 else 1 - first_wins


class When(sympy.Function):
    """The second argument, unless the first is 0: then 0, even if the second is not finite."""

    @classmethod
    def eval(cls, condition: sympy.Expr, x: sympy.Expr) -> sympy.Expr | None:
        if condition.is_zero or x.is_zero:
            return sympy.S.Zero
        return x if condition.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero if argindex == 1 else When(self.args[0], 1)


class WholeExp(sympy.Function):
    """The exponential. SymPy's own would take out a constant term as a factor and overflow."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.exp(x) if x.is_Number or abs(x.as_coeff_Add()[0]) < _SPLIT else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self


class WholePower(sympy.Function):
    """The first argument to the power of the second, as C's `pow` has it.

    It is for a base of zero, which gives 1 to the power 0 and infinity to a negative power. SymPy's
    own power would make that a complex infinity.
    """

    @classmethod
    def eval(cls, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr | None:
        return base**exponent if exponent.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class Floored(sympy.Function):
    """A value y that is kept above zero: (y + √(y² + 4 f²)) / 2, where f² is the second argument.

    That is f where y is zero, and only about f² / y too high where y is well above f.
    """

    @staticmethod
    def formula(value: Any, square: Any) -> Any:
        """Return it for expressions, or for the nodes of a graph."""
        return (value + (value * value + 4 * square) ** 0.5) / 2

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return (self if argindex == 1 else 1) / (2 * self - self.args[0])


def without_floors(expression: sympy.Expr) -> sympy.Expr:
    """Return an expression with the plain value in the place of each that is `Floored`."""
    return expression.xreplace({call: call.args[0] for call in expression.atoms(Floored)})


def _step(x: Any) -> Any:
    return np.heaviside(x, 1.0)


# name: (number of arguments, symbolic form, numeric form for constant arguments)
FUNCTIONS: dict[str, tuple[int, Callable[..., sympy.Expr], Callable[..., Any]]] = {
    "exp": (1, WholeExp, np.exp),
    "log": (1, sympy.log, np.log),
    "log10": (1, lambda x: sympy.log(x) / np.log(10.0), np.log10),
    "sqrt": (1, sympy.sqrt, np.sqrt),
    "sin": (1, sympy.sin, np.sin),
    "cos": (1, sympy.cos, np.cos),
    "tan": (1, sympy.tan, np.tan),
    "asin": (1, sympy.asin, np.arcsin),
    "acos": (1, sympy.acos, np.arccos),
    "atan": (1, sympy.atan, np.arctan),
    "sinh": (1, sympy.sinh, np.sinh),
    "cosh": (1, sympy.cosh, np.cosh),
    "tanh": (1, sympy.tanh, np.tanh),
    "asinh": (1, sympy.asinh, np.arcsinh),
    "acosh": (1, sympy.acosh, np.arccosh),
    "atanh": (1, sympy.atanh, np.arctanh),
    "abs": (1, lambda x: Larger(x, -x), np.abs),
    "step": (1, Step, _step),
    "when": (2, When, lambda condition, x: x if condition else 0),
    "max": (2, Larger, np.maximum),
    "min": (2, lambda x, y: -Larger(-x, -y), np.minimum),
}
