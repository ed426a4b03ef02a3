"""An adaptive, L-stable integrator in machine code, in which every lane has its own step length.

The steps are those of `esdirk`. After a step of length h whose error is `err` in units of the
tolerance, the next has the length

    h min(5, max(0.1, 0.9 err^(−1/4)))

which is the elementary controller (Hairer, Nørsett and Wanner, 1993, section II.4). No step passes
over a pulse in time, since the monitors of `pulses` check each one before it is tried.

The steps of a `hybrid` system also end at its `crossings`, where it makes its `transitions`. Such a
system has a routine of its own, so that the others pay nothing for it.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.blocks import Blocks, tiled, untiled
from hpcva.kernels.crossings import CrossingFinder
from hpcva.kernels.esdirk import COEFFICIENTS, STAGES, EsdirkStep, IntegratorRecord
from hpcva.kernels.graph import Graph, Node
from hpcva.kernels.hybrid import WALLS, HybridRecord, HybridSystem, Outcome
from hpcva.kernels.ir import FLAGS, INT, LANES, Code, Int, Real, Reals, Value, Vectors
from hpcva.kernels.machine import PackedRecord, Routine, aligned
from hpcva.kernels.program import GraphProgram
from hpcva.kernels.pulses import MAX_CHANGE, monitor_program
from hpcva.kernels.sparse_lu import SparseLU
from hpcva.kernels.transitions import Transitions

_SAFETY = 0.9  # a step aims below the tolerance, so that few are rejected
_MIN_GROWTH = 0.1  # of a step's length: a large error says little of the right one
_MAX_GROWTH = 5  # and so does a small one
_STRETCH = 1.05  # a step grows by up to this factor to reach the end, and so leaves no sliver
_STEP_BUDGET = 1000  # times tolerance^(−1/4), as a method of order 4 needs, is the default limit
_MIN_RELATIVE_STEP = 1e-14  # of the time, which a shorter step would hardly change in doubles
_MIN_STEP = 1e-60  # which takes that bound's place at time zero
_MAX_FORCED_ERROR = 1e12  # squared: a shortest step that errs more is at a pole, not at a jump
_MIN_PULSE_STEP = 1e-12  # of a run: the step at which the search for a pulse ends
_MAX_CUTS_IN_A_ROW = 300  # steps that monitors shorten: no pulse needs so many, but wide bounds may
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
        self._records = [self._pack(time, floors, steps, discrete, hybrid)]
        self._routine = _integrate_hybrid if hybrid else _integrate_smooth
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
        endings = np.empty((len(_Ending._fields), self._rates.tiles * LANES))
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

    def _pack(
        self,
        time: Node,
        floors: Floats,
        steps: tuple[int, int],
        discrete: bool,
        hybrid: HybridSystem | None,
    ) -> PackedRecord:
        """Return the `IntegratorRecord`, with its programs compiled and its work arrays."""
        rates = self._rates
        values = rates.program(0)
        linearised = rates.program(1, self._sensitivity_count or self._state_count)
        programs = [values, linearised]
        monitored = rates.outputs
        if hybrid:
            programs += hybrid.programs(rates, self._sensitivity_count).values()
            monitored += tuple(function.value.index for function in hybrid.functions)
        monitors = None if discrete else monitor_program(rates.operations, monitored, time.index)
        if monitors:
            monitor_count = len(monitors.values) // 2
            monitor_end_slot = sum(Graph(rates.operations).counts.values())
        else:
            monitors = values  # to fill the record's field: it is never run
            monitor_count = monitor_end_slot = 0
        slots = max(program.workspace_size for program in (*programs, monitors))
        vector_size = LANES * self._length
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
            state_count=self._state_count,
            sensitivity_count=self._sensitivity_count,
            length=self._length,
            jacobian_entries=(linearised.columns < self._state_count).sum(),
            min_steps=steps[0],
            max_steps=steps[1],
            discrete=discrete,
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
def _newton_matrix(program: GraphProgram) -> PackedRecord:
    """Return the `SparseLU` for a program's derivatives by the states."""
    size = len(program.values)
    by_state = program.columns < size
    return SparseLU.from_pattern(
        size, program.rows[by_state], program.columns[by_state], program.derivatives[by_state]
    )


