"""The names of an input and what they stand for, in all of its groups at once."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import sympy

from hpcva.errors import suggest
from hpcva.formats.expressions import ExpressionError, Parsed, number, parse
from hpcva.formats.toml.model.order_of_use import Given, Place, in_order_of_use, text_at
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.unsupported import UNDECLARED_INDEX
from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.delay import ITSELF, START, Delay, Named, history_of, with_histories
from hpcva.problem.domains import continued
from hpcva.problem.model import TIME, substituted
from hpcva.problem.questions import Change

MAX_MODEL_SIZE = 5_000_000  # terms: a thousand places that each feel the total of all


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
    A scenario's `changes` alter what some names stand for, in any of so many `groups`.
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
        changes: Iterable[Change] = (),
        groups: int = 1,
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
        self._given = given
        self._mark = mark
        self._size = 0  # of all that it has read
        self.used: set[str] = set()
        self.values: dict[str, list[float]] = {}
        self._groups = groups
        self._changes: dict[str, list[Change]] = defaultdict(list)
        for change in changes:
            self._changes[change.name].append(change)
        for name in (TIME, *free):
            self._meanings[name] = self._changed(name, Parsed(sympy.Symbol(name)))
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

    def _changed(self, name: str, meaning: Parsed) -> Parsed:
        """Return a name's meaning under the changes. That of one group has a known 1 there."""
        for change in self._changes.get(name, ()):
            acting = change.acting
            if change.group is not None:
                symbol = f"being the group {change.group}"
                self.values[symbol] = [float(i == change.group) for i in range(self._groups)]
                acting *= sympy.Symbol(symbol)
            meaning = replace(meaning, value=change.applied(meaning.value, acting))
        return meaning

    def _meaning(self, name: str, places: Sequence[Place]) -> Parsed:
        return self._changed(name, self._in_every_group(name, places))

    def _in_every_group(self, name: str, places: Sequence[Place]) -> Parsed:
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
        self._size += parsed.size
        if self._size > MAX_MODEL_SIZE:
            raise section.error(
                key,
                f"with their definitions and sums written out, the model's expressions have over "
                f"{MAX_MODEL_SIZE:,} terms in all. Couple fewer states, or use fewer labels.",
            )
        known: Mapping[str, list[float]] = ChainMap(self.values, self._closed)
        value = continued(parsed.value, self._states, known)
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
            if "[" in name and not any("[" in other for other in known):
                hint = UNDECLARED_INDEX
            raise ExpressionError(f"{name!r} is not a state or a definition. {hint}")
        self.used.add(name)
        meaning = self._meanings[name]
        if name in self._named:
            return replace(meaning, value=Named(meaning.value, sympy.Symbol(name)))
        return meaning
