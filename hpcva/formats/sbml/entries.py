"""Write a system's events as an input's [events].

Events at given times need no search for a crossing, and anneal better. So the events get `at` where
that means the same for every one of them, and otherwise they all get `when`.
"""

from collections.abc import Mapping
from typing import Any

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.formulas import constant_value, enclosed
from hpcva.formats.sbml.rivals import find_rivals, refuse_random_order
from hpcva.formats.sbml.system import OdeSystem, SbmlEvent, Values, as_value, as_values
from hpcva.formats.sbml.triggers import triggered_entries
from hpcva.problem.model import TIME

_DIGITS = 12  # to which two times agree if they differ only by rounding


def event_entries(
    system: OdeSystem, start: float, values: Mapping[str, str], lower_bounds: Mapping[str, float]
) -> dict[str, dict[str, Any]]:
    """Return the [events] of a run from `start`, with these values of some parameters.

    The parameters that have `lower_bounds` are unknown. The system may gain states.
    """
    known = ((name, _plain_time(system, event)) for name, event in system.events.items())
    times = {name: time for name, time in known if time is not None}
    moments = {
        name: _moment(system, system.events[name], time, start, values)
        for name, time in times.items()
    }
    rivals = list(find_rivals(system, moments))
    refuse_random_order(system, rivals, times.keys(), start, values)
    if rivals or len(times) < len(system.events):
        return triggered_entries(system)
    entries = {}
    for name, time in times.items():
        if entry := _timed_entry(system, system.events[name], time, start, values, lower_bounds):
            entries[name] = entry
    return entries


def _plain_time(system: OdeSystem, event: SbmlEvent) -> str | None:
    """Return an event's time, if it has no lag and its trigger is a rising line in time."""
    if event.inequality is None or event.lag is not None:
        return None
    high, low, _ = event.inequality
    if high == TIME:
        return None if system.varying_in(low) else low
    gap = f"{high} - {enclosed(low)}"
    if system.varying_in(gap) != {TIME}:
        return None
    try:
        at_zero = system.expand(gap, {TIME: "0"})
        at_t = system.expand(gap, {TIME: "(t + 0)"})
        slope = constant_value(f"({at_t} - ({at_zero})) / t")
    except ExpressionError:  # as for log(t), which has no value at zero
        return None
    if slope is None or slope <= 0:
        return None
    return f"-({at_zero}) / {slope!r}"


def _moment(
    system: OdeSystem, event: SbmlEvent, time: str, start: float, values: Mapping[str, str]
) -> tuple[float | str, bool]:
    """Return when an event comes at the model's own values, and whether it is just after then."""
    value = system.evaluate(time, values)
    if value is None:
        return time, event.strict
    if event.armed and value < start:
        return start, False
    return float(f"{value:.{_DIGITS}g}"), event.strict


def _timed_entry(
    system: OdeSystem,
    event: SbmlEvent,
    time: str,
    start: float,
    values: Mapping[str, str],
    lower_bounds: Mapping[str, float],
) -> dict[str, Any] | None:
    """Return an event's entry, or None if its trigger is true from the start and never fires."""
    known = system.evaluate(time, values, lower_bounds)
    changes = system.state_changes(event.values, keep_amounts=True)
    if known is None:
        if not event.armed and lower_bounds.get(time, start) <= start:
            changes = _only_after(start, time, event.strict, changes)
    elif not event.armed and (known < start or (known == start and not event.strict)):
        return None
    entry: dict[str, Any] = {"at": as_value(time) if known is None or known > start else start}
    if event.strict and (known is None or known >= start):
        entry["just_after"] = True
    return entry | {"set": as_values(changes)}


def _only_after(start: float, time: str, strict: bool, changes: Values) -> Values:
    """Return an event's changes, made void if its unknown time is too early for it to fire."""
    fires = f"step({time} - {start!r})" if strict else f"1 - step({start!r} - {enclosed(time)})"
    return {state: f"{state} + when({fires}, {new} - {state})" for state, new in changes.items()}
