"""The simulator: the path that the equations make of a vector's unknowns and initial values.

All groups, and all members of an ensemble, run side by side in the integrator's lanes. They run in
stages. A stage begins at a node that an event or a rest decides, or at which the caller has asked
for a pause, and goes on by steps until the next such node.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Mask, nearest
from hpcva.kernels.blocks import BlockBatch, untiled
from hpcva.kernels.integrate import Integrator
from hpcva.kernels.ir import LANES
from hpcva.problem.model import names_in
from hpcva.simulate.builder import member_places
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.relations import Relation, explicit_relations, steady_state_relations
from hpcva.simulate.rest import Rest, resting_nodes
from hpcva.simulate.steps import Steps
from hpcva.simulate.switches import switch_times

# Is given the run so far, which it may change, and the pausing nodes that have just been reached.
OnPause = Callable[[Floats, Indices], None]


class Accuracy(NamedTuple):
    """The integrator's tolerance, and the most steps that it may take from one node to the next."""

    tolerance: float
    most_steps: int


class RunFailure(FloatingPointError):
    """A run failed. In `run`, the first states that are not finite show where."""

    def __init__(self, message: str, run: Floats) -> None:
        super().__init__(message)
        self.run = run


class _Stage(NamedTuple):
    """What happens in one stage, in this order."""

    updates: "_Updates | None"
    pauses: Indices
    tiles: range
    rows: slice  # of the spans' ends, in which each span has a row for every member


