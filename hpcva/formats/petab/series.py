"""Turn the observables and their measurements into an input's series and its table of data.

An observable whose rows fill its placeholders in different ways becomes several series.
"""

import csv
import io
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.expressions import ExpressionError
from hpcva.formats.petab.rows import PetabRow
from hpcva.formats.petab.tables import PetabTables
from hpcva.formats.sbml.formulas import constant_value, enclosed, input_name, substitute
from hpcva.formats.sbml.system import Values, as_value
from hpcva.formats.tokens import names_used
from hpcva.problem.model import TIME

GROUP = "experiment label"  # the name of a column, which no identifier can be
_SUBSTITUTIONS = 3  # rounds, each of which doubles how deep observables may use one another


@dataclass(frozen=True, kw_only=True)
class DataPoint:
    """One measurement, in the experiment `label`. It has a `sigma` if its noise is a number."""

    row: PetabRow
    label: str
    time: float
    value: float
    sigma: float | None


@dataclass(kw_only=True)
class ObservedSeries:
    """The measurements of one expression. `noise` is a formula, unless each point has a sigma."""

    expression: str
    noise: str | None
    logarithmic: bool
    points: list[DataPoint] = field(default_factory=list)

    @property
    def sigma_varies(self) -> bool:
        return len({point.sigma for point in self.points}) > 1

    def entry(self, name: str) -> dict[str, Any]:
        """Return the series' entry in an input's [measurements]."""
        entry: dict[str, Any] = {"of": self.expression}
        if self.logarithmic:
            entry["noise"] = "lognormal"
        if self.sigma_varies:
            entry["sigma_column"] = _sigma_column(name)
        elif self.noise is None:
            entry["sigma"] = self.points[0].sigma
        elif self.noise == "estimate":  # a parameter's name, which must not pass for the keyword
            entry["sigma"] = "(estimate)"
        else:
            entry["sigma"] = as_value(self.noise)
        return entry


class _Observable:
    """A row of the observable table, whose formulas may have placeholders."""

    def __init__(self, row: PetabRow, version: int) -> None:
        self.name = row.identifier("observableId")
        self.expression = row.formula("observableFormula")
        self.noise = row.formula("noiseFormula")
        families = ("normal",) if version == 1 else ("normal", "log-normal")
        family = row.choice("noiseDistribution", families, "normal")
        scale = row.choice("observableTransformation", ("lin", "log", "log10"), "lin")
        self.logarithmic = scale != "lin" or family == "log-normal"
        if scale == "log10":
            self.noise = f"log(10) * {enclosed(self.noise)}"
        self._placeholders = {
            kind: self._numbered(kind) if version == 1 else row.parts(f"{kind}Placeholders")
            for kind in ("observable", "noise")
        }

    def formulas_for(self, row: PetabRow, observables: Values) -> tuple[str, str]:
        """Return one measurement's expression and noise, with the `observables` written out."""
        values = {}
        for kind, names in self._placeholders.items():
            column = f"{kind}Parameters"
            parts = row.parts(column)
            if len(parts) != len(names):
                raise row.error(
                    column, f"{self.name} has {len(names)} placeholder(s). Give as many."
                )
            for name, part in zip(names, parts, strict=True):
                values[input_name(name)] = row.formula(column, part)
        values |= observables
        expression = substitute(self.expression, values)
        if self.name in observables:
            values[self.name] = expression
        return expression, substitute(self.noise, values)

    def _numbered(self, kind: str) -> list[str]:
        """Return the placeholders of version 1, which are known by their names."""
        used = {*names_used(self.expression), *names_used(self.noise)}
        names = (f"{kind}Parameter{number}_{self.name}" for number in count(1))
        return list(takewhile(used.__contains__, names))


def read_series(
    tables: PetabTables, labels: Sequence[str], taken: set[str]
) -> dict[str, ObservedSeries]:
    """Return the series by name, given each measurement's label.

    In a formula, a name that the model has `taken` means the model's quantity, not an observable.
    """
    rows = tables.by_id("observable")
    observables = {name: _Observable(row, tables.version) for name, row in rows.items()}
    meanings = {name: observables[name].expression for name in observables if name not in taken}
    for _ in range(_SUBSTITUTIONS):
        meanings = {
            name: substitute(text, meanings | {name: name}) for name, text in meanings.items()
        }

    variants: dict[str, dict[tuple[str, str | None], ObservedSeries]] = defaultdict(dict)
    for row, label in zip(tables.rows["measurement"], labels, strict=True):
        name = row["observableId"]
        if name not in observables:
            raise row.error("observableId", f"it is not listed. {suggest(name, observables)}")
        blank, point = _read_measurement(row, label, observables[name], meanings)
        variants[name].setdefault((blank.expression, blank.noise), blank).points.append(point)

    named = {}
    for name, by_formulas in variants.items():
        for number, series in enumerate(by_formulas.values(), 1):
            suffix = f" {number}" if len(by_formulas) > 1 else ""
            named[input_name(name) + suffix] = series
    return named


def data_text(series: Mapping[str, ObservedSeries], grouped: bool) -> str:
    """Return a CSV with a column for each series, and a row for each time and replicate."""
    columns = [GROUP, TIME] if grouped else [TIME]
    rows: dict[tuple[str, float, int], dict[str, Any]] = {}
    for name, observed in series.items():
        columns.append(name)
        if observed.sigma_varies:
            columns.append(_sigma_column(name))
        replicates: Counter[tuple[str, float]] = Counter()
        for point in observed.points:
            replicates[point.label, point.time] += 1
            replicate = replicates[point.label, point.time]
            row = rows.setdefault((point.label, point.time, replicate), {})
            row.update({GROUP: point.label, TIME: point.time})
            row.update({name: point.value, _sigma_column(name): point.sigma})
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows[key] for key in sorted(rows))
    return text.getvalue()


def _read_measurement(
    row: PetabRow, label: str, observable: _Observable, meanings: Values
) -> tuple[ObservedSeries, DataPoint]:
    """Return the series that a row belongs to, as yet with no points, and the row's point."""
    value = row.number("measurement")
    try:
        expression, noise = observable.formulas_for(row, meanings)
        sigma = constant_value(noise)
    except ExpressionError as error:
        raise row.error("observableId", str(error)) from None
    if sigma is not None and not sigma > 0:
        raise row.error("noiseParameters", "the noise must be positive. Correct it.")
    if not math.isfinite(value) or (observable.logarithmic and value <= 0):
        raise row.error(
            "measurement", f"{observable.name} cannot be {value:g}. Correct or remove it."
        )
    series = ObservedSeries(
        expression=expression,
        noise=noise if sigma is None else None,
        logarithmic=observable.logarithmic,
    )
    return series, DataPoint(
        row=row, label=label, time=row.number("time"), value=value, sigma=sigma
    )


def _sigma_column(name: str) -> str:
    return f"{name} sigma"
