"""A few runs of one group's model, from a Latin hypercube of the unknowns."""

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.problem.model import TIME, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.variables import Variable
from hpcva.simulate.probe import values_of
from hpcva.simulate.schedule import Members, Perturbation, Schedule
from hpcva.simulate.simulator import Accuracy
from hpcva.simulate.switches import switch_times

RUNS = 9  # an odd number, so that each median is one run's value
_TIMES = 40  # at which a run is read: enough to see a peak to a factor of two
_ACCURACY = Accuracy(1e-4, 1000)  # only sizes matter, and a run that is slower is given up


class TrialRuns:
    """The runs of one group, and the values of any expressions with their unknowns.

    Attributes:
        unknowns: The values (unknowns, runs) of the time-varying unknowns, then the static ones.
        medians: The median of each of those, by name.
    """

    def __init__(self, problem: Problem, index: int) -> None:
        group = problem.groups[index]
        self._problem = problem
        self._model = problem.model
        self._group = replace(group, states=tuple(replace(s, typical=None) for s in group.states))
        random = np.random.default_rng(0)
        unknowns = (*problem.varying, *problem.static)
        self.unknowns = np.reshape([_stratified(u, random) for u in unknowns], (-1, RUNS))
        medians = np.median(self.unknowns, axis=1).tolist()
        self.medians = dict(zip((u.name for u in unknowns), medians, strict=True))
        every = 1 if self._model.discrete else max(len(group.times) // _TIMES, 1)
        self._times = np.union1d(group.times[::every], group.times[-1])

    def initial(self, sizes: Floats) -> Floats:
        """Return initial states (d, runs): as the input gives them, or else of these sizes."""
        random = np.random.default_rng(1)
        initial = np.empty((len(sizes), RUNS))
        largest = sizes.max() or 1.0
        for row, state in enumerate(self._group.states):
            low, high = state.initial
            if is_open(state):
                size = sizes[row] or largest
                initial[row] = np.clip(size * random.uniform(0, 1, RUNS), low, high)
            else:
                initial[row] = random.uniform(low, high, RUNS)
            if state.guess is not None and low < high:
                initial[row] = state.guess
        return initial

    def run(self, initial: Floats) -> tuple[Floats, Floats]:
        """Return the initial states with their formulas applied, and the paths (times, d, runs).

        A run that fails stays at its initial states.
        """
        schedule = self._schedule()
        varying, static = np.split(self.unknowns, [len(self._model.varying)])
        members = Members(initial, static, np.tile(varying, (len(self._times), 1, 1)))
        initial = np.nan_to_num(schedule.initial_states(members), posinf=0, neginf=0)
        members = members._replace(initial=initial)
        kicks = self._kicks()
        with suppress(FloatingPointError):
            return initial, schedule.run(members, _ACCURACY, kicks, explain=False).after
        paths = np.tile(initial, (len(self._times), 1, 1))
        for alone in np.arange(RUNS)[:, None]:
            with suppress(FloatingPointError):
                run = schedule.run(members.select(alone), _ACCURACY, kicks, explain=False)
                paths[..., alone] = run.after
        return initial, paths

    def _kicks(self) -> Perturbation | None:
        """Return what adds the diffusions at each time, apart from those of an estimated size."""
        process = self._model.process
        if process is None:
            return None
        sizes = {x: s for x, s in process.diffusion.items() if str(s) not in process.estimated}
        rows = [self._model.states.index(name) for name in sizes]
        bounds = np.array([state.bounds for state in self._group.states]).T[:, rows, None]
        shape = len(self._times), len(rows), RUNS
        spreads = np.sqrt(np.diff(self._times, prepend=self._times[0]))[:, None, None]
        increments = spreads * np.random.default_rng(2).standard_normal(shape)

        def kick(time: int, runs: Indices, states: Floats) -> Floats:
            by_name = dict(zip(self._model.states, states, strict=True))
            kicks = self.evaluate(list(sizes.values()), by_name) * increments[time][:, runs]
            kicked = states.copy()
            kicked[rows] = np.clip(states[rows] + np.nan_to_num(kicks), *bounds)
            return kicked

        return kick if sizes else None

    def _schedule(self) -> Schedule:
        """Every run has its events when they would be with the unknowns at their medians."""
        group = self._group
        static = {name: self.medians[name] for name in self._model.static}
        events = tuple(replace(e, time=substituted(e.time, static)) for e in group.events)
        span = self._problem.timeline.start, self._problem.timeline.stop
        return Schedule(
            problem=self._problem,
            model=self._model,
            group=replace(group, events=events),
            times=self._times,
            inputs=self._inputs,
            breaks=switch_times(self._model, {**group.values, **static}, span, self._inputs),
        )

    def _inputs(self, times: Floats) -> Floats:
        return self._group.inputs_at(times, self._model.is_held)

    def evaluate(
        self,
        expressions: Sequence[sympy.Expr],
        varied: Mapping[str, Floats],
        *fixed: Mapping[str, float],
    ) -> Floats:
        """Evaluate expressions at the stop, along some `varied` states or unknowns of one length.

        The other states must be `fixed`. The other unknowns are at their medians.
        """
        layers: list[Any] = [self._group.values, varied, *fixed, self._at_stop]
        shape = next(iter(varied.values())).shape
        return values_of(expressions, ChainMap(*layers), shape, self._model.is_large)

    @cached_property
    def _at_stop(self) -> dict[str, float]:
        inputs = zip(self._model.inputs, self._inputs(self._times[-1:])[0], strict=True)
        return {TIME: self._times[-1], **dict(inputs), **self.medians}


def is_open(state: Variable) -> bool:
    """Return whether nothing but its bounds limits a state's initial value."""
    return state.initial == state.bounds or math.isinf(state.initial[1] - state.initial[0])


def _stratified(unknown: Variable, random: np.random.Generator) -> Floats:
    """Return a value for each run, from equal strata of an unknown's range, or else its guess."""
    if unknown.guess is not None:
        return np.full(RUNS, unknown.guess)
    low, high = unknown.bounds
    shares = (random.permutation(RUNS) + 0.5) / RUNS
    if unknown.log:
        return low * (high / low) ** shares
    return low + shares * (high - low)
