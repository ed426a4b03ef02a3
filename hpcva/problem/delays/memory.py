"""A memory, which is the states that stand for a delay, and the setting in which one is made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import sympy

from hpcva.problem.model import Model, Shift, exact, names_in, substituted
from hpcva.problem.timeline import Timeline
from hpcva.problem.variables import UNBOUNDED, Interval

_MOST_CORNER_UNKNOWNS = 8  # in one expression, since n of them have 2ⁿ corners to try
_INSTANT = 1e-7  # of the timeline: a delay too short to matter, and yet a finite rate's inverse
_HELD = "{} at the start"


@dataclass(frozen=True)
class Memory:
    """Added states that hold enough of a signal's past to give its delayed value.

    Attributes:
        readout: The delayed value.
        rates: Each state's derivative, or in a map its next value.
        initial: Each state's initial value, in terms of the other values at the start.
        shift: Any change of its states at regular times.
        order: If it is an approximation, the order that a finer one would raise. Otherwise None.
    """

    readout: sympy.Expr
    rates: Mapping[str, sympy.Expr] = field(default_factory=dict)
    initial: Mapping[str, sympy.Expr] = field(default_factory=dict)
    shift: Shift | None = None
    order: int | None = None


@dataclass(frozen=True)
class Setting:
    """What the choice of a memory may depend on.

    Attributes:
        model: The model, with its delays still in it.
        timeline: The fitted stretch of time.
        bounds: The bounds of each static unknown.
        values: Each group's known values.
        order: The order that the input asks for, if it does.
        refinement: How many times each approximation is made finer, by doubling its order.
        fitted: Whether the model is fitted, so that each state costs much. A twin's truth is not.
        replays: Whether events may replay a held input whose delay is unknown.
        room: The most states of each memory, if the model has a limit.
    """

    model: Model
    timeline: Timeline
    bounds: Mapping[str, Interval]
    values: Sequence[Mapping[str, float]]
    order: int | None = None
    refinement: int = 0
    fitted: bool = True
    replays: bool = True
    room: int | None = None

    def extremes(self, expression: sympy.Expr) -> Interval:
        """Return the least and the most that a constant is, in any group and at any bounds."""
        numbers = []
        for in_group in {substituted(expression, values) for values in self.values}:
            names = sorted(names_in([in_group]))
            if len(names) > _MOST_CORNER_UNKNOWNS or not self.bounds.keys() >= set(names):
                return UNBOUNDED
            for corner in product(*(self.bounds[name] for name in names)):
                value = substituted(in_group, dict(zip(names, corner, strict=True)))
                numbers.append(float(value) if value.is_real else math.inf)
        return min(numbers), max(numbers)

    def above_zero(self, mean: sympy.Expr) -> sympy.Expr:
        """Return a delay's mean, with an instant added if it may be zero."""
        instant = _INSTANT * self.timeline.length
        return mean if self.extremes(mean)[0] > instant else mean + exact(instant)

    def reading(self, history: sympy.Expr) -> Memory:
        """Return a history as a readout, with a constant state for each initial value in it."""
        changing = sorted(names_in([history]) & {*self.model.dynamic, *self.model.inputs})
        held = {name: sympy.Symbol(_HELD.format(name)) for name in changing}
        return Memory(
            readout=substituted(history, held),
            rates={state.name: sympy.S.Zero for state in held.values()},
            initial={state.name: sympy.Symbol(name) for name, state in held.items()},
        )

    def order_from(self, default: int) -> int:
        """Return the order of an approximation that would by itself choose the `default`."""
        return (self.order or default) * 2**self.refinement
