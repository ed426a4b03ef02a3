"""The posterior as a density on the model manifold (Transtrum, Machta and Sethna, 2011).

As the unknowns vary, their weighted residuals r trace out a surface. Precise data make the
posterior a thin, curved ridge among the unknowns, on which no straight step gets far. On that
surface it is nearly a standard normal. Distance there has the Gauss-Newton metric JᵀJ = RᵀR, and
the density is the posterior's over det R.

A step is a vector v in the tangent plane, whose basis is Q = J R⁻¹. It ends at the point of the
surface that lies over v: where Qᵀ (r′ − r) = v (Zappa, Holmes-Cerfon and Goodman, 2018).

The surface only guides the steps, and any would give the same posterior. So its residuals are those
of the Gaussian approximation, with a row more for each bound and each variance parameter.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dtrtri

from hpcva.arrays import Floats, summed
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.inference.sampling.unbounding import Unbounding
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.shooting import Shooting
from hpcva.search.rung import Rung
from hpcva.simulate.simulator import Accuracy

_FAR = 50.0  # SDs, beyond which a bound needs no coordinate of its own
_CLEAR = 1e-2  # SDs, by which a start keeps clear of its bounds
_BARRIER = 0.5  # the weight of a bound's row: a unit step is then about the SD of a log distance
_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)  # of the integrator: the loosest that serves is used
_INTEGRATION_ERROR = 0.05  # in all the residuals together, which moves no mean by more SDs
_MOST_STEPS = 2000  # of the integrator from one node to the next, beyond which a run has run away
_MISS = 0.02  # of a step's length, within which a projection has converged
_MOST_ITERATIONS = 25  # of a projection
_LONGEST_MOVE = 12.0  # in any coordinate, beyond which a projection has diverged
_DIFFERENCE = 1e-5  # in the logarithm of a variance parameter, for a derivative by it


@dataclass(frozen=True)
class Embedding:
    """The choices that make a surface of the posterior about one minimum.

    Attributes:
        minimum: That minimum. The likelihoods' Gaussian approximations are about it.
        unbounding: The map from the coordinates y to the target's points.
        barriers: The factor of each y in the row that stands for its bounds.
        log_variance_sds: The divisor of each log θ in its own row.
        accuracy: That of the runs.
        start: The coordinates of a point near the minimum.
    """

    minimum: Rung
    unbounding: Unbounding
    barriers: Floats
    log_variance_sds: Floats
    accuracy: Accuracy
    start: Floats


class _Run(NamedTuple):
    """A run at the coordinates y: the Gaussian approximation there, and all of the `residuals`."""

    y: Floats
    posterior: Shooting
    at: Linearisation
    residuals: Floats


@dataclass(frozen=True)
class Place:
    """A point of the surface, with its tangent plane.

    Attributes:
        y: Its coordinates.
        z: Its whole run.
        variances: Its θ.
        residuals: Where it lies.
        jacobian: J.
        root: R.
        log_density: That of the posterior in the coordinates.
        energy: Minus the logarithm of the density on the surface.
        gradient: That of the energy in the tangent plane, but for the part of det R that would
            need the model's second derivatives.
    """

    y: Floats
    z: Floats
    variances: tuple[float, ...]
    residuals: Floats
    jacobian: Floats
    root: Floats
    log_density: float
    energy: float
    gradient: Floats

    def tangent(self, residuals: Floats) -> Floats:
        """Return the step from here to the point that has these residuals."""
        pulled_back = (residuals - self.residuals) @ self.jacobian
        return solve_triangular(self.root, pulled_back, trans="T", check_finite=False)

    def shift(self, step: Floats) -> Floats:
        """Return the change in y that a step makes, to first order."""
        return solve_triangular(self.root, step, check_finite=False)


class Manifold:
    """The surface of an embedding. Whatever fails to give a point raises FloatingPointError."""

    def __init__(self, target: ShootingTarget, embedding: Embedding) -> None:
        self._target = target
        self._embedding = embedding
        self._gaussian = target.posterior.with_gaussian_about(embedding.minimum.z)
        self._count = len(target.places)

    def at(self, y: Floats) -> Place:
        return self._place(self._run(y))

    def stepped(self, place: Place, step: Floats, length: float) -> Place:
        """Return where a step ends. Its error is small beside the usual `length` in a direction."""
        return self._place(self._projected(place, step, length))

    def above(self, y: Floats, log_density: float) -> Place | None:
        """Return the place at y if its log density is above this. If not, it costs only a run."""
        embedding = self._embedding
        if not self._target.within_bounds(embedding.unbounding.point(y)):
            return None
        run = self._run(y)
        posterior = run.posterior.with_gaussian_about(None)
        found = self._target.log_density_at(posterior, posterior.evaluate(run.at.z))
        found += np.log(embedding.unbounding.slopes(y)).sum()
        return self._place(run) if found > log_density else None

    def leads_back(self, place: Place, origin: Place, length: float) -> bool:
        """Return whether the step from a place toward the origin would really end there.

        A move that cannot be undone breaks detailed balance (Lelièvre, Rousset and Stoltz, 2019).
        """
        end = self._projected(place, place.tangent(origin.residuals), length)
        return bool(np.linalg.norm(origin.tangent(end.residuals)) < length)

    def _projected(self, place: Place, step: Floats, length: float) -> _Run:
        """Solve for a step's end by the chord method, with the acceleration of Anderson (1965)."""
        correction = place.shift(step)
        y = place.y + correction
        corrections = []
        aims = []
        for _ in range(_MOST_ITERATIONS):
            if not np.abs(y - place.y).max() < _LONGEST_MOVE:
                break
            run = self._run(y)
            miss = step - place.tangent(run.residuals)
            if np.linalg.norm(miss) < _MISS * length:
                return run
            correction = place.shift(miss)
            corrections.append(correction)
            aims.append(y + correction)
            mixture = np.linalg.lstsq(np.diff(corrections, axis=0).T, correction)[0]
            y = aims[-1] - mixture @ np.diff(aims, axis=0)
        raise FloatingPointError("the step does not end on the surface")

    def _run(self, y: Floats) -> _Run:
        embedding = self._embedding
        point = embedding.unbounding.point(y)
        log_variances = point[self._count :]
        posterior = self._gaussian.with_variances(np.exp(log_variances))
        at = posterior.simulate(self._target.vector(point), embedding.accuracy)
        if at is None:
            raise FloatingPointError("the run is not finite")
        own_rows = log_variances / embedding.log_variance_sds
        return _Run(y, posterior, at, np.r_[at.flat, own_rows, embedding.barriers * y])

    def _place(self, run: _Run) -> Place:
        embedding = self._embedding
        target = self._target
        y = run.y
        z = run.at.z
        if not target.within_bounds(embedding.unbounding.point(y)):
            raise FloatingPointError("an unknown passes a bound")
        slopes = embedding.unbounding.slopes(y)
        nudged = [other.at_states(z) for other in _nudged(run.posterior)]
        jacobian = np.vstack([self._jacobian(run, nudged) * slopes, np.diag(embedding.barriers)])
        root = qr(jacobian, mode="raw", check_finite=False)[1]
        inverse = dtrtri(root)[0]
        log_density, gradient = self._log_density(run.posterior.with_gaussian_about(None), z)

        # A row's leverage is the derivative of log det R by the logarithm of its size.
        if nudged:
            leverages = np.square(jacobian[: len(run.at.flat)] @ inverse).sum(axis=1)
            gradient[self._count :] -= [leverages @ _growth(run.at, other) for other in nudged]
        barrier_leverages = np.square(inverse).sum(axis=1) * embedding.barriers**2
        gradient = gradient * slopes
        gradient += barrier_leverages * embedding.unbounding.log_slope_gradient(y)

        log_density += np.log(slopes).sum()
        energy = np.log(np.abs(root.diagonal())).sum() - log_density
        if not np.isfinite(energy + gradient.sum()):
            raise FloatingPointError("the density is not finite")
        return Place(
            y=y,
            z=z,
            variances=run.posterior.variances,
            residuals=run.residuals,
            jacobian=jacobian,
            root=root,
            log_density=log_density,
            energy=float(energy),
            gradient=-gradient @ inverse,
        )

    def _jacobian(self, run: _Run, nudged: list[Linearisation]) -> Floats:
        """Return the derivatives by a point of all the residuals but the barriers'."""
        by_unknowns = run.posterior.jacobian(run.at, self._embedding.accuracy)
        by_variances = [(other.flat - run.at.flat) / _DIFFERENCE for other in nudged]
        own_rows = np.diag(1 / self._embedding.log_variance_sds)
        padded = np.pad(own_rows, ((0, 0), (self._count, 0)))
        return np.vstack([np.column_stack([by_unknowns, *by_variances]), padded])

    def _log_density(self, posterior: Shooting, z: Floats) -> tuple[float, Floats]:
        """Return the target's log density at a run, and its gradient by the point."""
        target = self._target
        at = posterior.at_states(z)
        log_density = target.log_density_at(posterior, at)
        by_unknowns = -at.flat @ posterior.jacobian(at, self._embedding.accuracy)
        others = [target.log_density_at(other, other.evaluate(z)) for other in _nudged(posterior)]
        return log_density, np.r_[by_unknowns, (np.array(others) - log_density) / _DIFFERENCE]


