"""The static unknowns that only set the size of the noise, and coordinates that suit them."""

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
        information: The sum of the squared derivatives of the log scales, by each coordinate.
        limits: The coordinates (2, places) of the bounds.
    """

    def __init__(self, posterior: Posterior, z: Floats, places: Indices) -> None:
        self._posterior = posterior
        self._places = places
        self.likelihoods: dict[int, Likelihood] = {
            series: likelihood
            for series, likelihood in enumerate(posterior.likelihoods)
            if likelihood.measurement.formula is not None
            and not likelihood.measurement.is_least_squares
        }
        layout = posterior.layout
        logged = layout.logged[places]
        positive = (layout.lower[places] >= 0) & ~logged
        rounded = [series for series in layout.problem.measurements if series.family.floored]
        of_rounded = np.isin(places, _noise_places(layout, rounded))
        lifted = places[positive & of_rounded]
        self._z = z.copy()
        self._z[lifted] = np.maximum(z, _OFF_ZERO * layout.range)[lifted]
        values = self._z[places]
        sensitivities = self._sensitivities()
        steepest = sensitivities.max(axis=1, initial=0)
        steepest[logged & of_rounded] = 1
        self._logarithmic = positive & ((steepest * values > _PROPORTIONAL) | of_rounded)
        linear_units = 1 / np.maximum(steepest, 1 / layout.range[places])
        self._units = np.where(self._logarithmic, values, linear_units)
        self.information = np.square(sensitivities * self._units[:, None]).sum(axis=1).clip(1)
        self.limits = np.array([self._coordinates(layout.lower), self._coordinates(layout.upper)])

        of_log_scale = self._logarithmic | (logged & (steepest > _PROPORTIONAL))
        self._priors = [
            VarianceParameter(
                owner="", key="", start=1, low=0, high=np.inf, avoids_zero=avoids_zero
            )
            for avoids_zero in (of_log_scale & self._may_collapse(sensitivities)).tolist()
        ]

    def vector(self, coordinates: Floats) -> Floats:
        """Return z with the noise's unknowns at these coordinates."""
        steps = np.where(self._logarithmic, np.expm1(coordinates), coordinates)
        z = self._z.copy()
        z[self._places] += self._units * steps
        return z

    def prior_cost(self, coordinates: Floats) -> float:
        """Return the cost of the prior that an estimated scale would have at these coordinates."""
        return sum(map(VarianceParameter.prior, self._priors, coordinates))

    def log_prior(self, z: Floats) -> float:
        """Return the log density of that prior at any vector, in the vector's own coordinates."""
        coordinates = self._coordinates(z)
        return -float(self.prior_cost(coordinates) + coordinates[self._logarithmic].sum())

    def _coordinates(self, z: Floats) -> Floats:
        steps = (z - self._z)[self._places] / self._units
        return np.where(self._logarithmic, np.log1p(steps), steps)

    def _sensitivities(self) -> Floats:
        """Return the size (places, rows) of each row's log scale's derivative by each unknown."""
        layout = self._posterior.layout
        sizes = np.maximum(np.abs(self._z), _LEAST_SIZE * layout.range)
        steps = _STEP * np.where(layout.logged, 1, sizes)
        before = self._log_scales(self._z)
        sensitivities = []
        for place in self._places:
            moved = self._z.copy()
            moved[place] += steps[place]
            change = np.nan_to_num(self._log_scales(moved) - before)
            sensitivities.append(np.abs(change) / steps[place])
        return np.array(sensitivities)

    def _log_scales(self, z: Floats) -> Floats:
        scales = [
            likelihood.scale(self._posterior.reading(series, z))
            for series, likelihood in self.likelihoods.items()
        ]
        return np.log(np.concatenate(scales))

    def _may_collapse(self, sensitivities: Floats) -> Mask:
        """Return the unknowns that the data often put at zero, and that have no prior of their own.

        They set a count's noise, or a sigma beside a time-varying unknown that could absorb it.
        """
        problem = self._posterior.problem
        rows = [
            np.full(len(likelihood.rows), likelihood.family.whole or bool(problem.varying))
            for likelihood in self.likelihoods.values()
        ]
        flat = [
            not (unknown.prior or unknown.spread) for unknown, _ in problem.static_labels.values()
        ]
        has_no_prior = np.isin(self._places, self._posterior.layout.static[flat])
        return (sensitivities @ np.concatenate(rows) > 0) & has_no_prior
