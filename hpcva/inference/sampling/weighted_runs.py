"""One batch of importance sampling, for a band or a forecast that has no stored draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hpcva.arrays import Floats
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.incremental_mixture import SAME_FIT, fit_proposal
from hpcva.inference.sampling.resampling import effective_size
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung

_RUNS = 1500  # of the model, which put a band's end within about a tenth of an SD
_CANDIDATES = 20 * _RUNS  # since most may lie outside the bounds, where they cost no run
_LEAST_EFFECTIVE = 150  # draws, below which chance would move a band's end by over a fifth of an SD
_LONGEST = 10_000  # values in a path, beyond which so many runs take too long


class WeightedRuns(NamedTuple):
    """Runs (draws, n) of the model in a random order, with their variances and their weights."""

    runs: Floats
    variances: Floats
    weights: Floats


def weighted_runs(
    problem: Problem, minima: Sequence[Rung], laplace: Laplace
) -> WeightedRuns | None:
    """Return runs about some minima, or None if they would cost too much or too few would count.

    `laplace` is about the first of them, which is the lowest.
    """
    if len(laplace.z) > _LONGEST or not (problem.is_least_squares or minima[0].refined):
        return None
    target = ShootingTarget(problem, minima[0].z)
    random = np.random.default_rng(problem.ladder.seed)
    # The runs must lie about the estimate's path, so its run may not fit much better either.
    proposal = fit_proposal(target, laplace, minima, random, most_gain=SAME_FIT)
    if proposal is None:
        return None
    points = random.permutation(proposal.mixture.draw(_CANDIDATES, random))
    points = points[target.within_bounds(points)][:_RUNS]
    log_densities, runs = zip(*map(target.run, points), strict=True)
    log_weights = np.array(log_densities) - proposal.mixture.log_density(points)
    if (noise := laplace.restricted_noise) is not None:
        log_weights += [noise.coordinates.log_prior(z) for z in runs]
    kept = np.flatnonzero(np.isfinite(log_weights))
    if len(kept) < _LEAST_EFFECTIVE:
        return None
    weights = softmax(log_weights[kept])
    if effective_size(weights) < _LEAST_EFFECTIVE:
        return None
    return WeightedRuns(np.array(runs)[kept], target.variances(points[kept]), weights)
