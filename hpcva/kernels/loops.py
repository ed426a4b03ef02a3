"""A large graph as a list of loops, each of which runs one shape of tree over a table of slots.

A shape is differentiated and compiled once, in a module of its own. So the machine code does not
depend on how many trees there are, and models of all sizes share it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.derivatives import Derivatives
from hpcva.kernels.graph import Graph, Node, dependencies, input_slots, value_operands
from hpcva.kernels.instructions import SIGNATURE, module_for, write_operation
from hpcva.kernels.ir import INT, Code, Offsets, Value, Vectors
from hpcva.kernels.machine import Library
from hpcva.kernels.trees import ACTIVE, PASSIVE, Forest, Formula, Shape
from hpcva.kernels.workspace import Workspace


class Loops:
    """The loops for some outputs, and for the Jacobian of some `functions` by the first variables.

    Attributes:
        values: The slot of each output.
        jacobian: The row, the column and the slot of each derivative.
    """

    def __init__(
        self, graph: Graph, outputs: Sequence[int], functions: Sequence[int], variable_count: int
    ) -> None:
        wanted = [graph.as_node(1).index, *outputs, *functions]
        forest = Forest(graph.operations, wanted, variable_count)
        one, *slots = forest.slots
        self.workspace = Workspace(forest.size, one, range(variable_count))
        self._loops = [self._loop(shape, np.array(table)) for shape, table in forest.loops()]
        self.values = slots[: len(outputs)]
        self.jacobian = self.workspace.jacobian(slots[len(outputs) :])

    def compile(self) -> list[tuple[Library, Indices]]:
        """Return each loop's function and its table."""
        return [(body.library, table) for body, table in self._loops]

    def _loop(self, shape: Shape, table: Indices) -> tuple["LoopBody", Indices]:
        """Give the derivatives of some trees their slots, and apply the chain rule to them."""
        body = body_for(shape)
        stored = {index: self._slots(table[:, read]) for index, read in body.stored.items()}
        if body.factors:
            ones = np.full(len(table), self.workspace.one)
            factors = np.column_stack([stored.get(index, ones) for index in body.factors.values()])
            roots = table[:, -1].repeat(len(body.factors))
            self.workspace.carry(roots, table[:, list(body.factors)].ravel(), factors.ravel())
        return body, np.column_stack([table, *stored.values()])

    def _slots(self, arguments: Indices) -> Indices:
        """Return a new slot for a function of each row. If the rows are all one, so is the slot."""
        if (arguments == arguments[0]).all():
            return self.workspace.new_slots(1).repeat(len(arguments))
        return self.workspace.new_slots(len(arguments))


class LoopBody:
    """One shape of tree as a graph, with the derivatives of its root by its variables.

    A row of its table has the slots of the graph's inputs, of the root, and of the `stored` nodes.

    Attributes:
        factors: For the number of each variable that matters, the node of the derivative by it.
        stored: Those of these nodes that are not 1, each with the inputs on which it depends.
    """

    def __init__(self, shape: Shape) -> None:
        self._graph = graph = Graph()
        variables = [graph.input("variable") for _ in set(shape.variables)]
        self._root = self._build(shape.formula, (variables[number] for number in shape.variables))
        self._inputs = input_slots(graph.operations)
        derivatives = Derivatives(graph, len(variables), finite_inputs=False)
        factors = derivatives.across_tree(self._root.index, range(len(variables)))
        self.factors = {number: factor.index for number, factor in factors.items()}
        stored = [factor.index for factor in factors.values() if not factor.equals(1)]
        self.stored = {index: self._inputs_of(index) for index in stored}

    @cached_property
    def library(self) -> Library:
        """The loop as machine code."""
        return Library(self.write())

    def write(self) -> Code:
        """Return the loop's module."""
        operations = self._graph.operations
        results = [self._root.index, *self.stored]
        needed = self._needed(results)
        code = module_for(operations[index] for index in needed)
        with code.function(SIGNATURE):
            work = Vectors(code, "%work")
            for tree in code.range(Value(code, INT, "%count")):
                slots = Offsets(code, "%slots") + tree * (len(self._inputs) + len(results))
                values: dict[int, Value] = {}
                for index in needed:
                    if index in self._inputs:
                        values[index] = work[slots[self._inputs[index]]]
                    else:
                        arguments = [values[i] for i in value_operands(operations[index])]
                        values[index] = write_operation(code, operations[index], arguments)
                for column, index in enumerate(results, start=len(self._inputs)):
                    work[slots[column]] = values[index]
            code.line("ret void")
        return code

    def _needed(self, results: Sequence[int]) -> list[int]:
        return dependencies(self._graph.operations, results, value_operands)

    def _inputs_of(self, result: int) -> list[int]:
        return [self._inputs[index] for index in self._needed([result]) if index in self._inputs]

    def _build(self, formula: Formula, variables: Iterator[Node]) -> Node:
        """Return the node of a formula, whose active leaves are the next of the `variables`."""
        if formula == ACTIVE:
            return next(variables)
        if formula == PASSIVE:
            return self._graph.input("known")
        name, *branches = formula
        if name == "literal":
            return self._graph.node(*formula)
        return self._graph.node(name, *(self._build(part, variables).index for part in branches))


body_for = lru_cache(maxsize=4096)(LoopBody)  # shared by all programs
