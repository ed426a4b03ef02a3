"""The Levenberg-Marquardt method within a box, for a few unknowns.

Each step s solves (JᵀJ + S + λI) s = −Jᵀr, with the least λ that keeps it within a trust region
(Moré, 1978). S is a structured secant term, for the curvature that JᵀJ lacks where the residuals
are large (Dennis, Gay and Welsch, 1981). A step that leaves a curved valley is bent back into it by
geodesic acceleration (Transtrum and Sethna, 2012).

Unlike SciPy's methods, this one can minimise a likelihood that is no sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.libraries.blas import dense_algebra
from hpcva.solvers.protocol import Status, Tick, is_last_step

_FIRST_RADIUS = 2.0  # coordinates are scaled so that a step of 1 is a bold one
_LEAST_RADIUS = 1e-10  # a shorter step is lost in the integrator's error
_INTERIOR = 0.9  # of the radius: a shorter step was not cut by the trust region
_FAR_BELOW = 300  # one step ends a fit if it promises so many times less than a negligible gain
_HOPELESS_SHARE = 0.02  # of the way in a window's steps: at that pace the trials would run out

# These three are shares of the gain that the model predicted for a step.
_GOOD_GAIN = 0.75  # above it, the radius grows (the textbook value)
_POOR_GAIN = 0.25  # below it, the radius shrinks (the textbook value)
_BENDING_GAIN = 0.6  # below it, a bent step is worth another evaluation

_SHRINK_IF_LOWER = 2  # divides the radius after a poor step that still gained
_SHRINK_OTHERWISE = 3  # divides it after a step that gained nothing
_LARGEST_BEND = 0.5  # of a step's squared length: a larger correction is no longer of second order
_SLOW_GAIN = 3.0  # after a step that gains more, the curvature changes too fast for a secant
_LEAST_COSINE = 0.05  # between a step and its change in the gradient: a smaller one is noise
_ACTIVE_SET_ROUNDS = 4  # more seldom find another bound, and the next step would meet it anyway
_DAMPING_ROUNDS = 30  # of Newton's method for λ, which mostly takes two or three
_RADIUS_SLACK = 1.1  # λ need not be exact, so a step may be this much longer than the radius
_LEAST_CURVATURE = 1e-24  # of the largest: it keeps the step along a flat direction finite


class Point(Protocol):
    """An evaluation of an objective, whose gradient is Jᵀr and whose curvature is about JᵀJ."""

    @property
    def value(self) -> float: ...

    @property
    def residuals(self) -> Floats: ...

    def jacobian(self) -> Floats:
        """Return J by the coordinates. Raises FloatingPointError if it is not finite."""

    def change_to(self, other: Self) -> Floats:
        """Return the change in the residuals at another point, of which J s is the linear part."""


class Coordinates(Protocol):
    """A map from coordinates x, within some `limits` (2, k), to a vector z and its derivatives."""

    limits: Floats

    def __call__(self, x: Floats) -> tuple[Floats, Floats]: ...


P = TypeVar("P", bound=Point)

Objective = Callable[[Floats, Floats], P | None]
"""It takes z and dz/dx from some `Coordinates`, and returns None where it is not finite."""


@dataclass(frozen=True, kw_only=True)
class Termination:
    """When a fit ends. A gain is negligible below min(absolute + relative |value|, cap).

    Attributes:
        window: The fit ends once so many successive steps together gain a negligible amount.
        max_trials: The most steps that are tried.
        max_radius: The largest radius of the trust region.
        to_beat: A value above which the fit is of no use. A small share of the way down to it is
            then negligible too.
    """

    window: int
    max_trials: int
    max_radius: float = np.inf
    absolute: float = 0.0
    relative: float = 0.0
    cap: float = np.inf
    to_beat: float = np.inf

    def negligible_gain(self, value: float) -> float:
        hopeless = _HOPELESS_SHARE * (value - self.to_beat)
        return max(min(self.absolute + self.relative * abs(value), self.cap), hopeless)


@dataclass(frozen=True)
class LowestPoint(Generic[P]):
    """Where a fit ended, why, and how many points it accepted, counting its start."""

    point: P
    status: Status
    iterations: int


def levenberg_marquardt(
    objective: Objective[P], coordinates: Coordinates, termination: Termination, tick: Tick
) -> LowestPoint[P]:
    """Minimise an objective from x = 0. Raises FloatingPointError if it is not finite there."""

    def evaluate(x: Floats) -> P | None:
        tick()
        return objective(*coordinates(x))

    with dense_algebra():
        return _Iteration(evaluate, coordinates.limits, termination).run()


class _Trial(NamedTuple, Generic[P]):
    """A step that was tried. Its `length` and `predicted_gain` are those before any bending."""

    step: Floats
    point: P | None
    length: float
    predicted_gain: float


class _Iteration(Generic[P]):
    """The state of one fit: the lowest point so far, and the trust region about it."""

    def __init__(
        self, evaluate: Callable[[Floats], P | None], limits: Floats, termination: Termination
    ) -> None:
        self._evaluate = evaluate
        self._limits = limits
        self._termination = termination
        self._x = np.zeros(limits.shape[1])
        start = evaluate(self._x)
        if start is None:
            raise FloatingPointError("the run is not finite")
        self._point: P = start
        self._values = [start.value]  # of the accepted points
        self._radius = _FIRST_RADIUS
        self._blocked = False  # whether the radius last shrank because a trial was not finite
        self._secant = _SecantTerm(len(self._x))

    def run(self) -> LowestPoint[P]:
        status = self._iterate() if len(self._x) else Status.CONVERGED
        return LowestPoint(self._point, status, len(self._values))

    def _iterate(self) -> Status:
        model = None
        for _ in range(self._termination.max_trials):
            try:
                model = model or self._linearise()
            except FloatingPointError:
                return Status.STALLED
            trial = self._try_step(model)
            negligible = self._termination.negligible_gain(self._point.value)
            interior = trial.length < _INTERIOR * self._radius
            gain = -np.inf if trial.point is None else self._point.value - trial.point.value
            self._update_radius(trial, gain)
            if trial.point is not None and gain > 0:
                self._accept(trial.step, trial.point)
            if interior and abs(trial.predicted_gain) <= negligible / _FAR_BELOW:
                return Status.CONVERGED
            if self._creeps(negligible) or self._is_confined(model, gain, negligible):
                return self._status_without_progress(model)
            if gain > 0:
                model = None
        return Status.ITERATION_LIMIT

    def _linearise(self) -> "_QuadraticModel":
        jacobian = self._point.jacobian()
        residuals = self._point.residuals
        slow = len(self._values) > 1 and self._values[-2] - self._values[-1] < _SLOW_GAIN
        secant_root = self._secant.update(self._x, jacobian, residuals, slow)
        return _QuadraticModel(jacobian, secant_root, residuals, self._limits - self._x)

    def _try_step(self, model: "_QuadraticModel") -> _Trial[P]:
        """Evaluate the model's step, and if it disappoints, the bent step too."""
        step = model.step(self._radius)
        predicted = model.gain(step)
        point = self._evaluate(self._x + step) if predicted > 0 else None
        length = float(np.linalg.norm(step))
        trial = _Trial(step=step, point=point, length=length, predicted_gain=predicted)
        if point is None or self._point.value - point.value >= _BENDING_GAIN * predicted:
            return trial
        bent = model.accelerated(step, self._point.change_to(point))
        if bent is None:
            return trial
        bent_point = self._evaluate(self._x + bent)
        if bent_point is None or bent_point.value >= point.value:
            return trial
        return trial._replace(step=bent, point=bent_point)

    def _update_radius(self, trial: _Trial[P], gain: float) -> None:
        if gain > _GOOD_GAIN * trial.predicted_gain:
            self._radius = min(max(self._radius, 2 * trial.length), self._termination.max_radius)
        elif not gain > _POOR_GAIN * trial.predicted_gain:
            divisor = _SHRINK_IF_LOWER if gain > 0 else _SHRINK_OTHERWISE
            self._radius = min(trial.length, self._radius) / divisor
            self._blocked = trial.point is None and trial.predicted_gain > 0

    def _accept(self, step: Floats, point: P) -> None:
        self._x = self._x + step
        self._point = point
        self._values.append(point.value)

    def _creeps(self, negligible: float) -> bool:
        window = self._termination.window
        if len(self._values) <= window:
            return False
        return self._values[-1 - window] < self._point.value + negligible

    def _is_confined(self, model: "_QuadraticModel", gain: float, negligible: float) -> bool:
        """Return whether failures have left so small a radius that no step could matter."""
        if not self._radius > _LEAST_RADIUS:
            return True
        return gain <= 0 and self._radius * model.slope < negligible / _FAR_BELOW

    def _status_without_progress(self, model: "_QuadraticModel") -> Status:
        """Tell a minimum from a dead end, once the steps have stopped gaining.

        If the trials were finite and yet no lower, the point is a minimum that the derivatives do
        not show: it lies on a kink, or within the integrator's error. If they were not finite, the
        point is a minimum only if the derivatives agree.
        """
        if not self._blocked:
            return Status.CONVERGED
        decrement = 2 * model.gain(model.step(_FIRST_RADIUS))
        if is_last_step(decrement, 0.0, self._point.value):
            return Status.CONVERGED
        return Status.STALLED


