"""Fixed delays in exact equations, made as exact as each allows.

Until the start plus the delay, a switch reads the history. After that, time and the inputs are
shifted. A signal that the delayed value does not act on is read from a `Copy` of its equations.

In a loop a copy would need copies of its own, and there a Padé approximant holds the past. That
rings at whatever is not smooth. So it begins on the signal's straight continuation, switches are
applied after it, and the jumps of events are taken out and delayed by later events.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import sympy

from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.delay import Delay, at_start
from hpcva.problem.delays.jumps import Split, timed_jumps_apart, triggered_jumps_apart
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.pade import Cascade
from hpcva.problem.delays.replays import with_replaying_states
from hpcva.problem.delays.system import Key, System, with_readouts
from hpcva.problem.delays.upstream import Copy, Upstream, acting_on, has_begun, upstream_of
from hpcva.problem.functions import Larger, Step, When
from hpcva.problem.model import (
    LAGGED,
    TIME,
    LaggedInput,
    MemoryRecord,
    exact,
    names_in,
    substituted,
)

_ORDER = 12  # which delays a sine to 1e-4 while under 2.5 of its periods fit into the delay
_LARGEST_FITTED_COPY = 24  # of the user's states, beyond which an approximant is the cheaper by far
_LARGEST_COPY = 300  # states of any kind: enough for a model with the finest approximant
_MOST_MOVING_EVENTS = 100  # of one group, each of which adds unknowns and nodes to a fit
_SHORTEST = 0.02  # of the timeline, over the order: a shorter approximant is too stiff to integrate
_T = sympy.Symbol(TIME)


def without_fixed_delays(system: System, setting: Setting) -> System:
    """Return a system whose only delays were fixed ones, with states in their place."""
    rewrite = _FixedDelays(system, setting)
    system.with_readouts(rewrite.readout)  # This adds all the states and events.
    return with_replaying_states(rewrite.system.with_readouts(rewrite.readout), setting.timeline)


class _FixedDelays:
    """The `system` as it grows, by the states that the readouts need."""

    def __init__(self, system: System, setting: Setting) -> None:
        self.system = system
        self._declared = system
        self._setting = setting
        self._timeline = setting.timeline
        self._key: Key = ()
        self._readouts: dict[tuple[Delay, bool], sympy.Expr] = {}
        self._copies: list[Copy] = []
        self._approximants: dict[tuple[sympy.Expr, sympy.Expr], sympy.Expr] = {}
        self._parts: dict[tuple[str, sympy.Expr], tuple[sympy.Expr, sympy.Expr]] = {}

    def readout(self, delay: Delay, key: Key) -> sympy.Expr:
        """Return a delay's value. A run without a fit measures it in a copy, even of a loop."""
        self._key = key
        instant = {("measurements", m.name) for m in self.system.measurements if not m.over}
        return self._readout(delay, apart=key in instant and not self._setting.fitted)

    def _readout(self, delay: Delay, apart: bool = False) -> sympy.Expr:
        if (delay, apart) not in self._readouts:
            if any(event.cycle for group in self.system.groups for event in group.events):
                raise DelayError(
                    "has a fixed delay, which cannot follow a steady dose. List the earlier doses."
                )
            lag = delay.distribution.mean
            value = self._earlier(
                self._rewritten(delay.signal), lag, apart or not self._loops(delay)
            )
            history = self._setting.reading(delay.history)
            self._add(history, fixed=True)
            past = self._shifted(history.readout, lag, {})
            begun = has_begun(lag, self._timeline)
            switched = When(begun, value) + When(1 - begun, past)
            self._readouts[delay, apart] = value if value == past else switched
        return self._readouts[delay, apart]

    def _rewritten(self, expression: sympy.Expr) -> sympy.Expr:
        return with_readouts(expression, self._readout)

    def _loops(self, delay: Delay) -> bool:
        """Return whether a delay acts on its own signal."""
        upstream = upstream_of(delay.signal, lambda: self._declared)
        return any(part.has(delay) for part in upstream.expressions)

    def _earlier(self, signal: sympy.Expr, lag: sympy.Expr, may_copy: bool) -> sympy.Expr:
        """Return what a signal was a lag ago, once that is after the start."""
        if may_copy:
            upstream = upstream_of(signal, lambda: self.system, self._rewritten)
            if upstream.states and self._can_copy(upstream, lag):
                return self._shifted(signal, lag, self._copy(upstream, lag).states)
        return self._by_parts(signal, lag)

    def _can_copy(self, upstream: Upstream, lag: sympy.Expr) -> bool:
        drivers = names_in(upstream.expressions) - set(upstream.states)
        registers = (x for each in self.system.model.memories if each.shift for x in each.states)
        own = set(upstream.states).difference(self.system.model.memory_states)
        return (
            len(upstream.states) <= _LARGEST_COPY
            and (len(own) <= _LARGEST_FITTED_COPY or not self._setting.fitted)
            and set(upstream.states).isdisjoint(registers)
            and drivers.isdisjoint(self._unshiftable(lag))
            and self._can_postpone(upstream.states, lag)
        )

    def _can_postpone(self, states: Collection[str], lag: sympy.Expr) -> bool:
        counts = (len(acting_on(g.events, states, self._timeline)) for g in self.system.groups)
        return self._is_known(lag) or max(counts) <= _MOST_MOVING_EVENTS

    def _copy(self, upstream: Upstream, lag: sympy.Expr) -> Copy:
        for copy in self._copies:
            if copy.lag == lag and copy.states.keys() >= set(upstream.states):
                return copy
        names = {x: f"{self._next_name()} {x}" for x in upstream.states}
        copy = Copy(
            self._next_name(),
            lag,
            names,
            self._meanings(names_in(upstream.expressions), lag, names),
        )
        model = self.system.model
        rates = dict(zip(model.states, model.rates, strict=True))
        memory = Memory(
            readout=sympy.S.Zero,
            rates={names[x]: copy.rate(self._rewritten(rates[x]), self._timeline) for x in names},
            initial={names[x]: sympy.Symbol(x) for x in names},
        )
        triggers = (trigger for group in self.system.groups for trigger in group.triggers)
        self._add(memory, unscalable=names_in(x for each in triggers for x in each.expressions))
        self._set_lags({new: model.lags.get(x, 0) + lag for x, new in names.items()})
        groups = (copy.with_events(g, self._rewritten, self._timeline) for g in self.system.groups)
        self.system = replace(self.system, groups=tuple(groups))
        self._copies.append(copy)
        return copy

    def _by_parts(self, signal: sympy.Expr, lag: sympy.Expr) -> sympy.Expr:
        """Delay a signal's largest smooth parts by approximants, and put them together again."""
        if names_in([signal]).isdisjoint({*self.system.model.states, *self._unshiftable(lag)}):
            return self._shifted(signal, lag, {})
        if self._is_smooth(signal, lag):
            return self._approximated(signal, lag)
        if signal.is_Symbol:
            continuous, jumps = self._split(signal.name, lag)
            return self._approximated(continuous, lag) + jumps
        parts = list(signal.args)
        if signal.is_Add or signal.is_Mul:
            smooth = [part for part in parts if self._is_smooth(part, lag)]
            parts = [signal.func(*smooth), *(part for part in parts if part not in smooth)]
        return signal.func(*map(partial(self._by_parts, lag=lag), parts))

    def _is_smooth(self, part: sympy.Expr, lag: sympy.Expr) -> bool:
        """Return whether nothing in an expression can be delayed better than by an approximant."""
        names = names_in([part])
        shiftable = {TIME, *self.system.model.inputs} - self._unshiftable(lag)
        if part.has(Step, Larger, When) or names & shiftable:
            return False
        return not any(self._has_timed_jumps(x, lag) or self._is_triggered(x) for x in names)

    def _has_timed_jumps(self, state: str, lag: sympy.Expr) -> bool:
        events = (event for group in self.system.groups for event in group.events)
        return bool(acting_on(events, [state], self._timeline)) and self._can_postpone([state], lag)

    def _is_triggered(self, state: str) -> bool:
        return any(state in each.changes for group in self.system.groups for each in group.triggers)

    def _split(self, state: str, lag: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """Return a state less the sum of its jumps, and that sum a lag ago."""
        if (state, lag) not in self._parts:
            remainder = sympy.Symbol(state)
            jumps = sympy.S.Zero
            if self._has_timed_jumps(state, lag):
                split = timed_jumps_apart(
                    self.system, state, lag, self._next_name(), self._timeline
                )
                remainder = split.remainder
                jumps += self._adopted(split, state, lag)
            if self._is_triggered(state):
                split = triggered_jumps_apart(self.system, state, remainder, lag, self._next_name())
                remainder = split.remainder
                jumps += self._adopted(split, state, lag)
            self._parts[state, lag] = remainder, jumps
        return self._parts[state, lag]

    def _adopted(self, split: Split, state: str, lag: sympy.Expr) -> sympy.Expr:
        """Add a split's states and events to the system, and return its delayed jumps."""
        self.system = replace(self.system, groups=split.groups)
        self._add(split.memory)
        lags = self.system.model.lags
        if state in lags:
            self._set_lags(dict.fromkeys(split.memory.rates, lags[state]))
        self._set_lags({split.memory.readout.name: lags.get(state, 0) + lag})
        return split.memory.readout

    def _approximated(self, signal: sympy.Expr, lag: sympy.Expr) -> sympy.Expr:
        if (signal, lag) not in self._approximants:
            model = self.system.model
            rates = zip(map(sympy.Symbol, model.states), model.rates, strict=True)
            slope = sympy.Add(*(signal.diff(x) * at_start(f) for x, f in rates if signal.has(x)))
            order = self._setting.order_from(_ORDER)
            sections = math.ceil(order / _ORDER)
            held = self._held_for(lag, order)
            cascade = Cascade(held, sympy.S.Zero, order, sections)
            memory = cascade.memory(self._next_name(), signal, cascade.after_ramp(signal, slope))
            self._add(memory)
            recent = (1 - lag / held) * (signal - memory.readout)
            self._approximants[signal, lag] = memory.readout + recent
        return self._approximants[signal, lag]

    def _held_for(self, lag: sympy.Expr, order: int) -> sympy.Expr:
        """Return an approximant's own delay. A shorter lag is read on a line up to the present."""
        shortest = _SHORTEST * self._timeline.length / order
        return lag if self._setting.extremes(lag)[0] >= shortest else Larger(lag, exact(shortest))

    def _shifted(self, part: sympy.Expr, lag: sympy.Expr, copies: Mapping[str, str]) -> sympy.Expr:
        """Return an expression at an earlier time, with some states read from their copies."""
        names = names_in([part])
        self._add(Memory(part), unscalable=names)
        return substituted(part, self._meanings(names, lag, copies))

    def _meanings(
        self, names: set[str], lag: sympy.Expr, copies: Mapping[str, str]
    ) -> dict[str, sympy.Expr]:
        """Return what stands for time, some copied states, and the inputs among some names."""
        inputs = {x: self._lagged(x, lag) for x in self.system.model.inputs if x in names}
        return {TIME: _T - lag} | {x: sympy.Symbol(new) for x, new in {**copies, **inputs}.items()}

    def _lagged(self, name: str, lag: sympy.Expr) -> str:
        """Return the name of an input's value a lag ago, which is added to the model's inputs."""
        model = self.system.model
        earlier = model.lagged.get(name, LaggedInput(name, sympy.S.Zero))
        wanted = LaggedInput(earlier.source, earlier.lag + lag)
        new = LAGGED.format(wanted.source, wanted.lag)
        if new not in model.lagged:
            model = replace(
                model,
                inputs=(*model.inputs, new),
                held=(*model.held, new) if name in model.held else model.held,
                lagged={**model.lagged, new: wanted},
            )
            self.system = replace(self.system, model=model)
        return new

    def _unshiftable(self, lag: sympy.Expr) -> set[str]:
        """Return the names that change, and whose earlier values only a memory can give."""
        model = self.system.model
        if self._is_known(lag):
            return set(model.varying)
        replayed = model.held if self._setting.replays else ()
        return {*model.varying, *model.inputs}.difference(replayed)

    def _is_known(self, lag: sympy.Expr) -> bool:
        return names_in([lag]).isdisjoint(self.system.model.static)

    def _set_lags(self, lags: Mapping[str, sympy.Expr]) -> None:
        model = self.system.model
        self.system = replace(self.system, model=replace(model, lags={**model.lags, **lags}))

    def _next_name(self) -> str:
        return f"memory {len(self.system.model.memories) + 1}"

    def _add(self, memory: Memory, fixed: bool = False, unscalable: Iterable[str] = ()) -> None:
        static = frozenset(unscalable).intersection(self.system.model.static)
        record = MemoryRecord(self._key, unscalable=static, fixed=fixed)
        self.system = self.system.with_memory(memory, record, self._timeline)
