"""Keep the reports of a series with tabulated weights on whole steps, where those are exact."""

import math

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.toml.model.reporting_delays import UNIT_SPACING, delay_tables, stated_spacing
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.delays.shifts import timing_shift
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.running_totals import usual_period
from hpcva.problem.timeline import Timeline, is_multiple


def check_report_times(document: Section, problem: Problem, observations: Observations) -> None:
    """Refuse a report, or the start of its period, that lies between two shifts of its register."""
    timeline = problem.timeline
    for series, measurement in enumerate(problem.measurements):
        shift = timing_shift(problem.model, measurement)
        if shift is None:
            continue
        entry = document.table("measurements").table(measurement.name)
        rows = observations.of_series(series)
        _check_spacing(entry, problem, measurement, rows)
        if measurement.before_events or rows.before.any():
            raise entry.error(
                "delay", "has weights, which are read after any events. Set before_events = false."
            )
        times = np.r_[rows.time, rows.since[np.isfinite(rows.since)]]
        if len(between := _between_steps(times, shift.step, timeline)):
            raise entry.error(
                "delay",
                f"has weights, so reports and their periods must lie whole steps of {shift.step:g} "
                f"after [time] start, and {timeline.label(between[0])} does not. Move start, or "
                "give the delay by its mean and sd.",
            )


def step_of_reports(section: Section, key: str, problem: Problem, least: float) -> float:
    """Return the shortest step, from the `least` up, at which all series can be forecast."""
    timeline = problem.timeline
    shifts = {
        m.name: shift for m in problem.measurements if (shift := timing_shift(problem.model, m))
    }
    step = least
    for shift in shifts.values():
        if not is_multiple(step, shift.step):
            step = shift.step * math.ceil(step / shift.step)
    for name, shift in shifts.items():
        if len(_between_steps(timeline.stop + np.r_[0, step], shift.step, timeline)):
            raise section.error(
                key,
                f"the delay of {name} has weights, so it is forecast only at whole "
                f"steps of {shift.step:g} after [time] start. Put [time] stop and step on those.",
            )
    return step


def _check_spacing(
    entry: Section, problem: Problem, measurement: Measurement, rows: Observations
) -> None:
    """Refuse weights that have no stated spacing, unless the reports are a unit of time apart.

    Beside weekly reports, they could as well be the weights of days as those of weeks.
    """
    period = measurement.over
    if not period or isinstance(period, str):
        period = usual_period(rows)
    if math.isclose(period, UNIT_SPACING):
        return
    for table in delay_tables(entry):
        spacing = stated_spacing(table, problem.timeline, problem.model.discrete, measurement.over)
        if "weights" in table and spacing is None:
            raise table.error(
                "step",
                f"is missing, so the weights' spacing is ambiguous. Give step = {UNIT_SPACING:g} "
                f"if they are a unit of time apart, or {period:g} if they are a report apart.",
            )


def _between_steps(times: Floats, step: float, timeline: Timeline) -> Floats:
    """Return those of some times that are no whole number of steps after the start."""
    with np.errstate(invalid="ignore"):  # for a steady state's
        offsets = (times - timeline.start + step / 2) % step - step / 2
    return times[~(np.abs(offsets) <= timeline.resolution)]
