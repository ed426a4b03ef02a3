"""Arithmetic as a computational graph, in which whatever is computed twice is one node.

A graph has three kinds of input. Derivatives are taken by its *variables*. Its *knowns* differ
between the points at which it is evaluated, and its *constants* do not. A constant's value is no
part of the graph's structure, so models that differ in their numbers alone share their machine
code. Only a few *literals*, which allow a simplification, are written into the code.

Besides arithmetic and the C library's functions, there are these operations:

    step(a)         1 if a ≥ 0, and 0 if a < 0
    larger(a, b)    the maximum, which is NaN if either is
    when(a, b)      0 if a is 0, whatever b is, and otherwise b
    finite(a)       a if that is finite, and otherwise 0
    floor(a)        the greatest whole number that is not above a
    given(v, ...)   v, with derivatives that are supplied from outside
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Union

import sympy

from hpcva.problem.functions import Floored, Larger, Step, When, WholeExp, WholePower
from hpcva.problem.shortfalls import Shortfall

# An operation is its name and then its operands' indices, an input's number or a literal's value.
Operation = tuple
Operand = Union["Node", float]

INPUTS = ("variable", "known", "constant")
LEAVES = (*INPUTS, "literal")
ELEMENTARY = (
    "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan",
    "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erfc",
)  # fmt: skip
_NAMES = {getattr(sympy, name): name for name in ELEMENTARY}
_NAMES |= {Step: "step", Larger: "larger", When: "when", WholeExp: "exp", WholePower: "pow"}
_LITERALS = (0, 0.5, 1, 2)
_ZERO = ("literal", 0)
_ONE = ("literal", 1)
_MAX_EXPANDED_POWER = 16  # up to which repeated squaring is used: it is faster, but rounds more


def operands(operation: Operation) -> Sequence[int]:
    """Return the indices of the nodes that an operation reads."""
    return () if operation[0] in LEAVES else operation[1:]


def value_operands(operation: Operation) -> Sequence[int]:
    """Return the operands that an operation's value needs, as opposed to its derivatives."""
    if operation[0] == "given":
        return operation[1:2]
    return operands(operation)


def input_slots(operations: Sequence[Operation]) -> dict[int, int]:
    """Return the slot of each input's node. They are the first slots, in the order of `INPUTS`."""
    inputs = [index for index, operation in enumerate(operations) if operation[0] in INPUTS]
    inputs.sort(key=lambda index: INPUTS.index(operations[index][0]))
    return {index: slot for slot, index in enumerate(inputs)}


def dependencies(
    operations: Sequence[Operation],
    outputs: Iterable[int],
    reads: Callable[[Operation], Sequence[int]] = operands,
) -> list[int]:
    """Return the sorted indices of some outputs and of all the nodes on which they depend."""
    needed = set(outputs)
    for index in reversed(range(len(operations))):
        if index in needed:
            needed.update(reads(operations[index]))
    return sorted(needed)


