"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), for reports too precise to resample by.

Forward, each member runs the model itself, and moves at each report as in the ensemble Kalman
filter with perturbed observations (Burgers, van Leeuwen and Evensen, 1998). Backward, a member that
went from a to f in one leg, and is known to have ended at s, began at

    a + J (s − f),   J = cov(a, f) cov(f)⁺

With many members, that is exact for a linear model with normal noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hpcva.arrays import Floats
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.posterior.filters.particles import Cloud
from hpcva.simulate.random.state_space import Leg

_ROUNDING = 1e-12  # of a state's size, within which its members count as equal
_LEAST_EIGENVALUE = 1e-10  # of the correlations, below which the states are tied to one another
_TINY = 1e-300


class _Move(NamedTuple):
    """The kept members (d, m, P) before and after a leg, and that leg's gains J (P, d, d)."""

    before: Floats
    after: Floats
    gains: Floats


class EnsembleKalmanSmoother(Smoother):
    """Its members never share a past, so its paths serve as its marginals too."""

    def __call__(self, points: Floats, kept: int, random: np.random.Generator) -> Passes:
        cloud = self._cloud(points, random)
        places = self._spread(len(points), kept, random)
        moves = []
        for number, leg in enumerate(self.legs):
            if leg.series:
                self._assimilate(cloud, leg, random)
                self._tick()
            before = cloud.states.copy()
            cloud.advance(leg)
            if number > self._skipped:
                gains = _regression(self._by_pass(before), self._by_pass(cloud.states))
                moves.append(_Move(before[:, places], cloud.states[:, places], gains))
        smoothed = [cloud.states[:, places]]
        for move in reversed(moves):
            shift = np.einsum("pij,jmp->imp", move.gains, smoothed[-1] - move.after)
            smoothed.append(move.before + shift)
        paths = np.array([self._possible(states) for states in reversed(smoothed)])
        return Passes(paths, paths, lost=(~np.isfinite(paths)).any(axis=(0, 1, 2)).astype(np.intp))

    @property
    def memory(self) -> int:
        return len(self.recorded) * len(self._course.space.names) ** 2

    def _assimilate(self, cloud: Cloud, leg: Leg, random: np.random.Generator) -> None:
        """Move the members, which are about to take a report's leg, toward that report."""
        states = cloud.states.copy()
        cloud.advance(leg)
        level, scale = cloud.reading.reshape(2, -1, self._particles)
        level, noise, errors = _perturbed_errors(leg, level, scale, random)
        covariances = np.einsum("pin,pn->ip", _centred(self._by_pass(states)), _centred(level))
        gains = covariances / (self._particles - 1) / (level.var(axis=1, ddof=1) + noise + _TINY)
        cloud.states = self._possible(states + (gains[..., None] * errors).reshape(states.shape))

    def _by_pass(self, states: Floats) -> Floats:
        """Return states (d, P N) as (P, d, N)."""
        return states.reshape(len(states), -1, self._particles).swapaxes(0, 1)

    def _possible(self, states: Floats) -> Floats:
        """Return the nearest states (d, ...) within the bounds, and whole where they must be."""
        space = self._course.space
        possible = np.ascontiguousarray(states.T.clip(*space.bounds).T)
        for row in map(space.names.index, space.problem.process.whole):
            possible[row] = np.maximum(possible[row].round(), 0)
        return possible


def _perturbed_errors(
    leg: Leg, level: Floats, scale: Floats, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return the levels (P, N), the noise's variance (P,), and each member's error in a report.

    For a logarithmic family, all are those of the logarithm.
    """
    family, value, side = leg.datum
    variances = np.maximum(family.variance(level, scale), 0)
    if family.logarithmic:
        level = np.log(np.maximum(level, _ROUNDING * value))
        value = np.log(value)
    noise = variances.mean(axis=1)
    predicted = level + np.sqrt(noise)[:, None] * random.standard_normal(level.shape)
    if side:
        value = _beyond(value, side, predicted, random)
    return level, noise, value - predicted


def _beyond(limit: float, side: float, predicted: Floats, random: np.random.Generator) -> Floats:
    """Draw what a censored report was (P, N), from the normal law of its predictions."""
    mean = predicted.mean(axis=1, keepdims=True)
    sd = predicted.std(axis=1, keepdims=True) + _TINY
    log_tails = log_ndtr(side * (mean - limit) / sd) - random.exponential(size=predicted.shape)
    return mean - side * sd * ndtri_exp(log_tails)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=-1, keepdims=True)


def _regression(before: Floats, after: Floats) -> Floats:
    """Return the gains J (P, d, d) of some states (P, d, N) on their successors."""
    deviations = np.nan_to_num(_centred(after), posinf=0, neginf=0)
    sizes = np.linalg.norm(deviations, axis=2, keepdims=True)
    varies = sizes > _ROUNDING * np.linalg.norm(after, axis=2, keepdims=True)
    weights = np.where(varies, 1 / sizes, 0)
    standard = (deviations * weights).swapaxes(1, 2)
    inverse = np.linalg.pinv(standard.swapaxes(1, 2) @ standard, _LEAST_EIGENVALUE, hermitian=True)
    return _centred(before) @ standard @ inverse * weights.swapaxes(1, 2)
