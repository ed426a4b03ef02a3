"""A graph with random draws as machine code, which moves particles a batch at a time."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import count

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels import batches
from hpcva.kernels.batches import BATCH_TILES, Argument, TileBatch, apply_elementary
from hpcva.kernels.generator import STATE_WORDS
from hpcva.kernels.graph import Graph, Node, Operation
from hpcva.kernels.instructions import INSTRUCTIONS
from hpcva.kernels.ir import (
    INT,
    LANES,
    REAL,
    Code,
    Int,
    Offsets,
    Real,
    Reals,
    Value,
    Vectors,
)
from hpcva.kernels.machine import Routine, aligned
from hpcva.kernels.samplers import SAMPLERS, apply_sampler
from hpcva.kernels.schedule import BatchSchedule, Stage, arguments


class Draws:
    """Adds random draws to a graph. Every call is a new one, independent of the others."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._numbers = count()

    def normal(self) -> Node:
        return self._draw("normal")

    def gamma(self, shape: Node) -> Node:
        """Return a gamma deviate of scale 1."""
        return self._draw("gamma", shape)

    def poisson(self, mean: Node) -> Node:
        return self._draw("poisson", mean)

    def binomial(self, trials: Node, chance: Node) -> Node:
        return self._draw("binomial", trials, chance)

    def _draw(self, name: str, *parameters: Node) -> Node:
        """A draw's first operand is a number of its own, so that no two draws are one node."""
        serial = self._graph.node("literal", -1.0 - next(self._numbers))
        return serial.apply(name, *parameters)


class Stream:
    """The state of the generators, which advances as they are used."""

    def __init__(self, random: np.random.Generator) -> None:
        words = random.integers(2**32, size=STATE_WORDS * LANES, dtype=np.uint32)
        self.state = words.view(np.int32)


class ParticleProgram:
    """The code for some outputs of a graph, of which the first d are the particles' next states.

    The graph's first d variables are the states, and its others the parameters. Its knowns are the
    same for all particles.
    """

    def __init__(self, outputs: Sequence[Node], state_count: int) -> None:
        graph = outputs[0].graph
        indices = tuple(node.index for node in outputs)
        structure = tuple(graph.operations), indices, state_count
        self._stepper = cache(partial(_stepper_for, *structure))
        self._constants = np.array(graph.constants, dtype=float)
        self._sizes = state_count, graph.counts["variable"] - state_count, graph.counts["known"]
        self._extra = len(outputs) - state_count

    def __call__(
        self,
        states: Floats,
        parameters: Floats,
        knowns: Floats,
        stream: Stream,
        results: Floats | None = None,
    ) -> None:
        """Take a step for each row of `knowns`, and leave the new `states` (d, N) in place.

        `parameters` has the shape (k, N), or (k, 1) if they are shared. Any further outputs of the
        last step go into `results`.
        """
        size = states.shape[1]
        width = parameters.shape[1]
        fitting = (len(states), len(parameters), knowns.shape[1]) == self._sizes
        if self._extra and (results is None or results.shape != (self._extra, size)):
            fitting = False
        if not fitting or size % LANES or width not in (1, size):
            raise ValueError("the arrays do not fit the program")
        if len(knowns):
            routine, work = self._stepper(width == 1)
            results = states if results is None else results
            inputs = parameters, knowns, self._constants
            routine(size, len(knowns), states, results, *inputs, stream.state, work)


@lru_cache(maxsize=256)
def _stepper_for(
    operations: tuple[Operation, ...], outputs: tuple[int, ...], d: int, shared: bool
) -> tuple[Routine, Floats]:
    """Return the routine and the workspace that all graphs of one structure share."""
    schedule = BatchSchedule(operations, outputs, d, shared)

    @Routine
    def take_steps(
        code: Code,
        size: Int,
        steps: Int,
        states: Reals,
        results: Reals,
        parameters: Reals,
        knowns: Reals,
        constants: Reals,
        stream: Offsets,
        work: Vectors,
    ) -> None:
        """Copy each batch into the workspace, take all its steps there, and copy it back."""
        writer = _StageWriter(schedule, work, stream)
        known_count = sum(operation[0] == "known" for operation in operations)
        rows = [states + row * size for row in range(d)]
        rows += [results + row * size for row in range(len(outputs) - d)]
        writer.load_literals()
        writer.load_shared("constant", constants)
        writer.load_shared("variable", parameters + -d)  # whose numbers follow the states'
        writer.run(schedule.per_call, code.literal(INT, 1))
        for number in code.range((size / LANES + BATCH_TILES - 1) / BATCH_TILES):
            first = number * BATCH_TILES
            tiles = (size / LANES - first).smaller(BATCH_TILES)
            for index in schedule.wide.intersection(schedule.leaves):
                row = operations[index][1]
                source = rows[row] if row < d else parameters + (row - d) * size
                _copy(source.vectors + first, work + schedule.slots[index], tiles)
            writer.run(schedule.per_batch, tiles)
            for step in code.range(steps):
                writer.load_shared("known", knowns + step * known_count)
                writer.run(schedule.per_step, tiles)
                writer.keep_outputs(tiles)
            for target, end in zip(rows, schedule.ends, strict=True):
                _copy(work + end, target.vectors + first, tiles)

    return take_steps, aligned(schedule.size * LANES)


