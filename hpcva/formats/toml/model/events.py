"""The [events] table: doses, and other sudden changes of the states."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import sympy

from hpcva.errors import InputError, suggest
from hpcva.formats.toml.model.doses import Dose, DosingContext, expand_doses
from hpcva.formats.toml.model.fields import Fields
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.model.triggers import TRIGGER_KEYS, read_trigger
from hpcva.formats.toml.syntax.groups import group_entries, naming_group
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.groups import Event, Trigger
from hpcva.problem.model import TIME, Model, exact, is_declared, names_in, substituted
from hpcva.problem.timeline import Timeline

MAX_EVENTS = 10_000  # of one group
MAX_UNKNOWN_TIMES = 100  # of one group
MAX_TRIGGERS = 200  # of one group, all of which are looked at in every step
ROWS_BEFORE = "rows before"  # among the `values` of events from the data's own table
SCHEDULE_KEYS = ("lag", "rate", "every", "count", "steady")  # whose values may be expressions
_KEYS = ("at", "from", *SCHEDULE_KEYS, "just_after", "values", "add", "set", "reset")
_FLAGS = ("at_start", "persistent")  # for which false is a value, and not the lack of one
_INSTANT = 1e-9  # of the timeline's length: a delay too short to matter
_INSTANT_RESOLUTIONS = 10  # the least such delay, whose two ends the mesh can still tell apart
_EXAMPLE = "{ at = 12, add = { gut = 100 } }"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def read_events(
    tables: Sequence[Section], scope: Scope, values: Mapping[str, float], setting: DosingContext
) -> tuple[Event, ...]:
    """Return one group's timed events, given the [events] for all groups and then its own.

    The group's known `values` are written out in their expressions.
    """
    doses: list[Dose] = []
    count = 0
    for name, fields in _entries(tables).items():
        if "when" in fields:
            continue
        for dose in _Entry(name, fields, scope, values, setting).doses():
            doses.append(dose)
            count += dose.count
            if count > MAX_EVENTS:
                raise dose.entry.error(
                    None, f"this makes over {MAX_EVENTS:,} events. Use a held input."
                )
    events = expand_doses(doses, setting)
    if sum(not event.time.is_number for event in events) > MAX_UNKNOWN_TIMES:
        raise tables[0].error(
            None, f"over {MAX_UNKNOWN_TIMES} events have unknown times. Fix some."
        )
    return tuple(events)


def read_triggers(
    tables: Sequence[Section], scope: Scope, values: Mapping[str, float], model: Model
) -> tuple[Trigger, ...]:
    """Return one group's events that a condition triggers, from the same tables."""
    entries = {name: fields for name, fields in _entries(tables).items() if "when" in fields}
    if len(entries) > MAX_TRIGGERS:
        raise tables[0].error(None, f"over {MAX_TRIGGERS} events have a condition. Join some.")
    return tuple(
        read_trigger(name, fields, _read_changes(fields, model, scope, []), scope, values)
        for name, fields in entries.items()
    )


def infused_states(document: Section) -> set[str]:
    """Return the states to which an event of any group adds at a `rate`."""
    states: set[str] = set()
    for group in group_entries(document).values():
        for fields in _entries([document.table("events"), group.table("events")]).values():
            if "rate" in fields and "add" in fields:
                states.update(fields["add"].table("add", "{ gut = 100 }"))
    return states


def _entries(tables: Sequence[Section]) -> dict[str, Fields]:
    """Return the fields of each event, with later tables overriding earlier ones key by key.

    The field "" is the entry that first named the event, which messages about all of it point to.
    """
    entries: dict[str, Fields] = {}
    for table in tables:
        for name, entry in table.tables(_EXAMPLE):
            if "delay" in entry:  # as SBML calls it
                raise entry.error("delay", "is called lag in an event. Rename it.")
            entry.allow(*_KEYS, *TRIGGER_KEYS)
            keys = [key for key in entry.values if key in entry or key in _FLAGS]
            entries[name] = entries.get(name, {"": entry}) | dict.fromkeys(keys, entry)
        switched_off = table.values.keys() - set(table)
        for name in switched_off:
            if entries.pop(name, None) is None and table is not tables[0]:
                raise table.error(name, f"there is no such event to drop. {suggest(name, entries)}")
    return entries


