"""Write a system's events as entries with `when`, whose keys have the meanings of SBML's own."""

from typing import Any

from hpcva.formats.sbml.system import OdeSystem, SbmlEvent, as_value, as_values
from hpcva.problem.names import unused_name

_FIRST = 1e100  # a priority above any model's own


def triggered_entries(system: OdeSystem) -> dict[str, dict[str, Any]]:
    """Return the [events] of a system, which may gain states. Keys with no effect are left out."""
    entries = {}
    for name, event in system.events.items():
        waits = event.lag is not None or len(system.events) > 1  # between trigger and action
        changes = system.state_changes(event.values, keep_amounts=True)
        entry = entries[name] = _schedule(event, waits)
        if waits and event.values_at_trigger and any(map(system.varying_in, event.values.values())):
            entry["values"] = "trigger"
            if changes != event.values:
                changes, sequel = _in_two_steps(system, name, event)
                entries[f"{name}, in its volumes"] = sequel
        entry["set"] = as_values(changes)
    return entries


def _schedule(event: SbmlEvent, waits: bool) -> dict[str, Any]:
    """Return the keys that say when an event acts."""
    keys: dict[str, Any] = {"when": event.condition}
    if event.armed:
        keys["at_start"] = True
    if event.lag is not None:
        keys["lag"] = as_value(event.lag)
    if waits and not event.persistent:
        keys["persistent"] = False
    if event.priority is not None:
        keys["priority"] = as_value(event.priority)
    return keys


def _in_two_steps(
    system: OdeSystem, name: str, event: SbmlEvent
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the changes of an event that only hands its values on, and the event that sets them.

    The values are those of the trigger's time, but they meet the volumes and the amounts of the
    action's. So they pass through new states to a second event, which follows at once.
    """
    taken = {*system.declared, *system.definitions, *system.parameters, *system.amounts.values()}
    holders = {target: unused_name(f"{name}_sets_{target}", taken) for target in event.values}
    due = unused_name(f"{name}_is_due", taken)
    for state in (*holders.values(), due):
        system.rates[state] = "0"
        system.initial[state] = "0"
    handed = {holders[target]: value for target, value in event.values.items()}
    changes = system.state_changes(holders, keep_amounts=True)
    sequel = {"when": f"{due} > 0.5", "priority": _FIRST, "set": as_values(changes | {due: "0"})}
    return handed | {due: "1"}, sequel