class Node:
    """One value in a graph. Arithmetic on it adds nodes to that graph."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: "Graph", index: int) -> None:
        self.graph = graph
        self.index = index

    def equals(self, number: float) -> bool:
        """Return whether this node is that literal."""
        return self.graph.operations[self.index] == ("literal", number)

    def apply(self, name: str, *others: Operand) -> "Node":
        """Return the result of a named operation, whose first operand is this node."""
        return self.graph.node(name, self.index, *(self.graph.as_node(x).index for x in others))

    def larger(self, other: Operand) -> "Node":
        return self.apply("larger", other)

    def smaller(self, other: Operand) -> "Node":
        return -(-self).larger(-other)

    def __neg__(self) -> "Node":
        return Node(self.graph, self.graph.negative(self.index))

    def __abs__(self) -> "Node":
        return self.larger(-self)

    def __add__(self, other: Operand) -> "Node":
        graph = self.graph
        return Node(graph, graph.sum(self.index, graph.as_node(other).index))

    def __mul__(self, other: Operand) -> "Node":
        graph = self.graph
        return Node(graph, graph.product(self.index, graph.as_node(other).index))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Operand) -> "Node":
        return self + -other

    def __rsub__(self, other: Operand) -> "Node":
        return -self + other

    def __truediv__(self, other: Operand) -> "Node":
        graph = self.graph
        return Node(graph, graph.quotient(self.index, graph.as_node(other).index))

    def __rtruediv__(self, other: Operand) -> "Node":
        return self.graph.as_node(other) / self

    def __pow__(self, power: Operand) -> "Node":
        """Return a power, by products and a square root if it is a small multiple of a half."""
        if isinstance(power, Node) or power % 0.5 or abs(power) > _MAX_EXPANDED_POWER:
            return self.apply("pow", power)
        if power < 0:
            return 1 / self**-power
        if power % 1:
            return self.apply("sqrt") * self ** (power - 0.5)
        if power == 0:
            return self.graph.as_node(1)
        if power == 1:
            return self
        return (self * self) ** (power // 2) * self ** (power % 2)


class Graph:
    """A list of distinct operations, each of which comes after its operands.

    Its arithmetic works on the nodes' indices. Sums with zero and products with zero or one are
    simplified. Operands are put in a fixed order and signs are moved outward, so that a b, b a and
    (−a) b share one product.

    Attributes:
        counts: The number of inputs of each kind.
        looped: Whether it is to run as loops however small it is. That suits the many graphs of a
            large model, which may all differ and yet have few shapes of tree between them.
    """

    def __init__(self, operations: Iterable[Operation] = (), looped: bool = False) -> None:
        self.looped = looped
        self.operations = list(operations)
        self._indices = {operation: index for index, operation in enumerate(self.operations)}
        self._constants: dict[float, Node] = {}
        names = [operation[0] for operation in self.operations]
        self.counts = {kind: names.count(kind) for kind in INPUTS}

    @property
    def constants(self) -> list[float]:
        return list(self._constants)

    def node(self, *operation: str | float) -> Node:
        """Return the node for an operation, which is added unless the graph has it already."""
        return Node(self, self._index(operation))

    def negative(self, a: int) -> int:
        operation = self.operations[a]
        if operation[0] == "neg":
            return operation[1]
        return a if operation == _ZERO else self._index(("neg", a))

    def sum(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if self.operations[a] == _ZERO:
            return b
        if self.operations[b] == _ZERO:
            return a
        return self._index(("add", a, b))

    def product(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        for factor, cofactor in ((a, b), (b, a)):
            operation = self.operations[factor]
            if operation == _ZERO:
                return factor
            if operation == _ONE:
                return cofactor
            if operation[0] == "neg":
                return self.negative(self.product(operation[1], cofactor))
        return self._index(("mul", a, b))

    def quotient(self, a: int, b: int) -> int:
        operation = self.operations[a]
        if operation[0] == "neg":
            return self.negative(self.quotient(operation[1], b))
        return a if self.operations[b] == _ONE else self._index(("div", a, b))

    def input(self, kind: str) -> Node:
        """Add an input of one of the kinds in `INPUTS`, and return it."""
        self.counts[kind] += 1
        return self.node(kind, self.counts[kind] - 1)

    def as_node(self, operand: Operand) -> Node:
        """Return a node as it is, and a number as a literal or a constant."""
        if isinstance(operand, Node):
            return operand
        if operand < 0:
            return -self.as_node(-operand)
        number = float(operand)
        if number in _LITERALS:
            return self.node("literal", number)
        if number not in self._constants:
            self._constants[number] = self.input("constant")
        return self._constants[number]

    def given(self, value: Node, derivatives: Iterable[tuple[Node, Node]]) -> Node:
        """Return a function that is computed elsewhere, such as the end of an integration.

        Each of `derivatives` pairs one of its arguments with the derivative by that argument.
        """
        return value.apply("given", *(node for pair in derivatives for node in pair))

    def trace(
        self, expressions: Iterable[sympy.Expr], meaning: Callable[[str], Operand]
    ) -> list[Node]:
        """Return the nodes of SymPy's expressions, given what each name in them stands for."""
        nodes: dict[sympy.Expr, Node] = {}

        def visit(part: sympy.Expr) -> Node:
            if part.is_Float:  # which takes longer to look up than to convert
                return self.as_node(float(part))
            if part not in nodes:
                if part.is_Symbol:
                    nodes[part] = self.as_node(meaning(part.name))
                else:
                    nodes[part] = self._translate(part, visit)
            return nodes[part]

        return list(map(visit, expressions))

    def _index(self, operation: Operation) -> int:
        index = self._indices.setdefault(operation, len(self.operations))
        if index == len(self.operations):
            self.operations.append(operation)
        return index

    def _translate(self, part: sympy.Expr, visit: Callable[[sympy.Expr], Node]) -> Node:
        """Return the node for one of SymPy's operations or numbers. `visit` gives its operands'."""
        if part.is_Add:
            return sum(map(visit, part.args), self.as_node(0))
        if part.is_Mul:
            # SymPy has any number first. Taken last, it spoils no common product.
            return self._product(part.args[::-1], visit)
        if part.is_Pow:
            base = visit(part.base)
            power = float(part.exp) if part.exp.is_Number else visit(part.exp)
            return base**power
        if part.func in _NAMES:
            first, *rest = map(visit, part.args)
            return first.apply(_NAMES[part.func], *rest)
        if isinstance(part, Shortfall | Floored):
            return part.formula(*map(visit, part.args))
        if part.func is sympy.cot:  # as SymPy may write a tangent
            return 1 / visit(part.args[0]).apply("tan")
        if part.is_number and part.is_extended_real:
            return self.as_node(float(part))
        return self.as_node(float("nan"))

    def _product(self, factors: tuple[sympy.Expr, ...], visit: Callable[..., Node]) -> Node:
        """Return a product, in which the factors with negative powers are divisors."""
        product = self.as_node(1)
        divisors = []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Number and (power := float(factor.exp)) < 0:
                divisors.append(visit(factor.base) ** -power)
            else:
                product *= visit(factor)
        for divisor in divisors:
            product /= divisor
        return product


def chosen(flag: Node, if_one: Operand, if_zero: Operand) -> Node:
    """Return one of two values exactly, even if the other is not finite."""
    if flag.equals(0):
        return flag.graph.as_node(if_zero)
    return flag.apply("when", if_one) + (1 - flag).apply("when", if_zero)