class _Entry:
    """One entry of [events], as it applies to one group.

    Each time in its `at` is a row. Its `values` are columns, which its expressions may use by name.
    """

    def __init__(
        self,
        name: str,
        fields: Fields,
        scope: Scope,
        known: Mapping[str, float],
        setting: DosingContext,
    ) -> None:
        self._name = name
        self._fields = fields
        self._setting = setting
        if "at" not in fields:
            raise fields[""].error(
                "at", "is missing. Give a time or a list, a table's file or columns, or when."
            )
        times = (_read_at(item, setting.timeline, scope) for item in fields["at"].items("at"))
        self._times = [substituted(time, known) for time in times]
        lists = self._section("values").table("values")
        self._columns = {
            f" {key}": [item.number(key) for item in lists.items(key)] for key in lists
        }
        for key in lists:
            if len(lists.items(key)) != len(self._times):
                raise lists.error(
                    key, f"needs a value for each of the {len(self._times)} times. List them."
                )
        changes = _read_changes(fields, setting.model, scope, list(lists))
        self._changes = {state: substituted(new, known) for state, new in changes.items()}
        self._schedule = {
            key: substituted(self._expression(key, scope, list(lists)), known)
            for key in SCHEDULE_KEYS
            if key in fields
        }
        self._check_keys()

    def doses(self) -> Iterator[Dose]:
        """Yield a dose for each row."""
        timeline = self._setting.timeline
        earliest = -math.inf
        if "from" in self._fields:
            earliest = read_time(timeline, self._fields["from"], "from") - timeline.resolution
        for row, time in enumerate(self._times):
            row_values = {key: column[row] for key, column in self._columns.items()}
            changes = {state: substituted(new, row_values) for state, new in self._changes.items()}
            if not all(new.is_real for new in changes.values() if new.is_number):
                raise self._error("at", row, "an amount is not a finite number. Check its values.")
            count = self._count(row, row_values)
            steady = self._steady(row, row_values)
            yield Dose(
                name=self._name,
                entry=self._fields[""],
                time=self._checked_time("at", row, time),
                changes=changes,
                lag=self._checked_time("lag", row, self._value("lag", row_values))
                + self._just_after(),
                duration=self._duration(row, row_values),
                every=self._every(row, row_values) if count > 1 or steady else sympy.S.Zero,
                count=count,
                steady=steady,
                reset=self._section("reset").flag("reset"),
                earliest=earliest,
                rows_before=row_values.get(f" {ROWS_BEFORE}"),
            )

    def _section(self, key: str) -> Section:
        """Return the entry that gives a key, or else the event's first entry."""
        return self._fields.get(key, self._fields[""])

    def _expression(self, key: str, scope: Scope, local: list[str]) -> sympy.Expr:
        if self._fields[key].values[key] is True and key == "steady":
            return sympy.S.One
        return scope.expression(self._fields[key], key, local=local)

    def _value(self, key: str, row_values: Mapping[str, float], default: int = 0) -> sympy.Expr:
        """Return the value in one row of a key of the schedule."""
        return substituted(self._schedule.get(key, sympy.Integer(default)), row_values)

    def _check_keys(self) -> None:
        """Refuse keys that do not go together, or that a map cannot have."""
        fields = self._fields
        for key in TRIGGER_KEYS:
            if key in fields:
                raise fields[key].error(key, "is for an event that has when. Remove it.")
        if "every" in fields and not fields.keys() & {"count", "steady"}:
            raise fields["every"].error(None, "every and count go together. Give both.")
        if "rate" in fields and ("set" in fields or "add" not in fields):
            raise fields["rate"].error("rate", "is for an amount to add. Remove it, or set.")
        for key in ("rate", "steady", "just_after"):
            if key in fields and self._setting.model.discrete:
                raise fields[key].error(
                    key, "needs time to pass between a map's steps. Remove it, or list the doses."
                )

    def _checked_time(self, key: str, row: int, value: sympy.Expr) -> sympy.Expr:
        """Return a time or a duration, which may depend on static unknowns alone."""
        bounds = self._setting.bounds
        ranges = {name: bounds[name] for name in names_in([value]) if name in bounds}
        value = substituted(
            value, {name: low for name, (low, high) in ranges.items() if low == high}
        )
        if not value.is_number:
            self._check_unknown_time(key, value)
        elif not value.is_real:
            raise self._error(key, row, "a time is not a finite number. Check its values.")
        return value

    def _check_unknown_time(self, key: str, value: sympy.Expr) -> None:
        model = self._setting.model
        if other := names_in([value]) - set(model.static):
            raise self._section(key).error(
                key,
                f"depends on {min(other)}, and a time may depend on static unknowns alone. For an "
                'event that a state triggers, write a condition, as in when = "h > 8".',
            )
        if changing := names_in(self._changes.values()) & {*model.varying, *model.inputs}:
            raise self._section(key).error(
                key,
                f"is unknown, so no amount can depend on {min(changing)}. Use a static unknown.",
            )

    def _just_after(self) -> sympy.Expr:
        """Return the instant by which `just_after` delays the event, or zero without that key."""
        if not self._section("just_after").flag("just_after"):
            return sympy.S.Zero
        timeline = self._setting.timeline
        return exact(max(_INSTANT * timeline.length, _INSTANT_RESOLUTIONS * timeline.resolution))

    def _count(self, row: int, row_values: Mapping[str, float]) -> int:
        count = self._value("count", row_values, 1)
        if not (count.is_number and count.is_real and count >= 1 and float(count).is_integer()):
            raise self._error("count", row, "must be a known whole number, from 1. Correct it.")
        return int(count)

    def _steady(self, row: int, row_values: Mapping[str, float]) -> bool:
        steady = self._value("steady", row_values)
        if steady not in (0, 1):
            raise self._error(
                "steady",
                row,
                "must be 0 or 1. Steady states that add up, as with SS = 2, are not supported: "
                "list enough of the earlier doses instead.",
            )
        return steady == 1

    def _every(self, row: int, row_values: Mapping[str, float]) -> sympy.Expr:
        every = self._checked_time("every", row, self._value("every", row_values))
        if not self._setting.extremes(every)[0] > 0:
            raise self._error(
                "every",
                row,
                "must be above zero: every and count go together, as II and ADDL do. Give it.",
            )
        return every

    def _duration(self, row: int, row_values: Mapping[str, float]) -> sympy.Expr:
        """Return the length of an infusion, which is its amount over its rate. A bolus has 0."""
        rate = self._value("rate", row_values)
        if rate.is_zero or rate.has(sympy.zoo):
            return sympy.S.Zero
        amounts = {new - sympy.Symbol(state) for state, new in self._changes.items()}
        if len(amounts) > 1:
            raise self._error("rate", row, "is that of one amount. Give each amount its own event.")
        # Divided before the row's values go in, so that AMT / (AMT / D) is D in every row.
        quotient = amounts.pop() / self._schedule["rate"]
        duration = self._checked_time("rate", row, substituted(quotient, row_values))
        if self._setting.extremes(duration)[0] < 0:
            raise self._error(
                "rate",
                row,
                "may be negative. NONMEM's RATE of -1 or -2 stands for a rate or a duration of the "
                'model: pick those rows with where, and write rate = "R" or "AMT / D". Otherwise '
                "narrow the bounds of its unknowns.",
            )
        return duration

    def _error(self, key: str, row: int, message: str) -> InputError:
        time = self._times[row]
        when = self._setting.timeline.label(float(time)) if time.is_real else time
        path = self._fields["at"].path
        whose = naming_group("of", path[1] if path[0] == "group" else "")
        return self._section(key).error(key, f"for the event{whose} at {when}, {message}")


