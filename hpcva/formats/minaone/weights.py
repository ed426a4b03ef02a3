"""Work out the weights that vary with the series, as further columns of a data set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.minaone.cost import MeasurementCost, SquaredMisfit, as_text
from hpcva.formats.minaone.data_files import DataSet
from hpcva.formats.minaone.equations import MinaoneEquations
from hpcva.problem.functions import FUNCTIONS
from hpcva.problem.names import unused_name

_OPERATORS = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.power}
_FUNCTION_NAMES = {"Larger": "max", "Step": "step"}  # where a class is not named as its function


@dataclass(frozen=True, kw_only=True)
class WeightedData:
    """A data set with the columns that its varying weights add.

    Attributes:
        equations: The equations, without the misfits whose weight is 0 throughout.
        columns: The values of every column, with NaN for a gap.
        misfit_columns: For each misfit whose weight varies, the column of the values that count
            and the column of their sigmas.
        control_columns: For each control whose weight varies, the column of that weight's root.
    """

    equations: MinaoneEquations
    columns: Mapping[str, Floats]
    misfit_columns: Mapping[SquaredMisfit, tuple[str, str]]
    control_columns: Mapping[str, str]
    remarks: tuple[str, ...]


def evaluate_weights(equations: MinaoneEquations, data: DataSet) -> WeightedData:
    """Add columns for the varying weights. The series stay whole, since an equation may use one."""
    cost = equations.cost
    columns = {name: column.values for name, column in data.items()}
    variables = {*equations.states, *equations.controls, *equations.parameters}

    def add_column(name: str, values: Floats) -> str:
        name = unused_name(name, {*columns, *variables})
        columns[name] = values
        return name

    kept = []
    misfit_columns = {}
    remarks = []
    for misfit in cost.misfits:
        if isinstance(misfit.weight, float):
            kept.append(misfit)
            continue
        weights = _weight_values(cost, misfit.weight, data)
        if not weights.any():
            files = ", ".join(str(data[name].file) for name in _names(misfit.weight))
            remarks.append(
                f"{files}: the weight {as_text(misfit.weight):.200} is 0 in every row that "
                f"is used, so its term in {misfit.column} is left out."
            )
            continue
        kept.append(misfit)
        values = np.where(weights > 0, columns[misfit.column], np.nan)
        sigmas = np.where(weights > 0, weights, np.nan) ** -0.5
        misfit_columns[misfit] = (
            add_column(f"{misfit.column}_kept", values),
            add_column(f"{misfit.column}_sigma", sigmas),
        )
    if not kept:
        raise cost.line.error(
            f"the cost measures nothing. {remarks[0]} Make a weight positive, or change T or "
            "the rows to skip."
        )
    control_columns = {}
    for name, weight in cost.controls.items():
        if not isinstance(weight, float):
            roots = np.sqrt(_weight_values(cost, weight, data))
            control_columns[name] = add_column(f"{name}_root_weight", roots)
    return WeightedData(
        equations=replace(equations, cost=replace(cost, misfits=tuple(kept))),
        columns=columns,
        misfit_columns=misfit_columns,
        control_columns=control_columns,
        remarks=tuple(remarks),
    )


def _weight_values(cost: MeasurementCost, weight: sympy.Expr, data: DataSet) -> Floats:
    """Return a weight's value in each row, which must be finite and not negative."""
    with np.errstate(all="ignore"):
        values = _evaluate(weight, data)
    valid = np.isfinite(values) & (values >= 0)
    if not valid.all():
        row = int(valid.argmin())
        places = " and ".join(
            f"{name} is {data[name].values[row]:g} ({data[name].place(row)})"
            for name in _names(weight)
        )
        raise cost.line.error(
            f"the weight {as_text(weight):.200} is {values[row]:g} where {places}. A weight "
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
    _, _, numpy_function = FUNCTIONS[_FUNCTION_NAMES.get(name, name)]
    return np.asarray(numpy_function(*arguments))
