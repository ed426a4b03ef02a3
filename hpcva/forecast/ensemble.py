"""Possible futures of one group: each begins at a posterior draw, and goes on from there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask, nearest
from hpcva.errors import HpcvaError
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.forecast.scenario import Scenario
from hpcva.forecast.window import Window
from hpcva.problem.forecast import Horizon, Knowledge, Scaling
from hpcva.problem.measurements import LEVEL, WEEKDAY, Measurement, Observations
from hpcva.problem.model import TIME, names_in
from hpcva.problem.problem import Problem
from hpcva.problem.variance_parameters import label_of
from hpcva.simulate.probe import values_of
from hpcva.simulate.quadrature import report_stencil


@dataclass(frozen=True)
class ForecastRequest:
    """How far a forecast reaches, under which scenario, and what it knows beside the fit."""

    horizon: Horizon
    knowledge: Knowledge
    scalings: Sequence[Scaling] = ()
    measured_only: bool = False  # whether a group that has no data is left out
    # For a series and a group, the trials of its report at each step, or NaN if unknown
    trials: Mapping[tuple[int, int], Floats] = field(default_factory=dict)

    def groups(self, problem: Problem) -> list[int]:
        """Return the indices of the groups that are forecast."""
        if self.measured_only:
            return np.unique(problem.reports.group).tolist()
        return list(range(len(problem.groups)))

    def changes(self, index: int) -> bool:
        """Return whether a scaling or a later input changes a group's circumstances."""
        scaled = any(scaling.group in (None, index) for scaling in self.scalings)
        return scaled or any(group == index for _, group in self.knowledge.inputs)


