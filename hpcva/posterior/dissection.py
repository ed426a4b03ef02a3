"""Nested dissection (George, 1973) of a path over space and time.

A region of places is parted by a separator, which is eliminated after its two sides, and these are
parted in turn. A *variable* is a group's state or unknown at all of its times. A cut in space takes
some variables out of the region, as METIS finds them in the small graph of the variables. A cut in
time takes the places that a residual joins to earlier ones, and the static unknowns. The cheaper
cut is made, so a ring falls into arcs first, and these into spans of time.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcva.arrays import Indices
from hpcva.kernels.pattern import Pattern
from hpcva.posterior.separators import LEFT, RIGHT, SEPARATOR, Space
from hpcva.simulate.layout import Layout

LEAF = 192  # places that are not worth parting: a front's fixed cost would outweigh the saving
_THICKEST = 4  # times its smaller side: a thicker separator leaves the region all but dense


class _Cut(NamedTuple):
    """The side of each of a region's places, and whether the cut is in space or in time."""

    sides: Indices
    in_space: bool

    @property
    def cost(self) -> float:
        """The separator's size over the smaller side's."""
        left, right, separator = np.bincount(self.sides, minlength=3).tolist()
        return separator / min(left, right) if left and right else np.inf


class Dissection:
    """The separators and the leaves as `supernodes` in postorder, with the `children` of each."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self._variable, self._time = layout.coordinates()
        is_static = self._time < 0
        # A static unknown is after every time, and is joined to one that is before them all.
        self._time[is_static] = self._time.max() + 1
        self._reach = pattern.least_nearby(self._time)
        self._reach[is_static] = -1
        self.supernodes: list[Indices] = []
        self.children: list[list[int]] = []
        self._dissect(np.arange(layout.size), self._whole_space(pattern))

    def _whole_space(self, pattern: Pattern) -> Space:
        weights = np.bincount(self._variable)
        entries = np.ones(len(pattern.columns), dtype=bool)
        incidence = csr_array(
            (entries, self._variable[pattern.columns], pattern.starts.copy()),
            shape=(len(pattern.starts) - 1, len(weights)),
        )
        incidence.sum_duplicates()
        return Space.of_rows(incidence, weights)

    def _dissect(self, places: Indices, space: Space) -> list[int]:
        """Add the supernodes of a region, and return the indices of its roots."""
        roots = []
        if len(places) > LEAF:
            cuts = [self._cut_in_space(places, space), self._cut_in_time(places)]
            cut = min(cuts, key=lambda cut: cut.cost)
            if cut.cost <= _THICKEST:
                halves = space.halves if cut.in_space else [space, space]
                for side, half in enumerate(halves):
                    roots += self._dissect(places[cut.sides == side], half)
                places = places[cut.sides == SEPARATOR]
        if not len(places):
            return roots
        self.supernodes.append(places)
        self.children.append(roots)
        return [len(self.supernodes) - 1]

    def _cut_in_space(self, places: Indices, space: Space) -> _Cut:
        return _Cut(space.sides[space.variables.searchsorted(self._variable[places])], True)

    def _cut_in_time(self, places: Indices) -> _Cut:
        """Cut where the separator is smallest beside the smaller side."""
        time = self._time[places]
        reach = self._reach[places]
        moments = np.unique(time)
        left = np.sort(time).searchsorted(moments)
        right = len(places) - np.sort(reach).searchsorted(moments)
        separator = len(places) - left - right
        moment = moments[(np.minimum(left, right) / (separator + 1)).argmax()]
        later = np.where(reach < moment, SEPARATOR, RIGHT)
        return _Cut(np.where(time < moment, LEFT, later), False)
