"""Fisher's scoring of a random model's Gaussian likelihood, within the bounds.

A report with the prediction error e and its variance S costs ½ (e² / S + log S). Two residuals,
−e / √S and (1 − e² / S) / √2, whose slopes are taken as ∇(−e) / √S and ∇(log S) / √2, have that
cost's gradient, and their JᵀJ is its Fisher information. So a least-squares method can minimise it.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.simulate.random.parameters import Parameters
from hpcva.solvers.levenberg_marquardt import LowestPoint, Termination, levenberg_marquardt
from hpcva.solvers.protocol import Tick

_STEP = 1e-6  # of a parameter's size, in a forward difference: the filter has about twelve digits
_PRIOR_STEP = 1e-4  # the same, in a prior's second difference
_LONG_STEP = 0.03  # the same, over which a filter that is chaotic has long stopped changing
_CHAOTIC = 3.0  # times as steep as over that step, from which a slope is taken for chaos
_STEEPEST = 1e6  # over a whole range, so that an information keeps its small eigenvalues
_LEAST_SIZE = 1e-3  # of its range, which is added to a parameter's magnitude to give its size
_BOLD_STEP = 0.1  # of a parameter's range, which is one unit of the solver's coordinates
_TINY = 1e-200  # stands for a prior's curvature of zero


def report_residuals(standardised: Floats) -> Floats:
    """Return the two residuals (2 n,) of each report, given its error in its own SDs."""
    return np.concatenate([-standardised, (1 - standardised**2) / math.sqrt(2)])


class ScoredPoint:
    """A point's Gaussian cost, which is minus the log of its likelihood times its prior."""

    def __init__(self, posterior: FilteredPosterior, point: Floats, slack: float = 0.0) -> None:
        self._posterior = posterior
        self._slack = slack
        self.point = point
        self._predictions = posterior.gaussian(point[None], slack)
        self.conditional: Floats = self._predictions.conditional[0]
        self.value = float(posterior.priors.cost(point) - self.conditional.sum())

    @cached_property
    def residuals(self) -> Floats:
        reports = report_residuals(self._predictions.standardised[0])
        gradient, curvature = self._prior_derivatives
        pools = self._posterior.priors.pool_residuals(self.point)
        return np.concatenate([reports, gradient / np.sqrt(curvature), pools])

    @cached_property
    def slopes(self) -> Floats:
        """The residuals' Jacobian by the point. Raises FloatingPointError if it is not finite."""
        changes = self.secants(_STEP)
        if not np.isfinite(changes).all():
            raise FloatingPointError("the likelihood's slopes are not finite")
        priors = np.diag(np.sqrt(self._prior_derivatives[1]))
        return np.vstack([changes, priors, self._posterior.priors.pools[0]])

    def secants(self, share: float) -> Floats:
        """Return the slopes (2 n, k) of the reports' residuals, over a share of each size."""
        steps = self._steps(share)
        moved = self._posterior.gaussian(self.point + np.diag(steps), self._slack)
        with np.errstate(all="ignore"):
            return self._changes(moved.errors, moved.variances).T / steps

    @property
    def prior_information(self) -> Floats:
        """The curvature (k, k) of the priors' cost."""
        pools = self._posterior.priors.pools[0]
        return np.diag(self._prior_derivatives[1]) + pools.T @ pools

    def jacobian(self) -> Floats:
        return self.slopes * _units(self._posterior.parameters)

    def change_to(self, other: Self) -> Floats:
        changes = self._changes(other._predictions.errors, other._predictions.variances)[0]
        return np.r_[changes, self.slopes[len(changes) :] @ (other.point - self.point)]

    def shift_by(self, change: Floats) -> float:
        """Return by how many SDs a change in the leading residuals moves a mode that lies here."""
        ranges = self._posterior.parameters.range
        directions = np.linalg.qr(np.vstack([self.slopes * ranges, np.eye(len(ranges))]))[0]
        return float(np.linalg.norm(change @ directions[: len(change)]))

    @cached_property
    def _sds(self) -> Floats:
        return np.sqrt(self._predictions.variances[0])

    def _changes(self, errors: Floats, variances: Floats) -> Floats:
        """Return the changes (m, 2 n) in the reports' residuals, given other predictions."""
        means = (self._predictions.errors - errors) / self._sds
        spreads = np.log(variances / self._predictions.variances) / math.sqrt(2)
        return np.hstack([means, spreads])

    def _steps(self, share: float) -> Floats:
        """Return a small step in each parameter, which leads away from its nearer bound."""
        parameters = self._posterior.parameters
        sizes = np.where(parameters.logged, 1, np.abs(self.point) + _LEAST_SIZE * parameters.range)
        inward = np.where(self.point > parameters.lower + parameters.range / 2, -1, 1)
        return share * inward * np.minimum(sizes, parameters.range)

    @cached_property
    def _prior_derivatives(self) -> tuple[Floats, Floats]:
        """Each prior's gradient and curvature. Where it is straight, a step may gain about 1."""
        steps = self._steps(_PRIOR_STEP)
        here, near, far = self._posterior.priors.own_costs(self.point + np.outer(range(3), steps))
        gradient = (4 * near - 3 * here - far) / (2 * steps)
        curvature = np.maximum((far - 2 * near + here) / steps**2, 0)
        least = np.abs(gradient) / self._posterior.parameters.range
        return gradient, np.maximum(curvature, least + _TINY)


