"""What the scenarios hold for one group: the times at which all are run, its inputs, its events."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hpcva.arrays import Floats, with_midpoints
from hpcva.forecast.known_events import is_unforeseen
from hpcva.problem.delays.replays import replay_events
from hpcva.problem.forecast import Horizon
from hpcva.problem.groups import Event, Group
from hpcva.problem.mesh import merged, subdivided
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Question, Scenario, as_replaced
from hpcva.simulate.lagged_inputs import given_inputs_at, lagged_corners, lagged_inputs
from hpcva.simulate.switches import switch_times

_MOST_STEPS_AHEAD = 1000  # where they are only a grid, and are no part of the model
_FEWEST_STEPS = 50  # into which the whole span is cut, where time is continuous
_ROUNDING = 1e-6  # of a step
_JUMP = 100  # resolutions, within which an input passes to the first row of a scenario's file


def horizon_of(fit: Problem, until: float) -> Horizon:
    """Return the steps from a fit's stop to `until` or just beyond: about as long as its own."""
    timeline = fit.timeline
    length = max(until - timeline.stop, 0)
    step = fit.model.euler or timeline.step or float(np.median(np.diff(fit.groups[0].times)))
    if fit.model.is_continuous and not fit.model.process:
        step *= max(math.ceil(length / step / _MOST_STEPS_AHEAD), 1)
    return Horizon(step, math.ceil(length / step - _ROUNDING))


class Circumstances:
    """One group of a fit, under each scenario of a question."""

    def __init__(self, fit: Problem, question: Question, index: int) -> None:
        self.index = index
        self._fit = fit
        self._question = question
        self._fitted = fit.groups[index]

    @cached_property
    def steps(self) -> Floats:
        """The fit's own mesh, and then the steps of the horizon."""
        ahead = horizon_of(self._fit, self._question.until).ahead
        return np.r_[self._fitted.times, self._fit.timeline.stop + ahead]

    def times(self, last: float) -> Floats:
        """Return the `steps` up to a time, and all other times at which anything happens.

        Euler's steps define their model, so no scenario or candidate may cut one.
        """
        fit = self._fit
        scenarios = self._question.scenarios
        times = self.steps
        if fit.model.is_continuous:
            jumps = np.concatenate(
                [*map(self._event_times, scenarios), *map(self._breaks, scenarios)]
            )
            extra = np.concatenate([jumps, self._graded(jumps), *self._candidate_times])
            times = merged(fit.timeline, times, np.union1d(extra, self._question.until))
        elif fit.model.euler:
            extra = np.union1d(self._event_times(scenarios[0]), self._question.until)
            times = merged(fit.timeline, times, extra[extra > fit.timeline.stop])
        times = times[(times >= self.steps[0]) & (times <= last + fit.timeline.resolution)]
        if not fit.model.is_continuous:
            return times
        parts = np.ceil(np.diff(times) * _FEWEST_STEPS / np.ptp(times) - _ROUNDING)
        return subdivided(times, parts)

    def inputs(self, scenario: Scenario, times: Floats) -> Floats:
        """Return the inputs (times, inputs) of a scenario's model."""
        model = scenario.problem.model
        given = partial(self._given_inputs, scenario)
        group = scenario.problem.groups[self.index]
        lagged = lagged_inputs(model, group, self._fit.timeline, given, times)
        return np.hstack([given(times), lagged])

    def group(self, scenario: Scenario, times: Floats) -> Group:
        """Return the group under a scenario on a mesh, with the fit's typical sizes of states."""
        model = scenario.problem.model
        group = scenario.problem.groups[self.index]
        fitted = {state.name: state for state in self._fitted.states}
        states = [
            replace(x, typical=fitted[x.name].typical) if x.name in fitted else x
            for x in group.states
        ]
        dropped = {
            id(event) for event in group.declared_events if self._is_left_out(scenario, event)
        }
        events = [event for event in group.events if id(event) not in dropped]
        events += replay_events(model, group, times, partial(self._given_inputs, scenario))
        inputs = self.inputs(scenario, with_midpoints(times))
        return replace(
            group, states=tuple(states), events=tuple(events), times=times, inputs=inputs
        )

    def _is_left_out(self, scenario: Scenario, event: Event) -> bool:
        """As in a forecast, an event after the fit happens only if it was known by then."""
        if event.name in scenario.own_events or not event.time.is_number:
            return False
        is_ahead = float(event.time) > self._fit.timeline.stop + self._fit.timeline.resolution
        return is_ahead and is_unforeseen(event, self._fit, self._question.knowledge)

    def _given_inputs(self, scenario: Scenario, times: Floats) -> Floats:
        """An input is as it was fitted, then as it is known to go on, unless it is replaced."""
        timeline = self._fit.timeline
        fitted = given_inputs_at(self._fit.model, self._fitted, times)
        columns = {}
        for name, values in zip(self._fit.model.given_inputs, fitted.T, strict=True):
            if later := self._question.knowledge.inputs.get((name, self.index)):
                rows = times > timeline.stop
                values[rows] = later.at(times[rows])
            columns[name] = values
            if scenario.switch:
                values = columns[as_replaced(name)] = values.copy()
            if new := scenario.inputs.get((name, self.index)):
                rows = times >= new.corners[0] - timeline.resolution
                values[rows] = new.at(times[rows])
        names = scenario.problem.model.given_inputs
        return np.reshape([columns[name] for name in names], (len(names), len(times))).T

    @property
    def _candidate_times(self) -> list[Floats]:
        """The times of the measurements that could be taken, and the starts of their periods."""
        baseline = self._question.scenarios[0]
        own = [each for each in self._question.candidates if each.group == self.index]
        starts = [each.times - float(baseline.series(each.series).over) for each in own]
        return [*(each.times for each in own), *starts]

    def _graded(self, jumps: Floats) -> Floats:
        """Return times after the jumps ahead, at steps that double from the fit's to the horizon's.

        A transient could otherwise pass unseen within one long step.
        """
        stop = self._fit.timeline.stop
        shortest = np.median(np.diff(self._fitted.times))
        longest = horizon_of(self._fit, self._question.until).step
        offsets = shortest * 2 ** np.arange(np.floor(np.log2(longest / shortest)))
        starts = np.union1d(stop, jumps[jumps > stop])[:, None]
        later = starts + offsets
        return later[later < np.vstack([starts[1:], [[np.inf]]])]

    def _event_times(self, scenario: Scenario) -> Floats:
        events = scenario.problem.groups[self.index].events
        return np.array([float(event.time) for event in events if event.time.is_number])

    def _breaks(self, scenario: Scenario) -> Floats:
        """Return the times at which a scenario's rates or inputs jump or bend."""
        model = scenario.problem.model
        group = scenario.problem.groups[self.index]
        later = [x for (_, i), x in self._question.knowledge.inputs.items() if i == self.index]
        new = [x for (_, index), x in scenario.inputs.items() if index == self.index]
        before_new = [x.corners[0] - _JUMP * self._fit.timeline.resolution for x in new]
        corners = np.concatenate([before_new, *(x.corners for x in (*later, *new))])
        span = self.steps[0], self.steps[-1]
        switches = switch_times(model, group.values, span, partial(self.inputs, scenario))
        lagged = lagged_corners(model, group, np.r_[self._fitted.times, corners])
        return np.concatenate([corners, switches, lagged])
