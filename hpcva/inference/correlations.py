"""The correlations among some unknowns. A factor gives them by rows, as thousands have too many."""

from collections.abc import Iterator

import numpy as np

from hpcva.arrays import Floats, Indices, unit_rows
from hpcva.posterior.square_root_factor import SquareRootFactor


def correlation(root: Floats) -> Floats:
    """Return the correlations that a covariance's square root gives. A fixed unknown has none."""
    unit = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return np.clip(unit @ unit.T, -1, 1)


def correlation_rows(factor: SquareRootFactor, places: Indices, sds: Floats) -> Iterator[Floats]:
    """Yield each unknown's correlations with all, given the SDs (n,). A fixed unknown has none."""
    units = unit_rows(places, len(sds))
    scales = np.maximum(sds[places], 1e-150)
    for scale, covariances in zip(scales, factor.covariance_rows(units, units), strict=True):
        yield np.clip(covariances / scale / scales, -1, 1)
