"""A primal-dual interior-point Gauss-Newton method on a sparse Cholesky factorisation.

The solver is named after the factor's shape in time order, but any `HessianFactor` serves it.

It minimises the barrier function, action − μ Σ log(slack), while the barrier parameter μ falls.
A solve with the factor costs a twentieth of an iteration, so each factor is used many times: to
choose μ (Mehrotra, 1992), to steer clear of the bounds (Gondzio, 1996), and to bend the step along
the narrow, curved valleys that a high model precision makes (Transtrum and Sethna, 2012).
"""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.evaluation import Evaluation, Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.solvers.box import Box
from hpcva.solvers.hessian_factor import (
    DAMPINGS,
    HEAVY_DAMPING,
    HessianFactor,
    factorise_damped,
    hessian_factor,
)
from hpcva.solvers.incumbent import offer
from hpcva.solvers.newton import LONG_ENOUGH, Direction, NewtonSystem
from hpcva.solvers.protocol import (
    Solution,
    Status,
    Tick,
    final_barrier,
    first_barrier,
    is_above_final,
    is_last_step,
)

_TO_BOUNDARY = 0.995  # the share of the way to a bound that one step may go
_BACKTRACKS = 12  # if a step that is cut so often still fails, the direction is at fault
_BACKTRACK_DIVISOR = 3  # a step that fails has mostly overshot by far, so halving is slow
_SUFFICIENT_DECREASE = 0.01  # of the linear prediction, in Armijo's condition
_BENDING_ROUNDS = 2  # each costs an evaluation, and a third seldom gains

# A damping is relative to the Hessian's diagonal.
_DAMPING_DECAY = 10  # divides the damping at each iteration, so that it soon vanishes
_DAMPING_RISE = 1e4  # multiplies it after a direction that was too poor to follow
_LEAST_RISEN_DAMPING = 1e-11  # any less would give the same direction again


class _Trial(NamedTuple):
    """A point of the line search, and the change in the barrier function on the way to it."""

    at: Evaluation
    change: float


class BandedSolver:
    """The interior-point solver that needs no library. It follows the protocol `Solver`."""

    def __init__(self, compiled: CompiledTerms, max_iterations: int, exact_hessian: bool) -> None:
        self._max_iterations = max_iterations
        self._exact_hessian = exact_hessian
        self._box = Box(compiled.layout)
        self._compiled = compiled

    @property
    def _factor(self) -> HessianFactor:
        return hessian_factor(self._compiled)

    def minimise(
        self, posterior: Posterior, start: Floats, barrier: float | None, tick: Tick
    ) -> Solution:
        """Take Newton steps until one is negligible at the final barrier parameter."""
        z = start
        slack = self._box.slack(z)
        dual = None
        damping = 0.0
        for iteration in range(1, self._max_iterations + 1):
            tick()
            at = posterior.linearise(z)
            if not np.isfinite(at.value + at.gradient.sum()):
                raise FloatingPointError("the action or its gradient is not finite")
            offer(tick, posterior, at)
            barrier = barrier or first_barrier(at.value, slack.shape[1])
            if dual is None:
                dual = barrier / slack
            system = NewtonSystem(at.gradient[self._box.free], slack, dual, self._factor)
            damping = self._factorise(at, system.diagonal, damping / _DAMPING_DECAY)
            direction, barrier, is_last = _next_direction(system, barrier, at.value)

            lower_point = self._line_search(posterior, at, direction, barrier)
            if lower_point is not None:
                z = lower_point
            if is_last:
                status = Status.STALLED if damping > HEAVY_DAMPING else Status.CONVERGED
                return Solution(z, status, iteration)
            if lower_point is None:
                if damping >= 1:
                    return Solution(z, Status.STALLED, iteration)
                damping = max(_DAMPING_RISE * damping, _LEAST_RISEN_DAMPING)
            slack = self._box.slack(z)
            dual = system.next_dual(direction, _TO_BOUNDARY, slack, barrier)
        return Solution(z, Status.ITERATION_LIMIT, self._max_iterations)

    def _factorise(self, at: Linearisation, diagonal: Floats, least_damping: float) -> float:
        """Factorise the Hessian plus a diagonal, and return the damping that this took.

        Rounding can make a flat direction negative. An exact Hessian that is not definite gives way
        to that of Gauss and Newton before any more damping is tried.
        """
        if least_damping < DAMPINGS[0]:
            least_damping = 0.0
        if self._exact_hessian and self._factor.factorise(at, diagonal, least_damping, exact=True):
            return least_damping
        return factorise_damped(self._factor, at, diagonal, least_damping)

    def _line_search(
        self, posterior: Posterior, at: Linearisation, direction: Direction, barrier: float
    ) -> Floats | None:
        """Backtrack to a point that lowers the barrier function enough, if there is one."""
        slope = direction.slope(barrier)
        length = min(_TO_BOUNDARY * direction.primal_to_boundary, 1.0)
        for _ in range(_BACKTRACKS):
            predicted = slope * length * (1 - length / 2)
            trial = self._bent_trial(posterior, at, length * direction.primal, barrier, predicted)
            if trial.change < _SUFFICIENT_DECREASE * slope * length:
                return trial.at.z
            length /= _BACKTRACK_DIVISOR
        return None

    def _bent_trial(
        self,
        posterior: Posterior,
        at: Linearisation,
        step: Floats,
        barrier: float,
        predicted: float,
    ) -> _Trial:
        """Try a step, and bend it while it makes less than half the `predicted` change."""

        def attempt(move: Floats) -> _Trial:
            z, log_slack_rise = self._box.moved(at.z, move, _TO_BOUNDARY)
            there = posterior.evaluate(z)
            return _Trial(there, there.value - at.value - barrier * log_slack_rise)

        trial = attempt(step)
        for _ in range(_BENDING_ROUNDS):
            if not predicted / 2 <= trial.change < np.inf:
                break
            correction = at.second_order_correction(trial.at.z - at.z, trial.at)
            bent = attempt(step - self._factor.solve(correction[self._box.free]))
            if not bent.change < trial.change:
                break
            trial = bent
        return trial


def _next_direction(
    system: NewtonSystem, barrier: float, action: float
) -> tuple[Direction, float, bool]:
    """Return the next direction, its barrier parameter, and whether it is the solve's last."""
    goal = final_barrier(action)
    falling = is_above_final(barrier, action)
    barrier = max(system.next_barrier(), goal) if falling else goal
    direction = system.direction(barrier)
    decrement = -direction.slope(barrier)
    is_last = barrier == goal and is_last_step(decrement, direction.growth, action)
    if falling or direction.step_to_boundary < LONG_ENOUGH:
        direction = system.centred(direction, barrier)
    return direction, barrier, is_last


SOLVER = BandedSolver
