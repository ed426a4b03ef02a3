"""The derivative of one step of `esdirk`, applied to many directions or transposed.

All lanes here take the same step. Once a step has found its stages, their Jacobians do not
depend on one another. So each lane takes one stage, and one evaluation and one factorisation of
Mᵢ = I − h γ Jᵢ serve them all. With Pᵢ = ∂f/∂p at stage i, a tangent (S, δp) then goes through

    K₀ = J₀ S + P₀ δp,    Eᵢ = S + h Σ_{j<i} aᵢⱼ Kⱼ,    Mᵢ Sᵢ = Eᵢ + h γ Pᵢ δp,    h γ Kᵢ = Sᵢ − Eᵢ

The discrete adjoint is the transpose of those statements, taken from the last to the first (Sandu,
2006, On the properties of Runge-Kutta discrete adjoints).
"""

import numpy as np

from hpcva.kernels.esdirk import ABSCISSA_ROW, COEFFICIENTS, ERROR_ROW, GAMMA, STAGES
from hpcva.kernels.esdirk import IntegratorRecord as System
from hpcva.kernels.ir import (
    BUNDLE,
    BUNDLE_SIZE,
    INT,
    LANES,
    REAL,
    Bundles,
    Code,
    Int,
    Lane,
    Reals,
    Value,
    Vectors,
)
from hpcva.kernels.machine import Record

_LANE_STAGES = np.minimum(np.arange(LANES), STAGES - 1)  # the spare lanes repeat the last


def _find_stages(code: Code, system: System, t: Value, h: Value, states: Vectors) -> Value:
    """Write the states of the step that was just tried, a stage in each lane. Return the times."""
    weights = [h * code.vector(column) for column in COEFFICIENTS[_LANE_STAGES].T]
    for i in code.range(system.state_count):
        total = system.current[i]
        for j, weight in enumerate(weights):
            total = code.fma(weight, system.stage_rates[j * system.length + i], total)
        states[i] = total
    return (t + h * code.vector(list(COEFFICIENTS[ABSCISSA_ROW, _LANE_STAGES]))).smaller(1)


def _linearise(code: Code, system: System, times: Value, h: Value) -> None:
    """Find every Jᵢ and Pᵢ at the stages that are in the workspace, and factorise every Mᵢ."""
    system.work[system.time_slot] = times
    system.linearised.evaluate(code, system.work)
    system.linearised.apply_chain_rule(code, system.work)
    system.newton_matrix.factorise(code, system.work, h * GAMMA)


class TangentRecord(Record):
    """The work arrays for some bundles of directions."""

    count: Int  # of bundles
    current: Bundles  # for each bundle, S and then δp
    proposed: Bundles  # for each bundle, Sᵢ
    stage_rates: Bundles  # one bundle's K at every stage
    errors: Bundles  # one, with each direction's squared error


