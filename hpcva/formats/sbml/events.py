"""Read SBML's events."""

from typing import Any

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.file import SbmlFile
from hpcva.formats.sbml.formulas import input_name
from hpcva.formats.sbml.mathml import children
from hpcva.formats.sbml.system import Inequality, SbmlEvent
from hpcva.formats.tokens import names_used


def read_events(file: SbmlFile) -> dict[str, SbmlEvent]:
    """Return the events that have an effect, by name."""
    events = {}
    for number, element in enumerate(file.model.getListOfEvents(), 1):
        name = element.getId() or file.fresh_name(f"event_{number}")
        if element.getNumEventAssignments() and _has_formula(element.getTrigger()):
            with file.errors_at(element):
                events[name] = _read_event(file, element)
    return events


def _read_event(file: SbmlFile, element: Any) -> SbmlEvent:
    def optional(part: Any) -> str | None:
        return file.expression(part) if _has_formula(part) else None

    trigger = element.getTrigger()
    formula = file.translate(trigger.getMath())
    if "not" in names_used(formula.text):
        raise ExpressionError("its trigger uses the name not, which would negate. Rename that.")
    assignments = element.getListOfEventAssignments()
    return SbmlEvent(
        condition=formula.condition,
        inequality=_inequality(file, trigger.getMath()),
        values={input_name(part.getVariable()): file.expression(part) for part in assignments},
        armed=not trigger.getInitialValue(),
        lag=optional(element.getDelay()),
        priority=optional(element.getPriority()),
        values_at_trigger=element.getUseValuesFromTriggerTime(),
        persistent=trigger.getPersistent(),
    )


def _has_formula(element: Any) -> bool:
    return element is not None and element.isSetMath()


def _inequality(file: SbmlFile, node: Any) -> Inequality | None:
    import libsbml

    greater = (libsbml.AST_RELATIONAL_GEQ, libsbml.AST_RELATIONAL_GT)
    less = (libsbml.AST_RELATIONAL_LEQ, libsbml.AST_RELATIONAL_LT)
    kind = node.getType()
    if kind not in greater + less or node.getNumChildren() != 2:
        return None
    left, right = (file.translate(side).text for side in children(node))
    strict = kind in (libsbml.AST_RELATIONAL_GT, libsbml.AST_RELATIONAL_LT)
    return Inequality(left, right, strict) if kind in greater else Inequality(right, left, strict)
