"""Where a model that is filtered depends abruptly on its own states."""

from hpcva.problem.conditions import comparisons_in
from hpcva.problem.functions import Step
from hpcva.problem.model import Model, names_in
from hpcva.problem.problem import Problem


def state_switches(model: Model) -> list[Step]:
    """Return each step() in the rates that reads a state or a time-varying unknown."""
    return [step for step in comparisons_in(model.rates) if names_in([step]) & {*model.dynamic}]


def has_thresholds(problem: Problem) -> bool:
    """Return whether a condition triggers any event, or a state switches any rate."""
    return bool(problem.triggers or state_switches(problem.model))
