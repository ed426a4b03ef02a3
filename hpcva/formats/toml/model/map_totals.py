"""Totals over the steps of a map: at which end of each step the series' expression is read.

In `S = "S - infections"`, the infections that are computed at time t happen between t and t + 1.
Such a flow is read where each step begins. A state that counts the step just ended, or a level
such as beds in use, is read where the step ends.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import sympy

from hpcva.formats.tokens import names_used
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.delays.delay import Delay
from hpcva.problem.model import Model, names_in, substituted
from hpcva.problem.problem import Problem


def with_flows(document: Section, problem: Problem) -> Problem:
    """Return the problem with `flow` set on each of a map's totals that counts a flow."""
    if not problem.model.discrete:
        return problem
    measurements = []
    for measurement in problem.measurements:
        if measurement.over:
            shared = _shared_definitions(document, problem.model, measurement.name)
            readings = _without_each_delay(measurement.expression)
            flow = any(_is_flow(problem.model, counted, bool(shared)) for counted in readings)
            measurement = replace(measurement, flow=flow)
        measurements.append(measurement)
    return replace(problem, measurements=tuple(measurements))


def check_flows(document: Section, problem: Problem) -> None:
    """Refuse a total of a number per step, which `over` would take for a rate per unit of time."""
    model = problem.model
    step = problem.timeline.step or 1
    for measurement in problem.measurements:
        if step == 1 or not measurement.flow:
            continue
        entry = document.table("measurements").table(measurement.name)
        text = str(entry.values.get("of", measurement.name))
        counted = _terms(_without_observation_factors(model, measurement.undelayed(model)))
        per_step = any(
            math.isclose(abs(size / counted[factor]), 1)
            for change in _changes(model)
            for factor, size in change.items()
            if factor in counted
        )
        if per_step:
            raise entry.error(
                "over",
                f"adds up a rate times the map's step of {step:g}, but {text!r:.80} is already the "
                f'number in one step. Write of = "({text:.80}) / {step:g}".',
            )


def _without_each_delay(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield an expression, and what its delays delay, from the outermost in. A flow stays one."""
    yield expression
    while delays := expression.atoms(Delay):
        expression = expression.xreplace({delay: delay.signal for delay in delays})
        yield expression


def _is_flow(model: Model, counted: sympy.Expr, shares_definition: bool) -> bool:
    """Return whether an expression is, up to a factor, something by which a step moves a state."""
    states = list(map(sympy.Symbol, model.states))
    carried_over = {x: _terms(rate).get(x, 0) for x, rate in zip(states, model.rates, strict=True)}
    changes = {factor for change in _changes(model) for factor in change}
    for factor, size in _terms(_without_observation_factors(model, counted)).items():
        if factor in carried_over:
            # A share of a stock is a flow out of it. The stock itself is a level.
            if 0 < carried_over[factor] < 1 and size != 1:
                return True
        elif factor in changes or shares_definition:
            return True
    return False


def _changes(model: Model) -> list[dict[sympy.Expr, float]]:
    """Return for each state the terms of what one step adds to it."""
    pairs = zip(model.states, model.rates, strict=True)
    return [_terms(rate - sympy.Symbol(state)) for state, rate in pairs]


def _terms(expression: sympy.Expr) -> dict[sympy.Expr, float]:
    """Return the coefficient of each distinct term, with products of sums written out."""
    written_out = sympy.expand_mul(expression)
    return {term: float(size) for term, size in written_out.as_coefficients_dict().items()}


def _without_observation_factors(model: Model, expression: sympy.Expr) -> sympy.Expr:
    """Put 1 for each name that the equations lack, such as the share that is reported."""
    outsiders = names_in([expression]) - names_in(model.rates) - set(model.states)
    return substituted(expression, dict.fromkeys(outsiders, 1))


def _shared_definitions(document: Section, model: Model, series: str) -> set[str]:
    """Return the definitions in states that both a series and the equations are written with."""
    tables = document.table("model")
    definitions = tables.table("definitions").values

    def used_by(texts: Iterable[object]) -> set[str]:
        used: set[str] = set()
        waiting = list(texts)
        while waiting:
            new = set(names_used(str(waiting.pop()))) & definitions.keys() - used
            used |= new
            waiting += [definitions[name] for name in new]
        return used

    counted = document.table("measurements").table(series).values.get("of", series)
    shared = used_by([counted]) & used_by(tables.table("equations").values.values())
    return {name for name in shared if names_in([model.definitions[name]]) & {*model.dynamic}}
