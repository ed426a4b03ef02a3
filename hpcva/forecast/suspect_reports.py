"""The last reports that stand alone, far from their neighbours. Only the data are looked at."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr, pdtrc

from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.problem import Problem

GROSS_FACTOR = 3.0  # by which a gross error differs from all its neighbours
_GROSS_STEPS = 5.0  # or else by so many times the series' largest recent step
_EXAMINED = 7  # of the last reports of each series: a week of daily ones
_RECENT = 2 * _EXAMINED  # reports, whose steps show how much a series may change
_NEIGHBOURS = 2  # on each side, so that two like values in a row bear each other out
_NOISE_SIGMAS = 4.0  # a smaller gap may be noise, and is not worth a second fit
_NOISE_CHANCE = 1e-3  # a likelier count may be noise too, as counts vary at least as Poisson's do


class Suspect(NamedTuple):
    """A report that stands alone.

    Attributes:
        row: The report, as it would be fitted.
        gap: Its value, less the nearest value within the range of its neighbours.
    """

    row: Observations
    gap: float


def suspect_reports(problem: Problem) -> Iterator[Suspect]:
    """Yield the suspects among the last reports of every series and group, but for limits."""
    for series, measurement in enumerate(problem.measurements):
        rows = problem.observations.of_series(series)
        for group_rows in rows[(rows.side == 0) & np.isfinite(rows.time)].by_group():
            if measurement.cumulative and (collapse := _collapse(problem, group_rows)):
                yield collapse
            else:
                yield from _isolated(problem, measurement, group_rows)


def far_apart(first: float, second: float) -> bool:
    """Return whether one value is more than `GROSS_FACTOR` times the other."""
    return GROSS_FACTOR * min(first, second) < max(first, second)


def _collapse(problem: Problem, rises: Observations) -> Suspect | None:
    """Return the last step of a running total, if that loses most of it.

    Such a step is never among the `rises` that are fitted, so it is taken from the reports.
    """
    series = rises.series[0]
    totals = problem.reports.of_series(series)
    closed = problem.measurements[series].closed.on(problem.timeline, totals.time)
    totals = totals[(totals.group == rises.group[0]) & ~closed][-2:]
    if len(totals) < 2 or not 0 <= GROSS_FACTOR * totals.value[1] < totals.value[0]:
        return None
    fall = replace(totals[1:], since=totals.time[:1], value=np.diff(totals.value))
    return Suspect(fall, fall.value[0])


def _isolated(problem: Problem, measurement: Measurement, rows: Observations) -> Iterator[Suspect]:
    """Yield those of one group's last rows that are grossly far from their neighbours."""
    weekdays = problem.timeline.weekdays(rows.time)
    for index in range(max(len(rows) - _EXAMINED, 0), len(rows)):
        comparable = np.arange(len(rows))
        if measurement.effects:
            comparable = comparable[weekdays == weekdays[index]]
        if gap := _gross_gap(measurement, rows[comparable], int(comparable.searchsorted(index))):
            yield Suspect(rows[index : index + 1], gap)


def _gross_gap(measurement: Measurement, rows: Observations, index: int) -> float:
    """Return one row's gap from its neighbours, or 0 if that is not gross or may be noise."""
    value = rows.value[index]
    if value == 0:  # Only an adjacent zero bears it out, so the others are passed over.
        kept = (rows.value != 0) | (np.abs(np.arange(len(rows)) - index) <= 1)
        rows = rows[kept]
        index = int(kept[:index].sum())
    if index < _NEIGHBOURS:
        return 0.0

    # The other rows are scaled to this one's period, completeness and trials.
    is_total = (rows.time > rows.since) & np.isfinite(rows.since)
    exposure = rows.share * rows.trials * np.where(is_total, rows.time - rows.since, 1)
    others = np.delete(rows.value / exposure * exposure[index], index)
    neighbours = others[index - _NEIGHBOURS : index + _NEIGHBOURS]
    recent = others[-_RECENT:]
    nearest = float(np.clip(value, neighbours.min(), neighbours.max()))
    gap = float(value - nearest)
    by_factor = nearest > 0 and recent.min() >= 0 and far_apart(value, nearest)
    by_steps = abs(gap) > _GROSS_STEPS * np.abs(np.diff(recent)).max()
    if not (by_factor or by_steps):
        return 0.0

    if measurement.family.discrete:
        may_be_noise = not _poisson_tail(value, nearest) < _NOISE_CHANCE
    elif measurement.family.logarithmic or (by_factor and measurement.sigma_relative):
        may_be_noise = False
    else:
        may_be_noise = abs(gap) <= _NOISE_SIGMAS * measurement.sigmas(rows)[index - 1]
    return 0.0 if may_be_noise else gap


def _poisson_tail(count: float, mean: float) -> float:
    """Return the chance of a Poisson count that is as far from the mean, on the same side."""
    if count < mean:
        return pdtr(count, mean)
    return pdtrc(count - 1, max(mean, 1))
