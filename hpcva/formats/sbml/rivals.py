"""Find the *rivals* among events: those that may be due at once, and whose order could matter."""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.system import OdeSystem, SbmlEvent, Values


class _Footprint(NamedTuple):
    """The names that an event has to do with.

    Attributes:
        written: The states that it changes.
        watched: What decides whether it is due, and how urgently.
        used: All that it reads or changes.
    """

    written: set[str]
    watched: set[str]
    used: set[str]


def find_rivals(system: OdeSystem, moments: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    """Yield each pair of rivals. Two events whose `moments` are known and differ are none.

    Their order could matter if one changes what the other uses, itself or through further events.
    """
    own = {name: _footprint(system, event) for name, event in system.events.items()}
    reach = {name: _with_consequences(first, own.values()) for name, first in own.items()}
    for first, second in combinations(system.events, 2):
        if first in moments and second in moments and moments[first] != moments[second]:
            continue
        if reach[first].written & reach[second].used or reach[second].written & reach[first].used:
            yield first, second


def refuse_random_order(
    system: OdeSystem,
    rivals: Collection[tuple[str, str]],
    timed: Collection[str],
    start: float,
    values: Mapping[str, str],
) -> None:
    """Refuse rivals of one priority, since SBML puts those in a random order.

    Priorities are compared at the start, and as each event would leave them if it acted then. The
    second is not done for two `timed` events, which cannot meet again and again.
    """
    if not rivals:
        return
    at_start = _priorities(system, {}, start, values)
    later = [_priorities(system, event.values, start, values) for event in system.events.values()]
    for first, second in rivals:
        if first not in at_start or second not in at_start:
            continue
        cases = [at_start] if first in timed and second in timed else [at_start, *later]
        if any(priorities[first] == priorities[second] for priorities in cases):
            raise ExpressionError(
                f"a random order of events is not supported, and {first} and {second} bear on "
                "each other and may have one priority. Give them different priorities."
            )


def _footprint(system: OdeSystem, event: SbmlEvent) -> _Footprint:
    changes = system.state_changes(event.values, keep_amounts=True)
    watched = system.dependencies(event.condition) | system.dependencies(event.priority or "")
    read = map(system.dependencies, [*changes.values(), event.lag or ""])
    return _Footprint(set(changes), watched, watched.union(changes, *read))


def _with_consequences(first: _Footprint, events: Collection[_Footprint]) -> _Footprint:
    """Return the footprint of an event, and of all that it may trigger, cancel or reorder."""
    written = set(first.written)
    used = set(first.used)
    while stirred := [event for event in events if event.watched & written]:
        events = [event for event in events if not event.watched & written]
        written.update(*(event.written for event in stirred))
        used.update(*(event.used for event in stirred))
    return _Footprint(written, first.watched, used)


def _priorities(
    system: OdeSystem, changes: Values, start: float, values: Mapping[str, str]
) -> dict[str, float | str]:
    """Return each priority after some changes at the start. One with no value stays a text."""
    priorities: dict[str, float | str] = {}
    for name, event in system.events.items():
        if event.priority is not None:
            text = system.expand(event.priority, changes)
            value = system.initial_value(text, values, start)
            priorities[name] = text if value is None else value
    return priorities
