"""One measured series of one group, as states of a random model and as its reports.

A total over a period needs a state that is emptied when the period begins. Periods that overlap
need one each. Errors that are correlated need one more, for the last report's error.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Indices, Mask, nearest
from hpcva.kernels.graph import Node
from hpcva.problem.measurements import LEVEL, WEEKDAY, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.variance_parameters import label_of
from hpcva.simulate.random.tracing import Meaning, States, Trace

_TOTAL = "{} so far, {}"
_LAST_ERROR = "{} last error"
_READING = "the reading"
_LEAST_SCALE = 1e-150  # by which an error is divided


class _TracedRows(NamedTuple):
    """The columns of `Observations` that a scale depends on, as nodes of a graph."""

    periods: Node
    sigma: Node


class TracedSeries:
    """The rows of one series in one group, in order of time.

    Attributes:
        places: Each row's index among the problem's observations.
        points: The point of the group's mesh at which each row is reported.
        totals: The states that hold its totals.
        last_error: The state that holds its last error in sigmas, if its errors are `correlated`.
        names: All the states that it adds to the model's.
    """

    def __init__(self, problem: Problem, series: int, group: int) -> None:
        observations = problem.observations
        self.measurement = problem.measurements[series]
        self.places = np.flatnonzero(
            (observations.series == series) & (observations.group == group)
        )
        self.rows: Observations = observations[self.places]
        self._timeline = problem.timeline
        mesh = problem.groups[group].times
        self.points = nearest(mesh, self.rows.time)
        self._opening = nearest(mesh, self.rows.since)
        self._holders = _holders(self._opening, self.points)
        name = self.measurement.name
        self.totals = [_TOTAL.format(name, n) for n in range(self._holders.max(initial=-1) + 1)]
        self.last_error = _LAST_ERROR.format(name)
        self.correlated = bool(self.measurement.correlation_time)
        self.names = [*self.totals, self.last_error] if self.correlated else self.totals

    @property
    def before_events(self) -> Mask:
        """Which rows are reported before the events of their time."""
        return self.measurement.before_events | (self.rows.before > 0)

    def opened(self, trace: Trace, x: States, now: Meaning, begins: Indices) -> States:
        """Return its totals at the start of a step, emptied where a period begins.

        `begins` has the point at which each use of the step begins, or −1 between points. The rise
        of a running total starts at minus that total.
        """
        first = trace.graph.as_node(0)
        if not self.measurement.over:
            first = -trace.evaluate(self.measurement.expression, now)
        totals = {}
        for holder, name in enumerate(self.totals):
            opens = trace.known(np.isin(begins, self._opening[self._holders == holder]))
            totals[name] = (1 - opens) * x[name] + opens * first
        return totals

    def report(self, trace: Trace, now: Meaning) -> tuple[States, Node, Node]:
        """Return the states after a report, and the level and the scale of its distribution."""
        measurement = self.measurement
        level = self._level(trace, now)
        estimated: dict[str, Any] = {
            key: trace.parameter(label_of(measurement.name, key)) for key in measurement.estimated
        }
        measurement = replace(measurement, **estimated)
        rows = self._traced_rows(trace)
        formula = None
        if measurement.formula is not None:
            formula = trace.evaluate(measurement.formula, {**now, LEVEL: level / rows.periods})
        scale = trace.graph.as_node(measurement.scale(level, rows, formula))
        if not self.correlated:
            return trace.states, level, scale
        time = trace.graph.as_node(measurement.correlation_time)
        return self._given_last_error(trace, level, scale, time)

    def _traced_rows(self, trace: Trace) -> _TracedRows:
        return _TracedRows(*(trace.known(getattr(self.rows, name)) for name in _TracedRows._fields))

    def _level(self, trace: Trace, now: Meaning) -> Node:
        measurement = self.measurement
        reading = trace.graph.as_node(0)
        if not measurement.over:
            reading = trace.evaluate(measurement.expression, now)
        for holder, name in enumerate(self.totals):
            reading += trace.known(self._holders == holder) * trace.states[name]
        reported = replace(measurement, expression=sympy.Symbol(_READING), total=None).reported
        meanings = {_READING: reading}
        if measurement.effects:
            meanings[WEEKDAY] = trace.known(self._timeline.weekdays(self.rows.time))
        return trace.evaluate(reported, meanings) * trace.known(self.rows.share * self.rows.trials)

    def _given_last_error(
        self, trace: Trace, level: Node, scale: Node, correlation_time: Node
    ) -> tuple[States, Node, Node]:
        """An error of e sigmas makes the next one φ e on average, with the variance 1 − φ²."""
        gaps = self.rows.gaps
        decay = trace.known(np.where(np.isfinite(gaps), gaps, 0)) / correlation_time
        kept = (-decay).apply("exp") * trace.known(np.isfinite(gaps))
        shift = scale * kept * trace.states[self.last_error]
        value = trace.known(self.rows.value)
        if self.measurement.family.logarithmic:
            error = (value / level).apply("log")
            level = level * shift.apply("exp")
        else:
            error = value - level
            level = level + shift
        after = trace.states | {self.last_error: error / (scale + _LEAST_SCALE)}
        return after, level, scale * (1 - kept * kept) ** 0.5


def _holders(opening: Indices, closing: Indices) -> Indices:
    """Return which state holds each row's total, using as few as can be. It is −1 for no total."""
    holders = np.full(len(opening), -1)
    periods: list[tuple[int, int]] = []  # the latest in each holder
    for row in np.lexsort((closing, opening)).tolist():
        period = int(opening[row]), int(closing[row])
        if period[0] == period[1]:
            continue
        free = (n for n, held in enumerate(periods) if held[1] <= period[0])
        holders[row] = periods.index(period) if period in periods else next(free, len(periods))
        periods[holders[row] : holders[row] + 1] = [period]
    return holders
