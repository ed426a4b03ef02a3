"""The weights of particles at a report, where NumPy and SciPy would take longer than the steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from hpcva.arrays import Floats
from hpcva.kernels.elementary import exp, polynomial, positive_log
from hpcva.kernels.ir import LANES, Code, Int, Real, Reals, Value
from hpcva.kernels.machine import Routine

_LEAST_CHANCE = 1e-300  # which a normal distribution's tail has at 37 SDs
_FURTHEST = 37.5  # SDs, up to which a tail is computed
_BEND = 5.0  # the c in u = x / (x + c), near which a tail's series in u is shortest
_TAIL_DEGREE = 13  # of that series, which leaves a relative error below 1e-10


class Weights(NamedTuple):
    """The weights of some particles.

    Attributes:
        relative: Each one's ratio to the greatest.
        log_mean: The logarithm of their mean. It is NaN if any is NaN or infinite, or if all are 0.
        effective: The effective number of particles, (Σ w)² / Σ w².
    """

    relative: Floats
    log_mean: float
    effective: float

    @classmethod
    def from_logs(cls, logs: Floats) -> "Weights":
        relative = np.empty(len(logs))
        sums = np.empty(2)
        highest = _exponentiate(_tiles(logs), logs, relative, sums)
        total, squares = sums.tolist()
        return cls(relative, highest + math.log(total / len(logs)), total * total / squares)


@Routine
def _exponentiate(code: Code, tiles: Int, logs: Reals, weights: Reals, sums: Reals) -> Value:
    """Return the highest logarithm. Find the relative weights, their sum and their squares' sum."""
    highest_lanes = code.variable(-math.inf)
    for tile in code.range(tiles):
        highest_lanes.value = highest_lanes.value.larger(logs.vectors[tile])
    highest = highest_lanes.value.reduce(Value.larger)
    total = code.variable(0)
    squares = code.variable(0)
    for tile in code.range(tiles):
        weight = exp(logs.vectors[tile] - highest)
        weights.vectors[tile] = weight
        total.value += weight
        squares.value += weight * weight
    sums[0] = total.value.reduce()
    sums[1] = squares.value.reduce()
    return highest


def rounded_normal_log_density(y: float, reading: Floats) -> Floats:
    """Return the log density of `RoundedNormal` at y, for the levels and scales (2, N) read.

    It is −∞ beyond 37 SDs, and where the level or the scale is NaN.
    """
    levels, _ = reading
    logs = np.empty(len(levels))
    _rounded_normal(_tiles(levels), y, reading, logs)
    return logs


@Routine
def _rounded_normal(code: Code, tiles: Int, y: Real, reading: Reals, logs: Reals) -> None:
    """The interval about y is mirrored into the upper tail. That about 0 has no further end."""

    def chance_beyond(tile: Value, end: float) -> Value:
        level = reading.vectors[tile]
        distance = (y > 0).choose(abs(level - y), level)
        return _normal_tail((distance + end) / reading.vectors[tiles + tile])

    for tile in code.range(tiles):
        logs.vectors[tile] = chance_beyond(tile, -0.5)
    with code.when(y > 0):
        for tile in code.range(tiles):
            logs.vectors[tile] -= chance_beyond(tile, 0.5)
    for tile in code.range(tiles):
        chance = logs.vectors[tile]
        logs.vectors[tile] = (chance > _LEAST_CHANCE).choose(positive_log(chance), -math.inf)


def _normal_tail(z: Value) -> Value:
    """Return the chance that a standard normal deviate exceeds z.

    For x ≥ 0 it is exp(−x² / 2) (1 − u) (1 / 2 + u P(u)), with u = x / (x + c) and a polynomial P.
    The error is smooth and is 0 at 0, so the difference of two close chances keeps its digits.
    """
    x = abs(z).smaller(_FURTHEST)
    u = x / (x + _BEND)
    tail = exp(x * x * -0.5) * (1 - u) * z.code.fma(u, polynomial(u, _tail_series()), 0.5)
    return (z < 0).choose(1 - tail, tail)


def _tail_series() -> list[float]:
    """Return the coefficients of P in `_normal_tail`, by interpolation at Chebyshev's points."""

    def exact(u: float) -> float:
        x = _BEND * u / (1 - u)
        scaled_tail = math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2)
        return (scaled_tail / (1 - u) - 0.5) / u

    domain = 0, _FURTHEST / (_FURTHEST + _BEND)
    series = Chebyshev.interpolate(np.vectorize(exact), _TAIL_DEGREE, domain)
    return series.convert(kind=Polynomial).coef.tolist()


def _tiles(values: Floats) -> int:
    tiles, rest = divmod(len(values), LANES)
    if rest:
        raise ValueError(f"expected a multiple of {LANES} particles")
    return tiles
