"""What lies ahead of one group, to be run: later inputs, scalings and coming events.

All of these become data of an ordinary model. A scaling is a held input that multiplies its name,
and an event at a drawn time has that time as an unknown of its own, with a value for each member.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from hpcva.arrays import Floats, with_midpoints
from hpcva.forecast.known_events import is_known, time_by_member
from hpcva.problem.delays.replays import replay_events
from hpcva.problem.delays.shifts import shift_events
from hpcva.problem.delays.system import mapped
from hpcva.problem.forecast import Knowledge, Scaling
from hpcva.problem.functions import Step
from hpcva.problem.groups import Event, Phase, Trigger
from hpcva.problem.measurements import Observations
from hpcva.problem.mesh import equal_steps
from hpcva.problem.model import TIME, Model, exact, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.process import Process
from hpcva.simulate.lagged_inputs import given_inputs_at, lagged_corners, lagged_inputs
from hpcva.simulate.schedule import Schedule
from hpcva.simulate.switches import switch_times

_FACTOR = "factor of {}"
_EVENT_TIME = "time of event {}"


class Scenario:
    """The circumstances of one group at some `times`, of which the first is the fit's last.

    Attributes:
        scalings: Those that apply to this group.
        later: Its inputs that go on after the fit, by name.
    """

    def __init__(
        self,
        problem: Problem,
        index: int,
        times: Floats,
        knowledge: Knowledge,
        scalings: Sequence[Scaling],
    ) -> None:
        self.scalings = [scaling for scaling in scalings if scaling.group in (None, index)]
        self.later = {name: x for (name, group), x in knowledge.inputs.items() if group == index}
        self._problem = problem
        self._group = problem.groups[index]
        self._times = times
        self._knowledge = knowledge
        self._resolution = problem.timeline.resolution
        self._scaled = list(dict.fromkeys(scaling.name for scaling in self.scalings))
        self._meanings = {
            name: sympy.Symbol(name) * sympy.Symbol(_FACTOR.format(name)) for name in self._scaled
        }

    def inputs(self, times: Floats) -> Floats:
        """Return the inputs (times, inputs), unscaled. One that does not go on stays as it was."""
        return np.hstack([self._given_inputs(times), self._lagged_inputs(times)])

    def _given_inputs(self, times: Floats) -> Floats:
        count = len(self._problem.model.given_inputs)
        values = np.tile(self._group.inputs[-1, :count], (len(times), 1))
        for name, later in self.later.items():
            values[:, self._problem.model.inputs.index(name)] = later.at(times)
        return values

    def _lagged_inputs(self, times: Floats) -> Floats:
        problem = self._problem
        return lagged_inputs(problem.model, self._group, problem.timeline, self._sources, times)

    def _sources(self, times: Floats) -> Floats:
        """Return what delays read: the fit's given inputs, and then the scaled ones that follow."""
        fitted = given_inputs_at(self._problem.model, self._group, times)
        coming = self._with_scalings(self._given_inputs(times), times)
        return np.where((times < self._times[0])[:, None], fitted, coming)

    @property
    def _corners(self) -> Floats:
        """The times at which a scaling begins, or an input that goes on has a corner."""
        corners = [later.corners for later in self.later.values()]
        return np.concatenate([[scaling.time for scaling in self.scalings], *corners])

    def schedule(self, static: Floats) -> tuple[Schedule, Floats]:
        """Return the schedule of exact equations, and the members' values of its static unknowns.

        `static` has the members' draws of the problem's, to which the times of events are added.
        """
        model = self._problem.model
        drawn = dict(zip(model.static, static, strict=True))
        events, event_times = self._coming_events(drawn)
        scaled = replace(self._scaled_model(), static=(*model.static, *event_times))
        states = [replace(state, formula=None) for state in self._group.states]
        ranges = {
            name: (times.min(), times[np.isfinite(times)].max())
            for name, times in event_times.items()
        }
        schedule = Schedule(
            problem=self._problem,
            model=scaled,
            group=replace(
                self._group, states=tuple(states), events=tuple(events), triggers=self._triggers
            ),
            times=self._times,
            inputs=self._inputs_and_factors,
            breaks=self._breaks(drawn),
            event_ranges=ranges,
        )
        never = 2 * self._times[-1] - self._times[0]
        return schedule, np.vstack([static, *(t.clip(max=never) for t in event_times.values())])

    def random_problem(self, static: Floats) -> Problem:
        """Return a random model's time ahead, as a problem with one group and no data.

        Its steps are those that define the model, or else about as long as the fit's.
        """
        problem = self._problem
        process = problem.process
        drawn = dict(zip(problem.model.static, static, strict=True))
        events, _ = self._coming_events(drawn)  # whose times are known in a random model
        required = np.r_[self._times, [float(event.time) for event in events]]
        if not process.euler:
            required = np.r_[required, self._breaks(drawn)]
        first, second, *_ = self._times
        timeline = replace(problem.timeline, start=first, stop=self._times[-1], step=second - first)
        mesh = equal_steps(timeline, process.euler or np.diff(self._group.times).mean(), required)
        inputs = self._inputs_and_factors(with_midpoints(mesh))
        if process.euler:
            problem.model.hold_through_steps(inputs)
        group = replace(self._group, events=tuple(events), triggers=self._triggers)
        return replace(
            problem,
            model=self._scaled_model(),
            timeline=timeline,
            groups=(replace(group, times=mesh, inputs=inputs),),
            observations=Observations(),
        )

    @property
    def _triggers(self) -> tuple[Trigger, ...]:
        return mapped(self._group.triggers, partial(substituted, meanings=self._meanings))

    def _scaled_model(self) -> Model:
        model = self._problem.model
        factors = tuple(_FACTOR.format(name) for name in self._scaled)
        return replace(
            model,
            inputs=(*model.inputs, *factors),
            held=(*model.held, *factors),
            rates=tuple(map(self._scaled_for, model.states, model.rates)),
            thresholds=tuple(substituted(g, self._meanings) for g in model.thresholds),
            resting_rates=(),
            process=model.process and self._scaled_process(model.process),
        )

    def _scaled_process(self, process: Process) -> Process:
        scaled = partial(substituted, meanings=self._meanings)
        flows = [replace(f, rate=scaled(f.rate), noise=scaled(f.noise)) for f in process.flows]
        return replace(
            process,
            flows=tuple(flows),
            equations=self._scaled_by_state(process.equations),
            diffusion=self._scaled_by_state(process.diffusion),
        )

    def _inputs_and_factors(self, times: Floats) -> Floats:
        """A factor acts after its time, and so not on that time's events.

        A map's acts from the first step that begins then or later.
        """
        factors = np.ones((len(times), len(self._scaled)))
        for scaling in self.scalings:
            start = scaling.time
            if self._problem.model.discrete:
                start = self._times[self._times >= start - self._resolution].min(initial=np.inf)
            acting = times > start + self._resolution
            factors[acting, self._scaled.index(scaling.name)] *= scaling.factor
        return np.hstack([self.inputs(times), factors])

    def _scaled_inputs(self, times: Floats) -> Floats:
        return self._with_scalings(self.inputs(times), times)

    def _with_scalings(self, values: Floats, times: Floats) -> Floats:
        names = self._problem.model.inputs
        for scaling in self.scalings:
            if scaling.name in names:
                values[times >= scaling.time, names.index(scaling.name)] *= scaling.factor
        return values

    def _breaks(self, drawn: Mapping[str, Floats]) -> Floats:
        """Return when a scaling begins, an input has a corner, or one member has a switch."""
        model = self._problem.model
        if model.discrete:
            return np.empty(0)
        member = {name: float(values[len(values) // 2]) for name, values in drawn.items()}
        span = self._times[0], self._times[-1]
        switches = switch_times(model, {**self._group.values, **member}, span, self._scaled_inputs)
        lagged = lagged_corners(model, self._group, np.r_[self._group.times, self._corners])
        return np.concatenate([switches, self._corners, lagged])

    def _coming_events(self, drawn: Mapping[str, Floats]) -> tuple[list[Event], dict[str, Floats]]:
        """Return the events that any member has ahead, and the times that differ among them."""
        events = []
        event_times: dict[str, Floats] = {}
        shifts = shift_events(self._problem.model, self._problem.timeline, self._times[-1])
        corners = np.unique(np.r_[self._group.times, self._corners, self._times[-1]])
        replays = replay_events(self._problem.model, self._group, corners, self._sources)
        for event in (*self._group.declared_events, *shifts, *replays):
            times = self._coming_times(event, drawn)
            if np.isinf(times).all():
                continue
            if times.min() == times.max():
                time = exact(times[0])
            else:
                time = sympy.Symbol(_EVENT_TIME.format(len(event_times)))
                event_times[time.name] = times
            cycle = tuple(
                Phase(self._scaled_by_state(changes), substituted(duration, self._meanings))
                for changes, duration in event.cycle
            )
            changes = self._scaled_by_state(event.changes)
            events.append(replace(event, time=time, changes=changes, cycle=cycle))
        return events, event_times

    def _coming_times(self, event: Event, drawn: Mapping[str, Floats]) -> Floats:
        """Return each member's time of an event, or infinity if it does not happen ahead.

        An event that was not planned happens only if it had begun when the data were taken.
        """
        times = time_by_member(event.time, drawn)
        coming = times > self._times[0] + self._resolution
        coming &= times <= self._times[-1] + self._resolution
        coming = coming & is_known(event, self._problem, self._knowledge, drawn)
        return np.where(coming, times, np.inf)

    def _scaled_by_state(self, changes: Mapping[str, sympy.Expr]) -> dict[str, sympy.Expr]:
        return {state: self._scaled_for(state, new) for state, new in changes.items()}

    def _scaled_for(self, state: str, expression: sympy.Expr) -> sympy.Expr:
        """Scale what moves a state. For one that runs behind, each factor begins so much later."""
        lags = self._problem.model.lags
        if state not in lags:
            return substituted(expression, self._meanings)
        meanings = {name: sympy.Symbol(name) for name in self._scaled}
        for scaling in self.scalings:
            waiting = Step(exact(scaling.time) + lags[state] - sympy.Symbol(TIME))
            meanings[scaling.name] *= waiting + exact(scaling.factor) * (1 - waiting)
        return substituted(expression, meanings)
