"""A cheap cost that has the gradient of minus the log restricted likelihood at one fit.

It holds the path and the leverages h still. The determinant then counts as ½ Σ h log w, where w is
each row's Fisher information.
"""

import numpy as np

from hpcva.arrays import Floats, Indices, Rows
from hpcva.inference.gaussian import ConditionalGaussian
from hpcva.inference.noise_coordinates import NoiseCoordinates
from hpcva.posterior.likelihood import Reading
from hpcva.posterior.term import TermKind

_SHIFT_STEP = 1e-3  # of the fit's shift, in the difference that gives its effect on the readings
_STEP = 1e-8  # of a coordinate, in a forward difference: the root of the rounding error
_WORST = 1e300  # the cost where it is not finite


class RestrictedCost:
    """The cost by the noise's `coordinates`, given a fit's `shift` from z and its `leverages`."""

    def __init__(
        self,
        conditional: ConditionalGaussian,
        coordinates: NoiseCoordinates,
        shift: Floats,
        leverages: list[Floats],
    ) -> None:
        self._posterior = conditional.gaussian
        self._coordinates = coordinates
        self._leverages = leverages
        ahead = conditional.z + _SHIFT_STEP * shift
        self._reading_shifts = {
            series: (self._parts(series, ahead) - self._parts(series, conditional.z)) / _SHIFT_STEP
            for series in coordinates.likelihoods
        }
        residuals, self._prior_rows = _stated_priors(conditional, coordinates.places)
        self._prior_offsets = residuals + self._prior_rows @ (shift - conditional.z)

    def __call__(self, point: Floats) -> float:
        z = self._coordinates.vector(point)
        return self._total(point, z, self._by_series(z))

    def with_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Return the cost and its gradient. An unknown's slope needs only the series it enters."""
        coordinates = self._coordinates
        z = coordinates.vector(point)
        ahead = coordinates.vector(point + _STEP)
        costs = self._by_series(z)
        prior_slopes = (self._prior_offsets + self._prior_rows @ z) @ self._prior_rows
        rises = (prior_slopes * (ahead - z))[coordinates.places]
        rises += coordinates.prior_costs(point + _STEP) - coordinates.prior_costs(point)
        moved = z.copy()
        for index, place in enumerate(coordinates.places):
            moved[place] = ahead[place]
            entered = coordinates.series[index]
            rises[index] += sum(self._of_series(each, moved) - costs[each] for each in entered)
            moved[place] = z[place]
        return self._total(point, z, costs), np.nan_to_num(rises / _STEP)

    def _total(self, point: Floats, z: Floats, by_series: dict[int, float]) -> float:
        stated = np.square(self._prior_offsets + self._prior_rows @ z).sum() / 2
        total = self._coordinates.prior_costs(point).sum() + sum(by_series.values()) + stated
        return float(np.nan_to_num(total, nan=_WORST))

    def _by_series(self, z: Floats) -> dict[int, float]:
        return {series: self._of_series(series, z) for series in self._coordinates.likelihoods}

    def _of_series(self, series: int, z: Floats) -> float:
        likelihood = self._coordinates.likelihoods[series]
        reading = Reading(*(self._parts(series, z) + self._reading_shifts[series]))
        log_volume = self._leverages[series] @ np.log(likelihood.information(reading)) / 2
        return float(likelihood.nll(reading).sum() + log_volume)

    def _parts(self, series: int, z: Floats) -> Floats:
        return np.array(self._posterior.reading(series, z).parts)


def _stated_priors(conditional: ConditionalGaussian, places: Indices) -> tuple[Floats, Rows]:
    """Return the weighted residuals and the Jacobian of the beliefs about some unknowns."""
    at = conditional.at
    is_wanted = np.zeros(len(at.z), dtype=bool)
    is_wanted[places] = True
    terms = [
        term
        for term in at.terms
        if term.kind in (TermKind.PENALTY, TermKind.CONSTRAINT) and is_wanted[term.columns].any()
    ]
    residuals = at.by_term(at.terms, at.flat)
    return np.concatenate([[], *(residuals[term] for term in terms)], axis=None), at.rows(terms)
