"""The observables and their measurements, as our series and a table of data.

An observable whose rows fill its placeholders in different ways becomes several series.
"""

import csv
import io
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.petab.formulas import enclosed, our_name, replaced, value_of
from hpcva.formats.petab.system import as_value
from hpcva.formats.petab.tables import Row, Tables
from hpcva.formats.toml.expressions import ExpressionError, names_used
from hpcva.problem.model import TIME

_NESTING = 3  # rounds, each of which doubles how deep observables may use one another
GROUP = "experiment label"  # a column's name, which no identifier can be


@dataclass(frozen=True)
class Datum:
    row: Row
    label: str
    time: float
    value: float
    sigma: float | None  # if its noise comes to a number


@dataclass
class Series:
    of: str
    noise: str | None  # a formula, unless each datum has its sigma
    logarithmic: bool
    data: list[Datum] = field(default_factory=list)

    @property
    def by_row(self) -> bool:
        return len({datum.sigma for datum in self.data}) > 1

    def entry(self, name: str) -> dict[str, Any]:
        family = {"noise": "lognormal"} if self.logarithmic else {}
        if self.by_row:
            return {"of": self.of, **family, "sigma_column": f"{name} sigma"}
        sigma = self.data[0].sigma if self.noise is None else as_value(self.noise)
        return {"of": self.of, **family, "sigma": "(estimate)" if sigma == "estimate" else sigma}


class _Observable:
    def __init__(self, row: Row, version: int) -> None:
        self.name = row.name("observableId")
        self.of, noise = row.formula("observableFormula"), row.formula("noiseFormula")
        families = ("normal",) if version == 1 else ("normal", "log-normal")
        family = row.choice("noiseDistribution", families, "normal")
        scale = row.choice("observableTransformation", ("lin", "log", "log10"), "lin")
        self.logarithmic = scale != "lin" or family == "log-normal"
        self.noise = f"log(10) * {enclosed(noise)}" if scale == "log10" else noise
        self.placeholders = {
            kind: row.parts(f"{kind}Placeholders") if version > 1 else self._numbered(kind)
            for kind in ("observable", "noise")
        }

    def _numbered(self, kind: str) -> list[str]:
        used, found = {*names_used(self.of), *names_used(self.noise)}, list[str]()
        while (name := f"{kind}Parameter{len(found) + 1}_{self.name}") in used:
            found.append(name)
        return found

    def filled(self, row: Row, others: dict[str, str], shadowed: bool) -> tuple[str, str]:
        """Its formula and that of its noise, for one measurement."""
        values: dict[str, str] = {}
        for kind, names in self.placeholders.items():
            parts = row.parts(column := f"{kind}Parameters")
            if len(parts) != len(names):
                raise row.error(
                    column, f"{self.name} has {len(names)} placeholder(s). Give as many."
                )
            values |= {
                our_name(name): row.formula(column, part)
                for name, part in zip(names, parts, strict=True)
            }
        of = replaced(self.of, values | others)
        return of, replaced(self.noise, values | others | ({} if shadowed else {self.name: of}))


def read_series(tables: Tables, labels: Sequence[str], taken: set[str]) -> dict[str, Series]:
    """A name that the model has `taken` means the model's quantity, and no observable."""
    observables = {
        n: _Observable(r, tables.version) for n, r in tables.by_name("observable").items()
    }
    others = {name: of.of for name, of in observables.items() if name not in taken}
    for _ in range(_NESTING):
        others = {name: replaced(of, others | {name: name}) for name, of in others.items()}
    found: dict[str, dict[tuple[str, str | None], Series]] = defaultdict(dict)
    for row, label in zip(tables.rows["measurement"], labels, strict=True):
        if (name := row["observableId"]) not in observables:
            raise row.error("observableId", f"it is not listed. {suggest(name, observables)}")
        observable, value = observables[name], row.number("measurement")
        try:
            of, noise = observable.filled(row, others, name in taken)
            sigma = value_of(noise)
        except ExpressionError as error:
            raise row.error("observableId", str(error)) from None
        if sigma is not None and not sigma > 0:
            raise row.error("noiseParameters", "the noise must be positive. Correct it.")
        if not math.isfinite(value) or (observable.logarithmic and value <= 0):
            raise row.error("measurement", f"{name} cannot be {value:g}. Correct or remove it.")
        key = of, noise if sigma is None else None
        series = found[name].setdefault(key, Series(*key, observable.logarithmic))
        series.data.append(Datum(row, label, row.number("time"), value, sigma))
    return {
        our_name(name) + f" {number}" * (len(each) > 1): series
        for name, each in found.items()
        for number, series in enumerate(each.values(), 1)
    }


def names_in_observables(tables: Tables) -> set[str]:
    formulas = (
        row[f"{kind}Formula"]
        for row in tables.rows["observable"]
        for kind in ("observable", "noise")
    )
    return {our_name(name) for formula in formulas for name in names_used(formula)}


def data_text(series: dict[str, Series], grouped: bool) -> str:
    """A column for each series, and a row for each time. Replicates have further rows."""
    rows: dict[tuple[str, float, int], dict[str, float | None]] = defaultdict(dict)
    columns = []
    for name, of in series.items():
        own, seen = [name, *[f"{name} sigma"] * of.by_row], Counter[tuple[str, float]]()
        columns += own
        for datum in of.data:
            seen[datum.label, datum.time] += 1
            place = datum.label, datum.time, seen[datum.label, datum.time]
            rows[place] |= zip(own, (datum.value, datum.sigma), strict=False)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*[GROUP] * grouped, TIME, *columns])
    for (label, time, _), cells in sorted(rows.items()):
        writer.writerow([*[label] * grouped, time, *map(cells.get, columns)])
    return text.getvalue()
