"""What is asked of a fit: what would happen under some scenarios, or what to measure next."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.forecast import Knowledge, LaterInput
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import exact
from hpcva.problem.problem import Problem

BASELINE = "baseline"  # the scenario that changes nothing


def as_replaced(name: str) -> str:
    """Return the name of the input that has a scenario's values of another."""
    return f"{name} as replaced"


class Reduction(enum.StrEnum):
    """The functions that turn a quantity's course into one number."""

    FINAL = "final"
    PEAK = "peak"
    PEAK_TIME = "peak_time"
    TOTAL = "total"
    TIME_ABOVE = "time_above"


class Feature(NamedTuple):
    """One such function of one quantity, such as peak(I).

    Attributes:
        reduction: The function.
        quantity: What it is applied to, as the user wrote that.
        series: The measurement of each scenario's problem that is this quantity.
        level: For `time_above`, the one that is its level.
    """

    reduction: Reduction
    quantity: str
    series: str
    level: str | None = None


class Outcome(NamedTuple):
    """One number that is asked for: the formula of some `name` in one group, with its `label`."""

    label: str
    name: str
    group: int


class Change(NamedTuple):
    """A name's value is multiplied by a `number`, or is set to it, wherever `acting` is 1.

    That is an expression in time. The change holds for one `group`, or with None for all.
    """

    name: str
    number: float | sympy.Expr
    scales: bool
    acting: sympy.Expr
    group: int | None = None

    def applied(self, value: sympy.Expr, acting: sympy.Expr) -> sympy.Expr:
        number = exact(self.number)
        if self.scales:
            return value * (1 - acting + number * acting)
        return value * (1 - acting) + number * acting


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The model under other circumstances.

    Attributes:
        name: What the user calls it.
        problem: The fit's input, read again with the changes and over the longer time. It has no
            data or meshes. Among its measurements are the series of the features and the options.
        formulas: Each outcome by name, in static unknowns and in the symbols of the features.
        inputs: The inputs that it replaces, by name and group, each from its first corner on.
        own_events: The names of the events that it adds.
        switch: In a random model, the static unknown that is 1 in the scenario and 0 in the
            baseline, so that one run can carry both. Each input that is replaced then has a second,
            `as_replaced`, after the fit's own.
    """

    name: str
    problem: Problem
    formulas: Mapping[str, sympy.Expr]
    inputs: Mapping[tuple[str, int], LaterInput] = field(default_factory=dict)
    own_events: frozenset[str] = frozenset()
    switch: str | None = None

    def series(self, name: str) -> Measurement:
        return next(series for series in self.problem.measurements if series.name == name)


class Candidates(NamedTuple):
    """The measurements that one option offers in one group. Each can be bought alone.

    Attributes:
        label: The option's name, with its group's.
        series: The measurement of the baseline's problem that describes them.
        group: The index of that group.
        times: When they can be taken.
        cost: That of each.
    """

    label: str
    series: str
    group: int
    times: Floats
    cost: float


@dataclass(frozen=True, kw_only=True)
class Question:
    """Some outcomes of some scenarios, from the fit's start to `until`.

    Attributes:
        until: The last time that counts.
        scenarios: The baseline, and then the others.
        features: What each symbol in their formulas stands for.
        outcomes: The numbers that are asked for.
        knowledge: What is known of the time after the fit.
        candidates: For a plan, the measurements that could be taken.
    """

    until: float
    scenarios: tuple[Scenario, ...]
    features: Mapping[str, Feature]
    outcomes: tuple[Outcome, ...]
    knowledge: Knowledge
    candidates: tuple[Candidates, ...] = ()


@dataclass(frozen=True)
class Brief:
    """What a plan must achieve.

    Attributes:
        goals: The SD that is wanted of each outcome, or NaN if none is stated.
        budget: The most that it may cost.
    """

    goals: Floats
    budget: float = np.inf
