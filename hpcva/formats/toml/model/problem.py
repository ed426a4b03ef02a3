"""From a document to a problem that lacks only its data and its meshes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import sympy

from hpcva.errors import suggest
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.checks import check_problem
from hpcva.formats.toml.model.declarations import read_scopes
from hpcva.formats.toml.model.delays import Fidelity, with_memories
from hpcva.formats.toml.model.doses import DosingContext
from hpcva.formats.toml.model.equations import read_model, with_switches
from hpcva.formats.toml.model.events import read_events, read_triggers
from hpcva.formats.toml.model.fields import Fields, state_fields
from hpcva.formats.toml.model.flow_checks import check_ends
from hpcva.formats.toml.model.flow_ends import flowing_states
from hpcva.formats.toml.model.ladder import (
    read_ladder,
    read_scheme,
    refines_mesh,
    with_default_rf0,
    with_long_strides,
)
from hpcva.formats.toml.model.map_totals import with_flows
from hpcva.formats.toml.model.measurements import read_constraints, read_measurements
from hpcva.formats.toml.model.random_checks import check_random, check_whole_number
from hpcva.formats.toml.model.scope import Scope
from hpcva.formats.toml.model.variables import read_state, read_unknowns
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.timeline import read_timeline
from hpcva.problem.added_states import added_state, with_totals_held
from hpcva.problem.groups import Group
from hpcva.problem.indices import family_of
from hpcva.problem.model import Model, exact, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.process import nearest_whole
from hpcva.problem.questions import Change
from hpcva.problem.queues import with_queues
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import UNBOUNDED, Interval, Variable
from hpcva.simulate.switches import jumps_at

TABLES = (
    "model",
    "parameters",
    "time",
    "states",
    "unknowns",
    "measurements",
    "constraints",
    "events",
    "steady_state",
    "groups",
    "group",
    "data",
    "twin",
    "start",
    "anneal",
    "units",
    "forecast",
    "study",
    "backtest",
)
_OFTEN_MISPLACED = ("paths", "beta_max", "seed", "solver", "scheme", "rf0", "alpha")  # of [anneal]
_LEAST_STEPS_IN_PERIOD = 4  # over which a spline through the mesh gives a total accurately
_AMOUNT = 0.0, math.inf  # the bounds of a state that a flow leaves or enters, unless it has its own
_FEW_STEPS = 100  # a mesh with fewer may be too coarse, so that its fit ends on the integrator

Scopes = tuple[Scope, Scope | None]  # during the fit, and in any steady state before it


def read_problem(document: Section, ignore_thresholds: bool = False) -> Problem:
    """Read and check a problem, with its switches located and with any states for its totals.

    Only a store whose results were found so may ask it to `ignore_thresholds`.
    """
    document = with_elements(document)
    declared, scopes = _read(document)
    problem = with_derived_states(document, declared, ignore_thresholds)
    problem = with_long_strides(document.table("anneal"), problem)
    used = {name for scope in filter(None, scopes) for name in scope.used}
    check_ends(document, used)
    _check_all_used(document, used | document.constants)
    check_random(document, problem)
    check_problem(document, problem)
    return _Reading(declared, _memory_settings(document), Fidelity()).attached_to(problem)


def with_derived_states(
    document: Section, declared: Problem, ignore_thresholds: bool = False
) -> Problem:
    """Return a declared problem with its memories, its switches, and any states for its totals."""
    problem = with_memories(document, declared, Fidelity())
    return _with_located_switches(document, problem, ignore_thresholds)


def _memory_settings(document: Section) -> Section:
    """Return a document that has only the keys which shape the memories of a declared problem."""
    order = document.table("model").values.get("delay_order", False)
    values = {"anneal": document.table("anneal").values, "model": {"delay_order": order}}
    return Section(values, {(): document.origin()})


@dataclass(frozen=True)
class _Reading:
    """A declared problem with memories of some fidelity, which are made when first needed.

    It goes to the estimator, and so has the input's `settings` alone, and no part of a twin.
    """

    declared: Problem
    settings: Section
    fidelity: Fidelity

    def __call__(self) -> Problem:
        return self._problem

    def attached_to(self, problem: Problem) -> Problem:
        """Return the problem of this reading with the other readings that it may come to need."""
        if problem.model.approximate_memories:
            finer = self.fidelity._replace(refinement=self.fidelity.refinement + 1)
            problem = replace(problem, with_finer_memories=replace(self, fidelity=finer))
        if problem.model.replays:
            approximate = self.fidelity._replace(replays=False)
            problem = replace(problem, without_replays=replace(self, fidelity=approximate))
        return problem

    @cached_property
    def _problem(self) -> Problem:
        problem = with_memories(self.settings, self.declared, self.fidelity)
        return self.attached_to(_with_located_switches(self.settings, problem))


def read_declared_problem(document: Section) -> Problem:
    """Read a problem just as its tables declare it, with nothing derived from its equations."""
    return _read(with_elements(document))[0]


def read_changed_problem(document: Section, changes: Sequence[Change]) -> tuple[Problem, Scope]:
    """Do the same with a scenario's changes, and return the scope of its expressions too."""
    problem, (scope, _) = _read(with_elements(document), changes)
    return problem, scope


