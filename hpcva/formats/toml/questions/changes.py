"""A scenario's `changes`: for some time, a parameter, an unknown or an input is scaled or set."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import sympy

from hpcva.errors import suggest
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_time
from hpcva.problem.functions import Step
from hpcva.problem.indices import family_of
from hpcva.problem.model import TIME, exact
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Change
from hpcva.problem.timeline import Timeline

MAX_CHANGES = 30  # of one name in one scenario, each of which nests its expression deeper
_EXAMPLE = "{ from = 45, until = 60, scale = { beta = 0.5 } }"


class _Written(NamedTuple):
    """A change, with its span of time, and the table and the key that give it."""

    change: Change
    since: float
    until: float
    section: Section
    key: str


def read_changes(
    scenario: Section, document: Section, fit: Problem, span: Timeline
) -> list[Change]:
    """Read a scenario's changes within a `span` of time. The `document` has its elements."""
    names = _Changeable(document, fit)
    by_name: dict[str, list[_Written]] = defaultdict(list)
    for entry in numbered_entries(scenario, "changes", _EXAMPLE):
        entry.allow("from", "until", "scale", "set")
        since, until = _read_span(entry, span, fit.timeline)
        acting = _acting(since, until, span)
        tables = [entry.table(key, "{ beta = 0.5 }") for key in ("scale", "set")]
        if not any(map(list, tables)):
            raise entry.error(None, f"changes nothing. Give scale or set, as in {_EXAMPLE}.")
        for table, scales in zip(tables, (True, False), strict=True):
            for key, name, group in names.meant_by(table):
                change = Change(name, table.number(key), scales, acting, group)
                by_name[name].append(_Written(change, since, until, table, key))
    for written in by_name.values():
        _refuse_conflicts(written, span)
    return [each.change for written in by_name.values() for each in written]


def numbered_entries(section: Section, key: str, example: str) -> Iterator[Section]:
    """Yield the tables of a list, which messages know by their numbers, from 1."""
    for number, item in enumerate(section.items(key), start=1):
        name = f"{key}[{number}]"
        yield replace(item, values={name: item.values[key]}).table(name, example)


def _read_span(entry: Section, span: Timeline, fitted: Timeline) -> tuple[float, float]:
    start, end = map(span.label, (span.start, span.stop))
    if "from" not in entry:
        raise entry.error(
            "from",
            f"is missing. Give the time from which it acts: {start} for all the time, or "
            f"{fitted.label(fitted.stop)} for the time after the fit.",
        )
    since = read_time(span, entry, "from")
    if not span.start - span.resolution <= since < span.stop - span.resolution:
        raise entry.error(
            "from",
            f"{span.label(since)} is outside the time span, which runs from {start} to {end}. "
            "Move it, or set a later until at the top of the file.",
        )
    if "until" not in entry:
        return since, span.stop
    until = read_time(span, entry, "until")
    if until <= since + span.resolution:
        raise entry.error("until", f"must be later than from, which is {span.label(since)}.")
    return since, min(until, span.stop)


def _acting(since: float, until: float, span: Timeline) -> sympy.Expr:
    """Return 1 from one time until just before another. A change for all the time is a constant."""

    def passed(time: float) -> sympy.Expr:
        return Step(sympy.Symbol(TIME) - exact(time - span.resolution / 2))

    begun = sympy.S.One if since <= span.start + span.resolution else passed(since)
    return begun if until >= span.stop - span.resolution else begun * (1 - passed(until))


def _refuse_conflicts(written: list[_Written], span: Timeline) -> None:
    """Refuse changes of one name that overlap, unless both scale it, or both set one value."""
    if len(written) > MAX_CHANGES * len({each.change.group for each in written}):
        last = written[-1]
        raise last.section.error(
            last.key, f"has over {MAX_CHANGES} changes. Make it an input, and give a data file."
        )
    for first, second in combinations(written, 2):
        one, other = first.change, second.change
        since = max(first.since, second.since)
        until = min(first.until, second.until)
        together = one.group == other.group or None in (one.group, other.group)
        agree = one.scales == other.scales and (one.scales or one.number == other.number)
        if together and since < until - span.resolution and not agree:
            rival = ".".join([*first.section.path[-2:], first.key])
            raise second.section.error(
                second.key,
                f"conflicts with {rival} from {span.label(since)} to {span.label(until)}: a value "
                "that is set can have no other change then. End one before the other begins.",
            )


class _Changeable:
    """The names that a scenario may change, and the ways to write them."""

    def __init__(self, document: Section, fit: Problem) -> None:
        self._fit = fit
        entries = group_entries(document).values()
        tables = [
            each.table("parameters") for each in (document.table("model"), document, *entries)
        ]
        names = [name for table in (*tables, document.table("unknowns")) for name in table]
        self._names = dict.fromkeys([*names, *fit.model.given_inputs])
        self._families = defaultdict(list)
        for name in self._names:
            self._families[family_of(name)].append(name)

    def meant_by(self, table: Section) -> Iterator[tuple[str, str, int | None]]:
        """Yield each key of a table with each name that it stands for, and any one group.

        An element that has a key of its own is left out of its family.
        """
        indices = self._fit.model.indexing.labels
        own = {key: name_or_family(key, indices) for key in table}
        for key, name in own.items():
            if name in self._names:
                yield key, name, None
            elif name in self._families:
                elements = (x for x in self._families[name] if x not in own.values())
                yield from ((key, element, None) for element in elements)
            else:
                yield key, *self._of_one_group(table, key)

    def _of_one_group(self, table: Section, key: str) -> tuple[str, int]:
        for index, group in enumerate(self._fit.groups):
            name = key.removesuffix(group.labelled(""))
            if name != key and name in self._names:
                return name, index
        model = self._fit.model
        hint = suggest(key, self._names)
        if key in model.states:
            hint = "A state changes by an event: add one to this scenario's events."
        elif key in model.definitions:
            hint = "It is computed from others. Change one of those."
        raise table.error(key, f"is not a parameter, an unknown or an input. {hint}")
