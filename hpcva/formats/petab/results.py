"""Write a fit's estimates and simulations as PEtab tables."""

import csv
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from math import isclose

from hpcva.arrays import Floats
from hpcva.formats.petab.translation import PetabTranslation
from hpcva.formats.sbml.formulas import input_name
from hpcva.problem.problem import Problem


def parameter_table(translation: PetabTranslation, estimates: Mapping[str, float]) -> str:
    """Return the problem's parameter table, with each estimate as its nominal value."""
    rows = [dict(row.cells) for row in translation.tables.rows["parameter"]]
    for row in rows:
        name = input_name(row["parameterId"])
        if name in estimates:
            row["nominalValue"] = repr(float(estimates[name]))
    return _tab_separated(rows)


def simulation_table(translation: PetabTranslation, problem: Problem, reports: Floats) -> str:
    """Return the measurement table, with the model's report for each of the observations."""
    rows_of = _rows_by_value(problem)
    times = problem.observations.time
    near = partial(isclose, rel_tol=0, abs_tol=problem.timeline.rounding)
    simulated = {}
    for name, series in translation.series.items():
        for point in series.points:
            candidates = rows_of[name, point.label if problem.grouped else "", point.value]
            same = [number for number in candidates if near(times[number], point.time)]
            if not same:
                raise point.row.error(
                    "measurement", "the fit had no such value. Name the problem that was imported."
                )
            simulated[point.row.path, point.row.line] = repr(float(reports[same[0]]))
    rows = []
    for row in translation.tables.rows["measurement"]:
        columns = ["simulation" if column == "measurement" else column for column in row.cells]
        cells = dict(zip(columns, row.cells.values(), strict=True))
        rows.append(cells | {"simulation": simulated[row.path, row.line]})
    return _tab_separated(rows)


def _rows_by_value(problem: Problem) -> dict[tuple[str, str, float], list[int]]:
    """Return the numbers of the observations, by their series' name, group's label and value."""
    rows = problem.observations
    found = defaultdict(list)
    for number, (series, group, value) in enumerate(
        zip(rows.series, rows.group, rows.value.tolist(), strict=True)
    ):
        found[problem.measurements[series].name, problem.groups[group].label, value].append(number)
    return found


def _tab_separated(rows: Sequence[Mapping[str, str]]) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
