"""What an input's model would report at its own values: a twin's truth, or else its parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hpcva.arrays import Floats
from hpcva.formats.toml.expansion.index_tables import with_index_tables
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.inputs import Inputs, read_inputs, with_groups
from hpcva.formats.toml.model.closed_days import DAYS
from hpcva.formats.toml.model.declarations import read_scopes
from hpcva.formats.toml.model.variables import read_unknowns
from hpcva.formats.toml.syntax.dotted_keys import as_option
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.twin.truth import Truth
from hpcva.problem.model import substituted
from hpcva.simulate.layout import Layout
from hpcva.simulate.twin import with_memories_filled

if TYPE_CHECKING:
    import pandas


def own_inputs(name: str, document: Section, frame: "pandas.DataFrame | None" = None) -> Inputs:
    """Read an input for a run at its own values. Unless it is a twin, it then has no unknowns."""
    if frame is None and "data" not in document:
        return read_inputs(name, _changed(document, {("start",): False}))
    document, _, cautions = with_groups(document, frame)
    inputs = read_inputs(name, _all_known(document), frame)
    states = [state for group in inputs.problem.groups for state in group.states]
    for state in states:
        if state.formula is None and state.initial[0] < state.initial[1]:
            raise document.table("states").error(
                state.name,
                "has no one initial value to integrate from. Give one, as in "
                f"{as_option(('states', state.name, 'initial'), 1)}.",
            )
    return replace(inputs, cautions=list(dict.fromkeys(cautions + inputs.cautions)))


def own_run(inputs: Inputs) -> tuple[Floats, Floats]:
    """Return the run of some `own_inputs`, and each observation's value in it."""
    if inputs.twin is not None:
        run, reports = inputs.twin.expected()
    else:
        run, reports = Truth(inputs.document, inputs.problem).run(Layout(inputs.problem))
    return with_memories_filled(inputs.problem, run), reports


def given_effects(document: Section) -> tuple[Section, dict[str, float]]:
    """Return the document without the weekday effects that [parameters] gives, and those.

    One may be written as "cases.Mon", or as the key Mon of a table `cases`.
    """
    elements = with_elements(with_index_tables(document)[0])
    parameters = elements.table("parameters")
    effects: dict[str, float] = {}
    written: set[str] = set()  # their keys, which may be those of families
    for series, entry in elements.table("measurements").tables():
        if not entry.flag("weekday"):
            continue
        if isinstance(parameters.values.get(series), Mapping):
            days = parameters.table(series).allow(*DAYS)
            effects |= {f"{series}.{day}": days.number(day) for day in days}
            written.add(parameters.written_key(series))
        for name in {f"{series}.{day}" for day in DAYS} & parameters.values.keys():
            effects[name] = parameters.number(name)
            written.add(parameters.written_key(name))
    if not effects:
        return document, {}
    others = document.table("parameters").without(*written)
    return replace(document, values={**document.values, "parameters": others}), effects


def prior_costs(document: Section, inputs: Inputs) -> Iterator[float]:
    """Yield the prior's cost of each value of a static unknown that is not pooled or fixed."""
    own = with_elements(inputs.document)
    entries = group_entries(own)
    scope = read_scopes(own, entries, own.table("twin").table("truth"))[0]
    group_tables = [entry.table("parameters") for entry in entries.values()]
    unknowns = with_elements(with_index_tables(document)[0]).table("unknowns")
    _, static = read_unknowns(unknowns, "" not in entries)
    for unknown in static:
        if not (unknown.prior and unknown.width and unknown.name in scope):
            continue
        groups = list(range(len(entries)))
        if not unknown.each:  # It counts once, in a group that puts no value in its place.
            groups = [g for g in groups if unknown.name not in group_tables[g]][:1]
        for group in groups:
            value = substituted(scope[unknown.name], scope.values_in(group))
            if value.is_number:
                yield unknown.prior.cost(float(value), unknown.bounds)


def _all_known(document: Section) -> Section:
    """Return the document with no unknowns, and a scheme whose mesh and totals miss nothing."""
    changes: dict[tuple[str, ...], Any] = {
        (key,): False for key in ("unknowns", "start", "forecast")
    }
    if not document.table("model").flag("discrete"):
        changes["anneal", "scheme"] = "flow"
        changes["anneal", "hessian"] = "gauss-newton"
    elements = with_elements(document)
    for name in elements.constants & set(elements.table("parameters")):
        changes["model", "parameters", name] = 0  # declared, since only the unknowns may use it
    common = {*elements.table("parameters"), *elements.table("model").table("parameters")}
    group_tables = [entry.table("parameters") for entry in group_entries(elements).values()]
    for name, entry in elements.table("unknowns").tables():
        if name in common or all(name in table for table in group_tables):
            continue
        low, high = entry.interval("bounds")
        if low < high:
            raise elements.table("unknowns").error(
                name,
                "has no value to integrate with. Give one in [parameters], or as in "
                f"{as_option(('parameters', name), 1)}. A fit ignores it.",
            )
        changes["parameters", name] = low
    return _changed(document, changes)


def _changed(document: Section, changes: dict[tuple[str, ...], Any]) -> Section:
    return with_changes(document, changes.items(), document.origin())
