"""The conditions under which each measurement was taken. Each experiment becomes a group."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcva.errors import suggest
from hpcva.formats.petab.formulas import our_name
from hpcva.formats.petab.system import System, as_value, as_values
from hpcva.formats.petab.tables import Row, Tables
from hpcva.formats.toml.expressions import ExpressionError, names_used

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


def moving_names(
    experiments: Collection[Experiment], listed: Collection[str]
) -> tuple[list[str], list[str]]:
    """Of version 2: the names that must be states, and those that change when a rest ends.

    A parameter can do the latter, if its new value is made of the `listed` ones alone.
    """
    changed = [name for of in experiments for values in of.later.values() for name in values]
    once = [item for of in experiments if of.rest is not None for item in of.first.items()]
    changed += [name for name, text in once if set(names_used(text)) - set(listed)]
    return changed, [name for name, _ in once]


class Groups:
    """The tables of an input that say what is done in each experiment."""

    def __init__(
        self,
        system: System,
        experiments: Mapping[str, Experiment],
        unknown: Collection[str],
        carry: bool,
    ) -> None:
        """With `carry`, a value from the rest stays until it is changed."""
        self._system, self._experiments, self._unknown = system, experiments, unknown
        self.start = min(of.start for of in experiments.values())
        self.own: dict[str, dict[str, Any]] = {}
        self._resting: dict[str, Values] = {}
        for label, of in experiments.items():
            for name in (
                n for values in (of.rest or {}, of.first, *of.later.values()) for n in values
            ):
                if name in unknown or (name in system.definitions and not system.state_of(name)):
                    raise ExpressionError(
                        f"{label} sets {name}, which is estimated or has a rule. Remove one."
                    )
            values = self._of_parameters(((of.rest or {}) if carry else {}) | of.first)
            self._resting[label] = values if of.rest is None else self._of_parameters(of.rest)
            self.own[label] = {
                "parameters": values,
                "states": self._states(of, self._resting[label]),
                "events": dict(self._events(of, values)),
            }
        rests = any(of.rest is not None for of in experiments.values())
        self.steady_state = self._at_rest() if rests else None
        self._hold_back()
        for entry in self.own.values():
            entry.update(parameters=as_values(entry["parameters"]))

    def _of_parameters(self, values: Values) -> Values:
        return {name: of for name, of in values.items() if not self._system.state_of(name)}

    def _states(self, experiment: Experiment, resting: Values) -> dict[str, Any]:
        """Initial values are those before any rest, and so see its parameters."""
        system, rests = self._system, experiment.rest is not None
        initial = system.initial | system.starting(
            experiment.first if experiment.rest is None else experiment.rest
        )
        before = {"t": repr(experiment.start)} if experiment.start != self.start else {}
        if rests:
            before |= {
                name: system.parameters.get(name, name)
                for name in self._of_parameters(experiment.first)
            }
            before |= resting
        found = {x: system.written_out(of, before, self._unknown) for x, of in initial.items()}
        return {
            x: {"initial": as_value(of)} for x, of in found.items() if of != system.initial.get(x)
        }

    def _events(self, experiment: Experiment, values: Values) -> Iterator[tuple[str, Any]]:
        """At one time, a condition acts before the model's events."""
        system, periods = self._system, dict(experiment.later)
        if experiment.rest is not None:
            if system.events:
                raise ExpressionError(
                    f"the event {next(iter(system.events))} beside a pre-equilibration is not "
                    "supported. Make it a condition."
                )
            periods = {experiment.start: experiment.first} | periods
        for time, new in periods.items():
            if changes := system.changing(new, keep_amounts=False):
                yield f"at {time!r}".removesuffix(".0"), {"at": time, "set": as_values(changes)}
        yield from system.firing(experiment.start, values, self._unknown)

    def _at_rest(self) -> dict[str, Any]:
        """A value that is not the same in all rests goes by way of a parameter of each group."""
        found, own = {}, {label: entry["parameters"] for label, entry in self.own.items()}
        for name in dict.fromkeys(n for of in (*own.values(), *self._resting.values()) for n in of):
            if all(own[label].get(name) == self._resting[label].get(name) for label in own):
                continue
            usual = self._system.parameters.get(name)
            values = {label: of.get(name, usual) for label, of in self._resting.items()}
            if None in values.values():
                raise ExpressionError(f"{name} has no value in a pre-equilibration. Give it one.")
            found[name] = self._by_group(f"{name}_at_rest", values)
        return found

    def _hold_back(self) -> None:
        """All groups share their start and any rest. One that has no part in those stands still."""
        experiments, system = self._experiments, self._system
        late = {
            label: f"step(t - {of.start!r})" if of.start > self.start else "1"
            for label, of in experiments.items()
        }
        rests = {label: "0" if of.rest is None else "1" for label, of in experiments.items()}
        if len(set(late.values())) == 1 == len(set(rests.values())):
            return
        running = self._fresh("running")
        system.rates = {x: f"{running} * ({rate})" for x, rate in system.rates.items()}
        system.parameters[running] = str(self._by_group(f"{running}_from", late))
        if self.steady_state is not None:
            self.steady_state[running] = self._by_group(f"{running}_at_rest", rests)

    def _by_group(self, name: str, values: Mapping[str, Any]) -> float | str:
        if len(distinct := set(values.values())) == 1:
            return as_value(distinct.pop())
        name = self._fresh(name)
        self._system.parameters[name] = "0"
        for label, value in values.items():
            self.own[label]["parameters"][name] = value
        return name

    def _fresh(self, name: str) -> str:
        system = self._system
        while name in {*system.rates, *system.definitions, *system.parameters, *self._unknown}:
            name += "_"
        return name
