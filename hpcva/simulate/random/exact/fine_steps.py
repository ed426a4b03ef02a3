"""The fine steps of an exact run in continuous time, as machine code.

A step ends when an individual moves, by the direct method of Gillespie (1977). That is exact if
nothing else changes. It ends sooner if it would be long beside the model's own pace. Meanwhile the
equations are followed by the classical Runge-Kutta formula, with any diffusions added half-way.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.kernels.graph import Graph, Node, Operand
from hpcva.kernels.recurrence import Recurrence
from hpcva.problem.functions import Larger, Step, When
from hpcva.problem.model import TIME, names_in
from hpcva.simulate.random.exact.formulas import Formulas

# The longest step, over the model's shortest time scale. The drift's error is its fourth power, and
# a variance is off by its square if the noise is additive, and by at most half of it otherwise.
SHARE = 0.02
_SHORTEST = 1e-3  # of the longest step, where the pace has no bound, as a root's has none at zero
_BOOST = "{} boost"  # a flow's gamma increment, over the time in which it comes


class Span(NamedTuple):
    """What holds for some fine steps.

    Attributes:
        earliest: The first time at which the formulas are read. It lies after any switch.
        latest: The last such time, which lies before the next switch.
        until: When the steps end.
        longest: The longest that any may be.
    """

    earliest: float
    latest: float
    until: float
    longest: float


class FineSteps:
    """Steps in which individuals `jump`, or else in which each flow moves its mean and counts it.

    They stop after one in which any of some `comparisons` has changed.

    Attributes:
        knowns: The names of the `Formulas.knowns`, and then those of the flows' boosts.
        pace: The reciprocal of the shortest time in which the steps' equations change much.
    """

    def __init__(self, formulas: Formulas, comparisons: Sequence[Step], jump: bool) -> None:
        self._formulas = formulas
        self._jump = jump
        boosts = [_BOOST.format(flow.name) for flow in formulas.process.flows]
        self.knowns = (*formulas.knowns, *boosts)
        pairs = zip(boosts, formulas.rates, strict=True)
        self._rates = [sympy.Symbol(boost) * Larger(rate, 0) for boost, rate in pairs]
        self._field = formulas.drift if jump else self._mean_field()
        self.pace = self._pace()

        self._graph = Graph()
        self._left, crossed, *self._x = self._inputs(2 + len(self._field))
        self._earliest, self._latest, self._until, self._longest = self._inputs(len(Span._fields))
        self._lows = self._inputs(len(formulas.diffusing))
        self._highs = self._inputs(len(formulas.diffusing))
        self._given = dict(zip(self.knowns[1:], self._inputs(len(self.knowns) - 1), strict=True))
        self._exponential, self._uniform, *self._normals = self._inputs(2 + len(self._lows))
        left, *x = self._following()
        following = [left, self._changes(comparisons, left, x), *x]
        self._recurrence = Recurrence(following, self._margin() - crossed.apply("when", np.inf))

    def take(
        self, x: Floats, knowns: Floats, span: Span, bounds: Floats, deviates: Floats
    ) -> tuple[float, Floats, int]:
        """Return the time that is reached, the states there, and the number of steps.

        Without jumps, the states are followed by how many have moved by each flow. A row of the
        `deviates` has an exponential one, a uniform one, and a normal one for each diffusion. The
        steps stop early if those run out, or where a rate is negative or not finite.
        """
        counts = np.zeros(len(self._field) - len(x))
        values = np.concatenate([[span.until - knowns[0], 0], x, counts, span, *bounds, knowns[1:]])
        values, steps = self._recurrence(values, deviates)
        return span.until - values[0], values[2:], steps

    def _mean_field(self) -> list[sympy.Expr]:
        field = list(self._formulas.drift)
        for (flow, state), effect in self._formulas.effects.items():
            field[state] += effect * self._rates[flow]
        return field + self._rates

    def _pace(self) -> sympy.Expr:
        """Return √(Σ |Jᵢⱼ Jⱼᵢ| + Σ μ²) + Σ (∂sᵢ/∂xᵢ)², which does not depend on the states' units.

        J is the Jacobian, the μ are the hazards of the flows that move their means, and the s are
        the diffusions. The first sum is at least that of the squares of J's eigenvalues.
        """
        formulas = self._formulas
        symbols = list(map(sympy.Symbol, formulas.states))
        field = dict(zip(symbols, self._field, strict=False))
        products = [
            rate.diff(y) * field[y].diff(x)
            for x, rate in field.items()
            for y in symbols
            if y in rate.free_symbols and x in field[y].free_symbols
        ]
        squares = [Larger(product, -product) for product in products]
        for source, rate in zip(formulas.sources, self._rates, strict=True):
            if source >= 0 and not self._jump:
                squares.append(When(symbols[source], rate / symbols[source]) ** 2)
        spreading = (
            size.diff(x) ** 2
            for x, size in zip(symbols, formulas.diffusion, strict=True)
            if x.name in names_in([size])
        )
        return sympy.sqrt(sympy.Add(*squares)) + sympy.Add(*spreading)

    def _inputs(self, count: int) -> list[Node]:
        return [self._graph.input("variable") for _ in range(count)]

    def _at(self, formulas: Iterable[sympy.Expr], x: Sequence[Node], later: Operand) -> list[Node]:
        """Return some formulas, at a time that is `later` than the step's start."""
        time = (self._until - self._left + later).larger(self._earliest).smaller(self._latest)
        return self._at_time(formulas, x, time)

    def _at_time(self, formulas: Iterable[sympy.Expr], x: Sequence[Node], time: Node) -> list[Node]:
        states = dict(zip(self._formulas.states, x, strict=False))
        return self._graph.trace(formulas, ({TIME: time} | self._given | states).__getitem__)

    def _changes(self, comparisons: Sequence[Step], left: Node, x: list[Node]) -> Node:
        """Return how many comparisons a step changes, if it ends at x with so much time `left`."""
        before = self._at_time(comparisons, self._x, self._until - self._left)
        after = self._at_time(comparisons, x, self._until - left)
        changes = (abs(new - old) for old, new in zip(before, after, strict=True))
        return sum(changes, self._graph.as_node(0))

    def _margin(self) -> Node:
        """Among individuals, a rate need not make sense between the whole numbers of their mean."""
        formulas = self._formulas
        slack, *rates = self._at([formulas.slack, *formulas.rates], self._x, 0)
        if formulas.process.demographic and not self._jump:
            return slack
        return slack + reduce(Node.smaller, rates, self._graph.as_node(0))

    def _following(self) -> list[Node]:
        """Return the time that is left after one step, and the states then."""
        (pace,) = self._at([self.pace], self._x, 0)
        brief = SHARE / pace.apply("finite")
        h = self._left.smaller(brief.larger(self._longest * _SHORTEST).smaller(self._longest))
        if not self._jump:
            return [self._left - h, *self._drifted(h)]
        ends = list(accumulate(self._at(self._rates, self._x, 0)))
        wait = self._exponential / ends[-1]
        comes = (h - wait).apply("step")
        h = h.smaller(wait)
        return [self._left - h, *self._jumped(self._drifted(h), h, ends, comes)]

    def _drifted(self, h: Node) -> list[Node]:
        """Follow the equations and the diffusions. A state that diffuses stops at its bounds."""
        formulas = self._formulas
        if not len(formulas.diffusing):
            return self._runge_kutta(self._x, 0, h)
        half = h * 0.5
        x = self._runge_kutta(self._x, 0, half)
        sizes = self._at(formulas.diffusion, x, half)
        for row, normal in zip(formulas.diffusing, self._normals, strict=True):
            x[row] += sizes[row] * h**0.5 * normal
        return self._bounded(self._runge_kutta(self._bounded(x), half, half))

    def _bounded(self, x: list[Node]) -> list[Node]:
        x = list(x)
        for row, low, high in zip(self._formulas.diffusing, self._lows, self._highs, strict=True):
            x[row] = x[row].larger(low).smaller(high)
        return x

    def _runge_kutta(self, x: list[Node], later: Operand, h: Node) -> list[Node]:
        def moved(rates: Iterable[Node], duration: Node) -> list[Node]:
            return [value + duration * rate for value, rate in zip(x, rates, strict=True)]

        half = h * 0.5
        first = self._at(self._field, x, later)
        second = self._at(self._field, moved(first, half), later + half)
        third = self._at(self._field, moved(second, half), later + half)
        fourth = self._at(self._field, moved(third, h), later + h)
        stages = zip(first, second, third, fourth, strict=True)
        return moved((a + 2 * (b + c) + d for a, b, c, d in stages), h / 6)

    def _jumped(self, x: list[Node], h: Node, ends: list[Node], comes: Node) -> list[Node]:
        """Move one individual if its time `comes`, and if its source holds a whole one.

        The flows' rates lie end to end, up to their `ends`, and a uniform mark picks one.
        """
        formulas = self._formulas
        mark = self._uniform * ends[-1]
        passed = [comes, *(comes * (mark - end).apply("step") for end in ends)]
        effects = self._at(formulas.effects.values(), x, h)
        after = list(x)
        for (flow, state), effect in zip(formulas.effects, effects, strict=True):
            picked = passed[flow] - passed[flow + 1]
            if (source := formulas.sources[flow]) >= 0:
                picked *= (x[source] - 1).apply("step")
            after[state] += picked.apply("when", effect)
        return after
