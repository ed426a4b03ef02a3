"""Unknowns that only set the size of the noise, treated as estimated scales are.

Their estimates maximise the likelihood, as PEtab's published ones do. That makes a sigma too small,
since the fit has spent degrees of freedom on the very same points. So intervals are taken at the
values that maximise the restricted likelihood (Patterson and Thompson, 1971), in which all other
unknowns are integrated out, and they allow for the uncertainty of those values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Rows
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.inference.hyperparameters import FIRST_ORDER_SD, covariance_root, log_ratio
from hpcva.inference.noise_coordinates import NoiseCoordinates
from hpcva.posterior.likelihood import Reading
from hpcva.posterior.term import TermKind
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
        root: A square root of the covariance along k directions in the coordinates.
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
        self.root = covariance_root(hessian, FIRST_ORDER_SD)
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
            end = minimize(self._surrogate(fit), start, method="L-BFGS-B", bounds=bounds).x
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

    def _surrogate(self, fit: _LinearFit) -> Callable[[Floats], float]:
        """Return a cost that has the gradient of minus the log restricted likelihood at a fit.

        It holds the path and the leverages h still. The determinant then counts as ½ Σ h log w,
        where w is each row's Fisher information.
        """
        origin = self._conditional.z
        ahead = origin + _STEP * fit.shift
        reading_shifts = {
            series: (self._parts(series, ahead) - self._parts(series, origin)) / _STEP
            for series in self.coordinates.likelihoods
        }
        residuals, jacobian = self._stated_priors()

        def cost(coordinates: Floats) -> float:
            z = self.coordinates.vector(coordinates)
            total = self.coordinates.prior_cost(coordinates)
            for series, likelihood in self.coordinates.likelihoods.items():
                reading = Reading(*(self._parts(series, z) + reading_shifts[series]))
                total += likelihood.nll(reading).sum()
                total += float(fit.leverages[series] @ np.log(likelihood.information(reading))) / 2
            total += np.square(residuals + jacobian @ (z + fit.shift - origin)).sum() / 2
            return float(np.nan_to_num(total, nan=1e300))

        return cost

    def _parts(self, series: int, z: Floats) -> Floats:
        return np.array(self._conditional.gaussian.reading(series, z).parts)

    def _stated_priors(self) -> tuple[Floats, Rows]:
        """Return the weighted residuals and the Jacobian of the beliefs about these unknowns."""
        at = self._conditional.at
        terms = [
            term
            for term in at.terms
            if term.kind in (TermKind.PENALTY, TermKind.CONSTRAINT)
            and np.isin(term.columns, self.places).any()
        ]
        residuals = at.by_term(at.terms, at.flat)
        return np.concatenate([[], *(residuals[term] for term in terms)], axis=None), at.rows(terms)

    def _directions(self, interior: Indices) -> Floats:
        """Return the directions (k, places) of the differences.

        Unknowns that share one move by like numbers of SDs, each with a random sign.
        """
        directions = np.zeros((min(len(interior), _MOST_DIRECTIONS), len(self.places)))
        signs = np.random.default_rng(0).choice([-1, 1], len(self.places))
        for index, direction in enumerate(directions):
            members = interior[index :: len(directions)]
            information = self.coordinates.information[members]
            direction[members] = signs[members] * np.sqrt(information.mean() / information)
        return directions

    def _derivatives(self, best: _LinearFit, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `moves`, `growth`, and the cost's Hessian for each member of a direction."""

        def gradient(fit: _LinearFit) -> Floats:
            cost = self._surrogate(fit)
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