class _BoxCoordinates:
    """Coordinates about a start, in which each parameter's range has the same length."""

    def __init__(self, parameters: Parameters, start: Floats) -> None:
        self._parameters = parameters
        self._start = start
        self.limits = (np.array([parameters.lower, parameters.upper]) - start) / _units(parameters)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        units = _units(self._parameters)
        return self._parameters.inside(self._start + units * x), units


def _units(parameters: Parameters) -> Floats:
    return _BOLD_STEP * parameters.range


def maximise(
    posterior: FilteredPosterior, start: Floats, slack: float, termination: Termination, tick: Tick
) -> LowestPoint[ScoredPoint]:
    """Return the Gaussian posterior's mode near a start. Raises FloatingPointError."""

    def objective(point: Floats, _: Floats) -> ScoredPoint | None:
        scored = ScoredPoint(posterior, point, slack)
        return scored if math.isfinite(scored.value) else None

    coordinates = _BoxCoordinates(posterior.parameters, start)
    with np.errstate(all="ignore"):
        return levenberg_marquardt(objective, coordinates, termination, tick)


def gaussian_precision(posterior: FilteredPosterior, point: Floats) -> Floats:
    """Return a Fisher information (k, k) from the Gaussian likelihood, to give particles a scale.

    Near an unstable state, the least change can send the filter's mean another way. Its slopes are
    then no guide to the true likelihood's, and secants take their place.
    """
    scored = ScoredPoint(posterior, point)
    tangents, secants = _tangents_and_secants(scored)
    with np.errstate(all="ignore"):
        slopes = np.where(_steeper(tangents, secants, _CHAOTIC), secants, tangents)
        steepness = np.linalg.norm(slopes, axis=0) * posterior.parameters.range
    slopes /= np.maximum(steepness / _STEEPEST, 1)
    return slopes.T @ slopes + scored.prior_information


def is_chaotic(posterior: FilteredPosterior, point: Floats) -> bool:
    """Return whether the Gaussian filter loses track so badly that its secants mislead too."""
    tangents, secants = _tangents_and_secants(ScoredPoint(posterior, point))
    return bool(_steeper(tangents, secants, _CHAOTIC**3).any())


def _tangents_and_secants(scored: ScoredPoint) -> list[Floats]:
    slopes = map(scored.secants, (_STEP, _LONG_STEP))
    return [np.nan_to_num(part, posinf=0, neginf=0) for part in slopes]


def _steeper(tangents: Floats, secants: Floats, factor: float) -> Mask:
    """Return the parameters whose tangents are so many times as steep as their secants."""
    with np.errstate(all="ignore"):
        steeper = np.linalg.norm(tangents, axis=0) > factor * np.linalg.norm(secants, axis=0)
    return steeper & secants.any(axis=0)
