"""The jumps that events give a state, kept apart from it so that they can be delayed exactly."""

from dataclasses import replace
from typing import NamedTuple

import sympy

from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory
from hpcva.problem.delays.system import System
from hpcva.problem.delays.upstream import acting_on, postponed
from hpcva.problem.functions import Step
from hpcva.problem.groups import Group, Trigger
from hpcva.problem.model import TIME, exact, names_in, substituted
from hpcva.problem.timeline import Timeline

_MOST_KEPT_SIZES = 50  # each of which is a state
_LEAST_PENDING = 4  # triggered jumps within one delay, as for any event with a lag
_FIRST = 1e100  # a priority above any of the user's


class Split(NamedTuple):
    """A state as a `remainder` that lacks some of its jumps, and a `memory` of those.

    The memory's readout is their sum a lag ago, which the events of the `groups` keep.
    """

    remainder: sympy.Expr
    memory: Memory
    groups: tuple[Group, ...]


def timed_jumps_apart(
    system: System, state: str, lag: sympy.Expr, name: str, timeline: Timeline
) -> Split:
    """Let each timed event add its jump to a sum, and a later event add it to the delayed sum.

    A jump whose size depends on the run waits for that in a state of its own.
    """
    model = system.model
    total, delayed = (sympy.Symbol(f"{name} {part}") for part in ("jumps", "earlier jumps"))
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
    return Split(sympy.Symbol(state) - total, Memory(delayed, zeros, zeros), tuple(groups))


def triggered_jumps_apart(
    system: System, state: str, remainder: sympy.Expr, lag: sympy.Expr, name: str
) -> Split:
    """Split a state's `remainder`, which only triggered events make jump.

    A new state follows the same rate and never jumps, so the gap between the two is the sum of the
    jumps. Each such event raises a flag. That triggers one event which notes the gap at once, and
    one which adds its change to the delayed sum after the lag.
    """
    parts = ("without jumps", "flag", "jumps", "earlier jumps")
    continuous, flag, noted, delayed = (sympy.Symbol(f"{name} {part}") for part in parts)
    gap = remainder - continuous
    raised = Step(flag - sympy.S.Half)
    groups = []
    for group in system.groups:
        causes = [trigger for trigger in group.triggers if state in trigger.changes]
        triggers = [
            replace(x, changes={**x.changes, flag.name: sympy.S.One}) if x in causes else x
            for x in group.triggers
        ]
        if causes:
            notes = {flag.name: sympy.S.Zero, noted.name: gap}
            noting = Trigger(f"{causes[0].name}, as {name} notes it", raised, notes)
            repeating = Trigger(
                name=f"{causes[0].name}, as {name} repeats it",
                condition=raised,
                changes={delayed.name: delayed + gap - noted},
                lag=substituted(lag, group.values),
                values_at_trigger=True,
                added=frozenset([delayed.name]),
                capacity=max(_LEAST_PENDING, *(trigger.capacity for trigger in causes)),
            )
            triggers += [replace(noting, priority=exact(_FIRST)), repeating]
        groups.append(replace(group, triggers=tuple(triggers)))
    model = system.model
    zeros = {symbol.name: sympy.S.Zero for symbol in (flag, noted, delayed)}
    memory = Memory(
        readout=delayed,
        rates={continuous.name: model.rates[model.states.index(state)], **zeros},
        initial={continuous.name: sympy.Symbol(state), **zeros},
    )
    return Split(continuous, memory, tuple(groups))
