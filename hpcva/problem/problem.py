"""All that the estimator is told."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, means, nearest
from hpcva.problem.functions import without_floors
from hpcva.problem.groups import Group, Trigger
from hpcva.problem.ladder import Ladder
from hpcva.problem.measurements import Constraint, Measurement, Observations
from hpcva.problem.model import Model, names_in
from hpcva.problem.period_totals import carried_over, disjoint
from hpcva.problem.process import Process
from hpcva.problem.running_totals import rises
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import Values, Variable
from hpcva.problem.variance_parameters import (
    VarianceParameter,
    belief_parameters,
    label_of,
    noise_parameter,
)

_T = TypeVar("_T")


@dataclass(frozen=True)
class Problem:
    """One model, fitted to a list of groups. A *point* is one time of one group's mesh.

    Attributes:
        model: The equations.
        timeline: The stretch of time that is fitted.
        groups: The trajectories. A problem without groups has one, with an empty label.
        varying: The unknowns that vary in time.
        static: The unknowns that are constant.
        measurements: The measured series.
        constraints: The expressions that should be zero.
        ladder: How its minima are looked for. Only the search reads that.
        scheme: The formula of the model's defects.
        refined_mesh: Whether the mesh gets times for brief pulses and for the inputs' rows.
        start_at_data: Whether measured states start at their data.
        drift: The rate at which time-varying unknowns walk in a forecast, where that is stated.
        units: The unit for each glob pattern of names. Later ones override earlier ones.
        observations: The data as they are fitted, with errors that are independent.
        as_reported: The rows from which those were made, if they differ.
        guess: Where paths start. They start at random where it has NaN.
        pinned: The static unknowns that are held at a value, by label.
        integrated_steps: Whether the steps are integrated, on the nodes of the `scheme`.
        with_finer_memories: If any memory is approximate, what reads the problem again with each
            order doubled, and without its data.
        without_replays: If the model has `replays`, what reads it again with approximants instead.
    """

    model: Model
    timeline: Timeline
    groups: tuple[Group, ...]
    varying: tuple[Variable, ...]
    static: tuple[Variable, ...]
    measurements: tuple[Measurement, ...]
    constraints: tuple[Constraint, ...]
    ladder: Ladder
    scheme: str
    refined_mesh: bool
    start_at_data: bool
    drift: Mapping[str, float]
    units: Mapping[str, str]
    observations: Observations = field(default_factory=Observations)
    as_reported: Observations | None = None
    guess: Values | None = None
    pinned: Mapping[str, float] = field(default_factory=dict)
    integrated_steps: bool = False
    with_finer_memories: Callable[[], "Problem"] | None = field(default=None, compare=False)
    without_replays: Callable[[], "Problem"] | None = field(default=None, compare=False)

    @property
    def grouped(self) -> bool:
        return bool(self.groups[0].label)

    @property
    def reports(self) -> Observations:
        return self.observations if self.as_reported is None else self.as_reported

    def given(self, reports: Observations) -> Self:
        """Return the problem with these data, and its variances at the start that they suggest."""
        measurements = []
        parts = []
        for series, measurement in enumerate(self.measurements):
            rows = self._independent_rows(measurement, reports.of_series(series))
            if measurement.formula is not None:
                guess = noise_parameter(measurement, measurement.scale_key, rows)
                measurement = replace(measurement, formula_guess=guess.start)
            measurements.append(measurement)
            parts.append(rows)
        problem = replace(
            self,
            measurements=tuple(measurements),
            observations=Observations.joined(parts),
            as_reported=reports,
        )
        return problem.with_variances(problem.variance_starts)

    def _independent_rows(self, measurement: Measurement, reports: Observations) -> Observations:
        """Return one series' reports, as values whose errors are independent of one another."""
        if measurement.cumulative:
            open_days = ~measurement.closed.on(self.timeline, reports.time)
            return rises(measurement, reports[open_days], self.groups)
        if not measurement.over:
            return reports
        parts = reports.by_group()
        if measurement.closed:
            parts = [carried_over(measurement.closed, rows, self.timeline) for rows in parts]
        if not measurement.independent:
            parts = [rows[disjoint(rows, self.timeline)] for rows in parts]
        return Observations.joined([reports[:0], *parts])

    @cached_property
    def variance_parameters(self) -> list[VarianceParameter]:
        """What each entry of the vector θ of estimated variances is."""
        parameters = [
            noise_parameter(
                measurement, key, self.observations.of_series(series), bool(self.varying)
            )
            for series, measurement in enumerate(self.measurements)
            for key in measurement.estimated
        ]
        for unknown in (*self.static, *self.varying):
            parameters += belief_parameters(unknown, self.timeline.length)
        return parameters

    @property
    def variance_starts(self) -> tuple[float, ...]:
        """The θ that the data suggest before any fit."""
        return tuple(parameter.start for parameter in self.variance_parameters)

    @property
    def process(self) -> Process:
        """What makes the model random, where it is known to be."""
        assert self.model.process is not None
        return self.model.process

    @property
    def variance_limits(self) -> tuple[Floats, Floats]:
        """The least θ and the greatest."""
        lows = np.array([parameter.low for parameter in self.variance_parameters])
        highs = np.array([parameter.high for parameter in self.variance_parameters])
        return lows, highs

    @property
    def variance_values(self) -> list[float]:
        """The θ that this problem's measurements and unknowns hold."""
        return [getattr(owner, key) for owner in self._variance_owners for key in owner.estimated]

    def with_variances(self, values: Sequence[float] | Floats, known: bool = False) -> Self:
        """Return the problem at this θ. If that is `known`, it has none left to estimate."""
        labels = [parameter.label for parameter in self.variance_parameters]
        by_label = dict(zip(labels, map(float, values), strict=True))

        def updated(owner: Any) -> Any:
            if not owner.estimated:
                return owner
            changes = {key: by_label[label_of(owner.name, key)] for key in owner.estimated}
            return replace(owner, **changes, estimated=() if known else owner.estimated)

        return replace(
            self,
            measurements=tuple(map(updated, self.measurements)),
            static=tuple(map(updated, self.static)),
            varying=tuple(map(updated, self.varying)),
        )

    @property
    def _variance_owners(self) -> list[Measurement | Variable]:
        return [*self.measurements, *self.static, *self.varying]

    @property
    def is_least_squares(self) -> bool:
        """Whether its action is a sum of squares with weights that are known."""
        return all(part.is_least_squares for part in self._variance_owners)

    def gaussian_surrogate(self) -> Self:
        """Return the least-squares problem that is most like it, on which paths look for minima.

        Its delayed series need no floors, below which a path would have no slope to follow.
        """
        if self.is_least_squares:
            return self
        problem = self.with_variances(self.variance_starts, known=True)
        measurements = (
            replace(m, is_least_squares=True, expression=without_floors(m.expression))
            for m in problem.measurements
        )
        return replace(
            problem,
            model=replace(self.model, rates=tuple(map(without_floors, self.model.rates))),
            measurements=tuple(measurements),
            static=tuple(unknown.gaussian_surrogate() for unknown in problem.static),
        )

    @cached_property
    def times(self) -> Floats:
        """The time of each point."""
        return np.concatenate([group.times for group in self.groups])

    @property
    def group_of_point(self) -> Indices:
        return np.repeat(np.arange(len(self.groups)), [len(group.times) for group in self.groups])

    @cached_property
    def points(self) -> list[slice]:
        """The points of each group."""
        ends = np.cumsum([0] + [len(group.times) for group in self.groups]).tolist()
        return list(map(slice, ends, ends[1:]))

    def noise_only_unknowns(self, measurements: Sequence[Measurement]) -> list[str]:
        """Return the static unknowns of some series' noise that are in no equation or value."""
        names = names_in([series.formula for series in measurements if series.formula is not None])
        if names:
            names -= names_in([*self.equations, *(series.reported for series in self.measurements)])
        return sorted(names.intersection(unknown.name for unknown in self.static))

    def point_at(self, groups: Indices, times: Floats) -> Indices:
        """Return the point of each group that is nearest to each time."""
        closest = np.zeros(len(times), dtype=np.intp)
        for index, points in enumerate(self.points):
            rows = groups == index
            closest[rows] = points.start + nearest(self.groups[index].times, times[rows])
        return closest

    def owners(self, unknown: Variable) -> list[int]:
        """Return the groups that have an unknown of their own, or for a shared one the first."""
        every = range(len(self.groups))
        return [index for index in every if index not in unknown.absent] if unknown.each else [0]

    @property
    def static_labels(self) -> dict[str, tuple[Variable, int | None]]:
        """Every static value that is reported: whose it is, and its group unless it is shared."""
        labels: dict[str, tuple[Variable, int | None]] = {}
        for unknown in self.static:
            if unknown.each:
                for index in self.owners(unknown):
                    labels[self.groups[index].labelled(unknown.name)] = unknown, index
            else:
                labels[unknown.name] = unknown, None
        return labels

    @cached_property
    def series_labels(self) -> dict[str, tuple[int, int]]:
        """The indices of the series and of the group, for each pair that has any values."""
        pairs = sorted(
            set(zip(self.reports.series.tolist(), self.reports.group.tolist(), strict=True))
        )
        return {self.groups[g].labelled(self.measurements[s].name): (s, g) for s, g in pairs}

    @cached_property
    def added_states(self) -> set[str]:
        """The states that follow the user's own: infusions' rates, memories, totals and queues."""
        totals = {measurement.total for measurement in self.measurements if measurement.total}
        return totals | {*self.model.infusions, *self.model.memory_states, *self.model.queue_states}

    @property
    def own_states(self) -> list[str]:
        """The states that the user declared, in their order."""
        added = self.added_states
        return [name for name in self.model.states if name not in added]

    @property
    def own_quantities(self) -> list[str]:
        """All that has a band: the `own_states`, the time-varying unknowns and the definitions."""
        return [*self.own_states, *self.model.varying, *self.model.definitions]

    def shown(self, by_name: Mapping[str, _T]) -> dict[str, _T]:
        """Return some results without those of the `added_states`."""
        return {name: each for name, each in by_name.items() if name not in self.added_states}

    @property
    def triggers(self) -> list[Trigger]:
        """The triggered events of all the groups."""
        return [trigger for group in self.groups for trigger in group.triggers]

    @property
    def equations(self) -> list[sympy.Expr]:
        """Every expression that shapes a path, apart from what is measured."""
        return [*self._course, *self._initial_formulas]

    @property
    def starting_names(self) -> set[str]:
        """The names that do nothing but set initial values, or the history of a delay."""
        measured = [series.expression for series in self.measurements]
        scales = [series.formula for series in self.measurements if series.formula is not None]
        return names_in(self._initial_formulas) - names_in([*self._course, *measured, *scales])

    @property
    def history_names(self) -> set[str]:
        """Those of the `starting_names` that set the start of a delay's memory alone."""
        memories = self.model.memory_states
        own = [x.formula for group in self.groups for x in group.states if x.name not in memories]
        return self.starting_names - names_in(formula for formula in own if formula is not None)

    @property
    def _initial_formulas(self) -> list[sympy.Expr]:
        return [x.formula for group in self.groups for x in group.states if x.formula is not None]

    @property
    def _course(self) -> list[sympy.Expr]:
        """Those of the `equations` that are no initial values."""
        groups = self.groups
        return [
            *(*self.model.rates, *self.model.resting_rates),
            *(self.model.process.sizes if self.model.process else ()),
            *(constraint.excess for constraint in self.constraints),
            *(x for group in groups for x in group.event_expressions),
            *(x for trigger in self.triggers for x in trigger.expressions),
        ]

    @property
    def weekday_effects(self) -> set[str]:
        return {effect.name for measurement in self.measurements for effect in measurement.effects}

    @cached_property
    def natural_precision(self) -> float:
        """The model precision at which the median state has its natural weight, as a power of 2."""
        ratios = [s.natural_weight / s.weight for group in self.groups for s in group.states]
        return float(np.exp2(np.round(np.median(np.log2(ratios)))))

    @property
    def exact_steps(self) -> bool:
        """Whether a step with no defect is one of the model itself, with no error of a scheme."""
        return self.integrated_steps or self.scheme == "flow" or self.model.discrete

    @property
    def is_local(self) -> bool:
        """Whether its model is local, and has a scheme whose sparse steps can stand for its own."""
        return self.scheme != "flow" and self.model.is_local

    @property
    def has_known_start(self) -> bool:
        """Whether at least half of the states have a number or a formula as their initial value."""
        states = [state for group in self.groups for state in group.states]
        known = sum(x.formula is not None or x.initial[0] == x.initial[1] for x in states)
        return 2 * known >= len(states)

    def integrated(self) -> Self:
        """Return the problem with the integrator's steps in place of the scheme's."""
        if self.exact_steps:
            return self
        return replace(self, integrated_steps=True)

    def relative_noise(self, group: int | None = None) -> float:
        """Return the least share of its peak that a series' sigma is, in one group or in all."""
        finest = 1.0
        for series, measurement in enumerate(self.measurements):
            rows = self.observations.of_series(series)
            if group is not None:
                rows = rows[rows.group == group]
            if rows.value.any():
                finest = min(finest, np.median(measurement.sigmas(rows)) / np.abs(rows.value).max())
        return finest

    def unit(self, name: str) -> str:
        """Return the unit of a named quantity, or an empty string."""
        if name.endswith("]") and name in self.units:  # an element's name is no pattern
            return self.units[name]
        matches = [unit for pattern, unit in self.units.items() if fnmatchcase(name, pattern)]
        return matches[-1] if matches else ""

    def on_grid(self, series: int, group: int, column: str = "value") -> Floats:
        """Return a column of a series at the even grid's times: its replicates' mean, or NaN."""
        rows = self.reports.of_series(series)
        grid = self.timeline.grid
        at = nearest(grid, rows.time)
        kept = (rows.group == group) & (np.abs(grid[at] - rows.time) <= self.timeline.rounding)
        kept &= rows.side == 0
        return means(at[kept], getattr(rows, column)[kept], len(grid))

    def with_memories_of(self, other: "Problem") -> Self:
        """Return this problem's data and meshes, with the memories of another reading of it."""
        series = (
            replace(own, expression=new.expression, formula=new.formula)
            for own, new in zip(self.measurements, other.measurements, strict=True)
        )
        groups = (
            replace(new, times=own.times, inputs=own.inputs)
            for own, new in zip(self.groups, other.groups, strict=True)
        )
        return replace(
            self,
            model=other.model,
            groups=tuple(groups),
            measurements=tuple(series),
            constraints=other.constraints,
            with_finer_memories=other.with_finer_memories,
            without_replays=other.without_replays,
        )

    def until(self, time: float) -> Self:
        """Return what is known at a time of the mesh, and no start, which may know later data."""
        groups = []
        for group in self.groups:
            last = int(nearest(group.times, np.array(time)))
            groups.append(
                replace(group, times=group.times[: last + 1], inputs=group.inputs[: 2 * last + 1])
            )
        ends = np.array([group.times[-1] for group in groups])
        known = self.reports.time <= ends[self.reports.group] + self.timeline.resolution
        timeline = replace(self.timeline, stop=time)
        shorter = replace(self, timeline=timeline, groups=tuple(groups), guess=None)
        return shorter.given(self.reports[known])
