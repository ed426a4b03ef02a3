"""The futures of a random model, each of which runs the model itself with its own noise."""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats, nearest
from hpcva.forecast.ensemble import Ensemble, ForecastRequest, breakdown
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.forecast.window import Window
from hpcva.inference.random.paths.group_paths import GroupPaths
from hpcva.inference.random.paths.smoother import legs_by_point
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud, CompiledCourse
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Variable
from hpcva.simulate.random.parameters import Parameters
from hpcva.simulate.random.state_space import StateSpace

FINER = 4  # than the fit's steps, as a scenario or a later peak may bring faster rates than it met


class RandomEnsemble(Ensemble):
    """One group's members, which begin at joint draws of the parameters and the recent path."""

    def __init__(
        self,
        window: Window,
        paths: GroupPaths,
        request: ForecastRequest,
        random: np.random.Generator,
    ) -> None:
        names = window.problem.model.static
        static = np.zeros((len(names), FUTURES))
        for row, name in enumerate(names):
            static[row] = paths.constants.get(name, 0.0)
        super().__init__(window, request, static, paths.constants)
        self._enter(paths, np.arange(window.past))
        problem = self._scenario.random_problem(static)
        cuts = FINER * paths.course.space.cuts if problem.model.is_continuous else 1
        space = space_ahead(problem, 0, paths.course.space.parameters, cuts)
        ahead = run_on(paths, CompiledCourse(space), random)
        if not np.isfinite(ahead.states).all():
            raise breakdown("some futures are not finite")
        self._enter(ahead, window.steps)

    def backlog(self, series: int, rows: Observations) -> Floats:
        ends = nearest(self._window.times, rows.time)
        return rows.share @ self._reports(self.problem.measurements[series], rows.since, ends)

    def _enter(self, paths: GroupPaths, rows: np.ndarray) -> None:
        """Fill in some rows of the table from paths that pass their times."""
        points = nearest(paths.times, self._window.times[rows])
        for column, name in enumerate(self._model.dynamic):
            after = paths.dynamic(name)[points]
            self._table[rows, column] = after
            if self._jumps is not None and name in self._model.places:
                self._jumps[rows, column] = after - paths.dynamic(name, before_events=True)[points]


def backlog_reach(problem: Problem, index: int) -> float:
    """Return from when a group's running totals may have gained what they have not yet reported."""
    reach = np.inf
    for series, measurement in enumerate(problem.measurements):
        if measurement.cumulative:
            rows = problem.observations.of_series(series)
            starts = np.r_[problem.timeline.start, rows.since[rows.group == index]]
            reach = min(reach, starts[-len(measurement.completeness) - 1 :].min())
    return reach


def space_ahead(problem: Problem, index: int, parameters: Parameters, cuts: int) -> StateSpace:
    """Return the state space of one group in a problem of the time ahead, with its drifts."""
    varying = tuple(_drifting(unknown, problem) for unknown in problem.varying)
    return StateSpace(replace(problem, varying=varying), index, parameters, cuts)


def run_on(past: GroupPaths, course: CompiledCourse, random: np.random.Generator) -> GroupPaths:
    """Run some paths on from their ends, through a course of the time ahead."""
    cloud = Cloud(course, past.points.T, len(past.points), Stream(random))
    cloud.states[:] = past.states[-1, past.course.rows_of(course.space.names)]
    legs = legs_by_point(course.space)
    cloud.advance(legs[0]._replace(transition=course.space.resume))
    states = [cloud.states.copy()]
    for leg in legs[1:]:
        cloud.advance(leg)
        states.append(cloud.states.copy())
    return GroupPaths(course, past.points, legs, np.array(states))


def _drifting(unknown: Variable, problem: Problem) -> Variable:
    """Return a time-varying unknown as a plain walk, if the input states its `drift`."""
    if unknown.name not in problem.drift:
        return unknown
    return replace(unknown, slope=problem.drift[unknown.name], curvature=None, estimated=())
