"""The true values that an input gives its unknowns: in [twin], or else in [parameters]."""

from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.toml.data.meshes import Signal
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.declarations import place_for, read_scopes
from hpcva.formats.toml.model.delays import Fidelity, blaming, rewritten
from hpcva.formats.toml.model.doses import DosingContext
from hpcva.formats.toml.model.equations import read_model, with_switches
from hpcva.formats.toml.model.events import read_events, read_triggers
from hpcva.formats.toml.model.fields import state_fields
from hpcva.formats.toml.model.flow_ends import state_names
from hpcva.formats.toml.model.problem import values_in, with_total_states
from hpcva.formats.toml.model.random_checks import check_random_course, check_whole_number
from hpcva.formats.toml.model.reporting_delays import read_delays
from hpcva.formats.toml.syntax.groups import group_entries
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.twin.refinement import converged_run
from hpcva.kernels.pulses import pulse_times
from hpcva.problem.added_states import with_totals
from hpcva.problem.delays.delay import at_start
from hpcva.problem.delays.system import System
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import TIME, Model, exact, names_in, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.process import nearest_whole
from hpcva.problem.queues import with_queues
from hpcva.problem.variables import Variable
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import values_of
from hpcva.simulate.switches import conditions_in, jumps_at, switch_times
from hpcva.simulate.twin import TrueModel


@dataclass(frozen=True)
class _Formula:
    """An input that is an expression in time."""

    expression: sympy.Expr
    corners: Floats

    def __call__(self, times: Floats) -> Floats:
        return values_of([self.expression], {TIME: times})[0]


