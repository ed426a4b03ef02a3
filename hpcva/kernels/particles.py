"""A graph with random draws as machine code, which moves eight particles at once."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import count

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels import elementary, samplers
from hpcva.kernels.graph import ELEMENTARY, Graph, Node, Operation, dependencies, operands
from hpcva.kernels.ir import INT, LANES, REAL, VECTOR, Code, Int, Offsets, Real, Reals, Value
from hpcva.kernels.machine import Routine
from hpcva.kernels.program import INSTRUCTIONS

_LEAST_NORMAL = 2.3e-308  # below which a double loses digits, and counts as zero in a logarithm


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
        mean = mean.apply("larger", 0)
        return self._draw("count", mean, self._graph.as_node(0), -mean)

    def binomial(self, trials: Node, chance: Node) -> Node:
        """Return a binomial deviate. Where failures are the rarer, it is they that are drawn."""
        flipped = (chance - 0.5).apply("step")
        rarer = (chance + flipped * (1 - 2 * chance)).apply("larger", 0)
        drawn = self._draw("count", trials * rarer, rarer, trials * (1 - rarer).apply("log"))
        rest = (trials - drawn).apply("larger", 0)
        return flipped * rest + (1 - flipped) * (trials - rest)

    def _draw(self, name: str, *arguments: Node) -> Node:
        """A draw's first operand is a number of its own, so that no two draws are one node."""
        serial = self._graph.node("literal", -1.0 - next(self._numbers))
        return serial.apply(name, *arguments)


class Stream:
    """The state of the generators, which advances as they are used."""

    def __init__(self, random: np.random.Generator) -> None:
        words = random.bit_generator.random_raw(samplers.STATE_WORDS * LANES)
        self.state: Floats = words.view(float)


class ParticleProgram:
    """The code for some outputs of a graph, of which the first d are the particles' next states.

    The graph's first d variables are the states, and its others the parameters. Its knowns are the
    same for all particles.
    """

    def __init__(self, outputs: Sequence[Node], state_count: int) -> None:
        graph = outputs[0].graph
        indices = tuple(node.index for node in outputs)
        self._routine = _routine_for(tuple(graph.operations), indices, state_count)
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
        if self._extra and np.shape(results) != (self._extra, size):
            fitting = False
        if not fitting or size % LANES or width not in (1, size):
            raise ValueError("the arrays do not fit the program")
        results = states if results is None else results
        self._routine(
            size,
            states,
            width,
            parameters,
            len(knowns),
            knowns,
            self._constants,
            stream.state,
            results,
        )


@lru_cache(maxsize=256)
def _routine_for(operations: tuple[Operation, ...], outputs: tuple[int, ...], d: int) -> Routine:
    kinds = Int, Reals, Int, Reals, Int, Reals, Reals, Reals, Reals
    return Routine(partial(_write, operations, outputs, d), kinds)


def _write(
    operations: tuple[Operation, ...],
    outputs: tuple[int, ...],
    d: int,
    code: Code,
    size: Value,
    states: Reals,
    width: Value,
    parameters: Reals,
    steps: Value,
    knowns: Reals,
    constants: Reals,
    state: Reals,
    results: Reals,
) -> None:
    """Write a loop over tiles of particles, and within it one over the steps.

    What depends on the parameters alone is computed ahead of the steps.
    """
    needed = dependencies(operations, outputs)
    changing = _changing(operations, d)
    known_count = sum(operation[0] == "known" for operation in operations)
    _define_functions(code, {operations[index][0] for index in needed})
    values: dict[int, Value] = {}

    def write(index: int) -> Value:
        name, *arguments = operations[index]
        if name == "literal":
            return code.literal(VECTOR, arguments[0])
        if name == "constant":
            return code.cast(constants[arguments[0]], VECTOR)
        if name == "known":
            return code.cast(knowns[step * known_count + arguments[0]], VECTOR)
        if name != "variable":
            return _operation(code, name, [values[argument] for argument in arguments], state)
        if arguments[0] < d:
            return (states + arguments[0] * size).vectors[tile]
        row = parameters + (arguments[0] - d) * width
        parameter = code.variable(row[0])
        with code.when(width > 1):
            parameter.value = row.vectors[tile]
        return parameter.value

    for tile in code.range(size / LANES):
        for index in needed:
            if index not in changing:
                values[index] = write(index)
        for step in code.range(steps):  # noqa: B007, as `write` reads it
            for index in needed:
                if index in changing:
                    values[index] = write(index)
            for row, index in enumerate(outputs):
                target = states + row * size if row < d else results + (row - d) * size
                target.vectors[tile] = values[index]


def _changing(operations: tuple[Operation, ...], d: int) -> set[int]:
    """Return the nodes that can differ from one step to the next."""
    changing: set[int] = set()
    for index, operation in enumerate(operations):
        name = operation[0]
        is_state = name == "variable" and operation[1] < d
        renewed = is_state or name == "known" or name in samplers.SAMPLERS
        if renewed or not changing.isdisjoint(operands(operation)):
            changing.add(index)
    return changing


def _define_functions(code: Code, names: set[str]) -> None:
    for name in sorted(names & samplers.SAMPLERS.keys()):
        samplers.define(code, name)
    for name in sorted(names & {"pow", "expm1", *ELEMENTARY}):
        elementary.define(code, name)


def _operation(code: Code, name: str, arguments: list[Value], state: Reals) -> Value:
    if name in samplers.SAMPLERS:
        return samplers.call(code, name, state.name, arguments[1:])
    if name in INSTRUCTIONS:
        return INSTRUCTIONS[name](*arguments)
    if name == "log":
        return _log(arguments[0])
    if name == "pow":
        return _power(*arguments)
    return elementary.call(code, name, arguments)


def _log(x: Value) -> Value:
    """Return the logarithm of all lanes at once, where the C library would take them in turn."""
    otherwise = (x < 0).choose(math.nan, (x < 1).choose(-math.inf, x))
    return ((x > _LEAST_NORMAL) & (x < 1 / _LEAST_NORMAL)).choose(
        elementary.positive_log(x), otherwise
    )


def _power(base: Value, exponent: Value) -> Value:
    """Return a power by its logarithm, unless some base is negative."""
    code = base.code
    power = code.variable(elementary.exp(INSTRUCTIONS["when"](exponent, exponent * _log(base))))
    with code.when((base < 0).any()):
        power.value = elementary.call(code, "pow", [base, exponent])
    return power.value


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
