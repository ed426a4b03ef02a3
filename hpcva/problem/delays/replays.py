"""Held inputs that are delayed by an unknown time, which events replay exactly.

Such an input's earlier value is a state with no rate. Each jump of the input, at the time tⱼ, is an
event at tⱼ + lag that sets the state. The jumps are known only with the data, so the states come
with the rewrite, and the events with the mesh.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.delays.memory import Memory
from hpcva.problem.delays.system import System
from hpcva.problem.groups import REPLAY, Event, Group
from hpcva.problem.model import MemoryRecord, Model, exact, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

_MOST_REPLAYS = 40  # in one group. Each adds an unknown at every node, so many are very slow.


def with_replaying_states(system: System, timeline: Timeline) -> System:
    """Return the system with a state in the place of each lagged input whose lag is unknown."""
    model = system.model
    replays = {
        x: each for x, each in model.lagged.items() if names_in([each.lag]) & {*model.static}
    }
    if not replays:
        return system
    model = replace(
        model,
        inputs=tuple(name for name in model.inputs if name not in replays),
        held=tuple(name for name in model.held if name not in replays),
        lagged={name: each for name, each in model.lagged.items() if name not in replays},
        replays=replays,
    )
    system = replace(system, model=model)
    for name, (source, _) in replays.items():
        memory = Memory(sympy.Symbol(name), {name: sympy.S.Zero}, {name: sympy.Symbol(source)})
        system = system.with_memory(memory, MemoryRecord(("model", "held")), timeline)
    return system


def replay_events(
    model: Model, group: Group, times: Floats, inputs: Callable[[Floats], Floats]
) -> tuple[Event, ...]:
    """Return the events that replay some `inputs`, which are level between increasing `times`."""
    events = []
    for state, (source, lag) in model.replays.items():
        levels = inputs((times[:-1] + times[1:]) / 2)[:, model.inputs.index(source)]
        own_lag = substituted(lag, group.values)
        for jump in np.flatnonzero(np.diff(levels)) + 1:
            time = exact(times[jump]) + own_lag
            events.append(Event(REPLAY, time, {state: exact(levels[jump])}, begun=exact(times[0])))
    return tuple(events)


def with_replays(problem: Problem) -> Problem:
    """Return a problem that has its meshes and its inputs, with the events that replay those.

    If they would be too many, approximants delay the inputs instead.
    """
    model = problem.model
    groups = []
    for group in problem.groups:
        inputs = partial(group.inputs_at, held=model.is_held)
        replays = replay_events(model, group, group.times, inputs)
        if len(replays) > _MOST_REPLAYS and problem.without_replays:
            return problem.with_memories_of(problem.without_replays())
        groups.append(replace(group, events=group.events + replays))
    return replace(problem, groups=tuple(groups))
