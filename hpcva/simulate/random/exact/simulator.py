"""One group's exact run, from each of its times and events to the next."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from hpcva.arrays import Floats, nearest
from hpcva.problem.groups import Event, Group
from hpcva.problem.mesh import merged
from hpcva.problem.model import Model
from hpcva.problem.timeline import Timeline
from hpcva.simulate.probe import values_of
from hpcva.simulate.random.exact.agenda import ExactAgenda
from hpcva.simulate.random.exact.continuous import CompiledSteps, ContinuousRun, chatter_time
from hpcva.simulate.random.exact.discrete import DiscreteRun
from hpcva.simulate.random.exact.formulas import Formulas
from hpcva.simulate.schedule import Trajectories
from hpcva.simulate.switches import switch_times


class ExactSimulator:
    """Runs of a random model that has neither unknowns nor inputs.

    Args:
        values: The names of the known values that differ between groups.
    """

    def __init__(self, model: Model, timeline: Timeline, values: Sequence[str]) -> None:
        self._model = model
        self._timeline = timeline
        self._values = values
        self._formulas = Formulas(model, timeline, values)
        self._steps = cache(partial(CompiledSteps, self._formulas))  # for any comparisons

    def __reduce__(self) -> tuple[type, tuple]:
        """A study sends its twins to other ranks, which compile their own code."""
        return type(self), (self._model, self._timeline, self._values)

    def run(
        self, group: Group, initial: Floats, times: Floats, random: np.random.Generator
    ) -> Trajectories:
        """Return a run of one group, at some times that include those of its mesh.

        Raises FloatingPointError, which names the flow or the state at fault and the time.
        """
        mesh = self._mesh(group, times)
        knowns = self._knowns(group, mesh)
        events = self._events(group, mesh)
        at_once = chatter_time(self._formulas) if self._model.is_continuous else 0.0
        agenda = ExactAgenda(self._formulas, group.triggers, at_once)
        course = self._course(group, agenda, random)
        before, after = np.empty((2, len(mesh), len(initial)))
        x = initial
        with np.errstate(all="ignore"):  # what is not finite is found, and named, in the next step
            for point, time in enumerate(mesh):
                if point:
                    x = course.advance(x, knowns[point - 1], time)
                x = agenda.settled(x, knowns[point])
                before[point] = x
                for event in events[point]:
                    x = agenda.settled(self._after(event, x, knowns[point]), knowns[point])
                after[point] = x
        points = np.searchsorted(mesh, times, "right") - 1
        between = (mesh[points] < times)[:, None]
        before = np.where(between, after[points], before[points])
        return Trajectories(before[..., None], after[points, :, None], x[:, None])

    def _mesh(self, group: Group, times: Floats) -> Floats:
        """Return the times at which the run stops. In continuous time, it does at every switch."""
        if not self._model.is_continuous:
            return group.times
        switches = switch_times(self._model, group.values, (times[0], times[-1]), None)
        breaks = np.union1d(switches, [float(event.time) for event in group.events])
        return merged(self._timeline, times, breaks[self._timeline.covers(breaks)])

    def _knowns(self, group: Group, mesh: Floats) -> Floats:
        """Return the `Formulas.knowns`, with a row for each time."""
        values = np.tile([group.values[name] for name in self._values], (len(mesh), 1))
        return np.column_stack([mesh, values])

    def _events(self, group: Group, mesh: Floats) -> dict[int, list[Event]]:
        by_point = defaultdict(list)
        for event in group.events:
            time = np.array(float(event.time))
            if self._timeline.covers(time):
                by_point[int(nearest(mesh, time))].append(event)
        return by_point

    def _course(
        self, group: Group, agenda: ExactAgenda, random: np.random.Generator
    ) -> DiscreteRun | ContinuousRun:
        bounds = np.transpose([state.bounds for state in group.states])[:, self._formulas.diffusing]
        if not self._model.is_continuous:
            return DiscreteRun(self._formulas, bounds, random, self._model.discrete)
        return ContinuousRun(self._steps(agenda.comparisons), agenda, bounds, random)

    def _after(self, event: Event, x: Floats, knowns: Floats) -> Floats:
        formulas = self._formulas
        arguments = dict(zip((*formulas.states, *formulas.knowns), (*x, *knowns), strict=True))
        values = values_of(list(event.changes.values()), arguments)
        changes = dict(zip(event.changes, values, strict=True))
        return formulas.changed(x, changes, event.name, knowns[0])
