"""What a hybrid system does at one moment: its branches change, and its states jump.

The transition goes one change at a time. A branch follows its function's value, if a jump has
changed that; else the jump map acts, if it has anything to do; else a function crosses its surface.

A run with sensitivities also notes its two *walls*: how long before its end the last crossing came,
and how long after it the next would come, each with its derivatives. Where one of those is zero,
the states at the end may jump as the variables change.
"""

import sys
from contextlib import AbstractContextManager

from hpcva.kernels.esdirk import IntegratorRecord
from hpcva.kernels.hybrid import INSTANT, WALLS, HybridRecord, Outcome, evaluate, same
from hpcva.kernels.ir import FLAGS, Code, LocalVariable, Value
from hpcva.kernels.program import ProgramRecord
from hpcva.kernels.saltation import Saltation

_MAX_BURST = 2_000  # changes in hardly any time, beyond which the system chatters
_CROSSING_COUNTS = 10  # as so many changes, since no cascade needs many crossings
_BURST_TIME = 1e-6  # of a run: hardly any time
_SIGNALS = 3  # the first values of the jump's program
_NAN = float("nan")


class Transitions:
    """Writes the code for the transitions of one run, whose time is `t`.

    Attributes:
        failure: The `Outcome` of a lane that cannot go on, and 0 in the others.
        culprit: The number of the event that acted last, or minus that of the function that
            crossed last if no event has acted lately. Both count from 1.
    """

    def __init__(
        self,
        code: Code,
        system: IntegratorRecord,
        hybrid: HybridRecord,
        t: LocalVariable,
        end: Value,
        tile: Value,
    ) -> None:
        self._code = code
        self._system = system
        self._hybrid = hybrid
        self._t = t
        self._end = end
        self._burst = code.variable(0)
        self._burst_start = code.variable(0)
        self.failure = code.variable(0)
        self.culprit = code.variable(0)
        for j in code.range(hybrid.count):
            hybrid.values[j] = _NAN  # so that each is read anew
        self._saltation = Saltation(code, system, hybrid, t)
        width = system.sensitivity_count + 1
        self._walls = hybrid.walls + tile * WALLS * width
        for entry in code.range(WALLS * width):
            self._walls[entry] = 0
        self._walls[0] = self._walls[width] = float("inf")

    @property
    def goes_on(self) -> Value:
        """The lanes that have neither failed nor reached the end."""
        return (self._t.value < self._end) & (self.failure.value <= 0)

    def after_step(self, accepted: Value) -> Value:
        """Make any transition that is due where a step has ended, and return the lanes with one."""
        due = accepted & (self._read(flowed=True) | (self._leader() > 0))
        self.settle(due)
        return due

    def on_arrival(self) -> None:
        """Make the transitions that follow from what changes at the very end."""
        with self._if_differentiated():
            self._note_next_wall()
        self._system.work[self._hybrid.arrived_slot] = 1
        self.settle((self._t.value >= self._end) & (self.failure.value <= 0))

    def settle(self, lanes: Value) -> None:
        """Change branches and states, one thing at a time, until nothing is left to change."""
        code = self._code
        busy = code.variable(lanes, FLAGS)
        with code.while_loop(lambda: busy.value.any()):
            self._count(busy.value)
            idle = code.variable(busy.value & ~self._read(flowed=False), FLAGS)
            idle.value &= ~self._jump(idle.value)
            with code.when(idle.value.any()):
                with self._if_differentiated():
                    self._saltation.finish(idle.value)
                leader = idle.value.choose(self._leader(), 0)
                busy.value &= ~idle.value | (leader > 0)
                with code.when((leader > 0).any()):
                    self._cross(leader)
            busy.value &= self.failure.value <= 0

    def _count(self, lanes: Value) -> None:
        """Count one more change, and fail the lanes that have made too many in too short a time."""
        fresh = lanes & (self._t.value > self._burst_start.value + _BURST_TIME)
        self._burst_start.value = fresh.choose(self._t.value, self._burst_start.value)
        self.culprit.value = fresh.choose(0, self.culprit.value)
        self._burst.value = fresh.choose(0, self._burst.value) + lanes.choose(1, 0)
        self._fail(lanes & (self._burst.value > _MAX_BURST), Outcome.CHATTERS)

    def _fail(self, lanes: Value, outcome: Outcome) -> None:
        self.failure.value = lanes.choose(outcome, self.failure.value)

    def _read(self, flowed: bool) -> Value:
        """Read the functions at the current states. Return the lanes in which a branch changes.

        A function whose value has changed takes the branch of that value. But if the states have
        `flowed` there, one that is on its surface waits for `_cross`.
        """
        code = self._code
        hybrid = self._hybrid
        work = self._system.work
        self._evaluate(hybrid.switching)
        switched = code.variable(0, FLAGS)
        for j in code.range(hybrid.count):
            reading = hybrid.evaluated(work, j)
            old = work[hybrid.branch_slot + j]
            kept = same(reading.value, hybrid.values[j])
            if flowed:
                waits = (abs(reading.value) <= reading.band) | reading.toward(old).leaves
                kept |= waits & old.finite()
            margin = reading.value + reading.band
            new = kept.choose(old, (margin >= 0).choose(1, (margin < 0).choose(0, _NAN)))
            switched.value |= ~same(new, old) & (new.finite() | old.finite())
            work[hybrid.branch_slot + j] = new
            hybrid.values[j], hybrid.slopes[j], hybrid.sizes[j] = reading
        return switched.value

    def _leader(self) -> Value:
        """Return the number, from 1, of the function that is the next to cross, or else 0.

        Those that rise to their surface go before those that fall from it. At the end of the run,
        the latter are left for the next.
        """
        code = self._code
        leaders = [code.variable(0), code.variable(0)]
        for j in code.reversed_range(self._hybrid.count):
            for branch, leader in enumerate(leaders):
                leader.value = self._leaves(j, branch).choose(j + 1, leader.value)
        rising, falling = (leader.value for leader in leaders)
        return ((rising > 0) | (self._t.value >= self._end)).choose(rising, falling)

    def _leaves(self, j: Value, branch: Value | int) -> Value:
        """Return whether a function has this branch, and is leaving it."""
        held = self._system.work[self._hybrid.branch_slot + j]
        return same(held, branch) & self._hybrid.held(j).toward(held).leaves

    def _cross(self, leader: Value) -> None:
        """Change the branch of the leader, and of all that cross in its direction with it."""
        code = self._code
        hybrid = self._hybrid
        branches = self._system.work + hybrid.branch_slot
        crossing = leader > 0
        branch = code.variable(0)
        distance = code.variable(0)
        for j in code.range(hybrid.count):
            leads = same(leader, j + 1)
            reading = hybrid.held(j).toward(branches[j])
            beyond = sys.float_info.epsilon * (reading.size + abs(reading.slope))
            branch.value = leads.choose(branches[j], branch.value)
            distance.value = leads.choose(-(reading.value + beyond) / reading.slope, distance.value)
        self._reach_surface(crossing, distance.value)
        with self._if_differentiated():
            self._saltation.add_delays(leader, hybrid.delays)
            self._note_last_wall(crossing)
        self._read(flowed=True)
        for j in code.range(hybrid.count):
            crosses = crossing & (self._leaves(j, branch.value) | same(leader, j + 1))
            branches[j] = crosses.choose(1 - branch.value, branches[j])
        self._burst.value += crossing.choose(_CROSSING_COUNTS, 0)
        self.culprit.value = (crossing & (self.culprit.value <= 0)).choose(
            -leader, self.culprit.value
        )

    def _reach_surface(self, lanes: Value, distance: Value) -> None:
        """Take Euler's step of an instant at most, to a rounding error beyond the surface."""
        system = self._system
        length = distance.larger(-INSTANT).smaller(INSTANT)
        self._evaluate(system.rates)
        for i in self._code.range(system.state_count):
            rate = system.work[system.rates.values[i]]
            self._hybrid.velocity[i] = lanes.choose(rate, self._hybrid.velocity[i])
            system.current[i] += (lanes & rate.finite()).choose(length * rate, 0)
        t = self._t.value
        moved = (t + length).larger(0).smaller(self._end)
        self._t.value = (lanes & (t < self._end)).choose(moved, t)

    def _jump(self, lanes: Value) -> Value:
        """Apply the jump map once in those of some lanes where it is active, and return them."""
        code = self._code
        system = self._system
        program = self._hybrid.jump
        self._evaluate(program)
        active, actor, overflow = (system.work[program.values[k]] for k in range(_SIGNALS))
        self._fail(lanes & ~active.finite(), Outcome.NOT_FINITE)
        acting = lanes & (active > 0)
        with code.when(acting.any()):
            self._fail(acting & (overflow > 0), Outcome.QUEUE_FULL)
            blamed = actor.larger(overflow)
            self.culprit.value = (acting & (blamed > 0)).choose(blamed, self.culprit.value)
            outputs = program.values + _SIGNALS
            for i in code.range(system.state_count):
                system.stage[i] = system.work[outputs[i]]
                system.correction[i] = system.work[outputs[system.state_count + i]]
            with self._if_differentiated():
                self._saltation.jump(acting)
            for i in code.range(system.length):
                system.current[i] = acting.choose(system.stage[i], system.current[i])
        return acting

    def _note_last_wall(self, crossing: Value) -> None:
        """Note a crossing's distance from the end, and that distance's derivatives."""
        wall = self._walls
        wall[0] = crossing.choose(self._end - self._t.value, wall[0])
        for column in self._code.range(self._system.sensitivity_count):
            wall[column + 1] = crossing.choose(-self._hybrid.delays[column], wall[column + 1])

    def _note_next_wall(self) -> None:
        """Note the same for the crossing that the functions' slopes say will come next."""
        code = self._code
        hybrid = self._hybrid
        wall = self._walls + (self._system.sensitivity_count + 1)
        leader = code.variable(0)
        for j in code.range(hybrid.count):
            reading = hybrid.held(j).toward(self._system.work[hybrid.branch_slot + j])
            distance = -reading.value / reading.slope
            sooner = (reading.slope < 0) & (distance < wall[0])
            wall[0] = sooner.choose(distance, wall[0])
            leader.value = sooner.choose(j + 1, leader.value)
        self._saltation.add_delays(leader.value, wall + 1)

    def _if_differentiated(self) -> AbstractContextManager[None]:
        return self._code.when(self._system.sensitivity_count > 0)

    def _evaluate(self, program: ProgramRecord) -> None:
        evaluate(self._code, self._system, program, self._system.current, self._t.value)
