"""The model term: how far a path departs from the equations, step by step."""

from typing import NamedTuple

import numpy as np

from hpcva.action.layout import Layout
from hpcva.action.steps import Steps
from hpcva.action.term import Kind, Term
from hpcva.arrays import Floats, Mask


class Rule(NamedTuple):
    """With x the states and f their rates at a block's nodes, a defect is Σ a_k x_k − h Σ b_k f_k.

    There is a row for each defect of a state, and a column for each node.
    """

    a: list[list[float]]
    b: list[list[float]]


MAP = Rule([[0, 1]], [[1, 0]])  # with h = 1
_RULES = {
    # Radau IIA: the inner stage, a third of the way, and then the whole step.
    "radau": Rule([[-1, 1, 0], [-1, 0, 1]], [[0, 5 / 12, -1 / 12], [0, 3 / 4, 1 / 4]]),
    "trapezoid": Rule([[-1, 1]], [[1 / 2, 1 / 2]]),
    # Over two steps: Simpson's rule, and the Hermite interpolant's value at the middle node.
    "simpson-hermite": Rule(
        [[-1, 0, 1], [-1 / 2, 1, -1 / 2]], [[1 / 3, 4 / 3, 1 / 3], [1 / 4, 0, -1 / 4]]
    ),
}


def model_term(layout: Layout) -> Term:
    rule = MAP if layout.problem.model.discrete else _RULES.get(layout.problem.ladder.scheme)
    return Lobatto(layout) if rule is None else Defects(layout, rule)


class _OverSteps:
    kind = Kind.MODEL
    linear = False

    def __init__(self, layout: Layout, count: int) -> None:
        self._steps = steps = Steps(layout, count)
        self._sampler, self._kernel, self._ends = steps.sampler, steps.sampler.kernel, steps.ends
        self._d, self._w = len(layout.problem.model.states), len(steps.sampler.dynamic)
        self._spread = [steps.sampler.spread(k, count) for k in range(count)]
        self._weight, self.columns = steps.weights, steps.columns


class Defects(_OverSteps):
    """Any rule that needs the rates at the nodes alone."""

    def __init__(self, layout: Layout, rule: Rule) -> None:
        self._a, b = np.array(rule.a, dtype=float), np.array(rule.b, dtype=float)
        super().__init__(layout, self._a.shape[1])
        self._hb = (
            b * (np.ones_like(self._steps.h) if rule is MAP else self._steps.h)[:, None, None]
        )
        self._identity = np.eye(*self._kernel.shape)
        patterns = [self._kernel.pattern[None]] * 3
        reach = self._chain(np.abs(self._a), -np.abs(b)[None], patterns, self._weight[:1])
        self.pattern: Mask = reach[0] != 0

    def residuals(self, z: Floats) -> Floats:
        return self._defects(self._sampler.arguments(z))

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        arguments = self._sampler.arguments(z)
        slopes = self._kernel.jacobian(arguments)
        jacobian = self._chain(self._a, self._hb, [slopes[k] for k in self._ends], self._weight)
        return self._defects(arguments), jacobian

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        arguments = self._sampler.arguments(z)
        on_rates = self._hb.mT @ (
            weights.reshape(len(weights), -1, self._d) * self._weight[:, None]
        )
        total = np.zeros((len(weights), self.columns.shape[1], self.columns.shape[1]))
        for k, (nodes, spread) in enumerate(zip(self._ends, self._spread, strict=True)):
            total -= spread.T @ self._kernel.hessian(arguments[:, nodes], on_rates[:, k]) @ spread
        return total

    def _defects(self, arguments: Floats) -> Floats:
        states, rates = arguments[: self._d].T, self._kernel.values(arguments)
        defects = self._a @ np.stack([states[k] for k in self._ends], axis=1)
        defects -= self._hb @ np.stack([rates[k] for k in self._ends], axis=1)
        return (defects * self._weight[:, None]).reshape(len(defects), -1)

    def _chain(self, a: Floats, hb: Floats, slopes: list[np.ndarray], weight: Floats) -> Floats:
        """(B, r, c): the Jacobian, from the rates' Jacobian at each node of a block."""
        w, count = self._w, len(self._ends)
        jacobian = np.zeros((len(slopes[0]), len(a), self._d, self.columns.shape[1]))
        for row, k in np.ndindex(a.shape):
            part = a[row, k] * self._identity - hb[:, row, k, None, None] * slopes[k]
            part *= weight[:, :, None]
            jacobian[:, row, :, k * w : (k + 1) * w] = part[:, :, :w]
            jacobian[:, row, :, count * w :] += part[:, :, w:]
        return jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])


