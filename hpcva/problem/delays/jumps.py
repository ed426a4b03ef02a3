"""The jumps that timed events give a state, kept apart so that they can be delayed exactly."""

from dataclasses import replace

import sympy

from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.distributions import DelayError
from hpcva.problem.delays.memory import Memory
from hpcva.problem.delays.system import System
from hpcva.problem.delays.upstream import acting_on, postponed
from hpcva.problem.groups import Group
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.timeline import Timeline

_MOST_KEPT_SIZES = 50  # each of which is a state


def with_jumps_apart(
    system: System, state: str, lag: sympy.Expr, name: str, timeline: Timeline
) -> tuple[tuple[Group, ...], Memory, sympy.Symbol]:
    """Return groups whose events add up a state's jumps, the memory of that sum, and the sum.

    Each event adds its jump to the sum, and a later one adds it to the memory's readout. A jump
    whose size depends on the run waits for that in a state of its own.
    """
    model = system.model
    total = sympy.Symbol(f"{name} jumps")
    delayed = sympy.Symbol(f"{name} earlier jumps")
    added = dict.fromkeys([total, delayed])
    groups = []
    for group in system.groups:
        events = []
        later = []
        kept = 0
        for event in group.events:
            if acting_on([event], [state], timeline):
                size = event.changes[state] - sympy.Symbol(state)
                changes = {**event.changes, total.name: total + size}
                if size.has(Delay) or names_in([size]) & {TIME, *model.dynamic, *model.inputs}:
                    kept += 1
                    keeper = sympy.Symbol(f"{name} jump {kept}")
                    added[keeper] = None
                    changes[keeper.name] = size
                    size = keeper
                own_lag = substituted(lag, group.values)
                later.append(postponed(event, own_lag, {delayed.name: delayed + size}))
                event = replace(event, changes=changes)
            events.append(event)
        if kept > _MOST_KEPT_SIZES:
            raise DelayError(
                f"has a fixed delay of {state}, which over {_MOST_KEPT_SIZES} events change by an "
                "amount that depends on the run. Let them add a constant, or give the delay an SD."
            )
        groups.append(replace(group, events=(*events, *later)))
    zeros = {symbol.name: sympy.S.Zero for symbol in added}
    return tuple(groups), Memory(readout=delayed, rates=zeros, initial=zeros), total
