"""The runs of one group under one scenario, and the numbers that are read from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, nearest
from hpcva.problem.measurements import LEVEL, Measurement
from hpcva.problem.model import TIME, names_in
from hpcva.problem.questions import Feature, Question, Reduction, Scenario
from hpcva.simulate.probe import values_of

_ASIDE = 2  # resolutions before or after a time, at which a quantity is clear of any switch there
_CLEARLY = 0.01  # of an amount's peak, by which no error of the equations takes it below zero
_SMOOTH = 4.0  # times its neighbours' curvature, beyond which a parabola spans a jump


class Sides(NamedTuple):
    """Some values (times, members) just `before` each time's events and switches, and `after`."""

    before: Floats
    after: Floats


@dataclass(frozen=True, kw_only=True)
class Courses:
    """Some members' runs. Where they are `smooth`, each pair of steps lies between two switches.

    Attributes:
        scenario: The scenario.
        times: The times, from the fit's start to `until`.
        dynamic: The states and the time-varying unknowns, by name.
        constants: Each member's static unknowns, and the group's known values.
        inputs: Gives the inputs (times, inputs) at any times.
        members: How many there are.
        smooth: Whether a parabola describes a pair of steps. Otherwise a line describes each.
    """

    scenario: Scenario
    times: Floats
    dynamic: Mapping[str, Sides]
    constants: Mapping[str, Floats | float]
    inputs: Callable[[Floats], Floats]
    members: int
    smooth: bool

    def coarser(self) -> "Courses":
        """Return the runs at every other time, which shows what the spacing does to an outcome."""
        dynamic = {name: Sides(x.before[::2], x.after[::2]) for name, x in self.dynamic.items()}
        return replace(self, times=self.times[::2], dynamic=dynamic)

    def outcomes(self, question: Question, names: list[str]) -> Floats:
        """Return the values (names, members) of some outcomes."""
        formulas = [self.scenario.formulas[name] for name in names]
        used = names_in(formulas) & question.features.keys()
        features = {symbol: self.feature(question.features[symbol]) for symbol in used}
        if not formulas:
            return np.empty((0, self.members))
        return values_of(formulas, {**self.constants, **features}, (self.members,))

    def feature(self, feature: Feature) -> Floats:
        """Return a feature (members,)."""
        series = self.scenario.series(feature.series)
        match feature.reduction:
            case Reduction.TOTAL:
                return self.running_total(series)[-1]
            case Reduction.FINAL:
                return self.quantity(series.expression).after[-1]
            case Reduction.TIME_ABOVE:
                level = self.scenario.series(str(feature.level)).expression
                return self._time_above_zero(self.quantity(series.expression - level))
        height, time = self._peak(self.quantity(series.expression))
        return height if feature.reduction is Reduction.PEAK else time

    def followed(self, feature: Feature, times: Floats) -> Floats:
        """Return the course (times, members) of a feature's quantity, or of its total so far."""
        series = self.scenario.series(feature.series)
        values = (
            self.running_total(series) if series.over else self.quantity(series.expression).after
        )
        return values[nearest(self.times, times)]

    def reports(self, series: Measurement, times: Floats) -> tuple[Floats, Floats | None]:
        """Return a series' levels (times, members), and the values of any formula for its noise."""
        rows = nearest(self.times, times)
        if series.over:
            total = self.running_total(series)
            levels = total[rows] - total[nearest(self.times, times - float(series.over))]
        else:
            sides = self.quantity(series.expression)
            levels = (sides.before if series.before_events else sides.after)[rows]
        levels = levels * float(series.trials)
        if series.formula is None:
            return levels, None
        return levels, self._evaluate(series.formula, 1, rows, {LEVEL: levels})

    def overdrawn(self) -> Floats:
        """Return for each member 1 + the index of the first of the `amounts` to fall below 0."""
        found = np.zeros(self.members)
        for number, amount in reversed(list(enumerate(amounts(self.scenario).values(), start=1))):
            values = self.dynamic.get(str(amount)) or self.quantity(amount)
            found[values.after.min(axis=0) < -_CLEARLY * values.after.max(axis=0)] = number
        return found

    def quantity(self, expression: sympy.Expr) -> Sides:
        every = slice(None)
        return Sides(*(self._evaluate(expression, side, every, {}) for side in (0, 1)))

    def running_total(self, series: Measurement) -> Floats:
        """Return a series' total (times, members) so far. A state has it, except in a map."""
        if series.total:
            return self.dynamic[series.total].after
        values = self.quantity(series.expression).after
        gains = np.diff(self.times)[:, None] * (values[:-1] if series.flow else values[1:])
        return np.vstack([np.zeros(self.members), gains.cumsum(axis=0)])

    def _evaluate(
        self, expression: sympy.Expr, side: int, rows: Indices | slice, given: Mapping[str, Floats]
    ) -> Floats:
        """Return an expression at some rows of the times, on the side 0 or 1 of `Sides`."""
        problem = self.scenario.problem
        times = self.times[rows]
        aside = times + (2 * side - 1) * _ASIDE * problem.timeline.resolution
        aside = aside.clip(min=self.times[0])
        names = names_in([expression])
        arguments: dict[str, Floats | float] = {**self.constants, **given, TIME: aside[:, None]}
        if names.intersection(problem.model.inputs):
            arguments |= dict(
                zip(problem.model.inputs, self.inputs(aside).T[..., None], strict=True)
            )
        for name in names.intersection(problem.model.dynamic):
            arguments[name] = self.dynamic[name][side][rows]
        return values_of([expression], arguments, (len(times), self.members))[0]

    def _peak(self, values: Sides) -> tuple[Floats, Floats]:
        """Return each member's greatest value, and the first time at which it has that."""
        before = np.vstack([values.after[:1], values.before[1:]])
        heights = np.maximum(before, values.after)
        times = np.broadcast_to(self.times[:, None], heights.shape).copy()
        if self.smooth:
            heights[1::2], shifts = _vertices(values, np.diff(self.times)[::2, None])
            times[1::2] += shifts
        highest = heights.argmax(axis=0), np.arange(self.members)
        return heights[highest], np.where(np.isnan(heights[highest]), np.nan, times[highest])

    def _time_above_zero(self, values: Sides) -> Floats:
        """A model that moves in steps keeps its value through each. Any other follows a line."""
        first = values.after[:-1]
        last = values.before[1:] if self.scenario.problem.model.is_continuous else first
        extent = np.abs(first) + np.abs(last)
        shares = (first.clip(min=0) + last.clip(min=0)) / np.where(extent == 0, 1, extent)
        return np.diff(self.times) @ shares


