"""A hybrid system: equations that switch, and states that jump, where some functions cross zero.

Each *switching function* g has a *branch*, which is 1 where g ≥ 0 and else 0. The rates read the
branches, which are held during a step, so that the step is smooth. A *jump map* J reads them too.
It makes one change at a time, and is applied for as long as it says that it has one to make.

A function is *on its surface* where g is zero to within rounding, or will be within an instant.
Its branch is 1 there, so a crossing has two moments: on the surface, and just after. That is what
tells x ≥ 8 from x > 8, and it lets crossings that differ by rounding happen together.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from hpcva.arrays import Floats
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.esdirk import IntegratorRecord
from hpcva.kernels.graph import Node
from hpcva.kernels.ir import LANES, Code, Int, Value, Vectors
from hpcva.kernels.machine import PackedRecord, Record, aligned
from hpcva.kernels.program import GraphProgram, ProgramRecord, program_for

INSTANT = 1e-10  # of a run from one node to the next: well above the rounding of its time
WALLS = 2  # of a run: the last crossing before its end, and the first after
_ROUNDING = 1e-13  # of a function's terms, which allows for what many steps have added up


class Outcome(enum.IntEnum):
    """How a block's integration ended."""

    REACHED = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    CHATTERS = 3
    QUEUE_FULL = 4


class SwitchingFunction(NamedTuple):
    """One function g, as nodes of the rates' graph.

    Attributes:
        value: g itself.
        slope: Its derivative by time, along the solution.
        size: The sum of its terms' sizes, by which its rounding error goes.
        branch: The known that holds its branch.
    """

    value: Node
    slope: Node
    size: Node
    branch: Node


class JumpMap(NamedTuple):
    """The map J, as nodes of the rates' graph.

    Attributes:
        states: The states after its next change.
        drifts: Their partial derivatives by time.
        active: 1 if it has a change to make, and else 0.
        actor: The number, from 1, of the event that acts in that change. It is 0 if none does.
        overflow: A number, above 0, that tells of an event which cannot be made pending; or 0.
    """

    states: Sequence[Node]
    drifts: Sequence[Node]
    active: Node
    actor: Node
    overflow: Node


class HybridSystem(NamedTuple):
    """What makes some rates hybrid.

    Attributes:
        functions: The switching functions, whose branches are consecutive knowns.
        curved: How many of the first of those are not linear in the states and in time.
        jump: The jump map.
        arrived: A known that becomes 1 at the end of the run, for what changes just then.
    """

    functions: Sequence[SwitchingFunction]
    curved: int
    jump: JumpMap
    arrived: Node

    def programs(self, rates: Blocks, variable_count: int) -> dict[str, GraphProgram]:
        """Return the programs of the `HybridRecord`, with derivatives by so many variables."""

        def program(outputs: Sequence[Node], order: int) -> GraphProgram:
            indices = tuple(node.index for node in outputs)
            return program_for(rates.operations, indices, order, variable_count)

        jump = self.jump
        readings = [node for g in self.functions for node in (g.value, g.slope, g.size)]
        signals = [jump.active, jump.actor, jump.overflow]
        order = int(variable_count > 0)
        return {
            "switching": program(readings, 0),
            "gradients": program([g.value for g in self.functions] if order else readings, order),
            "jump": program([*signals, *jump.states, *jump.drifts], 0),
            "jump_jacobian": program(jump.states if order else readings, order),
        }

    def pack(self, rates: Blocks, variable_count: int, walls: Floats) -> PackedRecord:
        """Return the `HybridRecord`, with an array to which it writes the `walls`."""
        count = len(self.functions)
        programs = self.programs(rates, variable_count)
        return HybridRecord.pack(
            **{name: program.packed for name, program in programs.items()},
            count=count,
            curved=self.curved,
            branch_slot=rates.slot(self.functions[0].branch) if count else 0,
            arrived_slot=rates.slot(self.arrived),
            values=aligned(LANES * count),
            slopes=aligned(LANES * count),
            sizes=aligned(LANES * count),
            predictions=aligned(LANES * count),
            delays=aligned(LANES * variable_count),
            velocity=aligned(LANES * len(rates.outputs)),
            walls=walls,
        )


class Reading(NamedTuple):
    """A switching function's value, slope and size at one point, in the code being written."""

    value: Value
    slope: Value
    size: Value

    @property
    def band(self) -> Value:
        """The distance from zero within which the function is on its surface."""
        return INSTANT * abs(self.slope) + _ROUNDING * self.size.finite().choose(self.size, 0)

    def toward(self, branch: Value) -> "Reading":
        """Return the reading with the sign that makes it positive on a branch's own side."""
        sign = 2 * branch - 1
        return Reading(sign * self.value, sign * self.slope, self.size)

    @property
    def leaves(self) -> Value:
        """Whether a reading that is `toward` its branch is on the surface, and on its way out."""
        return (self.slope < 0) & (self.value <= self.band)


class HybridRecord(Record):
    """A `HybridSystem` as the integrator's routine sees it, with its work arrays."""

    switching: ProgramRecord  # each function's value, slope and size in turn
    gradients: ProgramRecord  # of the functions
    jump: ProgramRecord  # active, actor and overflow; then J; then its derivative by time
    jump_jacobian: ProgramRecord
    count: Int  # of functions
    curved: Int
    branch_slot: Int  # of the first
    arrived_slot: Int
    values: Vectors  # of the functions at the current states, as are their slopes and sizes
    slopes: Vectors
    sizes: Vectors
    predictions: Vectors  # of the functions within a step
    delays: Vectors  # the derivative of a crossing's time by each variable
    velocity: Vectors  # that of the states by the crossing's time
    walls: Vectors  # for each tile and wall, its distance and then that's derivatives

    def held(self, j: Value) -> Reading:
        """Return a function's reading at the current states."""
        return Reading(self.values[j], self.slopes[j], self.sizes[j])

    def evaluated(self, work: Vectors, j: Value) -> Reading:
        """Return a function's reading, just after the program `switching` has run."""
        return Reading(*(work[self.switching.values[3 * j + k]] for k in range(3)))


def evaluate(
    code: Code, system: IntegratorRecord, program: ProgramRecord, states: Vectors, time: Value
) -> None:
    """Write the run of a program at some states and a time."""
    for i in code.range(system.state_count):
        system.work[i] = states[i]
    system.work[system.time_slot] = time
    program.evaluate(code, system.work)


def same(a: Value, b: Value | int) -> Value:
    """Return where two values are equal, which they are not if either is NaN."""
    return (a <= b) & (a >= b)
