"""The names that an input declares, checked and gathered into its scopes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

from hpcva.formats.tokens import NAME
from hpcva.formats.toml.model.flow_ends import state_names
from hpcva.formats.toml.model.histories import history_places
from hpcva.formats.toml.model.order_of_use import Given, Place
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.model.workload import may_have_delay
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import year_of
from hpcva.problem.model import TIME
from hpcva.problem.questions import Change
from hpcva.problem.variance_parameters import label_of

MAX_STATES = 20_000
MAX_NAMES = 300_000
_MAX_NAME_LENGTH = 100
_MODEL_KEYS = (
    *("equations", "definitions", "parameters", "inputs", "held", "discrete", "units"),
    *("flows", "demographic", "diffusion", "euler", "history", "delay_order", "indices"),
)


def read_scopes(
    document: Section,
    groups: Mapping[str, Section],
    truth: Section | None = None,
    changes: Sequence[Change] = (),
) -> tuple[Scope, Scope | None]:
    """Return the scope of the model, and that in which it rests before the start, if it does.

    These are the estimator's scopes, in which the unknowns are free. With a twin's `truth`, only
    the states and the measured inputs are free. A scenario's `changes` begin after any rest.
    """
    model = document.table("model")
    model.allow(*_MODEL_KEYS)
    equations = model.table("equations")
    unknowns = document.table("unknowns")
    states = state_names(model)
    flows = model.table("flows")
    if not 0 < len(states) <= MAX_STATES:
        raise document.error(
            "model",
            f"needs 1 to {MAX_STATES:,} equations. Name a model, or add [model.equations].",
        )
    inputs = model.texts("inputs")
    definitions = model.table("definitions")
    common = _places(model.table("parameters"), document.table("parameters"))
    by_group = [_places(entry.table("parameters")) for entry in groups.values()]
    declared: dict[str, tuple[Section, str]] = {}
    for places in (*by_group, common, _places(unknowns)):
        declared |= places
    _check_names(
        [("a state", name, equations, name) for name in equations]
        + [("a flow", name, flows, name) for name in flows]
        + [("an input", name, model, "inputs") for name in inputs]
        + [("a definition", name, definitions, name) for name in definitions]
        + [("a parameter", name, *place) for name, place in declared.items()]
        + [("a state", name, *place) for name, place in _places_of_ends(model).items()],
        indexed="indices" in model,
    )

    estimated = dict.fromkeys(unknowns if truth is None else ())
    defaults = {name: place for name, place in common.items() if name not in estimated}
    given: Given = {
        name: [places.get(name, defaults.get(name)) for places in by_group] for name in declared
    }
    simulated = dict.fromkeys(inputs if truth is not None and "data" not in document else ())
    if truth is not None:
        sizes = _estimated_sizes(model) if "twin" in document else []
        needed = [*unknowns, *simulated, *sizes]
        given |= _true_values(_with_labels(truth, sizes), list(groups), given, by_group, needed)
    for name, given_places in given.items():
        if name not in estimated:
            _check_every_group_has(name, given_places, groups)
    given = {name: places for name, places in given.items() if any(places)}
    given |= {name: [(definitions, name)] for name in definitions}
    given |= {name: [(entry, "rate")] for name, entry in flows.tables()}

    free = [*states, *(name for name in inputs if name not in simulated), *estimated]
    year = year_of(document.table("time"))
    closed = {name: [value] * len(groups) for name, value in _closed_unknowns(unknowns).items()}
    varying = [name for name in unknowns if _is_varying(unknowns.values[name])]
    histories = history_places(document, groups, states, [*definitions, *flows, *inputs, *varying])
    mentions_delay = may_have_delay(document)
    driven = [*simulated, *varying] if truth is not None and mentions_delay else []
    scope_with = partial(
        Scope, free, year=year, states=states, closed=closed, histories=histories, driven=driven
    )
    random = model.flag("demographic") or "euler" in model
    random |= any("noise" in entry for _, entry in flows.tables())
    moved = list(flows) if random and mentions_delay else []
    running_scope = partial(scope_with, given, moved=moved, changes=changes, groups=len(groups))
    if "steady_state" not in document:
        return running_scope(), None
    resting = document.table("steady_state").allow("parameters").table("parameters")
    resting.allow(*declared, *inputs)
    at_rest: Given = given.copy()
    at_rest |= {name: [(resting, name)] for name in resting}
    resting_scope = scope_with(at_rest, mark="at rest ")
    before = {name: resting_scope[name] for name in resting} if mentions_delay else {}
    return running_scope(at_rest=before), resting_scope


def _is_varying(entry: object) -> bool:
    return isinstance(entry, Mapping) and entry.get("varying") is True


def _places_of_ends(model: Section) -> dict[str, tuple[Section, str]]:
    """Return where a flow names each state that has no equation."""
    entries = (entry for _, entry in model.table("flows").tables())
    places = ((entry, key) for entry in entries for key in ("from", "to") if key in entry)
    named = {entry.text(key): (entry, key) for entry, key in places}
    return {name: place for name, place in named.items() if name not in model.table("equations")}


def _estimated_sizes(model: Section) -> list[str]:
    """Return the labels of the sizes of the process's noise that are to be estimated."""
    diffusion = model.table("diffusion").values
    sizes = {label_of(name, "diffusion"): size for name, size in diffusion.items()}
    for name, entry in model.table("flows").tables():
        sizes[label_of(name, "noise")] = entry.values.get("noise")
    return [label for label, size in sizes.items() if size == "estimate"]


