"""Turn an SBML model's reactions, rules and events into a system of equations.

A species' state is what its name means in SBML: an amount, or a concentration. Where its
compartment's size changes, the state is the amount, and the concentration is a definition.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcva.errors import InputError
from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.algebraic import solve_algebraic_rules
from hpcva.formats.sbml.entries import event_entries
from hpcva.formats.sbml.events import read_events
from hpcva.formats.sbml.file import SbmlFile, name_of
from hpcva.formats.sbml.formulas import Formula, enclosed, input_name, numeral
from hpcva.formats.sbml.symbols import define_symbols
from hpcva.formats.sbml.system import OdeSystem
from hpcva.problem.model import TIME


@dataclass(frozen=True, kw_only=True)
class OutsideChanges:
    """What a problem's tables do to its model, as far as that decides which names are states.

    Attributes:
        given: The names whose values replace any initial assignment.
        during_run: The names that change within a run.
        after_rest: The names that change when a pre-equilibration ends. What began from them
            keeps its first value.
        species_alone: Whether only species keep such a first value, as in version 1 of PEtab.
        carried: The names that, if they are species, keep their values from a pre-equilibration.
    """

    given: Collection[str] = ()
    during_run: Collection[str] = ()
    after_rest: Collection[str] = ()
    species_alone: bool = False
    carried: Collection[str] = ()


def sbml_tables(path: Path) -> dict[str, dict[str, Any]]:
    """Return the [model], [states] and [events] of an input whose model is this file."""
    system = read_system(path, OutsideChanges())
    for name in sorted(system.not_finite):
        state = system.state_of(name)
        if state and state not in system.initial:
            raise InputError(
                f"{path}: {name} begins at infinity or NaN, which is not supported. Give a number."
            )
    unbounded = dict.fromkeys(system.parameters, -math.inf)  # the input may change any of them
    try:
        events = event_entries(system, 0.0, {}, unbounded)
    except ExpressionError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its rules are circular. Break the circle.") from None
    return system.tables() | {"events": events}


def read_system(path: Path, changes: OutsideChanges) -> OdeSystem:
    file = SbmlFile(path)
    with file.errors_at(file.model):
        return _Reader(file, changes).read()


class _Reader:
    """Builds a system in which every quantity is first a parameter, until it is seen to change."""

    def __init__(self, file: SbmlFile, changes: OutsideChanges) -> None:
        self._file = file
        self._model = file.model
        self._changes = changes
        self._species = {name_of(species): species for species in file.model.getListOfSpecies()}
        self._system = OdeSystem(declared=set(map(name_of, file.quantities())))

    def read(self) -> OdeSystem:
        """Read the model. Its symbols are defined last, since they need the states' rates."""
        system = self._system
        file = self._file
        self._read_attributes()
        self._read_rules()
        flows = self._read_reactions()
        system.events = read_events(file)
        assigned = sorted({name for event in system.events.values() for name in event.values})
        determined = {*flows, *assigned, *self._changes.given, *self._changes.during_run}
        solve_algebraic_rules(system, file, determined)
        for name in self._changes.given:
            if name in system.parameters:
                system.parameters[name] = "0"  # until the table's value replaces it
        ruled = {*system.rates, *system.definitions}
        if both := ruled & flows.keys():
            raise file.error(
                self._species[min(both)], "it has a rule, and reacts. Make it a boundary."
            )
        # Until a symbol is defined, it is enough to know that it changes in time.
        system.definitions |= dict.fromkeys([*file.derivatives, *file.delays], TIME)
        self._declare_states([*flows, *assigned])
        self._set_rates({name: flows.get(name, []) for name in self._species if name not in ruled})
        self._finish_states()
        define_symbols(system, file)
        return system

    def _read_attributes(self) -> None:
        """Read the sizes and the values that elements state as numbers."""
        for compartment in self._model.getListOfCompartments():
            if compartment.isSetSize() or compartment.getLevel() == 1:  # which has a default
                self._set_value(name_of(compartment), compartment.getSize())
        for parameter in self._model.getListOfParameters():
            if parameter.isSetValue():
                self._set_value(name_of(parameter), parameter.getValue())
        for name, species in self._species.items():
            compartment = self._model.getCompartment(species.getCompartment())
            if compartment is None:
                raise self._file.error(species, "its compartment is not listed. Add it.")
            volume = name_of(compartment)
            has_volume = compartment.getSpatialDimensionsAsDouble() != 0
            is_concentration = has_volume and not species.getHasOnlySubstanceUnits()
            if is_concentration:
                self._system.volumes[name] = volume
            if species.isSetInitialAmount():
                conversion = f" / {volume}" if is_concentration else ""
                self._set_value(name, species.getInitialAmount(), conversion)
            elif species.isSetInitialConcentration():
                conversion = "" if is_concentration else f" * {volume}"
                self._set_value(name, species.getInitialConcentration(), conversion)

    def _set_value(self, name: str, value: float, conversion: str = "") -> None:
        """Give a name a value. One that is not finite has still to be given, if it is used."""
        if value == 0:
            conversion = ""
        if math.isfinite(value):
            self._system.parameters[name] = numeral(value).text + conversion
        else:
            self._system.not_finite.add(name)

    def _read_rules(self) -> None:
        system = self._system
        for assignment in self._model.getListOfInitialAssignments():
            system.parameters[input_name(assignment.getSymbol())] = self._file.expression(
                assignment
            )
        for rule in self._model.getListOfRules():
            if not rule.isAlgebraic():
                table = system.rates if rule.isRate() else system.definitions
                table[input_name(rule.getVariable())] = self._file.expression(rule)
        for name in system.definitions:
            system.parameters.pop(name, None)

    def _read_reactions(self) -> dict[str, list[str]]:
        """Define each reaction's rate, and return the signed terms of each species' amount."""
        flows: dict[str, list[str]] = defaultdict(list)
        for reaction in self._model.getListOfReactions():
            rate = name_of(reaction)
            self._system.definitions[rate] = self._kinetic_law(reaction)
            references = [("-", reference) for reference in reaction.getListOfReactants()]
            references += [("+", reference) for reference in reaction.getListOfProducts()]
            for sign, reference in references:
                species = self._model.getSpecies(reference.getSpecies())
                if species is None:
                    raise self._file.error(reaction, f"add its species {reference.getSpecies()}.")
                stoichiometry = self._stoichiometry(reference)
                if not (species.getBoundaryCondition() or species.getConstant()):
                    term = rate if stoichiometry == "1" else f"{enclosed(stoichiometry)} * {rate}"
                    flows[name_of(species)].append(f"{sign} {term}")
        return flows

    def _kinetic_law(self, reaction: Any) -> str:
        """Return a reaction's rate, and make its local parameters the model's."""
        law = reaction.getKineticLaw()
        global_names = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            name = self._file.fresh_name(f"{name_of(reaction)}_{parameter.getId()}")
            global_names[parameter.getId()] = Formula(name)
            self._set_value(name, parameter.getValue())
        return self._file.expression(law, global_names)

    def _stoichiometry(self, reference: Any) -> str:
        if reference.isSetStoichiometryMath():
            return self._file.expression(reference.getStoichiometryMath())
        name = name_of(reference)
        if name in self._system.parameters or name in self._system.definitions:
            return name
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            if name:  # an algebraic rule or the input may yet give it a value
                return name
            raise self._file.error(reference, "it has no stoichiometry. Give one.")
        value = reference.getStoichiometry() / reference.getDenominator()
        if name:
            self._set_value(name, value)
            return name
        with self._file.errors_at(reference):
            return numeral(value).text

    def _declare_states(self, changing: Collection[str]) -> None:
        """Make a state, as yet with no rate, of all that reactions, events or the tables change."""
        carried = [name for name in self._species if name in self._changes.carried]
        for name in [*changing, *self._changes.during_run, *carried]:
            if name not in self._system.definitions:
                self._system.rates.setdefault(name, "0")
        self._freeze_constants(self._changes.after_rest)

    def _freeze_constants(self, after_rest: Collection[str] = ()) -> None:
        """Make a state of each constant that is assigned from what changes, to keep its value."""
        system = self._system

        def must_freeze(name: str) -> bool:
            changing = {TIME, *system.rates}
            if name in self._species or not self._changes.species_alone:
                changing.update(after_rest)
            return name not in system.rates and bool(
                changing & system.dependencies(system.parameters[name])
            )

        while frozen := list(filter(must_freeze, system.parameters)):
            system.rates |= dict.fromkeys(frozen, "0")

    def _set_rates(self, flows: Mapping[str, list[str]]) -> None:
        """Give species their rates, from the signed terms of their amounts.

        A concentration changes with its volume, and so in turn does any volume that it determines.
        """
        system = self._system
        rates = {name: self._amount_rate(name, terms) for name, terms in flows.items()}
        while diluted := [name for name in rates if system.is_diluted(name)]:
            for name in diluted:
                self._track_amount(name, rates.pop(name))
        for name, rate in rates.items():
            if flows[name]:
                volume = system.volumes.get(name)
                system.rates[name] = f"{enclosed(rate)} / {volume}" if volume else rate

    def _amount_rate(self, name: str, terms: list[str]) -> str:
        rate = re.sub("^- ", "-", " ".join(terms).removeprefix("+ ")) or "0"
        factor = self._species[name].getConversionFactor() or self._model.getConversionFactor()
        return f"{enclosed(rate)} * {input_name(factor)}" if factor else rate

    def _track_amount(self, name: str, rate: str) -> None:
        """Make a species' amount the state, and its concentration a definition."""
        system = self._system
        amount = self._file.fresh_name(f"{name}_amount")
        system.amounts[name] = amount
        system.rates.pop(name, None)
        system.rates[amount] = rate
        system.definitions[name] = f"{amount} / {system.volumes[name]}"
        if name in system.parameters:
            system.parameters |= system.initial_states({name: system.parameters.pop(name)})
        self._freeze_constants()

    def _finish_states(self) -> None:
        """Put the species first, in their order, and make the states' values initial ones."""
        system = self._system
        species = [system.amounts.get(name, name) for name in self._species]
        system.rates = {
            name: system.rates[name] for name in [*species, *system.rates] if name in system.rates
        }
        for name in system.rates:
            if name in system.parameters:
                system.initial[name] = system.parameters.pop(name)
