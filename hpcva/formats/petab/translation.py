"""Translate a PEtab problem into the text of an input and of its data."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcva.errors import InputError
from hpcva.formats.expressions import ExpressionError
from hpcva.formats.petab.checks import check_input, unused_parameters
from hpcva.formats.petab.experiments import Regimen, outside_changes, read_experiments
from hpcva.formats.petab.groups import ExperimentGroups
from hpcva.formats.petab.parameters import ParameterTable, read_parameters
from hpcva.formats.petab.series import GROUP, ObservedSeries, data_text, read_series
from hpcva.formats.petab.tables import PetabTables, read_tables
from hpcva.formats.sbml.formulas import input_name
from hpcva.formats.sbml.reader import read_system
from hpcva.formats.sbml.system import OdeSystem
from hpcva.formats.tokens import names_used
from hpcva.formats.toml.syntax.document import MAX_BYTES
from hpcva.formats.toml.syntax.writing import comment, table

_PLAIN_TABLES = ("parameters", "time", "states", "events", "unknowns", "measurements")
_MOST_SLOPES = 1_000_000  # in the Jacobians of all steps, with which a summary takes seconds
_FEWEST_STEPS = 2  # that an input may ask for
_USUAL_STEPS = 100  # which a group's mesh has at least, unless a step is given


@dataclass(frozen=True, kw_only=True)
class PetabTranslation:
    """A problem as the `keys` of an input, less its data file, with remarks for the user."""

    tables: PetabTables
    series: dict[str, ObservedSeries]
    keys: dict[str, Any]
    remarks: list[str]

    def files(self, out: Path) -> dict[Path, str]:
        """Return the text of the input `out`, and that of the data beside it."""
        data = out.with_name(f"{out.stem}_data.csv")
        text = self._input_text(data.name)
        if len(text) > MAX_BYTES:
            raise InputError(
                f"{self.tables.path}: its input would pass {MAX_BYTES:,} bytes. Import a part."
            )
        return {data: data_text(self.series, "groups" in self.keys), out: text}

    def _input_text(self, data_file: str) -> str:
        keys = self.keys
        blocks = [
            comment([f"{self.tables.path.name}, imported from PEtab.", *self.remarks]),
            table("model.equations", keys["model"]["equations"]),
            table("model.definitions", keys["model"]["definitions"]),
            table("model.history", keys["model"].get("history", {})),
            table("model.parameters", keys["model"]["parameters"], "a fit ignores an unknown's"),
            *(table(name, keys.get(name, {})) for name in _PLAIN_TABLES),
            table("data", {"file": data_file} | keys["data"]),
            table("anneal", keys["anneal"], 'or "varied", which anneals some paths too'),
            table("groups", keys.get("groups", {})),
            table("steady_state", keys.get("steady_state", {}), "before the start"),
        ]
        for label, group in keys.get("group", {}).items():
            blocks += [table(("group", label, name), entries) for name, entries in group.items()]
        return "\n\n".join(filter(None, blocks)) + "\n"


def translate(path: Path) -> PetabTranslation:
    """Translate the problem whose YAML index is this file. Nothing is written."""
    tables = read_tables(path)
    if not tables.rows["measurement"]:
        raise InputError(f"{path}: it has no measurements. List a table of them.")
    parameters = read_parameters(tables)
    regimens, labels = read_experiments(tables)
    system, groups = _model_and_groups(tables, parameters, regimens)
    model_names = {*system.names, *parameters.rows}
    series = read_series(tables, labels, model_names)

    in_observables = _names_in_observables(tables)
    measured: set[str] = set()
    for observed in series.values():
        measured.update(names_used(observed.expression), names_used(observed.noise or ""))
    # A condition may set a name that only an observable with no measurements uses.
    idle = in_observables - measured - model_names
    for group in groups.tables.values():
        for name in idle:
            group["parameters"].pop(name, None)

    keys: dict[str, Any] = system.tables() | {
        "time": {"start": groups.start, "stop": _stop_time(series, regimens, groups)},
        "unknowns": parameters.unknowns,
        "measurements": {name: observed.entry(name) for name, observed in series.items()},
        "data": {"repeats": "keep", "decimal": "."},
        "anneal": {"starts": "direct"},
    }
    keys |= _group_keys(groups, keys["states"])
    if steps := _affordable_steps(keys, series):
        keys["time"]["fewest_steps"] = steps
    check_input(path, keys, series)

    in_conditions = _names_in(
        cell for row in tables.rows["condition"] for cell in row.cells.values()
    )
    used = system.declared | in_observables | measured | in_conditions
    unused = unused_parameters(parameters, used, system.declared)
    remarks = [*tables.remarks, *parameters.remarks, *unused]
    return PetabTranslation(tables=tables, series=series, keys=keys, remarks=remarks)


def _model_and_groups(
    tables: PetabTables, parameters: ParameterTable, regimens: Mapping[str, Regimen]
) -> tuple[OdeSystem, ExperimentGroups]:
    changes = outside_changes(regimens.values(), parameters.rows.keys(), tables.version)
    system = read_system(tables.model, changes)
    lower_bounds = {name: unknown["bounds"][0] for name, unknown in parameters.unknowns.items()}
    try:
        _set_nominal_values(system, parameters)
        return system, ExperimentGroups(
            system, regimens, lower_bounds, carry_over=tables.version > 1
        )
    except ExpressionError as error:
        raise InputError(f"{tables.path}: {error}") from None
    except RecursionError:
        raise InputError(f"{tables.model}: its rules are circular. Break the circle.") from None


def _set_nominal_values(system: OdeSystem, parameters: ParameterTable) -> None:
    """Replace the model's value of each listed parameter by its nominal one, or by none."""
    for name in sorted(parameters.rows):
        if name in system.definitions or name in system.rates:
            raise ExpressionError(
                f"the parameter table lists {name}, which changes in the model. Give its initial "
                "value by way of a condition."
            )
        system.parameters.pop(name, None)
    system.parameters |= parameters.nominal


