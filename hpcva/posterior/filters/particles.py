"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993).

Particles run the model itself. At each report they are weighted by its density and drawn again by
those weights. The mean weight estimates the report's conditional likelihood, and the product of
those is unbiased (Del Moral, 2004).
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.kernels.coupling import coupled
from hpcva.kernels.graph import Node
from hpcva.kernels.ir import LANES
from hpcva.kernels.particles import ParticleProgram, Stream, resampled
from hpcva.kernels.weights import Weights, rounded_normal_log_density
from hpcva.problem.families import RoundedNormal
from hpcva.simulate.random.state_space import Leg, StateSpace
from hpcva.simulate.random.tracing import Transition

# A report is unexplained if its conditional likelihood is this far below that of a close fit, in
# logarithms: nine SDs of a normal distribution. It counts as no lower, so that a search can still
# compare the points at which that happens.
UNEXPLAINED = 41.0
_LOWER_QUARTILE = 0.25


class Filtered(NamedTuple):
    """What a pass of the filter found at each report (n,).

    Attributes:
        conditional: The logarithm of its conditional likelihood.
        effective: The effective number of particles, which is 0 if it is unexplained.
    """

    conditional: Floats
    effective: Floats

    @property
    def survivors(self) -> float:
        """The lower quartile, over the reports, of the effective number of particles."""
        return float(np.quantile(self.effective, _LOWER_QUARTILE))


class CompiledCourse:
    """One group's transitions as compiled draws, each compiled when it is first needed.

    Attributes:
        width: The number of a particle's states.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.width = len(space.names)
        self._programs: dict[Transition, tuple[ParticleProgram, Floats]] = {}

    def program(self, transition: Transition) -> tuple[ParticleProgram, Floats]:
        """Return a transition's code, and the table of its knowns."""
        if transition not in self._programs:
            trace = self.space.trace(transition, drawn=True)
            program = ParticleProgram(self._outputs(transition.write(trace)), self.width)
            self._programs[transition] = program, trace.knowns
        return self._programs[transition]

    def rows_of(self, names: Sequence[str]) -> list[int]:
        """Return where a particle has the states of some names."""
        return list(map(self.space.names.index, names))

    def _outputs(self, written: list[Node]) -> list[Node]:
        return written


class CoupledCourse(CompiledCourse):
    """A course whose particles carry two copies of the states, with common random numbers.

    The parameter of the label `switch` is 0 for the first copy and 1 for the second. Reports are of
    the first, so the second is what would have happened to it.
    """

    def __init__(self, space: StateSpace, switch: str) -> None:
        super().__init__(space)
        self.width *= 2
        self._switch = space.parameters.labels.index(switch)

    def rows_of(self, names: Sequence[str]) -> list[int]:
        rows = super().rows_of(names)
        return [*rows, *(row + len(self.space.names) for row in rows)]

    def _outputs(self, written: list[Node]) -> list[Node]:
        return coupled(written, len(self.space.names), self._switch)


class Cloud:
    """Some particles on their way through one group's course.

    Attributes:
        states: Their states (d, N), where N is a multiple of `LANES`.
        parameters: Their points (k, N), or the one (k, 1) that they share.
        reading: After a report's leg, each one's level and scale (2, N) for that report.
    """

    def __init__(
        self, course: CompiledCourse, parameters: Floats, count: int, stream: Stream
    ) -> None:
        self._course = course
        self._stream = stream
        self.states = np.zeros((course.width, count))
        self.parameters = np.ascontiguousarray(parameters)
        self.reading = np.empty((2, count))

    @property
    def space(self) -> StateSpace:
        return self._course.space

    def advance(self, leg: Leg) -> None:
        program, knowns = self._course.program(leg.transition)
        uses = knowns[leg.uses.start : leg.uses.stop]
        results = self.reading if leg.series else None
        program(self.states, self.parameters, uses, self._stream, results)

    def reports(self, legs: Iterable[Leg]) -> Iterator[Leg]:
        """Advance through some legs, and yield each report's once it has been taken."""
        for leg in legs:
            self.advance(leg)
            if leg.series:
                yield leg

    def log_weights(self, leg: Leg) -> Floats:
        """Return the log density of the report just reached, which is −∞ for a failed particle."""
        family, value, side = leg.datum
        level, scale = self.reading
        if side:
            logs = family.log_tail(value, level, scale, side)
        elif isinstance(family, RoundedNormal):  # whose tails are slow in SciPy
            return rounded_normal_log_density(value, self.reading)
        else:
            logs = family.log_density(value, level, scale)
        return np.fmax(logs, -np.inf)

    def select(self, ancestors: Indices) -> None:
        """Replace each particle by a copy of its ancestor."""
        self.states = self.states.take(ancestors, axis=1)
        if self.parameters.shape[1] > 1:
            self.parameters = self.parameters.take(ancestors, axis=1)


class ParticleFilter:
    """The filter of all the groups of one problem."""

    def __init__(self, spaces: Sequence[StateSpace]) -> None:
        self.courses = list(map(CompiledCourse, spaces))
        self._problem = spaces[0].problem

    def __call__(
        self, point: Floats, count: int, random: np.random.Generator, tick: Callable[[], None]
    ) -> Filtered:
        """Make one pass at a point (k,), with about so many particles."""
        filtered = self.blank()
        count = whole_tiles(count)
        stream = Stream(random)
        for course in self.courses:
            cloud = Cloud(course, point[:, None], count, stream)
            with np.errstate(all="ignore"):
                for leg in cloud.reports(course.space.legs):
                    self.assimilate(cloud, leg, cloud.log_weights(leg), filtered, random)
                    tick()
        return filtered

    def blank(self) -> Filtered:
        """Return the findings of a pass that has not begun, for `assimilate` to fill in."""
        return Filtered(*np.zeros((2, len(self._problem.observations))))

    def assimilate(
        self,
        cloud: Cloud,
        leg: Leg,
        log_weights: Floats,
        filtered: Filtered,
        random: np.random.Generator,
    ) -> Indices:
        """Note a report's weights in `filtered`, and resample by them. Return the ancestors."""
        row = leg.row
        floor = self._floors[row]
        filtered.conditional[row] = floor
        weights = Weights.from_logs(log_weights)
        if math.isnan(weights.log_mean):
            return np.arange(len(log_weights))
        if weights.log_mean > floor:
            filtered.conditional[row] = weights.log_mean
            filtered.effective[row] = weights.effective
        ancestors = resampled(weights.relative, random.random())
        cloud.select(ancestors)
        return ancestors

    @cached_property
    def _floors(self) -> Floats:
        """The least log density of each report, whose spread is at most its series' range."""
        problem = self._problem
        rows = problem.observations
        spreads = np.ones(len(rows))
        for series, measurement in enumerate(problem.measurements):
            among = rows.series == series
            if not measurement.family.whole:
                spreads[among] = np.ptp(rows.value[among]) or 1
        return -UNEXPLAINED - np.where(rows.side, 0, np.log(spreads))


def whole_tiles(count: int) -> int:
    """Return the least number of particles, from `count` up, that fills whole vectors."""
    return -(-count // LANES) * LANES
