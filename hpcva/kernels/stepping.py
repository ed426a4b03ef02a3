"""The integrator's routines, in which every lane has its own step length.

The steps are those of `esdirk`. After a step of length h whose error is `err` in units of the
tolerance, the next has the length

    h min(5, max(0.1, 0.9 err^(−1/4)))

which is the elementary controller (Hairer, Nørsett and Wanner, 1993, section II.4). No step passes
over a pulse in time, since the monitors of `pulses` check each one before it is tried.

The steps of a `hybrid` system also end at its `crossings`, where it makes its `transitions`. Such a
system has a routine of its own, so that the others pay nothing for it.
"""

from typing import Any, NamedTuple, Protocol

from hpcva.kernels.crossings import CrossingFinder
from hpcva.kernels.esdirk import EsdirkStep, IntegratorRecord
from hpcva.kernels.heartbeat import Heartbeat
from hpcva.kernels.hybrid import HybridRecord, Outcome
from hpcva.kernels.ir import FLAGS, INT, Code, Int, Real, Reals, Value, Vectors
from hpcva.kernels.machine import Routine
from hpcva.kernels.pulses import MAX_CHANGE
from hpcva.kernels.transitions import Transitions

_SAFETY = 0.9  # a step aims below the tolerance, so that few are rejected
_MIN_GROWTH = 0.1  # of a step's length: a large error says little of the right one
_MAX_GROWTH = 5  # and so does a small one
_STRETCH = 1.05  # a step grows by up to this factor to reach the end, and so leaves no sliver
_MIN_RELATIVE_STEP = 1e-14  # of the time, which a shorter step would hardly change in doubles
_MIN_STEP = 1e-60  # which takes that bound's place at time zero
_MAX_FORCED_ERROR = 1e12  # squared: a shortest step that errs more is at a pole, not at a jump
_MIN_PULSE_STEP = 1e-12  # of a run: the step at which the search for a pulse ends
_MAX_CUTS_IN_A_ROW = 300  # steps that monitors shorten: no pulse needs so many, but wide bounds may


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


class Ending(NamedTuple):
    """How the lanes of one tile have ended, as in a `FlowMap`."""

    time: Value
    outcome: Value
    culprit: Value


class Follower(Protocol):
    """Writes code that goes along with the steps of a tile whose lanes are all alike."""

    def attempt(self, t: Value, h: Value) -> Value | float:
        """Follow the step that was just tried, and return a squared error to add to its own."""

    def accept(self) -> None:
        """Keep the result of the last attempt."""


def _write_smooth(code: Code, system: IntegratorRecord, *arguments: Any) -> None:
    _integrate(code, system, None, _Run(*arguments))


def _write_hybrid(code: Code, system: IntegratorRecord, hybrid: HybridRecord, *rest: Any) -> None:
    _integrate(code, system, hybrid, _Run(*rest))


_RUN_KINDS = (Reals, Int, Int, Int, Real, Real, Vectors, Vectors, Vectors, Vectors)
integrate_smooth = Routine(_write_smooth, (IntegratorRecord, *_RUN_KINDS))
integrate_hybrid = Routine(_write_hybrid, (IntegratorRecord, HybridRecord, *_RUN_KINDS))


def _integrate(
    code: Code, system: IntegratorRecord, hybrid: HybridRecord | None, run: _Run
) -> None:
    """Integrate a range of tiles in turn. To stop at a failure, it allows the rest no steps."""
    max_steps = code.variable((system.discrete > 0).choose(0, system.max_steps), INT)
    heartbeat = Heartbeat(code, system.beat)
    for tile in system.inputs.load_tiles(code, run.z, system.work, run.start_tile, run.stop_tile):
        set_initial_values(code, system)
        floors = system.floors + tile * system.length
        ending = advance(
            code, system, tile, run.end, run.tolerance, max_steps.value, heartbeat, hybrid
        )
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


def set_initial_values(code: Code, system: IntegratorRecord) -> None:
    """Start from the states that are in the workspace, and from the sensitivities [I, 0]."""
    states = system.state_count
    for i in code.range(system.length):
        system.current[i] = (i < states).choose(system.work[i.smaller(states - 1)], 0)
    for i in code.range(states.smaller(system.sensitivity_count)):
        system.current[(i + 1) * states + i] = 1


def advance(
    code: Code,
    system: IntegratorRecord,
    tile: Value,
    end: Value,
    tolerance: Value,
    max_steps: Value,
    heartbeat: Heartbeat,
    hybrid: HybridRecord | None = None,
    follower: Follower | None = None,
) -> Ending:
    """Step one tile toward the end."""
    floors = system.floors + tile * system.length
    longest = end / system.min_steps
    t = code.variable(0)
    h = code.variable(longest)
    steps = code.variable(0, INT)
    running = code.variable(1, FLAGS)
    if hybrid:
        crossings = CrossingFinder(code, system, hybrid, tolerance)
        transitions = Transitions(code, system, hybrid, t, end, tile)
        transitions.settle(running.value)
        running.value = transitions.goes_on
    guard = _PulseGuard(code, system, end)
    with code.while_loop(lambda: running.value.any() & (steps.value < max_steps) & heartbeat.alive):
        remaining = end - t.value
        length = (_STRETCH * h.value >= remaining).choose(remaining, h.value)
        length = guard.shorten(t.value, crossings.limit(length) if hybrid else length)
        is_last = length >= remaining
        reached = is_last.choose(end, t.value + length)
        error = EsdirkStep(code, system, t.value, length, end, floors, tolerance).attempt()

        # Across a jump in the rates, a step as short as rounding allows has to do.
        shortest = _MIN_RELATIVE_STEP * t.value + _MIN_STEP
        forced = h.value <= shortest
        bearable = forced.choose(_MAX_FORCED_ERROR, 1)
        if follower:
            error = _followed(code, follower, t.value, length, error, bearable)
        accepted = running.value & (error <= bearable)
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
        heartbeat.count(system.length + system.jacobian_entries)

    failure = running.value.choose(Outcome.TOO_MANY_STEPS, Outcome.NOT_FINITE)
    outcome = (t.value >= end).choose(Outcome.REACHED, failure)
    if not hybrid:
        return Ending(t.value, outcome, 0 * t.value)
    transitions.on_arrival()
    failure = transitions.failure.value
    return Ending(t.value, (failure > 0).choose(failure, outcome), transitions.culprit.value)


def _followed(
    code: Code, follower: Follower, t: Value, h: Value, error: Value, bearable: Value
) -> Value:
    """Let a follower take a step, unless the states have failed it, and return the joint error."""
    joint = code.variable(error)
    with code.when((error <= bearable).any()):
        joint.value += follower.attempt(t, h)
    with code.when((joint.value <= bearable).any()):
        follower.accept()
    return joint.value


def _growth(code: Code, squared_error: Value) -> Value:
    """Return the next step's length over this one's. An error of NaN gives the least."""
    root = squared_error
    for _ in range(3):  # the error's square goes as the eighth power of the length
        root = code.intrinsic("sqrt", root)
    return (root < _SAFETY / _MIN_GROWTH).choose(_SAFETY / root, _MIN_GROWTH).smaller(_MAX_GROWTH)
