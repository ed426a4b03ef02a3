"""Bounds on a graph's nodes while time runs through an interval (interval arithmetic; Moore, 1966).

The bounds are nodes of the same graph, and so are compiled like any others. They may be too wide,
by less and less as the interval shrinks. They are exact for a polynomial of time up to the second
degree, as an interpolated input is, and for a chain of functions of one such polynomial.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

from hpcva.kernels.graph import Graph, Node, Operation, dependencies, operands

_NOT_POLYNOMIAL = 3  # stands for any degree above the second


class Enclosure(NamedTuple):
    """An interval that holds every value of a node. Its two ends are nodes too."""

    low: Node
    high: Node

    @property
    def magnitude(self) -> Node:
        """The largest absolute value."""
        return larger(self.high, -self.low)

    @property
    def nearest_zero(self) -> Node:
        """The point of the interval that has the least absolute value."""
        return larger(self.low, smaller(self.high, self.low.graph.as_node(0)))


def larger(a: Node, b: Node) -> Node:
    return a if a.index == b.index else a.larger(b)


def smaller(a: Node, b: Node) -> Node:
    return -larger(-a, -b)


def hull(nodes: Sequence[Node]) -> Enclosure:
    """Return the least interval that holds the values of all these nodes."""
    return Enclosure(reduce(smaller, nodes), reduce(larger, nodes))


def polynomial_degrees(operations: Sequence[Operation], time: int) -> list[int]:
    """Return each node's degree as a polynomial of time, which is 0 if it does not depend on it."""
    degrees: list[int] = []
    for index, operation in enumerate(operations):
        name, *arguments = operation
        operand_degrees = [degrees[operand] for operand in operands(operation)]
        if not any(operand_degrees):
            degree = int(index == time)
        elif name in ("add", "neg") or (name == "div" and operand_degrees[1] == 0):
            degree = max(operand_degrees)
        elif name == "mul" and arguments[0] != arguments[1]:  # a square has a rule that rounds less
            degree = sum(operand_degrees)
        else:
            degree = _NOT_POLYNOMIAL
        degrees.append(min(degree, _NOT_POLYNOMIAL))
    return degrees


class Enclosures:
    """The natural interval extension of a graph, as its node `time` goes from `start` to `stop`.

    Indexing gives the enclosure of any of the `wanted` nodes, or of a node on which they depend.
    Each is also sampled at the interval's start, middle and stop, which determine a parabola.
    """

    def __init__(
        self, graph: Graph, wanted: Iterable[int], time: int, start: Node, stop: Node
    ) -> None:
        self._graph = graph
        operations = tuple(graph.operations)
        self._degrees = polynomial_degrees(operations, time)
        self._samples = {time: [start, (start + stop) * 0.5, stop]}
        self._bounds = {time: Enclosure(start, stop)}
        for index in dependencies(operations, wanted):
            if self._degrees[index] and index != time:
                name, *arguments = operations[index]
                by_time = zip(*map(self._sampled, arguments), strict=True)
                self._samples[index] = [first.apply(name, *rest) for first, *rest in by_time]
                self._bounds[index] = self._enclose(index, name, arguments)

    def __getitem__(self, index: int) -> Enclosure:
        node = Node(self._graph, index)
        return self._bounds.get(index, Enclosure(node, node))

    def at_ends(self, index: int) -> Enclosure:
        """Return the hull of a node's values at the interval's two ends."""
        first, _, last = self._sampled(index)
        return hull([first, last])

    def _sampled(self, index: int) -> list[Node]:
        return self._samples.get(index, [Node(self._graph, index)] * 3)

    def _enclose(self, index: int, name: str, arguments: list[int]) -> Enclosure:
        """Return a node's enclosure, from its samples or else from its operands' enclosures."""
        if self._degrees[index] == 1:
            return self.at_ends(index)
        if self._degrees[index] == 2:
            return _parabola(*self._samples[index])
        x, *others = (self[argument] for argument in arguments)
        match name:
            case "add":
                return Enclosure(x.low + others[0].low, x.high + others[0].high)
            case "mul" if arguments[0] == arguments[1]:
                return Enclosure(x.nearest_zero**2, x.magnitude**2)
            case "cosh":
                return Enclosure(x.nearest_zero.apply(name), x.magnitude.apply(name))
            case "sin" | "cos":
                return _sinusoid(name, x)
            case "sqrt" | "log":
                zero = self._graph.as_node(0)
                return Enclosure(larger(x.low, zero).apply(name), x.high.apply(name))
            case "pow":
                corners = product([x.low, x.high, x.nearest_zero], *others)
            case _:  # it is monotonic in each operand
                corners = product(x, *others)
        return hull([first.apply(name, *rest) for first, *rest in corners])


def _parabola(first: Node, middle: Node, last: Node) -> Enclosure:
    """Return the range over [0, 1] of the parabola a s² + b s + c with these values at 0, ½ and 1.

    Its extremes are at its ends, or at its vertex s = −b / 2a if that lies between them.
    """
    graph = first.graph
    a = 2 * (first + last - 2 * middle)
    b = last - first - a
    vertex = (-b / (2 * a)).apply("finite")
    vertex = larger(graph.as_node(0), smaller(vertex, graph.as_node(1)))
    return hull([first, last, first + vertex * (b + vertex * a)])


def _sinusoid(name: str, angle: Enclosure) -> Enclosure:
    """Return the range of a sine or a cosine, by the angle's distance from the nearest crest."""
    graph = angle.low.graph
    distance = ((angle.low + angle.high) * 0.5).apply(name).apply("acos")  # of the middle
    radius = (angle.high - angle.low) * 0.5
    furthest = smaller(distance + radius, graph.node("literal", math.pi))
    nearest = larger(distance - radius, graph.as_node(0))
    return Enclosure(furthest.apply("cos"), nearest.apply("cos"))
