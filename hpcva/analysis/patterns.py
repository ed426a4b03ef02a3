"""Patterns in a series' residuals that its noise would not make."""

from dataclasses import dataclass

import numpy as np

from hpcva.analysis.laplace import Laplace
from hpcva.arrays import Floats, Mask

_RARE = 3.1  # standard deviations: chance goes further once in a thousand
_NARROW = 1.25  # the factor by which a correlation must make intervals too narrow
_NOISELESS = 1e-4  # of a series' peak
_UNEVEN = 2.5


@dataclass(frozen=True)
class Pattern:
    correlation: float | None  # of each residual with the next
    correlated: bool  # by more than chance, and enough to matter
    running_total: bool  # whether it looks like one that was not declared
    unevenness: float | None  # the residuals at high values over those at low ones, if far from 1


def pattern(laplace: Laplace, series: int, fitted: Floats, ratio: float | None) -> Pattern:
    """`ratio` is the residuals' size over their sigmas."""
    measurement, rows = (
        laplace.problem.measurements[series],
        laplace.problem.observations.of(series),
    )
    errors, misses = laplace.residuals[series], fitted - rows.value
    follows = (np.diff(rows.group) == 0) & np.isfinite(rows.time[1:])
    correlation, certainty = _serial(errors, follows)
    if not ratio or not rows.value.any() or _size(misses) < _NOISELESS * np.ptp(rows.value):
        return Pattern(correlation, False, False, None)
    widening = np.sqrt((1 + (correlation or 0)) / max(1 - (correlation or 0), 1 / len(rows)))
    correlated = bool(certainty > _RARE and min(ratio, 1) * widening > _NARROW)

    rises = np.diff(rows.value)[follows]
    rising = len(rises) > 6 and np.mean(rises < 0) < 0.05 and np.mean(rises > 0) > 0.3
    suspect = rising and not measurement.cumulative and not rows.side.any()
    total = suspect and (correlated or _wanders(misses, fitted, follows))
    uneven = _unevenness(errors, np.abs(fitted)) if measurement.estimated else None
    return Pattern(correlation, correlated, bool(total), uneven)


def _wanders(misses: Floats, fitted: Floats, follows: Mask) -> bool:
    """Whether the misses are likelier as a random walk than as independent errors.

    Either may have any scale, with a variance that is level or grows with what is counted. Steps
    that are smooth, or tiny beside the rises, are those of noiseless data.
    """
    steps, rises = np.diff(misses), np.abs(np.diff(fitted))[follows]
    smooth = (_serial(steps, follows[1:] & follows[:-1])[0] or 0) > 0.5
    if smooth or _size(steps := steps[follows]) < 0.003 * _size(rises):
        return False

    def cost(values: Floats, sizes: Floats) -> float:
        sizes = sizes + 0.01 * sizes.mean() + 1e-300
        each = (sizes**power for power in (0, 0.5, 1))
        return min(len(sds) * np.log(_size(values / sds)) + np.log(sds).sum() for sds in each)

    margin = max(4 - len(steps) / 6, 0)  # since few independent errors may wander by chance
    return cost(steps, rises) + margin < cost(misses[1:][follows], np.abs(fitted[1:][follows]))


def _serial(values: Floats, follows: Mask) -> tuple[float | None, float]:
    """The correlation of neighbours, and how many SDs it lies above none.

    A few large values make that SD larger than it is for values that are all alike.
    """
    first, second = values[:-1][follows], values[1:][follows]
    products = first * second
    if len(products) < 3 or not np.linalg.norm(products):
        return None, 0.0
    correlation = float(2 * products.sum() / (first**2 + second**2).sum())
    robust = products.sum() / np.linalg.norm(products)
    return correlation, float(min(correlation * np.sqrt(len(products) + 2), 1.4 * robust))


def _unevenness(errors: Floats, levels: Floats) -> float | None:
    from scipy.special import fdtr

    if (third := len(errors) // 3) < 6:
        return None
    ordered = errors[np.argsort(levels, kind="stable")]
    ratio = _size(ordered[-third:]) / max(_size(ordered[:third]), 1e-300)
    apart = max(ratio, 1 / max(ratio, 1e-300))
    rare = fdtr(third - 2, third - 2, apart**-2) < 2e-4
    return ratio if rare and apart > _UNEVEN else None


def _size(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0
