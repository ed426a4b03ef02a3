"""The particle smoother that traces each particle's ancestors (Kitagawa, 1996).

Far enough back, all of a filter's last particles have one ancestor. So the marginals come from the
particles of a fixed lag later. They ignore the reports beyond that, which can only widen them.
"""

from copy import deepcopy

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.kernels.particles import resampled

_LAG = 20  # reports of each series, at least, after which a state is taken as settled


class AncestralSmoother(Smoother):
    """The filter is run twice with the same draws, so that it need not remember its states.

    The first run finds the ancestors, and the second records the few that are wanted.
    """

    def __call__(self, points: Floats, kept: int, random: np.random.Generator) -> Passes:
        moves, choices = random.spawn(2)
        ancestors, lost = self._filter(points, deepcopy(moves), choices)
        last = self._spread(len(points), kept, choices)
        lag = _LAG * max(len(self._course.space.series), 1)
        places = np.stack([_lines(ancestors, last), _lagged_lines(ancestors, last, lag)], axis=1)
        paths, marginals = np.moveaxis(self._replay(points, moves, ancestors, places), 2, 0)
        return Passes(paths, marginals, lost)

    @property
    def memory(self) -> int:
        return self._particles * sum(len(series.rows) for series in self._course.space.series)

    def _filter(
        self, points: Floats, moves: np.random.Generator, choices: np.random.Generator
    ) -> tuple[list[Indices], Indices]:
        """Return the ancestors at each report, and how many reports each pass has lost."""
        cloud = self._cloud(points, moves)
        ancestors = []
        lost = np.zeros(len(points), dtype=np.intp)
        for leg in self.legs:
            cloud.advance(leg)
            if leg.series:
                weights, failed = _normalised(cloud.log_weights(leg).reshape(len(points), -1))
                lost += failed
                ancestors.append(resampled(weights.ravel(), choices.random()))
                cloud.select(ancestors[-1])
                self._tick()
        return ancestors, lost

    def _replay(
        self, points: Floats, moves: np.random.Generator, ancestors: list[Indices], places: Indices
    ) -> Floats:
        """Return the states (legs, d, ...) at the `places` (reports + 1, ...) of each stretch."""
        cloud = self._cloud(points, moves)
        states = []
        reports = 0
        for number, leg in enumerate(self.legs):
            cloud.advance(leg)
            if leg.series:
                cloud.select(ancestors[reports])
                reports += 1
                self._tick()
            if number >= self._skipped:
                states.append(cloud.states[:, places[reports]])
        return np.array(states)


def _normalised(log_weights: Floats) -> tuple[Floats, Mask]:
    """Return weights (P, N) that sum to 1 in each pass, and which passes had none to give.

    Systematic resampling of all of them together then keeps N particles in each pass.
    """
    highest = log_weights.max(axis=1, keepdims=True)
    failed = ~np.isfinite(highest[:, 0])
    weights = np.exp(log_weights - highest)
    weights[failed] = 1
    return weights / weights.sum(axis=1, keepdims=True), failed


def _lines(ancestors: list[Indices], last: Indices) -> Indices:
    """Return where some last particles' ancestors were: before any report, and after each."""
    lines = [last]
    for parents in reversed(ancestors):
        lines.append(parents[lines[-1]])
    return np.array(lines[::-1])


def _lagged_lines(ancestors: list[Indices], last: Indices, lag: int) -> Indices:
    """Return the same in stretches, each traced from between one and two lags later."""
    firsts = range(0, len(ancestors) + 1, lag)
    return np.concatenate([_lines(ancestors[i : i + 2 * lag], last)[:lag] for i in firsts])