class Simulator:
    """Runs of one layout, for a vector (size,) or an ensemble (size, members).

    Given the places that are `read`, it passes over the nodes that those do not need. At the nodes
    of `pauses` a run can be changed, after their events: by process noise, say, or by resampling.
    An ensemble of one group wastes no lanes if its size is a multiple of `LANES`.

    Attributes:
        spans: The first and last node (B, 2) of each stretch that is integrated.
    """

    def __init__(
        self,
        layout: Layout,
        read: Indices | None = None,
        members: int = 1,
        pauses: Sequence[int] | Indices = (),
    ) -> None:
        nodes = layout.nodes
        states = layout.problem.model.states
        self._layout = layout
        self._members = members
        self._explicit = explicit_relations(layout, members)
        self._rests = [Rest(layout, resting, members) for resting in resting_nodes(layout)]
        self._deciders: list[Relation | Rest] = [*self._explicit, *self._rests]
        pauses = np.asarray(pauses, dtype=np.intp)
        stops = np.unique(np.concatenate([pauses, *(part.nodes for part in self._deciders)]))
        self._stops = np.setdiff1d(stops, nodes.first)

        spans = _spans(layout, stops, read)
        self.spans = spans[np.argsort(self.stage(spans[:, 0]), kind="stable")]
        lanes, self._stages = self._schedule(pauses)
        self._flow = StepFlow(Steps(layout, 2, self.spans[lanes], members))
        self._stepping = np.zeros(layout.size * members, dtype=bool)  # what the steps read
        self._stepping[self._flow.blocks.columns] = True
        self._ends = member_places(layout.positions(states, self.spans[:, 1]), members)
        self._inner_stages = member_places(layout.positions(states, nodes.stages), members)
        self._results = self._chain(lanes)
        self._rest_stages = [self.stage(rest.nodes) for rest in self._rests]
        self._integrators: dict[Accuracy, Integrator] = {}

    @cached_property
    def relations(self) -> list[Relation]:
        """The equations that a single run satisfies, other than its steps."""
        return self._explicit + steady_state_relations(self._layout)

    @cached_property
    def following(self) -> Indices:
        """The places that a run writes."""
        written = np.zeros(self._layout.size * self._members, dtype=bool)
        written[self._ends] = True
        for part in self._deciders:
            written[part.targets] = True
        return np.flatnonzero(written)

    @cached_property
    def deciding(self) -> Indices:
        """The places that a single run reads, and does not write."""
        read = [np.flatnonzero(self._stepping), *(part.blocks.columns for part in self.relations)]
        return np.setdiff1d(np.concatenate(read, axis=None), self.following)

    @property
    def dosing_settled(self) -> bool:
        """Whether all steady dosing in the last run did lead to a periodic state."""
        dosings = (relation.dosing.latest for relation in self._explicit if relation.dosing)
        return all(periodic.settled.all() for periodic in dosings if periodic)

    def __call__(self, z: Floats, accuracy: Accuracy) -> Floats:
        """Return z with new states, which may pass their bounds. Raises FloatingPointError."""
        return self.advance(self.initialise(z), accuracy)

    def initialise(self, z: Floats) -> Floats:
        """Return z with its path cleared, and with the initial values that formulas give."""
        run = z.flatten()
        run[self.following] = 0
        run[self._inner_stages] = 0
        if formulas := self._stages[0].updates:
            for _ in range(self._formula_rounds):
                formulas.apply(run)
        return run.reshape(z.shape)

    def advance(self, z: Floats, accuracy: Accuracy, on_pause: OnPause | None = None) -> Floats:
        """Return the run from an initialised z. Raises FloatingPointError."""
        work = np.empty(z.size + self._flow.blocks.tiles * self._ends.shape[1] * LANES)
        flat = work[: z.size]
        run = flat.reshape(z.shape)
        run[:] = z
        for number, stage in enumerate(self._stages):
            if number and stage.updates:
                stage.updates.apply(flat)
            for rest, stages in zip(self._rests, self._rest_stages, strict=True):
                if number in stages:
                    rest.settle(flat, stages == number, accuracy.tolerance, accuracy.most_steps)
            if on_pause and len(stage.pauses):
                on_pause(run, stage.pauses)
            if self._flow.refresh and (on_pause or not number):
                self._flow.refresh(flat, 0)
            reached = self._integrate(work, z.size, stage.tiles, accuracy)
            flat[self._ends[stage.rows]] = work[self._results[stage.rows]]
            if not reached:
                raise RunFailure("the run does not reach its end", run)
        if not np.isfinite(flat[self.following]).all():
            raise RunFailure("the run is not finite", run)
        return run

    def _integrate(self, work: Floats, size: int, tiles: range, accuracy: Accuracy) -> bool:
        """Integrate some tiles into the part of `work` after z. Return whether all succeed."""
        if accuracy not in self._integrators:
            steps = 1, accuracy.most_steps
            self._integrators[accuracy] = self._flow.integrator(accuracy.tolerance, steps)
        return self._integrators[accuracy].reaches(work, work[size:], tiles)

    @cached_property
    def _formula_rounds(self) -> int:
        """How often to apply the initial formulas, so that those which use others are right."""
        depth = 0
        for group in self._layout.problem.groups:
            reads = {s.name: names_in([s.formula]) for s in group.states if s.formula is not None}
            depth = max(depth, _longest_chain(reads))
        return 2 * depth + 1

    @property
    def variable_count(self) -> int:
        """The number of places that one span reads: its first states, and the unknowns."""
        return self._flow.blocks.columns.shape[1]

    @property
    def slope_count(self) -> int:
        """The number of the rates' derivatives by the states, summed over the spans."""
        return len(self.spans) * len(self._flow.blocks.program(1, self._ends.shape[1]).rows)

    @property
    def stage_count(self) -> int:
        return int(self.stage(self._layout.nodes.last).max()) + 1

    def stage(self, at: Indices) -> Indices:
        """Return the stage of each node, which is the number of its group's stops up to it."""
        nodes = self._layout.nodes
        so_far = np.searchsorted(self._stops, at, "right")
        return so_far - np.searchsorted(self._stops, nodes.first[nodes.group[at]], "right")

    def _schedule(self, pauses: Indices) -> tuple[Indices, list[_Stage]]:
        """Return the spans in the order of the integrator's lanes, and the stages."""
        members = self._members
        groups = self._layout.nodes.group[self.spans[:, 0]].tolist()
        count = self.stage_count
        edges = np.searchsorted(self.stage(self.spans[:, 0]), np.arange(count + 1)).tolist()
        updates = self._updates_by_stage()
        pausing = self.stage(pauses)
        lanes: list[int] = []
        stages = []
        for number, (first, end) in enumerate(pairwise(edges)):
            chains = defaultdict(list)
            for span in range(first, end):
                chains[groups[span]].append(span)
            first_tile = len(lanes) * members // LANES
            lanes += _side_by_side(list(chains.values()), LANES // math.gcd(LANES, members))
            stages.append(
                _Stage(
                    updates=updates.get(number),
                    pauses=pauses[pausing == number],
                    tiles=range(first_tile, len(lanes) * members // LANES),
                    rows=slice(first * members, end * members),
                )
            )
        return np.array(lanes, dtype=np.intp), stages

    def _updates_by_stage(self) -> dict[int, "_Updates"]:
        """Stages that have the same relations share a batch, which evaluates only those."""
        block_stages = [self.stage(relation.nodes) for relation in self._explicit]
        active = defaultdict(list)
        for index, stages in enumerate(block_stages):
            for stage in np.unique(stages).tolist():
                active[stage].append(index)
        sharing = defaultdict(list)
        for stage, indices in active.items():
            sharing[tuple(indices)].append(stage)
        updates = {}
        for shared, numbers in sharing.items():
            relations = [self._explicit[index] for index in shared]
            batch = BlockBatch([r.blocks for r in relations], self._layout.size * self._members, 0)
            slots = batch.places()[0]
            targets = np.concatenate([relation.targets for relation in relations], axis=None)
            weights = np.concatenate([relation.weights for relation in relations], axis=None)
            stages = np.concatenate(
                [block_stages[i].repeat(self._explicit[i].targets.shape[1]) for i in shared]
            )
            for number in numbers:
                due = stages == number
                updates[number] = _Updates(
                    relations=relations,
                    batch=batch,
                    slots=slots[due],
                    targets=targets[due],
                    weights=weights[due],
                )
        return updates

    def _chain(self, lanes: Indices) -> Indices:
        """Let each span begin at the result of the one before, and return the results' places.

        The integrator writes its results after z, in the same array, and so needs no copy between
        the spans of a stage.
        """
        members = self._members
        d = self._ends.shape[1]
        rows = len(lanes) * members
        places = untiled(self._layout.size * members + np.arange(rows * d), rows, d)
        results = places.reshape(len(lanes), members, d)[np.unique(lanes, return_index=True)[1]]
        adjoining = self.spans[1:, 0] == self.spans[:-1, 1]
        same_stage = np.diff(self.stage(self.spans[:, 0])) == 0
        chained = np.r_[False, adjoining & same_stage][lanes]
        if chained.any():
            columns = self._flow.blocks.columns.astype(np.int32, order="C")
            columns.reshape(len(lanes), members, -1)[chained, :, :d] = results[lanes[chained] - 1]
            self._flow.blocks.set_columns(columns)
        return results.reshape(-1, d)


class _Updates(NamedTuple):
    """The residuals of some explicit relations that are due in one stage.

    `slots` says where they are among the batch's values.
    """

    relations: Sequence[Relation]
    batch: BlockBatch
    slots: Indices
    targets: Indices
    weights: Floats

    def apply(self, z: Floats) -> None:
        """Move each target by its unweighted residual, which then vanishes."""
        z[self.targets] = np.where(np.isfinite(z[self.targets]), z[self.targets], 0)
        for relation in self.relations:
            if relation.refresh:
                relation.refresh(z, 0)
        np.subtract.at(z, self.targets, self.batch(z).values[self.slots] / self.weights)


def _longest_chain(reads: Mapping[str, Set[str]]) -> int:
    """Return the most links in a chain of names, each of which reads the next."""
    names = set(reads)
    for links in range(len(reads)):
        names = {name for name in names if not names.isdisjoint(reads[name])}
        if not names:
            return links
    return len(reads)


def _side_by_side(chains: list[list[int]], width: int) -> list[int]:
    """Lay chains of spans out in rows, each of which has the k-th span of up to `width` chains.

    A spare place repeats the first span of its row.
    """
    chains = sorted(chains, key=len, reverse=True)
    lanes = []
    for first in range(0, len(chains), width):
        rows = np.tile(np.array(chains[first])[:, None], width)
        for column, chain in enumerate(chains[first : first + width]):
            rows[: len(chain), column] = chain
        lanes += rows.ravel().tolist()
    return lanes


def _spans(layout: Layout, stops: Indices, read: Indices | None) -> Indices:
    """Return the steps, joined over the nodes that are not needed, if the model allows that."""
    model = layout.problem.model
    stride = 2 if layout.nodes.staged else 1
    begins = layout.nodes.step_ends[::stride] - 1
    ends = begins + stride
    if read is None or model.varying or model.inputs or model.discrete:
        return np.c_[begins, ends]
    needed = _breaking_nodes(layout)
    needed[read[read < layout.path_size] // layout.width] = True
    needed[stops] = True
    needed[np.maximum(stops - 1, 0)] = True
    needed[ends[0]] = True
    opens = np.r_[True, (begins[1:] != ends[:-1]) | needed[begins[1:]]]
    spans = np.c_[begins[opens], ends[np.r_[opens[1:], True]]]
    return spans[needed[spans[:, 1]]]


def _breaking_nodes(layout: Layout) -> Mask:
    """Return which nodes are at a switch, or may be."""
    problem = layout.problem
    nodes = layout.nodes
    breaking = np.zeros(nodes.count, dtype=bool)
    for group, points in zip(problem.groups, problem.points, strict=True):
        times = switch_times(problem.model, group.values, (group.times[0], group.times[-1]), None)
        breaking[nodes.arrival[points][nearest(group.times, times[times < group.times[-1]])]] = True
    for index in range(len(nodes.moving)):
        breaking[nodes.candidates(index)] = True
    return breaking
