"""Turn a problem's experiments into an input's groups, events and steady state."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.petab.experiments import Regimen
from hpcva.formats.sbml.entries import event_entries
from hpcva.formats.sbml.system import OdeSystem, Values, as_value, as_values
from hpcva.problem.model import TIME
from hpcva.problem.names import unused_name

# An event that comes just after its time is past by this share of the time since the start.
_MARGIN = 0.01


class ExperimentGroups:
    """A group for each experiment. To make them may add to the system, and change its rates.

    Args:
        lower_bounds: The lower bound of each unknown.
        carry_over: Whether a rest's values stay until they are changed, as in version 2.

    Attributes:
        start: The time at which the first experiment starts.
        tables: For each label, the group's parameters, states and events.
        steady_state: The parameters of the rest before the start, or None if there is no rest.
        event_times: The times by which the events that have a known time are past.
    """

    def __init__(
        self,
        system: OdeSystem,
        regimens: Mapping[str, Regimen],
        lower_bounds: Mapping[str, float],
        carry_over: bool,
    ) -> None:
        self._system = system
        self._regimens = regimens
        self._lower_bounds = lower_bounds
        self._in_run: dict[str, Values] = {}  # each group's parameters
        self._at_rest: dict[str, Values] = {}  # and those that it has before the start
        self.start = min(regimen.start for regimen in regimens.values())
        self.event_times = [time for regimen in regimens.values() for time in regimen.later]
        self.tables: dict[str, dict[str, Any]] = {}
        for label, regimen in regimens.items():
            self._add_group(label, regimen, carry_over)
        self.steady_state: dict[str, Any] | None = None
        if any(regimen.rest is not None for regimen in regimens.values()):
            self.steady_state = self._steady_state_parameters()
        self._hold_until_start()
        for label, values in self._in_run.items():
            self.tables[label] = {"parameters": as_values(values)} | self.tables[label]

    def _add_group(self, label: str, regimen: Regimen, carry_over: bool) -> None:
        at_rest = self._parameters_in(regimen.rest or {})
        in_run = self._parameters_in(regimen.first)
        if carry_over:
            in_run = at_rest | in_run
        self._check_targets(label, regimen, at_rest | in_run)
        self._in_run[label] = in_run
        self._at_rest[label] = in_run if regimen.rest is None else at_rest
        self.tables[label] = {
            "states": self._states(regimen),
            "events": self._condition_events(regimen) | self._model_events(regimen, in_run),
        }

    def _parameters_in(self, values: Values) -> Values:
        return {name: text for name, text in values.items() if not self._system.state_of(name)}

    def _check_targets(self, label: str, regimen: Regimen, first_parameters: Values) -> None:
        system = self._system
        for name in chain(regimen.rest or {}, regimen.first, *regimen.later.values()):
            has_rule = name in system.definitions and not system.state_of(name)
            if has_rule or name in self._lower_bounds:
                raise ExpressionError(
                    f"{label} sets {name}, which is estimated or has a rule. Remove one."
                )
        for name, text in first_parameters.items():
            if varying := system.varying_in(text):
                raise ExpressionError(
                    f"{label} begins by setting {name} from {min(varying)}, which has no value "
                    "yet. Use parameters alone."
                )

    def _states(self, regimen: Regimen) -> dict[str, Any]:
        """Return the initial values that differ from the model's.

        They are those before any rest, and so they see the rest's parameters.
        """
        system = self._system
        values = {}
        if regimen.start != self.start:
            values[TIME] = repr(regimen.start)
        if regimen.rest is None:
            initial = system.initial_states(regimen.first)
        else:
            initial = system.initial_states(regimen.rest)
            for name in self._parameters_in(regimen.first):
                values[name] = system.parameters.get(name, name)
            values |= self._parameters_in(regimen.rest)
        states = {}
        for state, text in (system.initial | initial).items():
            expanded = system.expand(text, values, kept=self._lower_bounds)
            if expanded != system.initial.get(state):
                states[state] = {"initial": as_value(expanded)}
        with_history = system.history.keys() & system.initial.keys()
        if with_history and (states or regimen.rest is not None):
            raise ExpressionError(
                f"the history that a delay takes from {min(with_history)}'s initial assignment is "
                "not supported where experiments change initial values. Set parameters instead."
            )
        return states

    def _condition_events(self, regimen: Regimen) -> dict[str, Any]:
        """Return the changes that conditions make, which act before the model's own events."""
        system = self._system
        periods = regimen.later
        if regimen.rest is not None:
            if system.events:
                raise ExpressionError(
                    f"the event {next(iter(system.events))} beside a pre-equilibration is not "
                    "supported. Make it a condition."
                )
            periods = {regimen.start: regimen.first} | periods
        events = {}
        for time, values in periods.items():
            if changes := system.state_changes(values, keep_amounts=False):
                events[f"at {time!r}".removesuffix(".0")] = {"at": time, "set": as_values(changes)}
        return events

    def _model_events(self, regimen: Regimen, parameters: Values) -> dict[str, Any]:
        """Return the model's own events, and add their known times to `event_times`."""
        events = event_entries(self._system, regimen.start, parameters, self._lower_bounds)
        for name, event in events.items():
            if "when" in event:
                if regimen.start > self.start:
                    raise ExpressionError(
                        f"the event {name} is not supported where experiments start at different "
                        "times. Start them all at one time."
                    )
                continue
            time = self._system.evaluate(str(event["at"]), parameters, self._lower_bounds)
            if time is None:
                continue
            if "just_after" in event:
                time += _MARGIN * ((time - self.start) or 1)
            self.event_times.append(time)
        return events

    def _steady_state_parameters(self) -> dict[str, Any]:
        """Return the value at rest of each parameter that has another in some run."""
        parameters = {}
        for name in dict.fromkeys(chain(*self._in_run.values(), *self._at_rest.values())):
            stated = {label: values.get(name) for label, values in self._at_rest.items()}
            if all(self._in_run[label].get(name) == text for label, text in stated.items()):
                continue
            usual = self._system.parameters.get(name)
            values = {label: text or usual for label, text in stated.items()}
            if None in values.values():
                raise ExpressionError(f"{name} has no value in a pre-equilibration. Give it one.")
            parameters[name] = self._by_group(f"{name}_at_rest", values)
        return parameters

    def _hold_until_start(self) -> None:
        """Stop each group's rates until its own start, and during a rest that it does not take.

        The groups of an input share their start, and any rest.
        """
        system = self._system
        started = {}
        rests = {}
        for label, regimen in self._regimens.items():
            started[label] = f"step(t - {regimen.start!r})" if regimen.start > self.start else "1"
            rests[label] = "0" if regimen.rest is None else "1"
        if len(set(started.values())) == 1 and len(set(rests.values())) == 1:
            return
        running = self._fresh_name("running")
        system.rates = {state: f"{running} * ({rate})" for state, rate in system.rates.items()}
        system.parameters[running] = str(self._by_group(f"{running}_from", started))
        if self.steady_state is not None:
            self.steady_state[running] = self._by_group(f"{running}_at_rest", rests)

    def _by_group(self, name: str, values: Mapping[str, Any]) -> float | str:
        """Return the value that all groups share, or else a new parameter that has each one's."""
        distinct = set(values.values())
        if len(distinct) == 1:
            return as_value(distinct.pop())
        name = self._fresh_name(name)
        self._system.parameters[name] = "0"
        for label, value in values.items():
            self._in_run[label][name] = value
        return name

    def _fresh_name(self, name: str) -> str:
        return unused_name(name, {*self._system.names, *self._lower_bounds})
