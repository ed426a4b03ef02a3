"""What several passes of a particle filter at one point say together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hpcva.arrays import Floats
from hpcva.search.random.trials import Trial

PASSES = 4  # at the end of each search by particles, by which they are ranked
_SURE = 3.0  # standard errors, by which a difference is beyond chance


def mean_log_likelihood(passes: list[Trial]) -> float:
    """Return the mean of their logarithms, by which points are ranked, as luck moves it least."""
    return float(np.mean([trial.log_likelihood for trial in passes]))


def log_mean_likelihood(passes: Sequence[Trial]) -> tuple[float, float]:
    """Return the logarithm of some passes' mean likelihood, and its error by the jackknife."""
    return log_mean_exp(np.array([trial.log_likelihood for trial in passes]))


def log_mean_exp(logs: Floats) -> tuple[float, float]:
    """Return the same for some logarithms of likelihoods."""
    count = len(logs)
    if count == 1:
        return float(logs[0]), 0.0
    left_out = logsumexp(np.tile(logs, (count, 1)), b=1 - np.eye(count), axis=1)
    return float(logsumexp(logs, b=1 / count)), float(math.sqrt(count - 1) * left_out.std())


def variance_of_pass(passes: list[Trial]) -> float:
    """Return the variance of one pass's log-likelihood, as the sum of its blocks' variances."""
    return float(_block_variances(passes).sum())


class Discrepancy(NamedTuple):
    """The summed squares of the differences between two likelihoods' blocks, less their noise."""

    squares: float
    error: float

    @property
    def size(self) -> float:
        return math.sqrt(max(self.squares, 0))

    def exceeds(self, size: float) -> bool:
        """Return whether it is larger than a size, beyond reasonable doubt."""
        return not self.squares < size**2 + _SURE * self.error


def discrepancy_between(first: list[Trial], second: list[Trial]) -> Discrepancy:
    """Compare two sets of passes at one point. A single trial is taken to have no noise."""
    apart = _blocks(first).mean(axis=0) - _blocks(second).mean(axis=0)
    noise = _block_variances(first) / len(first) + _block_variances(second) / len(second)
    return Discrepancy(float(apart @ apart - noise.sum()), math.sqrt(2 * noise @ noise))


def _blocks(passes: list[Trial]) -> Floats:
    return np.array([trial.blocks for trial in passes], dtype=float)


def _block_variances(passes: list[Trial]) -> Floats:
    return _blocks(passes).var(axis=0, ddof=min(len(passes) - 1, 1))
