"""How the margin of a comparison moves in one step of a random model, and when it crosses zero.

Between its ends, a margin is taken for a Brownian bridge whose variance in the step is v. Let it
begin at a distance a from zero, and end at a distance b. If it ends on the side where it began, it
has crossed and returned with the chance exp(−2 a b / v) (Gobet, 2000). If it crosses when a share s
of the step has passed, s / (1 − s) is inverse Gaussian, with the mean a / b and the shape a² / v.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import sympy

from hpcva.kernels.graph import Node, Operand
from hpcva.problem.functions import Step
from hpcva.problem.model import names_in
from hpcva.problem.process import Flow
from hpcva.simulate.random.interrupted_step import InterruptedStep, Moves
from hpcva.simulate.random.tracing import Meanings, States, Trace
from hpcva.simulate.random.walks import Walk

_TINY = 1e-120  # added to a width, which may be zero, before it divides a margin
_TIE = 1e-100  # added to a margin, so that one of zero and of no width counts as holding
_LOGISTIC_SLOPE = 0.851  # with which (1 + tanh) / 2 is within 0.01 of the normal distribution


class Passage(NamedTuple):
    """One step, as a margin sees it.

    Attributes:
        step: The model's motion, with every step() in its rates left sharp.
        x: The states at its start.
        first: The meanings at its start. `last` has those at its end.
        h: Its length.
    """

    trace: Trace
    step: InterruptedStep
    walks: Sequence[Walk]
    x: States
    first: Meanings
    last: Meanings
    h: Node


class Deviates(NamedTuple):
    """The draws of a step's bridges. All share them, so none passes a far level and not a near."""

    exponential: Node
    normal: Node
    uniform: Node

    @classmethod
    def drawn(cls, trace: Trace) -> Self:
        one = trace.graph.as_node(1)
        first, second = (trace.noise.gamma(one, one) for _ in range(2))
        return cls(first, trace.noise.normal(), (-second).apply("exp"))


class Crossing(NamedTuple):
    """Whether a comparison counts as holding after a step, and at what share of it that changed."""

    holds: Node
    share: Node


