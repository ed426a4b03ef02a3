"""A delay as a part of an expression, and what an expression was before the start."""

from collections.abc import Collection, Mapping

import sympy

from hpcva.problem.delay_distributions import Distribution, Unevaluated
from hpcva.problem.model import TIME, substituted
from hpcva.problem.process import MOVED
from hpcva.problem.trees import parts_of

ITSELF = "{} itself"  # a definition, within a delay that the definition depends on
START = "the start"  # the time at which the fit begins


class Delay(Unevaluated):
    """A signal u, averaged over a distribution of delays: ∫ g(a) u(t − a) da.

    Before the start, u is its `history`. That is an expression in time, in which a state, an input
    or a time-varying unknown stands for its value at the start. So `Delay(u, g, u)` has everything
    at its initial value until then, and `Delay(u, g, 0)` has nothing before the start.
    """

    @property
    def signal(self) -> sympy.Expr:
        return self.args[0]

    @property
    def distribution(self) -> Distribution:
        return self.args[1]

    @property
    def history(self) -> sympy.Expr:
        return self.args[2]


class TotalDelay(Delay):
    """A delay that is read only by its totals over periods. Their length, or 0, comes last."""

    @property
    def period(self) -> float:
        return float(self.args[3])


class Named(Unevaluated):
    """A value, and the symbol of a name that has a history. `with_histories` removes it."""


def with_histories(
    expression: sympy.Expr, histories: Mapping[str, sympy.Expr], moved: Collection[str] = ()
) -> sympy.Expr:
    """Return a parsed expression with each delay's history, from those of the `Named` values.

    Within a delay, the name of a flow among the `moved` stands for those who really move.
    """
    if not parts_of([expression], Delay, Named):
        return expression
    if isinstance(expression, Named):
        return with_histories(expression.args[0], histories, moved)
    parts = list(expression.args)
    if isinstance(expression, Delay):
        parts[0] = _with_moves(expression.signal, moved)
        parts[2] = history_of(expression.signal, histories)
    return expression.func(*(with_histories(part, histories, moved) for part in parts))


def _with_moves(signal: sympy.Expr, moved: Collection[str]) -> sympy.Expr:
    """Return a signal with the moves of some flows for their names, but not in inner delays."""
    if isinstance(signal, Delay) or not signal.has(Named):
        return signal
    if isinstance(signal, Named) and signal.args[1].name in moved:
        return sympy.Symbol(MOVED.format(signal.args[1]))
    return signal.func(*(_with_moves(part, moved) for part in signal.args))


def history_of(expression: sympy.Expr, histories: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """Return what a parsed expression was before the start."""
    if not parts_of([expression], Delay, Named):
        return expression
    if isinstance(expression, Named):
        value, symbol = expression.args
        return history_of(histories.get(symbol.name, value), histories)
    if isinstance(expression, Delay):
        distribution = with_histories(expression.distribution, histories)
        return distribution.average(history_of(expression.signal, histories))
    return expression.func(*(history_of(part, histories) for part in expression.args))


def at_start(expression: sympy.Expr) -> sympy.Expr:
    """Return an expression as it is at the start, when each delay still reads its history."""
    if not parts_of([expression], Delay):
        return expression
    if isinstance(expression, Delay):
        average = expression.distribution.average(expression.history)
        return substituted(average, {START: sympy.Symbol(TIME)})
    return expression.func(*map(at_start, expression.args))
