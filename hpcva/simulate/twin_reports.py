"""How the true values of a twin experiment become noisy reports."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.model import names_in
from hpcva.problem.running_totals import usual_period
from hpcva.problem.timeline import Timeline
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import formula_at

_CHANCE_SLACK = 1e-6  # by which the integrator's error may take a true chance past 0 or 1


class DrawnSeries(NamedTuple):
    """The noisy reports of one series.

    Attributes:
        sides: For each row, 1 or −1 if its value was above or below a limit, and otherwise 0.
        shift: What was added to every value.
    """

    rows: Observations
    sides: Indices
    shift: float


@dataclass(frozen=True)
class TrueNoise:
    """The noise that a twin adds to one series.

    Attributes:
        measurement: The series' measurement, with the true family and scales.
        stream: The number of its random stream.
        share_of_mean: A further sigma, as a share of the series' mean.
        shifted: Whether every value is raised by the size of the least.
        limits: The limits of detection.
    """

    measurement: Measurement
    stream: int
    share_of_mean: float
    shifted: bool
    limits: tuple[float, float]

    def draw(
        self, truth: Observations, formula: Floats | None, timeline: Timeline, seed: int
    ) -> DrawnSeries:
        """Draw reports. `formula` has the values of the measurement's formula for its noise."""
        measurement = self.measurement
        if self.share_of_mean:
            formula = np.full(len(truth), self.share_of_mean * truth.value.mean())
        elif measurement.formula is None:
            formula = None
        random = np.random.default_rng([seed, self.stream])
        values = self._noisy(truth, measurement.scale(truth.value, truth, formula), random)
        if measurement.closed:
            values = _postponed(values, measurement.closed.on(timeline, truth.time), truth.group)
        if measurement.cumulative:
            by_group = np.split(values, np.flatnonzero(np.diff(truth.group)) + 1)
            values = np.concatenate([np.cumsum(rises) for rises in by_group])
            truth = replace(truth, since=truth.time, periods=np.ones(len(truth)))
        shift = abs(values.min()) if self.shifted else 0.0
        values = values + shift
        low, high = self.limits
        sides = (values > high).astype(int) - (values < low)
        return DrawnSeries(replace(truth, value=values.clip(low, high)), sides, shift)

    def _noisy(self, truth: Observations, scale: Floats, random: np.random.Generator) -> Floats:
        """Return a value for each row. It is NaN where a binomial's true chance is none."""
        measurement = self.measurement
        family = measurement.family.with_trials(truth.trials)
        if measurement.correlation_time:
            errors = measurement.correlated_errors(truth.gaps, random.standard_normal(len(truth)))
            return family.with_error(truth.value, scale * errors)
        values = family.draw(truth.value, scale, random)
        if family.has_trials:
            values[np.abs(truth.value / truth.trials - 0.5) > 0.5 + _CHANCE_SLACK] = np.nan
        return values


class TwinReports:
    """The true `vector` and `values` of a twin, from which any number of data sets can be drawn."""

    def __init__(
        self, layout: Layout, vector: Floats, values: Floats, noises: Sequence[TrueNoise]
    ) -> None:
        self._layout = layout
        self._vector = vector
        self._noises = noises
        self._series = []
        observations = replace(layout.problem.observations, value=values)
        for series, measurement in enumerate(layout.problem.measurements):
            rows = _noiseless(measurement, observations.of_series(series))
            self._series.append((rows, formula_at(measurement, layout, rows, vector)))

    def draw(self, seed: int) -> tuple[list[DrawnSeries], Floats]:
        """Return each series, and the true vector, in which a series' offset takes its shift."""
        layout = self._layout
        vector = self._vector.copy()
        drawn = []
        for series, (truth, formula) in enumerate(self._series):
            drawn.append(self._noises[series].draw(truth, formula, layout.problem.timeline, seed))
            if drawn[-1].shift and (offset := self.offsets[series]):
                places = np.unique(layout.position(offset, layout.nodes.first))
                vector[places] += drawn[-1].shift
        return drawn, vector

    @cached_property
    def offsets(self) -> list[str | None]:
        """For each series, any static unknown that does nothing but add to it."""
        problem = self._layout.problem
        expressions = [measurement.expression for measurement in problem.measurements]
        uses = Counter(name for expression in expressions for name in names_in([expression]))
        in_rates = names_in(problem.model.rates)
        candidates = [u.name for u in problem.static if not u.log and u.name not in in_rates]
        ranks = {name: rank for rank, name in enumerate(candidates) if uses[name] == 1}
        offsets = []
        for expression in expressions:
            own = sorted(ranks.keys() & names_in([expression]), key=ranks.__getitem__)
            added = (name for name in own if expression.diff(sympy.Symbol(name)) == 1)
            offsets.append(next(added, None))
        return offsets


def _noiseless(measurement: Measurement, truth: Observations) -> Observations:
    """Return what a series' noise is added to: the share reported so far, of a total's rises."""
    usual = usual_period(truth)
    newest = truth.time[np.isfinite(truth.time)].max(initial=-np.inf)
    truth = measurement.incomplete(truth, newest, usual)
    if not measurement.cumulative:
        return replace(truth, value=truth.value * truth.share)
    has_previous = np.r_[False, np.diff(truth.group) == 0]
    rises = truth.value
    if not measurement.over:
        rises = rises - np.where(has_previous, np.roll(truth.value, 1), 0)
    periods = np.where(has_previous, np.diff(truth.time, prepend=0) / usual, 1)
    return replace(truth, value=rises * truth.share, periods=periods)


def _postponed(values: Floats, closed: Mask, groups: Indices) -> Floats:
    """Return the values, with those of closed days moved to their group's next report."""
    values = values.copy()
    for row in np.flatnonzero(closed):
        if row + 1 < len(values) and groups[row + 1] == groups[row]:
            values[row + 1] += values[row]
        values[row] = 0
    return values
