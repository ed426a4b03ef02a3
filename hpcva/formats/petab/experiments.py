"""The conditions under which each measurement was taken. Each experiment becomes a group."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.petab.formulas import our_name
from hpcva.formats.petab.system import Changes
from hpcva.formats.petab.tables import Row, Tables
from hpcva.formats.toml.expressions import names_used

Values = dict[str, str]  # an expression for each of some names


@dataclass
class Experiment:
    """It may `rest` until it is steady. It has `first` values from its start, and `later` ones."""

    start: float = 0.0
    rest: Values | None = None
    first: Values = field(default_factory=dict)
    later: dict[float, Values] = field(default_factory=dict)


def read_experiments(tables: Tables) -> tuple[dict[str, Experiment], list[str]]:
    """Those that are measured, and the label of each measurement's."""
    return _of_version_1(tables) if tables.version == 1 else _of_version_2(tables)


def _of_version_1(tables: Tables) -> tuple[dict[str, Experiment], list[str]]:
    conditions = {
        name: {
            our_name(column): row.formula(column)
            for column in row.cells
            if column not in ("conditionId", "conditionName") and row[column]
        }
        for name, row in tables.by_name("condition").items()
    }
    found, labels, rows = {}, [], tables.rows["measurement"]
    columns = "simulationConditionId", "preequilibrationConditionId"
    pairs = [tuple(row[column] for column in columns) for row in rows]
    several = len({rest for _, rest in pairs}) > 1
    for row, (own, rest) in zip(rows, pairs, strict=True):
        labels.append(f"{own} after {rest}" if rest and several else own)
        before = _listed(row, columns[1], conditions) if rest else None
        found[labels[-1]] = Experiment(0.0, before, _listed(row, columns[0], conditions))
    return found, labels


def _of_version_2(tables: Tables) -> tuple[dict[str, Experiment], list[str]]:
    conditions: dict[str, Values] = defaultdict(dict)
    for row in tables.rows["condition"]:
        change = {our_name(row.name("targetId")): row.formula("targetValue")}
        _add(row, conditions[row.name("conditionId")], change)
    periods: dict[str, dict[float, Values]] = defaultdict(lambda: defaultdict(dict))
    for row in tables.rows["experiment"]:
        values = periods[row.name("experimentId")][row.number("time")]
        _add(row, values, _listed(row, "conditionId", conditions) if row["conditionId"] else {})
    found, labels = {}, []
    for row in tables.rows["measurement"]:
        labels.append(row["experimentId"] or "no experiment")
        later: dict[float, Values] = {}
        if row["experimentId"]:
            later = dict(sorted(_listed(row, "experimentId", periods).items()))
        rest, start = later.pop(-math.inf, None), min(later, default=0.0)
        first = later.pop(start, {})
        found[labels[-1]] = Experiment(start, rest, first, later)
    return found, labels


def _listed(row: Row, column: str, known: Mapping[str, Any]) -> Any:
    if row[column] not in known:
        raise row.error(
            column, f"{row[column][:40]!r} is not listed. {suggest(row[column], known)}"
        )
    return known[row[column]]


def _add(row: Row, values: Values, more: Values) -> None:
    for name in values.keys() & more.keys():
        raise row.error("conditionId", f"it changes {name} a second time. Remove one.")
    values |= more


def changes_in(experiments: Collection[Experiment], listed: set[str], version: int) -> Changes:
    """When a rest ends, a parameter can take a new value that is made of `listed` ones alone."""
    rests = [(of.rest, of.first) for of in experiments if of.rest is not None]
    if version == 1:
        differing = {
            n for rest, first in rests for n in rest | first if rest.get(n) != first.get(n)
        }
        unset = {name for rest, first in rests for name in rest if name not in first}
        return Changes(listed, after_rest=differing, species_alone=True, kept=unset)
    during = [name for of in experiments for values in of.later.values() for name in values]
    once = [item for _, first in rests for item in first.items()]
    during += [name for name, text in once if set(names_used(text)) - listed]
    return Changes(listed, during, {name for name, _ in once})
