"""The messages for an input that only its fit shows to be at fault."""

from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.problem import Problem


def unexplained_message(document: Section, problem: Problem, row: int) -> str:
    """Name an observation that no particle explains, with its file and the remedy."""
    rows = problem.observations
    series = problem.measurements[rows.series[row]].name
    group = problem.groups[rows.group[row]].label
    place = f"at time {problem.timeline.label(rows.time[row])}"
    if group:
        place += f" in the group {group}"
    file = document.table("data").text("file", "the data")
    return (
        f"{file}: no particle can explain the value {rows.value[row]:.10g} of {series} {place}: "
        "even at the best estimate, the model rules it out. Correct that row or leave it blank; "
        "or let the model reach it, with wider noise, a small background in what is measured, or "
        "a flow of imported cases."
    )


def failure_message(cause: str) -> str:
    return (
        f"The fit of this random model has failed: {cause}. Check that every rate, size of noise "
        "and measured level is a finite number within the unknowns' bounds, and narrow those."
    )
