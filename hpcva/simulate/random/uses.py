"""The parameters of a random model that have only one kind of use."""

from hpcva.problem.model import names_in
from hpcva.problem.problem import Problem
from hpcva.simulate.random.parameters import Parameters, Role


def initial_only(problem: Problem, parameters: Parameters) -> set[str]:
    """Return the labels of the free parameters that do nothing but set initial values."""
    return parameters.with_role(Role.INITIAL) | _labels(problem, parameters, problem.starting_names)


def noise_only(problem: Problem, parameters: Parameters) -> set[str]:
    """Return the labels of those that, once the course has begun, only set a size of noise."""
    names = _names_in_sizes(problem) - _names_in_course(problem)
    return parameters.with_role(Role.SCALE) | _labels(problem, parameters, names)


def _labels(problem: Problem, parameters: Parameters, names: set[str]) -> set[str]:
    """Return the free static unknowns that have one of these names, in any group."""
    unknowns = problem.static_labels.items()
    labels = {label for label, (unknown, _) in unknowns if unknown.name in names}
    return labels.intersection(parameters.labels)


def _names_in_course(problem: Problem) -> set[str]:
    """Return the names on which the mean course and the measured levels depend, once begun."""
    events = [x for group in problem.groups for x in group.event_expressions]
    events += [x for t in problem.triggers for x in t.expressions]
    levels = [measurement.expression for measurement in problem.measurements]
    return names_in([*problem.model.rates, *events, *levels])


def _names_in_sizes(problem: Problem) -> set[str]:
    """Return the names on which the sizes of the process's and the measurements' noise depend."""
    formulas = [m.formula for m in problem.measurements if m.formula is not None]
    return names_in([*problem.process.sizes, *formulas])
