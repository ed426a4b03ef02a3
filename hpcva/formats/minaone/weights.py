"""Weights that vary with the series, as further columns of a data set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.minaone.cost import Square, as_text
from hpcva.formats.minaone.equations import Equations
from hpcva.formats.minaone.series import DataSet
from hpcva.problem.functions import FUNCTIONS

_OPERATORS = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.power}
_RENAMED = {"Larger": "max", "Step": "step"}


@dataclass(frozen=True)
class Weighted:
    """A data set with its weights worked out."""

    equations: Equations  # without the measurements whose weight is 0 throughout
    columns: Mapping[str, Floats]  # NaN is a gap
    # The names of the columns that were added.
    measured: Mapping[Square, tuple[str, str]]  # the values that count, and their sigmas
    controls: Mapping[str, str]  # the root of the weight of each one's square
    remarks: tuple[str, ...]


def weigh(equations: Equations, data: DataSet) -> Weighted:
    """The series themselves stay whole, since an equation or another term may use them."""
    cost = equations.cost
    columns = {name: column.values for name, column in data.items()}
    taken = {*columns, *equations.states, *equations.controls, *equations.parameters}

    def add(name: str, values: Floats) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        columns[name] = values
        return name

    kept: list[Square] = []
    measured: dict[Square, tuple[str, str]] = {}
    remarks: list[str] = []
    for square in cost.measured:
        if not isinstance(square.weight, float):
            weights = _weights(equations, square.weight, data)
            if not weights.any():
                files = ", ".join(str(data[name].file) for name in _names(square.weight))
                remarks.append(
                    f"{files}: the weight {as_text(square.weight)[:200]} is 0 in every row that "
                    f"is used, so its term in {square.column} is left out."
                )
                continue
            values = np.where(weights > 0, columns[square.column], np.nan)
            measured[square] = (
                add(f"{square.column}_kept", values),
                add(f"{square.column}_sigma", np.where(weights > 0, weights, np.nan) ** -0.5),
            )
        kept.append(square)
    if not kept:
        raise cost.line.error(
            f"the cost measures nothing. {remarks[0]} Make a weight positive, or change T or "
            "the rows to skip."
        )
    controls = {
        name: add(f"{name}_root_weight", np.sqrt(_weights(equations, weight, data)))
        for name, weight in cost.controls.items()
        if not isinstance(weight, float)
    }
    equations = replace(equations, cost=replace(cost, measured=tuple(kept)))
    return Weighted(equations, columns, measured, controls, tuple(remarks))


def _weights(equations: Equations, weight: sympy.Expr, data: DataSet) -> Floats:
    with np.errstate(all="ignore"):
        values = _evaluate(weight, data)
    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0))).tolist():
        places = " and ".join(
            f"{name} is {data[name].values[row]:g} ({data[name].place(row)})"
            for name in _names(weight)
        )
        raise equations.cost.line.error(
            f"the weight {as_text(weight)[:200]} is {values[row]:g} where {places}. A weight "
            "must be finite and not negative. Correct the data or the cost; a weight of 0 leaves "
            "a row out."
        )
    return values


def _names(weight: sympy.Expr) -> list[str]:
    return sorted(symbol.name for symbol in weight.free_symbols)


def _evaluate(expression: sympy.Expr, data: DataSet) -> Floats:
    if expression.is_Symbol:
        return data[expression.name].values
    if expression.is_number:
        return np.full_like(next(iter(data.values())).values, float(expression))
    arguments = [_evaluate(argument, data) for argument in expression.args]
    if expression.func in _OPERATORS:
        return reduce(_OPERATORS[expression.func], arguments)
    name = expression.func.__name__
    return np.asarray(FUNCTIONS[_RENAMED.get(name, name)][2](*arguments))
