"""Check that a translated problem is a valid input, and that it means what PEtab does."""

import difflib
import io
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hpcva.errors import InputError
from hpcva.formats.petab.parameters import ParameterTable
from hpcva.formats.petab.series import ObservedSeries, data_text
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.model.problem import read_problem
from hpcva.formats.toml.syntax.merging import as_section
from hpcva.formats.toml.syntax.section import Origin
from hpcva.problem.groups import Group
from hpcva.problem.model import TIME, names_in, substituted
from hpcva.problem.problem import Problem

_ALIKE = 0.5  # of two names, by difflib's ratio: k1 and k2 are that much alike


def check_input(path: Path, keys: dict[str, Any], series: Mapping[str, ObservedSeries]) -> None:
    """Read the input back, and refuse what it would take in another sense than PEtab does."""
    document = as_section(keys, Origin(f"{path}, as an input"))
    problem = read_problem(document)
    steady_labels = [
        {point.label for point in observed.points if math.isinf(point.time)}
        for observed in series.values()
    ]
    for group in problem.groups:
        for state in group.states:
            if state.formula is None and state.initial[0] < state.initial[1]:
                raise InputError(f"{path}: {state.name} has no initial value. Give it one.")
        if _steady_state_depends_on_time(problem, group, steady_labels):
            raise InputError(
                f"{path}: a steady state is not supported where the model's formulas depend on "
                "time, or after an event at an unknown time. Use a long run in its place."
            )
    if any(steady_labels) or problem.model.resting_rates:
        # What else rules out a steady state is found only once the data are read.
        text = io.StringIO(data_text(series, problem.grouped))
        read_inputs(path.stem, document, pd.read_csv(text, dtype=str, keep_default_na=False))


def unused_parameters(
    parameters: ParameterTable, used: set[str], declared: set[str]
) -> Iterator[str]:
    """Yield a remark on each listed parameter that nothing uses.

    One that is spelt like a name that the model has `declared` is refused. The parameter that was
    meant would keep the model's own value, and not get the table's.
    """
    unlisted = {name.casefold(): name for name in sorted(declared - parameters.rows.keys())}
    for name, row in parameters.rows.items():
        if name in used:
            continue
        if close := difflib.get_close_matches(name.casefold(), unlisted, n=1, cutoff=_ALIKE):
            raise row.error(
                "parameterId",
                f"neither the model nor another table has {name}. Did you mean "
                f"{unlisted[close[0]]!r}? Correct it, or remove its row.",
            )
        yield f"Neither the model nor another table has the parameter {name}. Check its spelling."


def _steady_state_depends_on_time(
    problem: Problem, group: Group, steady_labels: list[set[str]]
) -> bool:
    """Return whether time enters a group's steady states.

    For each series, `steady_labels` has the experiments in which it is measured at a steady state.
    """
    steady = [
        measurement
        for measurement, labels in zip(problem.measurements, steady_labels, strict=True)
        if group.label in labels or (labels and not group.label)
    ]
    expressions = list(problem.model.resting_rates)
    if steady:
        if not all(event.time.is_number for event in group.events):
            return True
        expressions += problem.model.rates
        expressions += [measurement.expression for measurement in steady]
        expressions += [measurement.formula for measurement in steady if measurement.formula]
    return TIME in names_in(substituted(expression, group.values) for expression in expressions)
