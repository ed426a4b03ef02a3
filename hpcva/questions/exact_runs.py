"""Draws of exact equations, run from the fit's start under every scenario.

A draw is its static unknowns, its initial values, and the paths of its time-varying unknowns, which
walk on after the fit. All scenarios share those, so their differences have no noise of their own.
If the fit's path is not quite a run of the model, the runs get `anchors` to it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from hpcva.arrays import Floats, Indices, nearest
from hpcva.errors import HpcvaError
from hpcva.forecast.drift import drifted, step_error_sds
from hpcva.problem.mesh import subdivided
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Question, Scenario
from hpcva.questions.anchors import Anchors
from hpcva.questions.circumstances import Circumstances, horizon_of
from hpcva.questions.courses import Courses, Sides
from hpcva.simulate.layout import Layout
from hpcva.simulate.schedule import Members, Schedule
from hpcva.simulate.simulator import Accuracy

_MOST_STEPS = 100_000  # of the integrator, from one time to the next

Reader = Callable[[Courses], Floats]  # gives some rows (rows, members)


@dataclass(frozen=True)
class ExactFit:
    """What the runs need of a fit.

    Attributes:
        problem: Its problem.
        estimate: Its best vector.
        tolerance: That of the integrator.
        anchored_at: Its R_f, if the runs are anchored to its paths.
    """

    problem: Problem
    estimate: Floats
    tolerance: float
    anchored_at: float | None = None


class RunDraws(NamedTuple):
    """Some draws: their vectors (n, m), their θ (k, m), and their futures' deviates (j, m)."""

    vectors: Floats
    variances: Floats
    deviates: Floats


class ExactRuns:
    """The runs of all the groups.

    Attributes:
        groups: Those of each group.
        deviate_count: How many standard normal deviates a draw's future takes.
    """

    def __init__(self, fit: ExactFit, question: Question) -> None:
        problem = fit.problem
        layout = Layout(problem)
        steps = horizon_of(problem, question.until).steps
        shape = len(problem.groups), steps, len(problem.varying)
        walks: Indices = np.arange(np.prod(shape)).reshape(shape)
        for column, unknown in enumerate(problem.varying):
            if not unknown.each:
                walks[:, :, column] = walks[0, :, column]
        walks = np.unique(walks, return_inverse=True)[1].reshape(walks.shape)
        shape = len(problem.groups), steps, len(problem.model.states) * bool(fit.anchored_at)
        errors = walks.max(initial=-1) + 1 + np.arange(np.prod(shape)).reshape(shape)
        self.deviate_count = int(walks.max(initial=-1)) + 1 + errors.size
        self.groups = [
            GroupRuns(fit, layout, question, index, walks[index], errors[index])
            for index in range(len(problem.groups))
        ]


