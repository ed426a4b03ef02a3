"""A running total as its rises from one report to the next, which are what carries the noise."""

from dataclasses import replace

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Measurement, Observations

_FEW_REPORTS = 2  # that a correction of any size may overrule; more would be a restatement
_SMALL_CORRECTION = 10  # counts, which may overrule any number of reports, as in a quiet spell
_FASTER = 2.5  # than the next rises suggest: a first report that came so holds something earlier
_MOST_SLOWING = 2.0  # that the first rises are extrapolated back by, since two show little
_CHANCE_COUNTS = 2  # in a period, that are added to a pace so that small numbers do not decide
_NOISE_SDS = 5  # within which a fall is noise, where noise can be negative
_NOISE_QUANTILE = 0.85  # of the changes between rises, which is about two SDs of one rise


def rises(
    measurement: Measurement, reports: Observations, groups: tuple[Group, ...]
) -> Observations:
    """Return the rises of one series.

    A group's first report has a `since` of minus infinity if others came before the start.
    """
    usual = usual_period(reports)
    parts = [
        _rises_in_group(measurement, rows, groups[rows.group[0]], usual)
        for rows in reports.by_group()
    ]
    rows = Observations.joined([reports[:0], *parts])
    starts = np.array([group.times[0] for group in groups])[rows.group]
    is_first = rows.since == rows.time
    lengths = np.where(is_first, np.maximum(rows.time - starts, usual), rows.time - rows.since)
    return replace(rows, periods=lengths / usual)


def usual_period(reports: Observations) -> float:
    """Return the median time from one report of a series to the next, or 1 if there is none."""
    with np.errstate(invalid="ignore"):  # between steady states
        gaps = np.diff(reports.time)[np.diff(reports.group) == 0]
    gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
    return float(np.median(gaps)) if len(gaps) else 1.0


def corrections(measurement: Measurement, totals: Floats) -> Mask:
    """Return which of one group's totals fall below the one before by more than noise would."""
    steps = np.diff(totals, prepend=totals[:1])
    if measurement.family.positive or measurement.family.whole or len(totals) <= 2:
        return steps < 0
    sd = np.quantile(np.abs(np.diff(steps[1:])), _NOISE_QUANTILE) / 2
    return steps < -_NOISE_SDS * sd


def standing(measurement: Measurement, totals: Floats) -> Mask:
    """Return which of one group's totals no correction overrules.

    Either the reports before a fall were too high, or those after it too low: the fewer go. Where
    both are many, the total was restated, and all stand.
    """
    kept = np.ones(len(totals), dtype=bool)
    for fall in np.flatnonzero(corrections(measurement, totals)):
        before = np.flatnonzero(kept[:fall])
        if not kept[fall] or not len(before) or totals[before[-1]] <= totals[fall]:
            continue
        last = totals[before[-1]]
        too_high = before[np.minimum.accumulate(totals[before][::-1])[::-1] > totals[fall]]
        too_low = fall + np.flatnonzero(np.maximum.accumulate(totals[fall:]) < last)
        recovers = too_low[-1] < len(totals) - 1
        wrong = too_low if recovers and len(too_low) < len(too_high) else too_high
        restated = len(wrong) > _FEW_REPORTS and last - totals[fall] > _SMALL_CORRECTION
        kept[wrong] = restated
    return kept


def _rises_in_group(
    measurement: Measurement, reports: Observations, group: Group, usual: float
) -> Observations:
    """Return one group's rises. The first report counts unless it may hold earlier cases."""
    start = group.times[0]
    rows = reports[standing(measurement, reports.value)]
    kept = ~corrections(measurement, rows.value)
    from_start = np.isfinite(reports.since[0]) and _accrued_since(start, rows, usual)
    possible = rows.value[0] > 0 or not measurement.family.logarithmic
    kept[0] = possible and (from_start or _has_free_start(measurement, group))
    since = np.r_[start if measurement.over else rows.time[0], rows.time[:-1]]
    return replace(rows, since=since, value=np.diff(rows.value, prepend=0))[kept]


def _has_free_start(measurement: Measurement, group: Group) -> bool:
    """Return whether the series is a state whose initial value can take up earlier cases."""
    return not measurement.over and any(
        sympy.Symbol(state.name) == measurement.expression and state.initial[0] < state.initial[1]
        for state in group.states
    )


def _accrued_since(start: float, rows: Observations, usual: float) -> bool:
    """Return whether the first total could have built up since the start, at the next pace."""
    paces = (np.diff(rows.value[:3]) / np.diff(rows.time[:3])).clip(0) + _CHANCE_COUNTS / usual
    pace = paces[0] * min(paces[0] / paces[-1], _MOST_SLOWING) if len(paces) else np.inf
    elapsed = rows.time[0] - start
    return elapsed > 0 and elapsed >= rows.value[0] / (_FASTER * pace)
