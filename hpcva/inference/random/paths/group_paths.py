"""Draws of one group's states, and the quantities that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud, CompiledCourse
from hpcva.problem.model import TIME, names_in
from hpcva.simulate.probe import values_of
from hpcva.simulate.random.state_space import Leg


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

    def quantity(
        self, expression: sympy.Expr, points: Indices | slice = slice(None), **given: Floats
    ) -> Floats:
        """Return an expression's values (points, draws), with any further names' `given` ones."""
        space = self.course.space
        times = self.times[points, None]
        inputs = space.group.inputs[::2][-len(self.times) :][points].T[..., None]
        known = dict(zip(space.problem.model.inputs, inputs, strict=True)) | self.constants | given
        arguments: dict[str, Floats | float] = {TIME: times}
        for name in sorted(names_in([expression]) - {TIME}):
            is_dynamic = name in space.names
            arguments[name] = self.dynamic(name)[points] if is_dynamic else known.get(name, 0.0)
        values = values_of([expression], arguments)[0]
        return np.broadcast_to(values, (len(times), len(self.points)))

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
