"""A graph as a recurrence in time: its outputs are the next values of its first variables."""

from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.graph import Node
from hpcva.kernels.ir import FLAG, INT, LANES, Code, Int, Reals, Value, Vectors
from hpcva.kernels.machine import Routine, aligned
from hpcva.kernels.program import ProgramRecord, program_for


class Recurrence:
    """Repeats the step that a graph describes, until no time is left.

    The graph's variables are the time that is left, the other values that change, some settings,
    and last the numbers of which each step takes a new row.

    Args:
        following: The next value of each variable that changes. None of them is another variable.
        margin: A step is taken only where this is finite, and zero or more.
    """

    def __init__(self, following: Sequence[Node], margin: Node) -> None:
        graph = margin.graph
        outputs = tuple(node.index for node in (*following, margin))
        self._program = program_for(tuple(graph.operations), outputs, 0, 0)
        self._changing = len(following)
        self._variables = graph.counts["variable"]
        self._work = aligned(self._program.workspace_size * LANES).reshape(-1, LANES)
        self._work[:] = 0
        self._work[self._variables :][: len(graph.constants)] = np.c_[graph.constants]

    def __call__(self, values: Floats, rows: Floats) -> tuple[Floats, int]:
        """Return the values that change, and how many `rows` were used to get there.

        The `values` are those of all the variables that are not in a row.
        """
        if len(values) + rows.shape[1] != self._variables:
            raise ValueError("the arrays do not fit the recurrence")
        self._work[: len(values)] = values[:, None]
        used = _repeat(self._program.packed, self._work, len(values), *rows.shape, rows)
        return self._work[: self._changing, 0].copy(), int(used)


@Routine
def _repeat(
    code: Code,
    program: ProgramRecord,
    work: Vectors,
    first: Int,
    count: Int,
    width: Int,
    rows: Reals,
) -> Value:
    used = code.variable(0, INT)
    sound = code.variable(1, FLAG)
    changing = program.value_count - 1
    with code.while_loop(lambda: sound.value & (used.value < count) & (work[0][0] > 0)):
        for column in code.range(width):
            work[first + column] = rows[used.value * width + column]
        program.evaluate(code, work)
        margin = work[program.values[changing]][0]
        sound.value = margin.finite() & (margin >= 0)
        with code.when(sound.value):
            for index in code.range(changing):
                work[index] = work[program.values[index]]
        used.value += 1
    return used.value
