"""The run of a model in which every unknown has its true value, as in a twin experiment."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Measurement
from hpcva.problem.model import MOST_STATES_OF_SMALL, TIME, Model
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import Values
from hpcva.simulate.lagged_inputs import given_inputs_at, lagged_corners, lagged_inputs
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import report_nodes, values_of
from hpcva.simulate.random.exact.simulator import ExactSimulator
from hpcva.simulate.schedule import Members, Schedule
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.simulate.switches import switch_times

_ACCURACY = Accuracy(1e-12, 1_000_000)  # far finer than any fit, whose errors the truth must show
_MEMORY_ACCURACY = Accuracy(1e-10, 100_000)  # far finer than a memory's own approximation
# In a large model, or with more links between states, the tolerance grows to keep the run brief.
_FULLY_ACCURATE_LINKS = 2_000
_LOOSEST_TOLERANCE = 1e-8  # which is still far finer than a mesh


@dataclass(frozen=True)
class TrueModel:
    """A problem's model with a true formula in place of each unknown.

    Attributes:
        model: The equations, which have no unknowns. Any inputs are those of the problem.
        timeline: The problem's.
        groups: Each group, with its true values and events.
        initial: The initial states (groups, d).
        static: The true value of each of the problem's `static_labels`.
        varying: The true formula of each time-varying unknown.
        measurements: The problem's measurements, each with its true expression. A total that
            counts those who move by a random flow has a state to hold it.
    """

    model: Model
    timeline: Timeline
    groups: Sequence[Group]
    initial: Floats
    static: Floats
    varying: Sequence[sympy.Expr]
    measurements: Sequence[Measurement]

    def run(self, layout: Layout, seed: int = 0) -> tuple[Floats, Floats]:
        """Return the true vector and the true value of each observation.

        The `seed` decides the path of a random model. Raises FloatingPointError.
        """
        problem = layout.problem
        nodes = layout.nodes
        without_path = replace(layout.values(np.zeros(layout.size)), static=self.static)
        times = layout.node_times(layout.vector(without_path))
        states, jumps = np.empty((2, nodes.count, len(self.model.states)))
        readings = np.empty((len(self.varying) + len(self.measurements), nodes.count))
        for index, random in enumerate(np.random.default_rng(seed).spawn(len(self.groups))):
            at = np.arange(nodes.first[index], nodes.last[index] + 1)
            states[at], jumps[at] = self._states(layout, index, times[at], random)
            readings[:, at] = self._readings(self.groups[index], times[at], states[at])
        varying, measured = np.split(readings, [len(self.varying)])
        reports = []
        for series, measurement in enumerate(self.measurements):
            at, weights = report_nodes(measurement, layout, problem.observations.of_series(series))
            reports.append((weights * measured[series, at]).sum(axis=1))
        # A series need have no value where it is not reported, as a ratio at a start from zero.
        if not all(np.isfinite(part).all() for part in (states, varying, *reports)):
            raise FloatingPointError("the run is not finite")
        states, jumps = (self._in_problem(problem.model, part) for part in (states, jumps))
        values = Values(states[nodes.shown], varying.T[nodes.shown], self.static)
        return layout.exact_vector(values, states, jumps), np.concatenate(reports)

    def _in_problem(self, model: Model, columns: Floats) -> Floats:
        """Return a column for each of the problem's states. Its memories are not the truth's."""
        by_name = dict.fromkeys(model.queue_states, np.zeros(len(columns)))
        by_name |= zip(self.model.states, columns.T, strict=True)
        by_name |= dict.fromkeys(model.memory_states, np.zeros(len(columns)))
        return np.column_stack([by_name[name] for name in model.states])

    def _states(
        self, layout: Layout, index: int, times: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the states at one group's nodes, and the jumps that they make at those times."""
        nodes = layout.nodes
        at = np.arange(nodes.first[index], nodes.last[index] + 1)
        initial = self.initial[index]
        distinct, rows = np.unique(times, return_inverse=True)
        settles = at[-1] in nodes.settled
        if self.model.process:
            group = replace(self.groups[index], times=layout.problem.groups[index].times)
            paths = self._exact.run(group, initial, distinct, random)
        else:
            member = Members(initial[:, None], np.empty((0, 1)), np.empty((len(distinct), 0, 1)))
            paths = self._schedule(layout, index, distinct, settles).run(member, self._accuracy)
        before = paths.before[rows, :, 0]
        after = paths.after[rows, :, 0]

        # Among the nodes of one time, the point's own and those after it have passed the events.
        shown = nodes.shown[nodes.point[at]] == at
        passed = np.maximum.accumulate(np.where(shown, rows, -1)) == rows
        states = np.where(passed[:, None], after, before)
        if self.model.resting_rates:
            states[0] = initial
        if settles:
            states[-1] = paths.last[:, 0]
        return states, after - before

    @property
    def _accuracy(self) -> Accuracy:
        """The number of steps goes as the tolerance to the power −1/4, for a method of order 4."""
        accuracy = _MEMORY_ACCURACY if self.model.approximate_memories else _ACCURACY
        links = sum(map(len, self.model.links.values()))
        effort = max(len(self.model.states) / MOST_STATES_OF_SMALL, links / _FULLY_ACCURATE_LINKS)
        affordable = min(_ACCURACY.tolerance * effort**4, _LOOSEST_TOLERANCE)
        return accuracy._replace(tolerance=max(accuracy.tolerance, affordable))

    @cached_property
    def _exact(self) -> ExactSimulator:
        return ExactSimulator(self.model, self.timeline, list(self.groups[0].values))

    def _schedule(self, layout: Layout, index: int, times: Floats, settles: bool) -> Schedule:
        """A state that has no bounds is taken to be about as large as the largest at the start."""
        group = self.groups[index]
        typical = 0.0, float(np.abs(self.initial[index]).max())
        states = [s if s.bounded else replace(s, typical=typical) for s in group.states]
        timeline = self.timeline
        inputs = partial(self._inputs, group)
        switches = switch_times(self.model, group.values, (timeline.start, timeline.stop), inputs)
        return Schedule(
            problem=layout.problem,
            model=self.model,
            group=replace(group, states=tuple(replace(s, formula=None) for s in states)),
            times=times,
            inputs=inputs,
            breaks=np.r_[switches, lagged_corners(self.model, group, group.times)],
            settles=settles,
        )

    def _readings(self, group: Group, times: Floats, states: Floats) -> Floats:
        arguments = dict(zip(self.model.states, states.T, strict=True))
        arguments.update(zip(self.model.inputs, self._inputs(group, times).T, strict=True))
        measured = [sympy.Symbol(m.total) if m.total else m.expression for m in self.measurements]
        known = {**arguments, TIME: times, **group.values}
        return values_of([*self.varying, *measured], known, looped=self.model.is_large)

    def _inputs(self, group: Group, times: Floats) -> Floats:
        if not self.model.inputs:
            return np.empty((len(times), 0))
        given = partial(given_inputs_at, self.model, group)
        lagged = lagged_inputs(self.model, group, self.timeline, given, times)
        return np.hstack([given(times), lagged])


def with_memories_filled(problem: Problem, truth: Floats) -> Floats:
    """Return a true vector with the problem's own memories, as its run from the truth has them.

    The problem must have its ranges. Its definitions can then be read from the vector.
    """
    model = problem.model
    if not model.memory_states or model.process:
        return truth
    layout = Layout(problem)
    jumps = [name for (_, state), name in layout.jumps.items() if state in model.memory_states]
    places = layout.positions([*model.memory_states, *jumps], np.arange(layout.nodes.count))
    filled = truth.copy()
    filled[places] = layout.inside(truth, 0)[places]  # which sets the known initial values
    with suppress(FloatingPointError):  # A misspecified model need not run from the truth.
        filled[places] = Simulator(layout)(filled, _MEMORY_ACCURACY)[places]
    return filled
