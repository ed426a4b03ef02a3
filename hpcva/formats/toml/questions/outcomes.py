"""Outcomes: expressions in the unknowns, and in functions of the model's whole course.

Each call such as peak(I) is cut out of its outcome. Its argument becomes a measurement, and so may
be any expression that a measurement can. What is left is a formula in static unknowns.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy

from hpcva.errors import suggest
from hpcva.formats.expressions import Expanded, ExpressionError, tokens_of
from hpcva.formats.tokens import names_used
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.indexed.keys import blaming
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.questions.grafting import origin_in, with_table
from hpcva.formats.toml.syntax.section import Origin, Section
from hpcva.problem.functions import FUNCTIONS
from hpcva.problem.measurements import SINCE_PREVIOUS
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Feature, Outcome, Reduction

MAX_OUTCOMES = 5_000  # with those of every label and group
_LONGEST_CALL = 150  # characters of one that name its series
_EXAMPLE = 'peak = "peak(I)"'
_OTHER_FUNCTIONS = (*FUNCTIONS, "pow")
_CALLS = ", ".join(f"{reduction}()" for reduction in Reduction)


def as_measurements(document: Section, table: Section, entries: Mapping[str, Any]) -> Section:
    """Return some entries of a question's table as measurements, with any families written out."""
    origins = {name: origin_in(table, name) for name in entries}
    grafted = with_table(document, "measurements", entries, origins)
    forecast = document.table("forecast").without("completeness_sd")
    alone = grafted.without("twin", "data", "start") | {"forecast": forecast}
    return with_elements(replace(grafted, values=alone)).table("measurements")


