"""An SBML model as libSBML holds it, with the names and the formulas that an input gives it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from hpcva.errors import InputError
from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.comp import flattened
from hpcva.formats.sbml.document import error_at, read_document
from hpcva.formats.sbml.formulas import Formula, apply, input_name
from hpcva.formats.sbml.mathml import Vocabulary, from_mathml
from hpcva.problem.names import unused_name


def name_of(element: Any) -> str:
    """Return the name that an element of the model has in an input."""
    return input_name(element.getId())


class SbmlFile:
    """A flat model that libSBML has read, whose errors name the file, the line and the element.

    The symbols `rateOf` and `delay` can be worked out only once the whole model is known. So a
    formula has a new name in place of each call.

    Attributes:
        derivatives: For each name that stands for a `rateOf`, the expression whose rate it is.
        delays: For each that stands for a `delay`, the expression and how long ago it is taken.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._document = flattened(read_document(path), path)  # the model lives as long as this
        self.model = self._document.getModel()
        _drop_empty_elements(self.model)
        self.derivatives: dict[str, str] = {}
        self.delays: dict[str, tuple[str, str]] = {}
        self._taken = set(map(name_of, self.model.getListOfAllElements()))
        self._check_names()
        if unsupported := next(_unsupported(self.model), None):
            element, feature, remedy = unsupported
            raise self.error(element, f"{feature} is not supported. {remedy}.")

    def quantities(self) -> list[Any]:
        """Return the compartments, species, parameters and stoichiometries that have a name."""
        model = self.model
        elements = [
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
        ]
        for reaction in model.getListOfReactions():
            references = chain(reaction.getListOfReactants(), reaction.getListOfProducts())
            elements += [reference for reference in references if reference.isSetId()]
        return elements

    def fresh_name(self, name: str) -> str:
        """Reserve a name that nothing in the model has, by adding underscores if need be."""
        name = unused_name(name, self._taken)
        self._taken.add(name)
        return name

    def expression(self, element: Any, local: Mapping[str, Formula] | None = None) -> str:
        """Return an element's formula as an expression. Its `local` names hide the model's."""
        with self.errors_at(element):
            return self.translate(element.getMath(), local).text

    def translate(self, node: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        """Return a tree of MathML as a formula."""
        vocabulary = Vocabulary(
            meaning=lambda name: Formula(input_name(name)),
            functions=self.model.getListOfFunctionDefinitions(),
            apply=self._apply,
        )
        return from_mathml(node, vocabulary.with_names(local or {}))

    def error(self, element: Any, message: str) -> InputError:
        return error_at(self.path, element, message)

    @contextmanager
    def errors_at(self, element: Any) -> Iterator[None]:
        """Give an element's place to the errors of the formulas that are made from it."""
        try:
            yield
        except ExpressionError as error:
            raise self.error(element, str(error)) from None
        except RecursionError:
            raise self.error(element, "it is circular or too deep. Simplify it.") from None

    def _apply(self, operator: str, *arguments: Formula) -> Formula:
        match operator, arguments:
            case "rateOf", [x]:
                return self._stand_in(self.derivatives, x.text, x, "rate")
            case "delay", [x, lag]:
                return self._stand_in(self.delays, (x.text, lag.text), x, "delayed")
        return apply(operator, *arguments)

    def _stand_in(self, calls: dict[str, Any], call: object, x: Formula, suffix: str) -> Formula:
        """Return the name of a symbol's call on x, which all equal calls share."""
        name = next((name for name, known in calls.items() if known == call), None)
        if name is None:
            name = self.fresh_name(f"{x.text}_{suffix}" if x.text.isidentifier() else suffix)
            calls[name] = call
        return Formula(name)

    def _check_names(self) -> None:
        """Refuse an id that two elements have, and a value that is given twice or to nothing."""
        model = self.model
        named = chain(self.quantities(), model.getListOfReactions(), model.getListOfEvents())
        self._refuse_repeats(named, "another element has this id. Rename one.")
        rules = [rule for rule in model.getListOfRules() if not rule.isAlgebraic()]
        self._refuse_repeats(rules, "it is a second rule for this name. Remove one.")
        initial = model.getListOfInitialAssignments()
        in_events = [event.getListOfEventAssignments() for event in model.getListOfEvents()]
        for assignments in (initial, *in_events):
            self._refuse_repeats(assignments, "it is a second one for this name. Remove one.")
        quantities = {quantity.getId() for quantity in self.quantities()}
        for element in chain(rules, initial, *in_events):
            if element.getId() not in quantities:
                raise self.error(element, "the model has no such name for a quantity. Declare it.")
        defined = {rule.getVariable() for rule in rules if rule.isAssignment()}
        for assignment in chain(*in_events):
            if assignment.getVariable() in defined:
                raise self.error(assignment, "this name has an assignment rule. Remove one.")

    def _refuse_repeats(self, elements: Iterable[Any], message: str) -> None:
        """Refuse the first element that has the id, or the target, of an earlier one."""
        seen = set()
        for element in elements:
            if element.getId() and element.getId() in seen:
                raise self.error(element, message)
            seen.add(element.getId())


def _drop_empty_elements(model: Any) -> None:
    """Remove the rules, assignments and constraints that have no formula, and so no effect."""
    lists = [
        model.getListOfRules(),
        model.getListOfInitialAssignments(),
        model.getListOfConstraints(),
        *(event.getListOfEventAssignments() for event in model.getListOfEvents()),
    ]
    for elements in lists:
        for index in reversed(range(len(elements))):
            if not elements[index].isSetMath():
                elements.remove(index)


def _is_sized_point(model: Any, compartment: Any) -> bool:
    """Return whether a compartment has no dimensions, and yet a size and concentrations.

    Simulators disagree on whether the names of its species then stand for amounts.
    """
    name = compartment.getId()
    is_assigned = model.getInitialAssignment(name) is not None or not compartment.getConstant()
    has_size = is_assigned or (compartment.isSetSize() and compartment.getSize() != 1)
    inside = (species for species in model.getListOfSpecies() if species.getCompartment() == name)
    return (
        compartment.getSpatialDimensionsAsDouble() == 0
        and has_size
        and not all(species.getHasOnlySubstanceUnits() for species in inside)
    )


def _unsupported(model: Any) -> Iterator[tuple[Any, str, str]]:
    """Yield each element that no input can hold, with what it is and a way round."""
    for constraint in model.getListOfConstraints():
        yield constraint, "a constraint", "Remove it, or bound the states in the input"
    for compartment in model.getListOfCompartments():
        if _is_sized_point(model, compartment):
            yield compartment, "a size in no dimensions", "Give it dimensions, or no size"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield reaction, "a fast reaction", "Give it a large rate constant"
        if not reaction.isSetKineticLaw():
            yield reaction, "a reaction with no kinetic law", "Give it one"
