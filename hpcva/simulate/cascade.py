"""The triggered events that follow at once from timed ones, or from the start."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Graph, Node
from hpcva.kernels.integrate import FlowMap, Integrator
from hpcva.problem.model import TIME, Model, names_in
from hpcva.simulate.hybrid import HybridModel

_UNUSED_TOLERANCE = 1.0  # since no step is taken


class Cascade:
    """The states of B members once no triggered event is due. That is a run of no length.

    Attributes:
        arguments: The names of the states, and then of all else that the events and rates read.
        states: The names of the states that it decides.
    """

    def __init__(self, model: Model, hybrid: HybridModel, count: int) -> None:
        events = (part for rule in hybrid.automaton.rules for part in rule.expressions)
        used = names_in([*model.rates, *events]) & {*model.drivers, *hybrid.knowns}
        self.arguments = (*model.states, *sorted(used | {TIME}))
        self.states = model.states
        graph = Graph()
        variables = {name: graph.input("variable") for name in self.arguments}
        time = graph.input("known")

        def trace(expressions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            return graph.trace(expressions, {**variables, **meanings}.__getitem__)

        states = [variables[name] for name in model.states]
        rates, system = hybrid.traced(states, time, graph.as_node(0), trace)
        places = np.arange(count * len(variables)).reshape(count, -1)
        blocks = Blocks(rates, places, np.zeros((graph.counts["known"], count)))
        floors = np.ones((count, len(states)))
        ranges = np.ones(places.shape)
        self._integrator = Integrator(
            blocks, time, floors, _UNUSED_TOLERANCE, ranges, hybrid=system
        )

    def __call__(self, arguments: Floats) -> FlowMap:
        """Return the result for the members' arguments (B, c)."""
        return self._integrator(arguments.ravel(), end=0.0)
