"""The posterior of the variance parameters θ, with the vector integrated out by `Marginal`."""

import numpy as np
from scipy.special import ndtr

from hpcva.arrays import Floats
from hpcva.inference.directions import Directions
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.kernels.householder import triangular_factor
from hpcva.posterior.marginal import Marginal
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.variance_update import VarianceUpdate
from hpcva.problem.variance_parameters import VAGUE

FIRST_ORDER_SD = 1.0  # of a logarithm, beyond which a first-order account overstates its effects
_STEP = 0.02  # of a logarithm, in a forward difference
_ON_FLOOR = 1.05  # times a parameter's lower bound, below which it is taken as known
_KNOWN_CURVATURE = 1e12  # which leaves such a parameter no variance to speak of

# The marginal likelihood along one logarithm is tabulated at these multiples of its SD. They go
# further down than up, since it often levels off toward zero.
_GRID = np.array([-20, -10, -5, -3, -2, -1, 0, 1, 2, 3, 4.5, 7, 12])
_FURTHEST = (-7, 5)  # steps of that logarithm, however large its SD
_FOLLOWED = 2  # the step up to which the other logarithms follow it linearly
_QUADRATURE_POINTS = 400  # at which the table is interpolated and summed


class HyperparameterPosterior:
    """The Gaussian approximation of log θ, and how the vector's own Gaussian depends on θ.

    All derivatives are forward differences, in which the minimum follows θ to first order.

    Attributes:
        sd: The SD (k,) of each logarithm.
        root: A square root (k, k) of their covariance, with no SD above `FIRST_ORDER_SD`.
        directions: The m directions of the differences.
        moves: The derivative (m, n) of the minimum along each.
        growth: The derivative of the logarithm of each SD of the extended vector, along each.
    """

    def __init__(self, conditional: ConditionalGaussian) -> None:
        posterior = conditional.gaussian
        z = conditional.z
        self._marginal = Marginal(posterior, z)
        floors, _ = posterior.problem.variance_limits
        known = np.array(posterior.variances) < _ON_FLOOR * floors
        self.directions = Directions(posterior, known)
        variances = np.array(posterior.variances) * np.exp(_STEP * self.directions.steps)
        changed = list(map(posterior.with_variances, variances))
        gradient, moves = self._gradient_and_moves(changed)
        self.moves = moves / _STEP
        self.growth = np.empty((len(changed), len(conditional.conditional_sds)))
        slopes = np.empty_like(variances)
        for index, other in enumerate(changed):
            sds = conditional.conditional_sds_at(other, z)
            self.growth[index] = log_ratio(sds, conditional.conditional_sds) / _STEP
            moved = posterior.layout.inside(z + moves[index], 0)
            slopes[index] = (VarianceUpdate(Marginal(other, moved)).gradient() - gradient) / _STEP

        hessian = self.directions.hessian(slopes)
        curvature = np.where(known | known[:, None], np.diag(known * _KNOWN_CURVATURE), hessian)
        self.sd = np.linalg.norm(covariance_root(curvature, VAGUE), axis=1)
        self.root = covariance_root(curvature, FIRST_ORDER_SD)

    @property
    def root_along_directions(self) -> Floats:
        """A square root (m, m) of the covariance of the distances along the directions."""
        return triangular_factor((self.directions.coordinates @ self.root).T).T

    def quantiles(self, deviates: Floats) -> Floats:
        """Return each logarithm's quantiles (k, deviates) less its estimate, at normal deviates.

        They are often far from a Gaussian's. The marginal likelihood of the linearised model is
        followed along each logarithm, while the others move as they do on average. Parameters that
        must share their directions cannot afford that, and get the Gaussian's.
        """
        if len(self.moves) < len(self.root):
            return np.outer(np.linalg.norm(self.root, axis=1), deviates)
        estimate = np.log(self._marginal.posterior.variances)
        lowest, highest = np.log(self._marginal.posterior.problem.variance_limits) - estimate
        quantiles = []
        for index, covariances in enumerate(self.root @ self.root.T):
            variance = covariances[index]
            steps = np.clip(_GRID * np.sqrt(variance), _FURTHEST[0], _FURTHEST[1])
            steps = np.unique(steps.clip(lowest[index], highest[index]))
            offsets = np.outer(steps.clip(-_FOLLOWED, _FOLLOWED), covariances / variance)
            offsets = offsets.clip(lowest, highest)
            offsets[:, index] = steps
            costs = np.nan_to_num([self._cost(estimate + offset) for offset in offsets], nan=1e300)
            quantiles.append(_tabulated_quantiles(steps, costs, ndtr(deviates)))
        return np.array(quantiles)

    def _gradient_and_moves(self, changed: list[Posterior]) -> tuple[Floats, Floats]:
        """Return the cost's gradient, and how far (m, n) the minimum moves in other posteriors."""
        z = self._marginal.z
        marginal = Marginal(self._marginal.posterior, z)  # of its own, so that its factor is freed
        forces = [other.linearise(z).gradient_without_model for other in changed]
        changes = np.reshape(forces, (-1, len(z))) - marginal.at.gradient_without_model
        return VarianceUpdate(marginal).gradient(), marginal.response(changes.T).T

    @property
    def _balanced_gradient(self) -> Floats:
        """The gradient of all but the model's terms at z, which the model and bounds balance."""
        return self._marginal.at.gradient_without_model

    def _cost(self, logs: Floats) -> float:
        """Return `Marginal.cost` at other variances, less the gain of one Newton step from z."""
        posterior = self._marginal.posterior.with_variances(np.exp(logs))
        marginal = Marginal(posterior, self._marginal.z)
        force = marginal.at.gradient_without_model - self._balanced_gradient
        return marginal.cost + float(force @ marginal.response(force)) / 2


def covariance_root(hessian: Floats, largest_sd: float) -> Floats:
    """Return a square root of a Hessian's inverse, with no SD above `largest_sd` along any axis."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return axes / np.sqrt(np.maximum(curvatures, largest_sd**-2))


def log_ratio(after: Floats, before: Floats) -> Floats:
    """Return the change in the logarithms of some SDs, or zero where it is not finite."""
    return np.nan_to_num(np.log(after / before), posinf=0, neginf=0)


def _tabulated_quantiles(grid: Floats, costs: Floats, probabilities: Floats) -> Floats:
    """Return the quantiles of the density exp(−cost), which is known on a coarse grid.

    The signed root of the cost is interpolated, which is exact for a Gaussian.
    """
    signed_root = np.sign(grid - grid[costs.argmin()]) * np.sqrt(costs - costs.min())
    fine = np.linspace(grid[0], grid[-1], _QUADRATURE_POINTS)
    mass = np.exp(-(np.interp(fine, grid, signed_root) ** 2)).cumsum()
    return np.interp(probabilities * mass[-1], mass, fine)
