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


class Stage(NamedTuple):
    """A collocation rule whose one inner stage follows from the step's two ends.

    x_c = Σ a_k x_k + h Σ g_k f_k,   defect = x_1 − x_0 − h (b_0 f_0 + b_c f_c + b_1 f_1) / Σ b
    """

    c: float  # the share of the step at which it lies
    a: tuple[float, float]
    g: tuple[float, float]
    b: tuple[int, int, int]


MAP = Rule([[0, 1]], [[1, 0]])  # with h = 1
_SCHEMES: dict[str, Rule | Stage] = {
    "lobatto": Stage(1 / 2, (1 / 2, 1 / 2), (1 / 8, -1 / 8), (1, 4, 1)),
    "radau": Stage(1 / 3, (4 / 9, 5 / 9), (0, -2 / 9), (0, 3, 1)),
    "trapezoid": Rule([[-1, 1]], [[1 / 2, 1 / 2]]),
    # Over two steps: Simpson's rule, and the Hermite interpolant's value at the middle node.
    "simpson-hermite": Rule(
        [[-1, 0, 1], [-1 / 2, 1, -1 / 2]], [[1 / 3, 4 / 3, 1 / 3], [1 / 4, 0, -1 / 4]]
    ),
}


def model_term(layout: Layout) -> Term:
    rule = MAP if layout.problem.model.discrete else _SCHEMES[layout.problem.ladder.scheme]
    return Defects(layout, rule) if isinstance(rule, Rule) else StagedDefects(layout, rule)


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


class StagedDefects(_OverSteps):
    """A rule with an inner stage. Time-varying unknowns are linear within a step."""

    def __init__(self, layout: Layout, rule: Stage) -> None:
        super().__init__(layout, 2)
        self._rule, self._h = rule, self._steps.h[:, None]
        # (2, variables): how much of each end is in the stage, apart from its rates.
        self._blend = np.tile([[1 - rule.c], [rule.c]], self._kernel.shape[1])
        self._blend[:, : self._d] = np.array(rule.a)[:, None]
        # (3, B, d): what each of the three rates adds to the weighted defect.
        self._gain = np.array([-self._h / sum(rule.b) * b * self._weight for b in rule.b])
        direct = self._kernel.pattern | np.eye(*self._kernel.shape, dtype=bool)
        self.pattern: Mask = (direct[:, : self._d] @ direct) @ sum(self._spread) != 0

    def residuals(self, z: Floats) -> Floats:
        return self._evaluate(z)[0]

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        defects, arguments, stage, h = self._evaluate(z)
        d, w, state = self._d, self._w, np.arange(self._d)
        slopes = self._kernel.jacobian(arguments)
        direct = self._kernel.jacobian(stage)
        direct *= self._gain[1, :, :, None]
        parts = []
        for nodes, g, gain, blend in zip(
            self._ends, self._rule.g, self._gain[::2], self._blend, strict=True
        ):
            # An end's rates enter the defect by themselves, and through the stage.
            by_rates = (g * h)[:, :, None] * direct[:, :, :d]
            by_rates[:, state, state] += gain
            parts.append(by_rates @ slopes[nodes])
            parts[-1] += direct * blend
        before, after = parts
        jacobian = np.concatenate(
            [before[:, :, :w], after[:, :, :w], before[:, :, w:] + after[:, :, w:]], axis=2
        )
        jacobian[:, state, state] -= self._weight
        jacobian[:, state, w + state] += self._weight
        return defects, jacobian

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        _, arguments, stage, h = self._evaluate(z)
        d, on_stage, slopes = self._d, weights * self._gain[1], self._kernel.jacobian(arguments)
        through = h * (on_stage[:, None] @ self._kernel.jacobian(stage)[:, :, :d])[:, 0]
        to_stage = np.zeros((len(weights), *self._spread[0].shape))
        total = np.zeros((len(weights), self.columns.shape[1], self.columns.shape[1]))
        for nodes, g, gain, blend, spread in zip(
            self._ends, self._rule.g, self._gain[::2], self._blend, self._spread, strict=True
        ):
            to_stage += blend[:, None] * spread
            to_stage[:, :d] += (g * h)[:, :, None] * (slopes[nodes] @ spread)
            own = self._kernel.hessian(arguments[:, nodes], weights * gain + g * through)
            total += spread.T @ own @ spread
        return total + to_stage.mT @ self._kernel.hessian(stage, on_stage) @ to_stage

    def _evaluate(self, z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The weighted defects; the arguments at the nodes and the stage; the stage's h (B, 1)."""
        d, h, (c, a, g, b) = self._d, self._h, self._rule
        arguments = self._sampler.arguments(z)
        rates = self._kernel.values(arguments)
        (x0, x1), (f0, f1) = ([part[k] for k in self._ends] for part in (arguments[:d].T, rates))
        stage, mixed = self._steps.within(arguments, c), a[0] * x0 + a[1] * x1
        stage[:d] = (mixed + h * (g[0] * f0 + g[1] * f1)).T
        between = self._kernel.values(stage)
        if not np.isfinite(between.sum()):
            # On a rough path x_c can leave the bounds, and with them a root's or a logarithm's
            # domain. Such a step makes do with a mean of its ends.
            astray = ~np.isfinite(between.sum(axis=1))
            stage[:d, astray], h = mixed[astray].T, np.where(astray[:, None], 0, h)
            between = self._kernel.values(stage)
        expected = self._h / sum(b) * (b[0] * f0 + b[1] * between + b[2] * f1)
        return (x1 - x0 - expected) * self._weight, arguments, stage, h