class _PulseGuard:
    """Writes the code that keeps the steps of one run from passing over a pulse."""

    def __init__(self, code: Code, system: IntegratorRecord, end: Value) -> None:
        self._code = code
        self._system = system
        self._end = end
        self._cuts_in_a_row = code.variable(0)
        with code.when(system.monitor_count > 0):
            self._evaluate(0, end)
            for i in code.range(system.monitor_count):
                system.monitor_sizes[i] = system.work[system.monitors.values[2 * i + 1]]

    def shorten(self, t: Value, length: Value) -> Value:
        """Return the length of a step from time t, halved until no monitor finds it too long."""
        code = self._code
        allowed = code.variable(length)
        with code.when(self._system.monitor_count > 0):
            enabled = self._cuts_in_a_row.value < _MAX_CUTS_IN_A_ROW
            halving = code.variable(enabled, FLAGS)
            with code.while_loop(lambda: halving.value.any()):
                halving.value &= self._too_long(t, allowed.value)
                halving.value &= allowed.value > _MIN_PULSE_STEP * self._end
                allowed.value = halving.value.choose(allowed.value / 2, allowed.value)
            cut = (allowed.value < length) | ~enabled  # a lane that has given up stays so
            self._cuts_in_a_row.value = cut.choose(self._cuts_in_a_row.value + 1, 0)
        return allowed.value

    def _too_long(self, t: Value, length: Value) -> Value:
        code = self._code
        system = self._system
        self._evaluate(t, (t + length).smaller(self._end))
        too_long = code.variable(0, FLAGS)
        for i in code.range(system.monitor_count):
            change, size = (system.work[system.monitors.values[2 * i + k]] for k in range(2))
            too_long.value |= change > MAX_CHANGE * size.larger(system.monitor_sizes[i])
        return too_long.value

    def _evaluate(self, start: Value | float, stop: Value) -> None:
        """Run the monitors over an interval of time, with the states held as they now are."""
        system = self._system
        for i in self._code.range(system.state_count):
            system.work[i] = system.current[i]
        system.work[system.time_slot] = start
        system.work[system.monitor_end_slot] = stop
        system.monitors.evaluate(self._code, system.work)


class _Run(NamedTuple):
    """The arguments of a routine, but for its records."""

    z: Reals
    start_tile: Value
    stop_tile: Value
    stop_at_failure: Value
    end: Value
    tolerance: Value
    results: Vectors
    outcomes: Vectors
    times: Vectors
    culprits: Vectors


class _Ending(NamedTuple):
    """How the lanes of one tile have ended, as in a `FlowMap`."""

    time: Value
    outcome: Value
    culprit: Value


def _write_smooth(code: Code, system: IntegratorRecord, *arguments: Any) -> None:
    _integrate(code, system, None, _Run(*arguments))


def _write_hybrid(code: Code, system: IntegratorRecord, hybrid: HybridRecord, *rest: Any) -> None:
    _integrate(code, system, hybrid, _Run(*rest))


_RUN_KINDS = (Reals, Int, Int, Int, Real, Real, Vectors, Vectors, Vectors, Vectors)
_integrate_smooth = Routine(_write_smooth, (IntegratorRecord, *_RUN_KINDS))
_integrate_hybrid = Routine(_write_hybrid, (IntegratorRecord, HybridRecord, *_RUN_KINDS))


def _integrate(
    code: Code, system: IntegratorRecord, hybrid: HybridRecord | None, run: _Run
) -> None:
    """Integrate a range of tiles in turn. To stop at a failure, it allows the rest no steps."""
    max_steps = code.variable((system.discrete > 0).choose(0, system.max_steps), INT)
    for tile in system.inputs.load_tiles(code, run.z, system.work, run.start_tile, run.stop_tile):
        _set_initial_values(code, system)
        floors = system.floors + tile * system.length
        ending = _advance(code, system, hybrid, tile, run, max_steps.value)
        run.times[tile], run.outcomes[tile], run.culprits[tile] = ending
        with code.when(system.discrete > 0):
            start = ending.time
            EsdirkStep(code, system, start, 0 * start, run.end, floors, run.tolerance).apply_map()
            run.times[tile] = run.end
            run.outcomes[tile] = Outcome.REACHED
        failed = run.outcomes[tile] > Outcome.REACHED
        for i in code.range(system.length):
            run.results[tile * system.length + i] = failed.choose(float("nan"), system.current[i])
        give_up = (run.stop_at_failure > 0) & failed.any()
        max_steps.value = give_up.choose(0, max_steps.value)


