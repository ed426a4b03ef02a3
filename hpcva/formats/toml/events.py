"""The [events] table: doses, and other sudden changes of the states."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.scope import Scope
from hpcva.formats.toml.section import Section
from hpcva.formats.toml.timeline import read_time
from hpcva.formats.toml.variables import Fields
from hpcva.problem.groups import Event
from hpcva.problem.model import TIME, Model, exact, names_in, substituted
from hpcva.problem.timeline import Timeline

MAX_EVENTS = 10_000  # of one group
MAX_UNKNOWN_TIMES = 100
_EXAMPLE = "{ at = 12, add = { gut = 100 } }"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def read_events(
    tables: Sequence[Section],
    model: Model,
    timeline: Timeline,
    scope: Scope,
    values: Mapping[str, float],
) -> tuple[Event, ...]:
    """A group's, from the tables for all groups and for it alone. `values` are its known ones."""
    entries: dict[str, Fields] = {}
    for table in tables:
        for name, entry in table.tables(_EXAMPLE):
            entry.allow("at", "every", "count", "values", "add", "set")
            entries[name] = entries.get(name, {"": entry}) | dict.fromkeys(entry, entry)
        for name in table.values.keys() - set(table):  # switched off
            if entries.pop(name, None) is None and table is not tables[0]:
                raise table.error(name, f"there is no such event to drop. {suggest(name, entries)}")
    events: list[Event] = []
    for name, fields in entries.items():
        for event in _occurrences(name, fields, model, timeline, scope, values):
            events.append(event)
            if len(events) > MAX_EVENTS:
                raise fields[""].error(
                    None, f"this makes over {MAX_EVENTS:,} events. Use a held input."
                )
    if sum(not event.time.is_number for event in events) > MAX_UNKNOWN_TIMES:
        raise tables[0].error(
            None, f"over {MAX_UNKNOWN_TIMES} events have unknown times. Fix some."
        )
    return tuple(events)


def _occurrences(
    name: str,
    fields: Fields,
    model: Model,
    timeline: Timeline,
    scope: Scope,
    values: Mapping[str, float],
) -> Iterator[Event]:
    if "at" not in fields:
        raise fields[""].error(
            "at", "is missing. Give a time or a list, or a table's file or columns."
        )
    times = [substituted(_time(item, timeline, scope), values) for item in fields["at"].items("at")]
    lists = fields["values"].table("values") if "values" in fields else fields[""].table("values")
    columns = {f" {key}": [item.number(key) for item in lists.items(key)] for key in lists}
    for key in lists:
        if len(lists.items(key)) != len(times):
            raise lists.error(key, f"needs a value for each of the {len(times)} times. List them.")
    changes = _changes(fields, model, scope, list(lists))
    changes = {state: substituted(new, values) for state, new in changes.items()}
    if ("every" in fields) != ("count" in fields):
        raise fields.get("every", fields.get("count", fields[""])).error(
            None, "every and count go together. Give both."
        )
    every = fields["every"].duration("every") if "every" in fields else 0.0
    count = fields["count"].integer("count", 1, 1, MAX_EVENTS) if "count" in fields else 1
    for row, time in enumerate(times):
        if other := names_in([time]) - set(model.static):
            raise fields["at"].error(
                "at",
                f"depends on {min(other)}, and a time may depend on static unknowns alone. Events "
                "that a state sets off are not supported: give their times, or make those "
                "unknowns.",
            )
        if not time.is_number and (
            other := names_in(changes.values()) & {*model.varying, *model.inputs}
        ):
            raise fields["at"].error(
                "at",
                f"is unknown, so the amount cannot depend on {min(other)}. Use a static unknown.",
            )
        own = {key: column[row] for key, column in columns.items()}
        changed = {state: substituted(new, own) for state, new in changes.items()}
        if not all(e.is_real for e in (time, *changed.values()) if e.is_number):
            raise fields["at"].error(
                None, "a time or an amount is not a finite number. Check its values."
            )
        yield from (Event(name, time + exact(k * every), changed) for k in range(count))


def _time(item: Section, timeline: Timeline, scope: Scope) -> sympy.Expr:
    """With dates, a number or an expression counts the days since the start."""
    value = item.values["at"]
    if isinstance(value, datetime.date) or (isinstance(value, str) and _DATE.match(value)):
        return exact(read_time(timeline, item, "at"))
    return scope.expression(item, "at")


def _changes(fields: Fields, model: Model, scope: Scope, local: list[str]) -> dict[str, sympy.Expr]:
    changes: dict[str, sympy.Expr] = {}
    for key in fields.keys() & {"add", "set"}:
        table = fields[key].table(key, "{ gut = 100 }")
        for state in table:
            if state not in model.states:
                raise table.error(
                    state,
                    f"is not a state. {suggest(state, model.states, '')} To change a parameter at "
                    f"some time, write it with step({TIME} - time).",
                )
            if state in changes:
                raise table.error(state, "is both added to and set. Keep one of the two.")
            amount = scope.expression(table, state, local=local)
            changes[state] = amount + sympy.Symbol(state) if key == "add" else amount
    if not changes:
        raise fields[""].error(None, f"changes nothing. Give add or set, as in {_EXAMPLE}.")
    return {state: changes[state] for state in model.states if state in changes}
