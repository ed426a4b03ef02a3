"""A graph's values and derivatives as machine code, which works on eight points at once.

The code reads and writes a workspace of vectors. The first slots hold the variables, then come the
knowns, and then the constants.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.derivatives import Derivatives
from hpcva.kernels.graph import INPUTS, Graph, Node, Operation, dependencies
from hpcva.kernels.ir import INT, Code, Int, Ints, Offsets, Value, Vectors
from hpcva.kernels.loops import Loops
from hpcva.kernels.machine import PackedRecord, Record, offsets, pack_list, pointer
from hpcva.kernels.straight_line import StraightLine

# Of operations. Straight-line code runs up to a third faster, but this much compiles for a second.
_MAX_STRAIGHT_LINE = 2_000


class GraphProgram:
    """The code for some outputs of a graph, and their derivatives by its first few variables.

    At `order` 0 there are no derivatives. At order 1 they are the outputs' Jacobian, and at order 2
    the Hessian of half the sum of the outputs' squares.

    `values` and `derivatives` are the slots in which the results are left. Derivative e belongs in
    `rows[e]` and `columns[e]` of its matrix, and the entries are sorted by column.

    The code is `Loops` if the graph is `looped` or long, and otherwise a `StraightLine`.
    """

    def __init__(
        self,
        operations: tuple[Operation, ...],
        outputs: tuple[int, ...],
        order: int,
        variable_count: int,
        looped: bool = False,
    ) -> None:
        graph = Graph(operations)
        functions: Sequence[int] = outputs
        if order == 0:
            functions = ()
            variable_count = 0
        elif order == 2:
            gradient = Derivatives(graph, variable_count).gradient(Node(graph, i) for i in outputs)
            functions = [node.index for node in gradient]
        form = Loops if looped or _is_long(operations, outputs) else StraightLine
        self._form = form(graph, outputs, functions, variable_count)
        self.rows, self.columns, self.derivatives = map(offsets, self._form.jacobian)
        self.values = offsets(self._form.values)

    @cached_property
    def packed(self) -> PackedRecord:
        """The program as a `ProgramRecord`. It is compiled when this is first asked for."""
        loops = [
            LoopRecord.pack(
                function=library.address, count=len(table), slots=offsets(table), library=library
            )
            for library, table in self._form.compile()
        ]
        return self._record(loops, *self._form.workspace.sums())

    def _record(
        self, loops: list[PackedRecord], targets: Indices, ends: Indices, pairs: Indices
    ) -> PackedRecord:
        return ProgramRecord.pack(
            loops=pack_list(loops),
            sums=SumTable.from_pairs(ends, pairs),
            targets=offsets(targets),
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
        return self._form.workspace.size


program_for = lru_cache(maxsize=256)(GraphProgram)  # shared by all graphs of the same structure


def _is_long(operations: Sequence[Operation], outputs: Sequence[int]) -> bool:
    needed = dependencies(operations, outputs)
    return sum(operations[index][0] not in INPUTS for index in needed) > _MAX_STRAIGHT_LINE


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


class LoopRecord(Record):
    """A function, and the table of slots that it runs over. Its library is packed to stay alive."""

    function: Int
    count: Int
    slots: Offsets


class ProgramRecord(Record):
    """A `GraphProgram` as a routine sees it."""

    loops: Ints
    sums: SumTable
    targets: Offsets
    value_count: Int
    values: Offsets
    derivative_count: Int
    derivatives: Offsets
    rows: Offsets
    columns: Offsets

    def evaluate(self, code: Code, work: Vectors) -> None:
        """Write the calls that put the values and the partial derivatives in their slots."""
        for _, loop in LoopRecord.loop(code, self.loops):
            arguments = f"ptr {work.name}, {loop.count}, ptr {loop.slots.name}"
            code.line(f"call void {pointer(loop.function)}({arguments})")

    def apply_chain_rule(self, code: Code, work: Vectors) -> None:
        """Write the loop that puts the derivatives in their slots, after `evaluate`."""
        for index, total in self.sums.evaluate(code, work):
            work[self.targets[index]] = total
