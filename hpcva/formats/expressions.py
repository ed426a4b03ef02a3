"""Parse a user's expression into SymPy, through a whitelist and never as Python.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("**" | "^") signed]
    atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"

A name may be that of an element, such as S[65+]. Indices and sums are written out before this.

A condition has these rules too, and within it brackets may hold a `disjunction` in place of a sum.

    disjunction = conjunction {"or" conjunction}
    conjunction = negation {"and" negation}
    negation    = "not" negation | sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}

Constants are folded in floating point, so no input can set SymPy computing a huge integer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from hpcva.errors import suggest
from hpcva.formats.subscripts import name_spelt
from hpcva.formats.tokens import NUMBER, TOKEN, is_name
from hpcva.formats.unsupported import SYMBOLS, called_name, unsupported_function
from hpcva.problem.arithmetic import added, multiplied, negated
from hpcva.problem.conditions import COMPARISONS, conjunction, disjunction, negation, nonzero
from hpcva.problem.delay_distributions import Fixed, Gamma
from hpcva.problem.delays.delay import Delay
from hpcva.problem.functions import FUNCTIONS, WholePower
from hpcva.problem.model import exact
from hpcva.problem.trees import parts_of

MAX_LENGTH = 20_000  # characters
MAX_DEPTH = 32  # levels of nesting, definitions included
MAX_SIZE = 100_000  # names and numbers, with definitions and sums written out
MAX_FACTORS = 64  # in one product, whose derivative grows as their square
_MAX_WHOLE_POWER = 64  # up to which an exponent is kept as an integer, to be multiplied out
_SHOWN_TOKEN = 30  # characters in a message
_OVERFLOW = 1e308  # about the largest double
_CONSTANTS = sympy.Number, type(sympy.I), type(sympy.zoo)  # the kinds that may not be finite
_NOT_FINITE = (
    "a constant in it is not a finite number. Look for an overflow, a division by zero, "
    "or a root or logarithm of a negative number."
)
_MISSPELT = {  # in a condition
    **{"=": "==", "=>": ">=", "=<": "<=", "≥": ">=", "≤": "<=", "<>": "!=", "≠": "!="},
    **{"&": "and", "&&": "and", "AND": "and", "|": "or", "||": "or", "OR": "or", "!": "not"},
}


class ExpressionError(ValueError):
    """A fault in an expression. The caller adds the file and the key to its message."""


@dataclass(frozen=True)
class Parsed:
    """An expression, with the size and the depth that `MAX_SIZE` and `MAX_DEPTH` limit."""

    value: sympy.Expr
    size: int = 1
    depth: int = 0


class Expanded(str):
    """The text of an expression whose indices are written out, which the user has never seen."""


def tokens_of(text: str) -> list[str]:
    """Return the numbers, names and operators of an expression, unless it is too long."""
    if len(text) > MAX_LENGTH and not isinstance(text, Expanded):
        raise ExpressionError(f"it is longer than {MAX_LENGTH:,} characters. Use definitions.")
    return TOKEN.findall(text)


def number(value: float) -> sympy.Expr:
    """Return a constant as SymPy's, and refuse one that is not finite."""
    if not math.isfinite(value):
        raise ExpressionError(_NOT_FINITE)
    return exact(value)


def parse(text: str, lookup: Callable[[str], Parsed], condition: bool = False) -> Parsed:
    """Parse `text`. `lookup` gives the meaning of a name, or raises ExpressionError.

    A `condition` becomes an expression that is 1 where it holds, and 0 elsewhere.
    """
    with np.errstate(all="ignore"):
        return (_ConditionParser if condition else _Parser)(text, lookup).parse_all()


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return base ** exponent, and refuse a power that cannot be real."""
    if base.is_Number and exponent.is_Number:
        return number(np.power(float(base), float(exponent)))
    if base.is_Number and base.is_zero:  # as a dose of none is, in a Hill term
        return WholePower(base, exponent)
    if base.is_Number and not base > 0:
        raise ExpressionError(f"{float(base):g} cannot take a variable power. Use a positive base.")
    if exponent.is_Number and float(exponent).is_integer() and abs(exponent) <= _MAX_WHOLE_POWER:
        exponent = sympy.Integer(int(exponent))
    return _require_finite(base**exponent)


def _delay(signal: sympy.Expr, *length: sympy.Expr) -> sympy.Expr:
    """Return a delay whose history is still to be filled in, by `with_histories`."""
    if len(length) not in (1, 2):
        raise ExpressionError("delay takes 2 or 3 arguments: delay(x, tau) or delay(x, mean, sd).")
    distribution = Fixed(*length) if len(length) == 1 else Gamma(*length)
    return signal if distribution.mean.is_zero else Delay(signal, distribution, 0)


def _require_finite(value: sympy.Expr) -> sympy.Expr:
    """Return the value, unless SymPy's simplification has left a constant that is not finite."""
    if not all(map(_is_finite, parts_of([value], *_CONSTANTS))):
        raise ExpressionError(_NOT_FINITE)
    if value.is_number:
        return number(float(value) if value.is_real else math.nan)
    return value


