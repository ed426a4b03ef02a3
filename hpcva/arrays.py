"""The array types that every stage passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]


def summed(places: Indices, values: Floats, size: int) -> Floats:
    """(size,): at each place, the sum of the values that are sent there."""
    return np.bincount(places, values, size).astype(float, copy=False)


def with_midpoints(times: Floats) -> Floats:
    return np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
