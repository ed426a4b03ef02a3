"""What the smoothers share: several passes are made side by side, in one cloud."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud, CompiledCourse
from hpcva.simulate.random.state_space import Leg, StateSpace
from hpcva.solvers.protocol import Tick


class Passes(NamedTuple):
    """What some passes found, at the end of each leg that is recorded.

    Attributes:
        paths: Whole paths (legs, d, m, P). Those of one pass may share their early parts.
        marginals: Draws of the same shape that differ more, but need not join up in time.
        lost: How many reports (P,) no particle of each pass could explain.
    """

    paths: Floats
    marginals: Floats
    lost: Indices


class Smoother(ABC):
    """A way to draw one group's paths.

    Attributes:
        legs: The group's course. From the point `first` on, no leg passes a point.
        recorded: Those of the legs that end at that point or later.
    """

    def __init__(self, course: CompiledCourse, first: int, particles: int, tick: Tick) -> None:
        self._course = course
        self._particles = particles
        self._tick = tick
        self.legs = legs_by_point(course.space, first)
        self.recorded: Sequence[Leg] = [leg for leg in self.legs if leg.point >= first]
        self._skipped = len(self.legs) - len(self.recorded)

    @abstractmethod
    def __call__(self, points: Floats, kept: int, random: np.random.Generator) -> Passes:
        """Make a pass at each of some points (P, k), and keep so many paths from each."""

    @property
    @abstractmethod
    def memory(self) -> int:
        """How many numbers a pass must remember on its way."""

    def _cloud(self, points: Floats, random: np.random.Generator) -> Cloud:
        """Return a cloud that holds the particles of each pass in turn."""
        parameters = points.T.repeat(self._particles, axis=1)
        return Cloud(self._course, parameters, parameters.shape[1], Stream(random))

    def _spread(self, passes: int, kept: int, random: np.random.Generator) -> Indices:
        """Return the places (m, P) of some particles that lie evenly through each pass."""
        shares = (np.arange(kept)[:, None] + random.random(passes)) / kept
        return (shares * self._particles).astype(np.intp) + np.arange(passes) * self._particles


def legs_by_point(space: StateSpace, first: int = 0) -> list[Leg]:
    """Return a course, in which a leg ends at each point from `first` on."""
    return [part for leg in space.legs for part in _split(leg, first, space.cuts)]


def _split(leg: Leg, first: int, cuts: int) -> list[Leg]:
    if len(leg.uses) <= cuts or leg.point <= first:
        return [leg]
    points = range(max(leg.uses.start // cuts + 1, first), leg.point + 1)
    begins = [leg.uses.start, *(point * cuts for point in points[:-1])]
    return [
        leg._replace(uses=range(begin, point * cuts), point=point)
        for begin, point in zip(begins, points, strict=True)
    ]
