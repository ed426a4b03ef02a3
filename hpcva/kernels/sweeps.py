"""Tangents and adjoints along a chain of integrations, of which no Jacobian is ever formed.

They lie in a table, with a row for every quantity. Each span of the chain reads the rows of its
variables, and has rows of its own for the states at which it ends.
"""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.esdirk import STAGES, IntegratorRecord
from hpcva.kernels.graph import Node
from hpcva.kernels.heartbeat import Heartbeat
from hpcva.kernels.hybrid import Outcome
from hpcva.kernels.integrate import packed_system
from hpcva.kernels.ir import (
    BUNDLE_SIZE,
    INT,
    LANES,
    REAL,
    Bundles,
    Code,
    Int,
    Lane,
    Offsets,
    Real,
    Reals,
    Value,
)
from hpcva.kernels.linearised_step import AdjointRecord, TangentRecord, Tangents, Tape
from hpcva.kernels.machine import PackedRecord, Record, Routine, aligned, offsets
from hpcva.kernels.stepping import Follower, advance, set_initial_values

_TAPE_SIZE = 2**26  # doubles, or 512 MB, for the steps of one span: only what they fill is touched
_BUNDLE_COLUMNS = 8  # of an `Integrator`'s sensitivities, which take a span as long as a bundle


def bundles_for(directions: int) -> int:
    """Return how many bundles hold so many directions."""
    return max(-(-directions // BUNDLE_SIZE), 1)


def columns_like_sweep(directions: int) -> int:
    """Return how many columns of sensitivities take as long as a sweep of so many directions.

    The sweep's own run costs about as much as one bundle. This was measured on 8 to 100 states.
    """
    return _BUNDLE_COLUMNS * (1 + bundles_for(directions))


class Sweeps:
    """The sweeps over some spans, which are the blocks of `rates` and end at time 1.

    `rates`, `time` and `floors` are as for an `Integrator`. `reads` has the rows (spans, variables)
    and `ends` the rows (spans, states). Every span starts from the variables that z holds.
    One that does not reach its end passes on NaN.
    """

    def __init__(
        self, rates: Blocks, time: Node, floors: Floats, reads: Indices, ends: Indices
    ) -> None:
        self._states = ends.shape[1]
        self._variables = reads.shape[1]
        self._chain = ChainRecord.pack(
            system=packed_system(rates, rates.program(1), time, floors[:1], steps=(1, 0)),
            floors=np.ascontiguousarray(floors),
            reads=offsets(reads),
            ends=offsets(ends),
        )

    def forward(
        self,
        z: Floats,
        spans: range,
        tolerance: float,
        most_steps: int,
        tangents: Floats,
        floors: Floats,
    ) -> None:
        """Fill the ends' rows of the `tangents`, whose columns are whole bundles of directions.

        Their errors help to choose the steps, unless their `floors` (spans, states) are infinite.
        """
        count = tangents.shape[1] // BUNDLE_SIZE
        arrays = TangentRecord.pack(
            count=count,
            current=aligned(BUNDLE_SIZE * count * self._variables),
            proposed=aligned(BUNDLE_SIZE * count * self._states),
            stage_rates=aligned(BUNDLE_SIZE * STAGES * self._states),
            errors=aligned(BUNDLE_SIZE),
        )
        run = self._chain, z, spans.start, spans.stop, tolerance, most_steps
        _carry_forward(*run, arrays, tangents, floors)

    def backward(
        self, z: Floats, spans: range, tolerance: float, most_steps: int, adjoints: Floats
    ) -> None:
        """Add to the rows of the `adjoints` that the spans read what their ends pass back."""
        stored_steps = _TAPE_SIZE // (LANES * (self._states + Tape.EXTRA_VECTORS))
        run = self._chain, z, spans.start, spans.stop, tolerance, min(most_steps, stored_steps)
        _carry_back(*run, self._adjoint_arrays, adjoints)

    @cached_property
    def _adjoint_arrays(self) -> PackedRecord:
        return AdjointRecord.pack(
            tape=aligned(_TAPE_SIZE),
            current=np.empty(self._variables),
            explicit=np.empty(STAGES * self._states),
            multiplier=np.empty(self._states),
        )


class ChainRecord(Record):
    """Some `Sweeps` as their routines see them."""

    system: IntegratorRecord  # whose floors are a workspace for one span's
    floors: Reals
    reads: Offsets
    ends: Offsets


class _Spans:
    """Writes the integrations of one sweep."""

    def __init__(
        self, code: Code, chain: ChainRecord, z: Reals, tolerance: Value, most_steps: Value
    ) -> None:
        self._code = code
        self._chain = chain
        self._z = z
        self._tolerance = tolerance
        self._most_steps = most_steps
        self._heartbeat = Heartbeat(code, chain.system.beat)

    def rows(self, span: Value) -> tuple[Offsets, Offsets]:
        """Return the rows that a span reads, and those of its end."""
        chain = self._chain
        reads = chain.reads + span * chain.system.inputs.variable_count
        return reads, chain.ends + span * chain.system.state_count

    def integrate(self, span: Value, follower: Follower) -> Value:
        """Integrate a span, and return a factor for its results: 1, or NaN if it has failed."""
        code = self._code
        system = self._chain.system
        self._load(span)
        set_initial_values(code, system)
        ending = advance(
            code,
            system,
            tile=code.literal(INT, 0),
            end=code.literal(REAL, 1),
            tolerance=self._tolerance,
            max_steps=self._most_steps,
            heartbeat=self._heartbeat,
            follower=follower,
        )
        return (ending.outcome > Outcome.REACHED).choose(float("nan"), 1)[0]

    def _load(self, span: Value) -> None:
        """Put a span's inputs and floors in every lane."""
        code = self._code
        system = self._chain.system
        inputs = system.inputs
        for tile in inputs.load_tiles(code, self._z, system.work, span / LANES, span / LANES + 1):
            own = Lane(system.work, span - tile * LANES)
            for slot in code.range(inputs.variable_count + inputs.known_count):
                system.work[slot] = own[slot]
        for i in code.range(system.state_count):
            system.floors[i] = self._chain.floors[span * system.state_count + i]


@Routine
def _carry_forward(
    code: Code,
    chain: ChainRecord,
    z: Reals,
    first: Int,
    stop: Int,
    tolerance: Real,
    most_steps: Int,
    arrays: TangentRecord,
    table: Bundles,
    floors: Reals,
) -> None:
    system = chain.system
    variables = system.inputs.variable_count
    spans = _Spans(code, chain, z, tolerance, most_steps)
    for span in code.range(first, stop):
        reads, ends = spans.rows(span)
        for bundle in code.range(arrays.count):
            for k in code.range(variables):
                arrays.current[bundle * variables + k] = table[reads[k] * arrays.count + bundle]
        own_floors = floors + span * system.state_count
        factor = spans.integrate(span, Tangents(code, system, arrays, own_floors, tolerance))
        for bundle in code.range(arrays.count):
            reached = arrays.current + bundle * variables
            for i in code.range(system.state_count):
                table[ends[i] * arrays.count + bundle] = factor * reached[i]


@Routine
def _carry_back(
    code: Code,
    chain: ChainRecord,
    z: Reals,
    first: Int,
    stop: Int,
    tolerance: Real,
    most_steps: Int,
    arrays: AdjointRecord,
    table: Reals,
) -> None:
    system = chain.system
    spans = _Spans(code, chain, z, tolerance, most_steps)
    for index in code.reversed_range(stop - first):
        reads, ends = spans.rows(first + index)
        tape = Tape(code, system, arrays)
        factor = spans.integrate(first + index, tape)
        for i in code.range(system.state_count):
            arrays.current[i] = table[ends[i]]
        for k in code.range(system.state_count, system.inputs.variable_count):
            arrays.current[k] = 0
        tape.reverse()
        for k in code.range(system.inputs.variable_count):
            table[reads[k]] += factor * arrays.current[k]
