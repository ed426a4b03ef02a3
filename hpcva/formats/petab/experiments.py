"""Read the conditions under which each measurement was taken."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar

from hpcva.errors import suggest
from hpcva.formats.petab.rows import PetabRow, excerpt
from hpcva.formats.petab.tables import PetabTables
from hpcva.formats.sbml.formulas import input_name
from hpcva.formats.sbml.reader import OutsideChanges
from hpcva.formats.sbml.system import Values
from hpcva.formats.tokens import names_used

Listed = TypeVar("Listed")


@dataclass(frozen=True, kw_only=True)
class Regimen:
    """What one experiment does to the model.

    Attributes:
        rest: The values under which the model first comes to a steady state, if it does. PEtab
            calls this pre-equilibration.
        first: The values that hold from the start.
        later: The values that are set at each later time.
    """

    start: float = 0.0
    rest: Values | None = None
    first: Values = field(default_factory=dict)
    later: dict[float, Values] = field(default_factory=dict)


def read_experiments(tables: PetabTables) -> tuple[dict[str, Regimen], list[str]]:
    """Return the experiments that are measured, by label, and each measurement's label."""
    return _read_version_1(tables) if tables.version == 1 else _read_version_2(tables)


def outside_changes(
    regimens: Collection[Regimen], listed: Collection[str], version: int
) -> OutsideChanges:
    """Return what the experiments and the `listed` parameters do to the model."""
    rests = [(regimen.rest, regimen.first) for regimen in regimens if regimen.rest is not None]
    after_rest: set[str] = set()
    if version == 1:
        carried: set[str] = set()
        for rest, first in rests:
            after_rest.update(name for name in rest | first if rest.get(name) != first.get(name))
            carried.update(rest.keys() - first.keys())
        return OutsideChanges(
            given=listed, after_rest=after_rest, species_alone=True, carried=carried
        )
    during_run: list[str] = []
    for regimen in regimens:
        during_run.extend(chain.from_iterable(regimen.later.values()))
    for _, first in rests:
        after_rest.update(first)
        # When a rest ends, a parameter can only take a value that is made of listed ones.
        during_run += [
            name for name, text in first.items() if set(names_used(text)).difference(listed)
        ]
    return OutsideChanges(given=listed, during_run=during_run, after_rest=after_rest)


def _read_version_1(tables: PetabTables) -> tuple[dict[str, Regimen], list[str]]:
    """In version 1, each measurement names its condition and any pre-equilibration."""
    conditions = {name: _condition(row) for name, row in tables.by_id("condition").items()}
    rows = tables.rows["measurement"]
    several_rests = len({row["preequilibrationConditionId"] for row in rows}) > 1
    regimens = {}
    labels = []
    for row in rows:
        label = row["simulationConditionId"]
        rest = None
        if rest_id := row["preequilibrationConditionId"]:
            rest = _look_up(row, "preequilibrationConditionId", conditions)
            if several_rests:
                label += f" after {rest_id}"
        regimens[label] = Regimen(
            rest=rest, first=_look_up(row, "simulationConditionId", conditions)
        )
        labels.append(label)
    return regimens, labels


def _condition(row: PetabRow) -> Values:
    targets = [column for column in row.cells if column not in ("conditionId", "conditionName")]
    return {input_name(target): row.formula(target) for target in targets if row[target]}


def _read_version_2(tables: PetabTables) -> tuple[dict[str, Regimen], list[str]]:
    """In version 2, an experiment is a list of conditions, and one at time −inf is a rest."""
    conditions: dict[str, Values] = defaultdict(dict)
    for row in tables.rows["condition"]:
        change = {input_name(row.identifier("targetId")): row.formula("targetValue")}
        _add_changes(row, conditions[row.identifier("conditionId")], change)
    experiments: dict[str, dict[float, Values]] = defaultdict(dict)
    for row in tables.rows["experiment"]:
        values = experiments[row.identifier("experimentId")].setdefault(row.number("time"), {})
        if row["conditionId"]:
            _add_changes(row, values, _look_up(row, "conditionId", conditions))
    regimens = {}
    labels = []
    for row in tables.rows["measurement"]:
        label = row["experimentId"] or "no experiment"
        periods = _look_up(row, "experimentId", experiments) if row["experimentId"] else {}
        later = dict(sorted(periods.items()))
        rest = later.pop(-math.inf, None)
        start = min(later, default=0.0)
        first = later.pop(start, {})
        regimens[label] = Regimen(start=start, rest=rest, first=first, later=later)
        labels.append(label)
    return regimens, labels


def _look_up(row: PetabRow, column: str, listed: Mapping[str, Listed]) -> Listed:
    name = row[column]
    if name not in listed:
        raise row.error(column, f"{excerpt(name)!r} is not listed. {suggest(name, listed)}")
    return listed[name]


def _add_changes(row: PetabRow, values: Values, changes: Values) -> None:
    if repeated := values.keys() & changes.keys():
        raise row.error("conditionId", f"it changes {min(repeated)} a second time. Remove one.")
    values.update(changes)
