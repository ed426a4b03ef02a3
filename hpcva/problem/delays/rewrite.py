"""The rewrite that replaces every delay by the readout of a memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import sympy

from hpcva.problem.added_states import added_state, with_equations
from hpcva.problem.delays.choice import memory_for
from hpcva.problem.delays.delay import ITSELF, START, Delay, at_start
from hpcva.problem.delays.distributions import DelayError
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.reporting import PositiveDelay, RisingDelay, with_reporting_delays
from hpcva.problem.groups import Event, Group
from hpcva.problem.measurements import Constraint, Measurement
from hpcva.problem.model import TIME, MemoryRecord, Model, exact, names_in, substituted
from hpcva.problem.variables import UNBOUNDED, Variable

_T = TypeVar("_T")


@dataclass(frozen=True)
class System:
    """The parts of a problem, or of a twin's truth, in which delays may stand."""

    model: Model
    groups: tuple[Group, ...]
    measurements: tuple[Measurement, ...]
    constraints: tuple[Constraint, ...] = ()


def without_delays(system: System, setting: Setting) -> System:
    """Return the system with a memory for each distinct delay. Raises DelayError.

    The memories' states follow all others, and `Model.memories` lists them.
    """
    model, measurements = with_reporting_delays(system.model, system.measurements)
    return _Rewrite(replace(system, model=model, measurements=measurements), setting).run()


def mapped(value: _T, function: Callable[[sympy.Expr], sympy.Expr]) -> _T:
    """Return a value with a function applied to every expression in it, however deeply held."""
    result: Any = value
    if isinstance(value, sympy.Expr):
        result = function(value)
    elif isinstance(value, Mapping):
        result = {key: mapped(part, function) for key, part in value.items()}
    elif isinstance(value, tuple):
        parts = [mapped(part, function) for part in value]
        result = getattr(value, "_make", tuple)(parts)
    elif is_dataclass(value) and not isinstance(value, type):
        changes = {key.name: mapped(getattr(value, key.name), function) for key in fields(value)}
        result = replace(value, **changes)
    return result


class _Rewrite:
    """One pass over a system, which gathers the memories that its delays need."""

    def __init__(self, system: System, setting: Setting) -> None:
        self._system = system
        self._setting = setting
        self._key: tuple[str, ...] = ()  # of the input, whose expression is being rewritten
        self._readouts: dict[Delay, sympy.Expr] = {}
        self._memories: list[Memory] = []
        self._records: list[MemoryRecord] = []

    def run(self) -> System:
        try:
            system = self._with_readouts()
        except DelayError as error:
            error.key = self._key
            raise
        if not self._readouts:
            return replace(self._system, groups=system.groups)
        return self._with_memories(system)

    def _with_readouts(self) -> System:
        system = self._system
        model = system.model
        for name, value in model.definitions.items():
            self._part(value, "model", "definitions", name)
        for name, rate in zip(model.states, model.rates, strict=True):
            self._part(rate, "model", "equations", name)
        moving = self._part(replace(model, resting_rates=()), "model")
        return System(
            model=replace(moving, resting_rates=mapped(model.resting_rates, _undelayed)),
            measurements=tuple(self._part(m, "measurements", m.name) for m in system.measurements),
            constraints=tuple(self._part(c, "constraints", c.name) for c in system.constraints),
            groups=tuple(map(self._group, system.groups)),
        )

    def _group(self, group: Group) -> Group:
        self._key = ("states",)
        return replace(
            group,
            states=mapped(group.states, at_start),
            events=tuple(self._part(e, "events", e.name) for e in group.events),
            triggers=tuple(self._part(e, "events", e.name) for e in group.triggers),
        )

    def _part(self, part: _T, *key: str) -> _T:
        self._key = key
        return mapped(part, self._expression)

    def _expression(self, expression: sympy.Expr) -> sympy.Expr:
        if not expression.has(Delay):
            return expression
        if not isinstance(expression, Delay):
            return expression.func(*map(self._expression, expression.args))
        if expression not in self._readouts:
            self._readouts[expression] = self._readout(expression)
        return self._readouts[expression]

    def _readout(self, delay: Delay) -> sympy.Expr:
        setting = self._setting
        _check_length(delay, setting)
        history = substituted(delay.history, {START: setting.timeline.start})
        innermost = Delay(self._expression(delay.signal), delay.distribution, history)
        memory = memory_for(innermost, f"memory {len(self._memories) + 1}", setting)
        if memory.order and isinstance(delay, PositiveDelay | RisingDelay):
            memory = delay.guarded(memory)
        self._memories.append(memory)
        self._records.append(MemoryRecord(self._key, tuple(memory.rates), memory.order))
        return memory.readout

    def _with_memories(self, system: System) -> System:
        """Add the memories' states, and close the loops of definitions that use themselves."""
        model = system.model
        loops = {ITSELF.format(name): value for name, value in model.definitions.items()}
        memories = mapped(tuple(self._memories), lambda part: substituted(part, loops))
        rates = {x: rate for memory in memories for x, rate in memory.rates.items()}
        initial = {x: value for memory in memories for x, value in memory.initial.items()}
        length = exact(self._setting.timeline.length)
        relaxing = [(initial[x] - sympy.Symbol(x)) / length for x in rates]
        model = replace(
            with_equations(model, rates),
            states=(*model.states, *rates),
            rates=(*model.rates, *rates.values()),
            resting_rates=(*model.resting_rates, *relaxing) if model.resting_rates else (),
            memories=tuple(self._records),
        )
        shifts = tuple(self._shifts(memories))
        groups = []
        for group in system.groups:
            known = {**group.values, TIME: self._setting.timeline.start}
            states = tuple(_state(x, substituted(initial[x], known)) for x in rates)
            events = mapped(shifts, lambda part, known=group.values: substituted(part, known))
            groups.append(
                replace(group, states=group.states + states, events=group.events + events)
            )
        return replace(system, model=model, groups=tuple(groups))

    def _shifts(self, memories: tuple[Memory, ...]) -> list[Event]:
        timeline = self._setting.timeline
        return [
            Event("memory shift", exact(timeline.start + count * shift.every), shift.changes)
            for memory in memories
            for shift in memory.shifts
            for count in range(1, int((timeline.length + timeline.resolution) / shift.every) + 1)
        ]


def _check_length(delay: Delay, setting: Setting) -> None:
    """Refuse a delay whose length changes during a run, or may be negative."""
    model = setting.model
    distribution = delay.distribution
    if changing := names_in([distribution]) & {TIME, *model.dynamic, *model.inputs}:
        raise DelayError(
            f"has a delay whose length depends on {min(changing)}, and delays that vary are not "
            "supported. Use parameters and static unknowns alone."
        )
    if any(-float("inf") < setting.extremes(part)[0] < 0 for part in distribution.args):
        raise DelayError("has a delay that may be negative. Correct it, or narrow its bounds.")


def _undelayed(expression: sympy.Expr) -> sympy.Expr:
    return expression.replace(Delay, lambda signal, *_: signal)


def _state(name: str, initial: sympy.Expr) -> Variable:
    if initial.is_number:
        return Variable(name, UNBOUNDED, (float(initial),) * 2)
    return replace(added_state(name), initial=UNBOUNDED, formula=initial)
