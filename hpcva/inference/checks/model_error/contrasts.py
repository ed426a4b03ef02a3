"""The few combinations of a fit's residuals on which the equations are tested.

A small problem keeps them all. A large one keeps the patterns that noise in the equations would
most excite, which a randomised range finder gives (Halko, Martinsson and Tropp, 2011), and some
random ones, which show the size of the data's own noise. Neither depends on the residuals.
"""

from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.checks.model_error.disturbances import Disturbance, Source
from hpcva.inference.checks.model_error.likelihood_ratio import NoiseCovariance
from hpcva.inference.checks.model_error.linearised import LinearisedFit

_PATTERNS = 32  # beyond which slow noise has next to nothing left to show
_RANDOM = 16  # which give the size of the noise to within a fifth
_LEAST_VARIANCE = 0.01  # of a contrast that the fit leaves: less would magnify its nonlinearity
_ROUNDING = 1e-3  # in the contrasts' covariance, beyond which the projection has lost its digits
# The factors of the estimated part of the noise's variance that are tried. They go far down, since
# an estimated dispersion has taken up whatever the equations miss.
_NOISE_FACTORS = (1, 1 / 4, 1 / 16, 1 / 256, 4)
_DISTINCT = 1.5  # the ratio by which two of those must differ in shape for both to be tried
_TINY = 1e-300


class Contrasts:
    """Some m linear functions of the data, which are standard normal if the equations are exact.

    Attributes:
        values: Their values (m,).
    """

    def __init__(self, fit: LinearisedFit, sources: Sequence[Source]) -> None:
        self._fit = fit
        basis = _basis(fit, sources)
        residuals = fit.residuals_of_data(basis)
        covariance = basis.T @ residuals[fit.points]
        if not np.abs(covariance - residuals.T @ residuals).max(initial=0) < _ROUNDING:
            raise FloatingPointError("the residuals are no projection")
        variances, vectors = np.linalg.eigh(covariance)
        kept = variances > _LEAST_VARIANCE
        residuals = residuals @ (vectors[:, kept] / np.sqrt(variances[kept]))
        self.values = fit.misfit @ residuals
        self._by_data = residuals[fit.points]
        self._by_kicks = fit.by_kicks(residuals)

    def loadings(self, source: Source) -> Floats:
        """Return their slopes (B, m) by a source's deviates."""
        return source.loadings(self._by_kicks)

    def covariance(self, disturbance: Disturbance) -> Floats:
        """Return the covariance (m, m) that a disturbance adds to them."""
        total = np.zeros((len(self.values), len(self.values)))
        for loadings in map(self.loadings, disturbance):
            total += loadings.T @ loadings
        return total

    def noises(self) -> list[NoiseCovariance]:
        """Return their covariance for a few values of the noise's estimated scales."""
        floors = self._fit.floors[self._fit.points]
        shapes: list[Floats] = []
        for factor in _NOISE_FACTORS:
            variances = floors + factor * (1 - floors)
            if all(np.ptp(np.log(variances / shape)) > np.log(_DISTINCT) for shape in shapes):
                shapes.append(variances)
        identity = np.eye(len(self.values))
        return [
            NoiseCovariance(
                identity + self._by_data.T * (shape - 1) @ self._by_data, (floors / shape).max()
            )
            for shape in shapes
        ]


def _basis(fit: LinearisedFit, sources: Sequence[Source]) -> Floats:
    """Return orthonormal changes (points, at most m) of the measured values."""
    count = len(fit.points)
    if count <= _PATTERNS + _RANDOM:
        return np.eye(count)
    white = np.random.default_rng(0).standard_normal((count, _PATTERNS + _RANDOM))
    slopes = fit.by_kicks(fit.residuals_of_data(white[:, :_PATTERNS]))
    kicks = np.zeros_like(slopes)
    for source in sources:
        loadings = source.loadings(slopes)
        source.add_kicks(kicks, loadings / max(np.square(loadings).sum(), _TINY))
    patterns = fit.residuals_of_kicks(kicks)[fit.points]
    return np.linalg.qr(np.hstack([patterns, white[:, _PATTERNS:]]))[0]
