"""What initial formulas and events do to the states, as equations at the nodes of a path.

Each kind is one function in `KINDS`. Collocation takes its equations as residuals, and the
simulator solves them in turn, so a fit, a twin and a forecast all mean the same by it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from hpcva.problem.groups import SHIFT, Event, Phase
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.simulate.layout import HOLDS, Layout
from hpcva.simulate.periodic import cycling_states

BEFORE = "{} before"  # the name of a value at the node before
STEADY = "{} under steady dosing"
CASCADED = "{} after the cascade"


class Equations(NamedTuple):
    """Equations that hold at each of some nodes, in terms of what the vector holds.

    Attributes:
        residuals: For some states, what should be zero: the state less its new value.
        jump: The ordinal of an event, if the equations decide its jumps and not the states.
        cycle: The cycle of doses, if the equations use the states under steady dosing.
        cascade: The states from which triggered events go on, if the equations use their result.
    """

    nodes: Sequence[int]
    residuals: Mapping[str, sympy.Expr]
    jump: int | None = None
    cycle: tuple[Phase, ...] = ()
    cascade: tuple[sympy.Expr, ...] = ()


def just_before(layout: Layout, expression: sympy.Expr) -> sympy.Expr:
    """Return an expression in terms of what the vector holds, with the node before's states."""
    searched = layout.searched(expression)
    states = layout.problem.model.places.keys() & names_in([searched])
    return substituted(searched, {name: sympy.Symbol(BEFORE.format(name)) for name in states})


def _initial_formulas(layout: Layout) -> Iterator[Equations]:
    """An initial value that is a formula is decided at its group's first node."""
    for group, node in zip(layout.problem.groups, layout.nodes.first, strict=True):
        for state in group.states:
            if state.formula is not None:
                residual = layout.searched(sympy.Symbol(state.name) - state.formula)
                yield Equations([node], {state.name: residual})


def _events_at_known_times(layout: Layout) -> Iterator[Equations]:
    """A known time has a node on each side, and its events take every state across.

    Any events that they trigger follow at once.
    """
    for points in _points_of_like_events(layout):
        events = layout.nodes.events[points[0]]
        after = {name: just_before(layout, new) for name, new in _composed(layout, events).items()}
        cascade: tuple[sympy.Expr, ...] = ()
        if layout.problem.model.queues:
            cascade = tuple(after.values())
            after = {name: sympy.Symbol(CASCADED.format(name)) for name in after}
        residuals = {x: layout.searched(sympy.Symbol(x)) - new for x, new in after.items()}
        cycle = next((event.cycle for event in reversed(events) if event.cycle), ())
        nodes = layout.nodes.shown[points].tolist()
        yield Equations(nodes, residuals, cycle=cycle, cascade=cascade)


def _points_of_like_events(layout: Layout) -> Iterable[list[int]]:
    """Return the points that have events. Those that only shift the same registers go together."""
    alike = defaultdict(list)
    for point, events in layout.nodes.events.items():
        only_shifts = all(event.name == SHIFT for event in events)
        alike[tuple(tuple(e.changes) for e in events) if only_shifts else point].append(point)
    return alike.values()


def _composed(layout: Layout, events: Sequence[Event]) -> dict[str, sympy.Expr]:
    """Return each state after some events have acted in order, in terms of the states before."""
    model = layout.problem.model
    after = {name: sympy.Symbol(name) for name in model.states}
    for event in events:
        if event.cycle:
            after |= {name: sympy.Symbol(STEADY.format(name)) for name in cycling_states(model)}
        after |= {name: substituted(new, after) for name, new in event.changes.items()}
    return after


def _events_at_unknown_times(layout: Layout) -> Iterator[Equations]:
    """Of the nodes at which such an event may happen, the one that holds it decides its jumps."""
    for index, ordinal in layout.ordinals.items():
        event = layout.nodes.moving[index].event
        assert event is not None
        residuals = {}
        for name, new in event.changes.items():
            size = layout.searched(substituted(new - sympy.Symbol(name), {TIME: event.time}))
            jump = sympy.Symbol(layout.jumps[ordinal, name])
            residuals[name] = sympy.Symbol(HOLDS.format(ordinal)) * (jump - size)
        yield Equations(layout.nodes.candidates(index).tolist(), residuals, jump=ordinal)


KINDS = (_initial_formulas, _events_at_known_times, _events_at_unknown_times)
