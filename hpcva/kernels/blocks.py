"""A graph evaluated in many blocks, each of which picks its variables from one long vector z.

A block is one use of the graph, such as the defect of one step or the misfit of one measurement.
Eight blocks make a tile, and are computed together in the lanes of a vector. So an array of shape
(blocks, m) is kept in the shape (⌈blocks / 8⌉, m, 8).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.graph import Node
from hpcva.kernels.ir import INT, LANES, Code, Int, Ints, Offsets, Reals, Value, Vectors
from hpcva.kernels.machine import PackedRecord, Record, Routine, aligned, offsets, pack_list
from hpcva.kernels.program import GraphProgram, ProgramRecord, program_for


def tiled(rows: np.ndarray) -> np.ndarray:
    """Return an array of shape (m, blocks) in tiles. The last block fills the rest of its tile."""
    padding = -rows.shape[1] % LANES
    if padding:
        rows = np.concatenate([rows, rows[:, -1:].repeat(padding, axis=1)], axis=1)
    tiles = rows.reshape(len(rows), rows.shape[1] // LANES, LANES)
    return np.ascontiguousarray(tiles.swapaxes(0, 1))


def untiled(flat: np.ndarray, count: int, width: int) -> np.ndarray:
    """Return the array of shape (count, width) whose tiles are at the start of a flat array."""
    tiles = -(-count // LANES)
    blocks = flat[: tiles * width * LANES].reshape(tiles, width, LANES).swapaxes(1, 2)
    return blocks.reshape(tiles * LANES, width)[:count]


class Blocks:
    """Some outputs of a graph, with the inputs of each block in which they are evaluated.

    `columns`, of shape (blocks, variables), has each variable's index in z. `knowns` has the shape
    (knowns, blocks). A block whose outputs are not finite is evaluated again with the known
    `fallback` at zero, if there is one.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        columns: Indices,
        knowns: Floats,
        fallback: Node | None = None,
    ) -> None:
        graph = outputs[0].graph
        self.operations = tuple(graph.operations)  # a copy, since the graph may go on growing
        self.outputs = tuple(node.index for node in outputs)
        self._looped = graph.looped
        self.columns = columns
        self.count = len(columns)
        self.tiles = -(-len(columns) // LANES)
        self._tiled_columns = offsets(tiled(columns.T))
        self._knowns = tiled(knowns.astype(float))
        self._constants = np.array(graph.constants)
        self._fallback = -1 if fallback is None else self.slot(fallback)
        self._programs: dict[tuple[int, int], GraphProgram] = {}

    def slot(self, node: Node) -> int:
        """Return the slot of a variable or a known in the workspace."""
        kind, number = self.operations[node.index]
        if kind == "known":
            return self.columns.shape[1] + number
        return number

    def set_knowns(self, knowns: Sequence[Node], values: Floats) -> None:
        """Give some knowns new values, of shape (knowns, blocks)."""
        numbers = [self.operations[node.index][1] for node in knowns]
        self._knowns[:, numbers] = tiled(values)

    def set_columns(self, columns: Indices) -> None:
        """Read the variables at other indices of z from now on."""
        self.columns = columns
        self._tiled_columns[:] = tiled(columns.T)

    def program(self, order: int, variable_count: int | None = None) -> GraphProgram:
        """Return the code for derivatives of this order, by all variables or by the first few."""
        if variable_count is None:
            variable_count = self.columns.shape[1]
        key = (order, variable_count)
        if key not in self._programs:
            self._programs[key] = program_for(
                self.operations, self.outputs, order, variable_count, self._looped
            )
        return self._programs[key]

    @cached_property
    def inputs(self) -> PackedRecord:
        """The blocks' inputs as an `InputsRecord`."""
        return InputsRecord.pack(
            count=self.count,
            tiles=self.tiles,
            variable_count=self.columns.shape[1],
            columns=self._tiled_columns,
            known_count=self._knowns.shape[1],
            knowns=self._knowns,
            constant_count=len(self._constants),
            constants=self._constants,
            fallback=self._fallback,
        )


class InputsRecord(Record):
    """The inputs of some `Blocks`, as a routine sees them."""

    count: Int
    tiles: Int
    variable_count: Int
    columns: Offsets
    known_count: Int
    knowns: Vectors
    constant_count: Int
    constants: Reals
    fallback: Int  # its slot, or -1

    def load_tiles(
        self, code: Code, z: Reals, work: Vectors, start: Value | int, stop: Value
    ) -> Iterator[Value]:
        """Write a loop over a range of tiles, which loads each one's inputs into the workspace."""
        knowns = work + self.variable_count
        for index in code.range(self.constant_count):
            knowns[self.known_count + index] = self.constants[index]
        for tile in code.range(start, stop):
            for variable in code.range(self.variable_count):
                work[variable] = self.gather(z, tile, variable)
            for index in code.range(self.known_count):
                knowns[index] = self.knowns[tile * self.known_count + index]
            yield tile

    def indices(self, tile: Value, variable: Value) -> list[Value]:
        """Return a variable's index in z, for each block of a tile."""
        columns = self.columns + (tile * self.variable_count + variable) * LANES
        return [columns[lane] for lane in range(LANES)]

    def gather(self, z: Reals, tile: Value, variable: Value) -> Value:
        """Return the vector of a variable's values in the blocks of a tile."""
        return z.code.vector([z[index] for index in self.indices(tile, variable)])


class Outputs(NamedTuple):
    """The results of a batch: flat arrays that have each member's tiles in turn."""

    values: Floats
    derivatives: Floats
    squares: Floats  # for each member, the sum of its values' squares


class BlockBatch:
    """Any number of `Blocks`, its members, that are evaluated in one call on a vector of `size`.

    The call gives the derivatives of this `order` too, as `GraphProgram` defines it. At order 1
    they are the entries of a sparse Jacobian J, with a row for each output of each block.
    """

    def __init__(self, members: Sequence[Blocks], size: int, order: int) -> None:
        self.members = members
        self.programs = [member.program(order) for member in members]
        self._size = size
        self._value_starts = self._starts([len(p.values) for p in self.programs])
        self._derivative_starts = self._starts([len(p.derivatives) for p in self.programs])

    def __call__(self, z: Floats) -> Outputs:
        values = aligned(self._value_starts[-1])
        derivatives = aligned(self._derivative_starts[-1])
        squares = np.empty(len(self.members))
        _evaluate(self._record_list, self._checked(z), self._work, values, derivatives, squares)
        return Outputs(values, derivatives, squares)

    def values(self, index: int, values: np.ndarray) -> np.ndarray:
        """Return one member's part of the flat values, in the shape (blocks, outputs)."""
        member = self.members[index]
        return untiled(values[self._value_starts[index] :], member.count, len(member.outputs))

    def flatten(self, values: Sequence[Floats]) -> Floats:
        """Return flat values from each member's (blocks, outputs), with zeros in spare lanes."""
        padded = [np.pad(part, ((0, -len(part) % LANES), (0, 0))) for part in values]
        return np.concatenate([tiled(part.T).ravel() for part in padded])

    def subtract(self, outputs: Outputs, shifts: Floats) -> Outputs:
        """Subtract flat shifts s from the values v in place, and return the outputs.

        Each square changes by s (s − 2 v), which is zero where s is, even if v is not finite.
        """
        changes = shifts * (shifts - 2 * np.where(shifts, outputs.values, 0))
        by_member = [changes[start:end].sum() for start, end in pairwise(self._value_starts)]
        outputs.values[:] -= shifts
        return outputs._replace(squares=outputs.squares + by_member)

    def derivatives(self, index: int, derivatives: np.ndarray) -> np.ndarray:
        """Return one member's part of the flat derivatives, as (blocks, its program's entries)."""
        start = self._derivative_starts[index]
        width = len(self.programs[index].derivatives)
        return untiled(derivatives[start:], self.members[index].count, width)

    def jacobian(self, index: int, derivatives: Floats) -> Floats:
        """Return one member's dense Jacobians, of shape (blocks, outputs, variables)."""
        member = self.members[index]
        program = self.programs[index]
        dense = np.zeros((member.count, len(member.outputs), member.columns.shape[1]))
        dense[:, program.rows, program.columns] = self.derivatives(index, derivatives)
        return dense

    def places(self) -> tuple[Indices, ...]:
        """Return the four arrays of indices that describe J in coordinate form.

        The first has each row's place in the flat values. The others have each entry's place in
        the flat derivatives, its row and its column.
        """
        all_values = np.arange(self._value_starts[-1])
        all_derivatives = np.arange(self._derivative_starts[-1])
        parts: list[list[np.ndarray]] = [[np.empty(0, dtype=np.intp)] * 4]  # if there is no member
        first_row = 0
        for index, (member, program) in enumerate(zip(self.members, self.programs, strict=True)):
            values = self.values(index, all_values)
            derivatives = self.derivatives(index, all_derivatives)
            rows = first_row + np.arange(values.size).reshape(values.shape)[:, program.rows]
            columns = member.columns[:, program.columns]
            parts.append([part.ravel() for part in (values, derivatives, rows, columns)])
            first_row += values.size
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def places_by_row(self) -> tuple[Indices, Indices, Indices]:
        """Return J in compressed rows: its entries' places and columns, and each row's start."""
        all_derivatives = np.arange(self._derivative_starts[-1], dtype=np.int32)
        places, columns, lengths = [offsets([])], [offsets([])], [offsets([0])]
        for index, (member, program) in enumerate(zip(self.members, self.programs, strict=True)):
            by_row = np.argsort(program.rows, kind="stable")
            places.append(self.derivatives(index, all_derivatives)[:, by_row].ravel())
            columns.append(offsets(member.columns)[:, program.columns[by_row]].ravel())
            in_block = np.bincount(program.rows, minlength=len(member.outputs))
            lengths.append(np.tile(in_block, member.count))
        starts = offsets(np.concatenate(lengths).cumsum())
        return np.concatenate(places), np.concatenate(columns), starts

    def push_forward(self, derivatives: Floats, step: Floats) -> Floats:
        """Return the product J step, as flat values."""
        product = np.zeros(self._value_starts[-1])
        _push_forward(self._record_list, derivatives, self._checked(step), product)
        return product

    def pull_back(self, derivatives: Floats, weights: Floats, values: Floats) -> Floats:
        """Return the product Jᵀ W values, where the diagonal W has one weight for each member."""
        product = np.zeros(self._size)
        _pull_back(self._record_list, derivatives, weights, values, product)
        return product

    @cached_property
    def records(self) -> list[PackedRecord]:
        """Each member as a `MemberRecord`."""
        records = []
        for index, (member, program) in enumerate(zip(self.members, self.programs, strict=True)):
            column_lengths = np.bincount(program.columns, minlength=member.columns.shape[1])
            record = MemberRecord.pack(
                inputs=member.inputs,
                program=program.packed,
                column_ends=offsets(column_lengths.cumsum()),
                value_start=self._value_starts[index] // LANES,
                derivative_start=self._derivative_starts[index] // LANES,
            )
            records.append(record)
        return records

    def _starts(self, widths: list[int]) -> list[int]:
        """Return where each member starts in a flat array, and then that array's length."""
        pairs = zip(self.members, widths, strict=True)
        return [0, *accumulate(member.tiles * width * LANES for member, width in pairs)]

    def _checked(self, z: Floats) -> Floats:
        if z.shape != (self._size,):  # the code would read past its end
            raise ValueError(f"expected {self._size} unknowns, not {z.shape}")
        return np.ascontiguousarray(z, dtype=float)

    @cached_property
    def _record_list(self) -> PackedRecord:
        return pack_list(self.records)

    @cached_property
    def _work(self) -> Floats:
        return aligned(LANES * max(program.workspace_size for program in self.programs))


class MemberRecord(Record):
    """One member of a `BlockBatch`, as a routine sees it."""

    inputs: InputsRecord
    program: ProgramRecord
    column_ends: Offsets  # where each variable's entries end, among the program's derivatives
    value_start: Int  # in vectors, among the batch's flat values
    derivative_start: Int  # in vectors, among its flat derivatives

    def values(self, values: Vectors, tile: Value) -> Vectors:
        """Return a pointer to one tile's part of the flat values."""
        return values + (self.value_start + tile * self.program.value_count)

    def derivatives(self, derivatives: Vectors, tile: Value) -> Vectors:
        """Return a pointer to one tile's part of the flat derivatives."""
        return derivatives + (self.derivative_start + tile * self.program.derivative_count)

    def columns(self, code: Code) -> Iterator[tuple[Value, Iterator[Value]]]:
        """Write a loop over the variables, and yield each with a loop over its entries."""
        start = code.variable(0, INT)
        for variable in code.range(self.inputs.variable_count):
            end = self.column_ends[variable]
            yield variable, code.range(start.value, end)
            start.value = end


@Routine
def _evaluate(
    code: Code,
    members: Ints,
    z: Reals,
    work: Vectors,
    values: Vectors,
    derivatives: Vectors,
    squares: Reals,
) -> None:
    """Fill in a batch's outputs at z. The spare lanes of a last tile are set to zero."""
    for index, member in MemberRecord.loop(code, members):
        inputs = member.inputs
        program = member.program
        total = code.variable(0)
        for tile in inputs.load_tiles(code, z, work, 0, inputs.tiles):
            program.evaluate(code, work)
            with code.when(inputs.fallback >= 0):
                _retry_if_not_finite(code, program, work, inputs.fallback)
            program.apply_chain_rule(code, work)
            in_use = code.first_lanes(inputs.count - tile * LANES)
            for row in code.range(program.value_count):
                value = in_use.choose(work[program.values[row]], 0)
                member.values(values, tile)[row] = value
                total.value = code.fma(value, value, total.value)
            for entry in code.range(program.derivative_count):
                derivative = in_use.choose(work[program.derivatives[entry]], 0)
                member.derivatives(derivatives, tile)[entry] = derivative
        squares[index] = total.value.reduce()


def _retry_if_not_finite(
    code: Code, program: ProgramRecord, work: Vectors, fallback: Value
) -> None:
    """Evaluate a tile again, with the slot `fallback` at zero in the lanes that are not finite."""
    total = code.variable(0)
    for row in code.range(program.value_count):
        total.value += work[program.values[row]]
    with code.when((~total.value.finite()).any()):
        work[fallback] = total.value.finite().choose(work[fallback], 0)
        program.evaluate(code, work)


@Routine
def _push_forward(
    code: Code, members: Ints, derivatives: Vectors, step: Reals, product: Vectors
) -> None:
    """Add J step to the product."""
    for _, member in MemberRecord.loop(code, members):
        for tile in code.range(member.inputs.tiles):
            jacobian = member.derivatives(derivatives, tile)
            rows = member.values(product, tile)
            for variable, entries in member.columns(code):
                change = member.inputs.gather(step, tile, variable)
                for entry in entries:
                    row = member.program.rows[entry]
                    rows[row] = code.fma(jacobian[entry], change, rows[row])


@Routine
def _pull_back(
    code: Code, members: Ints, derivatives: Vectors, weights: Reals, values: Vectors, product: Reals
) -> None:
    """Add Jᵀ W values to the product, lane by lane, since blocks may share a variable."""
    for index, member in MemberRecord.loop(code, members):
        for tile in code.range(member.inputs.tiles):
            jacobian = member.derivatives(derivatives, tile)
            rows = member.values(values, tile)
            for variable, entries in member.columns(code):
                dot = code.variable(0)
                for entry in entries:
                    dot.value = code.fma(
                        jacobian[entry], rows[member.program.rows[entry]], dot.value
                    )
                weighted = dot.value * weights[index]
                for lane, column in enumerate(member.inputs.indices(tile, variable)):
                    product[column] += weighted[lane]
