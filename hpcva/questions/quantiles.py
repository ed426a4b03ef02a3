"""The median and the 95% interval of some weighted draws, with the error that chance leaves."""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.inference.intervals import TAILS

LEVELS = np.array([TAILS[0], 0.5, TAILS[1]])
_REACH = 2.0  # standard errors of a level, over which the slope of the quantiles is taken


class Quantiles(NamedTuple):
    """The `values` (..., `LEVELS`) of some quantities, and each one's largest standard `error`."""

    values: Floats
    error: Floats

    @property
    def width(self) -> Floats:
        return self.values[..., -1] - self.values[..., 0]


def quantiles_of(draws: Floats, weights: Floats, units: Indices) -> Quantiles:
    """Return those of some quantities (..., draws). They are NaN unless every draw is finite.

    The draws of one unit, such as a Markov chain, may be alike, but the units are independent. So
    the share of the weight below a quantile has the standard error of a cluster sample. The slope
    of the quantiles carries that over to the quantity (Woodruff, 1952).
    """
    units = np.unique(units, return_inverse=True)[1]
    rows = draws.reshape(-1, draws.shape[-1])
    values = np.full((len(rows), len(LEVELS)), np.nan)
    errors = np.full(len(rows), np.nan)
    for row in np.flatnonzero(np.isfinite(rows).all(axis=1)):
        order = np.argsort(rows[row])
        ascending = rows[row, order]
        shares = np.cumsum(weights[order]) - weights[order] / 2
        values[row] = np.interp(LEVELS, shares, ascending)
        reach = _REACH * _share_errors(rows[row] <= values[row, :, None], weights, units)
        low, high = np.interp([LEVELS - reach, LEVELS + reach], shares, ascending)
        errors[row] = (high - low).max() / (2 * _REACH)
    shape = draws.shape[:-1]
    return Quantiles(values.reshape(*shape, -1), errors.reshape(shape))


def _share_errors(below: np.ndarray, weights: Floats, units: Indices) -> Floats:
    """Return the standard error of each level. It is no less than independent draws would have."""
    deviations = weights * (below - (below @ weights)[:, None])
    by_unit = np.array([np.bincount(units, row) for row in deviations])
    count = by_unit.shape[1]
    clustered = np.square(by_unit).sum(axis=1) * count / max(count - 1, 1)
    return np.sqrt(np.maximum(clustered, LEVELS * (1 - LEVELS) * (weights @ weights)))