class _SecantTerm:
    """An estimate S = RᵀR of Σ r ∇²r, from the changes in J along the last steps.

    Along a flat valley that is all the curvature there is, and steps without it overshoot. S is
    updated by the BFGS rule so that S s = (J₊ − J)ᵀ r₊, and shrunk first if it overstates that.
    """

    def __init__(self, size: int) -> None:
        self._root = np.empty((0, size))
        self._previous: tuple[Floats, Floats] | None = None  # x and J

    def update(self, x: Floats, jacobian: Floats, residuals: Floats, slow: bool) -> Floats:
        """Return R at a new point. It has no rows unless progress is `slow`."""
        if slow and self._previous is not None:
            previous_x, previous_jacobian = self._previous
            self._root = self._bfgs(x - previous_x, residuals @ (jacobian - previous_jacobian))
        else:
            self._root = self._root[:0]
        self._previous = x, jacobian
        return self._root

    def _bfgs(self, step: Floats, gradient_change: Floats) -> Floats:
        root = self._root
        image = root @ step
        curvature = step @ gradient_change
        if image.any():
            root = root - np.outer(image, image @ root) / (image @ image)
            root *= np.sqrt(np.minimum(abs(curvature) / (image @ image), 1))
        if curvature > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(gradient_change):
            root = np.vstack([root, gradient_change / np.sqrt(curvature)])
        return root[-len(step) :]


