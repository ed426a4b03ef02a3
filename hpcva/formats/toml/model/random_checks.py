"""Refuse what a random model cannot follow."""

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.toml.model.workload import ranks_per_path
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.groups import Event, Group, Trigger
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.problem.process import MAX_RANDOM_STATES, Process
from hpcva.problem.variables import Variable
from hpcva.simulate.trial_points import TrialPoints

_EXACT_ONLY = "is not supported in a random model."
_NO_STEADY_STATE = f"a steady state {_EXACT_ONLY} Measure at a late time."
_INDIVIDUALS = (
    "but with demographic = true the state counts individuals. Give whole numbers, not shares of "
    "the population."
)
MAX_RANDOM_TRIGGERS = 12  # of one group: the work of a step grows as the square of their number
MAX_RANDOM_UNKNOWNS = 200  # each of which costs the Gaussian filter a pass for every slope


def check_random(document: Section, problem: Problem) -> None:
    """Make the checks of a random model that need no data."""
    process = problem.model.process
    if process is None:
        if problem.ladder.particles:
            raise document.table("anneal").error("particles", "is for a random model. Remove it.")
        return
    check_random_course(document, problem)
    if ranks_per_path(document) > 1:
        raise document.table("anneal").error(
            "ranks_per_path", f"{_EXACT_ONLY} Remove it: the ranks share its trials anyway."
        )
    if problem.constraints:
        raise document.error("constraints", f"{_EXACT_ONLY} Solve them in [model.definitions].")
    for key in ("file", "store", "at_data"):
        if key in document.table("start"):
            raise document.table("start").error(key, f"{_EXACT_ONLY} Give unknowns a guess.")
    if len(problem.model.dynamic) > MAX_RANDOM_STATES:
        limit = f"a random one has at most {MAX_RANDOM_STATES} states"
        if held := len(problem.model.memory_states):
            limit += f", and its delays take {held}. Use fewer weights or a lower delay_order"
        raise document.error("model", f"{limit}.")
    _check_unknowns(document.table("unknowns"), problem)
    check_random_events(document, problem)


def check_random_events(document: Section, problem: Problem) -> None:
    """Refuse the events that would leave no whole number of individuals, or have no clear time."""
    for group in problem.groups:
        _check_events(document.table("events"), problem.process, group)
        _check_triggers(document.table("events"), problem, group)


def check_random_course(document: Section, problem: Problem) -> None:
    """Refuse the steady states that a random path never reaches, be it fitted or a twin's."""
    if "steady_state" in document:
        raise document.error("steady_state", f"{_EXACT_ONLY} Begin it earlier instead.")
    if any(measurement.steady for measurement in problem.measurements):
        raise document.error("measurements", _NO_STEADY_STATE)
    for group in problem.groups:
        for event in group.events:
            if event.cycle:
                raise document.table("events").error(
                    event.name, f"steady dosing {_EXACT_ONLY} Give the earlier doses."
                )


def check_random_data(document: Section, problem: Problem) -> None:
    """Make the checks of a random model that need its data."""
    process = problem.model.process
    if process is None:
        return
    if np.isinf(problem.reports.time).any():
        raise document.error("measurements", _NO_STEADY_STATE)
    _check_not_shares(document.table("states"), problem, process)


def check_whole_number(section: Section, key: str) -> None:
    """Refuse a number of individuals that is typed with a fraction. An expression is rounded."""
    value = section.values[key]
    if isinstance(value, float) and not value.is_integer():
        raise section.error(key, f"is {value:g}, {_INDIVIDUALS}")


def _check_unknowns(section: Section, problem: Problem) -> None:
    if len(problem.static_labels) > MAX_RANDOM_UNKNOWNS:
        raise section.error(None, f"a random model has at most {MAX_RANDOM_UNKNOWNS}. Share more.")
    for unknown in problem.varying:
        if unknown.prior or not (unknown.slope or unknown.curvature):
            raise section.error(
                unknown.name,
                "in a random model it needs a slope or a curvature, and no prior. For a random "
                "term, give a state a diffusion, or a flow noise.",
            )
        if problem.grouped and not unknown.each:
            raise section.table(unknown.name).error("shared", f"{_EXACT_ONLY} Remove it.")
    for unknown in problem.static:
        if unknown.estimated:
            raise section.table(unknown.name).error(
                "spread", f'"estimate" {_EXACT_ONLY} Give a number, and compare several.'
            )


def _check_events(section: Section, process: Process, group: Group) -> None:
    for event in group.events:
        if not event.time.is_number:
            raise section.error(
                event.name,
                f"an unknown time {_EXACT_ONLY} Write a flow with step(t - t0) in its rate.",
            )
        _check_whole_changes(section, process, event)


def _check_whole_changes(section: Section, process: Process, event: Event | Trigger) -> None:
    for state in process.whole & event.changes.keys():
        new = event.changes[state]
        size = new if new.is_number else new - sympy.Symbol(state)
        if size.is_number and 0 < abs(size) < 1:
            raise section.error(event.name, f"gives {state} {float(size):g}, {_INDIVIDUALS}")
        guarded = isinstance(event, Trigger) and state in names_in([event.condition])
        if size.is_number and size < 0 and (new.is_number or not guarded):
            raise section.error(
                event.name,
                f"would empty {state} below zero. Write max({state} - {-float(size):g}, 0).",
            )


def _check_triggers(section: Section, problem: Problem, group: Group) -> None:
    """A diffusion that reaches a level crosses it infinitely often, unless it is moved away."""
    if len(group.triggers) > MAX_RANDOM_TRIGGERS:
        raise section.error(
            None,
            f"at most {MAX_RANDOM_TRIGGERS} may have when in a map or a random model. Join some.",
        )
    walking = {unknown.name for unknown in problem.varying if not unknown.curvature}
    diffusing = {*problem.process.diffusion, *walking} if problem.model.is_continuous else set()
    for trigger in group.triggers:
        _check_whole_changes(section, problem.process, trigger)
        read = names_in([trigger.condition])
        repeats = read.isdisjoint(trigger.changes) if trigger.lag.is_zero else trigger.persistent
        if repeats and trigger.accumulates and read & diffusing:
            raise section.error(
                trigger.name,
                f"chatters: {min(read & diffusing)} diffuses, and so crosses a level infinitely "
                "often once it is there. Let the event set fixed values, or change at once a state "
                "of its own condition, or have a lag with persistent = false.",
            )


def _check_not_shares(section: Section, problem: Problem, process: Process) -> None:
    """Refuse a start with a fraction of one individual, or with at most one in every state."""
    for group in problem.groups:
        for state in group.states:
            low, high = state.initial
            if state.name in process.whole and 0 < low == high < 1:
                raise section.error(state.name, f"starts at {low:g}, {_INDIVIDUALS}")
    states = [state for state in problem.groups[0].states if state.name in process.whole]
    starts = {state.name: _initial_values(problem, state) for state in states}
    if any((values > 1).any() for values in starts.values()):
        return
    for name, values in starts.items():
        if (values % 1 > 0).any():
            raise section.error(name, f"starts at 1 or less, as the others do, {_INDIVIDUALS}")


def _initial_values(problem: Problem, state: Variable) -> Floats:
    """Return some of the values at which a state may start, or none if nothing limits them."""
    if state.formula is not None:
        return TrialPoints(problem, state.formula).values()
    if np.isinf(state.initial).any():
        return np.empty(0)
    return np.linspace(*state.initial, num=3)
