"""Whether a series' values can have the noise that its measurement states."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcva.arrays import Indices
from hpcva.formats.toml.data.series import Series
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.running_totals import corrections, standing

_COUNT_ROUNDING = 1e-6  # by which a count may miss a whole number
_OFTEN = 0.15  # of a running total's steps: corrections are rarer than this
_LARGE_FALLS = 0.3  # of all its movement, which is more than normal noise on a rising total gives


def with_sides(measurement: Measurement, rows: Observations, sides: Indices) -> Observations:
    """Return the rows with the sides of their limits, given as ±1, or as ±2 if inclusive.

    A limit on a count becomes the whole number that it excludes: ≤4 and <4.5 are both <5.
    """
    side = np.sign(sides).astype(float)
    value = rows.value
    if measurement.family.whole:
        outward = np.where(np.abs(sides) == 2, np.ceil(side * value) - 1, np.floor(side * value))
        value = np.where(side, side * outward, value)
    return replace(rows, side=side, value=value)


def check_values(
    measurement: Measurement, rows: Observations, series: Series, at: Indices
) -> Iterator[str]:
    """Refuse values that the noise rules out, and yield cautions about doubtful ones.

    `at` gives the row of the series' table from which each value came.
    """
    if measurement.family.whole:
        yield from _check_counts(measurement, rows, series, at)
    if measurement.correlation_time:
        series.refuse(
            at[np.isinf(rows.time)],
            "a steady state has no time for its error's correlation. Make it a series of its own.",
        )
        series.refuse(
            at[rows.gaps == 0],
            'correlated errors need one value at each time. Set [data] repeats = "mean".',
        )
    if measurement.cumulative:
        repeats = at[1:][(np.diff(rows.time) == 0) & (np.diff(rows.group) == 0)]
        series.refuse(repeats, "a running total has no replicates. Choose another [data] repeats.")
        return
    if measurement.family.logarithmic:
        series.refuse(
            at[rows.value <= 0],
            "lognormal noise needs values above zero. Write a limit such as <0.1 with censored = "
            'true, or for counts use noise = "negative-binomial".',
        )
    series.refuse(
        at[measurement.sigmas(rows) == 0], "a relative sigma is zero here. Add an absolute sigma."
    )


def _check_counts(
    measurement: Measurement, rows: Observations, series: Series, at: Indices
) -> Iterator[str]:
    """Refuse values that are no counts. Those of Poisson's family may be, but get a caution."""
    negative = at[rows.value + rows.side < 0]
    fractional = at[np.abs(rows.value - np.round(rows.value)) > _COUNT_ROUNDING]
    if measurement.family.has_trials:
        too_many = at[(rows.side >= 0) & (rows.value + rows.side > rows.trials)]
        series.refuse(negative, "a count cannot be negative. Correct it, or leave it blank.")
        series.refuse(fractional, "this is no whole number. Give the successes, not their share.")
        series.refuse(too_many, "these successes are more than their trials. Correct either.")
    series.refuse(
        negative,
        "a count cannot be negative. If it corrects earlier ones, give the running total "
        "with cumulative = true.",
    )
    if not measurement.family.discrete:
        series.refuse(fractional, "this is no whole number. Round it, or remove rounded.")
    if len(fractional):
        caution = series.error(
            fractional[0],
            "this is no whole number, so the series is hardly of counts and its intervals "
            'may be far off. Give the counts themselves, or use noise = "lognormal".',
        )
        yield str(caution)


def check_rises(entries: Section, problem: Problem) -> None:
    """Refuse a running total that has no rises, or a rise of zero that its noise rules out."""
    for series, measurement in enumerate(problem.measurements):
        if not measurement.cumulative:
            continue
        rows = problem.observations.of_series(series)
        name = measurement.name
        if not len(rows):
            raise entries.error(name, "a running total needs two reports within [time]. Widen it.")
        flat = rows.value <= 0 if measurement.family.logarithmic else measurement.sigmas(rows) == 0
        if flat.any():
            time = rows.time[flat][0]
            raise entries.error(
                name,
                f"the total does not rise up to {problem.timeline.label(time)}, which its noise "
                'rules out. Use noise = "negative-binomial", or an absolute sigma.',
            )


def restatements(problem: Problem) -> Iterator[str]:
    """Yield a caution for each running total that often falls, or falls once and for good."""
    for label, (series, group) in problem.series_labels.items():
        measurement = problem.measurements[series]
        if measurement.cumulative:
            rows = problem.reports.of_series(series)
            rows = rows[rows.group == group]
            steps = np.diff(rows.value)
            falls = steps[steps < 0]
            large = measurement.family.positive or -falls.sum() > _LARGE_FALLS * np.abs(steps).sum()
            if large and len(falls) > max(2, _OFTEN * len(steps)):
                yield (
                    f"The running total {label} falls in {len(falls)} of its {len(steps)} steps. "
                    "If its values are each period's own, remove cumulative and give it over. "
                    'If they are readings whose errors drift, write correlation = "estimate" in '
                    "place of cumulative."
                )
                continue
            rows = rows[standing(measurement, rows.value)]
            corrected = np.flatnonzero(corrections(measurement, rows.value))
            if len(corrected):
                row = corrected[0]
                yield (
                    f"The running total {label} falls by {rows.value[row - 1] - rows.value[row]:g} "
                    f"at {problem.timeline.label(rows.time[row])}. That step is left out, but the "
                    "rises before it may be too large. If you can, correct them in the file."
                )
