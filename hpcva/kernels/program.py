"""A graph's values and derivatives as machine code, which works on eight points at once.

The code reads and writes a workspace of vectors. The first slots hold the variables, then come the
knowns, and then the constants.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpcva.kernels import elementary
from hpcva.kernels.derivatives import Derivatives, Workspace
from hpcva.kernels.graph import ELEMENTARY, INPUTS, Graph, Node, Operation, dependencies, operands
from hpcva.kernels.ir import INT, VECTOR, Code, Int, Offsets, Value, Vectors
from hpcva.kernels.machine import Library, PackedRecord, Record, offsets, pointer

_CHUNK = 400  # operations in one function: the time to compile one grows faster than its length
INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: a + b,
    "neg": lambda a: -a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "sqrt": lambda a: a.code.intrinsic("sqrt", a),
    "step": lambda a: (a >= 0).choose(1, (a < 0).choose(0, a)),  # NaN stays NaN
    "larger": lambda a, b: (a >= b).choose(a, (a < b).choose(b, a + b)),  # here too
    "when": lambda a, b: (abs(a) <= 0).choose(0, b),
    "finite": lambda a: a.finite().choose(a, 0),
    "floor": lambda a: a.code.intrinsic("floor", a),
    "given": lambda value: value,
}


class GraphProgram:
    """The code for some outputs of a graph, and their derivatives by its first few variables.

    At `order` 0 there are no derivatives. At order 1 they are the outputs' Jacobian, and at order 2
    the Hessian of half the sum of the outputs' squares.

    `values` and `derivatives` are the slots in which the results are left. Derivative e belongs in
    `rows[e]` and `columns[e]` of its matrix, and the entries are sorted by column.
    """

    def __init__(
        self,
        operations: tuple[Operation, ...],
        outputs: tuple[int, ...],
        order: int,
        variable_count: int,
    ) -> None:
        self._graph = Graph(operations)
        self._workspace = Workspace(self._graph)
        derivatives = Derivatives(self._graph, variable_count)
        functions = [Node(self._graph, index) for index in outputs]
        if order == 0:
            functions = []
        elif order == 2:
            functions = derivatives.gradient(functions)
        entries = []
        for row, slots in enumerate(derivatives.jacobian(functions, self._workspace)):
            entries += [(column, row, slot) for column, slot in slots.items()]
        self.columns, self.rows, self.derivatives = offsets(np.reshape(sorted(entries), (-1, 3)).T)
        self.values = offsets([self._workspace.slot(index) for index in outputs])

    @cached_property
    def packed(self) -> PackedRecord:
        """The program as a `ProgramRecord`. It is compiled when this is first asked for."""
        workspace = self._workspace
        self._library = Library(_write_module(self._graph.operations, workspace), optimise=False)
        return ProgramRecord.pack(
            function=self._library.address,
            sums=SumTable.from_pairs(workspace.ends, workspace.pairs),
            targets=offsets(workspace.targets),
            value_count=len(self.values),
            values=self.values,
            derivative_count=len(self.derivatives),
            derivatives=self.derivatives,
            rows=self.rows,
            columns=self.columns,
        )

    @property
    def workspace_size(self) -> int:
        """The number of vectors that the workspace must hold."""
        _ = self.packed  # since writing the code may take a few more slots
        return self._workspace.size


program_for = lru_cache(maxsize=256)(GraphProgram)  # shared by all graphs of the same structure


class SumTable(Record):
    """A table of sums of products. Each product is a pair of slots in `pairs`.

    Sum k has the products from `ends[k − 1]` up to `ends[k]`.
    """

    count: Int
    ends: Offsets
    pairs: Offsets

    @classmethod
    def from_pairs(
        cls, ends: Sequence[int] | np.ndarray, pairs: Sequence[int] | np.ndarray
    ) -> PackedRecord:
        return cls.pack(count=len(ends), ends=offsets(ends), pairs=offsets(pairs))

    def evaluate(self, code: Code, slots: Vectors) -> Iterator[tuple[Value, Value]]:
        """Write a loop that computes each sum in turn, and yield its index and its value."""
        start = code.variable(0, INT)
        for index in code.range(self.count):
            total = code.variable(0)
            end = self.ends[index]
            for product in code.range(start.value, end):
                pair = self.pairs + 2 * product
                total.value = code.fma(slots[pair[0]], slots[pair[1]], total.value)
            yield index, total.value
            start.value = end


class ProgramRecord(Record):
    """A `GraphProgram` as a routine sees it."""

    function: Int
    sums: SumTable
    targets: Offsets
    value_count: Int
    values: Offsets
    derivative_count: Int
    derivatives: Offsets
    rows: Offsets
    columns: Offsets

    def evaluate(self, code: Code, work: Vectors) -> None:
        """Write the call that puts the values and the partial derivatives in their slots."""
        code.line(f"call void {pointer(self.function)}(ptr {work.name})")

    def apply_chain_rule(self, code: Code, work: Vectors) -> None:
        """Write the loop that puts the derivatives in their slots, after `evaluate`."""
        for index, total in self.sums.evaluate(code, work):
            work[self.targets[index]] = total


def _write_module(operations: list[Operation], workspace: Workspace) -> Code:
    """Return a module whose `main` fills the slot of every node that has one."""
    needed = dependencies(operations, workspace.node_slots, value_operands)
    computed = [index for index in needed if operations[index][0] not in INPUTS]
    chunks = [computed[start : start + _CHUNK] for start in range(0, len(computed), _CHUNK)]
    for chunk in chunks:
        for index in chunk:
            for operand in value_operands(operations[index]):
                if operand < chunk[0]:  # it comes from an earlier function, through a slot
                    workspace.slot(operand)

    code = Code()
    names = {operations[index][0] for index in computed}
    for name in sorted(names & {"pow", "expm1", *ELEMENTARY}):
        elementary.define(code, name)
    with code.function("void @main(ptr %work)"):
        for number, chunk in enumerate(chunks):
            with code.function(f"internal void @part{number}(ptr %work)"):
                _write_chunk(code, operations, chunk, workspace.node_slots)
                code.line("ret void")
            code.line(f"call void @part{number}(ptr %work)")
        code.line("ret void")
    return code


def value_operands(operation: Operation) -> Sequence[int]:
    """Return the operands that an operation's value needs, as opposed to its derivatives."""
    if operation[0] == "given":
        return operation[1:2]
    return operands(operation)


def _write_chunk(
    code: Code, operations: list[Operation], chunk: list[int], slots: dict[int, int]
) -> None:
    """Write the instructions for some nodes, and store each of them that has a slot."""
    work = Vectors(code, "%work")
    values: dict[int, Value] = {}
    for index in chunk:
        operation = operations[index]
        name = operation[0]
        arguments = [
            values[i] if i in values else work[slots[i]] for i in value_operands(operation)
        ]
        if name == "literal":
            values[index] = code.literal(VECTOR, operation[1])
        elif name in INSTRUCTIONS:
            values[index] = INSTRUCTIONS[name](*arguments)
        else:
            values[index] = elementary.call(code, name, arguments)
        if index in slots:
            work[slots[index]] = values[index]
