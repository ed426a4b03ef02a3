"""Which events a forecast knows of, given the date on which its data were taken."""

from collections.abc import Mapping

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.problem.forecast import Knowledge
from hpcva.problem.groups import Event
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import values_of


def time_by_member(time: sympy.Expr, drawn: Mapping[str, Floats]) -> Floats:
    """Return a time for each member's `drawn` static unknowns, or a single one if it is fixed."""
    if time.is_number:
        return np.array([float(time)])
    return values_of([time], drawn)[0]


def is_known(
    event: Event, problem: Problem, knowledge: Knowledge, drawn: Mapping[str, Floats]
) -> Mask:
    """Return for each member whether an event was planned, or had begun by the data's date."""
    last_known = knowledge.known_on + problem.timeline.resolution
    had_begun = time_by_member(_beginning(event), drawn) <= last_known
    return had_begun | (event.name in knowledge.planned)


def is_unforeseen(event: Event, problem: Problem, knowledge: Knowledge) -> bool:
    """Return whether an event begins at a fixed time, and was not known by the data's date."""
    return _beginning(event).is_number and not is_known(event, problem, knowledge, {}).any()


def unforeseen_events(problem: Problem, knowledge: Knowledge) -> list[str]:
    """Return the names of the events at fixed times that a forecast leaves out as not known."""
    events = [event for group in problem.groups for event in group.events]
    names = [event.name for event in events if is_unforeseen(event, problem, knowledge)]
    return list(dict.fromkeys(names))


def _beginning(event: Event) -> sympy.Expr:
    return event.time if event.begun is None else event.begun
