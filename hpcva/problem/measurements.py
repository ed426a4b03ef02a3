"""What is measured, and the values that were seen."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy
from numpy.lib.stride_tricks import sliding_window_view

from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.delay_distributions import Distribution
from hpcva.problem.families import Family, Normal
from hpcva.problem.functions import Step
from hpcva.problem.model import Model
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import Variable

WEEKDAY = "day of the week"  # a known of measurements
LEVEL = "the level"  # in a formula for a sigma: the model's value for a report, for each period
SINCE_PREVIOUS = "previous"
_USUAL = {"side": 0.0, "periods": 1.0, "share": 1.0, "before": 0.0, "trials": 1.0}
_NEIGHBOURS = 3  # on each side of a value, whose median is its level: a week of daily reports


@dataclass(frozen=True)
class Closed:
    """The days on which a series is not reported.

    Attributes:
        weekdays: The days of each week, from 0 for Monday.
        holidays: Further days, as times of the model.
    """

    weekdays: tuple[int, ...] = ()
    holidays: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.weekdays or self.holidays)

    @property
    def open_weekdays(self) -> list[int]:
        return [day for day in range(7) if day not in self.weekdays]

    def on(self, timeline: Timeline, times: Floats) -> Mask:
        """Return which of these times fall on a closed day."""
        if not self:
            return np.zeros(len(times), dtype=bool)
        weekly = np.isin(timeline.weekdays(times), self.weekdays)
        return weekly | np.isin(timeline.days(times), timeline.days(np.array(self.holidays)))

    def last_open(self, timeline: Timeline, times: Floats) -> Floats:
        """Return each time, moved back by whole days until it falls on an open one."""
        while (closed := self.on(timeline, times)).any():
            times = times - closed
        return times


@dataclass(frozen=True)
class Measurement:
    """One measured series, without its data.

    Attributes:
        name: The name by which it is reported.
        column: The data's column that holds it.
        expression: What is measured, in terms of the model.
        sigma: The part of the noise's SD that is constant.
        sigma_relative: The part that is proportional to the value.
        sigma_count: The factor of the value in the noise's variance, as for a scaled count.
            For a count it is beyond Poisson's variance, as where reports come in batches.
        sigma_column: The column that states a further SD for each row.
        dispersion: A count's variance is its mean, plus this times the mean's square.
        formula: An expression for a further sigma, or for the dispersion.
        formula_guess: What stands for its values before there is a fit.
        correlation_time: The τ for which errors a time t apart have the correlation exp(−t / τ).
        trials: The number of a binomial report's trials, or the column that has it.
        estimated: The names of those fields whose values are estimated.
        family: The distribution of its noise.
        is_least_squares: Whether it is fitted by its family's surrogate, with sigmas that are
            known before the fit. Otherwise its scale may follow the model's value.
        censored: Whether some reports may be limits of detection.
        over: A value is the integral of `expression` over this duration, this unit of the
            calendar, or the time since the previous value. With 0, it is the expression itself.
        total: The state that accumulates the expression, where that is too rough for quadrature.
        flow: In a map, whether the expression counts what happens in the step that follows.
        independent: Whether totals over periods that overlap have errors of their own.
        cumulative: Whether its reports are running totals.
        not_cumulative: Whether the input says that they are not.
        completeness: The share of the truth that its newest report holds, then the one before.
        effects: The unknowns by which each day of the week but the last is over-reported.
        closed: The days whose counts are in the next report.
        steady: Whether all its values are of the steady state.
        before_events: Whether a value at an event's time was taken just before it.
        delays: Those that lie between what it counts and the report, one after another.
        counted: The name of the quantity that it counts, once its expression holds those delays.
    """

    name: str
    column: str
    expression: sympy.Expr
    sigma: float = 0.0
    sigma_relative: float = 0.0
    sigma_count: float = 0.0
    sigma_column: str | None = None
    dispersion: float = 0.0
    formula: sympy.Expr | None = None
    formula_guess: float = 0.0
    correlation_time: float = 0.0
    trials: float | str = 1.0
    estimated: tuple[str, ...] = ()
    family: Family = field(default_factory=Normal)
    is_least_squares: bool = True
    censored: bool = False
    over: float | str = 0.0
    total: str | None = None
    flow: bool = False
    independent: bool = False
    cumulative: bool = False
    not_cumulative: bool = False
    completeness: tuple[float, ...] = ()
    effects: tuple[Variable, ...] = ()
    closed: Closed = Closed()
    steady: bool = False
    before_events: bool = False
    delays: tuple[Distribution, ...] = ()
    counted: str | None = None

    @property
    def reported(self) -> sympy.Expr:
        """What its stencil sums: the expression or its running total, times the weekday's effect.

        The effects of the open days add up to zero, so the last day's follows from the others'.
        """
        day = sympy.Symbol(WEEKDAY)
        *others, last = (Step(day - k) - Step(day - k - 1) for k in self.closed.open_weekdays)
        shifts = [
            sympy.Symbol(effect.name) * (that_day - last)
            for effect, that_day in zip(self.effects, others, strict=False)
        ]
        summed = sympy.Symbol(self.total) if self.total else self.expression
        return summed * sympy.Add(1, *shifts)

    def undelayed(self, model: Model) -> sympy.Expr:
        """Return what it counts, before any reporting delay."""
        return model.quantity(self.counted) if self.counted else self.expression

    @property
    def columns(self) -> list[str]:
        """The data's columns that it reads: its own, and any of its sigmas or its trials."""
        named = (self.column, self.sigma_column, self.trials)
        return [column for column in named if isinstance(column, str) and column]

    @property
    def scale_key(self) -> str:
        """The key of the family's main scale, of which a `formula` is a part."""
        return "dispersion" if self.family.discrete else "sigma"

    def scale(self, level: Any, rows: Any, formula: Any = None) -> Any:
        """Return the family's scale for reports of about `level`, given any `formula`'s values.

        A report that covers several usual periods is the sum of so many independent ones. The
        arguments, the rows' columns and the scales may be arrays, or the nodes of a graph.
        """
        if formula is None:
            formula = self.formula_guess
        level = abs(level)
        at_least_one = (level + 1 + abs(level - 1)) * 0.5
        if self.family.discrete:
            return (self.dispersion + abs(formula)) / rows.periods + self.sigma_count / at_least_one
        absolute = self.sigma**2 + formula**2
        if self.family.logarithmic:
            return ((absolute + rows.sigma**2) / rows.periods) ** 0.5
        counted = level if self.family.whole else at_least_one
        variance = (
            absolute * rows.periods
            + (self.sigma_relative * level) ** 2 / rows.periods
            + self.sigma_count * counted
            + rows.sigma**2 * rows.periods
        )
        return variance**0.5

    def sigmas(self, rows: "Observations") -> Floats:
        """Return the SD of each row, as far as the data alone show it.

        A limit of detection only says where a value is not, so its SD grows by the limit itself.
        """
        level = rows.levels
        sigmas = self.scale(level, rows)
        if self.family.has_trials:
            family = self.family.with_trials(rows.trials)
            sigmas = np.sqrt(family.variance(family.with_pseudocount(level, 0.5), sigmas))
        elif self.family.discrete:
            sigmas = np.sqrt(np.maximum(level, 1) + sigmas * level**2)
        elif self.family.whole:
            sigmas = np.hypot(sigmas, 0.5)
        elif self.family.logarithmic:
            sigmas = sigmas * np.maximum(rows.value, level)
        return np.where(rows.side, np.hypot(sigmas, rows.value), sigmas)

    def correlations(self, gaps: Floats) -> Floats:
        """Return the correlation of errors that lie so far apart in time."""
        with np.errstate(divide="ignore"):
            return np.exp(-gaps / self.correlation_time)

    def correlated_errors(
        self, gaps: Floats, deviates: Floats, last: Floats | float = 0.0
    ) -> Floats:
        """Return errors (rows, ...) in sigmas, each of which comes a gap after the one before.

        They go on from the `last`, as e ← φ e + √(1 − φ²) ε with the standard normal `deviates` ε.
        """
        errors = []
        for gap, deviate in zip(gaps, deviates, strict=True):
            kept = self.correlations(gap)
            last = kept * last + np.sqrt(1 - kept**2) * deviate
            errors.append(last)
        return np.array(errors)

    def incomplete(self, rows: "Observations", now: float, period: float) -> "Observations":
        """Return the rows with their shares, by the number of periods that each lies before now."""
        ages = np.nan_to_num(np.round((now - rows.time) / period), neginf=np.inf)
        shares = np.array([*self.completeness, 1.0])
        return replace(rows, share=shares[ages.clip(0, len(shares) - 1).astype(int)])


