"""A fit's estimates and simulations as PEtab tables."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from hpcva.arrays import Floats
from hpcva.formats.petab.formulas import our_name
from hpcva.formats.petab.translation import Translation
from hpcva.problem.problem import Problem


def parameter_table(translation: Translation, estimates: Mapping[str, float]) -> str:
    """The problem's own, with each estimate as its nominal value."""
    rows = [dict(row.cells) for row in translation.tables.rows["parameter"]]
    for row in rows:
        if (name := our_name(row["parameterId"])) in estimates:
            row["nominalValue"] = repr(float(estimates[name]))
    return _text(rows)


def simulation_table(translation: Translation, problem: Problem, reports: Floats) -> str:
    """The measurement table, with the model's `reports` of the problem's observations."""
    rows, found = problem.observations, dict[tuple[Path, int], float]()
    names = [measurement.name for measurement in problem.measurements]
    labels = np.array([group.label for group in problem.groups])[rows.group]
    for name, series in translation.series.items():
        own = rows.series == (names.index(name) if name in names else -1)
        for datum in series.data:
            same = np.isclose(rows.time, datum.time, rtol=0, atol=problem.timeline.rounding)
            same &= own & np.isin(labels, ["", datum.label]) & (rows.value == datum.value)
            if not same.any():
                raise datum.row.error(
                    "measurement", "the fit had no such value. Name the problem that was imported."
                )
            found[datum.row.path, datum.row.line] = float(reports[same][0])
    return _text(
        {
            "simulation" if column == "measurement" else column: cell
            for column, cell in row.cells.items()
        }
        | {"simulation": repr(found[row.path, row.line])}
        for row in translation.tables.rows["measurement"]
    )


def _text(rows: Iterable[Mapping[str, str]]) -> str:
    rows, text = list(rows), io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
