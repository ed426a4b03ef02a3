"""Draws of a random model, run under a scenario and under the baseline with the same luck.

Each particle carries two copies of the states, whose random numbers are common. The smoother sees
the data through the baseline's copy. So that copy is what happened, and the other is what would
have happened to the same epidemic, in the past as well as in the future.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, nearest
from hpcva.errors import HpcvaError
from hpcva.forecast.random_ensemble import FINER, run_on, space_ahead
from hpcva.inference.random.effort import particle_work
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.random.paths.group_paths import GroupPaths
from hpcva.inference.random.paths.sampler import PathSampler
from hpcva.posterior.filters.particles import CoupledCourse
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Observations
from hpcva.problem.mesh import subdivided
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Question, Scenario
from hpcva.questions.circumstances import Circumstances
from hpcva.questions.courses import Courses, Sides
from hpcva.simulate.random.parameters import Parameters
from hpcva.simulate.random.state_space import StateSpace
from hpcva.solvers.protocol import Tick, no_tick

_PASSES = 32  # of the smoother in one task, each at its own draw of the parameters
_PATHS = 4  # that are kept of each pass
_MOST_POINTS = 4000  # at which paths are recorded, unless the fit's own mesh has more
_WORK_PER_SECOND = 3e7  # as `particle_work` counts it, for two copies that are each run twice


class Pair(NamedTuple):
    """One group's courses under the baseline and under a scenario, member by member."""

    baseline: Courses
    scenario: Courses