def _copy(source: Vectors, target: Vectors, tiles: Value) -> None:
    for tile in source.code.range(tiles):
        target[tile] = source[tile]


class _StageWriter:
    """Writes the code that fills the slots of a schedule's workspace."""

    def __init__(self, schedule: BatchSchedule, work: Vectors, stream: Offsets) -> None:
        self._schedule = schedule
        self._code = work.code
        self._work = work
        self._stream = stream
        self._numbers = count()
        self._defined: set[str] = set()

    def load_literals(self) -> None:
        for slot, number in self._shared_leaves("literal"):
            self._work[slot] = number

    def load_shared(self, kind: str, source: Reals) -> None:
        """Load the inputs of one kind that are the same for all particles."""
        for slot, number in self._shared_leaves(kind):
            self._work[slot] = source[number]

    def run(self, stages: list[Stage], tiles: Value) -> None:
        for stage in stages:
            size = tiles if stage[0] in self._schedule.wide else self._code.literal(INT, 1)
            if self._schedule.is_arithmetic(stage[0]):
                self._compute(stage, size)
            else:
                self._call(stage[0], size)

    def keep_outputs(self, tiles: Value) -> None:
        """All the outputs are read before any replaces a state, which another may be."""
        for work, tile in self._loop(tiles):
            values = [self._place(work, index, tile)[0] for index in self._schedule.outputs]
            for end, value in zip(self._schedule.ends, values, strict=True):
                work[tile + end] = value

    def _shared_leaves(self, kind: str) -> Iterator[tuple[int, float]]:
        """Yield the slot and the number of each leaf of one kind that is not wide."""
        schedule = self._schedule
        for index in schedule.leaves:
            name, number = schedule.operations[index]
            if name == kind and index not in schedule.wide:
                yield schedule.slots[index], number

    def _compute(self, stage: Stage, tiles: Value) -> None:
        values: dict[int, Value] = {}
        for work, tile in self._loop(tiles):
            for index in stage:
                operation = self._schedule.operations[index]
                operands = [
                    values[x] if x in values else self._place(work, x, tile)[0]
                    for x in arguments(operation)
                ]
                values[index] = INSTRUCTIONS[operation[0]](*operands)
                if index in self._schedule.slots:
                    self._place(work, index, tile)[0] = values[index]

    def _call(self, index: int, tiles: Value) -> None:
        schedule = self._schedule
        code = self._code
        operation = schedule.operations[index]
        name = operation[0]
        given = [
            Argument(self._work + schedule.slots[x], code.literal(INT, x in schedule.wide))
            for x in arguments(operation)
        ]
        if name not in self._defined:
            self._defined.add(name)
            apply = apply_sampler if name in SAMPLERS else apply_elementary
            batches.define(code, name, len(given), partial(apply, name))
        results = self._work + schedule.slots[index]
        batch = TileBatch(code=code, size=tiles, results=results, stream=self._stream.name)
        batches.call(name, batch, given)

    def _loop(self, tiles: Value) -> Iterator[tuple[Vectors, Value]]:
        """Write a loop over some tiles, and yield the workspace and the tile as it sees them.

        It is a function of its own, as the time to compile one grows faster than its length.
        """
        code = self._code
        name = f"@stage{next(self._numbers)}"
        with code.function(f"internal void {name}(ptr %work, {INT} %tiles) noinline"):
            for tile in code.range(Value(code, INT, "%tiles")):
                yield Vectors(code, "%work"), tile
            code.line("ret void")
        code.line(f"call void {name}(ptr {self._work.name}, {tiles})")

    def _place(self, work: Vectors, index: int, tile: Value) -> Vectors:
        """Return the address of a node's value in a tile."""
        slot = work + self._schedule.slots[index]
        return slot + tile if index in self._schedule.wide else slot


def resampled(weights: Floats, offset: float) -> Indices:
    """Return the ancestors of as many particles, by systematic resampling (Kitagawa, 1996).

    They are where the cumulated weights pass evenly spaced marks, shifted by an `offset` below 1.
    """
    ancestors = np.zeros(len(weights) + 1, dtype=np.int32)
    _resample(len(weights), weights, len(weights) / weights.sum(), offset, ancestors)
    return ancestors[:-1]


@Routine
def _resample(
    code: Code, size: Int, weights: Reals, scale: Real, offset: Real, ancestors: Offsets
) -> None:
    """Each particle claims the first mark beyond those before it, and so needs no branch."""
    total = code.variable(offset, REAL)
    for particle in code.range(size):
        marks = code.emit(INT, f"fptosi {total.value} to {INT}")
        first = marks.larger(0).smaller(size)
        weight = weights[particle]
        ancestors[(weight > 0).choose(first, size)] = particle
        total.value = code.fma(weight, scale, total.value)
    latest = code.variable(0, INT)
    for mark in code.range(size):
        latest.value = latest.value.larger(ancestors[mark])
        ancestors[mark] = latest.value
