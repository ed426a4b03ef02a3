"""When each node of a graph is computed for a batch of particles, and where its value is kept."""

from collections.abc import Sequence
from itertools import groupby

from hpcva.kernels.batches import BATCH_TILES
from hpcva.kernels.graph import LEAVES, Operation, dependencies, value_operands
from hpcva.kernels.instructions import INSTRUCTIONS
from hpcva.kernels.samplers import SAMPLERS

# The nodes of one loop over a batch: a stretch of arithmetic, or else one draw or other function.
Stage = list[int]

_WIDE_SLOT = BATCH_TILES + 1  # vectors, of which the last keeps slots out of step in the cache


def arguments(operation: Operation) -> Sequence[int]:
    """Return the operands whose values are read. A draw's first only tells it from other draws."""
    return operation[2:] if operation[0] in SAMPLERS else value_operands(operation)


class BatchSchedule:
    """The stages of a step of d states, each done no more often than its inputs change.

    A node is *wide* if it differs between particles. Any other is computed for one tile alone.

    Attributes:
        leaves: The inputs and the literals that are needed.
        per_call: The stages that are the same for all particles and all steps.
        per_batch: Those that depend on parameters which are not `shared`, but on nothing else.
        per_step: All the others.
        slots: The place in the workspace of each node whose value outlives its stage.
        ends: The place of each output. For a state, that is where the next step reads it.
        size: The number of vectors in the workspace.
    """

    def __init__(
        self, operations: Sequence[Operation], outputs: Sequence[int], d: int, shared: bool
    ) -> None:
        self.operations = operations
        self.outputs = outputs
        self._needed = dependencies(operations, outputs, arguments)
        self.leaves = [index for index in self._needed if operations[index][0] in LEAVES]
        variables = self._named("variable")
        states = {index for index in variables if operations[index][1] < d}
        draws = self._named(*SAMPLERS)
        self.wide = self._downstream(draws | (states if shared else variables))
        changing = self._downstream(draws | states | self._named("known"))
        fixed = set(self._needed) - changing
        self.per_call = self._stages(fixed - self.wide)
        self.per_batch = self._stages(fixed & self.wide)
        self.per_step = self._stages(changing - self.wide) + self._stages(changing & self.wide)

        self.size = 0
        self.ends = [self._new_slot(_WIDE_SLOT) for _ in outputs]
        self.slots = {index: self.ends[operations[index][1]] for index in states}
        self._place(passing=changing.difference(self.leaves, outputs) & self.wide)

    def is_arithmetic(self, index: int) -> bool:
        return self.operations[index][0] in INSTRUCTIONS

    def _named(self, *names: str) -> set[int]:
        return {index for index in self._needed if self.operations[index][0] in names}

    def _downstream(self, sources: set[int]) -> set[int]:
        """Return some nodes and all that depend on them."""
        reached = set(sources)
        for index in self._needed:
            if not reached.isdisjoint(arguments(self.operations[index])):
                reached.add(index)
        return reached

    def _stages(self, nodes: set[int]) -> list[Stage]:
        stages: list[Stage] = []
        for arithmetic, run in groupby(sorted(nodes.difference(self.leaves)), self.is_arithmetic):
            stage = list(run)
            stages += [stage] if arithmetic else [[index] for index in stage]
        return stages

    def _place(self, passing: set[int]) -> None:
        """Give out the slots. That of a `passing` node is used again after its last reading."""
        stages = [self.leaves, *self.per_call, *self.per_batch, *self.per_step]
        last_read = {x: n for n, stage in enumerate(stages) for x in self._reads(stage)}
        kept = {*last_read, *self.outputs}.difference(self.slots)
        free: list[int] = []
        for number, stage in enumerate(stages):
            for index in filter(kept.__contains__, stage):
                if index in passing and free:
                    self.slots[index] = free.pop()
                else:
                    self.slots[index] = self._new_slot(_WIDE_SLOT if index in self.wide else 1)
            ended = (x for x in self._reads(stage) if x in passing and last_read[x] == number)
            free += [self.slots[index] for index in ended]

    def _reads(self, stage: Stage) -> list[int]:
        """Return the nodes of other stages that a stage reads."""
        read = {x for index in stage for x in arguments(self.operations[index])}
        return sorted(read.difference(stage))

    def _new_slot(self, width: int) -> int:
        self.size += width
        return self.size - width
