"""The doubt that a linearisation misses: distant draws which would give the same measurements.

A late sample of an oscillation is very sensitive to its frequency, but cannot say how many cycles
have passed. Two draws whose measurements lie d noise SDs apart are confused with the weight
exp(−d² / 4). Half the mean square of the difference in a target over such pairs estimates its
variance. Only the pairs that the linearisations would call impossible are counted, as *aliases*.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcva.arrays import Floats, Indices

_FAR = 6.0  # SDs of a difference, which even an antithetic pair all but never has by chance
_TOLD_APART = 40.0  # the d² of a pair that no longer counts
_MOST_NUMBERS = 1_000_000  # in an array over pairs, candidates and targets


@dataclass(frozen=True, kw_only=True)
class Aliases:
    """The pairs of D draws.

    Attributes:
        weights: Those (D,) of the draws.
        targets: Their values (D, targets).
        levels: Those (D, candidates) of the measurements.
        noise: The variances (D, candidates) of those.
        distances: The d² (D, D) of the measurements so far. It is infinite between two minima.
    """

    weights: Floats
    targets: Floats
    levels: Floats
    noise: Floats
    distances: Floats

    def given(self, candidates: Indices, sign: int = 1) -> Self:
        """Return the pairs with some candidates measured, or with −1 no longer measured."""
        draws = np.arange(len(self.weights))
        steps = [self._separations(x, draws, candidates).sum(axis=1) for x in draws[:, None]]
        return replace(self, distances=self.distances + sign * np.array(steps))

    def variances(self, linearised: Floats) -> Floats:
        """Return what aliases add to each target, given its `linearised` variances (D, targets)."""
        pairs = self.pairs()
        return self._variances(pairs, self.distances[pairs][:, None], linearised[:, None])[0]

    def variances_after(self, candidates: Indices, sign: int, linearised: Floats) -> Floats:
        """Return those (j, targets) after each of j candidates, from others (D, j, targets)."""
        pairs = self.pairs(sign)
        size = len(pairs[0]) * linearised[0].size
        found = []
        for part in np.array_split(np.arange(len(candidates)), 1 + size // _MOST_NUMBERS):
            steps = sign * self._separations(*pairs, candidates[part])
            distances = self.distances[pairs][:, None] + steps
            found.append(self._variances(pairs, distances, linearised[:, part]))
        return np.concatenate(found)

    def pairs(self, sign: int = 1) -> tuple[Indices, Indices]:
        """Return the pairs that may count, by their first draws. Each is paired with itself too."""
        first, second = np.nonzero(self.distances < (_TOLD_APART if sign > 0 else np.inf))
        return first, second

    def _separations(self, first: Indices, second: Indices, candidates: Indices) -> Floats:
        levels = self.levels[:, candidates]
        noise = self.noise[:, candidates]
        return 2 * (levels[first] - levels[second]) ** 2 / (noise[first] + noise[second])

    def _variances(
        self, pairs: tuple[Indices, Indices], distances: Floats, linearised: Floats
    ) -> Floats:
        first, second = pairs
        confusion = np.exp(-distances.clip(min=0) / 4)
        totals = np.add.reduceat(confusion, np.flatnonzero(np.diff(first, prepend=-1)))
        squares = np.square(self.targets[first] - self.targets[second])[:, None]
        far = squares > _FAR**2 * (linearised[first] + linearised[second])
        weights = self.weights[first, None] * confusion / totals[first]
        return np.einsum("pj,pjt->jt", weights, squares * far) / 2
