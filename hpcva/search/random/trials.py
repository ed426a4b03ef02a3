"""The independent jobs of which a random model's fit is made, and what each of them returns.

A job depends on its own fields alone, its seed among them. So any rank may do it, at any time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.ir import LANES
from hpcva.posterior.filters.particles import Filtered
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.problem import Problem
from hpcva.solvers.protocol import Status, Tick

_BLOCKS = 256  # of reports: enough for their scores to give a covariance within about a tenth
_BLOCKS_PER_PARAMETER = 8  # which is needed too, where the parameters are many


class Trial(NamedTuple):
    """The likelihood at one point.

    Attributes:
        point: The point (k,).
        log_likelihood: Its logarithm, or an estimate of that.
        blocks: The part of it that each block of consecutive reports gives, in single precision.
        survivors: The lower quartile, over the reports, of the effective number of particles. It
            is NaN for the Gaussian likelihood.
        unexplained: The index of the first report that no particle explains, or −1.
        status: How the solve that led to the point ended, if there was one.
    """

    point: Floats
    log_likelihood: float
    blocks: np.ndarray
    survivors: float = math.nan
    unexplained: int = -1
    status: Status = Status.CONVERGED

    @classmethod
    def gaussian(
        cls, point: Floats, conditional: Floats, status: Status = Status.CONVERGED
    ) -> "Trial":
        """Return the trial of some conditional log-likelihoods (n,) that have no particles."""
        return cls(point, float(conditional.sum()), _blocks(conditional, len(point)), status=status)

    @classmethod
    def filtered(cls, point: Floats, filtered: Filtered) -> "Trial":
        """Return the trial of one pass of the particle filter."""
        unexplained = np.flatnonzero(filtered.effective == 0)
        return cls.gaussian(point, filtered.conditional)._replace(
            survivors=filtered.survivors,
            unexplained=int(unexplained[0]) if len(unexplained) else -1,
        )


def block_count(reports: int, parameters: int) -> int:
    return min(reports, max(_BLOCKS, _BLOCKS_PER_PARAMETER * parameters))


def _blocks(conditional: Floats, parameters: int) -> np.ndarray:
    count = block_count(len(conditional), parameters)
    firsts = np.arange(count) * len(conditional) // count
    with np.errstate(over="ignore"):
        return np.add.reduceat(conditional, firsts).astype(np.float32)


class Posteriors:
    """One problem's posterior at any number of cuts. Each is built once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.at = cache(lambda cuts: FilteredPosterior(problem, cuts))


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """Some work that gives a known number of trials.

    Attributes:
        stage: The name of the part of the fit that it belongs to.
        cuts: Into how many parts each step of the mesh is cut.
        particles: The size of its filters, or 0 for the Gaussian likelihood.
        seed: The seed of its draws.
    """

    stage: str
    cuts: int
    particles: int
    seed: int

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of its trials."""

    @abstractmethod
    def trials(self, posterior: FilteredPosterior, tick: Tick) -> Iterator[Trial]:
        """Yield its trials, given the posterior at its `cuts`."""


@dataclass(frozen=True, kw_only=True)
class PointTrials(Job):
    """One trial at each of some `points` (m, k)."""

    points: Floats

    _AT_ONCE: ClassVar[int] = 4 * LANES  # Gaussian trials, between two ticks

    @property
    def count(self) -> int:
        return len(self.points)

    def trials(self, posterior: FilteredPosterior, tick: Tick) -> Iterator[Trial]:
        """Particles make a pass for each point, and the Gaussian filter takes many at once."""
        if self.particles:
            random = np.random.default_rng(self.seed)
            for point in self.points:
                filtered = posterior.particles(point, self.particles, random, tick)
                yield Trial.filtered(point, filtered)
            return
        for first in range(0, len(self.points), self._AT_ONCE):
            tick()
            points = self.points[first : first + self._AT_ONCE]
            yield from map(Trial.gaussian, points, posterior.gaussian(points).conditional)


T = TypeVar("T")

Rounds = Generator[Sequence[Job], list[list[Trial]], T]
"""A plan of work. It yields rounds of jobs, is sent each job's trials, and returns its result."""


def carry_out(rounds: Rounds[T], posteriors: Posteriors, tick: Tick) -> T:
    """Do all of a plan's jobs in this process, and return its result."""
    try:
        jobs = next(rounds)
        while True:
            jobs = rounds.send([list(job.trials(posteriors.at(job.cuts), tick)) for job in jobs])
    except StopIteration as end:
        return end.value
