"""Define the names that stand for SBML's symbols `rateOf` and `delay`."""

from dataclasses import replace
from functools import cache

import sympy

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.sbml.file import SbmlFile
from hpcva.formats.sbml.symbolic import to_sympy, to_text
from hpcva.formats.sbml.system import OdeSystem
from hpcva.problem.model import TIME


def define_symbols(system: OdeSystem, file: SbmlFile) -> None:
    """Define each of them in a system whose states and rates are settled."""
    _define_derivatives(system, file)
    if file.delays:
        _define_delays(system, file)
        _add_histories(system, file)


def _define_delays(system: OdeSystem, file: SbmlFile) -> None:
    """Write each as the input's own `delay`, unless what it takes never changes."""
    for name, (signal, lag) in file.delays.items():
        # A constant rate changes too, since it begins only at the start.
        changes = system.dependencies(signal) & {TIME, *system.rates, *file.derivatives}
        system.definitions[name] = f"delay({signal}, {lag})" if changes else signal


def _add_histories(system: OdeSystem, file: SbmlFile) -> None:
    """Say what delays read before the start, where that is not a state's initial value.

    Until then, initial assignments hold as assignment rules do, and nothing else changes a state.
    """
    earlier = replace(system, parameters=system.parameters | system.initial)
    delayed = {name for signal, _ in file.delays.values() for name in system.dependencies(signal)}
    for state, text in system.initial.items():
        if state in delayed and TIME in earlier.dependencies(text):
            system.history[state] = earlier.written_out(text, {TIME})
    for name in sorted(delayed & file.derivatives.keys()):
        course = to_sympy(earlier.written_out(file.derivatives[name], {TIME}))
        system.history[name] = to_text(course.diff(sympy.Symbol(TIME)))


def _define_derivatives(system: OdeSystem, file: SbmlFile) -> None:
    """Apply the chain rule, which a concentration needs if its volume changes."""

    def derivative(expression: sympy.Expr) -> sympy.Expr:
        return sympy.Add(*(expression.diff(x) * rate(x.name) for x in expression.free_symbols))

    @cache
    def rate(name: str) -> sympy.Expr:
        if name in file.delays:
            raise ExpressionError("rateOf a delay is not supported. Give that a rate rule.")
        if name in file.derivatives:
            return derivative(derivative(to_sympy(file.derivatives[name])))
        if name in system.definitions:
            return derivative(to_sympy(system.definitions[name]))
        if name in system.rates:
            return to_sympy(system.rates[name])
        if name not in {TIME, *system.names, *system.declared}:
            raise ExpressionError(f"it has no {name} for rateOf to take. Declare it.")
        return sympy.Integer(name == TIME)

    for name, text in file.derivatives.items():
        system.definitions[name] = to_text(derivative(to_sympy(text)))
