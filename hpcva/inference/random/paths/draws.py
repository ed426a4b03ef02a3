"""How many passes a fit's paths come from, and the paths that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.paths.ancestry import AncestralSmoother
from hpcva.inference.random.paths.kalman import EnsembleKalmanSmoother
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.kernels.ir import LANES
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud, CompiledCourse, whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.model import TIME, names_in
from hpcva.simulate.probe import values_of
from hpcva.simulate.random.state_space import Leg
from hpcva.solvers.protocol import Tick

_FEWEST_PASSES = 32  # whose range holds the parameters 94% of the time
_MOST_PASSES = 200
_FEWEST_PARTICLES = 256  # with which a mean is biased by well under a tenth of an SD
_MEMBERS_PER_STATE = 16  # of an ensemble, so that its regressions are steady
_USUAL_WORK = 2e8  # of all the passes, as `Effort` counts it: a second or two
_MOST_WORK = 6e8  # of the fewest passes: about ten seconds
_LARGEST_CLOUD = 16_384  # particles, which still fit in the processor's cache
_MOST_MEMORY = 2e7  # numbers, that the passes of one cloud remember


@dataclass(frozen=True)
class GroupPaths:
    """Draws of one group's states.

    Attributes:
        course: The group's course.
        points: The point (draws, k) of each draw.
        legs: The legs at whose ends the states are known.
        states: The states (legs, d, draws).
    """

    course: CompiledCourse
    points: Floats
    legs: Sequence[Leg]
    states: Floats

    @cached_property
    def constants(self) -> dict[str, Floats | float]:
        """The group's value (draws,) of each parameter and known number, by name."""
        return self.course.space.parameters.in_group(self.points, self.course.space.group)

    @property
    def times(self) -> Floats:
        """The times of the points at which the states are known."""
        return self.course.space.group.times[self.legs[0].point :]

    def dynamic(self, name: str, before_events: bool = False) -> Floats:
        """Return a state or a time-varying unknown (points, draws), in its own units."""
        space = self.course.space
        points = np.array([leg.point for leg in self.legs])
        # Several legs may end at one point: the step to it, and then its events and its reports.
        if before_events:
            ends = np.diff(points, prepend=-1) > 0
        else:
            ends = np.diff(points, append=np.inf) > 0
        values = self.states[ends, space.names.index(name)]
        logged = any(unknown.log for unknown in space.problem.varying if unknown.name == name)
        return np.exp(values) if logged else values

    def quantity(self, expression: sympy.Expr) -> Floats:
        """Return the values (points, draws) of an expression."""
        space = self.course.space
        count = len(self.times)
        inputs = space.group.inputs[::2][-count:].T[..., None]
        known = dict(zip(space.problem.model.inputs, inputs, strict=True)) | self.constants
        arguments: dict[str, Floats | float] = {TIME: self.times[:, None]}
        for name in sorted(names_in([expression]) - {TIME}):
            arguments[name] = self.dynamic(name) if name in space.names else known.get(name, 0.0)
        return np.broadcast_to(values_of([expression], arguments)[0], (count, len(self.points)))

    def levels(self) -> dict[int, Floats]:
        """Return the model's value (draws,) for each report, by its index among the observations.

        It does not include what the last report's error predicts of this one's.
        """
        space = self.course.space
        errors = [space.names.index(s.last_error) for s in space.series if s.correlated]
        unused = Stream(np.random.default_rng(0))  # as a report's leg draws nothing
        cloud = Cloud(self.course, self.points.T, len(self.points), unused)
        levels = {}
        for leg, states in zip(self.legs, self.states, strict=True):
            if leg.series:
                cloud.states[:] = states
                cloud.states[errors] = 0
                cloud.advance(leg)
                levels[leg.row] = cloud.reading[0].copy()
        return levels


@dataclass(frozen=True)
class PathDraws:
    """Each group's whole paths and its marginals, as in `Passes`. Any stretch is a sample."""

    paths: list[GroupPaths]
    marginals: list[GroupPaths]


class PathSampler:
    """The smoother that suits a fit, with as many passes as a fixed amount of work allows.

    Attributes:
        gaussian: Whether reports move the members as in Kalman's filter, and do not resample them.
        particles: How many each pass has.
        passes: How many passes there are.
    """

    def __init__(self, posterior: FilteredPosterior, fit: RandomFit, tick: Tick) -> None:
        self._posterior = posterior
        self._fit = fit
        self._tick = tick
        self.gaussian = fit.method is LikelihoodMethod.UNCHECKED or fit.discrepancy is None
        work = Effort(posterior, Seeds(), particles=1).work
        wanted = min(fit.particles, _MOST_WORK / (_FEWEST_PASSES * work))
        if self.gaussian:
            wanted = _MEMBERS_PER_STATE * len(posterior.problem.model.dynamic)
        self.particles = whole_tiles(max(int(wanted), _FEWEST_PARTICLES))
        affordable = int(_USUAL_WORK / (work * self.particles)) // LANES * LANES
        self.passes = min(max(affordable, _FEWEST_PASSES), _MOST_PASSES)

    def draw(
        self, count: int, random: np.random.Generator, firsts: Sequence[int] | None = None
    ) -> PathDraws:
        """Draw so many paths, a multiple of `LANES`, from each group's point in `firsts` on.

        A pass that lost more reports than another gives none, since it has lost the data's track.
        """
        courses = self._posterior.particles.courses
        points = self._fit.plausible[np.arange(self.passes) % len(self._fit.plausible)]
        kind = EnsembleKalmanSmoother if self.gaussian else AncestralSmoother
        smoothers = [
            kind(course, first, self.particles, self._tick)
            for course, first in zip(courses, firsts or [0] * len(courses), strict=True)
        ]
        kept = math.ceil(count / self.passes)
        found = [self._in_clouds(smoother, points, kept, random) for smoother in smoothers]
        lost = np.sum([passes.lost for passes in found], axis=0)
        sound = np.flatnonzero(lost == lost.min())
        members, turns = np.divmod(np.arange(count), len(sound))
        draws = PathDraws([], [])
        for course, smoother, passes in zip(courses, smoothers, found, strict=True):
            for groups, states in [
                (draws.paths, passes.paths),
                (draws.marginals, passes.marginals),
            ]:
                chosen = states[:, :, members % kept, sound[turns]]
                groups.append(GroupPaths(course, points[sound[turns]], smoother.recorded, chosen))
        return draws

    def _in_clouds(
        self, smoother: Smoother, points: Floats, kept: int, random: np.random.Generator
    ) -> Passes:
        """Make a pass at each point, with as many side by side as there is room for."""
        room = min(_LARGEST_CLOUD / self.particles, _MOST_MEMORY / max(smoother.memory, 1))
        clouds = np.array_split(points, math.ceil(len(points) / max(int(room), 1)))
        with np.errstate(all="ignore"):
            parts = [smoother(cloud, kept, random) for cloud in clouds]
        return Passes._make(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
