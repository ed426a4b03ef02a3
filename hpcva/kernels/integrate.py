"""An adaptive, L-stable integrator for many blocks at once. `stepping` has its machine code."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.blocks import Blocks, tiled, untiled
from hpcva.kernels.esdirk import COEFFICIENTS, STAGES, IntegratorRecord
from hpcva.kernels.graph import Graph, Node
from hpcva.kernels.heartbeat import BEAT
from hpcva.kernels.hybrid import WALLS, HybridSystem
from hpcva.kernels.ir import LANES
from hpcva.kernels.machine import PackedRecord, aligned
from hpcva.kernels.program import GraphProgram
from hpcva.kernels.pulses import monitor_program
from hpcva.kernels.sparse_lu import FilledPattern, SparseLU
from hpcva.kernels.stepping import Ending, integrate_hybrid, integrate_smooth

_STEP_BUDGET = 1000  # times tolerance^(−1/4), as a method of order 4 needs, is the default limit
_MIN_RANGE = 1e-100  # of a variable, by which a floor is divided


class FlowMap(NamedTuple):
    """Where the integration has taken each block. Every array has the blocks as its first axis."""

    states: Floats  # NaN where the end was not reached
    derivatives: Floats  # (blocks, states, variables), or with no variables if none were asked for
    outcomes: Floats  # values of `Outcome`
    times: Floats  # how far each block came
    culprits: Floats  # of a hybrid system's failure, as `Transitions` numbers them
    walls: Floats  # (blocks, walls, 1 + variables), as `transitions` has them for a hybrid system


class Integrator:
    """Integrates dx/dt = f(t, x, p) in every block, with its forward sensitivities if wanted.

    The outputs of `rates` are f, its first variables are x, the rest are p, and its known `time`
    is t. If `discrete`, the outputs are instead the next states, and one step is taken.

    A state's local error is held to `tolerance` times the sum of its size and its floor. `floors`
    has the shape (blocks, states). Given `ranges`, the typical sizes (blocks, variables), it also
    finds the sensitivities to all the variables. `steps` is the fewest and the most to take.
    A `hybrid` system must be in the graph of the rates.
    """

    def __init__(
        self,
        rates: Blocks,
        time: Node,
        floors: Floats,
        tolerance: float,
        ranges: Floats | None = None,
        steps: tuple[int, int] | None = None,
        discrete: bool = False,
        hybrid: HybridSystem | None = None,
    ) -> None:
        self._rates = rates
        self._tolerance = tolerance
        self._min_size = rates.columns.max(initial=-1) + 1  # of z
        self._state_count = len(rates.outputs)
        self._sensitivity_count = 0
        if ranges is not None:
            self._sensitivity_count = ranges.shape[1]
            floors = np.hstack([floors, _sensitivity_floors(floors, ranges)])
        self._length = self._state_count * (1 + self._sensitivity_count)
        steps = steps or (1, int(_STEP_BUDGET * tolerance ** (-1 / 4)))
        linearised = rates.program(1, self._sensitivity_count or self._state_count)
        self._records = [packed_system(rates, linearised, time, floors, steps, discrete, hybrid)]
        self._routine = integrate_hybrid if hybrid else integrate_smooth
        self._wall_shape = WALLS if hybrid else 0, 1 + self._sensitivity_count
        self._walls = aligned(rates.tiles * LANES * math.prod(self._wall_shape))
        if hybrid:
            self._records.append(hybrid.pack(rates, self._sensitivity_count, self._walls))

    def __call__(self, z: Floats, end: float = 1.0, into: Floats | None = None) -> FlowMap:
        """Integrate from time 0 to `end`, from the variables in z.

        The tiles are done in turn, and their states are written `into` a flat array. If that is
        part of z, a tile can begin where an earlier one ended.
        """
        count = self._rates.count
        tiles = self._rates.tiles
        if into is None:
            into = aligned(tiles * self._length * LANES)
        outcomes, times, culprits = self._run(z, end, into, range(tiles), stop_at_failure=False)
        results = untiled(into, count, self._length)
        sensitivities = results[:, self._state_count :]
        walls = untiled(self._walls, count, math.prod(self._wall_shape))
        return FlowMap(
            states=results[:, : self._state_count],
            derivatives=sensitivities.reshape(count, self._sensitivity_count, self._state_count).mT,
            outcomes=outcomes[:count],
            times=times[:count],
            culprits=culprits[:count],
            walls=walls.reshape(count, *self._wall_shape).copy(),
        )

    def reaches(self, z: Floats, into: Floats, tiles: range) -> bool:
        """Integrate some tiles, and return whether all reach time 1. It stops at a failure."""
        outcomes = self._run(z, 1.0, into, tiles, stop_at_failure=True)[0]
        return not outcomes[tiles.start * LANES : tiles.stop * LANES].any()

    def _run(
        self, z: Floats, end: float, into: Floats, tiles: range, stop_at_failure: bool
    ) -> Floats:
        """Return the outcomes, times and culprits of all lanes. Only those of `tiles` are set."""
        written = tiles.stop * self._length * LANES
        if len(z) < self._min_size or len(into) < written or tiles.stop > self._rates.tiles:
            raise ValueError("the code would reach past the end of an array")
        endings = np.empty((len(Ending._fields), self._rates.tiles * LANES))
        self._routine(
            *self._records,
            np.ascontiguousarray(z),
            tiles.start,
            tiles.stop,
            stop_at_failure,
            end,
            self._tolerance,
            into,
            *endings,
        )
        return endings


def packed_system(
    rates: Blocks,
    linearised: GraphProgram,
    time: Node,
    floors: Floats,
    steps: tuple[int, int],
    discrete: bool = False,
    hybrid: HybridSystem | None = None,
) -> PackedRecord:
    """Return an `IntegratorRecord`, with its programs compiled and its work arrays.

    `floors` has a whole state vector for each block, with any sensitivities.
    """
    state_count = len(rates.outputs)
    length = floors.shape[1]
    sensitivity_count = length // state_count - 1
    values = rates.program(0)
    programs = [values, linearised]
    monitored = rates.outputs
    if hybrid:
        programs += hybrid.programs(rates, sensitivity_count).values()
        monitored += tuple(function.value.index for function in hybrid.functions)
    monitors = None if discrete else monitor_program(rates.operations, monitored, time.index)
    if monitors:
        monitor_count = len(monitors.values) // 2
        monitor_end_slot = sum(Graph(rates.operations).counts.values())
    else:
        monitors = values  # to fill the record's field: it is never run
        monitor_count = monitor_end_slot = 0
    slots = max(program.workspace_size for program in (*programs, monitors))
    vector_size = LANES * length
    return IntegratorRecord.pack(
        inputs=rates.inputs,
        rates=values.packed,
        linearised=linearised.packed,
        monitors=monitors.packed,
        monitor_count=monitor_count,
        monitor_end_slot=monitor_end_slot,
        monitor_sizes=aligned(LANES * monitor_count),
        newton_matrix=_newton_matrix(linearised),
        time_slot=rates.slot(time),
        state_count=state_count,
        sensitivity_count=sensitivity_count,
        length=length,
        jacobian_entries=(linearised.columns < state_count).sum(),
        min_steps=steps[0],
        max_steps=steps[1],
        discrete=discrete,
        beat=BEAT,
        floors=tiled(floors.T),
        coefficients=COEFFICIENTS,
        work=aligned(LANES * slots),
        stage_rates=aligned(STAGES * vector_size),
        current=aligned(vector_size),
        stage=aligned(vector_size),
        explicit=aligned(vector_size),
        correction=aligned(vector_size),
    )


def _sensitivity_floors(floors: Floats, ranges: Floats) -> Floats:
    """Return the floor of each dxᵢ/dpⱼ, which is the size of xᵢ over the range of pⱼ."""
    state_sizes = np.maximum(ranges[:, : floors.shape[1]], floors)
    ratios = state_sizes[:, None] / ranges.clip(_MIN_RANGE)[:, :, None]
    return ratios.reshape(len(floors), -1)


@lru_cache(maxsize=16)
def newton_pattern(program: GraphProgram) -> FilledPattern:
    """Return the pattern of the LU factors for a program's derivatives by the states."""
    by_state = program.columns < len(program.values)
    return FilledPattern.of(len(program.values), program.rows[by_state], program.columns[by_state])


@lru_cache(maxsize=16)
def _newton_matrix(program: GraphProgram) -> PackedRecord:
    """Return the `SparseLU` for those derivatives."""
    by_state = program.columns < len(program.values)
    entries = program.rows[by_state], program.columns[by_state], program.derivatives[by_state]
    return SparseLU.from_pattern(newton_pattern(program), *entries)
