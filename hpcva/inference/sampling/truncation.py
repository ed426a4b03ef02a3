"""The Gaussian of the unknowns that lie near their bounds, cut off at those bounds.

A minimiser would pile on a bound all the draws that noise carries past it. The posterior has no
such pile, so that noise is changed.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from hpcva.arrays import Floats, Indices, summed
from hpcva.posterior.square_root_factor import SquareRootFactor

_SWEEPS = 10  # of Gibbs sampling, enough to forget a start on the bound
_SIMULATIONS = 500  # which give a mass to within a few percent
_CHOLESKY_JITTER = 1e-6  # keeps the correlations of unknowns that trade off positive definite
_INVERSE_JITTER = 1e-9  # keeps them invertible
_ON_BOUND = 0.01  # SDs, within which a bound may be what holds an unknown


class Truncation:
    """The truncated Gaussian of the unknowns at some `places`, about the minimum z.

    `gradient` is the action's at z, which only the `bounds` (2, n) balance. So the centre may
    lie beyond them. Within this class, positions are in SDs from z.

    Attributes:
        sds: The SD of each of those unknowns, before truncation.
    """

    def __init__(
        self, bounds: Floats, factor: SquareRootFactor, z: Floats, gradient: Floats, places: Indices
    ) -> None:
        self._places = places
        self._factor = factor
        self._size = len(z)
        covariance = factor.covariance_at(places)
        self.sds = np.sqrt(covariance.diagonal())
        self._correlation = covariance / self.sds / self.sds[:, None]
        self._precision = np.linalg.inv(self._correlation + _INVERSE_JITTER * np.eye(len(places)))
        self._low, self._high = (bounds - z)[:, places] / self.sds

        newton_step = -factor.solve(gradient)[places] / self.sds
        active = np.where(newton_step < 0, -self._low, self._high) < _ON_BOUND
        among_active = self._correlation[np.ix_(active, active)]
        multipliers = np.linalg.lstsq(among_active, newton_step[active])[0]
        self._centre = self._correlation[:, active] @ multipliers

    @property
    def log_mass(self) -> float:
        """The logarithm of the mass within the bounds, over that of the whole Gaussian about z.

        The mass is found by the GHK simulator (Geweke, Hajivassiliou and Keane): each coordinate in
        turn is drawn within its limits, given the earlier ones, and the chances are multiplied.
        """
        random = np.random.default_rng(0)
        root = np.linalg.cholesky(self._correlation + _CHOLESKY_JITTER * np.eye(len(self._places)))
        deviates = np.zeros((_SIMULATIONS, len(root)))
        log_chances = np.zeros(_SIMULATIONS)
        for index, row in enumerate(root):
            mean = self._centre[index] + deviates @ row
            low = (self._low[index] - mean) / row[index]
            high = (self._high[index] - mean) / row[index]
            normal = _TruncatedNormal(low, high)
            log_chances += normal.log_mass()
            deviates[:, index] = normal.draw(random.random(_SIMULATIONS))
        # A bound that holds z raises its action above that of the Gaussian's centre.
        rise = self._centre @ self._precision @ self._centre / 2
        return float(logsumexp(log_chances, b=1 / _SIMULATIONS) + rise)

    def correction(self, response: Floats, random: np.random.Generator) -> Floats:
        """Return what to add (n,) to a draw that some noise alone would move by `response`.

        A draw that keeps within the bounds stays. For any other, Gibbs sampling finds a new place.
        """
        unbounded = self._centre + response[self._places] / self.sds
        position = unbounded.clip(self._low, self._high)
        if (position != unbounded).any():
            for _ in range(_SWEEPS):
                self._gibbs_sweep(position, random)
        force = self._precision @ (position - unbounded) / self.sds
        return self._factor.solve(summed(self._places, force, self._size))

    def _gibbs_sweep(self, position: Floats, random: np.random.Generator) -> None:
        """Draw each coordinate of a position anew, in place, given all the others."""
        for index, row in enumerate(self._precision):
            mean = position[index] - row @ (position - self._centre) / row[index]
            sd = row[index] ** -0.5
            normal = _TruncatedNormal(
                (self._low[index] - mean) / sd, (self._high[index] - mean) / sd
            )
            position[index] = mean + sd * float(normal.draw(random.random()))


class _TruncatedNormal:
    """The standard normal distribution between two limits, however far out they lie.

    `scipy.stats.truncnorm` gives the same values. But it takes 400 µs for one where this takes 12,
    and Gibbs sampling asks for them one at a time. Importing it would also cost each rank 0.6 s.
    """

    def __init__(self, low: Floats, high: Floats) -> None:
        self._low = low
        self._high = high
        # The limits are mirrored into the lower tail, where log Φ keeps its digits.
        self._mirrored = low > -high
        self._log_below = log_ndtr(np.where(self._mirrored, -high, low))
        self._log_above = log_ndtr(np.where(self._mirrored, -low, high))

    def log_mass(self) -> Floats:
        """Return the logarithm of the standard normal's mass between the limits."""
        return self._log_above + np.log(-np.expm1(self._log_below - self._log_above))

    def draw(self, uniform: Floats | float) -> Floats:
        """Return the draws that some uniform deviates give, by inversion."""
        log_cdf = np.logaddexp(
            self._log_below + np.log1p(-uniform), self._log_above + np.log(uniform)
        )
        deviates = ndtri_exp(log_cdf)
        return np.clip(np.where(self._mirrored, -deviates, deviates), self._low, self._high)
