"""A small graph as straight-line code, in which most values never leave the registers."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.derivatives import Derivatives
from hpcva.kernels.graph import INPUTS, Graph, Node, dependencies, input_slots, value_operands
from hpcva.kernels.instructions import SIGNATURE, module_for, write_operation
from hpcva.kernels.ir import Code, Value, Vectors
from hpcva.kernels.machine import Library
from hpcva.kernels.workspace import Workspace

_CHUNK = 400  # operations in one function: the time to compile one grows faster than its length


class StraightLine:
    """One function for a whole graph, with the arguments and the attributes of `Loops`."""

    def __init__(
        self, graph: Graph, outputs: Sequence[int], functions: Sequence[int], variable_count: int
    ) -> None:
        self._operations = graph.operations
        self._slots = input_slots(graph.operations)
        variables = [graph.node("variable", number).index for number in range(variable_count)]
        one = self._slots[graph.as_node(1).index] = len(self._slots)
        self.workspace = Workspace(len(self._slots), one, variables)
        self._apply_chain_rule(Derivatives(graph, variable_count).across_trees(functions))
        self.values = [self._slot(index) for index in outputs]
        self.jacobian = self.workspace.jacobian(functions)

    def compile(self) -> list[tuple[Library, Indices]]:
        """Return the one function, which fills every node's slot, and a table that it ignores."""
        return [(Library(self._write(), optimise=False), np.empty((1, 0), dtype=np.intp))]

    def _slot(self, index: int) -> int:
        """Return the slot of a node, which is given one if it has none."""
        if index not in self._slots:
            self._slots[index] = int(self.workspace.new_slots(1)[0])
        return self._slots[index]

    def _apply_chain_rule(self, trees: dict[int, dict[int, Node]]) -> None:
        """Carry the Jacobian's rows across the trees, taking all those of one level together."""
        levels: dict[int, int] = defaultdict(int)
        edges = defaultdict(list)
        for root, factors in trees.items():
            levels[root] = 1 + max((levels[leaf] for leaf in factors), default=0)
            for leaf, factor in factors.items():
                edges[levels[root]].append((root, leaf, self._slot(factor.index)))
        for level in sorted(edges):
            self.workspace.carry(*np.transpose(edges[level]))

    def _write(self) -> Code:
        operations = self._operations
        needed = dependencies(operations, self._slots, value_operands)
        computed = [index for index in needed if operations[index][0] not in INPUTS]
        chunks = [computed[start : start + _CHUNK] for start in range(0, len(computed), _CHUNK)]
        for chunk in chunks:
            for index in chunk:
                for operand in value_operands(operations[index]):
                    if operand < chunk[0]:  # it comes from an earlier function, through a slot
                        self._slot(operand)

        code = module_for(operations[index] for index in computed)
        with code.function(SIGNATURE):
            for number, chunk in enumerate(chunks):
                with code.function(f"internal void @part{number}(ptr %work)"):
                    self._write_chunk(code, chunk)
                    code.line("ret void")
                code.line(f"call void @part{number}(ptr %work)")
            code.line("ret void")
        return code

    def _write_chunk(self, code: Code, chunk: list[int]) -> None:
        """Write the instructions for some nodes, and store each of them that has a slot."""
        work = Vectors(code, "%work")
        slots = self._slots
        values: dict[int, Value] = {}
        for index in chunk:
            operation = self._operations[index]
            read = value_operands(operation)
            arguments = [values[i] if i in values else work[slots[i]] for i in read]
            values[index] = write_operation(code, operation, arguments)
            if index in slots:
                work[slots[index]] = values[index]
