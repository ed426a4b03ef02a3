"""The test of a random model by its one-step-ahead quantile residuals.

If the model is right, they are independent and standard normal. Their size is tested by the
chi-square distribution. Their correlations r at the first few lags are tested by the statistic of
Box and Pierce (1970), Σ pairs × r², and are taken about zero, so that a steady bias shows too. A
fault must be both beyond chance and large enough to matter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc

from hpcva.analysis.noise import time_labels
from hpcva.arrays import Floats, Indices
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_LARGE, SIGMA_TOO_SMALL
from hpcva.problem.problem import Problem

_RARE = 1e-3  # the chance of each kind of false alarm, in all the series together
_TOO_LARGE = 1.25  # the RMS of residuals from which intervals are markedly too narrow
_TOO_SMALL = 0.7
_CORRELATED = 0.25  # the root of the summed squared correlations, beyond their chance part
_MOST_LAGS = 10
_PER_LAG = 10  # values that a series needs for each lag that is tested
_FEWEST_PAIRS = 3
_WILD = 6.0  # SDs, beyond which chance goes once in 500 million reports
_CLIPPED = 4.0  # SDs, at which a residual stops counting for more, so that one does not decide


@dataclass(frozen=True, kw_only=True)
class SeriesCalibration:
    """How one series compares with its one-step-ahead predictions."""

    points: int
    ratio: float  # the RMS of its residuals, which should be near 1
    mean: float  # of its residuals, which is positive if the predictions are too low
    verdict: str  # "consistent", SIGMA_TOO_SMALL or SIGMA_TOO_LARGE
    correlation: float | None  # of each residual with the next
    correlated: bool  # whether those at the first few lags are beyond chance, and matter
    wild_at: list[str]  # the times of the reports that the predictions all but rule out


@dataclass(frozen=True)
class Calibration:
    """The tests of all the series that have values."""

    series: dict[str, SeriesCalibration]


def calibration(problem: Problem, residuals: Floats) -> Calibration:
    """Test each series, given a residual for each of the problem's observations."""
    rows = problem.observations
    rare = _RARE / len(problem.measurements)
    series = {}
    for index in np.unique(rows.series):
        own = rows.series == index
        wild_at = time_labels(problem, rows[own & (np.abs(residuals) > _WILD)])
        name = problem.measurements[index].name
        series[name] = _series(residuals[own], rows.group[own], rare, wild_at)
    return Calibration(series)


def _series(
    residuals: Floats, groups: Indices, rare: float, wild_at: list[str]
) -> SeriesCalibration:
    clipped = residuals.clip(-_CLIPPED, _CLIPPED)
    lags = range(1, min(max(len(residuals) // _PER_LAG, 1), _MOST_LAGS) + 1)
    by_lag = [found for lag in lags if (found := _correlation(clipped, groups, lag))]
    return SeriesCalibration(
        points=len(residuals),
        ratio=math.sqrt(np.mean(residuals**2)),
        mean=float(residuals.mean()),
        verdict=_size_verdict(clipped, rare),
        correlation=by_lag[0][0] if by_lag else None,
        correlated=any(_are_correlated(tested, rare / 2) for tested in (by_lag[:1], by_lag)),
        wild_at=wild_at,
    )


def _size_verdict(residuals: Floats, rare: float) -> str:
    count = len(residuals)
    squares = residuals @ residuals
    if chdtrc(count, squares) < rare and squares > count * _TOO_LARGE**2:
        return SIGMA_TOO_SMALL
    if chdtr(count, squares) < rare and squares < count * _TOO_SMALL**2:
        return SIGMA_TOO_LARGE
    return "consistent"


def _correlation(residuals: Floats, groups: Indices, lag: int) -> tuple[float, int] | None:
    """Return the correlation at a lag within the groups, and its pairs, unless those are few."""
    paired = groups[lag:] == groups[:-lag]
    earlier = residuals[:-lag][paired]
    later = residuals[lag:][paired]
    if len(later) < _FEWEST_PAIRS or not later.any():
        return None
    return float(2 * earlier @ later / (earlier @ earlier + later @ later)), len(later)


def _are_correlated(by_lag: list[tuple[float, int]], rare: float) -> bool:
    if not by_lag:
        return False
    correlations, pairs = np.transpose(by_lag)
    significant = chdtrc(len(pairs), (pairs + 2) @ correlations**2) < rare
    return bool(significant and (correlations**2 - 1 / pairs).sum() > _CORRELATED**2)
