"""Coordinates in which the bounds that matter to a posterior lie infinitely far away."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from hpcva.arrays import Floats, Mask


@dataclass(frozen=True)
class Unbounding:
    """The map from coordinates y to points x, entry by entry.

        y = log(x − lower) − log(upper − x)

    An infinite bound has no term there. With neither bound, y = x / `unit`.
    """

    lower: Floats
    upper: Floats
    unit: Floats

    def coordinates(self, point: Floats) -> Floats:
        above = np.where(np.isfinite(self.lower), np.log(point - self.lower), 0)
        below = np.where(np.isfinite(self.upper), np.log(self.upper - point), 0)
        return np.where(self._kinds[-1], point / self.unit, above - below)

    def point(self, y: Floats) -> Floats:
        between = self.lower + (self.upper - self.lower) * expit(y)
        choices = [between, self.lower + np.exp(y), self.upper - np.exp(-y), y * self.unit]
        return np.select(self._kinds, choices)

    def slopes(self, y: Floats) -> Floats:
        """Return dx/dy."""
        between = (self.upper - self.lower) * expit(y) * expit(-y)
        return np.select(self._kinds, [between, np.exp(y), np.exp(-y), self.unit])

    def log_slope_gradient(self, y: Floats) -> Floats:
        """Return the derivative of log dx/dy."""
        return np.select(self._kinds, [-np.tanh(y / 2), 1.0, -1.0, 0.0])

    @property
    def bounded(self) -> Mask:
        return ~self._kinds[-1]

    @property
    def _kinds(self) -> list[Mask]:
        """Which entries have both bounds, only the lower, only the upper, and neither."""
        low = np.isfinite(self.lower)
        high = np.isfinite(self.upper)
        return [low & high, low & ~high, ~low & high, ~low & ~high]
