"""The messages for an input that only its fit shows to be at fault."""

import numpy as np

from hpcva.problem.problem import Problem


def unexplained_message(problem: Problem, row: int) -> str:
    """Name an observation that no particle explains, and the remedy."""
    reports = problem.reports
    report = report_behind(problem, row)
    place = f"at time {problem.timeline.label(reports.time[report])}"
    if problem.grouped:
        place += f" in the group {problem.groups[reports.group[report]].label}"
    series = problem.measurements[reports.series[report]].name
    return (
        f"No particle can explain the value {reports.value[report]:.10g} of {series} {place}: even "
        "at the best estimate, the model rules it out. Correct that row or leave it blank; or let "
        "the model reach it, with wider noise, a small background in what is measured, or a flow "
        "of imported cases."
    )


def report_behind(problem: Problem, row: int) -> int:
    """Return the report from which an observation was made. Replicates differ in their values."""
    reports = problem.reports
    observation = problem.observations[row : row + 1]
    elsewhere = (reports.series != observation.series) | (reports.group != observation.group)
    distances = [np.abs(reports.value - observation.value), np.abs(reports.time - observation.time)]
    return int(np.lexsort([*distances, elsewhere])[0])


def failure_message(cause: str) -> str:
    return (
        f"The fit of this random model has failed: {cause}. Check that every rate, size of noise "
        "and measured level is a finite number within the unknowns' bounds, and narrow those."
    )
