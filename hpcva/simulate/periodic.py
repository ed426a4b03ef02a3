"""The periodic steady state of a model under a cycle of doses that repeats for ever.

One cycle takes the states x to Φ(x), with the monodromy matrix M = ∂Φ/∂x. The steady state is the
fixed point of Φ, which is found by Newton's method on the shooting equation (Aprille and Trick,
1972). In place of (I − M)⁻¹ it uses the partial sum I + M + … + Mᴺ⁻¹, which is N more cycles of
the linearised model. That is the same wherever the model settles, and keeps the totals that the
equations conserve, for which I − M is singular.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Graph, Node
from hpcva.kernels.integrate import Integrator
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.groups import Phase
from hpcva.problem.model import Model, names_in
from hpcva.simulate.hybrid import HybridModel

_DOUBLINGS = 18  # N is 2 to this power: enough for a half-life of ten thousand cycles
_ITERATIONS = 40  # a linear model takes two
_TOLERANCE = 1e-10  # of the integrator: well below the next
_SETTLED = 1e-8  # of a state's size: what one more cycle may change
_STEPS = 1, 20_000  # the fewest and the most that the integrator takes in one phase


class Periodic(NamedTuple):
    """The periodic states of B members.

    Attributes:
        states: Their values (B, d) at the start of a cycle.
        derivatives: Their derivatives (B, d, c) by the arguments.
        settled: False for a member whose states build up without end, or are not finite.
    """

    states: Floats
    derivatives: Floats
    settled: Mask


def cycling_states(model: Model) -> list[str]:
    """Return the states that steady dosing decides: not one that only adds up, or never moves."""
    acting = names_in(model.rates)
    pairs = zip(model.states, model.rates, strict=True)
    return [state for state, rate in pairs if state in acting and not rate.is_zero]


class PeriodicState:
    """A solver for the periodic states of B members, whose `floors` (B, d) are the integrator's.

    Attributes:
        arguments: The names of the states before the dosing, and then of all else that it reads.
        states: The names of the states that it decides.
    """

    def __init__(self, model: Model, cycle: Sequence[Phase], floors: Floats) -> None:
        jumps = [
            tuple(phase.changes.get(state, sympy.Symbol(state)) for state in model.states)
            for phase in cycle
        ]
        used = names_in([*model.rates, *(phase.duration for phase in cycle), *chain(*jumps)])
        self.arguments = (*model.states, *sorted(used - set(model.states)))
        self.states = cycling_states(model)
        self._floors = floors
        self._cycling = np.isin(model.states, self.states)
        self._infusions = np.isin(model.states, model.infusions)
        self._phases = [
            (kernel_for(jump, self.arguments, ()), self._integrator(model, phase.duration))
            for jump, phase in zip(jumps, cycle, strict=True)
        ]

    def __call__(self, arguments: Floats) -> Periodic:
        """Solve for the members' arguments (B, c)."""
        d = len(self._cycling)
        arguments = arguments.copy()
        states = arguments[:, :d]
        states[:, self._infusions] = 0
        fallback = states.copy()  # where plain repetition would be, should a Newton step fail
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                reached, jacobian = self._cycle(arguments)
                finite = np.isfinite(reached).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
                gain = np.where(self._cycling, reached - states, 0)
                settled = (np.abs(gain) <= _SETTLED * (np.abs(states) + self._floors)).all(axis=1)
                series, power = self._powers(jacobian[:, :, :d])
                hopeless = ~finite & (states == fallback).all(axis=1)
                fallback[finite] = (states + gain)[finite]
                stepped = states + (series @ gain[..., None])[..., 0]
                states[:] = np.where(finite[:, None], stepped, fallback)
                if (settled | hopeless).all():
                    break
            forcing = jacobian * self._cycling[:, None]
            forcing[:, :, np.flatnonzero(self._cycling | self._infusions)] = 0
            derivatives = series @ forcing
            derivatives[:, :, :d] += power
        return Periodic(np.where(hopeless[:, None], np.nan, states), derivatives, settled)

    def _cycle(self, arguments: Floats) -> tuple[Floats, Floats]:
        """Return Φ (B, d), and its Jacobian (B, d, c) by the arguments."""
        count, d = self._floors.shape
        current = arguments.copy()
        jacobian = np.tile(np.eye(current.shape[1]), (count, 1, 1))
        for jump, integrator in self._phases:
            jacobian[:, :d] = jump.jacobian(current.T) @ jacobian
            current[:, :d] = jump.values(current.T)
            flow = integrator(current.ravel())
            jacobian[:, :d] = flow.derivatives @ jacobian
            current[:, :d] = flow.states
        return current[:, :d], jacobian[:, :d]

    def _powers(self, monodromy: Floats) -> tuple[Floats, Floats]:
        """Return I + M + … + Mᴺ⁻¹ and Mᴺ among the cycling states. Where they grow, N is less."""
        d = len(self._cycling)
        power = monodromy * np.outer(self._cycling, self._cycling)
        series = np.tile(np.eye(d), (len(power), 1, 1))
        for _ in range(_DOUBLINGS):
            squared = power @ power
            # The trace, unlike a norm, does not depend on the states' units.
            bounded = (np.abs(np.trace(squared, axis1=1, axis2=2)) <= d + 1)[:, None, None]
            series = np.where(bounded, series + power @ series, series)
            power = np.where(bounded, squared, power)
        return series, power

    def _integrator(self, model: Model, duration: sympy.Expr) -> Integrator:
        graph = Graph()
        variables = {name: graph.input("variable") for name in self.arguments}
        share = graph.input("known")

        def trace(expressions: Sequence[sympy.Expr], meanings: Mapping[str, Node]) -> list[Node]:
            return graph.trace(expressions, {**variables, **meanings}.__getitem__)

        (length,) = trace([duration], {})
        hybrid = None
        if model.is_hybrid:
            states = [variables[name] for name in model.states]
            rates, hybrid = HybridModel(model).traced(states, share, length, trace)
        else:
            rates = [length * rate for rate in trace(model.rates, {})]
        count = len(self._floors)
        places = np.arange(count * len(variables)).reshape(count, -1)
        blocks = Blocks(rates, places, np.zeros((graph.counts["known"], count)))
        ranges = np.zeros(places.shape)
        return Integrator(blocks, share, self._floors, _TOLERANCE, ranges, _STEPS, hybrid=hybrid)
