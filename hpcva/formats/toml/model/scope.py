"""The names of an input and what they stand for, in all of its groups at once."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product

import sympy

from hpcva.errors import suggest
from hpcva.formats.expressions import (
    NAME,
    ExpressionError,
    Parsed,
    number,
    parse,
)
from hpcva.formats.toml.model.flow_ends import state_names
from hpcva.formats.toml.model.histories import history_places
from hpcva.formats.toml.model.order_of_use import Given, Place, in_order_of_use, text_at
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import year_of
from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.delay import ITSELF, START, Delay, Named, history_of, with_histories
from hpcva.problem.domains import continued
from hpcva.problem.model import TIME, substituted
from hpcva.problem.variance_parameters import label_of

MAX_STATES = 2_000
MAX_NAMES = 20_000
_MAX_NAME_LENGTH = 100
_MODEL_KEYS = (
    *("equations", "definitions", "parameters", "inputs", "held", "discrete", "units"),
    *("flows", "demographic", "diffusion", "euler", "history", "delay_order"),
)


class Scope:
    """A reader of expressions, which writes out the definitions and the known parameters.

    The `free` names stay symbols, unless `given` has a value for them. A name that differs between
    groups is written in new symbols, which carry the `mark` and whose values in each group are in
    `values`. Roots and logarithms of the `states` are continued to zero, for which `closed` gives
    each group's value of the unknowns whose bounds leave only one. The names that any expression
    has mentioned are gathered in `used`.

    Delays read the `histories` before the start. The names that are `driven` have true formulas in
    a twin, and until the start they keep their first values, as they do for the estimator.
    Within a delay, the name of a flow among the `moved` stands for those who really move.
    Until the start, some parameters and inputs had other values, `at_rest`.
    """

    def __init__(
        self,
        free: Iterable[str],
        given: Given,
        year: sympy.Expr | None,
        mark: str = "",
        states: Iterable[str] = (),
        closed: Mapping[str, list[float]] | None = None,
        histories: Mapping[str, tuple[Section, str]] | None = None,
        driven: Collection[str] = (),
        moved: Collection[str] = (),
        at_rest: Mapping[str, sympy.Expr] | None = None,
    ) -> None:
        histories = histories or {}
        at_rest = at_rest or {}
        self._named = {*histories, *driven, *moved, *at_rest}
        self._moved = moved
        self._states = frozenset(states)
        self._closed = dict(closed or {})
        self._meanings = {"pi": Parsed(number(math.pi))}
        if year is not None and "year" not in given:
            self._meanings["year"] = Parsed(year, 3, 2)
        self._meanings |= {name: Parsed(sympy.Symbol(name)) for name in (TIME, *free)}
        self._given = given
        self._mark = mark
        self.used: set[str] = set()
        self.values: dict[str, list[float]] = {}
        self._order, self._loops = in_order_of_use(given, histories)
        for name in self._order:
            self._meanings[name] = self._meaning(name, given[name])
        self._histories: dict[str, sympy.Expr] = {}
        start = {TIME: sympy.Symbol(START)}
        at_start = {name: substituted(self[name], start) for name in driven} | dict(at_rest)
        stated = {name: self._history(*place, at_start) for name, place in histories.items()}
        self._histories = at_start | stated

    def __getitem__(self, name: str) -> sympy.Expr:
        places = self._given.get(name, [])
        return self._finished(self._meanings[name].value, next(filter(None, places), None))

    def __contains__(self, name: str) -> bool:
        return name in self._meanings

    def values_in(self, group: int) -> dict[str, float]:
        return {name: values[group] for name, values in self.values.items()}

    def with_symbols(self, symbols: Mapping[str, sympy.Symbol]) -> "Scope":
        """Return the scope in which some definitions are symbols, in the other definitions too."""
        scope = copy(self)
        scope._histories = {name: self._meanings[name].value for name in symbols} | self._histories
        scope._meanings = self._meanings | {name: Parsed(x) for name, x in symbols.items()}
        for name in self._order:
            if name not in symbols:
                scope._meanings[name] = scope._meaning(name, self._given[name])
        return scope

    def expression(
        self, section: Section, key: str, default: str | None = None, local: Iterable[str] = ()
    ) -> sympy.Expr:
        """Return the expression or number at `key`, or the `default` text's if the key is absent.

        Each `local` name becomes a symbol with a space in front, which no model's name can have.
        """
        return self._finished(self._parse(section, key, default, local).value, (section, key))

    def condition(self, section: Section, key: str) -> sympy.Expr:
        """Return the condition at `key`, as an expression that is 1 where it holds and else 0."""
        section.text(key)
        return self._finished(self._parse(section, key, condition=True).value, (section, key))

    def _finished(self, value: sympy.Expr, place: Place) -> sympy.Expr:
        """Return a parsed expression with the history of each of its delays."""
        try:
            return with_histories(value, self._histories, self._moved)
        except DelayError as error:
            assert place is not None
            raise place[0].error(place[1], str(error)) from None

    def _history(
        self, section: Section, key: str, at_start: Mapping[str, sympy.Expr]
    ) -> sympy.Expr:
        """Read a history, in which any name that changes stands for its value at the start."""
        value = self._parse(section, key).value
        if value.has(Delay) or any(value.has(sympy.Symbol(ITSELF.format(x))) for x in self._loops):
            raise section.error(key, "cannot use a delay. Write it in t and the parameters.")
        return history_of(value, at_start)

    def _meaning(self, name: str, places: Sequence[Place]) -> Parsed:
        """Return one expression that gives a name its value in every group.

        Where groups differ it is c₀ + Σ cᵢ eᵢ, in symbols c whose `values` are each group's own.
        A group that gives a number has it in c₀, and one that gives the expression eᵢ has cᵢ = 1.
        """
        distinct = {text_at(place): place for place in places}
        parsed = {
            text: self._parse(*place) if place else Parsed(sympy.Symbol(name))
            for text, place in distinct.items()
        }
        if len(parsed) == 1:
            return parsed.popitem()[1]
        by_group = [parsed[text_at(place)].value for place in places]
        numbers = [float(value) if value.is_number else 0.0 for value in by_group]
        coefficients = {sympy.S.One: numbers} if any(numbers) else {}
        for expression in by_group:
            if not expression.is_number and expression not in coefficients:
                coefficients[expression] = [float(value == expression) for value in by_group]
        terms = []
        for index, (expression, values) in enumerate(coefficients.items()):
            symbol = f"{name} of the group {self._mark}{index}"
            self.values[symbol] = values
            terms.append(sympy.Symbol(symbol) * expression)
        size = 1 + sum(part.size for part in parsed.values() if not part.value.is_number)
        return Parsed(sympy.Add(*terms), size, max(part.depth for part in parsed.values()))

    def _parse(
        self,
        section: Section,
        key: str,
        default: str | None = None,
        local: Iterable[str] = (),
        condition: bool = False,
    ) -> Parsed:
        text = section.values.get(key, default)
        if text is None:
            raise section.error(key, "is missing. Give a number or an expression in quotes.")
        if not isinstance(text, str):
            return Parsed(number(section.number(key)))
        symbols = {name: Parsed(sympy.Symbol(f" {name}")) for name in local}
        try:
            parsed = parse(
                text, lambda name: symbols.get(name) or self._lookup(name, symbols), condition
            )
        except ExpressionError as error:
            raise section.error(key, str(error)) from None
        value = continued(parsed.value, self._states, self._closed | self.values)
        return Parsed(value, parsed.size, parsed.depth)

    def _lookup(self, name: str, local: Iterable[str]) -> Parsed:
        if name in self._loops and name not in self._meanings:
            self.used.add(name)
            return Parsed(Named(sympy.Symbol(ITSELF.format(name)), sympy.Symbol(name)))
        if name not in self._meanings:
            known = [
                other
                for other in (*local, *self._meanings, *self._given)
                if other not in ("pi", TIME)
            ]
            hint = suggest(name, dict.fromkeys(known), "Add it to [parameters] or [unknowns].")
            raise ExpressionError(f"{name!r} is not a state or a definition. {hint}")
        self.used.add(name)
        meaning = self._meanings[name]
        if name in self._named:
            return replace(meaning, value=Named(meaning.value, sympy.Symbol(name)))
        return meaning


def read_scopes(
    document: Section, groups: Mapping[str, Section], truth: Section | None = None
) -> tuple[Scope, Scope | None]:
    """Return the scope of the model, and that in which it rests before the start, if it does.

    These are the estimator's scopes, in which the unknowns are free. With a twin's `truth`, only
    the states and the measured inputs are free.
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
        + [("a state", name, *place) for name, place in _places_of_ends(model).items()]
    )

    estimated = list(unknowns) if truth is None else []
    defaults = {name: place for name, place in common.items() if name not in estimated}
    given: Given = {
        name: [places.get(name, defaults.get(name)) for places in by_group] for name in declared
    }
    simulated = inputs if truth is not None and "data" not in document else ()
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
    driven = [*simulated, *varying] if truth is not None and _mentions_delay(document) else []
    scope_with = partial(
        Scope, free, year=year, states=states, closed=closed, histories=histories, driven=driven
    )
    random = model.flag("demographic") or "euler" in model
    random |= any("noise" in entry for _, entry in flows.tables())
    moved = list(flows) if random and _mentions_delay(document) else []
    if "steady_state" not in document:
        return scope_with(given, moved=moved), None
    resting = document.table("steady_state").allow("parameters").table("parameters")
    resting.allow(*declared, *inputs)
    at_rest: Given = given.copy()
    at_rest |= {name: [(resting, name)] for name in resting}
    resting_scope = scope_with(at_rest, mark="at rest ")
    before = {name: resting_scope[name] for name in resting} if _mentions_delay(document) else {}
    return scope_with(given, moved=moved, at_rest=before), resting_scope


def _is_varying(entry: object) -> bool:
    return isinstance(entry, Mapping) and entry.get("varying") is True


def _mentions_delay(document: Section) -> bool:
    return "delay" in str(document.values)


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
    owners = {label.partition(".")[0] for label in labels}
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
    for name, (index, label) in product(places, enumerate(labels)):
        place = place_for(truth, name, label, labels)
        if name in needed and name in by_group[index]:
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


def _check_names(declared: list[tuple[str, str, Section, str]]) -> None:
    """Refuse a name that is malformed or has two roles.

    Each item of `declared` is a role, the name that takes it, and the table and key that say so.
    """
    roles = {TIME: "time"}
    for role, name, section, key in declared:
        if not NAME.fullmatch(name) or len(name) > _MAX_NAME_LENGTH:
            raise section.error(
                key,
                "a name is up to 100 letters, digits and underscores, a letter first. Rename it.",
            )
        if name in roles:
            raise section.error(key, f"{name!r} is already {roles[name]}. Rename one of the two.")
        if len(roles) > MAX_NAMES:
            raise section.error(key, f"the model has over {MAX_NAMES:,} names. Make it smaller.")
        roles[name] = role
