"""Steady states: the model at rest before the start, or after the stop.

A run finds them by integration. Collocation needs them as algebraic equations, which also hold at
an unstable state, and so `inference.steady_states` checks the one against the other.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.integrate import Integrator
from hpcva.problem.model import TIME, exact, substituted
from hpcva.simulate.builder import GraphBuilder, member_places
from hpcva.simulate.conservation import conserved
from hpcva.simulate.events import BEFORE, Equations, just_before
from hpcva.simulate.layout import Layout

_RUNS = np.outer(1e3 ** np.arange(5), [0, 1, 10, 100])  # ever longer, in lengths of the timeline
_STILL = 1e-5  # of a state's peak: the most that it may move in a run's last leg
_ROUNDING = 1e-8  # of a state's peak: a movement that may grow from leg to leg, and be no trend
_SPEEDING_UP = 3  # times the leg before, a tenth as long: a steady drift moves ten times as far
_NEGLIGIBLE = 1e-9  # of the largest peak: the least that any state's peak counts as
_PROJECTION_DIGITS = 14  # so that an entry which is zero but for rounding adds no term


def resting_nodes(layout: Layout) -> list[Indices]:
    """Return the nodes that are at rest before the start, and those after the stop, if any."""
    kinds = []
    if layout.problem.model.resting_rates:
        kinds.append(layout.nodes.first + 1)
    if len(layout.nodes.settled):
        kinds.append(layout.nodes.settled)
    return kinds


def conservation_laws(layout: Layout, node: int) -> Floats:
    """Return the sums of states that are conserved on the way to a resting node."""
    problem = layout.problem
    group = problem.groups[layout.nodes.group[node]]
    knowns = np.array([layout.knowns[name][node - 1] for name in (TIME, *problem.model.inputs)])
    return conserved(problem, group, _rates_toward(layout, node), knowns)


def steady_state_equations(layout: Layout) -> Iterator[Equations]:
    """Yield the equations L f(x) + P (x − x₀) = 0 of each resting node.

    The rates f vanish, and whatever they conserve keeps its total from the states x₀ of the node
    before. P projects onto the conserved sums, to which the rates are orthogonal, so one residual
    for each state says both. L is the length of the timeline.
    """
    problem = layout.problem
    states = problem.model.states
    earlier_time = {TIME: sympy.Symbol(BEFORE.format(TIME))}
    for nodes in resting_nodes(layout):
        gains = [layout.searched(x) - just_before(layout, x) for x in map(sympy.Symbol, states)]
        rates = [substituted(rate, earlier_time) for rate in _rates_toward(layout, nodes[0])]
        scaled = [exact(problem.timeline.length) * layout.searched(rate) for rate in rates]
        for node in nodes:
            residuals = {}
            for name, rate, row in zip(states, scaled, _projection(layout, node), strict=True):
                kept = [exact(row[other]) * gains[other] for other in np.flatnonzero(row)]
                residuals[name] = sympy.Add(rate, *kept)
            yield Equations([node], residuals)


def _projection(layout: Layout, node: int) -> Floats:
    laws = conservation_laws(layout, node)
    group = layout.problem.groups[layout.nodes.group[node]]
    widths = np.array([state.width or 1 for state in group.states])
    return np.round(laws.T @ laws, _PROJECTION_DIGITS) * widths[:, None] / widths


def _rates_toward(layout: Layout, node: int) -> Sequence[sympy.Expr]:
    model = layout.problem.model
    return model.rates if node in layout.nodes.settled else model.resting_rates


class Rest:
    """Integration to rest at some `nodes` of one kind, each from the states of the node before.

    Time, the inputs and the unknowns keep their values at the node before.
    """

    def __init__(self, layout: Layout, nodes: Indices, members: int = 1) -> None:
        states = layout.problem.model.states
        builder = GraphBuilder(layout, len(nodes), members)
        self._time = builder.changing()
        for name in states:  # The integrator takes the first variables for the states.
            builder.at(name, nodes - 1)
        rates = [layout.searched(rate) for rate in _rates_toward(layout, nodes[0])]
        self._blocks, self._refresh = builder.blocks(builder.trace(rates, nodes - 1))
        self.nodes = nodes.repeat(members)
        self.targets = member_places(layout.positions(states, nodes), members)
        self._sources = member_places(layout.positions(states, nodes - 1), members)
        self._floors = layout.floors[layout.nodes.group[self.nodes]]
        self._length = layout.problem.timeline.length
        self._integrators: dict[tuple[float, int], Integrator] = {}

    def settle(self, z: Floats, due: Mask, tolerance: float, most_steps: int) -> None:
        """Write into z the resting states of the blocks that are `due`.

        Raises FloatingPointError if they do not come to rest.
        """
        if (tolerance, most_steps) not in self._integrators:
            self._integrators[tolerance, most_steps] = Integrator(
                self._blocks, self._time, self._floors, tolerance, steps=(1, most_steps)
            )
        integrator = self._integrators[tolerance, most_steps]
        if self._refresh:
            self._refresh(z, 0)
        trial = z.copy()

        def run(states: Floats, times: Floats) -> Floats:
            path = [states]
            for length in self._length * np.diff(times):
                trial[self._sources[due]] = path[-1]
                path.append(integrator(trial, length).states[due])
                if not np.isfinite(path[-1]).all():
                    raise FloatingPointError("the run toward rest does not reach its end")
            return np.array(path)

        z[self.targets[due]] = _come_to_rest(run, z[self._sources[due]])


def _come_to_rest(run: Callable[[Floats, Floats], Floats], states: Floats) -> Floats:
    """Return where some states end up, given a function that finds their path at some times.

    A state that has hardly moved, but ever further, is either slow or drifts by rounding. So the
    runs go on, and that rest counts only if they find no other.
    """
    peaks = np.abs(states)
    likely = None
    with suppress(FloatingPointError):
        for times in _RUNS:
            path = run(states, times)
            states = path[-1]
            peaks = np.maximum(peaks, np.abs(path).max(axis=0))
            sizes = peaks + _NEGLIGIBLE * peaks.max() + 1e-300
            previous, last = np.abs(np.diff(path[-3:], axis=0)) / sizes
            if not (last <= _STILL).all():
                continue
            if (last <= np.maximum(_SPEEDING_UP * previous, _ROUNDING)).all():
                return states
            if likely is None:
                likely = states
    if likely is None:
        raise FloatingPointError("the model does not come to rest")
    return likely
