"""Build graphs whose inputs are what a layout holds at chosen nodes."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import sympy

from hpcva.arrays import Floats, Indices
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.graph import Graph, Node, Operand
from hpcva.simulate.layout import Layout

# Brings some blocks' knowns up to date, given z and the order of the derivatives that are wanted.
Refresh = Callable[[Floats, int], None]


def member_places(places: Indices, members: int) -> Indices:
    """Return the places (B * members, c) in an ensemble of some places (B, c) in one vector.

    An ensemble is an array (size, members), flattened. Each row is repeated for every member.
    """
    if members == 1:
        return places
    spread = places[:, None] * members + np.arange(members)[:, None]
    return spread.reshape(len(places) * members, places.shape[1])


class GraphBuilder:
    """A graph for `count` blocks, in which an array with an entry for each block is one node.

    With several `members`, the blocks read an ensemble, and each is repeated for every member.
    Some names may be read at other places, which `by_group` gives for each group.
    """

    def __init__(
        self,
        layout: Layout,
        count: int,
        members: int = 1,
        by_group: Mapping[str, Indices] | None = None,
    ) -> None:
        model = layout.problem.model
        self.graph = Graph(looped=model.is_large or model.is_dense)
        self.members = members
        self._layout = layout
        self._count = count
        self._by_group = by_group or {}
        self._variables: dict[bytes, Node] = {}
        self._knowns: list[Floats] = []
        self._fixed: dict[bytes, Node] = {}
        self._shifting: dict[tuple[str, bytes], Node] = {}

    def at(self, name: str, nodes: Indices) -> Node:
        """Return an unknown as the vector holds it, or one of the layout's knowns."""
        layout = self._layout
        if name in layout:
            if name in self._by_group:
                places = self._by_group[name][layout.nodes.group[nodes]].tobytes()
            else:
                places = layout.position(name, nodes).tobytes()
            if places not in self._variables:
                self._variables[places] = self.graph.input("variable")
            return self._variables[places]
        if name in layout.knowns:
            return self.known(layout.knowns[name][nodes])
        source = name, nodes.astype(np.intp).tobytes()
        if source not in self._shifting:
            self._shifting[source] = self.changing()
        return self._shifting[source]

    def known(self, values: Floats | float) -> Node:
        """Return a known that keeps its values. If all blocks have the same, it is a constant."""
        values = np.asarray(values, dtype=float)
        if self._count and (values == values.item(0)).all():
            return self.graph.as_node(values.item(0))
        key = values.tobytes()
        if key not in self._fixed:
            self._fixed[key] = self.changing(values)
        return self._fixed[key]

    def changing(self, values: Floats | float = 0.0) -> Node:
        """Return a new known, which can be given other values later."""
        self._knowns.append(np.full(self._count, values))
        return self.graph.input("known")

    def trace(
        self,
        expressions: Iterable[sympy.Expr],
        nodes: Indices,
        meanings: Mapping[str, Operand] | None = None,
    ) -> list[Node]:
        """Trace expressions. A name that `meanings` lacks is what the layout has at the nodes."""

        def meaning(name: str) -> Operand:
            if meanings and name in meanings:
                return meanings[name]
            return self.at(name, nodes)

        return self.graph.trace(expressions, meaning)

    def blocks(
        self, outputs: Sequence[Node], fallback: Node | None = None
    ) -> tuple[Blocks, Refresh | None]:
        """Return blocks with the inputs so far, and their refresh if they read moving nodes."""
        places = np.frombuffer(b"".join(self._variables), dtype=np.intp)
        columns = member_places(places.reshape(len(self._variables), self._count).T, self.members)
        knowns = np.reshape(self._knowns, (len(self._knowns), self._count))
        blocks = Blocks(outputs, columns, knowns.repeat(self.members, axis=1), fallback)
        if not self._shifting:
            return blocks, None
        return blocks, self._refresh_for(blocks)

    def _refresh_for(self, blocks: Blocks) -> Refresh:
        layout = self._layout
        shape = (layout.size, self.members) if self.members > 1 else (layout.size,)
        sources = [(name, np.frombuffer(nodes, dtype=np.intp)) for name, nodes in self._shifting]
        targets = list(self._shifting.values())
        applied = None

        def refresh(z: Floats, order: int) -> None:
            nonlocal applied
            knowns = layout.shifting(z.reshape(shape))
            if knowns is not applied:
                values = [knowns[name][nodes].ravel() for name, nodes in sources]
                blocks.set_knowns(targets, np.array(values))
                applied = knowns

        return refresh
