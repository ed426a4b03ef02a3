"""A model as the texts of its equations, in which an experiment can give any name a value."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hpcva.formats.sbml.formulas import constant_value, enclosed, substitute
from hpcva.formats.tokens import names_used
from hpcva.problem.model import TIME
from hpcva.problem.names import unused_name

Values = dict[str, str]  # an expression for each of some names


class Inequality(NamedTuple):
    """The condition high ≥ low, or high > low if it is `strict`."""

    high: str
    low: str
    strict: bool


@dataclass(frozen=True, kw_only=True)
class SbmlEvent:
    """An event, which happens each time that its condition becomes true (SBML Level 3, 4.12).

    Attributes:
        inequality: The condition again, if it is one inequality.
        values: The new values of some of the model's quantities.
        armed: Whether it happens if its condition is true from the start.
        lag: How long after it is triggered it acts, unless that is at once.
        priority: Of the events that are due at one moment, that with the highest acts first.
        values_at_trigger: Whether the values are computed when it is triggered, not when it acts.
        persistent: Whether it still acts if its condition has stopped holding by then.
    """

    condition: str
    inequality: Inequality | None
    values: Values
    armed: bool
    lag: str | None
    priority: str | None
    values_at_trigger: bool
    persistent: bool

    @property
    def strict(self) -> bool:
        return self.inequality is not None and self.inequality.strict


@dataclass(kw_only=True)
class OdeSystem:
    """A system of differential equations, all of whose values are expressions.

    Attributes:
        volumes: The compartment of each species that is a concentration.
        amounts: For each of those whose volume changes, the state that is its amount.
        history: What some states and definitions were before the start, for delays to read.
        declared: The names of the model's own quantities.
        not_finite: The names to which the file gives the value infinity or NaN.
    """

    rates: Values = field(default_factory=dict)
    definitions: Values = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    initial: Values = field(default_factory=dict)
    events: dict[str, SbmlEvent] = field(default_factory=dict)
    volumes: dict[str, str] = field(default_factory=dict)
    amounts: dict[str, str] = field(default_factory=dict)
    history: Values = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)
    not_finite: set[str] = field(default_factory=set)

    @property
    def names(self) -> set[str]:
        return {*self.rates, *self.definitions, *self.parameters}

    def state_of(self, name: str) -> str | None:
        return name if name in self.rates else self.amounts.get(name)

    def dependencies(self, text: str) -> set[str]:
        """Return all the names that an expression depends on, directly or not."""
        names = set()
        pending = names_used(text)
        while pending:
            name = pending.pop()
            if name not in names:
                names.add(name)
                pending += names_used(self.definitions.get(name) or self.parameters.get(name, ""))
        return names

    def varying_in(self, text: str) -> set[str]:
        """Return the states that an expression depends on, and time if it does on that."""
        return self.dependencies(text) & {TIME, *self.rates}

    def is_diluted(self, species: str) -> bool:
        """Return whether a species is a concentration in a volume that changes."""
        return species in self.volumes and bool(self.varying_in(self.volumes[species]))

    def initial_states(self, values: Mapping[str, str]) -> Values:
        """Return the states' initial values, given those of some names."""
        states = {}
        for name, value in values.items():
            if name in self.amounts:
                value = f"{enclosed(value)} * {self.volumes[name]}"
            if state := self.state_of(name):
                states[state] = value
        return states

    def state_changes(self, values: Mapping[str, str], keep_amounts: bool) -> Values:
        """Return the states' new values, if some names get new ones at once.

        Where a volume changes, SBML keeps the amounts in it, and PEtab the concentrations. So in
        SBML a concentration that is set at the same moment is that in the old volume.
        """
        changes = {state: value for name, value in values.items() if (state := self.state_of(name))}
        for species, volume in self.volumes.items():
            state = self.state_of(species)
            if state is None:
                continue
            new_volume = self.expand(volume, values)
            resized = new_volume != volume
            concentration = enclosed(values.get(species, species))
            if species not in self.amounts:
                if resized and keep_amounts:
                    changes[state] = f"{concentration} * {volume} / {enclosed(new_volume)}"
            elif species in values or (resized and not keep_amounts):
                size = volume if keep_amounts else new_volume
                changes[state] = f"{concentration} * {enclosed(size)}"
        return changes

    def expand(self, text: str, values: Mapping[str, str], kept: Collection[str] = ()) -> str:
        """Put values in place of their names, writing out whatever depends on them.

        The names that are `kept` are not written out.
        """
        meanings = self._meanings({}, kept)
        expanded = dict(values)

        def visit(text: str) -> str:
            for name in names_used(text):
                if name not in expanded:
                    meaning = meanings.get(name, name)
                    changed = meaning if meaning == name else visit(meaning)
                    expanded[name] = name if changed == meaning else changed
            return substitute(text, expanded)

        return visit(text)

    def written_out(self, text: str, names: Collection[str], kept: Collection[str] = ()) -> str:
        """Write out whatever depends on some names, apart from the names that are `kept`."""
        return self.expand(text, {name: f"{name} + 0" for name in names}, kept)

    def evaluate(
        self, text: str, values: Mapping[str, str], unknowns: Collection[str] = ()
    ) -> float | None:
        """Return a constant's value with these values of some parameters, unless it is unknown."""
        meanings = self._meanings(values, unknowns)
        for _ in range(len(meanings)):
            substituted = substitute(text, meanings)
            if substituted == text:
                break
            text = substituted
        return constant_value(text)

    def initial_value(self, text: str, values: Mapping[str, str], start: float) -> float | None:
        """Return an expression's value at the start, unless something in it has none."""
        return self.evaluate(text, {**self.initial, **values, TIME: repr(start)})

    def tables(self) -> dict[str, dict[str, Any]]:
        """Return an input's [model] and [states]. It needs a state, even if nothing changes."""
        idle = {unused_name("no_state", self.names): "0"}
        initial = self.initial if self.rates else idle
        model: dict[str, dict[str, Any]] = {
            "equations": dict(self.rates or idle),
            "definitions": dict(self.definitions),
            "parameters": as_values(self.parameters),
        }
        states = {state: {"initial": as_value(text)} for state, text in initial.items()}
        for name, text in self.history.items():
            if name in states:
                states[name]["history"] = text
            else:
                model.setdefault("history", {})[name] = text
        return {"model": model, "states": states}

    def _meanings(self, values: Mapping[str, str], without: Collection[str]) -> Values:
        meanings = {**self.parameters, **self.definitions, **values}
        return {name: text for name, text in meanings.items() if name not in without}


def as_value(text: str) -> float | str:
    """Return an expression as an input gives it, which is as a number where it is one."""
    try:
        return text if names_used(text) else float(text)
    except ValueError:
        return text


def as_values(texts: Mapping[str, str]) -> dict[str, float | str]:
    return {name: as_value(text) for name, text in texts.items()}