class Outcomes:
    """The entries of [outcomes] or [targets], each of which may have some further `keys`.

    Attributes:
        features: What the symbol of each call stands for.
        series: The entry of the measurement that each call needs.
        origins: Where each of those was written.
    """

    def __init__(self, table: Section, document: Section, fit: Problem, *keys: str) -> None:
        self._table = table
        self._fit = fit
        self._static: dict[str, tuple[str, int | None]] = {}  # those that are an unknown's label
        self._texts: dict[str, str] = {}
        self._written: dict[str, str] = {}
        self.features: dict[str, Feature] = {}
        self.series: dict[str, dict[str, Any]] = {}
        self.origins: dict[str, Origin] = {}
        if not list(table):
            raise table.error(None, f"is missing. Say what is asked for, as in {_EXAMPLE}.")
        entries = dict(self._entries(keys))
        self._expanded = as_measurements(document, table, entries) if entries else table
        for name in self._expanded if entries else ():
            self._written[name] = self._expanded.written_key(name)
            with blaming(self._expanded, name):
                text = self._expanded.table(name).text("of", name)
                self._texts[name] = self._without_calls(name, text)

    def entry(self, name: str) -> Section:
        """Return the table that an outcome was written with, which is empty for a plain text."""
        key = self._written[name]
        if isinstance(self._table.values[key], str):
            return replace(self._table, values={}, path=(*self._table.path, key))
        return self._table.table(key)

    def formulas(self, scope: Scope, altered: bool) -> dict[str, sympy.Expr]:
        """Return each outcome as a scope reads it, in which some names may have been `altered`.

        Outside the calls, such a name has its value at the start.
        """
        formulas = {name: sympy.Symbol(unknown) for name, (unknown, _) in self._static.items()}
        for name, text in self._texts.items():
            section = replace(self._expanded, values={name: Expanded(text)})
            local = [symbol.strip() for symbol in self.features]
            formula = scope.expression(section, name, local=local)
            moving = {TIME, *self._fit.model.dynamic, *self._fit.model.inputs}
            if not altered and names_in([formula]) & moving:
                raise section.error(name, f"changes in time. Put what does into one of {_CALLS}.")
            formulas[name] = substituted(formula, {TIME: self._fit.timeline.start})
        return formulas

    def labelled(self, formulas: Mapping[str, sympy.Expr]) -> tuple[Outcome, ...]:
        """Return the outcomes in the order given, with one for each group where those differ."""
        order = list(self._table)
        names = sorted(formulas, key=lambda name: order.index(self._written[name]))
        outcomes = [each for name in names for each in self._by_group(name, formulas[name])]
        if len(outcomes) > MAX_OUTCOMES:
            raise self._table.error(None, f"these make over {MAX_OUTCOMES:,}. Ask for fewer.")
        return tuple(outcomes)

    def _by_group(self, name: str, formula: sympy.Expr) -> list[Outcome]:
        groups = self._fit.groups
        if name in self._static:
            return [Outcome(name, name, self._static[name][1] or 0)]
        shared = {unknown.name for unknown in self._fit.static if not unknown.each}
        if "groups" not in self.entry(name) and names_in([formula]) <= shared:
            return [Outcome(name, name, 0)]
        chosen = chosen_groups(self.entry(name), self._fit)
        return [Outcome(groups[index].labelled(name), name, index) for index in chosen]

    def _entries(self, keys: Iterable[str]) -> Iterator[tuple[str, dict[str, str]]]:
        """Yield the entries that are expressions, and note those that name a static unknown."""
        labels = self._fit.static_labels
        for key in self._table:
            check_name(self._table, key)
            self._written[key] = key
            if isinstance(text := self._table.values[key], str):
                yield key, {"of": text}
                continue
            entry = self._table.table(key, '{ of = "peak(I)" }').allow("of", "groups", *keys)
            if "of" not in entry and key in labels:
                unknown, group = labels[key]
                self._static[key] = unknown.name, group
            else:
                yield key, {"of": entry.text("of", key)}

    def _without_calls(self, name: str, text: str) -> str:
        """Return an outcome's text with a new name in the place of each call."""
        self._refuse_measurements(text)
        tokens = tokens_of(text)[::-1]
        kept = []
        while tokens:
            token = tokens.pop()
            if tokens[-1:] == ["("] and token in list(Reduction):
                token = self._feature(name, Reduction(token), _arguments(token, tokens))
            elif tokens[-1:] == ["("] and token.isidentifier() and token not in _OTHER_FUNCTIONS:
                hint = suggest(token, [*map(str, Reduction), *_OTHER_FUNCTIONS])
                raise ExpressionError(f"{token!r} is not a function. {hint}")
            kept.append(token)
        return " ".join(kept)

    def _refuse_measurements(self, text: str) -> None:
        model = self._fit.model
        quantities = {*model.dynamic, *model.static, *model.inputs, *model.definitions}
        series = {measurement.name for measurement in self._fit.measurements}
        if reports := series.intersection(names_used(text)) - quantities:
            raise ExpressionError(
                f"{min(reports)!r} is a measurement, and no quantity of the model. Write the "
                "expression that it measures."
            )

    def _feature(self, name: str, reduction: Reduction, arguments: list[str]) -> str:
        """Note one call of an outcome, and return the name that stands for it."""
        count = 2 if reduction is Reduction.TIME_ABOVE else 1
        if len(arguments) != count or not all(arguments):
            example = "time_above(I, 100)" if count == 2 else f"{reduction}(I)"
            raise ExpressionError(f"{reduction} takes {count} argument(s), as in {example}.")
        symbol = f"_call_{len(self.features)}_"
        call = f"{reduction}({', '.join(arguments)})"
        if len(call) > _LONGEST_CALL:
            call = f"{call[:_LONGEST_CALL]}... ({len(self.features)})"
        level = f"the level of {call}" if count == 2 else None
        for series, text in zip((call, level), arguments, strict=False):
            self.series[str(series)] = {"of": Expanded(text), "sigma": 1}
            self.origins.setdefault(str(series), origin_in(self._expanded, name))
        if reduction is Reduction.TOTAL:
            self.series[call]["over"] = SINCE_PREVIOUS
        self.features[f" {symbol}"] = Feature(reduction, arguments[0], call, level)
        return symbol


def _arguments(function: str, tokens: list[str]) -> list[str]:
    """Take a call's brackets off the end of some reversed tokens, and return what they hold."""
    tokens.pop()
    arguments: list[list[str]] = [[]]
    depth = 0
    while tokens:
        token = tokens.pop()
        if token in list(Reduction) and tokens[-1:] == ["("]:
            raise ExpressionError(f"{token}() cannot stand within {function}(). Take it out.")
        if not depth and token == ")":
            return [" ".join(each).replace("( ", "(").replace(" )", ")") for each in arguments]
        depth += (token == "(") - (token == ")")
        if not depth and token == ",":
            arguments.append([])
        else:
            arguments[-1].append(token)
    raise ExpressionError(f"the bracket of {function}( is never closed. Add ')'.")


def check_name(table: Section, name: str) -> None:
    """Refuse a name of an outcome or a scenario that no table could show."""
    if not name.strip() or not name.isprintable():
        raise table.error(name, "a name is printable text. Rename it.")


def chosen_groups(entry: Section, fit: Problem) -> list[int]:
    """Return the indices of the groups that an entry lists, or else of all."""
    labels = [group.label for group in fit.groups]
    listed = [str(item.values["groups"]) for item in entry.items("groups")]
    for label in listed:
        if label not in labels or not label:
            hint = suggest(label, filter(None, labels))
            raise entry.error("groups", f"{label!r} is not one of the groups. {hint}")
    return [index for index, label in enumerate(labels) if label in listed or not listed]