class _QuadraticModel:
    """The model gᵀs + ½ sᵀ(JᵀJ + S)s about a point, for steps s within some `limits` (2, n)."""

    def __init__(
        self, jacobian: Floats, secant_root: Floats, residuals: Floats, limits: Floats
    ) -> None:
        self._jacobian = jacobian
        self._limits = limits
        self._gradient = residuals @ jacobian
        held_low = (limits[0] >= 0) & (self._gradient > 0)
        held_high = (limits[1] <= 0) & (self._gradient < 0)
        self._free = ~(held_low | held_high)
        self._root = np.asarray(np.linalg.qr(np.vstack([jacobian, secant_root]), "r"))
        if missing_rows := jacobian.shape[1] - len(self._root):
            self._root = np.pad(self._root, ((0, missing_rows), (0, 0)))
        if not np.isfinite(self._root).all():
            raise FloatingPointError("the slopes are not finite")
        self._solve: Callable[[Floats], Floats] | None = None  # with the last step's matrix

    @property
    def slope(self) -> float:
        """The length of the gradient, less its parts that press against a limit."""
        return float(np.linalg.norm(self._gradient[self._free]))

    def gain(self, step: Floats) -> float:
        """Return the fall in the value that the model predicts for a step."""
        return -float(step @ self._gradient + np.square(self._root @ step).sum() / 2)

    def step(self, radius: float) -> Floats:
        """Return the model's minimum within the radius and the limits, by an active set.

        An unknown that would pass a limit stops there, and the others are solved for again.
        """
        low, high = self._limits
        free = self._free.copy()
        step = np.zeros(len(free))
        self._solve = None
        for _ in range(_ACTIVE_SET_ROUNDS):
            gradient = self._gradient + self._root @ (step * ~free) @ self._root
            if not gradient[free].any():
                break
            solve = self._damped_inverse(free, gradient, radius)
            unclipped = np.where(free, -solve(gradient), step)
            step = unclipped.clip(low, high)
            if (step == unclipped).all():
                self._solve = solve
                break
            free &= step == unclipped
        return step

    def accelerated(self, step: Floats, change: Floats) -> Floats | None:
        """Return the last step with its geodesic acceleration, or None if that is not small.

        The acceleration cancels the part of the residuals' `change` that J did not predict.
        """
        if self._solve is None:
            return None
        correction = self._solve((change - self._jacobian @ step) @ self._jacobian)
        if not correction @ correction < _LARGEST_BEND * (step @ step):
            return None
        return (step - correction).clip(*self._limits)

    def _damped_inverse(
        self, free: Mask, gradient: Floats, radius: float
    ) -> Callable[[Floats], Floats]:
        """Return (JᵀJ + S + λI)⁻¹ on the free unknowns, with λ from Hebden's iteration (1973)."""
        _, singular_values, free_axes = np.linalg.svd(self._root[:, free], full_matrices=False)
        axes = np.zeros((len(free), len(free_axes)))
        axes[free] = free_axes.T
        components = gradient @ axes
        curvatures = singular_values**2 + _LEAST_CURVATURE * singular_values[0] ** 2 + 1e-100
        for _ in range(_DAMPING_ROUNDS):
            step = components / curvatures
            length = np.sqrt(step @ step)
            if not length > _RADIUS_SLACK * radius:
                break
            curvatures += (length / radius - 1) * length**2 / (step**2 @ (1 / curvatures))
        return lambda vector: axes @ (vector @ axes / curvatures)
