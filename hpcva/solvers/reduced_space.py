"""The solver for the shooting form of a local model, whose Jacobian dr/dp would be large and dense.

It is a Gauss-Newton method on a feasible path (Tenny, Wright and Rawlings, 2004). Every point is a
run of the integrator. The step from it is found for the whole vector, where all is sparse:

    minimise ½ |r + J s|² + ½ λ |sₚ / size|²,  subject to C s = 0

Here r and J belong to the data and the assumptions, and C is the Jacobian of the steps' defects.
Only the part sₚ for the unknowns and the initial values is taken, and the next run gives the rest.

The matrix that is factorised has the penalty R_f CᵀC in place of the constraint. Conjugate
gradients then remove what its solution leaves of C s, so R_f can stay far from where rounding
would spoil the factor.

No such R_f holds a state that grows from next to nothing, as in a town that an outbreak has yet to
reach. The rest of the fit then uses the QR factor of the intervals, at several times the cost.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.libraries.blas import dense_algebra
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.term import TermKind
from hpcva.simulate.sensitivity import finite_slopes
from hpcva.simulate.simulator import Accuracy
from hpcva.solvers.hessian_factor import (
    HEAVY_DAMPING,
    HessianFactor,
    factorise_damped,
    hessian_factor,
)
from hpcva.solvers.incumbent import offer
from hpcva.solvers.levenberg_marquardt import Termination
from hpcva.solvers.protocol import Solution, Status, Tick, is_last_step
from hpcva.solvers.shooting import ShootingSolution, whole_run

_TERMINATION = Termination(window=1, max_trials=100)  # a fit that needs more has lost its way

_FIRST_PRECISION = 2.0**30  # times the natural R_f: where a ladder's paths are mostly level
_LEVEL = 1e-3  # of the action: with more model error in a penalised step, R_f is raised
_PRECISION_RISE = 2.0**8  # at which the model error falls well below that, mostly in one rise
_HIGHEST_PRECISION = 2.0**46  # times the natural R_f: beyond it rounding spoils the factor
_PROJECTION_TOLERANCE = 1e-4  # of the defects that the penalty leaves
_PROJECTION_ROUNDS = 12  # each costs a solve, and with a level R_f two or three suffice

_LEAST_SIZE = 0.02  # of an unknown's range, so that one which starts at zero can move
_LONGEST_MOVE = 0.5  # of an unknown's size: each is cut alone, so that none holds back the rest
_LEAST_DAMPING = 1e-6  # a prior of a thousand sizes, which keeps a flat direction's step finite
_DAMPING_DECAY = 10  # divides the damping after a whole step
_HELD = 1e16  # the damping of an unknown on a bound, whose step then only shows which way it pulls
_LENGTHS = (1, 1 / 3, 1 / 10)  # of the steps that are tried, before another damping is
_MOST_FAILURES = 4  # line searches in a row, each with more damping than the last
# A tiny state can evade the penalty at no cost that shows. Steps then promise what no run keeps.
_LEAST_GAIN = 0.005  # of a step's decrement, which is a hundredth of the gain that it promises
_MOST_IN_VAIN = 2  # steps in a row that gain less, after which the penalty is given up


class ReducedSpaceSolver:
    """Gauss-Newton over the unknowns and the initial values, by the sparse Hessian of the path.

    It keeps those within their bounds, and like `ShootingSolver` checks the states' at the end.
    """

    def __init__(self, max_iterations: int) -> None:
        trials = min(max_iterations, _TERMINATION.max_trials)
        self._termination = replace(_TERMINATION, max_trials=trials)

    def minimise(
        self, posterior: Posterior, start: Floats, barrier: float | None, tick: Tick
    ) -> ShootingSolution:
        """Return the whole run at the minimum near `start`."""
        assert isinstance(posterior, Shooting)

        def on_iterate(run: Linearisation) -> None:
            offer(tick, posterior, run)
            tick()

        lowest = reduced_space_fit(posterior, start, self._termination, on_iterate)
        return whole_run(posterior, lowest.z, lowest.status, lowest.iterations)


def reduced_space_fit(
    posterior: Shooting,
    start: Floats,
    termination: Termination,
    on_iterate: Callable[[Linearisation], None],
    accuracy: Accuracy | None = None,
    moving: Mask | None = None,
) -> Solution:
    """Minimise over the `deciding` unknowns, or over those of them that are `moving`."""
    descent = _Descent(posterior, start, termination, accuracy, moving)
    for iteration in range(1, termination.max_trials + 1):
        on_iterate(descent.run)
        if (status := descent.iterate()) is not None:
            return Solution(descent.run.z, status, iteration)
    return Solution(descent.run.z, Status.ITERATION_LIMIT, termination.max_trials)


class _Step(NamedTuple):
    """A step in the `deciding` unknowns, and its squared length in SDs."""

    moves: Floats
    decrement: float


class _Descent:
    """The state of one fit: the lowest `run` so far, the damping, and what the bounds hold."""

    def __init__(
        self,
        posterior: Shooting,
        start: Floats,
        termination: Termination,
        accuracy: Accuracy | None,
        moving: Mask | None,
    ) -> None:
        layout = posterior.layout
        self._posterior = posterior
        self._termination = termination
        self._accuracy = accuracy
        self._factor = hessian_factor(posterior.terms.whole)
        self._layout = layout
        self._places = layout.deciding
        self._bounds = layout.lower[self._places], layout.upper[self._places]
        self._precision = _FIRST_PRECISION
        self._damping = _LEAST_DAMPING
        self._failures = 0
        self._steps_in_vain = 0
        self._spoilt = False  # whether rounding has spoilt the last factor
        self._blocked = False  # whether the last trial that failed had no finite run
        self._fixed = np.zeros(len(self._places), dtype=bool) if moving is None else ~moving
        self._held = self._fixed
        run = posterior.simulate(layout.inside(start, 0), accuracy)
        if run is None:
            raise FloatingPointError("the run is not finite")
        self.run = run

    def iterate(self) -> Status | None:
        """Take one step, and return how the fit has ended if it has."""
        step = self._step()
        held = self._fixed | self._points_outward(step)
        settled = (held == self._held).all()
        self._held = held
        undamped = self._damping == _LEAST_DAMPING
        before = self.run.value
        length = self._line_search(step)
        in_vain = settled and before - self.run.value < _LEAST_GAIN * step.decrement
        self._steps_in_vain = self._steps_in_vain + 1 if in_vain else 0
        if settled and self._is_last(step):
            if undamped or self._failures:
                dead_end = self._blocked and not undamped  # where only the damping cut it short
                return Status.STALLED if self._spoilt or dead_end else Status.CONVERGED
            self._damping = _LEAST_DAMPING
        elif self._steps_in_vain >= _MOST_IN_VAIN and self._precision <= _HIGHEST_PRECISION:
            self._precision = np.inf
            self._damping = _LEAST_DAMPING
            self._failures = 0
        elif length == 1:
            self._damping = max(self._damping / _DAMPING_DECAY, _LEAST_DAMPING)
        elif settled:  # The Rayleigh quotient is the damping that would halve this step.
            halving = step.decrement / np.square(step.moves / self._sizes).sum()
            self._damping += halving / max(length, _LENGTHS[-1])
        self._failures = 0 if length else self._failures + 1
        return Status.STALLED if self._failures > _MOST_FAILURES else None

    @property
    def _sizes(self) -> Floats:
        """The change in each unknown that counts as large."""
        sizes = np.abs(self.run.z) + _LEAST_SIZE * self._layout.range
        return np.where(self._layout.logged, 1, sizes)[self._places]

    def _is_last(self, step: _Step) -> bool:
        value = self.run.value
        negligible = step.decrement / 2 < self._termination.negligible_gain(value)
        return negligible or is_last_step(step.decrement, 0.0, value)

    def _points_outward(self, step: _Step) -> Mask:
        values = self.run.z[self._places]
        lower, upper = self._bounds
        return np.where(step.moves < 0, values <= lower, values >= upper)

    def _line_search(self, step: _Step) -> float:
        """Move to the first lower run along a step. Return the share of it taken, or zero."""
        longest = _LONGEST_MOVE * self._sizes
        moves = np.where(self._fixed, 0, step.moves.clip(-longest, longest))
        for length in _LENGTHS:
            z = self.run.z.copy()
            z[self._places] = (z[self._places] + length * moves).clip(*self._bounds)
            trial = self._posterior.simulate(z, self._accuracy)
            if trial is not None and trial.value < self.run.value:
                self.run = trial
                return length
            self._blocked = trial is None
        return 0

    def _step(self) -> _Step:
        """Return the damped Gauss-Newton step."""
        step = self._penalised_step()
        if step is None:
            step = self._rigid_step()
        step = finite_slopes(step)
        free = self._layout.free
        return _Step(step[self._places], float(-self.run.gradient[free] @ step[free]))

    def _penalised_step(self) -> Floats | None:
        """Raise R_f until the model can be made to hold in a step. Return None if it never can."""
        free = self._layout.free
        while self._precision <= _HIGHEST_PRECISION:
            penalty = self._factorised()
            step = -self._factor.solve(self.run.gradient[free])
            level = step @ penalty(step) / 2 < _LEVEL * max(self.run.value, 1)
            if level and (projected := _projected(penalty, self._factor, step)) is not None:
                whole = np.zeros(len(free))
                whole[free] = projected
                return whole
            self._precision *= _PRECISION_RISE
        return None

    def _rigid_step(self) -> Floats:
        """Return the step by the QR factor, in which the model's steps can be rigid."""
        self._spoilt = False
        prior = np.sqrt(self._dampings()) * self._layout.range
        with dense_algebra():
            factor = self._posterior.linearise(self.run.z).factor(prior)
            return np.where(self._layout.free, -factor.solve(self.run.gradient), 0)

    def _dampings(self) -> Floats:
        """Return what is added to the Hessian's diagonal (n,)."""
        dampings = np.zeros(self._layout.size)
        dampings[self._places] = np.where(self._held, _HELD, self._damping) / self._sizes**2
        return dampings

    def _factorised(self) -> Callable[[Floats], Floats]:
        """Factorise the damped and penalised Hessian, and return the product with R_f CᵀC."""
        free = self._layout.free
        precision = self._precision * self._layout.problem.natural_precision
        at = replace(self._posterior, model_precision=precision).linearise(self.run.z)
        self._spoilt = factorise_damped(self._factor, at, self._dampings()[free]) > HEAVY_DAMPING
        vector = np.zeros(len(free))

        def penalty(step: Floats) -> Floats:
            vector[free] = step
            return at.hessian_product(vector, TermKind.MODEL)[free]

        return penalty


def _projected(
    penalty: Callable[[Floats], Floats], factor: HessianFactor, step: Floats
) -> Floats | None:
    """Return the nearest s with C s = 0, by the factor's norm, if it is soon found."""
    from scipy.sparse.linalg import LinearOperator, cg

    shape = len(step), len(step)
    violation, unconverged = cg(
        LinearOperator(shape, penalty, dtype=float),
        penalty(step),
        M=LinearOperator(shape, factor.solve, dtype=float),
        rtol=_PROJECTION_TOLERANCE,
        maxiter=_PROJECTION_ROUNDS,
    )
    return None if unconverged else step - violation
