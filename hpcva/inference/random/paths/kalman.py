"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016), for reports too precise to resample by.

Forward, each member runs the model itself, and moves at each report as in the ensemble Kalman
filter. Backward, a member that went from a to f in one leg, and is known to have ended at s,
began at

    a + J (s − f),   J = cov(a, f) cov(f)⁺

With many members, that is exact for a linear model with normal noise.
"""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.posterior.filters.ensemble import assimilate, centred, nearest_possible

_ROUNDING = 1e-12  # of a state's size, within which its members count as equal
_LEAST_EIGENVALUE = 1e-10  # of the correlations, below which the states are tied to one another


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
                assimilate(cloud, leg, self._particles, random)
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
        paths = np.array([nearest_possible(cloud.space, states) for states in reversed(smoothed)])
        return Passes(paths, paths, lost=(~np.isfinite(paths)).any(axis=(0, 1, 2)).astype(np.intp))

    @property
    def memory(self) -> int:
        return len(self.recorded) * self._course.width**2

    def _by_pass(self, states: Floats) -> Floats:
        """Return states (d, P N) as (P, d, N)."""
        return states.reshape(len(states), -1, self._particles).swapaxes(0, 1)


def _regression(before: Floats, after: Floats) -> Floats:
    """Return the gains J (P, d, d) of some states (P, d, N) on their successors."""
    deviations = np.nan_to_num(centred(after), posinf=0, neginf=0)
    sizes = np.linalg.norm(deviations, axis=2, keepdims=True)
    varies = sizes > _ROUNDING * np.linalg.norm(after, axis=2, keepdims=True)
    weights = np.where(varies, 1 / sizes, 0)
    standard = (deviations * weights).swapaxes(1, 2)
    inverse = np.linalg.pinv(standard.swapaxes(1, 2) @ standard, _LEAST_EIGENVALUE, hermitian=True)
    return centred(before) @ standard @ inverse * weights.swapaxes(1, 2)
