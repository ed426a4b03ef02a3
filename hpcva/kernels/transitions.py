"""What a hybrid system does at one moment: its branches change, and its states jump.

A function g that crosses zero does so at a time τ that depends on the variables p. With the
sensitivities S = dx/dp, and with ġ the function's slope along the solution,

    dτ/dp = −(∂g/∂x S + ∂g/∂p) / ġ

If the rates are f⁻ before and f⁺ after, and the states jump to J(t, x, p), then

    S⁺ = ∂J/∂x S + ∂J/∂p + (∂J/∂x f⁻ + ∂J/∂t − f⁺) dτ/dp

which is the saltation matrix at work (Aizerman and Gantmacher, 1958; Hiskens and Pai, 2000). Through
a cascade of jumps, the *velocity* ∂J/∂x f⁻ + ∂J/∂t is carried along as S is.
"""

import sys

from hpcva.kernels.esdirk import IntegratorRecord
from hpcva.kernels.hybrid import INSTANT, HybridRecord, Outcome, evaluate
from hpcva.kernels.ir import FLAGS, Code, LocalVariable, Value, Vectors
from hpcva.kernels.program import ProgramRecord

_MAX_BURST = 2_000  # changes in hardly any time, beyond which the system chatters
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
        for column in code.range(system.sensitivity_count):
            hybrid.delays[column] = 0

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
                self._leave_surface(idle.value)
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
            kept = _same(reading.value, hybrid.values[j])
            if flowed:
                waits = (abs(reading.value) <= reading.band) | reading.toward(old).leaves
                kept |= waits & old.finite()
            margin = reading.value + reading.band
            new = kept.choose(old, (margin >= 0).choose(1, (margin < 0).choose(0, _NAN)))
            switched.value |= ~_same(new, old) & (new.finite() | old.finite())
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
        return _same(held, branch) & self._hybrid.held(j).toward(held).leaves

    def _cross(self, leader: Value) -> None:
        """Change the branch of the leader, and of all that cross in its direction with it."""
        code = self._code
        hybrid = self._hybrid
        branches = self._system.work + hybrid.branch_slot
        crossing = leader > 0
        branch, distance, slope = (code.variable(0) for _ in range(3))
        for j in code.range(hybrid.count):
            leads = _same(leader, j + 1)
            reading = hybrid.held(j).toward(branches[j])
            beyond = sys.float_info.epsilon * (reading.size + abs(reading.slope))
            branch.value = leads.choose(branches[j], branch.value)
            distance.value = leads.choose(-(reading.value + beyond) / reading.slope, distance.value)
            slope.value = leads.choose(hybrid.slopes[j], slope.value)
        self._reach_surface(crossing, distance.value)
        with code.when(self._system.sensitivity_count > 0):
            self._differentiate_time(leader, slope.value)
        self._read(flowed=True)
        for j in code.range(hybrid.count):
            crosses = crossing & (self._leaves(j, branch.value) | _same(leader, j + 1))
            branches[j] = crosses.choose(1 - branch.value, branches[j])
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

    def _differentiate_time(self, leader: Value, slope: Value) -> None:
        """Find dτ/dp of the leader's crossing. The lanes that have none keep theirs."""
        code = self._code
        system = self._system
        program = self._hybrid.gradients
        delays = self._hybrid.delays
        self._evaluate(program)
        program.apply_chain_rule(code, system.work)
        for entry in code.range(program.derivative_count):
            leads = _same(leader, program.rows[entry] + 1)
            factor = -system.work[program.derivatives[entry]] / slope
            variable = program.columns[entry]
            with code.when(variable >= system.state_count):
                delays[variable] += leads.choose(factor, 0)
            with code.when(variable < system.state_count):
                for column in code.range(system.sensitivity_count):
                    sensitivity = self._column(system.current, column)[variable]
                    delays[column] += leads.choose(factor * sensitivity, 0)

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
            with code.when(system.sensitivity_count > 0):
                self._differentiate_jump(acting)
            for i in code.range(system.length):
                system.current[i] = acting.choose(system.stage[i], system.current[i])
        return acting

    def _differentiate_jump(self, lanes: Value) -> None:
        """Put ∂J/∂x S + ∂J/∂p in `stage`, and advance the velocity. `correction` has ∂J/∂t."""
        code = self._code
        system = self._system
        program = self._hybrid.jump_jacobian
        velocity = self._hybrid.velocity
        self._evaluate(program)
        program.apply_chain_rule(code, system.work)
        for i in code.range(system.state_count, system.length):
            system.stage[i] = 0
        for entry in code.range(program.derivative_count):
            derivative = system.work[program.derivatives[entry]]
            row = program.rows[entry]
            variable = program.columns[entry]
            with code.when(variable >= system.state_count):
                self._column(system.stage, variable)[row] += derivative
            with code.when(variable < system.state_count):
                system.correction[row] += derivative * velocity[variable]
                for column in code.range(system.sensitivity_count):
                    sensitivity = self._column(system.current, column)[variable]
                    self._column(system.stage, column)[row] += derivative * sensitivity
        for i in code.range(system.state_count):
            velocity[i] = lanes.choose(system.correction[i], velocity[i])

    def _leave_surface(self, lanes: Value) -> None:
        """End a crossing: add (velocity − f⁺) dτ/dp to the sensitivities."""
        code = self._code
        system = self._system
        delays = self._hybrid.delays
        with code.when(system.sensitivity_count > 0):
            self._evaluate(system.rates)
            for column in code.range(system.sensitivity_count):
                moves = lanes & (abs(delays[column]) > 0)
                for i in code.range(system.state_count):
                    change = self._hybrid.velocity[i] - system.work[system.rates.values[i]]
                    self._column(system.current, column)[i] += moves.choose(
                        change * delays[column], 0
                    )
                delays[column] = lanes.choose(0, delays[column])

    def _column(self, vector: Vectors, variable: Value) -> Vectors:
        """Return the part of a state vector that has the sensitivities to one variable."""
        return vector + (variable + 1) * self._system.state_count

    def _evaluate(self, program: ProgramRecord) -> None:
        evaluate(self._code, self._system, program, self._system.current, self._t.value)


def _same(a: Value, b: Value | int) -> Value:
    """Return where two values are equal, which they are not if either is NaN."""
    return (a <= b) & (a >= b)
