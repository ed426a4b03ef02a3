"""A region, subject or condition: one trajectory of the model, with its own circumstances."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask, parabola, with_midpoints
from hpcva.problem.variables import Variable

SHIFT = "a register's shift"  # the name of the events that no input declares
REPLAY = "a held input's delayed jump"  # that of those which follow the data's jumps
LEAST_LAG = -1e-6  # of a trigger: rounding may take one of zero so far, and any less is a fault
ARMING = "arming of the triggers"  # that of the event that reads their conditions at the start


class Phase(NamedTuple):
    """A part of a cycle of doses: the states change, and then follow the equations for a while."""

    changes: Mapping[str, sympy.Expr]
    duration: sympy.Expr


@dataclass(frozen=True)
class Event:
    """One sudden change of some states.

    With a `cycle`, they first take the values that repeating it for ever would lead to.

    Attributes:
        name: Its name in the input.
        time: A number, or an expression in static unknowns.
        changes: Each state's new value, in terms of the values just before.
        cycle: The phases of one period of steady dosing.
        begun: When its dose was given, before any lag or infusion.
        rows_before: How many of the data's rows at its time precede it.
    """

    name: str
    time: sympy.Expr
    changes: Mapping[str, sympy.Expr]
    cycle: tuple[Phase, ...] = ()
    begun: sympy.Expr | None = None
    rows_before: float | None = None

    @property
    def expressions(self) -> list[sympy.Expr]:
        phases = (x for phase in self.cycle for x in (phase.duration, *phase.changes.values()))
        return [self.time, *self.changes.values(), *phases]


@dataclass(frozen=True)
class Trigger:
    """An event that happens each time that a condition becomes true, as in SBML (Level 3, 4.12).

    Attributes:
        name: Its name in the input.
        condition: An expression that is 1 where it holds and 0 elsewhere, as in `conditions`.
        changes: Each state's new value, in terms of the values just before.
        at_start: Whether it also happens if the condition holds at the start.
        lag: How long after it is triggered it acts. That is read when it is triggered.
        values_at_trigger: Whether the changes are computed when it is triggered, not when it acts.
        persistent: Whether it still acts if its condition has stopped holding by then.
        priority: Of the events that are due at one moment, that with the highest acts first.
        added: The states to which it adds. Of their changes, only the amount is computed early.
        capacity: How many times it may be pending at once.
    """

    name: str
    condition: sympy.Expr
    changes: Mapping[str, sympy.Expr]
    at_start: bool = False
    lag: sympy.Expr = sympy.S.Zero
    values_at_trigger: bool = False
    persistent: bool = True
    priority: sympy.Expr = sympy.S.Zero
    added: frozenset[str] = frozenset()
    capacity: int = 1

    @property
    def amounts(self) -> dict[str, sympy.Expr]:
        """What it adds to each state that it changes, or sets that state to."""
        return {
            state: new - sympy.Symbol(state) if state in self.added else new
            for state, new in self.changes.items()
        }

    @property
    def expressions(self) -> list[sympy.Expr]:
        return [self.condition, *self.changes.values(), self.lag, self.priority]

    @property
    def accumulates(self) -> bool:
        """Whether a new value depends on one that it changes, so that acting twice does more."""
        return any(new.has(*map(sympy.Symbol, self.changes)) for new in self.changes.values())


@dataclass(frozen=True)
class Group:
    """One trajectory of the model.

    Attributes:
        label: Its name, which is empty in a problem without groups.
        states: The states, with this group's own bounds and initial values.
        values: The known values that differ between groups.
        events: Its events. Those at one time act in this order.
        triggers: Its events that a condition triggers. Those of equal priority act in this order.
        times: Its mesh, which holds the time of every measurement, event and known switch.
        inputs: The inputs' values, with a row for each of `half_times`.
    """

    label: str
    states: tuple[Variable, ...]
    values: Mapping[str, float] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    times: Floats = field(default_factory=lambda: np.empty(0))
    inputs: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def declared_events(self) -> list[Event]:
        """Its events, apart from those that serve delays, or arm triggers."""
        return [event for event in self.events if event.name not in (SHIFT, REPLAY, ARMING)]

    @property
    def all_events(self) -> list[Event | Trigger]:
        """Its timed events, and its triggered ones."""
        return [*self.events, *self.triggers]

    @property
    def event_expressions(self) -> list[sympy.Expr]:
        """Every distinct expression in its events."""
        return list(dict.fromkeys(x for event in self.events for x in event.expressions))

    @property
    def half_times(self) -> Floats:
        """The times and the midpoints between them."""
        return with_midpoints(self.times)

    def inputs_at(self, times: Floats, held: Mask) -> Floats:
        """Return the inputs on the parabola through each step's three values, unless `held`."""
        steps = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 2)
        first, middle, last = (self.inputs[2 * steps + k] for k in range(3))
        shares = ((times - self.times[steps]) / np.diff(self.times)[steps])[:, None]
        inside = (shares > 0) & (shares < 1)
        return np.where(held & inside, middle, parabola(first, middle, last, shares.clip(0, 1)))

    def labelled(self, name: str) -> str:
        """Return the name by which this group's own quantity is reported."""
        return f"{name}[{self.label}]" if self.label else name
