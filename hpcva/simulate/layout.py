"""Where each unknown lies in the vector z, on what scale, and within which bounds.

The vector has the path, node by node; then each group's own static unknowns; then the shared static
unknowns; and last the shared time-varying ones.

It holds a value in its own units, with two exceptions. An unknown on a log scale is held as its
logarithm. A state that an event changes at an unknown time is held less the jumps that it has made,
which are unknowns of their own: what is left stays put as the event passes a node.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.problem.groups import Group
from hpcva.problem.model import TIME, Model, substituted
from hpcva.problem.problem import Problem
from hpcva.problem.variables import UNBOUNDED, Interval, Values, Variable
from hpcva.simulate.hybrid import HybridModel
from hpcva.simulate.nodes import STAGE, Nodes, Timing
from hpcva.simulate.stand_ins import stand_ins

# The names of the knowns that shift with the static unknowns, as the moving nodes do.
TIME_OFFSET = "time offset"  # a node's time, less the delay that it follows
FOLLOWS = "follows {}"  # 1 at the node that follows this delay
HOLDS = "holds {}"  # 1 at the node at which the event of this ordinal happens
PASSED = "passed {}"  # 1 at the nodes after that

_JUST_BEFORE = 1e-9  # of the timeline: a model rests ahead of whatever begins at the start
_INSIDE = 1e-12  # of a range: how far a start keeps from its bounds, for an interior-point solver
_FLOOR = 1e-3  # of a state's width: the size below which its error need not shrink with it
_LEAST_FLOOR = 1e-15  # of a state's width: anything less is lost to rounding


class Layout:
    """The vector of one problem.

    Attributes:
        size: The length of the vector.
        width: The number of entries at each node.
        own: The number of each group's own static unknowns, with its jumps.
        path_size: Where the path ends.
        shared_start: Where the shared unknowns begin.
        static: The place of each of the problem's `static_labels`.
        ordinals: For each event among `nodes.moving`, its number within its group.
        jumps: The name of the unknown jump for each such ordinal and state.
        weights: The factors (groups, d) of each state's defects.
        logged: Which entries are logarithms.
        lower: The lower bounds. `upper` has the upper ones, and `free` says where they differ.
        span: The ends of a finite range for each entry: its bounds, or their typical part.
        range: The length of that range.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.nodes = Nodes(problem)
        self.ordinals: dict[int, int] = {}
        self.jumps: dict[tuple[int, str], str] = {}
        self._number_events()
        self._places: dict[str, tuple[int, int]] = {}
        self._offsets = self._arrange()
        self.static = np.array(
            [
                self.position(unknown.name, self.nodes.first[group or 0])
                for unknown, group in problem.static_labels.values()
            ],
            dtype=np.intp,
        )
        self.weights = np.sqrt([[state.weight for state in g.states] for g in problem.groups])
        self._shifted: tuple[object, dict[str, Floats]] = None, {}

        logged_paths = [unknown.name for unknown in problem.varying if unknown.log]
        self.logged = np.zeros(self.size, dtype=bool)
        self.logged[self.positions(logged_paths, self.nodes.shown)] = True
        self.logged[self.static] = [unknown.log for unknown, _ in problem.static_labels.values()]
        limits = self._limits()
        limits[self.logged] = np.log(limits[self.logged])
        self.lower, self.upper, *self.span = limits.T.copy()
        self.free = self.lower < self.upper
        self.range = self.span[1] - self.span[0]

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def position(self, name: str, nodes: Indices) -> Indices:
        """Return the place in z of an unknown as each node sees it."""
        first, kind = self._places[name]
        return first + self._offsets[kind][nodes]

    def positions(self, names: Sequence[str], nodes: Indices) -> Indices:
        """Return the `position` of each of some unknowns, on a new last axis."""
        places = np.array([self._places[name] for name in names], dtype=np.intp)
        firsts, kinds = places.reshape(-1, 2).T
        return firsts + self._offsets.T[nodes].take(kinds, axis=-1)

    def coordinates(self) -> tuple[Indices, Indices]:
        """Return a number for each entry's variable, and its node within its group, or else −1.

        Each group's state or unknown is a variable, and so is each shared unknown.
        """
        nodes = self.nodes
        in_group = np.arange(nodes.count) - nodes.first[nodes.group]
        variable = np.arange(self.size)
        variable[: self.path_size] = np.add.outer(
            nodes.first[nodes.group] * self.width, np.arange(self.width)
        ).ravel()
        time = np.full(self.size, -1)
        time[: self.path_size] = np.repeat(in_group, self.width)
        shown = nodes.shown[self.problem.points[0]]
        shared = self.positions(_names_by_sharing(self.problem.varying)[1], shown)
        variable[shared] = shared[0]
        time[shared] = shown[:, None]
        return np.unique(variable, return_inverse=True)[1], time

    def inside(self, z: Floats, margin: float) -> Floats:
        """Return z, kept at least `margin` times its range away from the bounds."""
        gap = margin * self.range
        return np.clip(z, self.lower + gap, self.upper - gap)

    def searched(self, expression: sympy.Expr) -> sympy.Expr:
        """Rewrite an expression of values in their own units in terms of what the vector holds."""
        return substituted(expression, self._meanings) if self._meanings else expression

    def natural(
        self,
        z: Floats,
        names: Sequence[str],
        nodes: Indices,
        take: Callable[[Indices], Floats] | None = None,
    ) -> Floats:
        """Return values (nodes, names) in their own units, with a last axis if z is an ensemble.

        Given `take`, they are of the ensemble that it reads at any places, with the timing of z.
        """
        take = take or z.__getitem__
        places = self.positions(names, nodes)
        values = take(places)
        logged = self.logged[places]
        values[logged] = np.exp(values[logged])
        for (ordinal, state), name in self.jumps.items():
            if state in names:
                passed = self.shifting(z)[PASSED.format(ordinal)][nodes]
                jumps = take(self.positions([name], nodes)[:, 0])
                values[:, names.index(state)] += (passed.T * jumps.T).T
        return values

    def values(self, z: Floats) -> Values:
        """Return the user's quantities in their own units, at the points of the mesh."""
        model = self.problem.model
        return Values(
            states=self.natural(z, model.states, self.nodes.shown),
            varying=self.natural(z, model.varying, self.nodes.shown),
            static=self._unlogged(z, self.static),
        )

    def vector(self, values: Values, hidden: Floats | None = None) -> Floats:
        """Return the vector of some values: exactly, given its `hidden` part, or else a guess."""
        model = self.problem.model
        nodes = self.nodes
        z = np.zeros(self.size)
        z[self.positions(model.states, np.arange(nodes.count))] = values.states[nodes.point]
        z[self.positions(model.varying, nodes.shown)] = values.varying
        z[self.static] = values.static
        with np.errstate(all="ignore"):
            z[self.logged] = np.log(z[self.logged])
        if hidden is not None:
            z[self.hidden] = hidden
        return z

    def exact_vector(self, values: Values, states: Floats, jumps: Floats) -> Floats:
        """Return the vector of a run, given its states and their jumps at every node."""
        names = self.problem.model.states
        nodes = self.nodes
        z = self.vector(values)
        z[self.positions(names, np.arange(nodes.count))] = states
        for index, ordinal in self.ordinals.items():
            holder = self.timing(z).holders[index]
            moving = nodes.moving[index]
            if moving.event is None or holder == nodes.count:
                continue
            later = np.arange(holder + 1, nodes.last[moving.group] + 1)
            for state in moving.event.changes:
                size = jumps[holder, self.problem.model.places[state]]
                z[self.positions([self.jumps[ordinal, state]], holder)] = size
                z[self.positions([state], later)] -= size
        return z

    @cached_property
    def rate_places(self) -> dict[str, Indices]:
        """For each unknown that has `stand_ins`, the place that each group's rates read for it."""
        by_name = stand_ins(self.problem, self.nodes)
        return {name: self.positions(names, self.nodes.first[0]) for name, names in by_name.items()}

    @cached_property
    def hybrid(self) -> HybridModel:
        """The model's thresholds, and the groups' triggered events."""
        return HybridModel(self.problem.model, self.problem.groups)

    @cached_property
    def deciding(self) -> Indices:
        """The places of the free unknowns and initial values, which decide a run and its fit."""
        model = self.problem.model
        given = np.array([[s.formula is None for s in g.states] for g in self.problem.groups])
        initial = self.positions(model.states, self.nodes.first)[given]
        varying = self.positions(model.varying, self.nodes.shown).ravel()
        places = np.r_[initial, self.static, varying]
        return np.unique(places[self.free[places]])

    @cached_property
    def owners(self) -> Indices:
        """The group of each entry of the vector. A shared one has the number after the last's."""
        count = len(self.problem.groups)
        path = np.repeat(self.nodes.group, self.width)
        static = np.repeat(np.arange(count), self.own)
        return np.concatenate([path, static, np.full(self.size - self.shared_start, count)])

    @cached_property
    def floors(self) -> Floats:
        """The sizes (groups, d) below which the integrator's errors need not shrink further."""
        return np.array([_floors(self.problem.model, group) for group in self.problem.groups])

    def peaks(self, z: Floats) -> Floats:
        """Return the largest size (groups, d) that each state reaches in each group."""
        states = np.abs(self.values(z).states)
        peaks = np.maximum([states[points].max(axis=0) for points in self.problem.points], 1e-300)
        return self.problem.model.pooled(peaks)

    def start_from_run(self, run: Floats) -> Floats:
        """Return an integrated path as a start for the scheme, with any stages on lines."""
        at = self.positions(self.problem.model.states, self.nodes.stages)
        z = run.copy()
        z[at] = z[at - self.width] + STAGE * (z[at + self.width] - z[at - self.width])
        return self.inside(z, _INSIDE)

    @cached_property
    def hidden(self) -> Indices:
        """The entries of z that the values of the user's quantities do not give to the last bit."""
        unshown = {state for _, state in self.jumps} | self.problem.added_states
        shown = [name for name in self.problem.model.dynamic if name not in unshown]
        hidden = np.ones(self.size, dtype=bool)
        hidden[self.positions(shown, self.nodes.shown)] = False
        hidden[self.static] = False
        return np.flatnonzero(hidden | self.logged)

    @cached_property
    def knowns(self) -> dict[str, Floats]:
        """Time, the inputs, and the known values that differ between groups, at each node."""
        problem = self.problem
        nodes = self.nodes
        knowns = {TIME: nodes.times.copy()}
        if problem.model.resting_rates:
            knowns[TIME][nodes.first] -= _JUST_BEFORE * problem.timeline.length
        inputs = np.concatenate([group.inputs[::2] for group in problem.groups])[nodes.point]
        knowns.update(zip(problem.model.inputs, inputs.T, strict=True))
        for name in problem.groups[0].values:
            knowns[name] = np.array([group.values[name] for group in problem.groups])[nodes.group]
        if problem.model.queues:
            numbers = self.hybrid.automaton.numbers
            knowns |= {name: values[nodes.group] for name, values in numbers.items()}
        return knowns

    def timing(self, z: Floats) -> Timing:
        """Return where the static unknowns of z put the moving nodes."""
        places = self.positions(self.problem.model.static, self.nodes.first).T
        return self.nodes.timing(self._unlogged(z, places))

    def node_times(self, z: Floats) -> Floats:
        """Return the time of every node."""
        return self.timing(z).times if self.nodes.moving else self.nodes.times

    def shifting(self, z: Floats) -> dict[str, Floats]:
        """Return the knowns that say where the moving nodes are. Their derivatives are zero.

        Each has a value for every node, and for an ensemble a column for every member. The same
        object is returned for as long as the static unknowns stay the same.
        """
        key = z.shape, z[self.static].tobytes()
        if key != self._shifted[0]:
            if z.ndim == 1:
                knowns = self._shifting(z)
            else:
                members = [self._shifting(member) for member in z.T]
                knowns = {name: np.transpose([m[name] for m in members]) for name in members[0]}
            self._shifted = key, knowns
        return self._shifted[1]

    def _shifting(self, z: Floats) -> dict[str, Floats]:
        nodes = self.nodes
        timing = self.timing(z)
        knowns = {TIME_OFFSET: timing.offsets}
        for delay in range(len(nodes.delays)):
            knowns[FOLLOWS.format(delay)] = (timing.follows == delay).astype(float)
        holders = np.full((max(self.ordinals.values(), default=-1) + 1, len(nodes.first)), np.inf)
        for index, ordinal in self.ordinals.items():
            holders[ordinal, nodes.moving[index].group] = timing.holders[index]
        for ordinal, since in enumerate(np.arange(nodes.count) - holders[:, nodes.group]):
            knowns[PASSED.format(ordinal)] = (since > 0).astype(float)
            knowns[HOLDS.format(ordinal)] = (since == 0).astype(float)
        return knowns

    def _unlogged(self, z: Floats, places: Indices) -> Floats:
        values = z[places]
        return np.exp(values, where=self.logged[places], out=values)

    @cached_property
    def _meanings(self) -> dict[str, sympy.Expr]:
        """Each value that the vector does not hold as it is, in terms of what it does hold."""
        unknowns = (*self.problem.varying, *self.problem.static)
        meanings = {u.name: sympy.exp(sympy.Symbol(u.name)) for u in unknowns if u.log}
        for (ordinal, state), name in self.jumps.items():
            made = sympy.Symbol(name) * sympy.Symbol(PASSED.format(ordinal))
            meanings[state] = meanings.get(state, sympy.Symbol(state)) + made
        return meanings

    def _number_events(self) -> None:
        counts = [0] * len(self.problem.groups)
        for index, moving in enumerate(self.nodes.moving):
            if moving.event:
                ordinal = counts[moving.group]
                counts[moving.group] += 1
                self.ordinals[index] = ordinal
                for state in moving.event.changes:
                    self.jumps[ordinal, state] = f"jump {ordinal} of {state}"

    def _arrange(self) -> Indices:
        """Give each unknown a first place and a kind, and return the offsets (kinds, nodes)."""
        problem = self.problem
        nodes = self.nodes
        states = problem.model.states
        group_paths, shared_paths = _names_by_sharing(problem.varying)
        group_static, shared_static = _names_by_sharing(problem.static)
        group_static += self.jumps.values()
        self.width = len(states) + len(group_paths)
        self.own = len(group_static)
        self.path_size = nodes.count * self.width
        self.shared_start = self.path_size + len(problem.groups) * self.own
        shared_paths_start = self.shared_start + len(shared_static)
        self.size = shared_paths_start + len(shared_paths) * len(problem.groups[0].times)
        point_in_group = nodes.point - nodes.point[nodes.first][nodes.group]
        kinds = [
            (states, 0, np.arange(nodes.count) * self.width),
            (group_paths, len(states), nodes.shown[nodes.point] * self.width),
            (group_static, self.path_size, nodes.group * self.own),
            (shared_static, self.shared_start, np.zeros(nodes.count, dtype=np.intp)),
            (shared_paths, shared_paths_start, point_in_group * len(shared_paths)),
        ]
        for kind, (names, first, _) in enumerate(kinds):
            for index, name in enumerate(names):
                self._places[name] = first + index, kind
        return np.array([offsets for _, _, offsets in kinds], dtype=np.intp)

    def _limits(self) -> Floats:
        """Return the bounds and the span (size, 4). A place that no unknown uses is fixed at 0."""
        problem = self.problem
        nodes = self.nodes
        limits = np.zeros((self.size, 4))

        def limit_path(variables: Sequence[Variable], along: Indices) -> None:
            places = self.positions([variable.name for variable in variables], along)
            limits[places] = np.reshape([_with_span(v, v.bounds) for v in variables], (-1, 4))
            limits[places[0]] = np.reshape([_with_span(v, v.initial) for v in variables], (-1, 4))

        for index, group in enumerate(problem.groups):
            limit_path(group.states, np.arange(nodes.first[index], nodes.last[index] + 1))
            limit_path(problem.varying, nodes.shown[problem.points[index]])
        for index, (label, (unknown, _)) in enumerate(problem.static_labels.items()):
            spanned = _with_span(unknown, unknown.bounds)
            limits[self.static[index]] = problem.pinned.get(label, spanned)
        self._free_jumps(limits)
        if problem.integrated_steps:
            limits[self.positions(problem.model.states, nodes.stages)] = 0
        return limits

    def _free_jumps(self, limits: Floats) -> None:
        """Lift the bounds of each jump, and of its state wherever the jump may have been made."""
        nodes = self.nodes
        for index, ordinal in self.ordinals.items():
            moving = nodes.moving[index]
            first = nodes.candidates(index)[0]
            later = np.arange(first, nodes.last[moving.group] + 1)
            for state in self.problem.groups[moving.group].states:
                if moving.event and state.name in moving.event.changes:
                    limits[self.positions([state.name], later), :2] = UNBOUNDED
                    jump = self.positions([self.jumps[ordinal, state.name]], first)
                    limits[jump] = -np.inf, np.inf, -state.width / 2, state.width / 2


def _names_by_sharing(unknowns: Sequence[Variable]) -> tuple[list[str], list[str]]:
    """Return the names of the unknowns that each group has for itself, and of the shared ones."""
    return [u.name for u in unknowns if u.each], [u.name for u in unknowns if not u.each]


def _with_span(variable: Variable, bounds: Interval) -> tuple[float, float, float, float]:
    """Return some bounds, followed by a range within them that is no wider than is typical."""
    low, high = bounds
    if high - low > variable.width:
        low = max(low, min(variable.span[0], high - variable.width))
        high = min(high, max(variable.span[1], low + variable.width))
    return bounds[0], bounds[1], low, high


def _floors(model: Model, group: Group) -> Floats:
    """A state that starts tiny may grow and feed the others, so it lowers the floors of all."""
    widths = np.array([state.width for state in group.states])
    initial = model.pooled(np.abs([state.initial for state in group.states]).min(axis=1))
    seeds = [x / width for x, width in zip(initial, widths, strict=True) if 0 < width < np.inf]
    share = min([_FLOOR, *filter(None, seeds)])
    return np.minimum(max(share, _LEAST_FLOOR) * np.where(widths > 0, widths, np.inf), 1)
