"""A step of a random model that a threshold may interrupt."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from hpcva.kernels.graph import Node
from hpcva.problem.process import Flow
from hpcva.simulate.random.step import RandomStep, advanced, clipped
from hpcva.simulate.random.tracing import States

_TINY = 1e-300  # added to both rates of a ratio, so that it is 1 where both are zero


class Moves(NamedTuple):
    """What a flow is expected to move in one step.

    Attributes:
        after_one: The states after one move.
        individuals: How many move one by one, which is none unless the model is demographic.
        variance: The variance of the amount.
    """

    flow: Flow
    after_one: States
    individuals: Node
    variance: Node


class InterruptedStep(RandomStep):
    """A step that says beforehand how it may move, and can afterwards be taken again in part."""

    def retaken(
        self, x: States, late: Node, jump: Callable[[States], States], causes: Mapping[Flow, Node]
    ) -> States:
        """Return where the step, which has ended at `x`, ends if the states `jump` so much earlier.

        Each move falls after the jump with the chance late / h. Those moves are thinned if their
        rate has fallen, and joined by others if it has risen (Lewis and Shedler, 1979). Where a
        flow is among the `causes` of the jump, one of its moves is known to have come first.
        """
        share = late / self._h
        rates = self._rates(x)
        before = advanced(x, rates, -late)
        undone = {}
        for flow in reversed(self._process.flows):
            amount = self._share((self._moved[flow] - causes.get(flow, 0)).larger(0), share)
            undone[flow] = self._at_most_held(amount, before, flow.target)
            before = self._with_moved(before, flow, -undone[flow], x)
        jumped = jump(before)
        old, new = self._rates(before), self._rates(jumped)
        after = advanced(
            jumped, {name: rates[name] + (new[name] - old[name]) for name in rates}, late
        )
        for flow in self._process.flows:
            was, now = (self._rate(flow, states) for states in (before, jumped))
            amount = self._share(undone[flow], ((now + _TINY) / (was + _TINY)).smaller(1))
            amount += self._arrivals(share * self._exposed[flow] * (now - was).larger(0))
            after = self._with_moved(after, flow, self._at_most_held(amount, after, flow.source), x)
        diffusing = self._process.diffusion
        return after | {name: clipped(after[name], self._variables[name]) for name in diffusing}

    def expected(self, x: States) -> States:
        """Return the states after one step of Euler's along the mean field."""
        after = advanced(x, self._rates(x), self._h)
        for flow in self._process.flows:
            after = self._with_moved(after, flow, self._rate(flow, x) * self._h, x)
        return after

    def diffusions(self, x: States) -> States:
        """Return the size of each state's diffusion."""
        return {name: self._at(size, x) for name, size in self._process.diffusion.items()}

    def moves(self, x: States, names: set[str]) -> Iterator[Moves]:
        """Yield the moves in the step of each flow that changes any of some states."""
        for flow in self._process.flows:
            after = self._with_moved(x, flow, self._trace.graph.as_node(1), x)
            if any(after[name].index != x[name].index for name in names & x.keys()):
                rate = self._rate(flow, x)
                individuals = rate * self._h * float(self._process.demographic)
                variance = individuals + (rate * self._at(flow.noise, x)) ** 2 * self._h
                yield Moves(flow, after, individuals, variance)

    def _at_most_held(self, amount: Node, x: States, state: str | None) -> Node:
        if state is None:
            return amount
        held = x[state].larger(0)
        return amount.smaller(self._noise.floor(held) if self._process.demographic else held)

    def _rate(self, flow: Flow, x: States) -> Node:
        return self._at(flow.rate, x).larger(0)
