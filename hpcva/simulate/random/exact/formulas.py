"""The formulas of a random model that has no unknowns, and their values at one moment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, summed
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.functions import Larger
from hpcva.problem.model import TIME, Model
from hpcva.problem.process import nearest_whole
from hpcva.problem.timeline import Timeline

_ROUNDING = 1e-9  # of all rates and states together: a rate that is less below zero counts as zero
_MOST_INDIVIDUALS = 2.0**53  # beyond which a double cannot count them


class Snapshot(NamedTuple):
    """The values of a model's `Formulas`, for given states at a given time."""

    rates: Floats
    noises: Floats
    drift: Floats
    diffusion: Floats
    effects: Floats


class Formulas:
    """A random model, arranged by flow and by state.

    Attributes:
        knowns: The names of time, and of the values that differ between groups.
        rates: Each flow's rate. `noises` has the size of its gamma noise.
        sources: The index of each flow's source, or −1.
        drift: Each state's rate apart from the flows, or in a map its next value.
        diffusion: The size of each state's diffusion.
        effects: By how much one individual who moves changes a state, by flow and state.
        slack: How far below zero rounding may take a rate.
        whole: Which states are whole numbers.
        diffusing: The indices of the states that diffuse.
    """

    def __init__(self, model: Model, timeline: Timeline, values: Sequence[str]) -> None:
        assert model.process is not None
        self.process = model.process
        self.timeline = timeline
        self.states = model.states
        self.knowns = (TIME, *values)
        flows = self.process.flows
        self.rates = list(map(self.process.stopping_rate, flows))
        self.noises = [flow.noise for flow in flows]
        self.sources = np.array([self._index(flow.source) for flow in flows], dtype=np.intp)
        drift = self.process.drift
        self.drift = [drift[name] for name in self.states]
        self.diffusion = [self.process.diffusion.get(name, sympy.S.Zero) for name in self.states]
        self.effects = self._effects()
        sizes = [*self.rates, *(sympy.Symbol(name) / timeline.length for name in self.states)]
        self.slack = _ROUNDING * sympy.Add(*(Larger(size, -size) for size in sizes))
        self.whole = np.isin(self.states, list(self.process.whole))
        self.diffusing = np.flatnonzero(np.isin(self.states, list(self.process.diffusion)))

        parts = [self.rates, self.noises, self.drift, self.diffusion, list(self.effects.values())]
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self._parts = list(map(slice, ends, ends[1:]))
        listed = (formula for part in parts for formula in part)
        self._kernel = kernel_for((*listed, self.slack), (), (*self.states, *self.knowns))
        self._movers, self._moved = np.array(list(self.effects), dtype=np.intp).reshape(-1, 2).T

    def at(self, x: Floats, knowns: Floats) -> Snapshot:
        """Return their values. Raises FloatingPointError if the run cannot go on from here."""
        values = self._kernel.values(np.concatenate([x, knowns])[:, None])[0]
        rates, *others = (values[part] for part in self._parts)
        slack = values[-1]
        if not np.isfinite(slack) or rates.min(initial=0) < -slack / 2:
            raise self.failure(self._fault(x, rates), knowns[0])
        return Snapshot(np.maximum(rates, 0), *others)

    def change(self, snapshot: Snapshot, moved: Floats) -> Floats:
        """Return the change of each state when so many move by each flow."""
        amounts = moved[self._movers]
        changes = np.where(amounts == 0, 0, snapshot.effects) * amounts
        return summed(self._moved, changes, len(self.states))

    def changed(self, x: Floats, changes: Mapping[str, float], event: str, time: float) -> Floats:
        """Return the states after an event has made some changes. Whole numbers stay whole."""
        after = x.copy()
        after[list(map(self.states.index, changes))] = list(changes.values())
        after[self.whole] = nearest_whole(after[self.whole])
        if (emptied := self.whole & (after < 0)).any():
            state = self.states[emptied.argmax()]
            raise self.failure(f"the event {event} empties {state} below zero", time)
        return after

    def check_counts(self, counts: Floats, time: float) -> None:
        """Raise FloatingPointError if a flow would move more individuals than can be counted."""
        countable = counts < _MOST_INDIVIDUALS
        if not countable.all():
            flow = self.process.flows[countable.argmin()]
            raise self.failure(f"the flow {flow.name} moves too many to count", time)

    def failure(self, cause: str, time: float) -> FloatingPointError:
        return FloatingPointError(f"{cause} at t = {self.timeline.label(float(f'{time:.6g}'))}")

    def _fault(self, x: Floats, rates: Floats) -> str:
        flows = self.process.flows
        faults = [self.states[row] for row in np.flatnonzero(~np.isfinite(x))[:1]]
        if not np.isfinite(rates).all():
            faults.append(f"the rate of the flow {flows[np.isfinite(rates).argmin()].name}")
        if faults:
            return ", and ".join(f"{fault} is not finite" for fault in faults)
        if rates.min(initial=0) < 0:
            return f"the rate of the flow {flows[rates.argmin()].name} is negative"
        return "the model's equations are not finite"

    def _index(self, state: str | None) -> int:
        return -1 if state is None else self.states.index(state)

    def _effects(self) -> Mapping[tuple[int, int], sympy.Expr]:
        effects = {}
        for index, flow in enumerate(self.process.flows):
            for row, state in enumerate(self.states):
                effect = sympy.Integer((state == flow.target) - (state == flow.source))
                if (equation := self.process.equations[state]).has(flow.moved):
                    effect += equation.diff(flow.moved)
                if not effect.is_zero:
                    effects[index, row] = effect
        return effects


def exposures(noises: Floats, duration: float, random: np.random.Generator) -> Floats:
    """Return for how long each flow acts: a gamma increment, of mean h and variance s² h."""
    times = np.full(len(noises), duration)
    for flow in np.flatnonzero(noises):
        variance = noises[flow] ** 2
        times[flow] = random.gamma(duration / variance, variance)
    return times
