"""The added states by which a model in continuous time remembers its triggered events.

One state says whether an event is *armed*: whether its condition has been false since it was last
triggered. Others make a *queue* of slots, in which it waits from being triggered until it acts. So
the model stays Markov, and a lag's derivative is that of a countdown that reaches zero.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from hpcva.problem.added_states import added_state, with_states
from hpcva.problem.conditions import negation
from hpcva.problem.functions import Step
from hpcva.problem.groups import ARMING, Event, Group, Trigger
from hpcva.problem.model import Model, Queue, exact, names_in


def with_queues(
    model: Model, groups: Sequence[Group], start: float
) -> tuple[Model, tuple[Group, ...]]:
    """Return a model and its groups with the states of their triggers. Only a flow needs those."""
    by_name: dict[str, list[Trigger]] = {}
    if not (model.discrete or model.process):
        for trigger in (trigger for group in groups for trigger in group.triggers):
            by_name.setdefault(trigger.name, []).append(trigger)
    if not by_name:
        return model, tuple(groups)
    queues = tuple(_queue(model, triggers, len(by_name) == 1) for triggers in by_name.values())
    rates = dict.fromkeys((name for queue in queues for name in queue.states), sympy.S.Zero)
    for slot in (slot for queue in queues for slot in queue.slots):
        if slot.countdown:
            rates[slot.countdown] = -Step(sympy.Symbol(slot.tally) - sympy.S.Half)
    armed = {queue.armed for queue in queues}
    states = tuple(replace(added_state(name), guess=float(name in armed)) for name in rates)
    model = replace(with_states(model, rates), queues=queues)
    return model, tuple(
        replace(g, states=g.states + states, events=(_arming(g, queues, start), *g.events))
        for g in groups
    )


def _queue(model: Model, triggers: Sequence[Trigger], alone: bool) -> Queue:
    """Return the least queue that serves one event's `triggers` in all the groups."""
    timed = any(not trigger.lag.is_zero for trigger in triggers)
    changing = {
        state
        for trigger in triggers
        for state, amount in trigger.amounts.items()
        if trigger.values_at_trigger and not names_in([amount]) <= set(model.static)
    }
    saved = tuple(state for state in model.states if state in changing)
    if alone and not timed:  # It acts at once, before anything can change.
        saved = ()
    capacity = max(trigger.capacity if trigger.persistent else 1 for trigger in triggers)
    return Queue(triggers[0].name, capacity if timed or saved else 1, timed, saved)


def _arming(group: Group, queues: Sequence[Queue], start: float) -> Event:
    armed = {queue.event: queue.armed for queue in queues}
    changes = {
        armed[trigger.name]: sympy.S.One if trigger.at_start else negation(trigger.condition)
        for trigger in group.triggers
    }
    return Event(ARMING, exact(start), changes)
