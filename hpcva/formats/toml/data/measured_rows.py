"""The rows of each measured series in the data file, and a count of those left out."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.tables.cells import canonical
from hpcva.formats.toml.data import nonmem
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.row_order import RowOrder
from hpcva.formats.toml.data.row_times import period_starts, row_times
from hpcva.formats.toml.data.sentinels import check_sentinels
from hpcva.formats.toml.data.series import Series
from hpcva.formats.toml.data.sources import in_model_time
from hpcva.formats.toml.data.suitability import check_values, with_sides
from hpcva.formats.toml.data.unused import UnusedRows
from hpcva.formats.toml.model.closed_days import check_open_days
from hpcva.formats.toml.model.noise import MOST_TRIALS
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.measurements import SINCE_PREVIOUS, Measurement, Observations
from hpcva.problem.running_totals import usual_period
from hpcva.problem.timeline import CALENDAR

_LONGEST_UNIT = 366  # days: a row's date may lie anywhere within its unit of the calendar


class MeasuredRows:
    """A reader of the measured series, which gathers `cautions` and `unused` rows as it goes."""

    def __init__(self, file: DataFile) -> None:
        self._file = file
        self._problem = file.problem
        self._timeline = file.timeline
        self.cautions: list[str] = []
        self.lines: list[Indices] = []  # in the file, of the reports of each series that is read
        self.unused = UnusedRows(file.problem.model.indexing)
        self.unused.add("", "not chosen by [data] where", file.reader.unchosen)
        self._count_unpicked()

    def observations(self, index: int) -> Observations:
        """Return the reports of one measurement that lie within the model's time."""
        measurement = self._problem.measurements[index]
        table = self._table(index)
        series = self._series(index, table)
        stated_sigmas = self._stated_sigmas(measurement, table, series)
        since = self._period_starts(measurement, table, series)
        settled, values, sigmas = series.settled(self._file.repeats, stated_sigmas)
        rows = Observations(
            series=np.full(len(settled), index),
            group=table.groups[settled],
            since=since[settled],
            time=series.times[settled],
            value=values,
            sigma=sigmas,
            before=series.before[settled].astype(float),
            trials=self._trials(measurement, table, series, len(settled)),
        )
        self._count_unread(index, table, series, len(settled))
        self._check_stray_labels(table)
        if measurement.censored:
            rows = with_sides(measurement, rows, series.sides(self._file.repeats, settled))
        self.cautions += series.cautions
        if measurement.over == SINCE_PREVIOUS:
            self.cautions += series.blanks_within(rows.group, rows.since, rows.time)
        kept = self._within_time(measurement, rows)
        check_open_days(self._entry(measurement), measurement, rows[kept], self._timeline)
        if measurement.completeness:
            rows = self._with_shares(measurement, rows, table)
        self.cautions += check_values(measurement, rows[kept], series, settled[kept])
        if measurement.cumulative:  # its first report within the time may not be its first
            follows_one_left_out = ~kept[:-1] & (np.diff(rows.group) == 0)
            rows.since[1:][follows_one_left_out] = -np.inf
        self.lines.append(table.lines[settled[kept]])
        return rows[kept]

    def _entry(self, measurement: Measurement) -> Section:
        return self._file.document.table("measurements").table(measurement.name)

    def _table(self, index: int) -> Table:
        """Return a measurement's rows, with its sigmas and any flags of a dosing table."""
        measurement = self._problem.measurements[index]
        columns = [*measurement.columns, *self._file.reserved_columns(nonmem.OF_SAMPLES)]
        place = self._file.measured[measurement.name]
        return self._file.table(place, columns, self._margin(measurement), measurement.censored)

    def _margin(self, measurement: Measurement) -> float | None:
        """Return how far outside the model's time a row can matter, or None if any row can."""
        if measurement.over in CALENDAR:
            return _LONGEST_UNIT
        if measurement.over == SINCE_PREVIOUS or measurement.steady or measurement.cumulative:
            return None
        return (self._timeline.step or 0) / 2 + self._timeline.resolution

    def _series(self, index: int, table: Table) -> Series:
        """Return the samples among a measurement's rows, at their times in the model."""
        measurement = self._problem.measurements[index]
        times, cautions = row_times(table, measurement, self._problem)
        self.cautions += cautions
        no_sample = self._without_sample(index, table) | self._untested(measurement, table)
        before = self._before_events(measurement, table, no_sample)
        sample_times = np.where(no_sample, np.nan, times)
        series = Series(table, measurement.column, sample_times, self._timeline, before)
        steady = series.rows[np.isinf(times[series.rows])]
        if len(steady) and (measurement.over or measurement.cumulative):
            raise series.error(steady[0], "a total has no steady state. Remove the row, or over.")
        return series

    def _without_sample(self, index: int, table: Table) -> Mask:
        """Return the rows that a dosing table marks as holding no sample."""
        measurement = self._problem.measurements[index]
        values = table.columns[measurement.column]
        where = {**self._file.options.where, **self._file.measured[measurement.name].where}
        records = nonmem.Records(self._file.reader, table, self._file.reserved)
        no_sample = nonmem.unobserved(records, self._entry(measurement), where, values)
        placeholders = np.isnan(values) | (records.doses & (values == 0))
        dropped = (no_sample & ~placeholders).sum()
        self.unused.add(measurement.name, "marked as no sample by MDV or EVID", dropped)
        return no_sample

    def _untested(self, measurement: Measurement, table: Table) -> Mask:
        """Return the rows that report no success in no trial, and so say nothing."""
        if not isinstance(measurement.trials, str):
            return np.zeros(len(table.times), dtype=bool)
        columns = table.columns
        untested = (columns[measurement.trials] == 0) & (columns[measurement.column] == 0)
        self.unused.add(measurement.name, "with no trials", untested.sum())
        return untested

    def _before_events(
        self, measurement: Measurement, table: Table, no_sample: Mask
    ) -> Mask | None:
        """Return the rows that precede the events of their time, if the file's order decides."""
        events = (event for group in self._problem.groups for event in group.events)
        ordered = any(event.rows_before is not None for event in events)
        if not ordered or "before_events" in self._entry(measurement).values or measurement.over:
            return None
        samples = ~no_sample & ~np.isnan(table.columns[measurement.column])
        return self._row_order.before_events(table, samples, self._problem)

    @cached_property
    def _row_order(self) -> RowOrder:
        return RowOrder(self._file.reader.table([], groups=self._file.groups), self._timeline)

    def _stated_sigmas(self, measurement: Measurement, table: Table, series: Series) -> Floats:
        """Return each row's value in the column of sigmas, or zero if there is no such column."""
        column = measurement.sigma_column
        if not column:
            return np.zeros(len(table.times))
        sigmas = table.columns[column]
        unfit = series.rows[~(sigmas[series.rows] > 0)]
        if len(unfit):
            raise series.error(unfit[0], "a sigma must be positive. Fill it in.", column)
        self.cautions += check_sentinels(table, column, series.rows)
        return sigmas

    def _trials(self, measurement: Measurement, table: Table, series: Series, count: int) -> Floats:
        """Return the trials of each of so many settled values."""
        if not measurement.family.has_trials:
            return np.ones(count)
        if self._file.repeats == "mean":
            raise self._entry(measurement).error("trials", 'have no mean. Use repeats = "sum".')
        if isinstance(measurement.trials, str):
            trials = table.columns[measurement.trials]
            fit = (trials >= 1) & (trials <= MOST_TRIALS) & (trials == trials.round())
            if len(unfit := series.rows[~fit[series.rows]]):
                message = "the trials must be a whole number from 1 to 1e12. Correct it."
                raise series.error(unfit[0], message, measurement.trials)
        else:
            trials = np.full(len(table.times), measurement.trials)
        # The trials of repeated rows add up as their variances would.
        _, _, roots = series.settled(self._file.repeats, np.sqrt(np.abs(trials)))
        return np.square(roots).round()

    def _period_starts(self, measurement: Measurement, table: Table, series: Series) -> Floats:
        """Return where each sample's period begins. One that is later left out may begin it."""
        starts = series.times[series.rows]
        if not measurement.cumulative:
            starts = period_starts(measurement, self._timeline, table.groups[series.rows], starts)
        since = np.full(len(table.times), np.nan)
        since[series.rows] = starts
        return since

    def _count_unread(self, index: int, table: Table, series: Series, settled: int) -> None:
        """Count the rows of a series that never become one of its `settled` values."""
        name = self._problem.measurements[index].name
        self.unused.add_outside(name, in_model_time(table.outside, self._timeline), self._timeline)
        self.unused.add(name, "of groups that are not fitted", sum(table.strays.values()))
        if self._file.repeats in ("first", "last"):
            reason = f"repeats of a time, whose {self._file.repeats} is used"
            self.unused.add(name, reason, len(series.rows) - settled)
        self.unused.add(name, "parts of a sum that lacks a value", series.unsummed)

    def _count_unpicked(self) -> None:
        """Count the values in each measured column of a long table that no series reads."""
        if self._file.options.wide:
            return
        sharing = defaultdict(list)
        for place in self._file.measured.values():
            sharing[place.column].append(place.where)
        for column, wheres in sharing.items():
            unpicked = self._file.unpicked(column, wheres)
            self.unused.add(column, "picked by no measurement's where", unpicked)

    def _check_stray_labels(self, table: Table) -> None:
        """Add a caution for each label that is left out, if it is blank or nearly a group's."""
        for label in table.strays:
            meant = {canonical(known): known for known in self._file.entries}.get(canonical(label))
            if meant or not label:
                group = repr(meant) if meant else "a group that is fitted"
                self.cautions.append(
                    f"{table.source}: rows with the label {label!r} are left out. If they are "
                    f"of {group}, correct it."
                )

    def _with_shares(
        self, measurement: Measurement, rows: Observations, table: Table
    ) -> Observations:
        """Add each report's completeness, by its age at the newest report, even beyond the fit."""
        times = np.r_[rows.time, in_model_time(table.outside, self._timeline)]
        times = times[np.isfinite(times)]
        times = times[~measurement.closed.on(self._timeline, times)]
        return measurement.incomplete(rows, times.max(initial=-np.inf), usual_period(rows))

    def _within_time(self, measurement: Measurement, rows: Observations) -> Mask:
        """Return the reports that lie wholly within the model's time, and count the others."""
        timeline = self._timeline
        kept = rows.within(timeline)
        if measurement.over == SINCE_PREVIOUS or measurement.cumulative:
            first, last = self._file.window(np.inf)
            kept &= (first <= rows.time) & (rows.time <= last)
        ends_within = ~kept & timeline.covers(rows.time)
        early = ends_within & ~timeline.covers(rows.since)
        self.unused.add(measurement.name, "totals that begin before [time] start", early.sum())
        self.unused.add_outside(measurement.name, rows.time[~kept & ~early], timeline)
        if not kept.any():
            whose = (
                f" for {measurement.name}" if self._file.measured[measurement.name].labels else ""
            )
            raise InputError(
                f"{self._file.reader.source}: column {measurement.column!r} has no value{whose} "
                f"from {timeline.label(timeline.start)} to {timeline.label(timeline.stop)}. "
                "Change [time] start and stop, or remove the measurement."
            )
        a_day_short = rows[ends_within & (rows.since >= timeline.start - 1)]
        if measurement.over in CALENDAR and len(a_day_short):
            self.cautions.append(
                f"{self._file.reader.source}: the {measurement.over} that ends on "
                f"{timeline.label(a_day_short.time[0])} is left out. To use it, move [time] start "
                f"back to {timeline.label(a_day_short.since[0])}."
            )
        return kept
