"""How many passes a fit's paths come from, and the paths that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.inference.random.effort import particle_work
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.paths.ancestry import AncestralSmoother
from hpcva.inference.random.paths.group_paths import GroupPaths
from hpcva.inference.random.paths.kalman import EnsembleKalmanSmoother
from hpcva.inference.random.paths.smoother import Passes, Smoother
from hpcva.kernels.ir import LANES
from hpcva.posterior.filters.particles import CompiledCourse, whole_tiles
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.solvers.protocol import Tick

_FEWEST_PASSES = 32  # whose range holds the parameters 94% of the time
_MOST_PASSES = 200
_FEWEST_PARTICLES = 256  # with which a mean is biased by well under a tenth of an SD
_MEMBERS_PER_STATE = 16  # of an ensemble, so that its regressions are steady
_USUAL_WORK = 2e8  # of all the passes, as `particle_work` counts it: a second or two
_MOST_WORK = 6e8  # of the fewest passes: about ten seconds
_LARGEST_CLOUD = 16_384  # particles, which still fit in the processor's cache
_MOST_MEMORY = 2e7  # numbers, that the passes of one cloud remember


@dataclass(frozen=True)
class PathDraws:
    """Each group's whole paths and its marginals, as in `Passes`. Any stretch is a sample."""

    paths: list[GroupPaths]
    marginals: list[GroupPaths]
    passes: Indices  # from which each draw comes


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
        work = particle_work(posterior)
        wanted = min(fit.particles, _MOST_WORK / (_FEWEST_PASSES * work))
        if self.gaussian:
            wanted = _MEMBERS_PER_STATE * len(posterior.problem.model.dynamic)
        self.particles = whole_tiles(max(int(wanted), _FEWEST_PARTICLES))
        affordable = int(_USUAL_WORK / (work * self.particles)) // LANES * LANES
        self.passes = min(max(affordable, _FEWEST_PASSES), _MOST_PASSES)

    def draw(
        self, count: int, random: np.random.Generator, firsts: Sequence[int] | None = None
    ) -> PathDraws:
        """Draw so many paths, a multiple of `LANES`, from each group's point in `firsts` on."""
        points = self._fit.plausible[np.arange(self.passes) % len(self._fit.plausible)]
        return self.draw_at(points, self._posterior.particles.courses, count, random, firsts)

    def draw_at(
        self,
        points: Floats,
        courses: Sequence[CompiledCourse],
        count: int,
        random: np.random.Generator,
        firsts: Sequence[int] | None = None,
    ) -> PathDraws:
        """Do the same for any courses of the fit's data, with a pass at each of some points.

        A pass that lost more reports than another gives none, since it has lost the data's track.
        """
        kind = EnsembleKalmanSmoother if self.gaussian else AncestralSmoother
        smoothers = [
            kind(course, first, self.particles, self._tick)
            for course, first in zip(courses, firsts or [0] * len(courses), strict=True)
        ]
        kept = math.ceil(count / len(points))
        found = [self._in_clouds(smoother, points, kept, random) for smoother in smoothers]
        lost = np.sum([passes.lost for passes in found], axis=0)
        sound = np.flatnonzero(lost == lost.min())
        members, turns = np.divmod(np.arange(count), len(sound))
        chosen = sound[turns]

        def drawn(index: int, states: Floats) -> GroupPaths:
            picked = states[:, :, members % kept, chosen]
            return GroupPaths(courses[index], points[chosen], smoothers[index].recorded, picked)

        return PathDraws(
            paths=[drawn(index, passes.paths) for index, passes in enumerate(found)],
            marginals=[drawn(index, passes.marginals) for index, passes in enumerate(found)],
            passes=chosen,
        )

    def _in_clouds(
        self, smoother: Smoother, points: Floats, kept: int, random: np.random.Generator
    ) -> Passes:
        """Make a pass at each point, with as many side by side as there is room for."""
        room = min(_LARGEST_CLOUD / self.particles, _MOST_MEMORY / max(smoother.memory, 1))
        clouds = np.array_split(points, math.ceil(len(points) / max(int(room), 1)))
        with np.errstate(all="ignore"):
            parts = [smoother(cloud, kept, random) for cloud in clouds]
        return Passes._make(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
