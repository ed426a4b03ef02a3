"""The static unknowns that only set the size of the noise, and coordinates that suit them."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.posterior.likelihood import Likelihood
from hpcva.posterior.posterior import Posterior
from hpcva.problem.measurements import Measurement
from hpcva.problem.variance_parameters import VarianceParameter
from hpcva.simulate.layout import Layout

_STEP = 1e-6  # relative, of a forward difference
_LEAST_SIZE = 1e-9  # of a range: what stands for the size of an unknown that is zero
_PROPORTIONAL = 0.4  # the power of an unknown in a scale, from which its logarithm is used
_OFF_ZERO = 1e-3  # of a range: the least origin of the logarithm of a rounded count's unknown


def noise_unknowns(layout: Layout) -> Indices:
    """Return the places of the free static unknowns that enter only a sigma or a dispersion."""
    return _noise_places(layout, layout.problem.measurements)


def _noise_places(layout: Layout, measurements: Sequence[Measurement]) -> Indices:
    """Return those of them that enter the noise of some series."""
    problem = layout.problem
    names = problem.noise_only_unknowns(measurements)
    of_noise = [unknown.name in names for unknown, _ in problem.static_labels.values()]
    return layout.static[np.array(of_noise, dtype=bool) & layout.free[layout.static]]


class NoiseCoordinates:
    """Coordinates for the noise's unknowns, which are zero at the point z.

    A step of 1 changes a scale by a factor of about e at most. So an unknown to which a scale is
    roughly proportional is taken by its logarithm, and any other in a unit of that effect. One in
    the variance of a rounded count acts as a dispersion, which z often has at zero. It is always
    taken by its logarithm, from a little above zero.

    Attributes:
        likelihoods: Those whose scale is a formula, by the number of their series.
        series: The numbers of those that the unknown at each of the `places` enters.
        information: The sum of the squared derivatives of the log scales, by each coordinate.
        limits: The coordinates (2, places) of the bounds.
    """

    def __init__(self, posterior: Posterior, z: Floats, places: Indices) -> None:
        self._posterior = posterior
        self.places = places
        self.likelihoods: dict[int, Likelihood] = {
            series: likelihood
            for series, likelihood in enumerate(posterior.likelihoods)
            if likelihood.measurement.formula is not None
            and not likelihood.measurement.is_least_squares
        }
        entered = defaultdict(list)
        for series in self.likelihoods:
            for place in np.unique(posterior.terms.series[series].columns).tolist():
                entered[place].append(series)
        self.series = [entered[place] for place in places.tolist()]
        layout = posterior.layout
        logged = layout.logged[places]
        positive = (layout.lower[places] >= 0) & ~logged
        rounded = [series for series in layout.problem.measurements if series.family.floored]
        of_rounded = np.isin(places, _noise_places(layout, rounded))
        lifted = places[positive & of_rounded]
        self._z = z.copy()
        self._z[lifted] = np.maximum(z, _OFF_ZERO * layout.range)[lifted]
        values = self._z[places]
        steepest, squares, collapsing = self._sensitivities()
        steepest[logged & of_rounded] = 1
        self._logarithmic = positive & ((steepest * values > _PROPORTIONAL) | of_rounded)
        linear_units = 1 / np.maximum(steepest, 1 / layout.range[places])
        self._units = np.where(self._logarithmic, values, linear_units)
        self.information = (squares * self._units**2).clip(1)
        self.limits = np.array([self._coordinates(layout.lower), self._coordinates(layout.upper)])

        of_log_scale = self._logarithmic | (logged & (steepest > _PROPORTIONAL))
        self._priors = [
            VarianceParameter(
                owner="", key="", start=1, low=0, high=np.inf, avoids_zero=avoids_zero
            )
            for avoids_zero in (of_log_scale & (collapsing > 0) & self._has_no_prior()).tolist()
        ]

    def vector(self, coordinates: Floats) -> Floats:
        """Return z with the noise's unknowns at these coordinates."""
        steps = np.where(self._logarithmic, np.expm1(coordinates), coordinates)
        z = self._z.copy()
        z[self.places] += self._units * steps
        return z

    def prior_costs(self, coordinates: Floats) -> Floats:
        """Return the costs of the priors that estimated scales would have at these coordinates."""
        return np.array(list(map(VarianceParameter.prior, self._priors, coordinates)))

    def log_prior(self, z: Floats) -> float:
        """Return the log density of that prior at any vector, in the vector's own coordinates."""
        coordinates = self._coordinates(z)
        return -float(self.prior_costs(coordinates).sum() + coordinates[self._logarithmic].sum())

    def _coordinates(self, z: Floats) -> Floats:
        steps = (z - self._z)[self.places] / self._units
        return np.where(self._logarithmic, np.log1p(steps), steps)

    def _sensitivities(self) -> Floats:
        """Return three measures (3, places) of the log scales' derivatives by each unknown.

        They are the largest, the sum of squares, and the sum over the rows whose noise the data
        often put at zero: a count's, or a sigma beside a time-varying unknown that could absorb it.
        """
        layout = self._posterior.layout
        sizes = np.maximum(np.abs(self._z), _LEAST_SIZE * layout.range)
        steps = _STEP * np.where(layout.logged, 1, sizes)
        before = {series: self._log_scales(series, self._z) for series in self.likelihoods}
        steepest, squares, collapsing = measures = np.zeros((3, len(self.places)))
        moved = self._z.copy()
        for index, place in enumerate(self.places):
            moved[place] += steps[place]
            for series in self.series[index]:
                change = np.nan_to_num(self._log_scales(series, moved) - before[series])
                slopes = np.abs(change) / steps[place]
                steepest[index] = slopes.max(initial=steepest[index])
                squares[index] += slopes @ slopes
                if self.likelihoods[series].family.whole or layout.problem.varying:
                    collapsing[index] += slopes.sum()
            moved[place] = self._z[place]
        return measures

    def _log_scales(self, series: int, z: Floats) -> Floats:
        return np.log(self.likelihoods[series].scale(self._posterior.reading(series, z)))

    def _has_no_prior(self) -> Mask:
        layout = self._posterior.layout
        unknowns = layout.problem.static_labels.values()
        flat = [not (unknown.prior or unknown.spread) for unknown, _ in unknowns]
        return np.isin(self.places, layout.static[flat])
