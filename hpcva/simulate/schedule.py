"""Ensembles of runs of one group, at times of the caller's choosing.

A twin, a trial run and a forecast each want the states at times that are not the fit's. Each
describes its run as a schedule. That is a problem with no data, which the simulator then runs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, nearest, with_midpoints
from hpcva.kernels.ir import LANES
from hpcva.problem.groups import Event, Group
from hpcva.problem.measurements import Observations
from hpcva.problem.mesh import merged
from hpcva.problem.model import Model, exact
from hpcva.problem.problem import Problem
from hpcva.problem.variables import UNBOUNDED, Interval, Variable
from hpcva.simulate.failures import failure_of
from hpcva.simulate.layout import Layout
from hpcva.simulate.simulator import Accuracy, RunFailure, Simulator
from hpcva.simulate.switches import InputFunction

_BATCH_NUMBERS = 100_000  # in the members that run at once, so that their arrays stay in the cache
_STEP_NUMBERS = 256  # the fewest at one node of a batch, or Python's time at each pause dominates
_LEAST_TILES = 2  # in a batch, however large the model

# Given the index of a time, some members and their states (d, members), returns new states.
Perturbation = Callable[[int, Indices, Floats], Floats]


class Members(NamedTuple):
    """What sets the members of an ensemble apart. The last axis of each array is the member.

    Attributes:
        initial: The initial states, before any rest or event.
        static: The static unknowns.
        varying: The time-varying unknowns at each of the schedule's times. They are linear between.
    """

    initial: Floats
    static: Floats
    varying: Floats

    def select(self, members: Indices) -> "Members":
        return Members(
            self.initial[:, members], self.static[:, members], self.varying[..., members]
        )


class Trajectories(NamedTuple):
    """The states (times, d, members) just before each time's events, and after them.

    `last` (d, members) has the states at the very end: at rest, if the schedule settles.
    """

    before: Floats
    after: Floats
    last: Floats


class Schedule:
    """One group of a model, to be run from the first of some `times` to the last.

    Args:
        problem: The problem from which this one departs. Its timeline says which times are one.
        model: The model. The integrator finds for itself any switch that is not among the `breaks`.
        group: Its states, known values and events. Its mesh and inputs are not used.
        times: The times at which the states are wanted.
        inputs: A function that gives the inputs (times, inputs) at any times.
        breaks: Further times at which the rates are not smooth.
        event_ranges: The range of each static unknown that is the time of an event.
        settles: Whether the model comes to rest after the last time.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        group: Group,
        times: Floats,
        inputs: InputFunction,
        breaks: Floats,
        event_ranges: Mapping[str, Interval] | None = None,
        settles: bool = False,
    ) -> None:
        resolution = problem.timeline.resolution
        known = [float(event.time) for event in group.events if event.time.is_number]
        breaks = np.union1d(breaks, known)
        mesh = merged(problem.timeline, times, breaks[(breaks > times[0]) & (breaks < times[-1])])
        group = replace(
            group,
            # With weights of 1, an event's residual is its jump to the last bit.
            states=tuple(replace(state, rf0=1.0) for state in group.states),
            events=_on_mesh(group.events, mesh, resolution),
            times=mesh,
            inputs=inputs(with_midpoints(mesh)),
        )
        scheduled = replace(
            problem,
            model=replace(model, switches=()),
            timeline=replace(problem.timeline, start=mesh[0], stop=mesh[-1], step=None),
            groups=(group,),
            varying=_unknowns(model.varying, {}),
            static=_unknowns(model.static, event_ranges or {}),
            scheme="flow",
            observations=Observations.blank(int(settles), since=np.inf, time=np.inf),
            pinned={},
        )
        self._layout = Layout(scheduled)
        self._times = times
        points = np.searchsorted(mesh, times)
        self._before = self._layout.nodes.arrival[points]
        self._after = self._layout.nodes.shown[points]
        self._simulators: dict[tuple[int, bool], Simulator] = {}

    def initial_states(self, members: Members) -> Floats:
        """Return the members' initial states, with the value of its formula where one has that."""
        layout = self._layout
        initial = members.initial.copy()
        for batch in self._batches(members):
            z = self._simulator(len(batch), False).initialise(self._vectors(members.select(batch)))
            initial[:, batch] = z[layout.positions(layout.problem.model.states, layout.nodes.first)]
        return initial

    def run(
        self,
        members: Members,
        accuracy: Accuracy,
        perturb: Perturbation | None = None,
        explain: bool = True,
    ) -> Trajectories:
        """Run the members from their initial states as given.

        `perturb` may change the states at each time but the first, after its events. If any member
        fails this raises FloatingPointError, which with `explain` says why and when.
        """
        shape = len(self._times), *members.initial.shape
        paths = Trajectories(np.empty(shape), np.empty(shape), np.empty(shape[1:]))
        for batch, parts in self.run_in_batches(members, accuracy, perturb, explain):
            for whole, part in zip(paths, parts, strict=True):
                whole[..., batch] = part
        return paths

    def run_in_batches(
        self,
        members: Members,
        accuracy: Accuracy,
        perturb: Perturbation | None = None,
        explain: bool = True,
    ) -> Iterator[tuple[Indices, Trajectories]]:
        """Yield what `run` returns for a few members at a time. The last member may repeat."""
        layout = self._layout
        natural = partial(layout.natural, names=layout.problem.model.states)
        for batch in self._batches(members):
            try:
                z = self._advance(members, batch, accuracy, perturb)
            except RunFailure as failure:
                if explain:
                    raise failure_of(layout, failure.run, accuracy) from None
                raise
            before, after = natural(z, nodes=self._before), natural(z, nodes=self._after)
            yield batch, Trajectories(before, after, natural(z, nodes=layout.nodes.last)[0])

    def _advance(
        self, members: Members, batch: Indices, accuracy: Accuracy, perturb: Perturbation | None
    ) -> Floats:
        layout = self._layout
        names = layout.problem.model.states

        def on_pause(z: Floats, nodes: Indices) -> None:
            assert perturb is not None
            states = layout.natural(z, names, nodes)[0]
            places = layout.positions(names, nodes)[0]
            jumps = states - z[places]
            z[places] = perturb(int(np.searchsorted(self._after, nodes[0])), batch, states) - jumps

        simulator = self._simulator(len(batch), perturb is not None)
        z = simulator.advance(self._vectors(members.select(batch)), accuracy, on_pause)
        if not simulator.dosing_settled:
            raise FloatingPointError("the repeated doses lead to no steady state")
        return z

    def _batches(self, members: Members) -> Indices:
        """Split the members into batches of one size, in whole tiles. The last member pads them."""
        count = members.initial.shape[1]
        if count == 1:
            return np.zeros((1, 1), dtype=np.intp)
        tiles = math.ceil(count / LANES)
        layout = self._layout
        most_members = max(_BATCH_NUMBERS // layout.size, _STEP_NUMBERS // layout.width)
        most_tiles = max(most_members // LANES, _LEAST_TILES)
        batches = math.ceil(tiles / most_tiles)
        size = math.ceil(tiles / batches) * LANES
        return np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)

    def _simulator(self, members: int, pausing: bool) -> Simulator:
        if (members, pausing) not in self._simulators:
            pauses = self._after[1:] if pausing else ()
            self._simulators[members, pausing] = Simulator(self._layout, None, members, pauses)
        return self._simulators[members, pausing]

    def _vectors(self, members: Members) -> Floats:
        """Return the ensemble (size, members) that the simulator takes."""
        layout = self._layout
        model = layout.problem.model
        z = np.zeros((layout.size, members.initial.shape[1]))
        z[layout.positions(model.states, layout.nodes.first)] = members.initial
        z[layout.static] = members.static
        if model.varying:
            place = np.interp(layout.problem.times, self._times, np.arange(len(self._times)))
            earlier = members.varying[np.floor(place).astype(np.intp)]
            later = members.varying[np.ceil(place).astype(np.intp)]
            share = (place % 1)[:, None, None]
            places = layout.positions(model.varying, layout.nodes.shown)
            z[places] = earlier + share * (later - earlier)
        return z


def _on_mesh(events: Iterable[Event], mesh: Floats, resolution: float) -> tuple[Event, ...]:
    """Return the events that may happen, with each known time moved to the mesh's."""
    known = sorted((e for e in events if e.time.is_number), key=lambda event: float(event.time))
    times = np.array([float(event.time) for event in known])
    moved = [
        replace(event, time=exact(on_mesh))
        for event, time, on_mesh in zip(known, times, mesh[nearest(mesh, times)], strict=True)
        if mesh[0] - resolution <= time <= mesh[-1] + resolution
    ]
    return (*moved, *(event for event in events if not event.time.is_number))


def _unknowns(names: Iterable[str], ranges: Mapping[str, Interval]) -> tuple[Variable, ...]:
    """Return unknowns that the vector holds in their own units."""
    return tuple(Variable(name, ranges.get(name, UNBOUNDED), UNBOUNDED) for name in names)
