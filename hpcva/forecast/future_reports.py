"""What a series will report in each future, with its noise."""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.forecast.ensemble import Ensemble
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.problem.measurements import Observations
from hpcva.problem.running_totals import usual_period

_ROUNDING = 1e-6  # of a step, within which a period counts as a whole number of steps
_FEWEST_PERIODS = 1e-6  # that a draw may cover, since a family's scale is divided by them


class FutureReports:
    """The coming reports of one series, in the group whose futures the `ensemble` holds."""

    def __init__(self, ensemble: Ensemble, series: int, random: np.random.Generator) -> None:
        self._ensemble = ensemble
        self._series = series
        self._group = ensemble.index
        self._step = ensemble.step
        self._random = random
        self._problem = ensemble.problem
        self._measurement = self._problem.measurements[series]
        self._all_reports = self._problem.reports.of_series(series)
        closed = self._measurement.closed.on(self._problem.timeline, self._all_reports.time)
        self._reports = self._all_reports[(self._all_reports.group == self._group) & ~closed]

    def draw(self) -> Floats:
        """Return the report (steps, futures) at each step of each future."""
        measurement = self._measurement
        level = self._ensemble.report(measurement)
        if measurement.cumulative:
            return self._running_totals(level)
        if measurement.correlation_time:
            reports = self._with_correlated_errors(level)
        elif window := self._rolling_window():
            reports = self._rolling_totals(window)
        else:
            days = self._ensemble.durations(measurement) if measurement.closed else 1.0
            reports = self._with_noise(level * self._trials, days)
            reports[self._ensemble.closed(measurement)] = 0
        if (self._reports.value >= 0).all() and (level >= 0).all():
            return np.maximum(reports, 0)
        return reports

    @property
    def _trials(self) -> Floats | float:
        """The trials of each coming report: those that are asked for, or else the last one's."""
        reports = self._reports if len(self._reports) else self._all_reports
        last = float(reports.trials[-1]) if len(reports) else 1.0
        asked = self._ensemble.request.trials.get((self._series, self._group))
        return last if asked is None else np.nan_to_num(asked, nan=last)[:, None]

    def _with_correlated_errors(self, level: Floats) -> Floats:
        """Return reports whose errors go on from that of the last report, in each future."""
        measurement = self._ensemble.drawn(self._measurement)
        family = measurement.family
        gaps = np.full(len(level), self._step)
        fitted = self._problem.observations.of_series(self._series)
        last = fitted[fitted.group == self._group][-1:]
        last_error = np.zeros(FUTURES)
        if len(last):
            gaps[0] += self._problem.timeline.stop - last.time[0]
            last_level, formula = self._ensemble.fitted(self._measurement, last)
            errors = family.error(last.value, last_level) / self._scale(last_level, formula)
            last_error = np.nan_to_num(errors[0], posinf=0, neginf=0)
        else:
            gaps[0] = np.inf
        deviates = self._random.standard_normal(level.shape)
        errors = measurement.correlated_errors(gaps, deviates, last_error)
        scale = self._scale(level, self._ensemble.formula(measurement, level))
        return family.with_error(level, scale * errors)

    def _running_totals(self, expected_rises: Floats) -> Floats:
        """Return a running total, which adds noisy rises to its last report and never falls."""
        closed = self._ensemble.closed(self._measurement)
        periods = self._ensemble.durations(self._measurement) / usual_period(self._all_reports)
        rises = self._with_noise(expected_rises, periods)
        rises[closed] = 0
        rises[0] += self._backlog()
        last = self._reports.value[-1] if len(self._reports) else 0.0
        totals = np.maximum.accumulate(np.maximum(last + rises.cumsum(axis=0), last))
        return _held_while_closed(totals, last, closed)

    def _backlog(self) -> Floats | float:
        """Return, for each future, what a running total had gained by the stop but not reported."""
        rows = self._unreported_rises()
        if not len(rows):
            return 0.0
        expected = self._ensemble.backlog(self._series, rows)
        periods = max(abs(float(rows.periods @ rows.share)), _FEWEST_PERIODS)
        size = self._with_noise(np.full((1, FUTURES), abs(expected)), periods)[0]
        return np.sign(expected) * size + self._ensemble.unreported(self._series)

    def _unreported_rises(self) -> Observations:
        """Return rows for what a running total's last reports lack, and for its gain since."""
        timeline = self._problem.timeline
        fitted = self._problem.observations.of_series(self._series)
        incomplete = fitted[(fitted.group == self._group) & (fitted.share != 1)]
        lacking = replace(incomplete, share=1 - incomplete.share)
        since = self._reports.time[-1] if len(self._reports) else timeline.start
        until = self._measurement.closed.last_open(timeline, np.array([timeline.stop]))[0]
        if since >= until - timeline.resolution:
            return lacking
        periods = (until - since) / usual_period(self._all_reports)
        if not (len(self._reports) or self._measurement.over):
            since = until  # With no report to add to, the row reads the whole total.
        gain = Observations.blank(1, group=self._group, since=since, time=until, periods=periods)
        return Observations.joined([lacking, gain])

    def _rolling_window(self) -> int:
        """Return the number of steps in each period of a rolling total, or 0 for any other series.

        A total rolls if its periods overlap, and if its noise is the sum of its steps' noise.
        """
        measurement = self._measurement
        if not measurement.family.additive or measurement.independent or measurement.effects:
            return 0
        if isinstance(measurement.over, str):
            return 0
        steps = measurement.over / self._step
        if abs(steps - round(steps)) >= _ROUNDING:
            return 0
        rows = self._reports
        overlaps = rows.since[1:] < rows.time[:-1] - self._problem.timeline.resolution
        return round(steps) if (overlaps & (np.diff(rows.time) > 0)).any() else 0

    def _rolling_totals(self, window: int) -> Floats:
        """Return totals over `window` steps, from a draw of what each single step adds.

        The draws begin one window before the stop, so the first of them make up the last report.
        They are conditioned on it as normal deviates would be: what their sum misses is shared out
        in proportion to their variances.
        """
        discrete = self._measurement.family.discrete
        levels = self._ensemble.step_totals(self._measurement, window)
        draws = self._with_noise(levels, 1 / window)
        timeline = self._problem.timeline
        reports = self._reports
        if reports.time[-1] > timeline.stop - timeline.resolution and reports.share[-1] == 1:
            variances = np.ones_like(levels[:window])
            if discrete:
                variances = np.maximum(levels[:window], 1e-100)
            missed = reports.value[-1] - draws[:window].sum(axis=0)
            draws[:window] += missed * variances / variances.sum(axis=0)
        sums = draws.cumsum(axis=0)
        totals = sums[window:] - sums[:-window]
        return totals.round() if discrete else totals

    def _with_noise(self, level: Floats, periods: Floats | float) -> Floats:
        """Return independent reports about a level, each of which covers so many usual periods."""
        formula = self._ensemble.formula(self._measurement, level / periods)
        family = self._measurement.family.with_trials(self._trials)
        return family.draw(level, self._scale(level, formula, periods), self._random)

    def _scale(
        self, level: Floats, formula: Floats | None, periods: Floats | float = 1.0
    ) -> Floats:
        """Return the scale of reports about a level. A column's sigma stays at its last value."""
        stated = self._reports.sigma[-1] if len(self._reports) else 0.0
        row = replace(Observations.blank(1, sigma=stated), periods=np.atleast_1d(periods))
        scale = self._ensemble.drawn(self._measurement).scale(level, row, formula)
        if not self._measurement.family.discrete:
            scale = scale * self._ensemble.misfit(self._series)
        return np.broadcast_to(scale, level.shape)


def _held_while_closed(totals: Floats, last: float, closed: Mask) -> Floats:
    """Return a running total (steps, futures) that stands still on closed days.

    Until the first open day it stays at `last`, its last report.
    """
    from_last = np.vstack([np.full(totals.shape[1], last), totals])
    latest_open = np.maximum.accumulate(np.where(closed, 0, np.arange(1, len(closed) + 1)))
    return from_last[latest_open]
