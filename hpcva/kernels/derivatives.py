"""Automatic differentiation of a graph: the one place where anything is differentiated.

A gradient is found in reverse mode, and a Jacobian in sparse forward mode with preaccumulation
(Griewank and Walther, 2008, Evaluating Derivatives).

Where a value is finite and a derivative is not, that derivative counts as zero. It belongs to a
root or a power of a fixed zero, and is never used; or to a saturated logistic, and is zero indeed.
"""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Sequence

from hpcva.kernels.graph import INPUTS, LEAVES, Graph, Node, Operand, dependencies

# A row of a Jacobian has, for each variable that matters, the slot of the derivative by it.
SparseRow = dict[int, int]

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
_ALWAYS_FINITE = (*LEAVES, "step", "finite")  # whatever their operands are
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


class Workspace:
    """The slots of a program's workspace, and a table that fills some with sums of products.

    The chain rule takes far more products than the model has operations: d³ for d states that all
    interact. As a table they cost little more to run than as code, and nothing to compile.

    The graph's inputs take the first slots, in the order of `INPUTS`. Sum k goes to the slot
    `targets[k]`. Its products are pairs of slots in `pairs`, and end with pair `ends[k]` − 1.
    """

    def __init__(self, graph: Graph) -> None:
        self.size = 0
        first_slots = {}
        for kind in INPUTS:
            first_slots[kind] = self.size
            self.size += graph.counts[kind]
        self.node_slots: dict[int, int] = {}
        for index, (name, *arguments) in enumerate(graph.operations):
            if name in INPUTS:
                self.node_slots[index] = first_slots[name] + arguments[0]
        self.targets = array("i")
        self.ends = array("i")
        self.pairs = array("i")
        self.one = self.slot(graph.as_node(1).index)

    def slot(self, index: int) -> int:
        """Return the slot of a node, which is given one if it has none."""
        if index not in self.node_slots:
            self.node_slots[index] = self._new_slot()
        return self.node_slots[index]

    def linear_combination(self, terms: list[tuple[Node, SparseRow]]) -> SparseRow:
        """Return the sum of some sparse rows, each times its factor."""
        products: dict[int, list[int]] = defaultdict(list)
        for factor, row in terms:
            factor_slot = self.slot(factor.index)
            for column, slot in row.items():
                products[column] += [factor_slot, slot]
        return {column: self._add_sum(products[column]) for column in sorted(products)}

    def _add_sum(self, pairs: list[int]) -> int:
        """Return the slot of a sum of products. A lone product with one needs no entry."""
        if len(pairs) == 2 and self.one in pairs:
            return pairs[1] if pairs[0] == self.one else pairs[0]
        self.pairs.extend(pairs)
        self.ends.append(len(self.pairs) // 2)
        self.targets.append(self._new_slot())
        return self.targets[-1]

    def _new_slot(self) -> int:
        self.size += 1
        return self.size - 1


class Derivatives:
    """Derivatives by a graph's first `count` variables. They add their own nodes to the graph.

    A node is *active* if it depends on one of those variables.
    """

    def __init__(self, graph: Graph, count: int) -> None:
        self._graph = graph
        self._count = count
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

    def jacobian(self, outputs: Sequence[Node], workspace: Workspace) -> list[SparseRow]:
        """Return each output's row of the Jacobian, whose entries the workspace's table computes.

        Rows are carried forward only to the outputs and to the nodes that are used more than once.
        Between those the graph is made of trees, across which the chain rule is one product.
        """
        graph = self._graph
        uses = Counter({output.index: 2 for output in outputs})  # so that each gets a row
        partials = {}
        for index in reversed(range(len(graph.operations))):
            if index in uses:
                partials[index] = self._partials(index)
                uses.update(operand for operand, _ in partials[index])
        rows: dict[int, SparseRow] = {}
        for index in reversed(partials):
            name, *arguments = graph.operations[index]
            if name == "variable" and self._active[index]:
                rows[index] = {arguments[0]: workspace.one}
            elif uses[index] > 1:
                factors = self._preaccumulate(index, partials, rows)
                terms = [(factor, rows[leaf]) for leaf, factor in factors.items()]
                rows[index] = workspace.linear_combination(terms)
        return [rows[output.index] for output in outputs]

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

    def _preaccumulate(
        self, root: int, partials: dict[int, list[tuple[int, Node]]], leaves: Container[int]
    ) -> dict[int, Node]:
        """Return the derivative of a tree's root by each of the leaves that the tree reaches."""
        factors: dict[int, Node] = defaultdict(lambda: self._graph.as_node(0))
        branches = list(partials[root])
        while branches:
            index, factor = branches.pop()
            if index in leaves:
                factors[index] += self._finite(factor)
            else:
                branches += [(operand, factor * partial) for operand, partial in partials[index]]
        return factors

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
            self._surely_finite.append(stays_finite or name in _ALWAYS_FINITE)
