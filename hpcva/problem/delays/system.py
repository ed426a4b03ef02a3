"""The parts of a problem in which delays may stand, and the ways to change all of them at once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import sympy

from hpcva.problem.added_states import with_equations
from hpcva.problem.delay_distributions import DelayError
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory
from hpcva.problem.groups import Group
from hpcva.problem.measurements import Constraint, Measurement
from hpcva.problem.model import TIME, MemoryRecord, Model, exact, substituted
from hpcva.problem.timeline import Timeline
from hpcva.problem.trees import parts_of
from hpcva.problem.variables import UNBOUNDED, Variable

Key = tuple[str, ...]  # of the input
_MOST_STATES = 2_000  # of all the memories together, unless the model itself is large:
_MOST_FOR_EACH = 8  # then so many for each of its own states
_T = TypeVar("_T")


@dataclass(frozen=True)
class System:
    """The parts of a problem, or of a twin's truth, in which delays may stand."""

    model: Model
    groups: tuple[Group, ...]
    measurements: tuple[Measurement, ...]
    constraints: tuple[Constraint, ...] = ()

    @property
    def has_delays(self) -> bool:
        """Whether any series has a reporting delay, or any expression a delay."""
        expressions = _expressions_in([self])
        return any(m.delays for m in self.measurements) or bool(parts_of(expressions, Delay))

    def with_readouts(self, readout: Callable[[Delay, Key], sympy.Expr]) -> "System":
        """Return the system with each outermost delay replaced, given the key where it stands.

        Initial values and the rates of the rest before the start are left as they are.
        """

        def part(value: _T, *key: str) -> _T:
            try:
                return mapped(value, partial(with_readouts, readout=lambda x: readout(x, key)))
            except DelayError as error:
                error.key = key
                raise

        model = self.model
        keys = {x: memory.key for memory in model.memories for x in memory.states}
        for name, value in model.definitions.items():
            part(value, "model", "definitions", name)
        for name, rate in zip(model.states, model.rates, strict=True):
            part(rate, *keys.get(name, ("model", "equations", name)))
        measurements = tuple(part(m, "measurements", m.name) for m in self.measurements)
        constraints = tuple(part(c, "constraints", c.name) for c in self.constraints)
        groups = tuple(
            replace(
                group,
                events=tuple(part(event, "events", event.name) for event in group.events),
                triggers=tuple(part(event, "events", event.name) for event in group.triggers),
            )
            for group in self.groups
        )
        moving = part(replace(model, resting_rates=()), "model")
        model = replace(moving, resting_rates=model.resting_rates)
        return System(model, groups, measurements, constraints)

    def with_memory(self, memory: Memory, record: MemoryRecord, timeline: Timeline) -> "System":
        """Return the system with a memory's states, apart from any that it has already.

        While the model rests before the start, they settle at what their initial formulas give.
        """
        model = self.model
        present = memory.rates.keys() & model.states
        rates = {x: rate for x, rate in memory.rates.items() if x not in present}
        held = sum(len(each.states) for each in model.memories)
        most = max(_MOST_STATES, _MOST_FOR_EACH * (len(model.states) - held))
        if held + len(rates) > most:
            raise DelayError(
                f"with this one, the delays need over {most:,} states. Use fewer distinct "
                "delays, or lower model.delay_order.",
                record.key,
            )
        initial = {x: substituted(memory.initial[x], {TIME: timeline.start}) for x in rates}
        settling = ((initial[x] - sympy.Symbol(x)) / exact(timeline.length) for x in rates)
        record = replace(record, states=tuple(rates), order=memory.order, shift=memory.shift)
        model = replace(
            with_equations(model, rates),
            states=(*model.states, *rates),
            rates=(*model.rates, *rates.values()),
            resting_rates=(*model.resting_rates, *settling) if model.resting_rates else (),
            memories=(*model.memories, record),
        )
        groups = []
        for group in self.groups:
            in_group = partial(substituted, meanings=group.values)
            states = tuple(_state(x, in_group(initial[x])) for x in rates)
            groups.append(replace(group, states=group.states + states))
        return replace(self, model=model, groups=tuple(groups))


def with_readouts(expression: sympy.Expr, readout: Callable[[Delay], sympy.Expr]) -> sympy.Expr:
    """Return an expression with each outermost delay replaced by its readout."""
    if not parts_of([expression], Delay):
        return expression
    if isinstance(expression, Delay):
        return readout(expression)
    return expression.func(*(with_readouts(part, readout) for part in expression.args))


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


def _expressions_in(values: Iterable[Any]) -> Iterator[sympy.Expr]:
    """Yield each expression that `mapped` would change in some values."""
    for value in values:
        if isinstance(value, str | float | int | None):
            continue
        if isinstance(value, sympy.Expr):
            yield value
        elif isinstance(value, tuple):
            yield from _expressions_in(value)
        elif isinstance(value, Mapping):
            yield from _expressions_in(value.values())
        elif is_dataclass(value):
            yield from _expressions_in(vars(value).values())


def _state(name: str, initial: sympy.Expr) -> Variable:
    if initial.is_number and initial.is_real:
        return Variable(name, UNBOUNDED, (float(initial),) * 2)
    return Variable(name, UNBOUNDED, UNBOUNDED, formula=initial)
