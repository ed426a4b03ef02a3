"""Automatic differentiation of a graph: the one place where anything is differentiated.

A gradient is found in reverse mode, and a Jacobian in sparse forward mode with preaccumulation
(Griewank and Walther, 2008, Evaluating Derivatives).

Where a value is finite and a derivative is not, that derivative counts as zero. It belongs to a
root or a power of a fixed zero, and is never used; or to a saturated logistic, and is zero indeed.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Sequence

from hpcva.kernels.graph import LEAVES, Graph, Node, Operand, dependencies

# From an operation's result y and its operands, a rule gives the derivative by each operand.
_RULES: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda y, a, b: (1, 1),
    "neg": lambda y, a: (-1,),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -(y * (1 / b))),
    "pow": lambda y, a, b: (b * a ** (b - 1), y * a.apply("log")),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (a.apply("cos"),),
    "cos": lambda y, a: (-a.apply("sin"),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: ((1 - a * a) ** -0.5,),
    "acos": lambda y, a: (-((1 - a * a) ** -0.5),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (a.apply("cosh"),),
    "cosh": lambda y, a: (a.apply("sinh"),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: (1 / y.apply("cosh"),),
    "acosh": lambda y, a: (1 / y.apply("sinh"),),
    "atanh": lambda y, a: (1 / ((1 - a) * (1 + a)),),
    "erfc": lambda y, a: (
        -(-a * a).apply("exp") * y.graph.node("literal", 2 / math.sqrt(math.pi)),
    ),
    "larger": lambda y, a, b: ((a - b).apply("step"), 1 - (a - b).apply("step")),
    "when": lambda y, a, b: (0, a.apply("when", 1)),
    "step": lambda y, a: (0,),
    "floor": lambda y, a: (0,),
    "finite": lambda y, a: (1,),
    "given": lambda y, value, *rest: (0, *(x for partial in rest[1::2] for x in (partial, 0))),
}
_ALWAYS_FINITE = ("literal", "step", "finite")  # whatever their operands are
_KEEP_FINITE = ("add", "neg", "mul", "larger")  # which are finite if their operands are


def directional_derivatives(
    outputs: Sequence[Node], directions: Sequence[tuple[Node, Node]]
) -> list[Node]:
    """Return how fast some outputs change, given pairs of an input and its own rate of change."""
    graph = directions[0][0].graph
    zero = graph.as_node(0)
    tangents = {leaf.index: rate for leaf, rate in directions}
    for index in dependencies(graph.operations, [output.index for output in outputs]):
        name, *read = graph.operations[index]
        if name in LEAVES or all(tangents.get(i, zero).equals(0) for i in read):
            continue
        partials = _RULES[name](Node(graph, index), *(Node(graph, i) for i in read))
        terms = [tangents.get(i, zero) * partial for i, partial in zip(read, partials, strict=True)]
        tangents[index] = sum((term.apply("finite") for term in terms if not term.equals(0)), zero)
    return [tangents.get(output.index, zero) for output in outputs]


class Derivatives:
    """Derivatives by a graph's first `count` variables. They add their own nodes to the graph.

    A node is *active* if it depends on one of those variables. The inputs of a graph that is part
    of a larger one need not be finite, which `finite_inputs` says.
    """

    def __init__(self, graph: Graph, count: int, finite_inputs: bool = True) -> None:
        self._graph = graph
        self._count = count
        self._always_finite = (*_ALWAYS_FINITE, *LEAVES) if finite_inputs else _ALWAYS_FINITE
        self._active: list[bool] = []
        self._surely_finite: list[bool] = []

    def gradient(self, outputs: Iterable[Node]) -> list[Node]:
        """Return the gradient of half the sum of the outputs' squares, by one reverse sweep."""
        graph = self._graph
        zero = graph.as_node(0)
        adjoints: dict[int, Node] = defaultdict(lambda: zero)
        for output in outputs:
            adjoints[output.index] += output
        for index in reversed(range(len(graph.operations))):
            if index in adjoints:
                for operand, partial in self._partials(index):
                    adjoints[operand] += self._finite(adjoints[index] * partial)
        return [adjoints[graph.node("variable", column).index] for column in range(self._count)]

    def across_trees(self, outputs: Sequence[int]) -> dict[int, dict[int, Node]]:
        """Return, for the root of each tree in turn, its derivative by each of the tree's leaves.

        The roots are the outputs and the nodes that are used more than once. Between those the
        graph is made of trees, across which the chain rule is one product.
        """
        operations = self._graph.operations
        uses = Counter(dict.fromkeys(outputs, 2))  # so that each is a root
        for index in reversed(range(len(operations))):
            if index in uses:
                uses.update(operand for operand, _ in self._partials(index))
        variables = {index for index in uses if operations[index][0] == "variable"}
        leaves = variables | {index for index, count in uses.items() if count > 1}
        return {root: self.across_tree(root, leaves) for root in sorted(leaves - variables)}

    def across_tree(self, root: int, leaves: Container[int]) -> dict[int, Node]:
        """Return the derivative of a tree's root by each of the leaves that the tree reaches."""
        factors: dict[int, Node] = defaultdict(lambda: self._graph.as_node(0))
        branches = list(self._partials(root))
        while branches:
            index, factor = branches.pop()
            if index in leaves:
                factors[index] += self._finite(factor)
            else:
                branches += [(i, factor * partial) for i, partial in self._partials(index)]
        return factors

    def linear(self, outputs: Iterable[Node]) -> bool:
        """Return whether the outputs are affine functions of the variables, by their form."""
        self._classify_new_nodes()
        affine: list[bool] = []
        for (name, *operands), active in zip(self._graph.operations, self._active, strict=True):
            if name in LEAVES or not active:
                affine.append(True)
                continue
            passive = [not self._active[operand] for operand in operands]
            keeps_affine = {"add": True, "neg": True, "mul": any(passive), "div": passive[-1]}
            affine.append(keeps_affine.get(name, False) and all(affine[i] for i in operands))
        return all(affine[output.index] for output in outputs)

    def _partials(self, index: int) -> list[tuple[int, Node]]:
        """Return a node's active operands, each with the node's partial derivative by it."""
        self._classify_new_nodes()
        graph = self._graph
        name, *operands = graph.operations[index]
        if name in LEAVES or not self._active[index]:
            return []
        partials = _RULES[name](Node(graph, index), *(Node(graph, i) for i in operands))
        pairs = zip(operands, map(graph.as_node, partials), strict=True)
        return [(i, partial) for i, partial in pairs if self._active[i] and not partial.equals(0)]

    def _finite(self, derivative: Node) -> Node:
        """Return a derivative that is zero wherever it would not be finite."""
        self._classify_new_nodes()
        if self._surely_finite[derivative.index]:
            return derivative
        return derivative.apply("finite")

    def _classify_new_nodes(self) -> None:
        """Note which of the nodes added since the last call are active, and surely finite."""
        for name, *operands in self._graph.operations[len(self._active) :]:
            if name in LEAVES:
                self._active.append(name == "variable" and operands[0] < self._count)
            else:
                self._active.append(any(self._active[i] for i in operands))
            stays_finite = name in _KEEP_FINITE and all(self._surely_finite[i] for i in operands)
            self._surely_finite.append(stays_finite or name in self._always_finite)
