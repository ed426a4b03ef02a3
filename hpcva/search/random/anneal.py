"""Precision annealing of a random model, with its path integrated out at every rung.

The first rungs give the model more noise than it has, so that the filter follows the data from any
start and the likelihood has few minima. The last rung is at the noise's own weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.ir import LANES
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.scoring import maximise
from hpcva.search.random.trials import Job, Trial
from hpcva.simulate.random.parameters import Role
from hpcva.solvers.levenberg_marquardt import Termination
from hpcva.solvers.protocol import Status, Tick

# At each rung, the relative SD that model error gives to what a rate does between two reports.
LADDER = (1.0, 0.3, 0.0)
_CANDIDATES = LANES  # random points, of which a path starts at the best: they cost one pass
_ON_THE_WAY = Termination(window=2, max_trials=25, absolute=1.0)  # only the basin matters
_AT_THE_TOP = Termination(window=3, max_trials=100, absolute=1e-3, relative=1e-5)


@dataclass(frozen=True, kw_only=True)
class Climb(Job):
    """One path, with a trial for each rung. The first `path` starts at any guesses."""

    path: int

    @property
    def count(self) -> int:
        return len(LADDER)

    def trials(self, posterior: FilteredPosterior, tick: Tick) -> Iterator[Trial]:
        slacks = np.square(LADDER) * _usual_gap(posterior)
        point = self._start(posterior, slacks[0])
        for slack in slacks:
            trial = _mode_near(posterior, point, tick, slack)
            point = trial.point
            yield trial

    def _start(self, posterior: FilteredPosterior, slack: float) -> Floats:
        """A scale starts at its guess, since its limits lie far beyond any likely value."""
        parameters = posterior.parameters
        random = np.random.default_rng(self.seed)
        points = random.uniform(parameters.lower, parameters.upper, (_CANDIDATES, len(parameters)))
        for index, parameter in enumerate(parameters):
            if parameter.guess is None:
                continue
            guess = np.log(parameter.guess) if parameter.log else parameter.guess
            if parameter.role is Role.SCALE:
                points[:, index] = random.normal(guess, size=_CANDIDATES)
            elif self.path == 0:
                points[:, index] = guess
        points = parameters.inside(points)
        log_likelihoods = posterior.gaussian(points, slack).log_likelihoods
        return points[np.argmax(log_likelihoods - posterior.priors.cost(points))]


@dataclass(frozen=True, kw_only=True)
class LastRung(Job):
    """The last rung alone, from a given `start`."""

    start: Floats

    @property
    def count(self) -> int:
        return 1

    def trials(self, posterior: FilteredPosterior, tick: Tick) -> Iterator[Trial]:
        yield _mode_near(posterior, self.start, tick)


def _mode_near(
    posterior: FilteredPosterior, start: Floats, tick: Tick, slack: float = 0.0
) -> Trial:
    """Return the Gaussian posterior's mode near a start, or a failed trial at that start."""
    try:
        lowest = maximise(posterior, start, slack, _ON_THE_WAY if slack else _AT_THE_TOP, tick)
    except (FloatingPointError, np.linalg.LinAlgError):
        impossible = np.full(len(posterior.problem.observations), -np.inf)
        return Trial.gaussian(start, impossible, Status.FAILED)
    return Trial.gaussian(lowest.point.point, lowest.point.conditional, lowest.status)


def _usual_gap(posterior: FilteredPosterior) -> float:
    """Return the mean time from one of a group's reports to the next."""
    problem = posterior.problem
    rows = problem.observations
    reports = np.unique([rows.group, rows.time], axis=1).shape[1]
    return problem.timeline.length * len(problem.groups) / max(reports, 1)