def _set_initial_values(code: Code, system: IntegratorRecord) -> None:
    """Start from the states that are in the workspace, and from the sensitivities [I, 0]."""
    states = system.state_count
    for i in code.range(system.length):
        system.current[i] = (i < states).choose(system.work[i.smaller(states - 1)], 0)
    for i in code.range(states.smaller(system.sensitivity_count)):
        system.current[(i + 1) * states + i] = 1


def _advance(
    code: Code,
    system: IntegratorRecord,
    hybrid: HybridRecord | None,
    tile: Value,
    run: _Run,
    max_steps: Value,
) -> _Ending:
    """Step one tile toward the end."""
    end = run.end
    floors = system.floors + tile * system.length
    longest = end / system.min_steps
    t = code.variable(0)
    h = code.variable(longest)
    steps = code.variable(0, INT)
    running = code.variable(1, FLAGS)
    if hybrid:
        crossings = CrossingFinder(code, system, hybrid, run.tolerance)
        transitions = Transitions(code, system, hybrid, t, end, tile)
        transitions.settle(running.value)
        running.value = transitions.goes_on
    guard = _PulseGuard(code, system, end)
    with code.while_loop(lambda: running.value.any() & (steps.value < max_steps)):
        remaining = end - t.value
        length = (_STRETCH * h.value >= remaining).choose(remaining, h.value)
        length = guard.shorten(t.value, crossings.limit(length) if hybrid else length)
        is_last = length >= remaining
        reached = is_last.choose(end, t.value + length)
        error = EsdirkStep(code, system, t.value, length, end, floors, run.tolerance).attempt()

        # Across a jump in the rates, a step as short as rounding allows has to do.
        shortest = _MIN_RELATIVE_STEP * t.value + _MIN_STEP
        forced = h.value <= shortest
        accepted = running.value & ((error <= 1) | (forced & (error < _MAX_FORCED_ERROR)))
        if hybrid:
            accepted &= ~crossings.overshoots(reached, length, shortest, accepted & ~forced)
            interpolation_error = crossings.interpolation_error(t.value, length)
            accepted &= interpolation_error <= 1
            error = error.larger(interpolation_error)
        for i in code.range(system.length):
            system.current[i] = accepted.choose(system.stage[i], system.current[i])
        t.value = accepted.choose(reached, t.value)
        running.value &= (accepted & ~is_last) | (~accepted & ~forced)

        proposed = _growth(code, error) * length
        if hybrid:
            proposed = crossings.resumed(proposed, transitions.after_step(accepted))
            running.value &= transitions.goes_on
        h.value = running.value.choose(proposed.larger(shortest).smaller(longest), 0)
        steps.value += 1

    failure = running.value.choose(Outcome.TOO_MANY_STEPS, Outcome.NOT_FINITE)
    outcome = (t.value >= end).choose(Outcome.REACHED, failure)
    if not hybrid:
        return _Ending(t.value, outcome, 0 * t.value)
    transitions.on_arrival()
    failure = transitions.failure.value
    return _Ending(t.value, (failure > 0).choose(failure, outcome), transitions.culprit.value)


def _growth(code: Code, squared_error: Value) -> Value:
    """Return the next step's length over this one's. An error of NaN gives the least."""
    root = squared_error
    for _ in range(3):  # the error's square goes as the eighth power of the length
        root = code.intrinsic("sqrt", root)
    return (root < _SAFETY / _MIN_GROWTH).choose(_SAFETY / root, _MIN_GROWTH).smaller(_MAX_GROWTH)
