"""The values of the model's inputs, from the data file or from each group's own entry."""

from dataclasses import replace

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.tables import Table
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.gaps import worst_gap
from hpcva.formats.toml.data.meshes import Sampled
from hpcva.formats.toml.data.row_times import hours_dropped
from hpcva.formats.toml.data.series import KEEP, Series
from hpcva.formats.toml.data.sources import times_of
from hpcva.formats.toml.syntax.groups import naming_group
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.timeline import Timeline


class InputRows:
    """A reader of the inputs, one by one, which gathers `cautions` meanwhile."""

    def __init__(self, file: DataFile) -> None:
        self._file = file
        self._problem = file.problem
        self._timeline = file.timeline
        self._has_cutoff = "known_on" in file.section
        self.cautions: list[str] = []
        for entry in file.entries.values():
            entry.table("inputs").allow(*self._problem.model.given_inputs)

    def signals(self, name: str) -> list[Sampled]:
        """Return an input in each group, from the group's own entry or else from the column."""
        timeline = self._timeline
        held = self._held(name)
        column = self.column(name) if name in self._file.inputs else {}
        needed = replace(timeline, stop=timeline.start) if self._has_cutoff else timeline
        signals = []
        for label, entry in self._file.entries.items():
            given = entry.table("inputs")
            if name in given:
                signals.append(self._as_known(name, _given_input(given, name, timeline, held)))
            elif column[label].covers(needed):
                signals.append(column[label])
            else:
                raise coverage_error(self._file.reader.source, name, column[label], timeline, label)
        return signals

    def _held(self, name: str) -> float | None:
        return self._timeline.resolution if name in self._problem.model.held else None

    def _planned(self, name: str) -> bool:
        """Return whether an input's rows count even if their times lie after `known_on`."""
        planned = self._file.document.table("forecast").texts("planned")
        return self._has_cutoff and name in planned

    def _as_known(self, name: str, signal: Sampled) -> Sampled:
        """Drop an input's values after `known_on`, lest it be interpolated toward them."""
        if not self._has_cutoff or self._planned(name):
            return signal
        last = read_time(self._timeline, self._file.section, "known_on") + self._timeline.rounding
        known = signal.times <= max(last, signal.times[0])
        return replace(signal, times=signal.times[known], values=signal.values[known])

    def column(self, name: str) -> dict[str, Sampled]:
        """Read an input's column, and return its signal in each group by label."""
        place = self._file.inputs[name]
        table = self._file.table(place, [place.column], None if self._planned(name) else np.inf)
        table = replace(table, columns={name: table.columns[place.column]})
        times = times_of(table, self._timeline)
        series = Series(table, name, np.where(np.isinf(times), np.nan, times), self._timeline)
        rule = None if self._file.repeats == KEEP else self._file.repeats
        if rule is None:
            series.drop_copies()
        at, values, _ = series.settled(rule, np.zeros(len(times)))
        self.cautions += series.cautions + hours_dropped(table, name, self._problem)
        signals = {}
        for index, label in enumerate(self._file.entries):
            in_group = table.groups[at] == index
            signals[label] = Sampled(times[at][in_group], values[in_group], self._held(name))
        if name not in self._file.section.texts("fill"):
            self._check_gaps(name, table, signals)
        return signals

    def _check_gaps(self, name: str, table: Table, signals: dict[str, Sampled]) -> None:
        """Refuse an input that has a hole which matters, in any group that reads its column."""
        timeline = self._timeline
        times = times_of(table, self._timeline)
        for index, (label, signal) in enumerate(signals.items()):
            if name in self._file.entries[label].table("inputs") or not len(signal.times):
                continue
            blanks = times[(table.groups == index) & np.isnan(table.columns[name])]
            stop = timeline.stop
            if self._has_cutoff:  # What was not known yet is no hole.
                stop = min(stop, signal.times[-1])
            if gap := worst_gap(signal, blanks, replace(timeline, stop=stop)):
                whose = naming_group("for", label)
                fill = "a straight line" if signal.held is None else "its last value"
                raise InputError(
                    f"{table.source}: column {name!r} has no value{whose} between "
                    f"{timeline.label(gap.since)} and {timeline.label(gap.until)}, and varies too "
                    f"much to guess it. Fill it in, with 0 if there was none; or if {fill} will "
                    f'do, set [data] fill = ["{name}"].'
                )


def coverage_error(
    source: object, column: str, signal: Sampled, timeline: Timeline, label: str = ""
) -> InputError:
    """Return the error for a column that does not cover the time. A held one needs no end."""
    until = f" to {timeline.label(timeline.stop)}" if signal.held is None else ""
    return InputError(
        f"{source}: column {column!r} must have values{naming_group('for', label)} from "
        f"{timeline.label(timeline.start)}{until}. Add them, or move [time] start and stop."
    )


def _given_input(section: Section, name: str, timeline: Timeline, held: float | None) -> Sampled:
    """Read a group's own input: a number, or a table of times and values."""
    if not isinstance(section.values[name], dict):
        return Sampled(np.array([timeline.start]), np.array([section.number(name)]), held)
    entry = section.table(name).allow("at", "values")
    times = np.array([read_time(timeline, item, "at") for item in entry.items("at")])
    values = np.array([item.number("values") for item in entry.items("values")])
    if not len(times) or len(times) != len(values) or (np.diff(times) <= 0).any():
        raise entry.error(
            None, "needs rising times, and a value for each: { at = [0, 6], values = [10, 0] }."
        )
    return Sampled(times, values, held)
