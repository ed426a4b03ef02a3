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

    A subclass says how they begin and how they move. The methods return a row for each step ahead.

    Attributes:
        problem: The problem, with any states that were added to hold its totals.
        index: The index of the group.
        step: The length of each step ahead.
        request: What is asked of the forecast.
        variances: The values (members,) of each estimated scale, by its label.
    """

    def __init__(
        self, window: Window, request: ForecastRequest, variances: Mapping[str, Floats | float]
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
        self._names = (*self._model.states, *self._model.drivers)
        self._values = np.zeros((len(window.times), len(self._names), FUTURES))
        self._jumps = np.zeros_like(self._values[:, : len(self._model.states)])  # by events
        inputs = self._columns(self._model.inputs)
        later = self._scenario.inputs(window.times[window.steps])
        self._values[:, self._names.index(TIME)] = window.times[:, None]
        self._values[: window.past, inputs] = self._group.inputs[::2][-window.past :, :, None]
        self._values[window.steps[:, None], inputs] = later[..., None]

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
        """Return the values (steps, members) of an expression."""
        return self._evaluate(expression, self._window.steps, self._window.steps)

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
        reported = np.r_[window.times[: window.past - 1], window.report_days][rows]
        weekdays = self.problem.timeline.weekdays(reported)
        arguments = {WEEKDAY: np.repeat(weekdays[:, None], self._values.shape[2], axis=1)}
        used = names_in([expression])
        if level is not None:
            arguments[LEVEL] = level
        for column, name in enumerate(self._names):
            if name in used:
                arguments[name] = self._values[read, column]
                if before_events and column < len(self._model.states):
                    arguments[name] -= self._jumps[read, column]
        return values_of([expression], {**arguments, **self._group.values})[0]

    def _columns(self, names: Sequence[str]) -> list[int]:
        return [self._names.index(name) for name in names]

    def _begin(self, names: Sequence[str], draws: Floats) -> None:
        """Enter the values (past, names, members) within the fit, which then stay as they are."""
        past = self._window.past
        self._values[:past, self._columns(names)] = draws
        self._values[past:, self._columns(names)] = draws[-1]

    def _apply_scalings(self) -> None:
        """Scale the table's unknowns and inputs. A map's first step begins at the fit's end."""
        first = self._window.past - 1 if self._model.discrete else self._window.past
        resolution = self.problem.timeline.resolution
        for scaling in self._scenario.scalings:
            rows = first + np.flatnonzero(self._window.times[first:] >= scaling.time - resolution)
            self._values[rows, self._names.index(scaling.name)] *= scaling.factor


def breakdown(cause: object) -> HpcvaError:
    return HpcvaError(f"the forecast broke down: {cause}. Shorten the horizon.")