class GroupRuns:
    """The runs of one group. `walks` and `errors` say which of the deviates each step ahead takes.

    Attributes:
        times: The times between which nothing jumps.
    """

    def __init__(
        self,
        fit: ExactFit,
        layout: Layout,
        question: Question,
        index: int,
        walks: Indices,
        errors: Indices,
    ) -> None:
        self._fit = fit
        self._layout = layout
        self._question = question
        self._walks = walks
        self._errors = errors
        self._circumstances = Circumstances(fit.problem, question, index)
        self._nodes = layout.nodes.shown[fit.problem.points[index]]
        self._schedules: dict[tuple[str, int], Schedule] = {}
        self.index = index
        self.times = self._circumstances.times(question.until)

    def read(self, draws: RunDraws, parts: int, reader: Reader) -> Floats:
        """Return what a reader finds (scenarios, rows, members), with steps in so many parts."""
        times = subdivided(self.times, parts)
        model = self._fit.problem.model
        first = self._layout.nodes.first[[self.index]]
        values = self._layout.natural(draws.vectors, (*model.states, *model.static), first)[0]
        starts = dict(zip((*model.states, *model.static), values, strict=True))
        varying = self._varying(draws, times)
        anchors = None
        if self._fit.anchored_at:
            anchors = self._anchors(draws, times, self._fit.anchored_at)
        found = []
        for scenario in self._question.scenarios:
            rows = np.empty((0, 0))
            try:
                for batch, courses in self._courses(scenario, parts, starts, varying, anchors):
                    part = reader(courses)
                    if not rows.size:
                        rows = np.empty((len(part), draws.vectors.shape[1]))
                    rows[:, batch] = part
            except FloatingPointError as error:
                raise HpcvaError(
                    f"the scenario {scenario.name!r} broke down for some draws: {error}. Check its "
                    "values, or set an earlier until."
                ) from None
            found.append(rows)
        return np.array(found)

    def _courses(
        self,
        scenario: Scenario,
        parts: int,
        starts: dict[str, Floats],
        varying: Floats,
        anchors: Anchors | None,
    ) -> Iterator[tuple[Indices, Courses]]:
        """Yield the runs of one scenario, a few members at a time."""
        model = scenario.problem.model
        group = scenario.problem.groups[self.index]
        count = varying.shape[2]
        static = {name: starts[name] for name in self._fit.problem.model.static}
        initial = np.zeros((len(group.states), count))
        for row, state in enumerate(group.states):
            low, high = state.initial
            initial[row] = low if low == high else starts.get(state.name, 0.0)
        own_static = np.reshape([static[name] for name in model.static], (-1, count))
        members = Members(initial, own_static, varying)
        schedule = self._schedule(scenario, parts)
        members = members._replace(initial=schedule.initial_states(members))
        perturb = None if anchors is None else anchors.perturbation(scenario)
        accuracy = Accuracy(self._fit.tolerance, _MOST_STEPS)
        for batch, paths in schedule.run_in_batches(members, accuracy, perturb):
            sides = map(Sides, paths.before.swapaxes(0, 1), paths.after.swapaxes(0, 1))
            dynamic = dict(zip(model.states, sides, strict=True))
            for name, path in zip(model.varying, varying[..., batch].swapaxes(0, 1), strict=True):
                dynamic[name] = Sides(path, path)
            courses = Courses(
                scenario=scenario,
                times=subdivided(self.times, parts),
                dynamic=dynamic,
                constants={**{name: x[batch] for name, x in static.items()}, **group.values},
                inputs=partial(self._circumstances.inputs, scenario),
                members=len(batch),
                smooth=parts > 1,
            )
            yield batch, courses

    def _schedule(self, scenario: Scenario, parts: int) -> Schedule:
        if (scenario.name, parts) not in self._schedules:
            problem = scenario.problem
            self._schedules[scenario.name, parts] = Schedule(
                problem=problem,
                model=problem.model,
                group=self._circumstances.group(scenario, self.times),
                times=subdivided(self.times, parts),
                inputs=partial(self._circumstances.inputs, scenario),
                breaks=np.empty(0),
                event_ranges={unknown.name: unknown.bounds for unknown in problem.static},
            )
        return self._schedules[scenario.name, parts]

    def _varying(self, draws: RunDraws, times: Floats) -> Floats:
        """Return the paths (times, varying, members), which are lines on the searched scales."""
        problem = self._fit.problem
        paths = self._layout.natural(draws.vectors, problem.model.varying, self._nodes)
        if not problem.varying:
            return np.empty((len(times), *paths.shape[1:]))
        if len(self._walks):
            labels = [parameter.label for parameter in problem.variance_parameters]
            variances = dict(zip(labels, draws.variances, strict=True))
            horizon = horizon_of(problem, self._question.until)
            fit = self._layout, self._fit.estimate, self.index
            ahead = drifted(*fit, horizon, variances, paths[-1], draws.deviates[self._walks])
            paths = np.concatenate([paths, ahead])
        logged = [unknown.log for unknown in problem.varying]
        paths[:, logged] = np.log(paths[:, logged])
        values = make_interp_spline(self._circumstances.steps, paths, k=1)(times)
        values[:, logged] = np.exp(values[:, logged])
        return values

    def _anchors(self, draws: RunDraws, times: Floats, model_precision: float) -> Anchors:
        problem = self._fit.problem
        states = problem.groups[self.index].states
        steps = self._circumstances.steps
        sds = step_error_sds(problem.model, states, model_precision)
        return Anchors(
            problem=problem,
            states=states,
            baseline=self._question.scenarios[0],
            rows=nearest(times, steps[steps <= times[-1] + problem.timeline.resolution]),
            drawn=self._layout.natural(draws.vectors, problem.model.states, self._nodes),
            errors=sds[:, None] * draws.deviates[self._errors],
        )