class Margin:
    """The margin g of one comparison, which holds where g ≥ 0, in one step.

    Attributes:
        start: Its value at the start of the step.
    """

    def __init__(self, comparison: Step, passage: Passage) -> None:
        self._expression: sympy.Expr = comparison.args[0]
        self._names = names_in([comparison])
        self._passage = passage
        self._trace = passage.trace
        self.start = self._trace.evaluate(self._expression, passage.first(passage.x))

    def end(self, x: States) -> Node:
        """Return its value if the step ends at these states."""
        return self._trace.evaluate(self._expression, self._passage.last(x))

    @cached_property
    def trend(self) -> Node:
        """By how much the mean field changes it in the step."""
        return self.end(self._passage.step.expected(self._passage.x)) - self.start

    @cached_property
    def doubt(self) -> Node:
        """Its variance in a Gaussian filter, as if the states' errors were independent."""
        variances = self._trace.variances.items()
        return self._squares((name, variance.larger(0) ** 0.5) for name, variance in variances)

    def share_on(self, continuous: bool) -> Node:
        """Return the share of the step for which a rate may expect the comparison to hold.

        A discrete step reads its rates at its start. A Gaussian filter then blurs the margin by
        one step's change, so that its likelihood is no staircase.
        """
        middle = self.start + self.trend * 0.5 if continuous else self.start
        if self._trace.drawn:
            return (0.5 + (middle + _TIE) / (abs(self.trend) + _TINY)).larger(0).smaller(1)
        return self.chance(middle, self.trend)

    def chance(self, mean: Node, blur: Operand) -> Node:
        """Return the chance that it holds in a Gaussian filter, with a uniform `blur` so wide."""
        graph = self._trace.graph
        variance = self.doubt + self._diffusive + graph.as_node(blur) ** 2 / 12
        sd = graph.given(variance**0.5 + _TINY, [])
        return (1 + (_LOGISTIC_SLOPE * (mean + _TIE) / sd).apply("tanh")) * 0.5

    def mean_crossing(self, held: Node, x: States, most_late: Node) -> Crossing:
        """Return how a Gaussian filter's mean crosses, given whether the comparison `held` before.

        If a report has moved it across unseen, the share is negative, down to −`most_late`.
        """
        ahead, beyond = self._distances(held, x)
        share = ahead / (abs(ahead + beyond) + _TINY)
        share = share.larger(-self.doubt.apply("when", most_late)).smaller(1)
        return Crossing(self.end(x).apply("step"), share)

    def drawn_crossing(self, held: Node, x: States, deviates: Deviates) -> Crossing:
        """Return how a particle crosses. One that has returned counts as across for this step.

        The inverse Gaussian is drawn as by Michael, Schucany and Haas (1976).
        """
        ahead, beyond = self._distances(held, x)
        a = (ahead + self._grain).larger(0)
        ends_holding = self.end(x).apply("step")
        b = beyond + self._grain * (1 - abs(ends_holding - held))
        stayed = (2 * a * b - deviates.exponential * self._returning).apply("step")
        holds = stayed * ends_holding + (1 - stayed) * (1 - held)
        spread = deviates.normal**2 * self._returning / (2 * a * b + _TINY)
        root = 1 + spread + (spread * (spread + 2)) ** 0.5
        is_early = (root - deviates.uniform * (1 + root)).apply("step")
        odds = a * (is_early / root + (1 - is_early) * root)
        return Crossing(holds, odds / (odds + b + _TINY))

    def causes(self, held: Node) -> dict[Flow, Node]:
        """Return 1 for each flow whose individuals move it toward a crossing, and else 0."""
        toward = 1 - 2 * held
        return {
            moves.flow: 1 - (-toward * effect * moves.individuals).apply("step")
            for effect, moves in self._moves
        }

    def _distances(self, held: Node, x: States) -> tuple[Node, Node]:
        """Return how far it had to go to cross, and how far from zero it ended."""
        return (2 * held - 1) * self.start, abs(self.end(x))

    @cached_property
    def _returning(self) -> Node:
        """The variance of its bridge.

        Given its ends, a walk whose moves up and down have the variances u and d is one in which
        both have √(u d). So a count that only rises never returns.
        """
        up = down = self._trace.graph.as_node(0)
        for effect, moves in self._moves:
            up += moves.variance * effect.larger(0) ** 2
            down += moves.variance * (-effect).larger(0) ** 2
        return self._diffusive + 2 * (up * down) ** 0.5

    @cached_property
    def _grain(self) -> Node:
        """The mean size of the jumps by which individuals move it, and so take it past zero."""
        squares = traffic = self._trace.graph.as_node(0)
        for effect, moves in self._moves:
            squares += moves.individuals * effect**2
            traffic += moves.individuals * abs(effect)
        return squares / (traffic + _TINY)

    @cached_property
    def _moves(self) -> list[tuple[Node, Moves]]:
        """For each flow in a drawn step, the effect on it of one move, and the moves."""
        if not self._trace.drawn:
            return []
        every = self._passage.step.moves(self._passage.x, self._names)
        return [(self._change(moves.after_one), moves) for moves in every]

    @cached_property
    def _diffusive(self) -> Node:
        """Its variance in the step from diffusions, and from time-varying unknowns that walk."""
        trace, step, walks, x, *_, h = self._passage
        sizes = step.diffusions(x) | {walk.name: walk.diffusion(trace) for walk in walks}
        return self._squares((name, size * h**0.5) for name, size in sizes.items())

    def _squares(self, shifts: Iterable[tuple[str, Node]]) -> Node:
        """Return the summed squares of its changes, as each of some states is shifted in turn."""
        x = self._passage.x
        total = self._trace.graph.as_node(0)
        for name, shift in shifts:
            if name in self._names:
                total += self._change(x | {name: x[name] + shift}).apply("finite") ** 2
        return total

    def _change(self, x: States) -> Node:
        return self._trace.evaluate(self._expression, self._passage.first(x)) - self.start
