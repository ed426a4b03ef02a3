"""The observation that no particle explains, and how a message names it."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.filters.particles import UNEXPLAINED
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.families import Student
from hpcva.problem.problem import Problem
from hpcva.search.random.trials import Trial


def unexplained_by_particles(passes: list[Trial]) -> int | None:
    """Return an observation that none of some passes at one point explains, if there is one."""
    rows = {trial.unexplained for trial in passes}
    return None if -1 in rows else max(rows)


def unexplained_by_gaussian(posterior: FilteredPosterior, point: Floats) -> int | None:
    """Return the first observation that lies as far from the Gaussian filter's prediction.

    That filter cannot judge a limit, or noise with heavy tails.
    """
    problem = posterior.problem
    rows = problem.observations
    heavy = np.array([isinstance(m.family, Student) for m in problem.measurements])[rows.series]
    far = posterior.gaussian(point[None]).standardised[0] ** 2 / 2 > UNEXPLAINED
    wild = np.flatnonzero(far & ~heavy & (rows.side == 0))
    return int(wild[rows.time[wild].argmin()]) if len(wild) else None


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
