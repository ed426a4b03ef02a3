"""The bounds, as an interior-point method sees them."""

import numpy as np

from hpcva.action.layout import Layout
from hpcva.arrays import Floats, Indices

SIDES = np.array([[1.0], [-1.0]])  # how a step changes the slack to the lower and the upper bound


class Box:
    """Arrays of shape (2, free unknowns) have a row for the lower bounds and one for the upper.

    An infinite bound stands at a finite distance, and recedes as the iterate moves. It so limits a
    step, and holds a flat direction still, as a real one does.
    """

    def __init__(self, layout: Layout) -> None:
        # Where it will do, a slice saves a copy at every use.
        self.free: slice | Indices = (
            slice(None) if layout.free.all() else np.flatnonzero(layout.free)
        )
        self._size, self._range = layout.size, layout.range[self.free]
        self._bounds = np.stack([layout.lower, layout.upper])[:, self.free].copy()
        self._inside = np.nextafter(self._bounds, self._bounds[::-1])
        self._infinite = np.isinf(self._bounds) if np.isinf(self._bounds).any() else None

    def slack(self, z: Floats, iterate: Floats | None = None) -> Floats:
        """The distances to the bounds, as they stand at z, or at the `iterate` that leads to it."""
        bounds = self._around(z if iterate is None else iterate)
        return np.maximum(SIDES * (z[self.free] - bounds), 1e-150)

    def moved(self, z: Floats, step: Floats, reach: float) -> Floats:
        """z plus a step in the free unknowns, each cut to `reach` of the way to its bound."""
        here = z[self.free]
        low, high = here + reach * (self._around(z) - here)
        target = np.minimum(np.maximum(here + step, low), high)
        return self.embed(np.minimum(np.maximum(target, self._inside[0]), self._inside[1]), z)

    def _around(self, z: Floats) -> Floats:
        if self._infinite is None:
            return self._bounds
        here = z[self.free]
        receded = here - SIDES * np.maximum(self._range, np.abs(here) / 2)
        return np.where(self._infinite, receded, self._bounds)

    def embed(self, values: Floats, rest: Floats | float = 0.0) -> Floats:
        """(n,): `values` for the free unknowns, and `rest` for the fixed ones."""
        whole = np.full(self._size, rest)
        whole[self.free] = values
        return whole

    def barrier_gradient(self, gradient: Floats, slack: Floats, barrier: float) -> Floats:
        """The gradient of action − barrier Σ log(slack), in the free unknowns."""
        return gradient[self.free] - barrier * (1 / slack[0] - 1 / slack[1])


def barrier_change(before: Floats, after: Floats, barrier: float) -> float:
    """The change in −barrier Σ log(slack) between two slacks."""
    return -barrier * float(np.log(after / before).sum())
