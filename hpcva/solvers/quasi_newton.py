"""SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), for unknowns too many for a dense Jacobian.

It needs only the gradient Jᵀr, which an adjoint gives. It goes in rounds, each of which begins by
scaling the coordinates by the diagonal of JᵀJ. That is the mean of (Jᵀv)² over random signs v
(Bekas, Kokiopoulou and Saad, 2007).
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from hpcva.arrays import Floats
from hpcva.solvers.levenberg_marquardt import (
    Coordinates,
    LowestPoint,
    Objective,
    Point,
    Termination,
)
from hpcva.solvers.protocol import Status, Tick

_GRADIENTS_PER_TRIAL = 25  # which do about as much as one step of Levenberg and Marquardt
_MEMORY = 50  # pairs of steps and changes: their algebra is still cheap beside a run
_PROBES = 8  # which give the diagonal to within a half
_REACH = 2.0  # of a round in each coordinate, where 1 is a bold step: longer ones spoil the scaling
_SHRINK = 4  # divides that reach after a trial that is not finite
_LEAST_REACH = 1e-6  # a point that cannot move further is at a dead end
_FLAT = 1e-5  # a scaled gradient that ends a round: even a direction of SD 100 is then settled


class AdjointPoint(Point, Protocol):
    """A `Point` that can multiply by Jᵀ without forming it."""

    def pulled_back(self, values: Floats) -> Floats:
        """Return Jᵀ values. Raises FloatingPointError if that is not finite."""


P = TypeVar("P", bound=AdjointPoint)


def quasi_newton(
    objective: Objective[P], coordinates: Coordinates, termination: Termination, tick: Tick
) -> LowestPoint[P]:
    """Minimise an objective from x = 0. Raises FloatingPointError if it is not finite there.

    It ends once a whole round, as long as the termination's window, gains a negligible amount.
    """

    def evaluate(x: Floats) -> P:
        tick()
        point = objective(*coordinates(x))
        if point is None:
            raise FloatingPointError("the run is not finite")
        return point

    descent = _Descent(evaluate, coordinates.limits)
    reach = _REACH
    for _ in range(termination.max_trials // termination.window):
        before = descent.point.value
        try:
            descent.take_round(reach, termination.window * _GRADIENTS_PER_TRIAL)
        except FloatingPointError:
            reach /= _SHRINK
            if reach < _LEAST_REACH:
                return descent.ended(Status.STALLED)
            continue
        if before - descent.point.value < termination.negligible_gain(before):
            return descent.ended(Status.CONVERGED if reach == _REACH else Status.STALLED)
        reach = min(reach * _SHRINK, _REACH)
    return descent.ended(Status.ITERATION_LIMIT)


class _Descent(Generic[P]):
    """The state of one fit, which is the lowest `point` so far."""

    def __init__(self, evaluate: Callable[[Floats], P], limits: Floats) -> None:
        self._evaluate = evaluate
        self._limits = limits
        self._x = np.zeros(limits.shape[1])
        self._accepted = 1
        self._random = np.random.default_rng(0)
        self.point = evaluate(self._x)

    def ended(self, status: Status) -> LowestPoint[P]:
        return LowestPoint(self.point, status, self._accepted)

    def take_round(self, reach: float, gradients: int) -> None:
        """Descend for about so many gradients. Raises FloatingPointError."""
        from scipy.optimize import Bounds, minimize

        origin = self._x
        units = self._units()

        def value_and_gradient(y: Floats) -> tuple[float, Floats]:
            x = (origin + units * y).clip(*self._limits)
            point = self._evaluate(x)
            gradient = point.pulled_back(point.residuals)
            if point.value < self.point.value:
                self._x, self.point = x, point
                self._accepted += 1
            return point.value, units * gradient

        low, high = (self._limits - origin).clip(-reach, reach) / units
        options = {"maxcor": _MEMORY, "maxfun": gradients, "ftol": 0, "gtol": _FLAT}
        start = np.zeros(len(origin))
        box = Bounds(low, high)
        minimize(
            value_and_gradient, start, method="L-BFGS-B", jac=True, bounds=box, options=options
        )

    def _units(self) -> Floats:
        """Return the step in each coordinate alone that would cost a half, or else a bold one."""
        signs = self._random.choice([-1.0, 1.0], (_PROBES, len(self.point.residuals)))
        curvatures = np.mean([self.point.pulled_back(v) ** 2 for v in signs], axis=0)
        return 1 / np.sqrt(1 + curvatures)
