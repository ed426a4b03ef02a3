"""The particle smoother that traces each particle's ancestors (Kitagawa, 1996).

Far enough back, all of a filter's last particles have one ancestor. So the marginals come from the
particles of a fixed lag later. They ignore the reports beyond that, which can only widen them.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.kernels.particles import resampled
from hpcva.posterior.filters.particles import Cloud
from hpcva.simulate.random.state_space import Leg

_LAG = 20  # reports of each series, at least, after which a state is taken as settled


class AncestralSmoother(Smoother):
    """The recorded legs are run twice with the same draws, so that no states need remembering.

    The first run finds the ancestors, and the second records the few that are wanted.
    """

    def __call__(self, points: Floats, kept: int, random: np.random.Generator) -> Passes:
        early = self._cloud(points, random)
        lost = np.zeros(len(points), dtype=np.intp)
        for _, failed in self._filter(early, self.legs[: self._skipped], random):
            lost += failed
        (moves,) = random.spawn(1)
        first_run, second_run = (self._cloud(points, deepcopy(moves)) for _ in range(2))
        first_run.states[:] = early.states
        second_run.states[:] = early.states
        ancestors = []
        for parents, failed in self._filter(first_run, self.recorded, random):
            ancestors.append(parents)
            lost += failed
        last = self._spread(len(points), kept, random)
        lag = _LAG * max(len(self._course.space.series), 1)
        places = np.stack([_lines(ancestors, last), _lagged_lines(ancestors, last, lag)], axis=1)
        paths, marginals = np.moveaxis(self._replay(second_run, ancestors, places), 2, 0)
        return Passes(paths, marginals, lost)

    @property
    def memory(self) -> int:
        return self._particles * sum(bool(leg.series) for leg in self.recorded)

    def _filter(
        self, cloud: Cloud, legs: Sequence[Leg], random: np.random.Generator
    ) -> Iterator[tuple[Indices, Mask]]:
        """Yield the ancestors at each report of some legs, and which passes have lost it."""
        for leg in cloud.reports(legs):
            weights, failed = _normalised(cloud.log_weights(leg).reshape(-1, self._particles))
            parents = resampled(weights.ravel(), random.random())
            cloud.select(parents)
            self._tick()
            yield parents, failed

    def _replay(self, cloud: Cloud, ancestors: list[Indices], places: Indices) -> Floats:
        """Return the states (legs, d, ...) at the `places` (reports + 1, ...) of each stretch."""
        states = np.empty((len(self.recorded), len(cloud.states), *places.shape[1:]))
        reports = 0
        for number, leg in enumerate(self.recorded):
            cloud.advance(leg)
            if leg.series:
                cloud.select(ancestors[reports])
                reports += 1
                self._tick()
            states[number] = cloud.states[:, places[reports]]
        return states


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
