"""The [twin] table: data simulated from the model, and the truth to score an estimate against."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.data.meshes import meshed, unresolved
from hpcva.formats.toml.data.row_times import period_starts
from hpcva.formats.toml.data.suitability import check_rises, with_sides
from hpcva.formats.toml.model.checks import check_early_events
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_steps, read_time
from hpcva.formats.toml.twin.noise import read_true_noise
from hpcva.formats.toml.twin.truth import Truth
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR, MAX_TIMES, Timeline
from hpcva.simulate.layout import Layout
from hpcva.simulate.twin_reports import TrueNoise, TwinReports

_LARGEST_SEED = 2**62  # which leaves room to count replicates on from it
_ON_STEP = 1e-6  # a time this close to a whole number of steps was meant for it
_TYPED_DECIMALS = 9  # the most that a time between samples is likely to be typed with
_SLACK_OF_VALUE = 1e-6  # how far the truth may pass a bound that was typed with few digits
_SLACK_OF_RANGE = 1e-9  # how far the integrator's error may take it past a bound at zero
_MOST_NAMED = 8  # quantities in one caution


class Twin:
    """A twin experiment: its true run, and any number of noisy data sets that are drawn from it.

    The mesh is chosen before the truth is run, and so knows nothing of it.
    """

    def __init__(self, document: Section, problem: Problem) -> None:
        self._section = document.table("twin")
        self._section.allow("seed", "initial", "truth", "noise", "every", "times")
        self.seed = self._section.integer("seed", 0, 0, _LARGEST_SEED)
        check_early_events(document, problem)
        self._entries = document.table("measurements")
        self._noises = read_true_noise(self._section.table("noise"), self._entries, problem)
        self._truth = Truth(document, problem)
        rows = Observations.joined(list(_samples(self._section, problem, self._noises)))
        self._problem = meshed(document, problem, rows, self._truth.signals)
        self._layout = Layout(self._problem)
        self._reports = self._true_reports(self.seed)
        self.cautions = [
            *self._truth.cautions,
            *unresolved(self._problem, self._truth.signals),
            *_bounds_cautions(self._layout, self.draw(self.seed)[1]),
        ]

    def expected(self) -> tuple[Floats, Floats]:
        """Return the true vector and each observation without noise, but with any shift in both."""
        problem, vector = self.draw(self.seed)
        drawn, _ = self._reports.draw(self.seed)
        shifts = np.zeros(len(drawn))
        for series in range(len(drawn)):
            if self._reports.offsets[series]:
                shifts[series] = drawn[series].shift
        _, values = self._truth.run(Layout(problem), self.seed)
        return vector, values + shifts[problem.observations.series]

    def draw(self, seed: int) -> tuple[Problem, Floats]:
        """Return the problem with one noisy data set, and its true vector.

        If the model is random, each seed has a path of its own.
        """
        another_path = self._truth.random and seed != self.seed
        reports = self._true_reports(seed) if another_path else self._reports
        drawn, vector = reports.draw(seed)
        parts = []
        for series, noise in zip(drawn, self._noises, strict=True):
            parts.append(with_sides(noise.measurement, series.rows, series.sides))
        for rows, measurement in zip(parts, self._problem.measurements, strict=True):
            _check_drawn(self._section, measurement, rows)
        with np.errstate(all="ignore"):  # for rises that the check then refuses
            problem = self._problem.given(Observations.joined(parts))
        check_rises(self._entries, problem)
        return problem, vector

    def _true_reports(self, seed: int) -> TwinReports:
        vector, values = self._truth.run(self._layout, seed)
        return TwinReports(self._layout, vector, values, self._noises)


def _samples(section: Section, problem: Problem, noises: list[TrueNoise]) -> Iterator[Observations]:
    """Yield the rows of each series in each group, with no values yet."""
    for series, measurement in enumerate(problem.measurements):
        times = _sample_times(section, problem, measurement)
        first_group = np.zeros(len(times), dtype=np.int64)
        rows = Observations(
            series=np.full_like(first_group, series),
            group=first_group,
            since=period_starts(measurement, problem.timeline, first_group, times),
            time=times,
            value=np.zeros(len(times)),
            sigma=np.zeros(len(times)),
            trials=np.full(len(times), noises[series].measurement.trials),
        )
        if measurement.correlation_time and (rows.gaps == 0).any():
            raise section.error(
                "times", "must all differ, if errors are correlated. Remove repeats."
            )
        rows = rows[rows.within(problem.timeline)]
        if not len(rows):
            raise section.error(None, f"{measurement.name} has no sample within [time]. Widen it.")
        for group in range(len(problem.groups)):
            yield replace(rows, group=np.full_like(rows.group, group))


def _sample_times(section: Section, problem: Problem, measurement: Measurement) -> Floats:
    timeline = problem.timeline
    if measurement.steady:
        return np.array([np.inf])
    if measurement.over in CALENDAR:
        days = np.arange(timeline.start, timeline.stop + 1)
        return np.unique(timeline.unit_end(days, str(measurement.over)))
    if "times" in section:
        return _listed_times(section, timeline, problem.model.discrete)
    period = 0.0 if isinstance(measurement.over, str) else measurement.over
    return _even_times(section, timeline, problem.model.discrete, period)


def _listed_times(section: Section, timeline: Timeline, discrete: bool) -> Floats:
    times = np.sort([read_time(timeline, item, "times") for item in section.items("times")])
    if not timeline.covers(times).all():
        raise section.error("times", "some lie outside [time]. Remove them, or widen it.")
    steps = (times - timeline.start) / (timeline.step or 1)
    if discrete and (np.abs(steps - np.round(steps)) > _ON_STEP).any():
        raise section.error("times", "must fall on the map's steps. Move them.")
    return times


def _even_times(section: Section, timeline: Timeline, discrete: bool, period: float) -> Floats:
    """Return times that are `every` apart, and no closer than the `period` of a total."""
    every = timeline.step or period
    if "every" in section:
        every = section.duration("every")
        if discrete:
            read_steps(timeline.step or 1, section, "every")
    if not every * MAX_TIMES > timeline.length:
        raise section.error(
            "every", "is missing or too short. Give the time between samples, or list their times."
        )
    every = max(every, period)
    if timeline.step:
        steps = every / timeline.step
        if abs(steps - round(steps)) < _ON_STEP * steps:
            every = timeline.step * round(steps)
    count = int((timeline.length - period + timeline.resolution) / every) + 1
    return _as_typed(timeline.start + period + every * np.arange(count))


def _as_typed(times: Floats) -> Floats:
    """Return times with a short decimal for each that is one but for rounding, as 3 × 0.1 is."""
    decimals = times.round(_TYPED_DECIMALS)
    rounding = 2 * np.spacing(np.abs(times).max(initial=0))
    return np.where(np.abs(decimals - times) <= rounding, decimals, times)


def _check_drawn(section: Section, measurement: Measurement, rows: Observations) -> None:
    if measurement.family.has_trials and np.isnan(rows.value).any():
        raise section.error(
            None, f"{measurement.name} has a true chance outside 0 to 1. Check its `of`."
        )
    least = rows.value.min()
    impossible = least < 0 or (least == 0 and measurement.family.logarithmic)
    unsigned = measurement.family.positive or measurement.family.whole
    if impossible and unsigned and not measurement.cumulative:
        raise section.error(
            None,
            f"{measurement.name} has a value of {least:g}, which {measurement.family.name} noise "
            "rules out. Sample it at other times, or choose another noise.",
        )


def _bounds_cautions(layout: Layout, truth: Floats) -> list[str]:
    """Return a caution if the true vector lies outside the bounds."""
    problem = layout.problem
    nodes = layout.nodes
    slack = _SLACK_OF_VALUE * np.abs(truth) + _SLACK_OF_RANGE * np.nan_to_num(
        layout.range, posinf=1
    )
    outside = ~((layout.lower - slack <= truth) & (truth <= layout.upper + slack))
    names = list(compress(problem.static_labels, outside[layout.static]))
    paths = outside[layout.positions(problem.model.dynamic, np.arange(nodes.count))]
    for name, path in zip(problem.model.dynamic, paths.T, strict=True):
        if path.any() and name not in problem.added_states:
            group = problem.groups[nodes.group[path.argmax()]]
            when = problem.timeline.label(nodes.times[path.argmax()])
            names.append(f"{group.labelled(name)} at {when}")
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += " and more"
    return [
        f"The twin's truth lies outside the bounds or the initial value of {listed}, so no "
        "estimate can find it. Widen them, or change the truth."
    ]
