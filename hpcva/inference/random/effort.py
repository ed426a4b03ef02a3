"""How many particles a fit's filters get, and how its trials are split into jobs."""

from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Self

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.filters.particles import whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.trials import PointTrials, Rounds, Trial

_FEWEST_PARTICLES = 256  # below which Python's time at each report dominates
_MOST_PARTICLES = 20_000  # above which a cloud falls out of the processor's cache
# Work is counted in moves of one particle by one flow or equation, which take about 4 ns each.
_REPORT_WORK = 10  # of weighting and resampling one particle
_CHEAP = 0.01  # of the most work for a pass, which is spent even if less seems enough
_MOST_CHEAP = 4000  # particles that such spare work may buy
_JOB_WORK = 2e8  # so that a job is worth sending, and little is lost when one is stopped
_GAUSSIAN_PARTICLES = 16  # that cost as much as one trial of the Gaussian likelihood
_LEAST_JOBS = 8  # in a round, so that cheap ones too are shared among ranks


class Seeds:
    """The seed of each job in turn, all from the input's one."""

    def __init__(self, *entropy: int) -> None:
        self._entropy = entropy
        self._numbers = count()

    def __call__(self) -> int:
        sequence = np.random.SeedSequence([*self._entropy, next(self._numbers)])
        return int(sequence.generate_state(1, np.uint64)[0])

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self())


@dataclass(frozen=True)
class Effort:
    """A way to try points: by filters of so many `particles`, or with 0 by the Gaussian one."""

    posterior: FilteredPosterior
    seeds: Seeds
    particles: int = 0

    @property
    def work(self) -> float:
        """The work of one trial."""
        return (self.particles or _GAUSSIAN_PARTICLES) * particle_work(self.posterior)

    def with_particles(self, wanted: float, most_work: float) -> Self:
        """Return the effort with the input's own number of particles, or else about as wanted."""
        work = particle_work(self.posterior)
        affordable = min(most_work / work, _MOST_PARTICLES)
        cheap = min(_CHEAP * most_work / work, _MOST_CHEAP)
        chosen = int(max(min(wanted, affordable), cheap, _FEWEST_PARTICLES))
        particles = self.posterior.problem.ladder.particles or chosen
        return replace(self, particles=whole_tiles(particles))

    def trials(self, stage: str, points: Floats) -> Rounds[list[Trial]]:
        """Try some points (m, k) in one round."""
        wanted = max(round(len(points) * self.work / _JOB_WORK), _LEAST_JOBS)
        jobs = [
            PointTrials(
                stage=stage,
                cuts=self.posterior.cuts,
                particles=self.particles,
                seed=self.seeds(),
                points=part,
            )
            for part in np.array_split(points, min(wanted, len(points)))
        ]
        return list(chain.from_iterable((yield jobs)))

    def passes(self, stage: str, points: Floats, repeats: int) -> Rounds[list[list[Trial]]]:
        """Try each of some points so many times."""
        trials = yield from self.trials(stage, np.repeat(points, repeats, axis=0))
        return [trials[first : first + repeats] for first in range(0, len(trials), repeats)]


def particle_work(posterior: FilteredPosterior) -> float:
    """Return the work of taking one particle through all the data."""
    problem = posterior.problem
    moves = len(problem.process.flows) + len(problem.model.dynamic)
    if problem.model.is_continuous:
        moves *= 2  # A split step has two halves.
    if problem.triggers:
        moves *= 2  # A step is taken again from an event on.
    steps = sum(space.step.uses for space in posterior.spaces)
    return steps * moves + _REPORT_WORK * len(problem.observations)
