"""The sensitivities across a transition of a hybrid system.

A function g that crosses zero does so at a time τ that depends on the variables p. With the
sensitivities S = dx/dp, and with ġ the function's slope along the solution,

    dτ/dp = −(∂g/∂x S + ∂g/∂p) / ġ

If the rates are f⁻ before and f⁺ after, and the states jump to J(t, x, p), then

    S⁺ = ∂J/∂x S + ∂J/∂p + (∂J/∂x f⁻ + ∂J/∂t − f⁺) dτ/dp

This is the saltation matrix at work (Aizerman and Gantmacher, 1958; Hiskens and Pai, 2000). Through
a cascade of jumps, the *velocity* ∂J/∂x f⁻ + ∂J/∂t is carried along as S is.
"""

from hpcva.kernels.esdirk import IntegratorRecord
from hpcva.kernels.hybrid import HybridRecord, evaluate, same
from hpcva.kernels.ir import Code, LocalVariable, Value, Vectors
from hpcva.kernels.program import ProgramRecord


class Saltation:
    """Writes that code for one run, whose time is `t`. It is for runs that have sensitivities."""

    def __init__(
        self, code: Code, system: IntegratorRecord, hybrid: HybridRecord, t: LocalVariable
    ) -> None:
        self._code = code
        self._system = system
        self._hybrid = hybrid
        self._t = t
        for column in code.range(system.sensitivity_count):
            hybrid.delays[column] = 0

    def add_delays(self, leader: Value, delays: Vectors) -> None:
        """Add dτ/dp to some `delays`, for the function whose number, from 1, is in `leader`."""
        code = self._code
        system = self._system
        program = self._hybrid.gradients
        self._linearise(program)
        for entry in code.range(program.derivative_count):
            row = program.rows[entry]
            leads = same(leader, row + 1)
            factor = -system.work[program.derivatives[entry]] / self._hybrid.slopes[row]
            variable = program.columns[entry]
            with code.when(variable >= system.state_count):
                delays[variable] += leads.choose(factor, 0)
            with code.when(variable < system.state_count):
                for column in code.range(system.sensitivity_count):
                    sensitivity = self._column(system.current, column)[variable]
                    delays[column] += leads.choose(factor * sensitivity, 0)

    def jump(self, lanes: Value) -> None:
        """Put ∂J/∂x S + ∂J/∂p in `stage`, and advance the velocity. `correction` has ∂J/∂t."""
        code = self._code
        system = self._system
        program = self._hybrid.jump_jacobian
        velocity = self._hybrid.velocity
        self._linearise(program)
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

    def finish(self, lanes: Value) -> None:
        """End any crossing of some lanes, by adding (velocity − f⁺) dτ/dp to the sensitivities."""
        code = self._code
        system = self._system
        delays = self._hybrid.delays
        evaluate(code, system, system.rates, system.current, self._t.value)
        for column in code.range(system.sensitivity_count):
            moves = lanes & (abs(delays[column]) > 0)
            sensitivities = self._column(system.current, column)
            for i in code.range(system.state_count):
                change = self._hybrid.velocity[i] - system.work[system.rates.values[i]]
                sensitivities[i] += moves.choose(change * delays[column], 0)
            delays[column] = lanes.choose(0, delays[column])

    def _column(self, vector: Vectors, variable: Value) -> Vectors:
        """Return the part of a state vector that has the sensitivities to one variable."""
        return vector + (variable + 1) * self._system.state_count

    def _linearise(self, program: ProgramRecord) -> None:
        system = self._system
        evaluate(self._code, system, program, system.current, self._t.value)
        program.apply_chain_rule(self._code, system.work)
