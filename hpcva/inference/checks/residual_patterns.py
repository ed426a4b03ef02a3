"""Patterns in a series' residuals that its noise would not make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, fdtr, ndtr

from hpcva.arrays import Floats, Mask
from hpcva.inference.checks.multiple_tests import shared_level
from hpcva.inference.checks.random_walk import absorbed_patterns, log_odds_of_walk
from hpcva.inference.laplace import Laplace
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.model import names_in
from hpcva.problem.name_patterns import MANY, by_pattern, spread

NOISELESS = 1e-4  # of a series' range: errors so small are the solver's, and show no pattern

# Serial correlation.
_FEWEST_PAIRS = 3  # of neighbours that have a correlation
_SIGNIFICANT = 3.1  # SDs, beyond which chance goes once in a thousand
_RARE_CORRELATION = 1e-3
_TOO_NARROW = 1.25  # the factor by which a correlation must make intervals too narrow
_ROBUST_ALLOWANCE = 1.4  # for the robust score, which a true correlation lowers

# Running totals that were not declared.
_FEWEST_STEPS = 5  # below which any series may happen never to fall
_MOST_FALLS = 0.05  # of a running total's steps, which are corrections
_LEAST_RISES = 0.3  # of its steps, so that a level series is none
_LONGEST = 200  # values, beyond which their correlation shows a running total well enough
_SMOOTH = 0.7  # the correlation of the errors' steps, above which a series is noiseless
_TINY = 0.003  # the size of those steps over the series' own, below which it is too
# These are logarithms of the odds of a random walk, above which it is suspected.
_ODDS_IF_LIKELY = -2.0  # which 95% or more of simulated running totals of 8 to 30 values pass
_ODDS_OTHERWISE = 1.0  # which at most 15% of series with independent errors pass
_ODDS_IF_DENIED = 3.0  # 20 to 1, against an input that says it is none

# Noise that changes with the level.
_FEWEST_IN_THIRD = 6  # values, below which two SDs cannot be compared
_RARE_RATIO = 2e-4  # the chance of so uneven a ratio, by the F test
_UNEVEN = 2.5  # the ratio of SDs from which one sigma serves the series badly


@dataclass(frozen=True)
class ResidualPattern:
    """What a series' residuals show, apart from their size.

    Attributes:
        correlation: That of each residual with the next, if there are enough.
        correlated: Whether that is more than chance, and enough to matter.
        running_total: Whether the series looks like one that was not declared.
        unevenness: The size of the residuals at high values over that at low ones, if far from 1.
    """

    correlation: float | None
    correlated: bool = False
    running_total: bool = False
    unevenness: float | None = None


class _Series:
    """One series' residuals, which are `ratio` times as large as its sigmas, and their tests."""

    def __init__(self, laplace: Laplace, index: int, fitted: Floats, ratio: float | None) -> None:
        self.index = index
        self.fitted = fitted
        self.measurement = laplace.problem.measurements[index]
        self.rows = laplace.problem.observations.of_series(index)
        self.follows = (np.diff(self.rows.group) == 0) & np.isfinite(self.rows.time[1:])
        residuals = laplace.residuals[index]
        self.correlation, chance = _serial_correlation(residuals, self.follows)
        self.chance_of_correlation = self.chance_of_unevenness = 1.0
        self.unevenness = 1.0
        self.hardly_falls = False
        if not ratio or not self.rows.value.any() or is_noiseless(fitted, self.rows.value):
            return
        # Errors that follow a first-order autoregression widen the SD of their mean by this factor.
        rho = self.correlation or 0
        widening = np.sqrt((1 + rho) / max(1 - rho, 1 / len(self.rows)))
        if min(ratio, 1) * widening > _TOO_NARROW:
            self.chance_of_correlation = chance
        if self.measurement.estimated:
            self.unevenness, self.chance_of_unevenness = _goldfeld_quandt(residuals, np.abs(fitted))
        self.hardly_falls = _hardly_falls(self.measurement, self.rows, self.follows)


def residual_patterns(
    laplace: Laplace, fitted: Sequence[Floats], ratios: Sequence[float | None]
) -> dict[str, ResidualPattern]:
    """Return each series' pattern, given its fit and the size of its residuals over its sigmas."""
    series = {
        measurement.name: _Series(laplace, index, fitted[index], ratios[index])
        for index, measurement in enumerate(laplace.problem.measurements)
    }
    rare = shared_level([each.chance_of_correlation for each in series.values()], _RARE_CORRELATION)
    rare_ratio = shared_level([each.chance_of_unevenness for each in series.values()], _RARE_RATIO)
    walks = _suspected_walks(laplace, series)
    patterns = {}
    for name, each in series.items():
        correlated = each.chance_of_correlation < rare
        patterns[name] = ResidualPattern(
            correlation=each.correlation,
            correlated=correlated,
            running_total=each.hardly_falls and (correlated or name in walks),
            unevenness=each.unevenness if each.chance_of_unevenness < rare_ratio else None,
        )
    return patterns


