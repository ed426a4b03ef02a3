"""Which sampler a posterior gets: the cheapest that is exact for it, if any is."""

import enum
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from hpcva.arrays import Floats, Indices
from hpcva.inference.basins import basins_among, weighty, with_marginal_quantiles
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.chains import BURN_IN, CHAIN_LENGTH, ChainSampler
from hpcva.inference.sampling.draw import Draw, Sampler
from hpcva.inference.sampling.importance import ImportanceSampler
from hpcva.inference.sampling.incremental_mixture import fit_proposal
from hpcva.inference.sampling.pilot import move_seconds, tune_chains
from hpcva.inference.sampling.randomised import Basin, RandomisedMaximumLikelihood
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.inference.workers import Workers
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Tick

_MOST_PICKS = 8  # that a draw keeps: as many as its fewest runs
_MOST_BYTES = 100_000  # in those picks, unless one alone is larger
_STREAM = 2**40  # sets the draws' random numbers apart from the paths'
_MINIMISATION_SECONDS = 5e-3  # of Python in a randomised draw
_LOCAL_WIDTH = 12  # of a band that costs as much as the sparse factor of a local model
_SECONDS_PER_ENTRY = 1.5e-6  # of the Hessian's band, for all its factorisations in such a draw


class Method(enum.StrEnum):
    """How draws are taken, by the names that stores and summaries give it."""

    IMPORTANCE = "weighed"
    CHAINS = "chains"
    RANDOMISED = "perturbed"

    def weights(self, log_weights: Floats, minima: Indices) -> Floats:
        """Return the weights of some draws, which sum to 1, from the fields of each `Draw`.

        Those of randomised maximum likelihood serve for diagnosis alone.
        """
        if self is Method.CHAINS:
            return softmax(log_weights - np.log(np.bincount(minima)[minima]))
        return softmax(log_weights if self is Method.IMPORTANCE else np.zeros(len(minima)))


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """A sampler that is ready to be built on any rank.

    Attributes:
        method: Which it is.
        build: What builds it.
        minima: How many minima it covers.
        seconds: About how long a task takes. That is counted, and not timed.
        length: How many draws a task makes.
        picks: How many picks each of those has.
    """

    method: Method
    build: Callable[[], Sampler]
    minima: int
    seconds: float
    length: int = 1
    picks: int = 1


def task_draws(sampler: Sampler, seed: int, number: int, tick: Tick) -> Iterator[Draw]:
    """Return the draws of one task, which depend on nothing but the seed and its number."""
    return sampler.draws(number, np.random.default_rng([seed, _STREAM, number + 1]), tick)


def choose_sampling(
    problem: Problem,
    laplace: Laplace,
    minima: Sequence[Rung],
    workers: Workers,
    methods: Sequence[Method] = tuple(Method),
) -> Sampling:
    """Return the first of some `methods` that serves, or else randomised maximum likelihood.

    The `minima` are in ascending order, and `laplace` is about the first. The choice follows from
    the problem's seed, so that a resumed campaign makes the same one.
    """
    target = ShootingTarget(problem, minima[0].z)
    with dense_algebra(), np.errstate(all="ignore"):
        if Method.IMPORTANCE in methods and (
            found := _importance(problem, laplace, minima, target)
        ):
            return found
        basins = basins_among(problem, laplace, minima)
        if Method.CHAINS in methods and (found := _chains(problem, basins, target, workers)):
            return found
        basins = [with_marginal_quantiles(problem, basin) for basin in basins]
    band = laplace.layout.size * min(
        laplace.layout.width, _LOCAL_WIDTH if problem.is_local else math.inf
    )
    return Sampling(
        method=Method.RANDOMISED,
        build=partial(RandomisedMaximumLikelihood, problem, basins),
        minima=len(basins),
        seconds=_MINIMISATION_SECONDS + _SECONDS_PER_ENTRY * band,
    )


def _importance(
    problem: Problem, laplace: Laplace, minima: Sequence[Rung], target: ShootingTarget
) -> Sampling | None:
    random = np.random.default_rng([problem.ladder.seed, _STREAM])
    proposal = fit_proposal(target, laplace, minima, random)
    if proposal is None:
        return None
    estimate = minima[0].z
    picks = int(np.clip(_MOST_BYTES // estimate.nbytes, 1, _MOST_PICKS))
    return Sampling(
        method=Method.IMPORTANCE,
        build=partial(ImportanceSampler, problem, estimate, proposal, picks),
        minima=len(minima),
        seconds=move_seconds(target),
        picks=picks,
    )


def _chains(
    problem: Problem, basins: Sequence[Basin], target: ShootingTarget, workers: Workers
) -> Sampling | None:
    tunings = tune_chains(problem, target, weighty(basins), workers)
    if tunings is None:
        return None
    thinning = math.fsum(tuning.share * tuning.thinning for tuning in tunings)
    return Sampling(
        method=Method.CHAINS,
        build=partial(ChainSampler, problem, tunings),
        minima=len(tunings),
        seconds=(BURN_IN + CHAIN_LENGTH) * thinning * move_seconds(target),
        length=CHAIN_LENGTH,
    )
