"""The model term: how far a path departs from the equations, step by step.

With x the states and f their rates at a block's nodes, a defect is Σ a_k x_k − h Σ b_k f_k.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcva.action.layout import Layout
from hpcva.action.term import Kind, Sampler, Term
from hpcva.arrays import Floats, Mask
from hpcva.formats.toml.setup import Setup


class Rule(NamedTuple):
    """The coefficients a and b: a row for each defect of a state, a column for each node."""

    a: list[list[float]]
    b: list[list[float]]


TRAPEZOID = Rule([[-1, 1]], [[1 / 2, 1 / 2]])
MAP = Rule([[0, 1]], [[1, 0]])  # with h = 1
# Over two steps: Simpson's rule, and the Hermite interpolant's value at the middle node.
SIMPSON_HERMITE = Rule(
    [[-1, 0, 1], [-1 / 2, 1, -1 / 2]], [[1 / 3, 4 / 3, 1 / 3], [1 / 4, 0, -1 / 4]]
)


def model_term(setup: Setup, layout: Layout, knowns: Mapping[str, Floats]) -> Term:
    """`knowns` has time and each input at the grid's times and midpoints."""
    if setup.model.discrete:
        return Defects(setup, layout, knowns, MAP, 1.0)
    if setup.ladder.scheme == "lobatto":
        return Lobatto(setup, layout, knowns)
    rule = TRAPEZOID if setup.ladder.scheme == "trapezoid" else SIMPSON_HERMITE
    return Defects(setup, layout, knowns, rule, setup.grid.step)


class _Steps:
    """Blocks of `count` consecutive nodes, each sharing its last node with the next."""

    kind = Kind.MODEL
    linear = False

    def __init__(
        self, setup: Setup, layout: Layout, knowns: Mapping[str, Floats], count: int
    ) -> None:
        model, times = setup.model, np.arange(layout.times)
        at_nodes = {name: values[::2] for name, values in knowns.items()}
        self._sampler = Sampler(model.rates, model, layout, times, at_nodes, every_dynamic=True)
        self._kernel = self._sampler.kernel
        self._d, self._w = len(model.states), layout.width
        self._weight = np.sqrt(setup.ladder.rf0)
        self._nodes = [slice(k, layout.times - count + k + 1, count - 1) for k in range(count)]
        self._spread = [self._sampler.spread(k, count) for k in range(count)]
        self.columns = self._sampler.columns(np.column_stack([times[k] for k in self._nodes]))


class Defects(_Steps):
    """Any rule that needs the rates at the nodes alone."""

    def __init__(
        self, setup: Setup, layout: Layout, knowns: Mapping[str, Floats], rule: Rule, h: float
    ) -> None:
        self._a, self._hb = np.array(rule.a, dtype=float), h * np.array(rule.b, dtype=float)
        super().__init__(setup, layout, knowns, self._a.shape[1])
        self._identity = np.eye(*self._kernel.shape)
        reach = self._chain(np.abs(self._a), -np.abs(self._hb), [self._kernel.pattern[None]] * 3)
        self.pattern: Mask = reach[0] != 0

    def residuals(self, z: Floats) -> Floats:
        return self._defects(self._sampler.arguments(z))

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        arguments = self._sampler.arguments(z)
        slopes = self._kernel.jacobian(arguments)
        jacobian = self._chain(self._a, self._hb, [slopes[k] for k in self._nodes])
        return self._defects(arguments), jacobian

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        arguments = self._sampler.arguments(z)
        weights = weights.reshape(len(weights), -1, self._d) * self._weight
        total = np.zeros((len(weights), self.columns.shape[1], self.columns.shape[1]))
        for nodes, hb, spread in zip(self._nodes, self._hb.T, self._spread, strict=True):
            total -= spread.T @ self._kernel.hessian(arguments[:, nodes], hb @ weights) @ spread
        return total

    def _defects(self, arguments: Floats) -> Floats:
        states, rates = arguments[: self._d].T, self._kernel.values(arguments)
        defects = self._a @ np.stack([states[k] for k in self._nodes], axis=1)
        defects -= self._hb @ np.stack([rates[k] for k in self._nodes], axis=1)
        return (defects * self._weight).reshape(len(defects), -1)

    def _chain(self, a: Floats, hb: Floats, slopes: list[np.ndarray]) -> Floats:
        """(B, r, c): the Jacobian, from the rates' Jacobian at each node of a block."""
        w, count = self._w, len(self._nodes)
        jacobian = np.zeros((len(slopes[0]), len(a), self._d, self.columns.shape[1]))
        for row, k in np.ndindex(a.shape):
            part = (a[row, k] * self._identity - hb[row, k] * slopes[k]) * self._weight[:, None]
            jacobian[:, row, :, k * w : (k + 1) * w] = part[:, :, :w]
            jacobian[:, row, :, count * w :] += part[:, :, w:]
        return jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])


