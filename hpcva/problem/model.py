"""A model as symbolic equations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.arrays import Floats, Mask
from hpcva.problem.indices import Indexing
from hpcva.problem.process import Process
from hpcva.problem.trees import parts_of

TIME = "t"
MAX_CELLS = 400  # of a register: a year of days. The work of an annealing step grows as the cube.
_MAX_DELAY_ORDER = 64  # that an input may ask for. The check of a fit doubles it.

# These say which models are large, local and dense. docs/architecture.md has what each decides.
MOST_STATES_OF_SMALL = 200  # up to which an integrated step's full Jacobian costs little
_LOCAL_REACH = 0.1  # of all states: if fewer move one within a step, a sparse factor pays
_DENSE_BLOCK = 12  # states that all feel as many: more than any stencil or chain has

INFUSION = "{} infusion"  # a state of our own making: the rate at which another is being infused
LAGGED = "{} lagged by {}"  # an input of our own making


class LaggedInput(NamedTuple):
    """An input's value a fixed time ago, or its first value while that is before the start."""

    source: str
    lag: sympy.Expr


@dataclass(frozen=True)
class Shift:
    """A change of a memory's states, which happens at every multiple of a step after the start.

    Attributes:
        step: The time from one to the next.
        changes: Each state's new value, in terms of the values just before.
        at_start: Whether one happens at the start too.
        times_reports: Whether the memory is right only for reports that are made at those times.
    """

    step: float
    changes: Mapping[str, sympy.Expr]
    at_start: bool = False
    times_reports: bool = False


@dataclass(frozen=True)
class MemoryRecord:
    """What is known of a delay once states stand for it.

    Attributes:
        key: The key of the input in which it first stands.
        states: The states of its memory.
        order: The order of the approximation, or None if the memory is exact.
        unscalable: The names whose earlier values it reads, so that no scenario may change them.
        fixed: Whether it belongs to a fixed delay, which switches from the history at some time.
        shift: The change of its states at regular times, if it has one.
    """

    key: tuple[str, ...]
    states: tuple[str, ...] = ()
    order: int | None = None
    unscalable: frozenset[str] = frozenset()
    fixed: bool = False
    shift: Shift | None = None


class Slot(NamedTuple):
    """The names of the states that hold one pending instance of a triggered event.

    Attributes:
        tally: That which is 1 while the slot is taken. With no other state, it counts instances.
        countdown: That which has the time left until the event acts, if it has a lag.
        saved: Those which have its amounts for some states, if it computes those when triggered.
    """

    tally: str
    countdown: str | None
    saved: Mapping[str, str]

    @property
    def states(self) -> list[str]:
        return list(filter(None, [self.tally, self.countdown, *self.saved.values()]))


@dataclass(frozen=True)
class Queue:
    """The shape of a triggered event's added states, which `queues` describes.

    Attributes:
        event: The event's name.
        capacity: The number of slots.
        timed: Whether each has a countdown.
        saved: The states for which each saves an amount.
    """

    event: str
    capacity: int
    timed: bool
    saved: tuple[str, ...]

    @property
    def armed(self) -> str:
        return f"{self.event} is armed"

    @property
    def slots(self) -> list[Slot]:
        names = (f"{self.event} is pending {number + 1}" for number in range(self.capacity))
        return [
            Slot(
                name, f"{name} for" if self.timed else None, {x: f"{name}: {x}" for x in self.saved}
            )
            for name in names
        ]

    @property
    def states(self) -> list[str]:
        return [self.armed, *(name for slot in self.slots for name in slot.states)]


