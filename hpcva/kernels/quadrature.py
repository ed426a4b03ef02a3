"""Totals over a period, as weighted sums of values on the grid."""

import numpy as np
from scipy.interpolate import CubicSpline

from hpcva.arrays import Floats, Indices


def period_stencil(
    ends: Indices, steps: int, step: float, discrete: bool
) -> tuple[Indices, Floats]:
    """Nodes and weights, each (rows, K), of the integral over the `steps` that lead to each end.

    The integral is that of the spline through the period's nodes. A period of one step borrows a
    neighbour, since the trapezoid rule would bias the counts of a growing epidemic.
    """
    if discrete:
        nodes = ends[:, None] + np.arange(1 - steps, 1)
        return nodes, np.full(nodes.shape, step)
    offsets = np.arange(max(steps, 2) + 1)
    first = np.maximum(ends - offsets[-1], 0)
    integral = CubicSpline(offsets, np.eye(len(offsets))).antiderivative()
    weights = integral(ends - first) - integral(ends - first - steps)
    return first[:, None] + offsets, step * weights