class Tangents:
    """A `Follower` that carries directions along a run, which ends at time 1.

    Their error in state i is measured against tolerance × (|S| + floors[i]), and the direction
    that errs most counts.
    """

    def __init__(
        self, code: Code, system: System, arrays: TangentRecord, floors: Reals, tolerance: Value
    ) -> None:
        self._code = code
        self._system = system
        self._arrays = arrays
        self._floors = floors
        self._tolerance = tolerance

    def attempt(self, t: Value, h: Value) -> Value:
        code = self._code
        system = self._system
        arrays = self._arrays
        _linearise(code, system, _find_stages(code, system, t, h, system.work), h)
        worst = code.variable(0)
        for bundle in code.range(arrays.count):
            arrays.errors[0] = 0
            self._step(h[0], *self._of_bundle(bundle))
            for k in range(BUNDLE_SIZE // LANES):
                errors = Vectors(code, arrays.errors.name)[k]
                worst.value = worst.value.larger(errors.finite().choose(errors, float("inf")))
        return worst.value.reduce(Value.larger)

    def accept(self) -> None:
        for bundle in self._code.range(self._arrays.count):
            current, proposed = self._of_bundle(bundle)
            for i in self._code.range(self._system.state_count):
                current[i] = proposed[i]

    def _of_bundle(self, bundle: Value) -> tuple[Bundles, Bundles]:
        current = self._arrays.current + bundle * self._system.inputs.variable_count
        return current, self._arrays.proposed + bundle * self._system.state_count

    def _step(self, h: Value, current: Bundles, proposed: Bundles) -> None:
        code = self._code
        system = self._system
        size = system.state_count
        rates = self._arrays.stage_rates
        for i in code.range(size):
            rates[i] = 0
        self._add_products(rates, current, first_entry=0, stage=0, factor=1)
        for stage in code.range(1, STAGES):
            rate = rates + stage * size
            for i in code.range(size):
                rate[i] = proposed[i] = current[i] + h * self._weighted_rates(stage, stage, i)
            self._add_products(proposed, current, system.jacobian_entries, stage, h * GAMMA)
            system.newton_matrix.solve(code, proposed, stage)
            inverse = 1 / (h * GAMMA)
            for i in code.range(size):
                rate[i] = (proposed[i] - rate[i]) * inverse
        for i in code.range(size):
            scale = code.intrinsic("maxnum", abs(current[i]), abs(proposed[i])) + self._floors[i]
            error = h / self._tolerance * self._weighted_rates(ERROR_ROW, STAGES, i) / scale
            self._arrays.errors[0] += error * error

    def _add_products(
        self,
        target: Bundles,
        tangents: Bundles,
        first_entry: Value | int,
        stage: Value | int,
        factor: Value | float,
    ) -> None:
        """Add a multiple of [Jᵢ, Pᵢ] times the tangents, without that matrix's first entries."""
        program = self._system.linearised
        slots = Lane(self._system.work, stage)
        for entry in self._code.range(first_entry, program.derivative_count):
            slope = slots[program.derivatives[entry]] * factor
            target[program.rows[entry]] += slope * tangents[program.columns[entry]]

    def _weighted_rates(self, row: Value | int, stages: Value | int, i: Value) -> Value:
        """Return entry i of Σ wⱼ Kⱼ over the first few stages, with a row of coefficients w."""
        total = self._code.variable(0, BUNDLE)
        for j in self._code.range(stages):
            rate = self._arrays.stage_rates[j * self._system.state_count + i]
            total.value += self._system.coefficients[row * STAGES + j] * rate
        return total.value


class AdjointRecord(Record):
    """The work arrays of an adjoint. A bar marks the derivative of one number by a quantity."""

    tape: Vectors  # for each step, its stages' states, their times, and h
    current: Reals  # S̄ and then δp̄
    explicit: Reals  # Ē at every stage
    multiplier: Reals  # Mᵢ⁻ᵀ S̄ᵢ


class Tape:
    """A `Follower` that stores the steps of a run, and then takes an adjoint back through them."""

    EXTRA_VECTORS = 2  # of a step, beside one for each state

    def __init__(self, code: Code, system: System, arrays: AdjointRecord) -> None:
        self._code = code
        self._system = system
        self._arrays = arrays
        self._count = code.variable(0, INT)

    def attempt(self, t: Value, h: Value) -> float:
        size = self._system.state_count
        stored = self._stored(self._count.value)
        stored[size] = _find_stages(self._code, self._system, t, h, stored)
        stored[size + 1] = h
        return 0

    def accept(self) -> None:
        self._count.value += 1

    def reverse(self) -> None:
        """Take `current` from the end of the run to its start."""
        code = self._code
        system = self._system
        size = system.state_count
        for step in code.reversed_range(self._count.value):
            stored = self._stored(step)
            for i in code.range(size):
                system.work[i] = stored[i]
            _linearise(code, system, stored[size], stored[size + 1])
            self._step(stored[size + 1][0])

    def _stored(self, step: Value) -> Vectors:
        return self._arrays.tape + step * (self._system.state_count + self.EXTRA_VECTORS)

    def _step(self, h: Value) -> None:
        code = self._code
        system = self._system
        size = system.state_count
        current = self._arrays.current
        multiplier = self._arrays.multiplier
        for back in code.range(1, STAGES):
            stage = STAGES - back
            explicit = self._arrays.explicit + stage * size
            is_result = back < 2
            for i in code.range(size):
                through_rate = self._weighted_later(stage, i) / GAMMA
                multiplier[i] = through_rate + is_result.choose(current[i], 0)
                explicit[i] = -through_rate
            system.newton_matrix.solve_transposed(code, multiplier, stage)
            self._add_products(system.jacobian_entries, stage, h * GAMMA)
            for i in code.range(size):
                explicit[i] += multiplier[i]
                current[i] = explicit[i] + is_result.choose(0, current[i])
        for i in code.range(size):
            multiplier[i] = self._weighted_later(0, i)
        self._add_products(first_entry=0, stage=0, factor=h)

    def _add_products(self, first_entry: Value | int, stage: Value | int, factor: Value) -> None:
        """Add a multiple of [Jᵢ, Pᵢ]ᵀ times the multiplier, without that matrix's first entries."""
        program = self._system.linearised
        arrays = self._arrays
        slots = Lane(self._system.work, stage)
        for entry in self._code.range(first_entry, program.derivative_count):
            slope = slots[program.derivatives[entry]] * factor
            arrays.current[program.columns[entry]] += slope * arrays.multiplier[program.rows[entry]]

    def _weighted_later(self, stage: Value | int, i: Value) -> Value:
        """Return entry i of a stage j's K̄ⱼ / h, which is Σ aₗⱼ Ēₗ over the later stages l."""
        total = self._code.variable(0, REAL)
        for later in self._code.range(stage + 1, STAGES):
            explicit = self._arrays.explicit[later * self._system.state_count + i]
            total.value += self._system.coefficients[later * STAGES + stage] * explicit
        return total.value
