"""Possible futures of one group: each begins at a posterior draw, and drifts on from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask, nearest
from hpcva.errors import HpcvaError
from hpcva.forecast.drift import drifted
from hpcva.forecast.initial_ensemble import InitialEnsemble, antithetic_normals
from hpcva.forecast.scenario import Scenario
from hpcva.inference.laplace import Laplace
from hpcva.problem.forecast import Horizon, Knowledge, Scaling
from hpcva.problem.measurements import LEVEL, WEEKDAY, Measurement, Observations
from hpcva.problem.model import TIME, Model, names_in
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR
from hpcva.simulate.probe import values_of
from hpcva.simulate.quadrature import report_stencil
from hpcva.simulate.schedule import Members
from hpcva.simulate.simulator import Accuracy

_ACCURACY = Accuracy(1e-8, 100_000)  # far finer than a quantile of a thousand members
_LEAST_PAST = 3  # times of the fit that are kept: a spline through a period needs so many
_ROUNDING = 1e-9  # of a day, by which a step may pass midnight and still count in that day


@dataclass(frozen=True)
class ForecastRequest:
    """How far a forecast reaches, under which scenario, and what it knows beside the fit."""

    horizon: Horizon
    knowledge: Knowledge
    scalings: Sequence[Scaling] = ()
    measured_only: bool = False  # whether a group that has no data is left out

    def groups(self, problem: Problem) -> list[int]:
        """Return the indices of the groups that are forecast."""
        if self.measured_only:
            return np.unique(problem.reports.group).tolist()
        return list(range(len(problem.groups)))


class Ensemble:
    """The members of one group's forecast. Its methods return a row for each step ahead.

    Its own rows are the fit's last few times, which a total over a period may reach back into, and
    then the forecast's steps.
    """

    def __init__(
        self,
        laplace: Laplace,
        index: int,
        request: ForecastRequest,
        initial: InitialEnsemble,
        random: np.random.Generator,
    ) -> None:
        problem = laplace.problem
        horizon = request.horizon
        self._problem = problem
        self._group = problem.groups[index]
        self._ahead = np.r_[0, horizon.ahead]
        self._since = {m.name: self._period_starts(i) for i, m in enumerate(problem.measurements)}
        self._past = self._times_needed(index, horizon)
        self._times = np.r_[self._group.times[-self._past :], problem.timeline.stop + horizon.ahead]
        self._steps = np.arange(self._past, len(self._times))
        self._scenario = Scenario(
            problem, index, self._times[self._past - 1 :], request.knowledge, request.scalings
        )
        self._totals = self._totals_to_integrate()
        self._model = self._with_totals()
        self._names = (*self._model.states, *self._model.drivers)

        nodes = laplace.layout.nodes.shown[problem.points[index]][-self._past :]
        self._values = self._initial_values(initial.at(index, nodes))
        self._jumps = np.zeros_like(self._values[:, : len(self._model.states)])  # by events
        self._add_past_totals()
        if problem.varying:
            varying = self._columns(self._model.varying)
            now = self._values[self._past - 1, varying]
            paths = drifted(laplace, index, horizon, initial.variances, now, random)
            self._values[self._past :, varying] = paths
        try:
            self._run(laplace.model_precision, random)
        except FloatingPointError as error:
            raise HpcvaError(f"the forecast broke down: {error}. Shorten the horizon.") from None
        self._apply_scalings()

    def quantity(self, expression: sympy.Expr) -> Floats:
        """Return the values (steps, members) of an expression."""
        return self._evaluate(expression, self._steps, self._steps)

    def report(self, measurement: Measurement) -> Floats:
        """Return what a measurement would report (steps, members), without its noise.

        For a running total, that is its rise since the last step that was reported.
        """
        return self._reports(measurement, self._since[measurement.name], self._steps)

    def formula(self, measurement: Measurement, level: Floats) -> Floats | None:
        """Return any formula for a series' noise, given its level (rows, members) for a period.

        The rows are the first steps. Any beyond their number come before, and count as the first.
        """
        earlier = max(len(level) - len(self._steps), 0)
        steps = np.pad(self._steps[: len(level)], (earlier, 0), "edge")
        return self._formula(measurement, steps, level)

    def fitted(self, measurement: Measurement, row: Observations) -> tuple[Floats, Floats | None]:
        """Return the level and any formula (1, members) for a correlated series' last report."""
        at = nearest(self._times, row.time)
        if row.before[0]:
            measurement = replace(measurement, before_events=True)
        level = row.share * self._reports(measurement, row.since, at)
        return level, self._formula(measurement, at, level)

    def closed(self, measurement: Measurement) -> Mask:
        """Return which steps fall on the days on which a measurement is not reported."""
        return measurement.closed.on(self._problem.timeline, self._report_days[1:])

    def durations(self, measurement: Measurement) -> Floats:
        """Return the time (steps, 1) that each of a measurement's reports covers."""
        return (self._times[self._steps] - self._since[measurement.name])[:, None]

    def step_totals(self, measurement: Measurement, past: int) -> Floats:
        """Return a series' total in each step (past + steps, members), from before the stop."""
        stop = self._past - 1
        since = self._times[stop] - self._ahead[1] * np.arange(past, 0, -1)
        until_stop = self._reports(measurement, since, np.full(past, stop))
        later = self._reports(measurement, self._times[self._steps - 1], self._steps)
        return np.vstack([-np.diff(until_stop, axis=0, append=0), later])

    def _formula(self, measurement: Measurement, rows: Indices, level: Floats) -> Floats | None:
        if measurement.formula is None:
            return None
        return self._evaluate(measurement.formula, rows, rows, level=level)

    def _reports(self, measurement: Measurement, since: Floats, rows: Indices) -> Floats:
        measurement = self._totals.get(measurement.name, measurement)
        return self._summed(measurement, measurement.reported, since, rows)

    def _summed(
        self, measurement: Measurement, expression: sympy.Expr, since: Floats, rows: Indices
    ) -> Floats:
        """Return an expression (rows, members) under the stencil of a measurement's reports."""
        read, weights = report_stencil(measurement, self._times, since, rows, self._model.discrete)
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
        reported = np.r_[self._times[: self._past - 1], self._report_days][rows]
        weekdays = self._problem.timeline.weekdays(reported)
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

    @property
    def _report_days(self) -> Floats:
        """For the stop and each step, the time of the daily report in which it counts."""
        return self._problem.timeline.stop + np.ceil(self._ahead - _ROUNDING)

    def _period_starts(self, series: int) -> Floats:
        """Return when the period of each of a series' coming reports begins."""
        timeline = self._problem.timeline
        measurement = self._problem.measurements[series]
        times = timeline.stop + self._ahead
        if measurement.cumulative:
            days = self._report_days[:-1]
            last_open = measurement.closed.last_open(timeline, days)
            return np.where(last_open < days, last_open, times[:-1])
        period = measurement.over
        if period in CALENDAR:
            return timeline.unit_before(times[1:], str(period))
        if isinstance(period, str):
            rows = self._problem.observations.of_series(series)
            period = float(np.median(rows.time - rows.since))
        return measurement.closed.last_open(timeline, times[1:] - period)

    def _times_needed(self, index: int, horizon: Horizon) -> int:
        """Return how many of the fit's last times the coming reports reach back to.

        Those whose errors are correlated reach back to their series' last report.
        """
        mesh = self._group.times
        starts = [since.min() for since in self._since.values()]
        for series, measurement in enumerate(self._problem.measurements):
            if measurement.correlation_time:
                rows = self._problem.observations.of_series(series)
                starts.extend(rows.since[rows.group == index][-1:])
        earliest = min(starts) - horizon.step
        first = np.searchsorted(mesh, earliest + self._problem.timeline.resolution, "right") - 1
        return min(max(_LEAST_PAST, len(mesh) - int(first)), len(mesh))

    def _totals_to_integrate(self) -> dict[str, Measurement]:
        """Return the series of totals that need a state of their own, by name.

        The fit may take a total from a spline through the mesh. That would round off the jump of a
        scenario, and miss what an input or a pulse in time does between two steps.
        """
        model = self._problem.model
        measurements = self._problem.measurements
        timed = TIME in names_in([*model.rates, *(m.expression for m in measurements)])
        if model.discrete or not (self._scenario.scalings or self._scenario.later or timed):
            return {}
        splined = [m for m in measurements if m.over and not m.total]
        return {m.name: replace(m, total=f"{m.name} so far") for m in splined}

    def _with_totals(self) -> Model:
        model = self._problem.model
        return replace(
            model,
            states=(*model.states, *(str(m.total) for m in self._totals.values())),
            rates=(*model.rates, *(m.expression for m in self._totals.values())),
        )

    def _initial_values(self, draws: Floats) -> Floats:
        """Return the table (times, names, members), in which all that is drawn stays as it is."""
        model = self._problem.model
        past = self._past
        drawn = self._columns((*model.dynamic, *model.static))
        inputs = self._columns(model.inputs)
        values = np.zeros((len(self._times), len(self._names), draws.shape[2]))
        values[:past, drawn] = draws
        values[past:, drawn] = draws[-1]
        values[:, self._names.index(TIME)] = self._times[:, None]
        values[:past, inputs] = self._group.inputs[::2][-past:, :, None]
        values[past:, inputs] = self._scenario.inputs(self._times[past:])[..., None]
        return values

    def _add_past_totals(self) -> None:
        """Give the added totals their values within the fit, from the spline that it used."""
        rows = np.arange(1, self._past)
        for measurement in self._totals.values():
            splined = replace(measurement, total=None)
            steps = self._summed(splined, measurement.expression, self._times[rows - 1], rows)
            self._values[rows, self._names.index(str(measurement.total))] = steps.cumsum(axis=0)

    def _run(self, model_precision: float, random: np.random.Generator) -> None:
        """Fill in the states. After each step they get the model error that the fit allowed."""
        model = self._model
        d = len(model.states)
        values = self._values[self._past - 1 :]
        jumps = self._jumps[self._past - 1 :]
        fitted = self._group.states
        errors = antithetic_normals(random, len(self._steps), len(fitted))
        errors *= self._model_error_sd(model_precision)[:, None]
        floors = np.array([[0.0 if state.bounds[0] >= 0 else -np.inf] for state in fitted])

        def perturb(row: int, members: Indices, states: Floats) -> Floats:
            perturbed = states.copy()
            disturbed = states[: len(fitted)] + errors[row - 1][:, members]
            perturbed[: len(fitted)] = np.maximum(disturbed, floors)
            values[row, :d][:, members] = perturbed
            jumps[row][:, members] = states
            return perturbed

        schedule, static = self._scenario.schedule(model, values[0, self._columns(model.static)])
        members = Members(values[0, :d], static, values[:, self._columns(model.varying)])
        paths = schedule.run(members, _ACCURACY, perturb)
        jumps[1:] -= paths.before[1:]

    def _model_error_sd(self, model_precision: float) -> Floats:
        """Return 1 / √R_f for each state. An infusion, or a state that is fixed, has no error."""
        sd = np.zeros(len(self._group.states))
        for row, state in enumerate(self._group.states):
            if state.bounds[0] < state.bounds[1] and state.name not in self._model.infusions:
                sd[row] = 1 / np.sqrt(state.weight * model_precision)
        return sd

    def _apply_scalings(self) -> None:
        """Scale the table's unknowns and inputs. A map's first step begins at the fit's end."""
        first = self._past - 1 if self._model.discrete else self._past
        resolution = self._problem.timeline.resolution
        for scaling in self._scenario.scalings:
            rows = first + np.flatnonzero(self._times[first:] >= scaling.time - resolution)
            self._values[rows, self._names.index(scaling.name)] *= scaling.factor
