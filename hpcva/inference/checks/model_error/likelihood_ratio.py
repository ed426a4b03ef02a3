"""The restricted likelihood-ratio test of a variance component, against the best of several.

Some m contrasts u of the data are standard normal under the null. In general their covariance is

    c (N + s K)

N is the noise's part, for one of a few values of its estimated scales, and c is a common factor.
K is a disturbance's part, and s is its size, which is zero under the null. Where N is the identity
and K has the eigenvalues λ, the log likelihood is

    −½ (m log c + Σ log(1 + s λ) + Σ u² / (1 + s λ) / c)

The statistic is its greatest value over all of these, less the greatest at s = 0. That has no
chi-square distribution, so its null distribution is simulated (Crainiceanu and Ruppert, 2004).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats

# Of s times the largest λ: from what could hardly be seen, to what drowns the noise altogether.
_SIZES = 4.0 ** np.arange(14)
_BATCH = 250  # simulations at a time
_MOST_SIMULATIONS = 4000  # which give a p-value of 0.02 to within about a tenth of itself
_ENOUGH_EXCEEDING = 100  # simulations beyond the data's statistic, at which the p-value is known


class NoiseCovariance(NamedTuple):
    """The covariance N (m, m) that the noise gives the contrasts, and the least c beside it."""

    matrix: Floats
    least_factor: float


class Alternative(NamedTuple):
    """The index of the likeliest disturbance, and (N + s K)⁻¹ u under it."""

    disturbance: int
    weights: Floats


class LikelihoodRatio:
    """The test for some values of the noise, and the covariances (disturbances, m, m) K."""

    def __init__(self, noises: Sequence[NoiseCovariance], covariances: Floats) -> None:
        self._families = [_Family(noise, covariances) for noise in noises]

    def statistics(self, contrasts: Floats) -> Floats:
        """Return the log likelihood ratio of each column of contrasts (m, k)."""
        exact = [family.exact(contrasts) for family in self._families]
        disturbed = [family.disturbed(contrasts).max(axis=(0, 1)) for family in self._families]
        return np.max(disturbed, axis=0) - np.max(exact, axis=0)

    def p_value(self, contrasts: Floats) -> float:
        """Return the chance of so high a ratio under the null.

        The simulation is seeded, and ends once the answer is clear (Besag and Clifford, 1991).
        """
        observed = self.statistics(contrasts[:, None])[0]
        random = np.random.default_rng(0)
        simulations = 0
        exceeding = 0
        while simulations < _MOST_SIMULATIONS and exceeding < _ENOUGH_EXCEEDING:
            simulated = self.statistics(random.standard_normal((len(contrasts), _BATCH)))
            exceeding += int((simulated >= observed).sum())
            simulations += _BATCH
        return (exceeding + 1) / (simulations + 1)

    def likeliest(self, contrasts: Floats) -> Alternative:
        """Return the disturbance that explains some contrasts (m,) best."""
        table = np.array(
            [family.disturbed(contrasts[:, None])[..., 0] for family in self._families]
        )
        noise, disturbance, size = map(int, np.unravel_index(table.argmax(), table.shape))
        family = self._families[noise]
        rotation = family.rotations[disturbance]
        weights = rotation.T @ (family.precisions[disturbance, size] * (rotation @ contrasts))
        return Alternative(disturbance, weights)


class _Family:
    """The normal distributions that share one N.

    Attributes:
        rotations: For each disturbance, the matrix that makes N the identity and K diagonal.
        precisions: The values (disturbances, sizes, m) of 1 / (1 + s λ).
    """

    def __init__(self, noise: NoiseCovariance, covariances: Floats) -> None:
        root = np.linalg.cholesky(noise.matrix)
        self._least_factor = noise.least_factor
        self._whitening = np.linalg.inv(root)
        self._log_determinant = 2 * np.log(np.diag(root)).sum()
        values, vectors = np.linalg.eigh(self._whitening @ covariances @ self._whitening.T)
        shares = np.maximum(values / values[:, -1:], 0)
        self.rotations = vectors.mT @ self._whitening
        self.precisions = 1 / (1 + _SIZES[:, None] * shares[:, None])
        self._widening = -np.log(self.precisions).sum(axis=2, keepdims=True)

    def exact(self, contrasts: Floats) -> Floats:
        """Return the log likelihoods (k,) of k sets of contrasts, with no disturbance."""
        return self._at_best_factor(np.square(self._whitening @ contrasts).sum(axis=0))

    def disturbed(self, contrasts: Floats) -> Floats:
        """Return their log likelihoods (disturbances, sizes, k)."""
        squares = self.precisions @ np.square(self.rotations @ contrasts)
        return self._at_best_factor(squares) - self._widening / 2

    def _at_best_factor(self, squares: Floats) -> Floats:
        count = len(self._whitening)
        factor = np.maximum(squares / count, self._least_factor)
        return -(count * np.log(factor) + squares / factor + self._log_determinant) / 2