class Lobatto(_OverSteps):
    """Hermite-Simpson with the midpoint eliminated; time-varying unknowns are linear in a step.

    x_m = (x_0 + x_1) / 2 + h (f_0 − f_1) / 8,  defect = x_1 − x_0 − h (f_0 + 4 f_m + f_1) / 6
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, 2)
        self._h = self._steps.h[:, None]
        self._gain = -self._h / 6 * self._weight  # (B, d): of an end's rates, in the defect
        direct = self._kernel.pattern | np.eye(*self._kernel.shape, dtype=bool)
        self.pattern: Mask = (direct[:, : self._d] @ direct) @ sum(self._spread) != 0

    def residuals(self, z: Floats) -> Floats:
        return self._evaluate(z)[0]

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        defects, arguments, middle, eighth = self._evaluate(z)
        d, w, state = self._d, self._w, np.arange(self._d)
        slopes = self._kernel.jacobian(arguments)
        direct = self._kernel.jacobian(middle)
        direct *= 2 * self._gain[:, :, None]
        # Each end's rates enter the defect by themselves, and through the midpoint.
        by_first = 2 * eighth[:, :, None] * direct[:, :, :d]
        by_second = -by_first
        by_first[:, state, state] += self._gain
        by_second[:, state, state] += self._gain
        before, after = by_first @ slopes[self._ends[0]], by_second @ slopes[self._ends[1]]
        before += direct
        after += direct
        jacobian = np.concatenate(
            [before[:, :, :w], after[:, :, :w], before[:, :, w:] + after[:, :, w:]], axis=2
        )
        jacobian[:, state, state] -= self._weight
        jacobian[:, state, w + state] += self._weight
        return defects, jacobian

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        _, arguments, middle, eighth = self._evaluate(z)
        d, (start, end), (first, second) = self._d, self._ends, self._spread
        weights, slopes = weights * self._gain, self._kernel.jacobian(arguments)
        to_middle = np.tile((first + second) / 2, (len(weights), 1, 1))
        to_middle[:, :d] += eighth[:, :, None] * (slopes[start] @ first - slopes[end] @ second)
        through = 4 * eighth * (weights[:, None] @ self._kernel.jacobian(middle)[:, :, :d])[:, 0]
        return (
            first.T @ self._kernel.hessian(arguments[:, start], weights + through) @ first
            + second.T @ self._kernel.hessian(arguments[:, end], weights - through) @ second
            + to_middle.mT @ self._kernel.hessian(middle, 4 * weights) @ to_middle
        )

    def _evaluate(self, z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The weighted defects; the arguments at nodes and midpoints; each step's h/8 (B, 1)."""
        d, h, (start, end) = self._d, self._h, self._ends
        arguments = self._sampler.arguments(z)
        rates, mean = self._kernel.values(arguments), self._steps.halfway(arguments)
        middle, eighth = mean.copy(), h / 8
        middle[:d] += (eighth * (rates[start] - rates[end])).T
        between = self._kernel.values(middle)
        if not np.isfinite(between.sum()):
            # On a rough path x_m can leave the bounds, and with them a root's or a logarithm's
            # domain. Such a step makes do with the mean of its ends.
            astray = ~np.isfinite(between.sum(axis=1))
            middle[:, astray], eighth[astray] = mean[:, astray], 0
            between = self._kernel.values(middle)
        gained = (arguments[:d, end] - arguments[:d, start]).T
        expected = h / 6 * (rates[start] + 4 * between + rates[end])
        return (gained - expected) * self._weight, arguments, middle, eighth