class RandomRuns:
    """The runs of a random model's `fit` to a `problem`.

    Attributes:
        circumstances: Those of each group.
        members: How many paths a task gives.
    """

    members = _PASSES * _PATHS

    def __init__(self, problem: Problem, fit: RandomFit, question: Question) -> None:
        self._problem = problem
        self._fit = fit
        self._posterior = FilteredPosterior(problem, fit.cuts)
        self._question = question
        self._coupled: dict[str, _Coupled] = {}
        groups = range(len(problem.groups))
        self.circumstances = [Circumstances(problem, question, index) for index in groups]

    @property
    def task_count(self) -> int:
        """After how many tasks each of the fit's draws of the parameters has been used."""
        return -(-len(self._fit.plausible) // _PASSES)

    @property
    def seconds(self) -> float:
        """About how long a task takes for one scenario."""
        particles = PathSampler(self._posterior, self._fit, no_tick).particles
        return _PASSES * particles * particle_work(self._posterior) / _WORK_PER_SECOND

    def run(
        self, scenario: Scenario, task: int, random: np.random.Generator, tick: Tick
    ) -> tuple[Indices, list[Pair]]:
        """Return the number of each member's draw of the parameters, and each group's courses."""
        if scenario.name not in self._coupled:
            self._coupled[scenario.name] = _Coupled(
                self._problem, self._fit.cuts, scenario, self.circumstances, self._question.until
            )
        coupled = self._coupled[scenario.name]
        plausible = self._fit.plausible
        numbers = (task * _PASSES + np.arange(_PASSES)) % len(plausible)
        points = coupled.points(self._posterior.parameters, plausible[numbers])
        sampler = PathSampler(self._posterior, self._fit, tick)
        drawn = sampler.draw_at(points, coupled.pasts, self.members, random)
        return numbers[drawn.passes], list(coupled.pairs(drawn.paths, random))


class _Coupled:
    """One scenario's coupled courses for each group: through the data, and then ahead."""

    def __init__(
        self,
        fit: Problem,
        cuts: int,
        scenario: Scenario,
        circumstances: list[Circumstances],
        until: float,
    ) -> None:
        assert scenario.switch is not None
        self._scenario = scenario
        self._circumstances = circumstances
        self._until = until
        timeline = fit.timeline
        meshes = [each.times(max(until, timeline.stop)) for each in circumstances]
        stops = [int(nearest(mesh, np.array(timeline.stop))) for mesh in meshes]

        # Where there is room, the cuts become points of the mesh, so that peaks are seen there.
        finer = FINER * cuts if fit.model.is_continuous else 1
        parts = (cuts, finer) if finer * max(map(len, meshes)) <= _MOST_POINTS else (1, 1)
        pasts = [subdivided(x[: stop + 1], parts[0]) for x, stop in zip(meshes, stops, strict=True)]
        problem = replace(
            scenario.problem,
            timeline=timeline,
            groups=tuple(map(self._group, circumstances, pasts)),
            observations=fit.observations,
            as_reported=fit.as_reported,
        )
        self._parameters = Parameters(problem)
        self.pasts = [
            CoupledCourse(
                StateSpace(problem, x.index, self._parameters, cuts // parts[0]), scenario.switch
            )
            for x in circumstances
        ]
        self._aheads = []
        if until <= timeline.stop + timeline.resolution:
            return
        later = [subdivided(x[stop:], parts[1]) for x, stop in zip(meshes, stops, strict=True)]
        groups = (self._group(*each, ahead=True) for each in zip(circumstances, later, strict=True))
        problem = replace(
            problem,
            timeline=replace(timeline, start=timeline.stop, stop=until),
            groups=tuple(groups),
            observations=Observations(),
        )
        for each in circumstances:
            space = space_ahead(problem, each.index, self._parameters, finer // parts[1])
            self._aheads.append(CoupledCourse(space, scenario.switch))

    def points(self, fitted: Parameters, points: Floats) -> Floats:
        """Return some of the fit's points as the scenario's, whose switch the coupling sets."""
        columns = dict(zip(fitted.labels, points.T, strict=True))
        blank = np.zeros(len(points))
        return np.transpose([columns.get(label, blank) for label in self._parameters.labels])

    def pairs(self, pasts: list[GroupPaths], random: np.random.Generator) -> Iterator[Pair]:
        """Run each group's paths on from the fit's stop, and yield their two copies."""
        for index, past in enumerate(pasts):
            parts = [past, *([run_on(past, self._aheads[index], random)] if self._aheads else [])]
            if not all(np.isfinite(part.states).all() for part in parts):
                raise HpcvaError(
                    f"the scenario {self._scenario.name!r} broke down: some of its paths are not "
                    "finite. Check its values, or set an earlier until."
                )
            yield Pair(*(self._courses(index, parts, copy) for copy in (0, 1)))

    def _group(self, circumstances: Circumstances, times: Floats, ahead: bool = False) -> Group:
        """The events at the fit's stop are the past's."""
        model = self._scenario.problem.model
        group = circumstances.group(self._scenario, times)
        if model.euler:
            model.hold_through_steps(group.inputs)
        first = times[0] + self._scenario.problem.timeline.resolution if ahead else -np.inf
        return replace(group, events=tuple(x for x in group.events if float(x.time) > first))

    def _courses(self, index: int, parts: list[GroupPaths], copy: int) -> Courses:
        """Return one copy of the paths, whose parts are joined, up to `until`."""
        problem = self._scenario.problem
        singles = [replace(x, states=np.split(x.states, 2, axis=1)[copy]) for x in parts]
        times = _joined([part.times for part in singles])
        kept = times <= self._until + problem.timeline.resolution
        absent = dict.fromkeys(problem.model.static, 0.0)  # as one is that the group replaces

        def side(name: str, before_events: bool) -> Floats:
            return _joined([part.dynamic(name, before_events) for part in singles])[kept]

        return Courses(
            scenario=self._scenario,
            times=times[kept],
            dynamic={x: Sides(side(x, True), side(x, False)) for x in problem.model.dynamic},
            constants={**absent, **singles[0].constants, str(self._scenario.switch): float(copy)},
            inputs=partial(self._circumstances[index].inputs, self._scenario),
            members=len(singles[0].points),
            smooth=False,
        )


def _joined(parts: list[Floats]) -> Floats:
    """Join values in time. Each later part begins with the last time of the one before."""
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])
