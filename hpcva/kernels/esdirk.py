"""One step of the Runge-Kutta method ESDIRK4(3)6L[2]SA (Kennedy and Carpenter, 2003).

It is the implicit part of that paper's additive pair ARK4(3)6L[2]SA. It has order 4, an embedded
estimate of order 3, an explicit first stage and five implicit ones. It is L-stable and stiffly
accurate, so the last stage is the step's result.

For dx/dt = f(t, x, p) and a step of length h from xₙ, stage i solves

    Xᵢ = Eᵢ + h γ f(t + cᵢ h, Xᵢ, p),    where Eᵢ = xₙ + h Σ_{j<i} aᵢⱼ kⱼ,

by a simplified Newton iteration with the matrix I − h γ J, where J = ∂f/∂x. The stage's rate
is then kᵢ = (Xᵢ − Eᵢ) / (h γ), which does not magnify the iteration's error as f would.

The forward sensitivities S = dx/dp obey dS/dt = J S + ∂f/∂p. They go through the same stages, each
of which is one linear solve with the Jacobian at that stage's converged states:

    (I − h γ J) Sᵢ = Eᵢ + h γ ∂f/∂p

They count in the error as the states do.
"""

import numpy as np

from hpcva.kernels.blocks import InputsRecord
from hpcva.kernels.ir import INT, Code, Int, Reals, Value, Vectors
from hpcva.kernels.machine import Record
from hpcva.kernels.program import ProgramRecord
from hpcva.kernels.sparse_lu import SparseLU

STAGES = 6
GAMMA = 1 / 4
# The Butcher matrix a. Its last row is also the weights b of the result.
TABLEAU = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 4, GAMMA, 0, 0, 0, 0],
    [8611 / 62500, -1743 / 31250, GAMMA, 0, 0, 0],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA, 0, 0],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
     2285395 / 8070912, GAMMA, 0],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA],
])  # fmt: skip
# The weights of the estimate of order 3.
EMBEDDED = np.array([
    4586570599 / 29645900160, 0, 178811875 / 945068544,
    814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920,
])  # fmt: skip
# What the code reads: the matrix a, then the weights of the error, and then the abscissae c.
COEFFICIENTS = np.vstack([TABLEAU, TABLEAU[-1] - EMBEDDED, TABLEAU.sum(axis=1)])
ERROR_ROW = STAGES
ABSCISSA_ROW = STAGES + 1

_MAX_NEWTON_ITERATIONS = 8  # a stage that needs more is cheaper with a shorter step
_NEWTON_MARGIN = 10  # its last correction is so many times below the tolerance, to add little error


class IntegratorRecord(Record):
    """An `Integrator` as its routine sees it: the equations, the settings and the work arrays.

    A state vector has `length` entries: the states, and then their sensitivities to each of the
    variables in turn. The states are the first variables, so S begins as [I, 0].
    """

    inputs: InputsRecord
    rates: ProgramRecord  # f
    linearised: ProgramRecord  # f, with its derivatives
    monitors: ProgramRecord  # of pulses
    monitor_count: Int
    monitor_end_slot: Int  # of the time at which a monitored interval ends
    monitor_sizes: Vectors  # over the whole run
    newton_matrix: SparseLU  # I − h γ J
    time_slot: Int
    state_count: Int
    sensitivity_count: Int  # of variables, which is zero if no sensitivities are wanted
    length: Int
    jacobian_entries: Int  # how many of the derivatives are J's, which come before ∂f/∂p's
    min_steps: Int
    max_steps: Int
    discrete: Int
    beat: Int  # of the `Heartbeat`
    floors: Vectors  # a state vector for each tile
    coefficients: Reals
    work: Vectors  # the programs' workspace
    stage_rates: Vectors  # the state vector k of every stage
    current: Vectors  # xₙ
    stage: Vectors  # X
    explicit: Vectors  # E
    correction: Vectors  # of a Newton iteration


