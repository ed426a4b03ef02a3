"""The messages for an input that only its fit shows to be at fault."""

import numpy as np

from hpcva.arrays import Indices
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem


def unexplained_message(
    document: Section, problem: Problem, row: int, lines: Indices | None = None
) -> str:
    """Name an observation that no particle explains, and the remedy. `lines` are the reports'."""
    observation = problem.observations[row : row + 1]
    report = _report_of(problem.reports, observation)
    source = document.table("data").text("file", "the data")
    if lines is not None:
        source += f": line {lines[report]}"
    place = f"at time {problem.timeline.label(observation.time[0])}"
    if problem.grouped:
        place += f" in the group {problem.groups[observation.group[0]].label}"
    series = problem.measurements[observation.series[0]].name
    return (
        f"{source}: no particle can explain the value {problem.reports.value[report]:.10g} of "
        f"{series} {place}: even at the best estimate, the model rules it out. Correct that row or "
        "leave it blank; or let the model reach it, with wider noise, a small background in what "
        "is measured, or a flow of imported cases."
    )


def _report_of(reports: Observations, observation: Observations) -> int:
    """Return the report from which one observation was made. Replicates differ in their values."""
    elsewhere = (reports.series != observation.series) | (reports.group != observation.group)
    distances = [np.abs(reports.value - observation.value), np.abs(reports.time - observation.time)]
    return int(np.lexsort([*distances, elsewhere])[0])


def failure_message(cause: str) -> str:
    return (
        f"The fit of this random model has failed: {cause}. Check that every rate, size of noise "
        "and measured level is a finite number within the unknowns' bounds, and narrow those."
    )
