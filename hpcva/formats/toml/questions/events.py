"""A scenario's `events`, which add to the input's own, or replace, alter or drop them by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.expansion.group_tables import written_out
from hpcva.formats.toml.questions.changes import numbered_entries
from hpcva.formats.toml.questions.grafting import origin_in, with_table
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.groups import Event, Group, Trigger
from hpcva.problem.indices import family_of
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline

_TIMES = ("at", "when", "file")  # the keys by which an entry has times of its own
_EXAMPLE = "{ at = 12, add = { gut = 100 } }"
_MARK = "_in_scenario"  # ends the name of each of a scenario's events


class ScenarioEvents:
    """The events of one scenario, beside those of the fit's `document` as it was written."""

    def __init__(self, scenario: Section, document: Section) -> None:
        self._table = _as_table(scenario)
        self._document = document
        groups = (entry for _, entry in document.table("group").tables())
        self._tables = [each.table("events") for each in (document, *groups)]
        known = dict.fromkeys(name for table in self._tables for name in table)
        self._replaced = {family_of(name) for name in self._table.values if name in known}
        for name in self._table.values.keys() - set(self._table) - known.keys():
            raise self._table.error(name, f"there is no such event to drop. {suggest(name, known)}")

    def written_in(self, with_baseline: bool) -> Section:
        """Return the document with these events. `with_baseline`, it keeps those they replace."""
        document = self._document
        if not self._table.values:
            return document
        common, *own = (self._merged(table, with_baseline) for table in self._tables)
        origins = {_marked(name): origin_in(self._table, name) for name in self._table}
        groups = document.table("group")
        entries = zip(groups.tables(), own, strict=True)
        values = {label: {**entry.values, "events": events} for (label, entry), events in entries}
        if values:
            document = with_table(document, "group", values, {})
        return written_out(with_table(document, "events", common, origins), None)[0]

    def own_names(self, problem: Problem) -> frozenset[str]:
        """Return the names that these events have in a problem."""
        events = (event for group in problem.groups for event in group.all_events)
        return frozenset(event.name for event in events if _MARK in event.name)

    def check_times(self, problem: Problem, span: Timeline) -> None:
        """Refuse an event that comes before the span of time, or never within it."""
        for name in self._table:
            mark = family_of(_marked(name))
            events = (x for group in problem.groups for x in group.events)
            own = [x.time for x in events if family_of(x.name) == mark]
            known = [float(time) for time in own if time.is_number]
            has_trigger = any(family_of(x.name) == mark for x in problem.triggers)
            first = min(known, default=span.start if own or has_trigger else float("inf"))
            if not span.start - span.resolution <= first <= span.stop + span.resolution:
                raise self._table.error(
                    name,
                    f"is outside the time span, which runs from {span.label(span.start)} to "
                    f"{span.label(span.stop)}. Move it, or set a later until.",
                )

    def switched(self, problem: Problem, switch: sympy.Symbol) -> Problem:
        """Return a problem in which these events act if a `switch` is 1, and their rivals if 0."""

        def acting(event: Event | Trigger) -> sympy.Expr:
            if _MARK in event.name:
                return switch
            return 1 - switch if family_of(event.name) in self._replaced else sympy.S.One

        def switched_in(group: Group) -> Group:
            events = (replace(x, changes=_gated(x.changes, acting(x))) for x in group.events)
            triggers = (replace(x, condition=x.condition * acting(x)) for x in group.triggers)
            return replace(group, events=tuple(events), triggers=tuple(triggers))

        entries = [entry for table in (self._table, *self._tables) for _, entry in table.tables()]
        if self._table.values and any(entry.flag("reset") for entry in entries):
            raise self._table.error(None, "cannot go with a reset in a random model. Use set.")
        return replace(problem, groups=tuple(map(switched_in, problem.groups)))

    def _merged(self, table: Section, with_baseline: bool) -> dict[str, Any]:
        """Return one of the input's tables of events, with the scenario's.

        An entry that has no times of its own alters its namesake key by key, in every group.
        """
        is_common = table is self._tables[0]
        values = dict(table.values) if with_baseline else table.without(*self._table.values)
        for name, entry in self._table.tables(_EXAMPLE):
            if any(key in entry for key in _TIMES) or family_of(name) not in self._replaced:
                values |= {_marked(name): entry.values} if is_common else {}
            elif name in table:
                values[_marked(name)] = {**table.table(name).values, **entry.values}
            elif name in table.values:
                values[_marked(name)] = False
        return values


def _as_table(scenario: Section) -> Section:
    """Return a scenario's events by name. Those in a list are numbered."""
    if not isinstance(scenario.values.get("events"), list):
        return scenario.table("events", f"{{ dose = {_EXAMPLE} }}")
    entries = enumerate(numbered_entries(scenario, "events", _EXAMPLE), start=1)
    values = {f"number_{number}": entry.values for number, entry in entries}
    return replace(scenario, values=values, path=(*scenario.path, "events"))


def _marked(name: str) -> str:
    family, bracket, subscripts = name.partition("[")
    return f"{family}{_MARK}{bracket}{subscripts}"


def _gated(changes: Mapping[str, sympy.Expr], acting: sympy.Expr) -> dict[str, sympy.Expr]:
    return {x: acting * new + (1 - acting) * sympy.Symbol(x) for x, new in changes.items()}