class Lobatto(_Steps):
    """Hermite-Simpson with the midpoint eliminated; time-varying unknowns are linear in a step.

    x_m = (x_0 + x_1) / 2 + h (f_0 − f_1) / 8,  defect = x_1 − x_0 − h (f_0 + 4 f_m + f_1) / 6
    """

    def __init__(self, setup: Setup, layout: Layout, knowns: Mapping[str, Floats]) -> None:
        super().__init__(setup, layout, knowns, 2)
        self._h = setup.grid.step
        at_midpoints = [knowns[name][1::2] for name in self._sampler.knowns]
        self._known = np.reshape(at_midpoints, (-1, layout.times - 1))
        direct = self._kernel.pattern | np.eye(*self._kernel.shape, dtype=bool)
        self.pattern: Mask = (direct[:, : self._d] @ direct) @ sum(self._spread) != 0

    def residuals(self, z: Floats) -> Floats:
        return self._evaluate(z)[0]

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        defects, arguments, middle, lean = self._evaluate(z)
        d, w, h, weight = self._d, self._w, self._h, self._weight
        slopes = self._kernel.jacobian(arguments)
        direct = self._kernel.jacobian(middle)
        direct *= (-h / 3 * weight)[:, None]
        # Each end's rates enter the defect by themselves, and through the midpoint.
        alone, through = np.diag(-h / 6 * weight), 2 * lean * direct[:, :, :d]
        before, after = (alone + through) @ slopes[:-1], (alone - through) @ slopes[1:]
        before += direct
        after += direct
        jacobian = np.concatenate(
            [before[:, :, :w], after[:, :, :w], before[:, :, w:] + after[:, :, w:]], axis=2
        )
        state = np.arange(d)
        jacobian[:, state, state] -= weight
        jacobian[:, state, w + state] += weight
        return defects, jacobian

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        _, arguments, middle, lean = self._evaluate(z)
        d, h, (first, second) = self._d, self._h, self._spread
        weights = -h / 6 * weights * self._weight
        slopes = self._kernel.jacobian(arguments)
        to_middle = np.tile((first + second) / 2, (len(weights), 1, 1))
        to_middle[:, :d] += lean * (slopes[:-1] @ first - slopes[1:] @ second)
        through = (4 * lean * weights[:, None] @ self._kernel.jacobian(middle)[:, :, :d])[:, 0]
        return (
            first.T @ self._kernel.hessian(arguments[:, :-1], weights + through) @ first
            + second.T @ self._kernel.hessian(arguments[:, 1:], weights - through) @ second
            + to_middle.mT @ self._kernel.hessian(middle, 4 * weights) @ to_middle
        )

    def _evaluate(self, z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The weighted defects; the arguments at nodes and midpoints; each step's h/8 (B, 1, 1)."""
        d, h = self._d, self._h
        arguments = self._sampler.arguments(z)
        rates = self._kernel.values(arguments)
        mean = (arguments[:, :-1] + arguments[:, 1:]) / 2
        mean[self._kernel.shape[1] :] = self._known
        middle, lean = mean.copy(), np.full((len(rates) - 1, 1, 1), h / 8)
        middle[:d] += h / 8 * (rates[:-1] - rates[1:]).T
        between = self._kernel.values(middle)
        if not np.isfinite(between.sum()):
            # On a rough path x_m can leave the bounds, and with them a root's or a logarithm's
            # domain. Such a step makes do with the mean of its ends.
            astray = ~np.isfinite(between).all(axis=1)
            middle[:, astray], lean[astray] = mean[:, astray], 0
            between = self._kernel.values(middle)
        gained = (arguments[:d, 1:] - arguments[:d, :-1]).T
        expected = h / 6 * (rates[:-1] + 4 * between + rates[1:])
        return (gained - expected) * self._weight, arguments, middle, lean
