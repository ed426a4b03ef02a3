"""Iterated filtering, in the form IF2 of Ionides and others (2015).

Each particle has parameters of its own, which take a small random step at every report. Resampling
favours those that explain the data, so sweep by sweep the swarm climbs the likelihood. Here the
steps have the shape of the Gaussian posterior, and so follow its ridges. The swarm is carried from
one group to the next, as by Bretó, Ionides and King (2020).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud, whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.scoring import gaussian_precision
from hpcva.search.random.trials import Job, Trial
from hpcva.simulate.random.uses import initial_only
from hpcva.solvers.protocol import Tick

_POOL = 3  # times as many steps as particles are drawn for a sweep, and each report takes a slice
_WIDEST_SD = 0.05  # of a parameter's range, which stands for any SD that is wider
_WIDEST = 0.3  # of its range: the most that it wanders in one sweep


@dataclass(frozen=True, kw_only=True)
class IteratedFiltering(Job):
    """Some sweeps from a `start`, and then so many `passes` of the plain filter where they end.

    The swarm has few ancestors, and so wanders about the maximum. The end is its mean over all but
    the first third of the sweeps (Polyak and Juditsky, 1992).

    Attributes:
        spreads: For each sweep, how many of the Gaussian posterior's SDs a parameter wanders in it.
    """

    start: Floats
    spreads: tuple[float, ...]
    passes: int

    @property
    def count(self) -> int:
        return self.passes

    def trials(self, posterior: FilteredPosterior, tick: Tick) -> Iterator[Trial]:
        random = np.random.default_rng(self.seed)
        swarm = _Swarm(posterior, self.start, whole_tiles(self.particles), random)
        with np.errstate(all="ignore"):
            means = [swarm.sweep(spread, tick) for spread in self.spreads]
        point = posterior.parameters.inside(np.mean(means[len(means) // 3 :], axis=0))
        for _ in range(self.passes):
            yield Trial.filtered(point, posterior.particles(point, self.particles, random, tick))


class _Swarm:
    """The points (k, N) of all the particles."""

    def __init__(
        self, posterior: FilteredPosterior, start: Floats, count: int, random: np.random.Generator
    ) -> None:
        self._posterior = posterior
        self._random = random
        self._stream = Stream(random)
        self._points = np.repeat(start[:, None], count, axis=1)
        self._mean = start
        initial = initial_only(posterior.problem, posterior.parameters)
        self._initial = np.isin(posterior.parameters.labels, list(initial))
        self._lower = posterior.parameters.lower[:, None]
        self._upper = posterior.parameters.upper[:, None]

    def sweep(self, spread: float, tick: Tick) -> Floats:
        """Filter all the data once, and return the mean point over the sweep."""
        posterior = self._posterior
        count = self._points.shape[1]
        reports = len(posterior.problem.observations)
        root = self._root(spread)
        steps = self._draw(root[:, ~self._initial] / math.sqrt(reports), _POOL * count)
        filtered = posterior.particles.blank()
        total = np.zeros(len(self._points))
        for course in posterior.particles.courses:
            cloud = Cloud(course, self._points, count, self._stream)
            first_steps = root[:, self._initial] / math.sqrt(len(posterior.spaces))
            self._move(cloud, self._draw(first_steps, count))
            for leg in cloud.reports(course.space.legs):
                log_weights = cloud.log_weights(leg)
                if posterior.priors:
                    log_weights -= posterior.priors.cost(cloud.parameters.T) / reports
                posterior.particles.assimilate(cloud, leg, log_weights, filtered, self._random)
                total += cloud.parameters.sum(axis=1)
                first = self._random.integers((_POOL - 1) * count)
                self._move(cloud, steps[:, first : first + count])
                tick()
            self._points = cloud.parameters
        self._mean = posterior.parameters.inside(total / (count * reports))
        return self._mean

    def _root(self, spread: float) -> Floats:
        """Return an L for which L Lᵀ is the covariance of all the steps of a sweep.

        The columns of the parameters that act only at the start move nothing else. Those are taken
        there, where the data can still judge them.
        """
        ranges = self._posterior.parameters.range
        precision = gaussian_precision(self._posterior, self._mean) / spread**2
        precision += np.diag((min(_WIDEST_SD * spread, _WIDEST) * ranges) ** -2.0)
        covariance = np.linalg.inv(precision * np.outer(ranges, ranges))
        order = np.ix_(*[np.argsort(self._initial, kind="stable")] * 2)
        root = np.empty_like(covariance)
        root[order] = np.linalg.cholesky(covariance[order])
        return ranges[:, None] * root

    def _draw(self, root: Floats, count: int) -> Floats:
        return root @ self._random.standard_normal((root.shape[1], count))

    def _move(self, cloud: Cloud, steps: Floats) -> None:
        points = cloud.parameters
        points += steps
        np.maximum(points, self._lower, out=points)
        np.minimum(points, self._upper, out=points)