def _group_keys(groups: ExperimentGroups, states: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that the experiments add. A lone experiment needs no group."""
    keys: dict[str, Any] = {}
    if groups.steady_state is not None:
        keys["steady_state"] = {"parameters": groups.steady_state}
    if len(groups.tables) > 1:
        return keys | {
            "groups": {"by": GROUP, "labels": list(groups.tables)},
            "group": groups.tables,
        }
    (only,) = groups.tables.values()
    return keys | only | {"states": states | only["states"]}


def _stop_time(
    series: Mapping[str, ObservedSeries], regimens: Mapping[str, Regimen], groups: ExperimentGroups
) -> float:
    """Return the last finite time that matters. A steady state comes after every change."""
    points = [point for observed in series.values() for point in observed.points]
    for point in points:
        if point.time < regimens[point.label].start:
            raise point.row.error("time", "it is before the experiment starts. Correct it.")
    times = [point.time for point in points]
    if math.inf in times:
        times += [regimen.start for regimen in regimens.values()]
        times += groups.event_times
    stop = max((time for time in times if time < math.inf), default=groups.start)
    return stop if stop > groups.start else groups.start + 1


def _affordable_steps(keys: Mapping[str, Any], series: Mapping[str, ObservedSeries]) -> int | None:
    """Return the `fewest_steps` of a large problem's mesh, which also holds its samples.

    A direct fit needs no mesh, but its intervals take a dense Jacobian at every step. The result
    is None if the usual mesh is affordable.
    """
    states = len(keys["model"]["equations"])
    samples = {(point.label, point.time) for one in series.values() for point in one.points}
    groups = len({label for label, _ in samples})
    nodes = _MOST_SLOPES // (states * (states + len(keys["unknowns"])) or 1)
    steps = (nodes - len(samples)) // groups
    return max(steps, _FEWEST_STEPS) if steps < _USUAL_STEPS else None


def _names_in_observables(tables: PetabTables) -> set[str]:
    columns = ("observableFormula", "noiseFormula")
    return _names_in(row[column] for row in tables.rows["observable"] for column in columns)


def _names_in(formulas: Iterable[str]) -> set[str]:
    return {input_name(name) for formula in formulas for name in names_used(formula)}