def _nudged(posterior: Shooting) -> list[Shooting]:
    """Return a posterior with each of its variance parameters raised a little in turn."""
    factors = np.exp(_DIFFERENCE * np.eye(len(posterior.variances)))
    return [posterior.with_variances(posterior.variances * row) for row in factors]


def _growth(at: Linearisation, nudged: Linearisation) -> Floats:
    """Return the derivative of the logarithm of each row's size by a log θ."""
    rows = at.compiled.places[2]
    before, after = (summed(rows, each.entries**2, len(at.flat)) for each in (at, nudged))
    return np.where(before * after > 0, np.log(after / before) / (2 * _DIFFERENCE), 0)


def embedding_about(target: ShootingTarget, laplace: Laplace, minimum: Rung) -> Embedding:
    """Return the embedding for a minimum, given Laplace's approximation there.

    Unknowns that move together, as a path's neighbouring values do, share one barrier's weight
    among them. Otherwise their bounds would count many times over, and shorten every step.
    """
    hyperparameters = laplace.hyperparameters
    root = np.empty((0, 0)) if hyperparameters is None else hyperparameters.root
    log_variance_sds = np.linalg.norm(root, axis=1).clip(min=_DIFFERENCE)
    sds = np.minimum(np.r_[laplace.sd[target.places], log_variance_sds], target.ranges)
    point = target.point(minimum).clip(target.lower + _CLEAR * sds, target.upper - _CLEAR * sds)
    unbounding = Unbounding(
        lower=np.where(point - target.lower < _FAR * sds, target.lower, -np.inf),
        upper=np.where(target.upper - point < _FAR * sds, target.upper, np.inf),
        unit=_FAR * sds,
    )
    embedding = Embedding(
        minimum=minimum,
        unbounding=unbounding,
        barriers=np.full(len(point), np.sqrt(_BARRIER)),
        log_variance_sds=log_variance_sds,
        accuracy=_loosest_accuracy(target.posterior.with_variances(minimum.variances), minimum.z),
        start=unbounding.coordinates(point),
    )
    inverse = dtrtri(Manifold(target, embedding).at(embedding.start).root)[0]
    directions = inverse / np.linalg.norm(inverse, axis=1, keepdims=True)
    companions = np.square(directions @ directions.T).sum(axis=1)
    return replace(embedding, barriers=np.sqrt(_BARRIER / companions))


def _loosest_accuracy(posterior: Shooting, z: Floats) -> Accuracy:
    """Return the cheapest accuracy whose error the data could not show, at the run of z."""
    posterior = posterior.with_gaussian_about(z)
    fine = posterior.simulate(z)
    if fine is None:
        raise FloatingPointError("the run is not finite")
    for tolerance in _TOLERANCES:
        accuracy = Accuracy(tolerance, _MOST_STEPS)
        rough = posterior.simulate(z, accuracy)
        if rough is not None and np.linalg.norm(rough.flat - fine.flat) < _INTEGRATION_ERROR:
            return accuracy
    return posterior.runs.fine
