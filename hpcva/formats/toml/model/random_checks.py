"""Refuse what a random model cannot follow, and point out what it may not mean."""

from collections.abc import Iterator

import numpy as np
import sympy

from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.groups import Group
from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.problem.process import Process

_EXACT_ONLY = "is not supported in a random model."
_NO_STEADY_STATE = f"a steady state {_EXACT_ONLY} Measure at a late time."
MAX_RANDOM_STATES = 100  # whose covariance a filter carries through every step
MAX_RANDOM_UNKNOWNS = 200  # each of which costs the Gaussian filter a pass for every slope


def check_random(document: Section, problem: Problem) -> None:
    """Make the checks of a random model that need no data."""
    process = problem.model.process
    if process is None:
        if problem.ladder.particles:
            raise document.table("anneal").error("particles", "is for a random model. Remove it.")
        return
    check_random_course(document, problem)
    if problem.constraints:
        raise document.error("constraints", f"{_EXACT_ONLY} Solve them in [model.definitions].")
    for key in ("file", "store", "at_data"):
        if key in document.table("start"):
            raise document.table("start").error(key, f"{_EXACT_ONLY} Give unknowns a guess.")
    if len(problem.model.dynamic) > MAX_RANDOM_STATES:
        raise document.error("model", f"a random one has at most {MAX_RANDOM_STATES} states.")
    _check_unknowns(document.table("unknowns"), problem)
    for group in problem.groups:
        _check_events(document.table("events"), process, group)
        _check_whole(document.table("states"), process, group)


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
    if problem.model.process and np.isinf(problem.reports.time).any():
        raise document.error("measurements", _NO_STEADY_STATE)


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
        for state in process.whole & event.changes.keys():
            new = event.changes[state]
            size = new if new.is_number else new - sympy.Symbol(state)
            if size.is_number and not float(size).is_integer():
                raise section.error(event.name, f"{state} counts individuals. Give a whole number.")
            if size.is_number and size < 0:
                raise section.error(
                    event.name,
                    f"would empty {state} below zero. Write max({state} - {-float(size):g}, 0).",
                )


def _check_whole(section: Section, process: Process, group: Group) -> None:
    for state in group.states:
        low, high = state.initial
        if state.name in process.whole and low == high and not float(low).is_integer():
            raise section.error(
                state.name,
                f"starts at {low:g}, but with demographic = true it counts individuals. Give a "
                "whole number, not a share of the population.",
            )


def total_cautions(problem: Problem) -> Iterator[str]:
    """Yield a caution for each total that writes out the rate of a random flow."""
    process = problem.model.process
    if process is None:
        return
    states = set(problem.model.states)
    for name, total in process.totals.items():
        for flow in process.flows:
            rest = total / flow.rate
            proportional = names_in([total]) & states and not names_in([rest]) & states
            if proportional and not total.is_Symbol and (process.demographic or flow.noise):
                yield (
                    f"The series {name} adds up the mean rate of the flow {flow.name}. To count "
                    f"those who really moved, write {flow.name} in place of that rate."
                )
                break