class EsdirkStep:
    """Writes the code for one step of length h from time t, both of which differ between lanes.

    The error of entry i is measured against tolerance × (|xᵢ| + floors[i]).
    """

    def __init__(
        self,
        code: Code,
        system: IntegratorRecord,
        t: Value,
        h: Value,
        end: Value,
        floors: Vectors,
        tolerance: Value,
    ) -> None:
        self._code = code
        self._system = system
        self._t = t
        self._h = h
        self._end = end
        self._floors = floors
        self._tolerance = tolerance

    def attempt(self) -> Value:
        """Take the step into `stage`. Return its error's squared norm, in units of the tolerance.

        That is above 1, or NaN, wherever a Newton iteration has not converged.
        """
        code = self._code
        system = self._system
        h_gamma = self._h * GAMMA
        self._first_stage()
        error = code.variable(0)
        for stage in code.range(1, STAGES):
            time = self._t + self._h * system.coefficients[ABSCISSA_ROW * STAGES + stage]
            # Past the end, even by rounding, the rates may have no value.
            system.work[system.time_slot] = time.smaller(self._end)
            for i in code.range(system.length):
                system.explicit[i] = system.current[i] + self._weighted_rates(stage, stage, i)
            error.value += self._solve_states(system.stage_rates + (stage - 1) * system.length)
            with code.when(system.sensitivity_count > 0):
                self._linearise()
                self._solve_sensitivities()
            inverse = 1 / h_gamma
            for i in code.range(system.length):
                rate = (system.stage[i] - system.explicit[i]) * inverse
                system.stage_rates[stage * system.length + i] = rate
        for i in code.range(system.length):
            error.value += self._scaled_square(self._weighted_rates(ERROR_ROW, STAGES, i), i)
        return error.value

    def apply_map(self) -> None:
        """Take a discrete model's step in `current`: its "rates" are the next states themselves."""
        system = self._system
        self._first_stage()
        for i in self._code.range(system.length):
            system.current[i] = system.stage_rates[i]

    def _first_stage(self) -> None:
        """Find the rates f and J S + ∂f/∂p at the step's start, and factorise Newton's matrix."""
        code = self._code
        system = self._system
        program = system.linearised
        for i in code.range(system.length):
            system.stage[i] = system.current[i]
        system.work[system.time_slot] = self._t
        self._linearise()

        for i in code.range(system.length):
            system.stage_rates[i] = 0
        for i in code.range(system.state_count):
            system.stage_rates[i] = system.work[program.values[i]]
        for column in code.range(1, system.sensitivity_count + 1):
            rates = system.stage_rates + column * system.state_count
            sensitivities = system.current + column * system.state_count
            for entry in code.range(system.jacobian_entries):
                rates[program.rows[entry]] += (
                    system.work[program.derivatives[entry]] * sensitivities[program.columns[entry]]
                )
        with code.when(system.sensitivity_count > 0):
            self._add_parameter_derivatives(system.stage_rates, 1)

    def _solve_states(self, previous_rates: Vectors) -> Value:
        """Solve for a stage's states. Return zero where that converged, or else a squared error.

        The first iteration takes the previous stage's rates for f, and so costs no evaluation. A
        lane that has converged stands still, so its result does not depend on the other lanes.
        """
        code = self._code
        system = self._system
        correction = system.correction
        h_gamma = self._h * GAMMA
        for i in code.range(system.state_count):
            correction[i] = system.explicit[i] + h_gamma * previous_rates[i] - system.stage[i]
        system.newton_matrix.solve(code, correction)
        for i in code.range(system.state_count):
            system.stage[i] += correction[i]

        error = code.variable(float("inf"))
        count = code.variable(0, INT)
        with code.while_loop(
            lambda: (error.value > 1).any() & (count.value < _MAX_NEWTON_ITERATIONS)
        ):
            self._evaluate(system.rates)
            for i in code.range(system.state_count):
                correction[i] = (
                    system.explicit[i]
                    + h_gamma * system.work[system.rates.values[i]]
                    - system.stage[i]
                )
            system.newton_matrix.solve(code, correction)
            unconverged = error.value > 1
            squares = code.variable(0)
            for i in code.range(system.state_count):
                system.stage[i] += unconverged.choose(correction[i], 0)
                squares.value += self._scaled_square(correction[i], i)
            error.value = unconverged.choose(_NEWTON_MARGIN**2 * squares.value, error.value)
            count.value += 1
        return (error.value <= 1).choose(0, error.value)

    def _solve_sensitivities(self) -> None:
        """Solve (I − h γ J) S = E + h γ ∂f/∂p for a stage's sensitivities, a column at a time."""
        code = self._code
        system = self._system
        for i in code.range(system.state_count, system.length):
            system.stage[i] = system.explicit[i]
        self._add_parameter_derivatives(system.stage, self._h * GAMMA)
        for column in code.range(1, system.sensitivity_count + 1):
            system.newton_matrix.solve(code, system.stage + column * system.state_count)

    def _add_parameter_derivatives(self, target: Vectors, factor: Value | float) -> None:
        """Add a multiple of ∂f/∂p to the sensitivities of a state vector."""
        system = self._system
        program = system.linearised
        for entry in self._code.range(system.jacobian_entries, program.derivative_count):
            i = (program.columns[entry] + 1) * system.state_count + program.rows[entry]
            target[i] += system.work[program.derivatives[entry]] * factor

    def _weighted_rates(self, row: Value | int, stages: Value | int, i: Value) -> Value:
        """Return entry i of h Σ wⱼ kⱼ over the first few stages, with a row of coefficients w."""
        code = self._code
        system = self._system
        total = code.variable(0)
        for j in code.range(stages):
            weight = system.coefficients[row * STAGES + j]
            rate = system.stage_rates[j * system.length + i]
            total.value = code.fma(weight, rate, total.value)
        return self._h * total.value

    def _scaled_square(self, error: Value, i: Value) -> Value:
        """Return the square of an error in entry i, in units of what is tolerated there."""
        size = abs(self._system.current[i]).larger(abs(self._system.stage[i])) + self._floors[i]
        scaled = error / (self._tolerance * size)
        return scaled * scaled

    def _evaluate(self, program: ProgramRecord) -> None:
        """Run a program at the stage's states."""
        for i in self._code.range(self._system.state_count):
            self._system.work[i] = self._system.stage[i]
        program.evaluate(self._code, self._system.work)

    def _linearise(self) -> None:
        """Find f and its derivatives at the stage's states, and factorise I − h γ J."""
        system = self._system
        self._evaluate(system.linearised)
        system.linearised.apply_chain_rule(self._code, system.work)
        system.newton_matrix.factorise(self._code, system.work, self._h * GAMMA)