def _read_at(item: Section, timeline: Timeline, scope: Scope) -> sympy.Expr:
    """Read one item of `at`. With dates, a number or an expression counts days since the start."""
    value = item.values["at"]
    if isinstance(value, datetime.date) or (isinstance(value, str) and _DATE.match(value)):
        return exact(read_time(timeline, item, "at"))
    return scope.expression(item, "at")


def _read_changes(
    fields: Fields, model: Model, scope: Scope, local: list[str]
) -> dict[str, sympy.Expr]:
    """Read `add` and `set` as each state's new value, in the order of the model's states."""
    changes: dict[str, sympy.Expr] = {}
    for key in fields.keys() & {"add", "set"}:
        table = fields[key].table(key, "{ gut = 100 }")
        for state in table:
            if state not in model.places or not is_declared(state):
                states = filter(is_declared, model.states)
                raise table.error(
                    state,
                    f"is not a state. {suggest(state, states, '')} To change a parameter at "
                    f"some time, write it with step({TIME} - time).",
                )
            if state in changes:
                raise table.error(state, "is both added to and set. Keep one of the two.")
            amount = scope.expression(table, state, local=local)
            changes[state] = amount + sympy.Symbol(state) if key == "add" else amount
    if not changes and "reset" not in fields:
        raise fields[""].error(None, f"changes nothing. Give add or set, as in {_EXAMPLE}.")
    return {state: changes[state] for state in sorted(changes, key=model.places.__getitem__)}
