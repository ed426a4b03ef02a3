"""The graph of one transition of a random model, with its noise drawn or linearised.

A transition is written once, against the methods of `Noise`. For a particle filter each of them is
a random draw. For a Gaussian filter each is its mean plus its SD times a new standard normal
variable, so that the graph's Jacobian gives the covariance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.kernels.graph import Graph, Node, Operand
from hpcva.kernels.particles import Draws
from hpcva.problem.groups import Group
from hpcva.simulate.random.parameters import Parameters

States = dict[str, Node]
Meaning = Mapping[str, Node | Floats]  # of some names. An array has a value for each use.
Meanings = Callable[[States], Meaning]  # for any values of the states


class Noise(ABC):
    """The random parts of a graph. Each call stands for a new, independent draw."""

    @abstractmethod
    def normal(self) -> Node:
        """Return a standard normal deviate."""

    @abstractmethod
    def centred_square(self, deviate: Node) -> Node:
        """Return z² − 1 for a standard normal deviate z, with which it is uncorrelated."""

    @abstractmethod
    def gamma(self, mean: Node, variance: Node) -> Node: ...

    @abstractmethod
    def poisson(self, mean: Node) -> Node: ...

    @abstractmethod
    def binomial(self, trials: Node, chance: Node) -> Node: ...

    @abstractmethod
    def floor(self, number: Node) -> Node:
        """Return how many whole individuals a number holds."""

    @abstractmethod
    def rounded(self, number: Node) -> Node:
        """Return the nearest whole number."""

    @abstractmethod
    def loosened(self, change: Node, duration: Node) -> Node:
        """Return a change that the equations make, with any model error that a search allows."""


class DrawnNoise(Noise):
    """Noise as it is."""

    _LEAST_VARIANCE = 1e-12  # relative, of a gamma draw, whose shape is its reciprocal

    def __init__(self, graph: Graph) -> None:
        self._draws = Draws(graph)

    def normal(self) -> Node:
        return self._draws.normal()

    def centred_square(self, deviate: Node) -> Node:
        return deviate * deviate - 1

    def gamma(self, mean: Node, variance: Node) -> Node:
        spread = (variance / (mean * mean)).larger(self._LEAST_VARIANCE)
        return self._draws.gamma(1 / spread) * (mean * spread)

    def poisson(self, mean: Node) -> Node:
        return self._draws.poisson(mean)

    def binomial(self, trials: Node, chance: Node) -> Node:
        return self._draws.binomial(trials, chance)

    def floor(self, number: Node) -> Node:
        return number.apply("floor")

    def rounded(self, number: Node) -> Node:
        return self.floor(number + 0.5)

    def loosened(self, change: Node, duration: Node) -> Node:
        return change


class LinearisedNoise(Noise):
    """Noise as a Gaussian of the same mean and variance, in numbers that need not be whole.

    The `slack` is a further model error. By it, a change over a duration h has the relative
    variance slack / h, as if its rate had gamma noise.
    """

    def __init__(self, graph: Graph, slack: Node) -> None:
        self._graph = graph
        self._slack = slack

    def normal(self) -> Node:
        return self._graph.input("variable")

    def centred_square(self, deviate: Node) -> Node:
        return self.normal() * 2**0.5

    def gamma(self, mean: Node, variance: Node) -> Node:
        return self._about(mean, variance)

    def poisson(self, mean: Node) -> Node:
        return self._about(mean, mean)

    def binomial(self, trials: Node, chance: Node) -> Node:
        mean = trials * chance
        return self._about(mean, mean * (1 - chance))

    def floor(self, number: Node) -> Node:
        return number

    def rounded(self, number: Node) -> Node:
        return number

    def loosened(self, change: Node, duration: Node) -> Node:
        return change * self._about(self._graph.as_node(1), self._slack / duration)

    def _about(self, mean: Node, variance: Node) -> Node:
        sd = variance.larger(0) ** 0.5
        return self._graph.given(mean, [(mean, self._graph.as_node(1)), (self.normal(), sd)])


class Trace:
    """A graph that is being written for one group, and is to be evaluated so many times.

    Its first variables are the `states`. With drawn noise, the parameters follow as variables.
    With linearised noise, the other variables are the noise's, and the first knowns are the
    parameters, the slack, and the states' `variances` in the Gaussian filter.
    """

    def __init__(
        self, names: Sequence[str], parameters: Parameters, group: Group, uses: int, drawn: bool
    ) -> None:
        graph = Graph()
        self.graph = graph
        self.states: States = {name: graph.input("variable") for name in names}
        self._group = group
        self._uses = uses
        self._knowns: dict[bytes, Node] = {}
        self._values: dict[str, Operand] = dict(parameters.fixed)
        for parameter in parameters:
            held = graph.input("variable" if drawn else "known")
            self._values[parameter.label] = held.apply("exp") if parameter.log else held
        self.noise = DrawnNoise(graph) if drawn else LinearisedNoise(graph, graph.input("known"))
        self.drawn = drawn
        self.variances: States = {} if drawn else {name: graph.input("known") for name in names}

    @property
    def knowns(self) -> Floats:
        """The table (uses, K) of the knowns that `known` has added."""
        columns = np.frombuffer(b"".join(self._knowns))
        return columns.reshape(len(self._knowns), self._uses).T.copy()

    def known(self, values: Floats | Mask | float) -> Node:
        """Return a known with a value for each use. If all are the same, it is a constant."""
        values = np.broadcast_to(np.asarray(values, dtype=float), self._uses)
        if (values == values[0]).all():
            return self.graph.as_node(values[0])
        key = values.tobytes()
        if key not in self._knowns:
            self._knowns[key] = self.graph.input("known")
        return self._knowns[key]

    def parameter(self, name: str) -> Node:
        """Return the group's value of a parameter. It is 0 if the group has replaced it."""
        if name in self._group.values:
            return self.graph.as_node(self._group.values[name])
        shared = self._values.get(name, 0.0)
        return self.graph.as_node(self._values.get(self._group.labelled(name), shared))

    def evaluate(self, expression: sympy.Expr, meanings: Meaning) -> Node:
        """Return an expression. A name that `meanings` lacks is that of a parameter."""

        def meaning(name: str) -> Node:
            if name not in meanings:
                return self.parameter(name)
            meant = meanings[name]
            return meant if isinstance(meant, Node) else self.known(meant)

        return self.graph.trace([expression], meaning)[0]


class Transition(NamedTuple):
    """A change of the states, which happens at so many `uses` in a group's course.

    `write` returns the new states, and for a report also its level and its scale.
    """

    write: Callable[[Trace], list[Node]]
    uses: int