@dataclass(frozen=True)
class Constraint:
    """An expression that should be zero, to within `sigma`, at these `rows` of each mesh."""

    name: str
    excess: sympy.Expr
    sigma: float
    rows: slice


def _no_indices() -> Indices:
    return np.empty(0, dtype=np.int64)


def _no_values() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Observations:
    """A row for each measured value, in order of series, group and time.

    Attributes:
        series: The index of the row's measurement.
        group: The index of its group.
        since: The start of a total's period, or else `time`.
        time: Its time, which is infinite for a steady state.
        value: What was reported.
        sigma: The SD that a column states for it, or zero.
        side: −1 if the truth lies below the value, 1 if it lies above, and otherwise 0.
        periods: How many usual periods a running total's rise covers, or a report after closed
            days.
        share: The share of the truth that has been reported yet.
        before: 1 if it was taken before the events of its time, and otherwise 0.
        trials: A binomial report's trials, by which the model's chance is multiplied. Else 1.
    """

    series: Indices = field(default_factory=_no_indices)
    group: Indices = field(default_factory=_no_indices)
    since: Floats = field(default_factory=_no_values)
    time: Floats = field(default_factory=_no_values)
    value: Floats = field(default_factory=_no_values)
    sigma: Floats = field(default_factory=_no_values)
    side: Floats = field(default_factory=_no_values)
    periods: Floats = field(default_factory=_no_values)
    share: Floats = field(default_factory=_no_values)
    before: Floats = field(default_factory=_no_values)
    trials: Floats = field(default_factory=_no_values)

    def __post_init__(self) -> None:
        for name, usual in _USUAL.items():
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self), usual))

    @classmethod
    def blank(cls, count: int, **columns: Any) -> Self:
        """Return so many rows, with zeros for whatever is not given."""
        zeros = {"series": 0, "group": 0, "since": 0.0, "time": 0.0, "value": 0.0, "sigma": 0.0}
        return cls(**{name: np.full(count, values) for name, values in (zeros | columns).items()})

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Mask | Indices | slice) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in self.__dataclass_fields__))

    def of_series(self, series: int) -> Self:
        return self[self.places_of(series)]

    def places_of(self, series: int) -> Indices:
        """Return the indices of one series' rows, in a time that the other series do not add to."""
        order, ascending = self._by_series
        first, end = ascending.searchsorted([series, series + 1])
        return order[first:end]

    @cached_property
    def _by_series(self) -> tuple[Indices, Indices]:
        order = np.argsort(self.series, kind="stable")
        return order, self.series[order]

    def by_group(self) -> list[Self]:
        """Split the rows of one series by group."""
        return [self[self.group == group] for group in np.unique(self.group)]

    @property
    def levels(self) -> Floats:
        """The running median of one series' values, within each group.

        Were a sigma taken from the value itself, reports that are low by chance would get the most
        weight and drag the fit down.
        """
        runs = np.split(self.value / self.sizes, np.flatnonzero(np.diff(self.group)) + 1)
        return np.concatenate([_running_median(run) for run in runs]) * self.sizes

    @property
    def sizes(self) -> Floats:
        """What each value is divided by to compare with its neighbours: its periods or trials."""
        return self.periods * self.trials

    @property
    def gaps(self) -> Floats:
        """The time since the row before, within one series. It is infinite for a group's first."""
        follows = np.diff(self.group, prepend=-1) == 0
        return np.where(follows, np.diff(self.time, prepend=0), np.inf)

    @property
    def previous(self) -> Indices:
        """The index of the row before, within one series. A group's first row has its own."""
        return np.arange(len(self)) - np.isfinite(self.gaps)

    def within(self, timeline: Timeline) -> Mask:
        """Return which rows are of a steady state, or lie within the time with their periods."""
        return np.isinf(self.time) | (timeline.covers(self.time) & timeline.covers(self.since))


def _running_median(values: Floats) -> Floats:
    """Do as `scipy.ndimage.median_filter` does, whose import would cost each rank 27 MB."""
    if not len(values):
        return values
    padded = np.pad(values, _NEIGHBOURS, mode="edge")
    return np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