class Ensemble(ABC):
    """The members of one group's forecast, as a table (times, names, members) over its window.

    The table has the states and the time-varying unknowns, before any scaling. A subclass fills it
    in, and so says how the members begin and move. The methods return a row for each step ahead.

    Attributes:
        problem: The problem, with any states that were added to hold its totals.
        index: The index of the group.
        step: The length of each step ahead.
        request: What is asked of the forecast.
        variances: The values (members,) of each estimated scale, by its label.
    """

    def __init__(
        self,
        window: Window,
        request: ForecastRequest,
        static: Floats,
        variances: Mapping[str, Floats | float],
    ) -> None:
        self.problem = window.problem
        self.index = window.index
        self.step = window.horizon.step
        self.variances = variances
        self.request = request
        self._window = window
        self._model = self.problem.model
        self._group = self.problem.groups[self.index]
        self._scenario = Scenario(
            self.problem, self.index, window.from_stop, request.knowledge, request.scalings
        )
        self._factors = self._scaling_factors()
        self._table = np.zeros((len(window.times), len(self._model.dynamic), FUTURES))
        self._jumps: Floats | None = None  # of the states by events, if any report precedes those
        measurements = self.problem.measurements
        if self.problem.observations.before.any() or any(m.before_events for m in measurements):
            self._jumps = np.zeros((len(window.times), len(self._model.states), FUTURES))

        later = self._scenario.inputs(window.times[window.steps])
        inputs = np.vstack([self._group.inputs[::2][-window.past :], later])
        self._values: dict[str, Floats | float] = {  # each of which broadcasts to (times, members)
            **dict(zip(self._model.dynamic, self._table.swapaxes(0, 1), strict=True)),
            **dict(zip(self._model.static, static, strict=True)),
            **dict(zip(self._model.inputs, inputs.T[..., None], strict=True)),
            **self._group.values,
            TIME: window.times[:, None],
        }

    @abstractmethod
    def backlog(self, series: int, rows: Observations) -> Floats | float:
        """Return the sum of the levels of some rows within the fit, for each member or for all."""

    def unreported(self, series: int) -> Floats | float:
        """Return how much more a series' last reports lack in each member than in the fit."""
        return 0.0

    def misfit(self, series: int) -> float:
        """Return the factor by which a series' coming reports are noisier than its sigma says."""
        return 1.0

    def drawn(self, measurement: Measurement) -> Measurement:
        """Return a measurement with each member's own value of whatever is estimated."""
        values: dict[str, Any] = {
            key: self.variances[label_of(measurement.name, key)] for key in measurement.estimated
        }
        return replace(measurement, **values)

    def quantity(self, expression: sympy.Expr) -> Floats:
        """Return the values (steps, members) of an expression.

        Those of a state are a view of the table, unless that would keep a longer past alive.
        """
        window = self._window
        place = self._model.places.get(expression.name) if expression.is_Symbol else None
        if place is not None and window.past <= len(window.steps):
            return self._table[window.past :, place]
        return self._evaluate(expression, window.steps, window.steps)

    def report(self, measurement: Measurement) -> Floats:
        """Return what a measurement would report (steps, members), without its noise.

        For a running total, that is its rise since the last step that was reported.
        """
        return self._reports(measurement, self._window.since[measurement.name], self._window.steps)

    def formula(self, measurement: Measurement, level: Floats) -> Floats | None:
        """Return any formula for a series' noise, given its level (rows, members) for a period.

        The rows are the first steps. Any beyond their number come before, and count as the first.
        """
        earlier = max(len(level) - len(self._window.steps), 0)
        steps = np.pad(self._window.steps[: len(level)], (earlier, 0), "edge")
        return self._formula(measurement, steps, level)

    def fitted(self, measurement: Measurement, row: Observations) -> tuple[Floats, Floats | None]:
        """Return the level and any formula (1, members) for one of the window's past reports."""
        at = nearest(self._window.times, row.time)
        if row.before[0]:
            measurement = replace(measurement, before_events=True)
        level = row.share * self._reports(measurement, row.since, at)
        return level, self._formula(measurement, at, level)

    def closed(self, measurement: Measurement) -> Mask:
        """Return which steps fall on the days on which a measurement is not reported."""
        return measurement.closed.on(self.problem.timeline, self._window.report_days[1:])

    def durations(self, measurement: Measurement) -> Floats:
        """Return the time (steps, 1) that each of a measurement's reports covers."""
        window = self._window
        return (window.times[window.steps] - window.since[measurement.name])[:, None]

    def step_totals(self, measurement: Measurement, past: int) -> Floats:
        """Return a series' total in each step (past + steps, members), from before the stop."""
        window = self._window
        stop = window.past - 1
        since = window.times[stop] - self.step * np.arange(past, 0, -1)
        until_stop = self._reports(measurement, since, np.full(past, stop))
        later = self._reports(measurement, window.times[window.steps - 1], window.steps)
        return np.vstack([-np.diff(until_stop, axis=0, append=0), later])

    def _formula(self, measurement: Measurement, rows: Indices, level: Floats) -> Floats | None:
        if measurement.formula is None:
            return None
        return self._evaluate(measurement.formula, rows, rows, level=level)

    def _reports(self, measurement: Measurement, since: Floats, rows: Indices) -> Floats:
        return self._summed(measurement, measurement.reported, since, rows)

    def _summed(
        self, measurement: Measurement, expression: sympy.Expr, since: Floats, rows: Indices
    ) -> Floats:
        """Return an expression (rows, members) under the stencil of a measurement's reports."""
        read, weights = report_stencil(
            measurement, self._window.times, since, rows, self._model.discrete
        )
        values = [self._evaluate(expression, at, rows, measurement.before_events) for at in read.T]
        return np.einsum("rk,krm->rm", weights, values)

    def _evaluate(
        self,
        expression: sympy.Expr,
        read: Indices,
        rows: Indices,
        before_events: bool = False,
        level: Floats | None = None,
    ) -> Floats:
        """Return an expression in the rows `read`, for reports that are made in `rows`."""
        window = self._window
        arguments = {}
        for name in names_in([expression]):
            if name == LEVEL and level is not None:
                arguments[name] = level
            elif name == WEEKDAY:
                reported = np.r_[window.times[: window.past - 1], window.report_days][rows]
                arguments[name] = self.problem.timeline.weekdays(reported)[:, None]
            else:
                arguments[name] = self._read(name, read, before_events)
        return values_of([expression], arguments, (len(read), FUTURES))[0]

    def _read(self, name: str, rows: Indices, before_events: bool) -> Floats:
        """Return a name's values (rows, members) under the scenario."""
        values = np.broadcast_to(self._values[name], (len(self._table), FUTURES))[rows]
        if name in self._factors:
            values *= self._factors[name][rows, None]
        if before_events and self._jumps is not None and name in self._model.places:
            values -= self._jumps[rows, self._model.places[name]]
        return values

    def _scaling_factors(self) -> dict[str, Floats]:
        """Return the factors (times,) of what is scaled. A map's first step begins at the stop."""
        times = self._window.times
        first = self._window.past - 1 if self._model.discrete else self._window.past
        resolution = self.problem.timeline.resolution
        factors: dict[str, Floats] = {}
        for scaling in self._scenario.scalings:
            rows = first + np.flatnonzero(times[first:] >= scaling.time - resolution)
            factors.setdefault(scaling.name, np.ones(len(times)))[rows] *= scaling.factor
        return factors


def breakdown(cause: object) -> HpcvaError:
    return HpcvaError(f"the forecast broke down: {cause}. Shorten the horizon.")
