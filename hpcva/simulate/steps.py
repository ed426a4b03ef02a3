"""The model's rates within the steps of a path.

This is the one place that says what time, the inputs, the time-varying unknowns and the switches
do between two nodes. Both the collocation schemes and the integrator take their rates from it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Indices, parabola
from hpcva.kernels.graph import Node, Operand
from hpcva.problem.functions import Step
from hpcva.problem.model import TIME, Model, substituted
from hpcva.problem.trees import parts_of
from hpcva.simulate.builder import GraphBuilder
from hpcva.simulate.layout import FOLLOWS, PASSED, TIME_OFFSET, Layout
from hpcva.simulate.nodes import STAGE

_MIDDLE = "{} in the middle"


class Steps:
    """Blocks of `count` consecutive nodes. A `count` of 2 passes over any inner stages.

    Given `spans` (B, 2), the blocks run between those pairs of nodes instead, and may pass over
    nodes at which nothing changes. The graph's first variables are the states where a block begins.

    Attributes:
        nodes: The nodes (B, count) of each block.
        groups: The group of each block.
        h: The length of a step, which for a map is 1.
    """

    def __init__(
        self, layout: Layout, count: int, spans: Indices | None = None, members: int = 1
    ) -> None:
        problem = layout.problem
        nodes = layout.nodes
        self.layout = layout
        self._model = problem.model
        self.nodes = _consecutive_nodes(layout, count) if spans is None else spans
        self.groups = nodes.group[self.nodes[:, 0]]
        self.builder = GraphBuilder(layout, len(self.nodes), members, layout.rate_places)
        self.states(0)
        self._rates = self._in_step(self._model.rates)
        self._inputs = np.concatenate([group.inputs for group in problem.groups]).T

        # The mesh's step in which each block begins, which moving nodes may cut into several.
        self._points = nodes.point[self.nodes[:, 0] + 1]
        last_points = self._points if spans is None else nodes.point[spans[:, 1]]
        self._mesh_start = problem.times[self._points - 1]
        self._mesh_length = problem.timeline.lengths(self._mesh_start, problem.times[last_points])
        if nodes.moving:
            self._start = self._time(self.nodes[:, 0])
            self.h = self._time(self.nodes[:, -1]) - self._start
        else:
            self._start = self.builder.known(self._mesh_start)
            self.h = self.builder.known(1.0 if self._model.discrete else self._mesh_length)

    @property
    def weights(self) -> list[Node]:
        """The weight of each state's defects."""
        return [self.builder.known(weight) for weight in self.layout.weights[self.groups].T]

    def states(self, k: int) -> list[Node]:
        """Return the states at a block's node k."""
        return [self.builder.at(name, self.nodes[:, k]) for name in self._model.states]

    def rates_at(self, k: int) -> list[Node]:
        """Return the rates at a block's node k."""
        if self.layout.nodes.moving or self.layout.nodes.staged:
            shares = (0, 1) if self.nodes.shape[1] == 2 else (0, STAGE, 1)
            return self.rates(self.states(k), shares[k])
        return self.builder.trace(self._rates, self.nodes[:, k], self._constant_in_step())

    def rates(self, states: list[Node], share: Operand) -> list[Node]:
        """Return the rates for any states, when a `share` of the step has passed."""
        return self.builder.trace(self._rates, self.nodes[:, 0], self._meanings(states, share))

    def trace(
        self,
        expressions: Sequence[sympy.Expr],
        states: list[Node],
        share: Node,
        meanings: Mapping[str, Node],
    ) -> list[Node]:
        """Return any expressions as `rates` does the rates. Some names have other `meanings`."""
        meanings = {**self._meanings(states, share), **meanings}
        return self.builder.trace(self._in_step(expressions), self.nodes[:, 0], meanings)

    def held_inputs(self, arrived: Node) -> dict[str, Node]:
        """Return the held inputs, which take their next values once a block has `arrived`."""
        at_point = self.nodes[:, -1] == self.layout.nodes.arrival[self._points]
        changed = arrived * self.builder.known(at_point.astype(float))
        return {
            name: changed * self._sample(index, 2) + (1 - changed) * self._sample(index, 1)
            for index, name in enumerate(self._model.inputs)
            if name in self._model.held
        }

    def _in_step(self, expressions: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        return [self.layout.searched(part) for part in _one_sided(expressions, self._model)]

    def _meanings(self, states: list[Node], share: Operand) -> dict[str, Node]:
        """Time-varying unknowns follow a line through the mesh's step, and inputs a parabola."""
        builder = self.builder
        nodes = self.layout.nodes
        time = self._start + self.h * share
        mesh_share = builder.graph.as_node(share)
        if nodes.moving:
            mesh_share = (time - builder.known(self._mesh_start)) / builder.known(self._mesh_length)
        meanings = dict(zip(self._model.states, states, strict=True))
        meanings[TIME] = time
        for name in self._model.varying:
            earlier = builder.at(name, nodes.shown[self._points - 1])
            later = builder.at(name, nodes.shown[self._points])
            meanings[name] = (1 - mesh_share) * earlier + mesh_share * later
        for index, name in enumerate(self._model.inputs):
            meanings[name] = self._input(index, mesh_share)
        for ordinal in self.layout.ordinals.values():  # A step that begins at an event follows it.
            passed = PASSED.format(ordinal)
            meanings[passed] = builder.at(passed, self.nodes[:, 1])
        return meanings | self._constant_in_step()

    def _constant_in_step(self) -> dict[str, Node]:
        """Return the held inputs, and the values in the step's middle that decide its switches."""
        middle = {name: self._sample(index, 1) for index, name in enumerate(self._model.inputs)}
        middle[TIME] = self._start + self.h * 0.5
        held = {name: middle[name] for name in self._model.held}
        return held | {_MIDDLE.format(name): value for name, value in middle.items()}

    def _input(self, index: int, share: Node) -> Node:
        for sample in range(3):
            if share.equals(sample / 2):
                return self._sample(index, sample)
        first, middle, last = (self._sample(index, sample) for sample in range(3))
        return parabola(first, middle, last, share)

    def _sample(self, index: int, sample: int) -> Node:
        """Return an input at the start (0), the middle (1) or the end (2) of the mesh's step."""
        rows = 2 * (self._points - 1) - self.groups + sample
        return self.builder.known(self._inputs[index, rows])

    def _time(self, nodes: Indices) -> Node:
        """Return the time of nodes that may be moving, as a function of the static unknowns."""
        delays = [
            sympy.Symbol(FOLLOWS.format(index)) * self.layout.searched(delay)
            for index, delay in enumerate(self.layout.nodes.delays)
        ]
        return self.builder.trace([sympy.Add(sympy.Symbol(TIME_OFFSET), *delays)], nodes)[0]


def _consecutive_nodes(layout: Layout, count: int) -> Indices:
    stride = 2 if layout.nodes.staged else count - 1
    firsts = layout.nodes.step_ends[::stride] - 1
    return firsts[:, None] + np.arange(0, stride + 1, stride // (count - 1))


def _one_sided(rates: Sequence[sympy.Expr], model: Model) -> Sequence[sympy.Expr]:
    """Return rates whose switches are decided in the middle of the step, for its ends too."""
    if not model.switches:
        return rates
    middle = {name: sympy.Symbol(_MIDDLE.format(name)) for name in (TIME, *model.inputs)}
    switches = set(model.switches)
    located = [call for call in parts_of(rates, Step) if call.args[0] in switches]
    decided = {call: substituted(call, middle) for call in located}
    return [rate.xreplace(decided) for rate in rates]
