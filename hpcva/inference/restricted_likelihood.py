"""Unknowns that only set the size of the noise, treated as estimated scales are.

Their estimates maximise the likelihood, as PEtab's published ones do. That makes a sigma too small,
since the fit has spent degrees of freedom on the very same points. So intervals are taken at the
values that maximise the restricted likelihood (Patterson and Thompson, 1971), in which all other
unknowns are integrated out, and they allow for the uncertainty of those values.
"""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.inference.directions import affordable_directions
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.inference.hyperparameters import FIRST_ORDER_SD, covariance_root, log_ratio
from hpcva.inference.noise_coordinates import NoiseCoordinates
from hpcva.inference.restricted_cost import RestrictedCost
from hpcva.problem.variance_parameters import VAGUE

_PINNED = 1e12  # a prior's range over its SD, which holds an unknown still
_STEP = 1e-3  # of a coordinate, in a difference quotient
_TOLERANCE = 3e-3  # a change in the coordinates that ends the search
_MOST_ROUNDS = 12  # of that search, each of which costs a factorisation
_LONGEST_STEP = 4.0  # of a coordinate in one round, over which the leverages are held still
_MOST_DIRECTIONS = 12  # of differences, each a factorisation; beyond so many, unknowns share one


class _LinearFit(NamedTuple):
    """The linearised fit of all other unknowns, with those of the noise held at `coordinates`."""

    coordinates: Floats
    shift: Floats  # of the vector from z
    sds: Floats  # of the extended vector
    leverages: list[Floats]  # of each series


class RestrictedNoise:
    """The restricted estimates of the noise's unknowns, and the Gaussian approximation about them.

    Attributes:
        places: Where those unknowns lie in the vector.
        interior: The places of those that do not end on a bound. The rest are taken as known.
        coordinates: The coordinates in which their posterior is taken as Gaussian.
        shift: How far (n,) the other unknowns move at the restricted estimates.
        sds: The SDs there of the extended vector.
        root_along_directions: A square root of the covariance along k directions.
        moves: The derivative (k, n) of the minimum along each direction.
        growth: The derivative of the logarithm of each SD of the extended vector, along each.
    """

    def __init__(self, conditional: ConditionalGaussian, places: Indices) -> None:
        self._conditional = conditional
        self.places = places
        self.coordinates = NoiseCoordinates(conditional.gaussian, conditional.z, places)
        best = self._maximise()
        self._estimate = best.coordinates
        self.shift = best.shift
        self.sds = best.sds

        low, high = self.coordinates.limits
        interior = (low + _STEP < best.coordinates) & (best.coordinates < high - _STEP)
        self.interior = places[interior]
        directions = self._directions(np.flatnonzero(interior))
        self.moves, self.growth, hessian = self._derivatives(best, directions)
        self.root_along_directions = covariance_root(hessian, FIRST_ORDER_SD)
        self._coordinate_sds = np.linalg.norm(
            directions.T @ covariance_root(hessian, VAGUE), axis=1
        )

    def vector_at(self, deviate: float) -> Floats:
        """Return the vector with the `interior` unknowns so many SDs from their estimates."""
        return self.coordinates.vector(self._estimate + deviate * self._coordinate_sds)

    @property
    def marginal_sd(self) -> Floats:
        """The SDs (n,) of the `interior` unknowns on the search's scale, and zero elsewhere."""
        return (self.vector_at(_STEP) - self.vector_at(0)) / _STEP

    def _maximise(self) -> _LinearFit:
        """Maximise the restricted likelihood, by fitting the noise and the rest in turn."""
        from scipy.optimize import minimize  # slow to import

        low, high = self.coordinates.limits
        fit = self._fit(np.zeros(len(self.places)))
        for _ in range(_MOST_ROUNDS):
            start = fit.coordinates
            bounds = np.clip([start - _LONGEST_STEP, start + _LONGEST_STEP], low, high).T
            cost = self._cost(fit).with_gradient
            end = minimize(cost, start, method="L-BFGS-B", jac=True, bounds=bounds).x
            if np.abs(end - start).max() < _TOLERANCE:
                break
            fit = self._fit(end)
        return fit

    def _fit(self, coordinates: Floats) -> _LinearFit:
        conditional = self._conditional
        z = self.coordinates.vector(coordinates)
        at = conditional.posterior.with_gaussian_about(z).linearise(z)
        prior = conditional.bounds_prior.copy()
        prior[self.places] = _PINNED
        factor = at.factor(prior)
        shift = -factor.solve(at.gradient_without_model - conditional.at.gradient_without_model)
        shift[self.places] = 0
        return _LinearFit(coordinates, shift, *conditional.sds_and_leverages(at, factor))

    def _cost(self, fit: _LinearFit) -> RestrictedCost:
        return RestrictedCost(self._conditional, self.coordinates, fit.shift, fit.leverages)

    def _directions(self, interior: Indices) -> Floats:
        """Return the directions (k, places) of the differences.

        Unknowns that share one move by like numbers of SDs, each with a random sign.
        """
        count = affordable_directions(self._conditional.posterior, len(interior))
        directions = np.zeros((min(count, _MOST_DIRECTIONS), len(self.places)))
        signs = np.random.default_rng(0).choice([-1, 1], len(self.places))
        for index, direction in enumerate(directions):
            members = interior[index :: len(directions)]
            information = self.coordinates.information[members]
            direction[members] = signs[members] * np.sqrt(information.mean() / information)
        return directions

    def _derivatives(self, best: _LinearFit, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `moves`, `growth`, and the cost's Hessian for each member of a direction."""

        def gradient(fit: _LinearFit) -> Floats:
            cost = self._cost(fit)
            here = fit.coordinates
            rises = [cost(here + step) - cost(here - step) for step in _STEP * directions]
            return np.array(rises) / (2 * _STEP)

        sds = best.sds
        best_gradient = gradient(best)
        moves = np.empty((len(directions), len(best.shift)))
        growth = np.empty((len(directions), len(sds)))
        hessian = np.empty((len(directions), len(directions)))
        for index, direction in enumerate(directions):
            fit = self._fit(best.coordinates + _STEP * direction)
            moves[index] = (fit.shift - best.shift) / _STEP
            growth[index] = log_ratio(fit.sds, sds) / _STEP
            hessian[index] = (gradient(fit) - best_gradient) / _STEP
        root_members = np.sqrt(np.count_nonzero(directions, axis=1))
        return moves, growth, hessian / np.outer(root_members, root_members)
