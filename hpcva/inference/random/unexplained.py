"""How a message names an observation that no particle explains."""

import numpy as np

from hpcva.problem.problem import Problem


def report_behind(problem: Problem, row: int) -> int:
    """Return the report from which an observation was made. Replicates differ in their values."""
    reports = problem.reports
    observation = problem.observations[row : row + 1]
    elsewhere = (reports.series != observation.series) | (reports.group != observation.group)
    distances = [np.abs(reports.value - observation.value), np.abs(reports.time - observation.time)]
    return int(np.lexsort([*distances, elsewhere])[0])


def describe_report(problem: Problem, row: int) -> str:
    """Name the report behind an observation as the user gave it: its value, series and time."""
    reports = problem.reports
    report = report_behind(problem, row)
    series = problem.measurements[reports.series[report]].name
    time = problem.timeline.label(reports.time[report])
    text = f"the value {reports.value[report]:.10g} of {series} at time {time}"
    if problem.grouped:
        text += f" in the group {problem.groups[reports.group[report]].label}"
    return text


def unexplained_error(problem: Problem, row: int) -> FloatingPointError:
    return FloatingPointError(f"no particle explains {describe_report(problem, row)}")