def is_noiseless(fitted: Floats, values: Floats) -> bool:
    """Return whether a fit meets a series' values to within the solver's own errors."""
    return not len(values) or bool(_rms(fitted - values) < NOISELESS * np.ptp(values))


def _hardly_falls(measurement: Measurement, rows: Observations, follows: Mask) -> bool:
    """Return whether a series that is not declared as a running total rises as one does."""
    steps = np.diff(rows.value)[follows]
    if measurement.cumulative or rows.side.any() or len(steps) < _FEWEST_STEPS:
        return False
    return bool(np.mean(steps < 0) < _MOST_FALLS and np.mean(steps > 0) > _LEAST_RISES)


def _suspected_walks(laplace: Laplace, series: Mapping[str, _Series]) -> set[str]:
    """Return the series that hardly fall, and whose errors may well be a random walk.

    Among many alike, some would seem so by chance. They were reported in one way, so they are
    judged together, by the median evidence of a sample, and only if most of them hardly fall.
    """
    suspects = set()
    for alike in by_pattern(series).values():
        for together in [alike] if len(alike) > MANY else [[name] for name in alike]:
            rising = [name for name in together if series[name].hardly_falls]
            if 2 * len(rising) <= len(together):
                continue
            margins = [_margin_of_walk(laplace, series[name]) for name in spread(rising, MANY)]
            if np.median(margins) > 0:
                suspects.update(rising)
    return suspects


def _margin_of_walk(laplace: Laplace, series: _Series) -> float:
    """Return by how much the log odds of a random walk exceed those at which it is suspected.

    A short series cannot show that either way. So one that looks like a total for other reasons
    must show that it is none.
    """
    problem = laplace.problem
    measurement = series.measurement
    if measurement.correlation_time:  # Its errors are not taken to be independent.
        return -np.inf
    rows, fitted, follows = series.rows, series.fitted, series.follows
    errors = fitted - rows.value
    steps = np.diff(errors)
    step_correlation, _ = _serial_correlation(steps, follows[1:] & follows[:-1])
    smooth = (step_correlation or 0) > _SMOOTH
    tiny = _rms(steps[follows]) < _TINY * _rms(np.diff(fitted)[follows])
    if smooth or tiny or len(rows) > _LONGEST:
        return -np.inf
    odds = log_odds_of_walk(errors, fitted, follows, absorbed_patterns(laplace, series.index))
    if measurement.not_cumulative:
        return odds - _ODDS_IF_DENIED
    states = names_in([measurement.expression]) & set(problem.model.states)
    only_accumulates = states.isdisjoint(names_in(problem.model.rates))
    whole_numbers = (rows.value % 1 == 0).all()
    if not measurement.over and (only_accumulates or whole_numbers):
        return odds - _ODDS_IF_LIKELY
    return odds - _ODDS_OTHERWISE


def _serial_correlation(values: Floats, follows: Mask) -> tuple[float | None, float]:
    """Return the correlation r of neighbours, and its p-value, which is 1 unless r is significant.

    For n pairs, r has the SD 1 / √(n + 2) and a density in proportion to (1 − r²)^((n − 1) / 2)
    (Leipnik, 1947), whose far tail is much lighter than the normal one. A few large values make r
    vary more. So it must also pass by a robust score, whose SD comes from the products themselves.
    """
    earlier = values[:-1][follows]
    later = values[1:][follows]
    products = earlier * later
    pairs = len(products)
    if pairs < _FEWEST_PAIRS or not np.linalg.norm(products):
        return None, 1.0
    correlation = float(2 * products.sum() / (earlier**2 + later**2).sum())
    robust_score = _ROBUST_ALLOWANCE * products.sum() / np.linalg.norm(products)
    if min(correlation * np.sqrt(pairs + 2), robust_score) <= _SIGNIFICANT:
        return correlation, 1.0
    shape = (pairs + 1) / 2
    tail = betainc(shape, shape, max(1 - correlation, 0) / 2)
    return correlation, float(max(tail, ndtr(-robust_score)))


def unevenness(residuals: Floats, levels: Floats) -> float | None:
    """Return the size of the residuals at the highest third of levels over that at the lowest.

    It is None unless it is far from 1, and significant by the test of Goldfeld and Quandt (1965).
    """
    ratio, chance = _goldfeld_quandt(residuals, levels)
    return ratio if chance < _RARE_RATIO else None


def _goldfeld_quandt(residuals: Floats, levels: Floats) -> tuple[float, float]:
    """Return the ratio of `unevenness` and its p-value, which is 1 unless the ratio matters."""
    third = len(residuals) // 3
    if third < _FEWEST_IN_THIRD:
        return 1.0, 1.0
    ordered = residuals[np.argsort(levels, kind="stable")]
    ratio = _rms(ordered[-third:]) / max(_rms(ordered[:third]), 1e-300)
    factor = max(ratio, 1 / max(ratio, 1e-300))
    return ratio, float(fdtr(third - 2, third - 2, factor**-2)) if factor > _UNEVEN else 1.0


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0