@dataclass(frozen=True)
class Model:
    """Equations with every definition and known parameter substituted.

    The symbols that remain are the states, the unknowns, time, the inputs, and the known values
    that differ between groups. `is_declared` tells the user's from our own.

    Attributes:
        states: The names of the states.
        varying: Those of the unknowns that vary in time.
        static: Those of the unknowns that are constant.
        inputs: Those of the given functions of time.
        rates: Each state's derivative.
        definitions: The named quantities that are reported beside the states.
        discrete: Whether the model is a map, whose `rates` give the next step's states.
        held: The inputs that keep each value until the next.
        switches: The expressions at whose changes of sign the rates jump or bend.
        resting_rates: The rates under which the model settles before the start, if it does.
        process: What makes the model random, or None if its equations are exact.
        memories: The delays that some of its states stand for.
        lagged: Those of the inputs that are another's earlier value. They come last.
        replays: The states that are a held input's value an unknown time ago.
        lags: How far each state runs behind, if it stands for another's earlier value.
        thresholds: The expressions at whose changes of sign the rates jump, at times that only the
            integrator can find.
        queues: The triggered events that some of its states keep track of.
        indexing: The families to which some of its names belong.
    """

    states: tuple[str, ...]
    varying: tuple[str, ...]
    static: tuple[str, ...]
    inputs: tuple[str, ...]
    rates: tuple[sympy.Expr, ...]
    definitions: Mapping[str, sympy.Expr]
    discrete: bool
    held: tuple[str, ...] = ()
    switches: tuple[sympy.Expr, ...] = ()
    resting_rates: tuple[sympy.Expr, ...] = ()
    process: Process | None = None
    memories: tuple[MemoryRecord, ...] = ()
    lagged: Mapping[str, LaggedInput] = field(default_factory=dict)
    replays: Mapping[str, LaggedInput] = field(default_factory=dict)
    lags: Mapping[str, sympy.Expr] = field(default_factory=dict)
    thresholds: tuple[sympy.Expr, ...] = ()
    queues: tuple[Queue, ...] = ()
    indexing: Indexing = field(default_factory=Indexing)

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The unknowns that have a value at every time."""
        return self.states + self.varying

    @cached_property
    def places(self) -> dict[str, int]:
        """The place of each state among the `states`."""
        return {name: place for place, name in enumerate(self.states)}

    @cached_property
    def infusions(self) -> tuple[str, ...]:
        return tuple(name for name in map(INFUSION.format, self.states) if name in self.places)

    @property
    def has_register(self) -> bool:
        """Whether any of its memories shifts, by events or with each step of a map."""
        return any(memory.shift or (self.discrete and memory.states) for memory in self.memories)

    @property
    def memory_states(self) -> tuple[str, ...]:
        return tuple(name for memory in self.memories for name in memory.states)

    @property
    def approximate_memories(self) -> list[MemoryRecord]:
        return [memory for memory in self.memories if memory.order]

    @property
    def highest_delay_order(self) -> int:
        """The most states that an input may ask for, in each approximate memory."""
        return MAX_CELLS if self.discrete else _MAX_DELAY_ORDER

    @property
    def given_inputs(self) -> tuple[str, ...]:
        """The inputs that the user names and gives."""
        return tuple(name for name in self.inputs if name not in self.lagged)

    def hold_through_steps(self, inputs: Floats) -> None:
        """Give each held input its value at a step's start in the middle too, as Euler's steps do.

        The `inputs` (times, inputs) are those at a mesh with its midpoints, and are overwritten.
        """
        held = np.flatnonzero(self.is_held)
        inputs[1::2, held] = inputs[:-1:2, held]

    @property
    def queue_states(self) -> tuple[str, ...]:
        return tuple(name for queue in self.queues for name in queue.states)

    @property
    def is_hybrid(self) -> bool:
        """Whether the integrator has to find where its rates or its states jump."""
        return bool(self.thresholds or self.queues)

    @property
    def is_large(self) -> bool:
        """Whether it has so many states that the means which suit small models cost too much."""
        return len(self.states) > MOST_STATES_OF_SMALL

    @cached_property
    def links(self) -> dict[str, set[str]]:
        """For each state, the states that its rate reads."""
        states = set(self.states)
        return {
            state: names_in([rate]) & states
            for state, rate in zip(self.states, self.rates, strict=True)
        }

    @cached_property
    def is_local(self) -> bool:
        """Whether it has many states, each of which feels only a few within two links."""
        count = len(self.states)
        if not self.is_large:
            return False
        links = self.links
        reach = sum(len(near.union(*map(links.__getitem__, near))) for near in links.values())
        return reach < _LOCAL_REACH * count**2

    @cached_property
    def is_dense(self) -> bool:
        """Whether it is not local, and many states each feel many, as through a contact matrix."""
        crowded = sum(len(near) >= _DENSE_BLOCK for near in self.links.values())
        return crowded >= _DENSE_BLOCK and not self.is_local

    @property
    def moving(self) -> set[str]:
        """The names whose values change continuously in time."""
        states = (x for x, rate in zip(self.states, self.rates, strict=True) if not _is_nil(rate))
        return {*states, *self.varying, TIME, *self.inputs} - set(self.held)

    @property
    def drivers(self) -> tuple[str, ...]:
        """What a forward run must be given at each time."""
        return (*self.varying, *self.static, TIME, *self.inputs)

    @property
    def is_held(self) -> Mask:
        """Which of the inputs are `held`."""
        return np.isin(self.inputs, self.held)

    @property
    def euler(self) -> float | None:
        """The length of the Euler-multinomial steps that define it, if any do."""
        return self.process.euler if self.process else None

    @property
    def is_continuous(self) -> bool:
        """Whether its time is continuous, so that no steps are part of its definition."""
        return not (self.discrete or self.euler)

    def pooled(self, sizes: Floats) -> Floats:
        """Return sizes (..., states), with each memory's greatest in the place of its others.

        Some states of a memory hold only small corrections, whose errors count no more for that.
        """
        sizes = sizes.copy()
        for memory in self.memories:
            own = np.isin(self.states, memory.states)
            sizes[..., own] = sizes[..., own].max(axis=-1, keepdims=True, initial=0)
        return sizes

    def quantity(self, name: str) -> sympy.Expr:
        """Return what a definition, or any other name, stands for."""
        return self.definitions.get(name, sympy.Symbol(name))


def _is_nil(rate: sympy.Expr) -> bool:
    """Return whether a rate is the number zero. SymPy is slow to reason about any other."""
    return bool(rate.is_number and rate.is_zero)


def is_declared(name: str) -> bool:
    """Return whether a name is the user's, and so has no space outside an element's labels."""
    family, bracket, labels = name.partition("[")
    return " " not in family and (not bracket or labels.endswith("]"))


def names_in(expressions: Iterable[sympy.Expr]) -> set[str]:
    """Return the names of all the symbols that the expressions use."""
    return {symbol.name for symbol in parts_of(expressions, sympy.Symbol)}


def substituted(expression: sympy.Expr, meanings: Mapping[str, sympy.Expr | float]) -> sympy.Expr:
    """Return the expression with some of its names replaced, all at once."""
    used = (symbol for symbol in parts_of([expression], sympy.Symbol) if symbol.name in meanings)
    return expression.xreplace({symbol: exact(meanings[symbol.name]) for symbol in used})


def exact(value: sympy.Expr | float) -> sympy.Expr:
    """Return a number that prints with all the digits of a double. An expression stays as it is."""
    if isinstance(value, sympy.Expr):
        return value
    return _number(float(value))


@lru_cache(maxsize=4096)
def _number(value: float) -> sympy.Expr:
    return sympy.Integer(int(value)) if value in (-1, 0, 1) else sympy.Float(value, 17)