@lru_cache(maxsize=4096)
def _is_finite(constant: sympy.Expr) -> bool:
    return bool(constant.is_Float or constant.is_real) and abs(float(constant)) < _OVERFLOW


class _Parser:
    """A recursive-descent parser, with a method for each rule of the module's grammar."""

    def __init__(self, text: str, lookup: Callable[[str], Parsed]) -> None:
        self._text = text
        self._tokens = [*tokens_of(text), ""]
        self._lookup = lookup
        self._next = 0  # the index of the next token
        self._size = 0  # the names and numbers so far
        self._level = 0  # the nesting at the next token
        self._depth = 0  # the deepest nesting so far, with definitions written out

    @property
    def _token(self) -> str:
        """The next token, which is empty at the end."""
        return self._tokens[self._next]

    def parse_all(self) -> Parsed:
        value = self._expression()
        self._expect("", "an operator (+ - * / **)")
        return Parsed(_require_finite(value), self._size, self._depth)

    def _expression(self) -> sympy.Expr:
        """Parse the whole text, or what a pair of brackets holds."""
        return self._sum()

    def _sum(self) -> sympy.Expr:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else negated(self._product()))
        return added(terms)

    def _product(self) -> sympy.Expr:
        factors = [self._signed()]
        while operator := self._take("*", "/"):
            factor = self._signed()
            if operator == "*":
                factors.append(factor)
            elif all(part.is_Number for part in (*factors, factor)):
                # By way of a reciprocal, 49 / 49 would be less than 1.
                factors = [number(np.divide(float(multiplied(factors)), float(factor)))]
            else:
                factors.append(_power(factor, sympy.S.NegativeOne))
        product = multiplied(factors)
        if len(sympy.Mul.make_args(product)) > MAX_FACTORS:
            raise ExpressionError(f"a product in it has over {MAX_FACTORS} factors. Simplify it.")
        return product

    def _signed(self) -> sympy.Expr:
        self._level += 1
        self._count(size=0, depth=0)
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else negated(self._signed())
        else:
            value = self._atom()
            if self._take("**", "^"):
                value = _power(value, self._signed())
        self._level -= 1
        return value

    def _atom(self) -> sympy.Expr:
        if self._take("("):
            value = self._expression()
            self._expect(")", "')'")
            return value
        token = self._token
        is_number = NUMBER.fullmatch(token)
        if not (is_number or is_name(token)):
            raise self._unexpected("a number, a name or '('")
        self._next += 1
        if is_number:
            meaning = Parsed(number(float(token)))
        elif self._take("("):
            return self._call(token)
        else:
            meaning = self._lookup(name_spelt(token))
        self._count(meaning.size, meaning.depth)
        return meaning.value

    def _call(self, name: str) -> sympy.Expr:
        """Parse the arguments that follow a function's opening bracket, and apply it."""
        functions: dict[str, Any] = {**FUNCTIONS, "pow": (2, _power, np.power)}
        if name not in functions and name != "delay":
            raise ExpressionError(
                self._advice_on_call(name)
                or f"{name!r} is not a function. {suggest(name, [*functions, 'delay'])}"
            )
        arguments = [self._sum()]
        if name == "when" and arguments[0].is_zero and self._take(","):
            arguments.append(self._skip_argument())
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")", "')'")
        if name == "delay":
            return _delay(*arguments)
        count, symbolic, numeric = functions[name]
        if len(arguments) != count:
            raise ExpressionError(f"{name} takes {count} argument(s), not {len(arguments)}.")
        if all(argument.is_Number for argument in arguments):
            return number(numeric(*map(float, arguments)))
        return _require_finite(symbolic(*arguments))

    def _skip_argument(self) -> sympy.Expr:
        """Pass over the x of when(0, x), which need not be finite. Its names must still exist."""
        depth = 0
        while (token := self._token) and (depth or token != ")"):
            if token == "(":
                depth += 1
            elif token == ")":
                depth -= 1
            self._next += 1
            if is_name(token) and self._token != "(":
                self._lookup(name_spelt(token))
        return sympy.S.Zero

    def _advice_on_call(self, name: str) -> str | None:
        """Return advice for a call of what is no function, if the user's intent can be told."""
        if not self._is_name(name):
            return unsupported_function(name)
        return called_name(name, self._tokens[self._next :])

    def _is_name(self, token: str) -> bool:
        try:
            self._lookup(token)
        except ExpressionError:
            return False
        return True

    def _count(self, size: int, depth: int) -> None:
        """Add a name's size and depth to the totals, and enforce their limits."""
        self._size += size
        self._depth = max(self._depth, self._level + depth)
        if self._depth > MAX_DEPTH:
            raise ExpressionError(f"it nests more than {MAX_DEPTH} levels deep. Flatten it.")
        if self._size > MAX_SIZE:
            raise ExpressionError(
                f"with its definitions written out it has over {MAX_SIZE:,} terms. Simplify it."
            )

    def _take(self, *wanted: str) -> str | None:
        """Consume and return the next token if it is one of those wanted."""
        token = self._tokens[self._next]
        if token not in wanted:
            return None
        self._next += 1
        return token

    def _expect(self, token: str, description: str) -> None:
        if self._take(token) is None:
            raise self._unexpected(description)

    def _unexpected(self, wanted: str) -> ExpressionError:
        token = self._token
        found = repr(token[:_SHOWN_TOKEN]) if token else "the end"
        hint = f" {SYMBOLS[token]}" if token in SYMBOLS else ""
        return ExpressionError(f"expected {wanted} {self._position()}, but found {found}.{hint}")

    def _position(self) -> str:
        """Return where the next token stands, in words that suit the text as it was written."""
        if isinstance(self._text, Expanded):
            return f"after {self._tokens[self._next - 1]!r}" if self._next else "at the start"
        offsets = [*(match.start() for match in TOKEN.finditer(self._text)), len(self._text)]
        return f"at character {offsets[self._next] + 1}"