def check_tables(document: Section) -> None:
    """Refuse any key at the top of a document that is not one of its tables."""
    for key in _OFTEN_MISPLACED:
        if key in document:
            raise document.error(key, f"belongs in [anneal]. Write anneal.{key}.")
    document.allow(*TABLES, "extends")


def values_in(scopes: Scopes, group: int) -> dict[str, float]:
    """Return a group's known values, where the groups differ in them."""
    values: dict[str, float] = {}
    for scope in filter(None, scopes):
        values |= scope.values_in(group)
    return values


def _read(document: Section, changes: Sequence[Change] = ()) -> tuple[Problem, Scopes]:
    """Return the declared problem, and the scopes in which its expressions were read."""
    check_tables(document)
    entries = group_entries(document)
    discrete = document.table("model").flag("discrete")
    scopes = read_scopes(document, entries, changes=changes)
    scope = scopes[0]
    timeline = read_timeline(document.table("time"), discrete)
    varying, static = _read_unknowns(document, entries)
    measurements = read_measurements(document.table("measurements"), scope, timeline, discrete)
    if "twin" in document:  # it makes its data as the input describes them
        measurements = tuple(replace(m, not_cumulative=not m.cumulative) for m in measurements)
    static += [effect for measurement in measurements for effect in measurement.effects]
    bounds = {unknown.name: unknown.bounds for unknown in static}
    inputs = document.table("model").texts("inputs")
    model = read_model(
        document, scopes, [u.name for u in varying], [u.name for u in static], inputs
    )
    groups = [
        _read_group(document, label, entry, model, timeline, scope, values_in(scopes, i), bounds)
        for i, (label, entry) in enumerate(entries.items())
    ]
    anneal = document.table("anneal")
    drift = document.table("forecast").table("drift").allow(*model.varying)
    start = document.table("start").allow("at_data", "file", "time", "columns", "store")
    units = [document.table("model").table("units"), document.table("units")]
    problem = Problem(
        model=model,
        timeline=timeline,
        groups=tuple(groups),
        varying=tuple(varying),
        static=tuple(static),
        measurements=measurements,
        constraints=read_constraints(document.table("constraints"), scope),
        ladder=read_ladder(anneal, [state for group in groups for state in group.states]),
        scheme=read_scheme(anneal, random=model.process is not None),
        refined_mesh=refines_mesh(anneal),
        start_at_data=start.flag("at_data"),
        drift={name: abs(drift.number(name)) for name in drift},
        units={pattern: table.text(pattern) for table in units for pattern in table},
    )
    return with_flows(document, problem), scopes


def _read_unknowns(
    document: Section, entries: Mapping[str, Section]
) -> tuple[list[Variable], list[Variable]]:
    """Return the time-varying unknowns and the static ones, which groups may replace by values."""
    varying, static = read_unknowns(document.table("unknowns"), grouped="" not in entries)
    parameters = [entry.table("parameters") for entry in entries.values()]
    static = [_with_absences(unknown, parameters) for unknown in static]
    for table, unknown in product(parameters, varying):
        if unknown.name in table:
            raise table.error(
                unknown.name,
                f"varies in time, and cannot be replaced. Write a + b * {unknown.name} in the "
                "equations, and give each group its a and b.",
            )
    return varying, static


def _with_absences(unknown: Variable, parameters: list[Section]) -> Variable:
    """Mark the groups that give a value for an unknown, and so have none to estimate or pool."""
    absent = [index for index, table in enumerate(parameters) if unknown.name in table]
    if len(absent) == len(parameters):
        raise parameters[0].error(
            unknown.name, "is given for every group. Remove it from [unknowns]."
        )
    return replace(unknown, absent=frozenset(absent))