def _with_labels(truth: Section, labels: list[str]) -> Section:
    """Return the table with each label as one key, even if it is written x.diffusion, unquoted."""
    owners = {label.rpartition(".")[0] for label in labels}
    values: dict[str, object] = {}
    for name, value in truth.values.items():
        if name in owners and isinstance(value, Mapping):
            values |= {label_of(name, key): inner for key, inner in value.items()}
        else:
            values[name] = value
    return replace(truth, values=values)


def _check_every_group_has(name: str, places: list[Place], groups: Mapping[str, Section]) -> None:
    """Refuse a known parameter that some groups give and others lack."""
    if None not in places:
        return
    lacking = list(groups.values())[places.index(None)].table("parameters")
    other = next(label for label, place in zip(groups, places, strict=True) if place)
    raise lacking.error(
        name,
        f"is missing, though group {other!r} has it. Give it, or a value for all in [parameters].",
    )


def _closed_unknowns(unknowns: Section) -> dict[str, float]:
    """Return the unknowns whose two bounds are one number. Their own reader finds any mistake."""
    values = {}
    for name in unknowns:
        match unknowns.values[name]:
            case {"bounds": [int() | float() as low, high]} if low == high:
                values[name] = low
    return values


def _places(*tables: Section) -> dict[str, tuple[Section, str]]:
    return {name: (table, name) for table in tables for name in table}


def _true_values(
    truth: Section,
    labels: list[str],
    given: Given,
    by_group: Sequence[Mapping[str, Place]],
    needed: list[str],
) -> Given:
    """Return the places of a twin's true values, which must cover all the `needed` names.

    A value that a group puts in the place of an unknown goes before the twin's.
    """
    truth.allow(*needed, *given)
    places: Given = {name: [] for name in [*truth, *needed]}
    replaceable = set(needed)
    for name, (index, label) in product(places, enumerate(labels)):
        place = place_for(truth, name, label, labels)
        if name in replaceable and name in by_group[index]:
            place = by_group[index][name]
        if place is None and name in given:
            place = given[name][index]
        if place is None:
            whose = f" for group {label!r}" if name in truth else ""
            raise truth.error(
                name, f"is missing{whose}. Give its true value, or an expression in t."
            )
        places[name].append(place)
    return places


def place_for(section: Section, name: str, label: str, labels: list[str]) -> Place:
    """Return the place of a group's value, which is given for all groups or by label."""
    if name not in section:
        return None
    if not (label and isinstance(section.values[name], dict)):
        return section, name
    by_label = section.table(name).allow(*labels)
    return (by_label, label) if label in by_label else None


def _check_names(declared: list[tuple[str, str, Section, str]], indexed: bool) -> None:
    """Refuse a name that is malformed or has two roles.

    Each item of `declared` is a role, the name that takes it, and the table and key that say so.
    """
    roles = {TIME: "time"}
    for role, name, section, key in declared:
        family, bracket, _ = name.partition("[")
        if bracket and not indexed:
            raise section.error(key, "subscripts need [model.indices]. Add it, or rename this.")
        has_suffix = bracket and not name.endswith("]")
        if has_suffix or not NAME.fullmatch(family) or len(family) > _MAX_NAME_LENGTH:
            raise section.error(
                key,
                "a name is up to 100 letters, digits and underscores, a letter first. Rename it.",
            )
        if name in roles:
            raise section.error(key, f"{name!r} is already {roles[name]}. Rename one of the two.")
        if len(roles) > MAX_NAMES:
            raise section.error(key, f"the model has over {MAX_NAMES:,} names. Make it smaller.")
        roles[name] = role
