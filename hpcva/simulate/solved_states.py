"""States that a solver finds, as nodes of a graph that carry their own derivatives.

Such are the states under steady dosing, and those after a cascade of triggered events.
"""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.blocks import BlockBatch, Blocks
from hpcva.kernels.graph import Node
from hpcva.simulate.builder import GraphBuilder, Refresh
from hpcva.simulate.layout import Layout


class _Result(Protocol):
    """All the states (B, d), and their derivatives (B, d, c) by a solver's arguments."""

    @property
    def states(self) -> Floats: ...

    @property
    def derivatives(self) -> Floats: ...


_R_co = TypeVar("_R_co", bound=_Result, covariant=True)
_R = TypeVar("_R", bound=_Result)


class _Solver(Protocol[_R_co]):
    """A function of some arguments (B, c), which decides the `states` of these names."""

    @property
    def states(self) -> Sequence[str]: ...

    def __call__(self, arguments: Floats) -> _R_co: ...


class SolvedStates(Generic[_R]):
    """A solver's states for a builder's blocks, given its `arguments` in the builder's graph.

    Attributes:
        nodes: A node of the graph for each state that the solver decides.
        latest: The solver's result at the last refresh.
    """

    def __init__(
        self, layout: Layout, builder: GraphBuilder, solver: _Solver[_R], arguments: Sequence[Node]
    ) -> None:
        self._solver = solver
        reading, self._refresh_arguments = builder.blocks(arguments)
        self._arguments = BlockBatch([reading], layout.size * builder.members, 0)
        self._decided = np.isin(layout.problem.model.states, solver.states)
        self._knowns: list[Node] = []
        self._latest_arguments = b""
        self.latest: _R | None = None
        self.nodes: dict[str, Node] = {}
        for state in solver.states:
            value = builder.changing()
            derivatives = [builder.changing() for _ in arguments]
            pairs = list(zip(arguments, derivatives, strict=True))
            self.nodes[state] = builder.graph.given(value, pairs)
            self._knowns += [value, *derivatives]

    def refresh_for(self, blocks: Blocks, first: Refresh | None) -> Refresh:
        """Return a refresh that calls `first`, and then gives the blocks the solver's states."""

        def refresh(z: Floats, order: int) -> None:
            if first:
                first(z, order)
            self._update(blocks, z)

        return refresh

    def _update(self, blocks: Blocks, z: Floats) -> None:
        if self._refresh_arguments:
            self._refresh_arguments(z, 0)
        arguments = self._arguments.values(0, self._arguments(z).values)
        if arguments.tobytes() == self._latest_arguments:
            return
        self.latest = self._solver(arguments)
        knowns = np.concatenate([self.latest.states[..., None], self.latest.derivatives], axis=2)
        blocks.set_knowns(self._knowns, knowns[:, self._decided].reshape(len(arguments), -1).T)
        self._latest_arguments = arguments.tobytes()