def _read_group(
    document: Section,
    label: str,
    entry: Section,
    model: Model,
    timeline: Timeline,
    scope: Scope,
    values: Mapping[str, float],
    bounds: Mapping[str, Interval],
) -> Group:
    """Read one group's states and events, with its `entry` laid over the common tables."""

    def expression(section: Section, key: str) -> sympy.Expr:
        return substituted(scope.expression(section, key), values)

    anneal = document.table("anneal")
    declared = [name for name in model.states if name not in model.infusions]
    fields = state_fields([document.table("states"), entry.table("states")], declared)
    limits = dict.fromkeys(flowing_states(document.table("model")), _AMOUNT)
    states = [read_state(x, fields[x], expression, limits.get(x, UNBOUNDED)) for x in declared]
    states = [with_default_rf0(anneal, _in_individuals(model, x, fields[x.name])) for x in states]
    setting = DosingContext(model, timeline, bounds, _initial_values(model, states))
    tables = [document.table("events"), entry.table("events")]
    events = read_events(tables, scope, values, setting)
    triggers = read_triggers(tables, scope, values, model)
    states += [_added_state(anneal, name) for name in model.infusions]
    return Group(label=label, states=tuple(states), values=values, events=events, triggers=triggers)


def _in_individuals(model: Model, state: Variable, fields: Fields) -> Variable:
    """Round the known initial value of a state that counts individuals, unless it is a share."""
    if not (model.process and state.name in model.process.whole and "initial" in fields):
        return state
    check_whole_number(fields["initial"], "initial")
    low, high = state.initial
    if low < high or low < 1:
        return state
    return replace(state, initial=(float(nearest_whole(low)),) * 2)


def _initial_values(model: Model, states: list[Variable]) -> dict[str, sympy.Expr]:
    """Return each initial value that is one number, or a formula that no input changes later."""
    values = {}
    for state in states:
        if state.formula is not None:
            if names_in([state.formula]).isdisjoint(model.inputs):
                values[state.name] = state.formula
        elif state.initial[0] == state.initial[1]:
            values[state.name] = exact(state.initial[0])
    return values


def _added_state(anneal: Section, name: str) -> Variable:
    return with_default_rf0(anneal, added_state(name))


def _with_located_switches(
    document: Section, problem: Problem, ignore_thresholds: bool = False
) -> Problem:
    """List a problem's switches. Where anything jumps, totals over a period become states.

    A spline through the mesh would round off the jump, and could not follow one that moves. Nor
    could it follow integrated steps, which may be far longer than the model's time scales.
    """
    if problem.model.discrete:
        return problem
    if problem.model.process:  # whose filters keep the totals
        return replace(problem, model=with_switches(problem.model))
    totalled = with_total_states(document.table("anneal"), problem)
    model = with_switches(totalled.model, ignore_thresholds)
    if model.thresholds or problem.triggers:
        return _as_hybrid(replace(totalled, model=model))
    if problem.scheme == "simpson-hermite":  # it has no moving nodes, and a bend needs none
        switches = [
            condition
            for condition in model.switches
            if names_in([condition]).isdisjoint(model.static) or jumps_at(model.rates, condition)
        ]
        model = replace(model, switches=tuple(switches))
    jumps = model.switches or model.held or any(group.events for group in problem.groups)
    if jumps or problem.scheme == "flow" or _has_coarse_totals(problem):
        return replace(totalled, model=model)
    return problem


def _as_hybrid(problem: Problem) -> Problem:
    """Return a problem with its queues, and with the integrated steps that find its crossings."""
    model, groups = with_queues(problem.model, problem.groups, problem.timeline.start)
    ladder = replace(problem.ladder, exact_hessian=False)
    return replace(problem, model=model, groups=groups, scheme="flow", ladder=ladder)


def _has_coarse_totals(problem: Problem) -> bool:
    """Return whether a mesh has so few steps in a period that its totals need the integrator."""
    if not problem.ladder.finish or any(m.steady for m in problem.measurements):
        return False
    step = problem.timeline.step or 0
    periods = [measurement.over for measurement in problem.measurements if measurement.over]
    short = any(
        isinstance(period, str) or period < _LEAST_STEPS_IN_PERIOD * step for period in periods
    )
    return short and problem.timeline.length < _FEW_STEPS * step


def with_total_states(anneal: Section, problem: Problem) -> Problem:
    """Add a state that accumulates each series of totals over a period."""
    names = [measurement.name for measurement in problem.measurements if measurement.over]
    return with_totals_held(problem, names, partial(_added_state, anneal))


def _check_all_used(document: Section, used: set[str]) -> None:
    """Refuse a parameter or an unknown that nothing else mentions: it is most likely misspelt.

    A family of parameters may have elements to spare.
    """
    declared = list(document.table("model").table("parameters"))
    known = {*used, *declared, *document.table("twin").table("truth")}
    of_groups = [entry.table("parameters") for entry in group_entries(document).values()]
    families = {family_of(name) for name in known}
    for table in (document.table("parameters"), document.table("unknowns"), *of_groups):
        for name in table:
            spare = table.path[-1] == "parameters" and family_of(name) in families
            if name not in known and not spare:
                choices = [*declared, *sorted(used)] if table.path[0] == "group" else declared
                hint = suggest(name, choices, "Use it or remove it.")
                raise table.error(name, f"no expression uses it. {hint}")
