"""The rates of flows and the contents of states that a random model's paths take below zero.

The reader refuses what is negative whatever the values are. The rest shows only on the paths. The
filters take a negative rate as zero, so that a search can go on.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.problem import Problem
from hpcva.simulate.trial_points import TrialPoints

_CLEARLY = 1e-6  # of a quantity's greatest size, by which it must lie below zero


class BelowZero(NamedTuple):
    """The first time at which each such flow's rate, or state, is negative on most paths."""

    flows: dict[str, float]
    states: dict[str, float]


def may_fall_below_zero(problem: Problem) -> bool:
    """Return whether a model's form allows that, so that its paths must be looked at."""
    process = problem.process
    rates = (TrialPoints(problem, process.stopping_rate(flow)).values() for flow in process.flows)
    return bool(_unguarded_states(problem)) or any((rate < 0).any() for rate in rates)


def find_below_zero(problem: Problem, on_paths: Callable[[sympy.Expr], Floats]) -> BelowZero:
    """Look at some paths, given the values (draws, points) of any expression on them."""

    def first_times(quantities: dict[str, sympy.Expr]) -> Iterator[tuple[str, float]]:
        for name, expression in quantities.items():
            values = np.median(on_paths(expression), axis=0)
            negative = values < -_CLEARLY * np.abs(values).max()
            if negative.any():
                yield name, float(problem.times[negative].min())

    process = problem.process
    rates = {flow.name: process.stopping_rate(flow) for flow in process.flows}
    states = {name: sympy.Symbol(name) for name in _unguarded_states(problem)}
    return BelowZero(flows=dict(first_times(rates)), states=dict(first_times(states)))


def describe_below_zero(problem: Problem, found: BelowZero) -> str | None:
    """Name the earliest fault, if there is one. A negative state makes its flows negative too."""
    faults = [(time, f"the state {name}") for name, time in found.states.items()]
    faults += [(time, f"the rate of the flow {name}") for name, time in found.flows.items()]
    if not faults:
        return None
    time, quantity = min(faults, key=lambda fault: fault[0])
    return f"{quantity} is below zero at time {problem.timeline.label(time)}"


def _unguarded_states(problem: Problem) -> list[str]:
    """Return the ends of flows that an equation or an event changes too, and so may overdraw."""
    process = problem.process
    changed = {name for name, equation in process.equations.items() if not equation.is_zero}
    for group in problem.groups:
        changed.update(*(event.changes for event in group.all_events))
    amounts = (state.name for state in problem.groups[0].states if state.bounds[0] >= 0)
    unguarded = (changed & process.flowing) - problem.added_states
    return [name for name in amounts if name in unguarded]
