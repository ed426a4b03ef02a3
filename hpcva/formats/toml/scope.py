"""The names of an input and what they stand for, and the model that is written in them."""

import math
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.expressions import NAME, ExpressionError, Parsed, names_used, number, parse
from hpcva.formats.toml.section import Section
from hpcva.problem.model import TIME, Model

MAX_STATES = 2_000
MAX_NAMES = 20_000


class Scope:
    """Reads expressions, with definitions and known parameters written out.

    `free` names stay symbols. `given` maps every other name to the table that holds its value.
    """

    def __init__(self, free: Iterable[str], given: Mapping[str, Section]) -> None:
        self._meanings = {"pi": Parsed(number(math.pi))}
        self._meanings |= {name: Parsed(sympy.Symbol(name)) for name in (TIME, *free)}
        self._given = given
        self.used: set[str] = set()
        needs = {
            name: [used for used in names_used(str(section.values[name])) if used in given]
            for name, section in given.items()
        }
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise given[cycle[0]].error(
                cycle[0], f"circular definition: {' -> '.join(cycle[:12])}. Break the circle."
            ) from None
        for name in order:
            self._meanings[name] = self._parse(given[name], name)

    def __getitem__(self, name: str) -> sympy.Expr:
        return self._meanings[name].value

    def expression(self, section: Section, key: str, default: str | None = None) -> sympy.Expr:
        """The expression or number at `key`; `default` is the text to read if it is absent."""
        return self._parse(section, key, default).value

    def _parse(self, section: Section, key: str, default: str | None = None) -> Parsed:
        text = section.values.get(key, default)
        if text is None:
            raise section.error(key, "is missing. Give a number or an expression in quotes.")
        if not isinstance(text, str):
            return Parsed(number(section.number(key)))
        try:
            return parse(text, self._lookup)
        except ExpressionError as error:
            raise section.error(key, str(error)) from None

    def _lookup(self, name: str) -> Parsed:
        if name not in self._meanings:
            known = [
                other for other in (*self._meanings, *self._given) if other not in ("pi", TIME)
            ]
            hint = suggest(name, dict.fromkeys(known), "Add it to [parameters] or [unknowns].")
            raise ExpressionError(f"{name!r} is not a state or a definition. {hint}")
        self.used.add(name)
        return self._meanings[name]


def read_scope(document: Section, truth: Section | None = None) -> Scope:
    """The estimator's scope, or with `truth` a twin's, in which nothing but the states is free."""
    model = document.table("model")
    model.allow("equations", "definitions", "parameters", "inputs", "discrete", "units")
    equations, unknowns = model.table("equations"), document.table("unknowns")
    if not 0 < len(equations.values) <= MAX_STATES:
        raise document.error(
            "model", f"needs 1 to {MAX_STATES:,} equations. Name a model, or add [model.equations]."
        )
    inputs = model.texts("inputs")
    estimated = list(unknowns)
    parameters = {
        name: table
        for table in (model.table("parameters"), document.table("parameters"))
        for name in table
    }
    definitions = dict.fromkeys(model.table("definitions"), model.table("definitions"))
    _check_names(
        [("a state", name, equations, name) for name in equations]
        + [("an input", name, model, "inputs") for name in inputs]
        + [("a definition", name, table, name) for name, table in definitions.items()]
        + [
            ("a parameter", name, table, name)
            for name, table in (parameters | dict.fromkeys(estimated, unknowns)).items()
        ]
    )
    if truth is None:
        known = {name: table for name, table in parameters.items() if name not in estimated}
        return Scope([*equations, *inputs, *estimated], known | definitions)
    truth.allow(*estimated, *inputs, *parameters)
    given = parameters | dict.fromkeys(truth, truth)
    for name in (*estimated, *inputs):
        if name not in given:
            raise truth.error(name, "is missing. Give its true value, or an expression in t.")
    return Scope(equations, given | definitions)


def read_model(
    document: Section,
    scope: Scope,
    varying: Iterable[str] = (),
    static: Iterable[str] = (),
    inputs: Iterable[str] = (),
) -> Model:
    model = document.table("model")
    equations = model.table("equations")
    return Model(
        states=tuple(equations),
        varying=tuple(varying),
        static=tuple(static),
        inputs=tuple(inputs),
        rates=tuple(scope.expression(equations, state) for state in equations),
        definitions={name: scope[name] for name in model.table("definitions")},
        discrete=model.flag("discrete"),
    )


def _check_names(declared: list[tuple[str, str, Section, str]]) -> None:
    """Each entry is a role, the name that takes it, and the table and key that say so."""
    roles = {TIME: "time"}
    for role, name, section, key in declared:
        if not NAME.fullmatch(name) or len(name) > 100:
            raise section.error(
                key,
                "a name is up to 100 letters, digits and underscores, a letter first. Rename it.",
            )
        if name in roles:
            raise section.error(key, f"{name!r} is already {roles[name]}. Rename one of the two.")
        if len(roles) > MAX_NAMES:
            raise section.error(key, f"the model has over {MAX_NAMES:,} names. Make it smaller.")
        roles[name] = role
