"""Exact draws by sampling importance resampling (Rubin, 1988), where few unknowns decide a run."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, softmax

from hpcva.arrays import Floats
from hpcva.inference.sampling.draw import Draw
from hpcva.inference.sampling.incremental_mixture import Proposal
from hpcva.inference.sampling.resampling import systematic_resample
from hpcva.inference.sampling.target import ShootingTarget
from hpcva.problem.problem import Problem
from hpcva.solvers.protocol import Tick


class ImportanceSampler:
    """Each draw takes candidates from a proposal q, and keeps some `picks` by the weights p / q.

    The draw itself carries the mean of those weights. That keeps a sample exact, however few the
    candidates of one draw are.
    """

    def __init__(self, problem: Problem, estimate: Floats, proposal: Proposal, picks: int) -> None:
        self._target = ShootingTarget(problem, estimate)
        self._proposal = proposal
        self._picks = picks

    def draws(self, number: int, random: np.random.Generator, tick: Tick) -> Iterator[Draw]:
        """Yield one draw. Its number matters only through `random`."""
        points = self._proposal.mixture.draw(self._proposal.candidates, random)
        log_weights = -self._proposal.mixture.log_density(points)
        runs = []
        for index, point in enumerate(points):
            tick()
            log_density, run = self._target.run(point)
            log_weights[index] += log_density
            runs.append(run)
        weights = softmax(log_weights.clip(-1e300))  # which are equal if no candidate has any
        picks = systematic_resample(weights, self._picks, offset=random.random())
        yield Draw(
            z=np.array([runs[pick] for pick in picks]),
            variances=self._target.variances(points[picks]),
            log_weight=float(logsumexp(log_weights)) - math.log(len(points)),
        )