class Truth:
    """An input's model, read again with the true formula in place of each unknown.

    Attributes:
        signals: For each group, the inputs that a twin gives as formulas.
        cautions: What may be wrong with those.
    """

    def __init__(self, document: Section, problem: Problem) -> None:
        document = with_elements(document)
        self._document = document
        self._problem = problem
        self._twin = document.table("twin")
        self._entries = group_entries(document)
        measured_inputs = problem.model.given_inputs if "data" in document else ()
        for entry in self._entries.values():
            if "inputs" in entry and not measured_inputs:
                raise entry.error(
                    "inputs", "a twin's inputs are in [twin.truth]. Give them there, by label."
                )
        scopes = read_scopes(document, self._entries, self._twin.table("truth"))
        self._scope = scopes[0]
        model = read_model(document, scopes, inputs=measured_inputs)
        if model.process or problem.model.process:
            check_random_course(document, problem)
            problem = _with_every_total(document, problem)
        self._measurements = [self._true(measurement) for measurement in problem.measurements]
        self._model = model
        self._whole = model.process.whole if model.process else set()
        self._groups: list[Group] = []
        for index, group in enumerate(problem.groups):
            self._add_group(replace(group, values=values_in(scopes, index)))
        self._true_models: dict[int, TrueModel] = {}
        self.cautions: list[str] = []
        simulated = () if measured_inputs else problem.model.given_inputs
        self.signals = [[self._signal(name, g) for name in simulated] for g in self._groups]

    @property
    def random(self) -> bool:
        """Whether each seed gives another run."""
        return self._model.process is not None

    def run(self, layout: Layout, seed: int = 0) -> tuple[Floats, Floats]:
        """Return the true vector, and the true value of each observation.

        The `seed` decides the path of a random model, which must be a twin's.
        """
        try:
            with blaming(self._document):
                return converged_run(self._true_model, layout, seed)
        except FloatingPointError as error:
            if "data" in self._document:
                message = f"{error}. Check its parameters and initial values."
                raise self._document.error("model", message) from None
            drawn = f", with the seed {seed}" if self.random else ""
            message = f"{error}{drawn}. Check the twin's initial and truth."
            raise self._twin.error(None, message) from None

    def _true_model(self, refinement: int) -> TrueModel:
        if refinement not in self._true_models:
            self._true_models[refinement] = self._built(self._system(refinement))
        return self._true_models[refinement]

    def _built(self, system: System) -> TrueModel:
        """The user's states keep the limits that the input declares, which set the tolerances."""
        count = len(self._model.states)
        groups = [
            replace(true, states=(*declared.states[:count], *true.states[count:]))
            for true, declared in zip(system.groups, self._problem.groups, strict=True)
        ]
        return TrueModel(
            model=system.model,
            timeline=self._problem.timeline,
            groups=groups,
            initial=np.array([self._all_initial(system.model, group) for group in system.groups]),
            static=self._static(),
            varying=[self._scope[name] for name in self._problem.model.varying],
            measurements=system.measurements,
        )

    def _system(self, refinement: int) -> System:
        """Return the true equations, with states for their delays and then for their totals."""
        count = len(self._model.states)
        own = (replace(group, states=group.states[:count]) for group in self._groups)
        declared = System(self._model, tuple(own), tuple(self._measurements))
        fidelity = Fidelity(refinement, fitted=False)
        system = rewritten(self._document, declared, self._problem.timeline, {}, fidelity)
        totals = {measurement.total for measurement in system.measurements}
        groups = (
            replace(new, states=(*new.states, *(x for x in old.states if x.name in totals)))
            for new, old in zip(system.groups, self._groups, strict=True)
        )
        model = with_switches(with_totals(system.model, system.measurements))
        model, with_states = with_queues(model, list(groups), self._problem.timeline.start)
        return replace(system, model=model, groups=with_states)

    def _all_initial(self, model: Model, group: Group) -> Floats:
        """Return the initial values of a group's states, among which memories may have formulas."""
        knowns = self._at_start(group)
        knowns |= {name: knowns[source] for name, (source, _) in model.lagged.items()}
        formulas = {x.name: x.formula for x in group.states if x.formula is not None}
        values = {x.name: x.initial[0] for x in group.states}
        needs = {name: names_in([formula]) & formulas.keys() for name, formula in formulas.items()}
        for name in TopologicalSorter(needs).static_order():
            value = substituted(formulas[name], knowns | values)
            values[name] = float(value) if value.is_real else np.nan
        return np.array(list(values.values()))

    def _at_start(self, group: Group) -> dict[str, float]:
        """Return a group's known values, with the time and the inputs at the start."""
        knowns = {**group.values, TIME: self._problem.timeline.start}
        if self._model.inputs:
            knowns.update(zip(self._model.inputs, group.inputs[0], strict=False))
        return knowns

    def _true(self, measurement: Measurement) -> Measurement:
        entry = self._document.table("measurements").table(measurement.name)
        timeline = self._problem.timeline
        discrete = self._problem.model.discrete
        return replace(
            measurement,
            expression=self._scope.expression(entry, "of", measurement.name),
            delays=read_delays(entry, self._scope, timeline, discrete, measurement.over),
        )

    def _add_group(self, group: Group) -> None:
        """Read the initial states and the events of a group that has its true values."""
        initial = self._initial_states(group)
        by_name = dict(zip(self._model.states, map(exact, initial), strict=True))
        setting = DosingContext(self._model, self._problem.timeline, {}, by_name)
        tables = [self._document.table("events"), self._entries[group.label].table("events")]
        events = read_events(tables, self._scope, group.values, setting)
        triggers = read_triggers(tables, self._scope, group.values, self._model)
        known = [
            replace(state, initial=(value, value), formula=None)
            for state, value in zip(group.states, initial, strict=False)
        ]
        states = (*known, *group.states[len(known) :])
        self._groups.append(replace(group, states=states, events=events, triggers=triggers))

    def _static(self) -> Floats:
        """Return the value of each static label. A pooled mean is that of the true values."""
        by_label: dict[str, float] = {}
        for unknown in self._problem.static:
            if unknown.name not in self._document.table("unknowns"):
                continue
            by_group = self._true_values(unknown)
            for group, value in by_group.items():
                by_label[self._groups[group].labelled(unknown.name)] = value
            values = np.array(list(by_group.values()))
            mean = np.exp(np.log(values).mean()) if unknown.log else values.mean()
            by_label[unknown.name] = values[0]
            by_label[unknown.mean_name] = mean
        return np.array([by_label.get(label, 0.0) for label in self._problem.static_labels])

    def _true_values(self, unknown: Variable) -> dict[int, float]:
        """Return the true value of a static unknown in each group that has it."""
        truth = self._twin.table("truth")
        numbers = [substituted(self._scope[unknown.name], group.values) for group in self._groups]
        if not all(number.is_number and number.is_real for number in numbers):
            raise truth.error(
                unknown.name, "must be a constant, or the unknown needs varying = true."
            )
        values = {g: float(number) for g, number in enumerate(numbers) if g not in unknown.absent}
        if unknown.log and min(values.values()) <= 0:
            raise truth.error(unknown.name, "must be above zero, as its scale is logarithmic.")
        if not unknown.each and len(set(values.values())) > 1:
            raise truth.error(
                unknown.name, "differs between groups, so the unknown needs each = true."
            )
        return values

    def _initial_states(self, group: Group) -> Floats:
        """Return a group's initial states as numbers, though one may be written in another.

        A state that counts individuals is rounded.
        """
        given = self._twin.table("initial")
        values = self._initial_expressions(group)
        needs = {name: names_in([value]) for name, value in values.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError:
            message = "these values depend on one another. Break the circle."
            raise given.error(None, message) from None
        for name in order:
            values[name] = substituted(values[name], values)
            if not values[name].is_real:
                raise given.error(name, "must be a number, or an expression in the parameters.")
            if name in self._whole:
                values[name] = exact(nearest_whole(float(values[name])))
        return np.array([values.get(name, 0) for name in self._model.states], dtype=float)

    def _initial_expressions(self, group: Group) -> dict[str, sympy.Expr]:
        """Each is as the twin gives it; else as [states] does, if that is one value; else zero."""
        names = state_names(self._document.table("model"))
        given = self._twin.table("initial").allow(*names)
        tables = [self._document.table("states"), self._entries[group.label].table("states")]
        knowns = self._at_start(group)
        expressions = {}
        for name, fields in state_fields(tables, names).items():
            place = place_for(given, name, group.label, list(self._entries))
            entry = fields.get("initial")
            if entry and not place and not isinstance(entry.values["initial"], list):
                place = entry, "initial"
            if place and name in self._whole:
                check_whole_number(*place)
            expression = self._scope.expression(*place) if place else sympy.S.Zero
            with blaming(self._document):
                expressions[name] = substituted(at_start(expression), knowns)
        return expressions

    def _signal(self, name: str, group: Group) -> Signal:
        truth = self._twin.table("truth")
        timeline = self._problem.timeline
        formula = substituted(self._scope[name], group.values)
        if names_in([formula]) - {TIME}:
            raise truth.error(name, "an input must be an expression in t alone.")
        conditions = conditions_in([formula])
        held = name in self._problem.model.held
        if held and not formula.diff(sympy.Symbol(TIME)).is_zero:
            raise truth.error(name, "is held, so it changes only in jumps. Write it with step().")
        if not held and any(jumps_at([formula], condition) for condition in conditions):
            self.cautions.append(
                f"The twin's input {name} jumps, and the fit draws a line across each jump. If it "
                "is level in between, list it in [model] held; otherwise make it a parameter."
            )
        switching = replace(self._model, switches=tuple(conditions))
        corners = switch_times(switching, {}, (timeline.start, timeline.stop), None)
        return _Formula(formula, np.union1d(corners, pulse_times([formula], {}, timeline.grid)))


def _with_every_total(document: Section, problem: Problem) -> Problem:
    """Return the problem with a state for each total, as no quadrature can follow a random path."""
    if problem.model.discrete or any(measurement.total for measurement in problem.measurements):
        return problem
    return with_total_states(document.table("anneal"), problem)