class _ConditionParser(_Parser):
    """A parser that also has the rules for conditions."""

    def __init__(self, text: str, lookup: Callable[[str], Parsed]) -> None:
        super().__init__(text, lookup)
        self._conditions: set[sympy.Expr] = set()  # the parts so far that are 0 or 1

    def parse_all(self) -> Parsed:
        parsed = super().parse_all()
        return replace(parsed, value=self._as_condition(parsed.value))

    def _expression(self) -> sympy.Expr:
        return self._joined("or", self._conjunction, disjunction)

    def _conjunction(self) -> sympy.Expr:
        return self._joined("and", self._negation, conjunction)

    def _joined(
        self, word: str, operand: Callable[[], sympy.Expr], join: Callable[..., sympy.Expr]
    ) -> sympy.Expr:
        parts = [operand()]
        while self._take(word):
            parts.append(operand())
        if len(parts) == 1:
            return parts[0]
        return self._noted(join(*map(self._as_condition, parts)))

    def _negation(self) -> sympy.Expr:
        count = 0
        while self._take("not"):
            count += 1
        if count and self._is_name("not"):
            raise ExpressionError("'not' negates a condition, but is also a name here. Rename it.")
        value = self._comparison()
        for _ in range(count):
            value = self._noted(negation(self._as_condition(value)))
        return value

    def _comparison(self) -> sympy.Expr:
        left = self._sum()
        links = []
        while operator := self._take(*COMPARISONS):
            right = self._sum()
            links.append(COMPARISONS[operator](left, right))
            left = right
        return self._noted(conjunction(*links)) if links else left

    def _unexpected(self, wanted: str) -> ExpressionError:
        if self._token in _MISSPELT:
            return ExpressionError(f"write {_MISSPELT[self._token]!r} for {self._token!r}.")
        return super()._unexpected(wanted)

    def _noted(self, condition: sympy.Expr) -> sympy.Expr:
        self._conditions.add(condition)
        return condition

    def _as_condition(self, value: sympy.Expr) -> sympy.Expr:
        return value if value in self._conditions else nonzero(value)
