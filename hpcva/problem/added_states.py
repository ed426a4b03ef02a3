"""The states that are added to the user's own, such as those that accumulate totals."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import sympy

from hpcva.problem.measurements import Measurement
from hpcva.problem.model import Model
from hpcva.problem.problem import Problem
from hpcva.problem.variables import UNBOUNDED, Variable


def added_state(name: str) -> Variable:
    """Return a state that the user did not declare. It starts at zero, and has no bounds."""
    return Variable(name, UNBOUNDED, (0.0, 0.0))


def with_totals(model: Model, measurements: Sequence[Measurement]) -> Model:
    """Return the model with a state for each of the measurements that has a `total`."""
    model = with_states(model, {m.total: m.expression for m in measurements if m.total})
    if model.process is None:
        return model
    counted = {m.total: model.process.totals[m.name] for m in measurements if m.total}
    return with_equations(model, counted)


def with_states(model: Model, rates: Mapping[str, sympy.Expr]) -> Model:
    """Return the model with more states, which stand still while it rests before the start."""
    idle = (sympy.S.Zero,) * len(rates) if model.resting_rates else ()
    return replace(
        with_equations(model, rates),
        states=(*model.states, *rates),
        rates=(*model.rates, *rates.values()),
        resting_rates=(*model.resting_rates, *idle),
    )


def with_equations(model: Model, equations: Mapping[str, sympy.Expr]) -> Model:
    """Return the model with these among the equations of its process, if it is random."""
    if model.process is None:
        return model
    process = replace(model.process, equations={**model.process.equations, **equations})
    return replace(model, process=process)


def with_totals_held(
    problem: Problem, names: Collection[str], state: Callable[[str], Variable] = added_state
) -> Problem:
    """Return the problem with a `state` that accumulates each of some series of totals."""
    measurements = [
        replace(m, total=f"{m.name} so far") if m.name in names else m for m in problem.measurements
    ]
    held = [m for m in measurements if m.name in names]
    states = tuple(state(str(m.total)) for m in held)
    return replace(
        problem,
        model=with_totals(problem.model, held),
        groups=tuple(replace(group, states=group.states + states) for group in problem.groups),
        measurements=tuple(measurements),
    )
