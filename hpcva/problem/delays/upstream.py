"""What lies upstream of an expression, and a copy of that which runs a fixed time behind."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import sympy

from hpcva.problem.delays.system import System, mapped
from hpcva.problem.functions import Step, When
from hpcva.problem.groups import Event, Group, Trigger
from hpcva.problem.model import TIME, exact, names_in, substituted
from hpcva.problem.timeline import Timeline

Rewriting = Callable[[sympy.Expr], sympy.Expr]
_T = sympy.Symbol(TIME)


@dataclass(frozen=True)
class Upstream:
    """The states that an expression depends on, however indirectly, and all that moves them."""

    states: tuple[str, ...]
    expressions: tuple[sympy.Expr, ...]


def upstream_of(
    expression: sympy.Expr, system: Callable[[], System], rewriting: Rewriting = lambda x: x
) -> Upstream:
    """Follow an expression's states back. The `rewriting` of each may add states to the system."""
    expressions = [rewriting(expression)]
    found: set[str] = set()
    while new := names_in(expressions).intersection(system().model.states) - found:
        found |= new
        expressions += map(rewriting, dict.fromkeys(_moving(system(), new)))
    return Upstream(tuple(x for x in system().model.states if x in found), tuple(expressions))


def _moving(system: System, states: Collection[str]) -> Iterator[sympy.Expr]:
    """Yield the rates of some states, and the expressions of the events that change them."""
    model = system.model
    yield from (rate for x, rate in zip(model.states, model.rates, strict=True) if x in states)
    for group in system.groups:
        for event in group.events:
            yield from (new for x, new in event.changes.items() if x in states)
        for trigger in group.triggers:
            if not trigger.changes.keys().isdisjoint(states):
                yield from trigger.expressions


def acting_on(events: Iterable[Event], states: Collection[str], timeline: Timeline) -> list[Event]:
    """Return the events that change any of some states, from the start on."""
    earliest = timeline.start - timeline.resolution
    return [
        event
        for event in events
        if not event.changes.keys().isdisjoint(states)
        and not (event.time.is_number and event.time < earliest)
    ]


def postponed(event: Event, lag: sympy.Expr, changes: Mapping[str, sympy.Expr]) -> Event:
    """Return an event that follows another after a lag. A forecast knows of both or of neither."""
    begun = event.time if event.begun is None else event.begun
    return Event(event.name, event.time + lag, changes, begun=begun)


def has_begun(lag: sympy.Expr, timeline: Timeline) -> sympy.Expr:
    """Return the condition that a delay no longer reaches back before the start."""
    return Step(_T - lag - exact(timeline.start))


@dataclass(frozen=True)
class Copy:
    """States y(t) = x(t − lag), which obey the equations of x with everything shifted in time.

    They keep their initial values until the start plus the lag. This is the method of steps
    (Bellman, 1961), and is exact where the delayed value does not act on the states x themselves.

    Attributes:
        name: That of the memory which it is.
        lag: How far they run behind.
        states: The name of the copy of each state.
        meanings: What stands in the copy for each state, each input and time.
    """

    name: str
    lag: sympy.Expr
    states: Mapping[str, str]
    meanings: Mapping[str, sympy.Expr]

    def shifted(self, expression: sympy.Expr) -> sympy.Expr:
        return substituted(expression, self.meanings)

    def rate(self, original: sympy.Expr, timeline: Timeline) -> sympy.Expr:
        return When(has_begun(self.lag, timeline), self.shifted(original))

    def with_events(self, group: Group, rewriting: Rewriting, timeline: Timeline) -> Group:
        """Return a group with copies of the events that change the original states."""
        known = partial(substituted, meanings=group.values)

        def changes(original: Mapping[str, sympy.Expr]) -> dict[str, sympy.Expr]:
            kept = ((self.states[x], new) for x, new in original.items() if x in self.states)
            return {x: known(self.shifted(rewriting(new))) for x, new in kept}

        def copied(trigger: Trigger) -> Trigger:
            trigger = mapped(trigger, rewriting)
            shifted = mapped(trigger, lambda part: known(self.shifted(part)))
            begun = has_begun(known(self.lag), timeline)
            condition = begun * shifted.condition
            if not trigger.at_start:  # Until then it stays as it was at the start.
                first = substituted(trigger.condition, {**self.meanings, TIME: timeline.start})
                condition += (1 - begun) * known(first)
            name = f"{trigger.name}, as {self.name} repeats it"
            added = frozenset(self.states[x] for x in trigger.added if x in self.states)
            new = changes(trigger.changes)
            return replace(shifted, name=name, condition=condition, changes=new, added=added)

        events = acting_on(group.events, self.states, timeline)
        later = [postponed(event, known(self.lag), changes(event.changes)) for event in events]
        triggers = [x for x in group.triggers if not x.changes.keys().isdisjoint(self.states)]
        return replace(
            group,
            events=(*group.events, *later),
            triggers=(*group.triggers, *map(copied, triggers)),
        )
