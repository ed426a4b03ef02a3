"""The variance parameters that are estimated: of a series' noise, a path's smoothness or a pool.

Inputs and summaries call them scales. Each has a starting value that the data suggest, limits, and
a vague prior on its logarithm.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.variables import Variable

VAGUE = 10.0  # the SD of a parameter's logarithm before the data, which spans any likely value
_BOUNDARY_POWER = 0.5  # of a parameter in a prior that avoids zero; more would bias it upward

# A noise's SD, as a share of its natural size.
_FINEST = 1e-6  # where that of noiseless data comes to rest, well above the integrator's error
_COARSEST = 100.0  # at which the data say nothing any more
_LEAST_START = 1e-3  # so that a smooth series does not start with a weight that stalls the search
_MOST_SIGMA_START = 0.3  # so that a rough signal is not taken for noise from the outset
_FEW_ROWS_START = 0.1  # where there are too few values to show a scatter
_LEAST_SIZE = 1e-3  # of a series' peak, which stands for the size of a level or a zero one
_BRIEFEST = 0.1  # of a gap: a correlation time that leaves neighbours all but independent
_UNSEEN_DISPERSION = 0.1  # of Poisson's own relative SD at the peak, which then hides it

# The upper quartile of |second differences| of unit white noise: √6 times Φ⁻¹(0.875).
_QUARTILE = 0.75
_QUARTILE_OF_NOISE = 2.82

# How many times its start a belief's parameter may become, by which it no longer binds.
_LOOSEST = {"spread": 4, "slope": 30, "curvature": 1000}


def label_of(owner: str, key: str) -> str:
    """Return the name by which a variance parameter is stored and reported."""
    return f"{owner}.{key}"


class VarianceParameter(NamedTuple):
    """One entry of the vector θ of variance parameters.

    Attributes:
        owner: The name of its measurement or unknown.
        key: The owner's field that holds its value.
        start: Where its estimate begins, and the centre of its prior.
        low: The least value that it may take.
        high: The greatest.
        avoids_zero: Whether its prior is a boundary-avoiding one (Chung and others, 2013). The
            data alone often put such a parameter at zero, where intervals would be too narrow.
    """

    owner: str
    key: str
    start: float
    low: float
    high: float
    avoids_zero: bool = True

    @property
    def label(self) -> str:
        return label_of(self.owner, self.key)

    @property
    def of_noise(self) -> bool:
        """Whether it belongs to a series' noise, and not to a belief about an unknown."""
        return self.key not in _LOOSEST

    def prior(self, log: Any) -> Any:
        """Return minus the logarithm of the prior density of its logarithm, less a constant."""
        apart = log - math.log(self.start)
        cost = (apart / VAGUE) ** 2 / 2
        return cost - _BOUNDARY_POWER * apart if self.avoids_zero else cost


def noise_parameter(
    measurement: Measurement, key: str, rows: Observations, beside_path: bool = False
) -> VarianceParameter:
    """Return a parameter of a series' noise, which starts at what the values' scatter suggests.

    If it is `beside_path`, a time-varying unknown could take the noise up and leave it at zero.
    """
    if key == "correlation_time":
        return _correlation_time(measurement, rows)
    if (rows.side == 0).any():
        rows = rows[rows.side == 0]
    peak = float(np.abs(rows.value / rows.periods).max(initial=0)) or 1.0
    size, scatter = _size_and_scatter(measurement, key, rows, peak)
    start = float(np.clip(scatter, _LEAST_START, _MOST_SIGMA_START if key == "sigma" else 1))
    least = _FINEST
    if key == "dispersion":
        largest_count = max(peak, rows.trials.max()) if measurement.family.has_trials else peak
        least = min(_LEAST_START, _UNSEEN_DISPERSION / math.sqrt(largest_count))
    power = 2 if key in ("sigma_count", "dispersion") else 1  # these two are factors of a variance
    return VarianceParameter(
        owner=measurement.name,
        key=key,
        start=size * start**power,
        low=size * least**power,
        high=size * _COARSEST**power,
        avoids_zero=beside_path or measurement.family.whole,
    )


def _correlation_time(measurement: Measurement, rows: Observations) -> VarianceParameter:
    """It starts at the usual gap between reports, and can be no longer than they last."""
    gaps = rows.gaps[np.isfinite(rows.gaps)]
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    return VarianceParameter(
        owner=measurement.name,
        key="correlation_time",
        start=usual,
        low=_BRIEFEST * usual,
        high=max(float(np.ptp(rows.time)), 2 * usual),
        avoids_zero=False,
    )


def belief_parameters(unknown: Variable, duration: float) -> Iterator[VarianceParameter]:
    """Yield an unknown's parameters. Each starts where it could cross a good part of its range."""
    low, high = np.log(unknown.bounds) if unknown.log else unknown.bounds
    shares = {"spread": 1 / 4, "slope": duration**-0.5 / 2, "curvature": (duration / 2) ** (-3 / 2)}
    for key in unknown.estimated:
        start = float(high - low or 1) * shares[key]
        yield VarianceParameter(unknown.name, key, start, _FINEST * start, _LOOSEST[key] * start)


def _size_and_scatter(
    measurement: Measurement, key: str, rows: Observations, peak: float
) -> tuple[float, float]:
    """Return the natural size of a parameter, and the noise's SD as a share of what that gives."""
    values = rows.value / rows.periods
    levels = np.abs(rows.levels) / rows.periods
    if measurement.family.has_trials:
        chances = measurement.family.with_trials(rows.trials).with_pseudocount(levels, 0.5)
        chances /= rows.trials
        return 1.0, _scatter(values / rows.trials, rows, np.sqrt(chances * (1 - chances)))
    if measurement.family.logarithmic:
        return 1.0, _scatter(np.log(values), rows)
    if key == "sigma":
        size = float(np.clip(np.ptp(values) if len(values) else 0, _LEAST_SIZE * peak, peak))
        return size, _scatter(values / size, rows)
    if key == "sigma_count":
        return peak, _scatter(values, rows, np.sqrt(np.maximum(levels, 1) * peak))
    return 1.0, _scatter(values, rows, np.maximum(levels, _LEAST_SIZE * peak))


def _scatter(values: Floats, rows: Observations, units: Floats | None = None) -> float:
    """Return the SD that white noise would need to give the values' second differences."""
    differences = np.abs(np.diff(values, 2))
    if units is not None:
        differences = differences / units[1:-1]
    differences = differences[rows.group[2:] == rows.group[:-2]]
    if not len(differences):
        return _FEW_ROWS_START
    return float(np.quantile(differences, _QUARTILE)) / _QUARTILE_OF_NOISE