def amounts(scenario: Scenario) -> dict[str, sympy.Expr]:
    """Return what cannot be negative: states that bounds say so of, and a random flow's rate."""
    problem = scenario.problem
    states = (x.name for x in problem.groups[0].states if x.bounds[0] >= 0)
    found = {name: sympy.Symbol(name) for name in states if name not in problem.added_states}
    if process := problem.model.process:
        found |= {f"the rate of {x.name}": process.stopping_rate(x) for x in process.flows}
    return found


def _vertices(values: Sides, steps: Floats) -> tuple[Floats, Floats]:
    """Return the top of the parabola through each pair of steps, and its time from their middle.

    Where the top lies outside the pair, or a jump lies within it, the middle's own value stands.
    """
    first, middle, last = values.after[:-2:2], values.after[1::2], values.before[2::2]
    slopes = (last - first) / (2 * steps)
    curvatures = (first - 2 * middle + last) / steps**2
    sizes = np.pad(np.abs(curvatures), ((1, 1), (0, 0)))
    is_smooth = sizes[1:-1] <= _SMOOTH * np.maximum(sizes[:-2], sizes[2:])
    has_top = is_smooth & (np.abs(slopes) < -curvatures * steps)
    shifts = np.where(has_top, -slopes / curvatures, 0)
    return middle + slopes * shifts / 2, shifts
