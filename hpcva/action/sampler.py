"""Expressions of the unknown vector, ready to evaluate at chosen nodes."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from hpcva.action.layout import Layout
from hpcva.arrays import Floats, Indices
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.model import names_in


class Sampler:
    """The kernel's variables are `dynamic`, and then the `static` ones, which a block holds once.

    A name stands for what the layout has at the nodes, unless `knowns` gives its values, or
    `aliases` another name and other nodes. The `required` ones are variables even if unused.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        layout: Layout,
        nodes: Indices,
        knowns: Mapping[str, Floats] | None = None,
        aliases: Mapping[str, tuple[str, Indices]] | None = None,
        required: Sequence[str] = (),
    ) -> None:
        model, knowns, aliases = layout.problem.model, knowns or {}, aliases or {}
        used = names_in(expressions) | set(required)
        order = (*model.dynamic, *model.static, *layout.knowns, *knowns, *sorted(used))
        sources = {name: aliases.get(name, (name, nodes)) for name in order if name in used}
        variables = [name for name, (source, _) in sources.items() if source in layout]
        self.dynamic = tuple(name for name in variables if name in model.dynamic)
        self.static = tuple(variables[len(self.dynamic) :])
        self.names = (*variables, *(name for name in sources if name not in variables))
        self.kernel = kernel_for(tuple(expressions), tuple(variables), self.names[len(variables) :])

        self._layout, self._positions = layout, np.empty((len(variables), len(nodes)), np.intp)
        self._known = np.empty((len(self.names) - len(variables), len(nodes)))
        self._shifting: dict[int, tuple[str, Indices]] = {}
        for row, name in enumerate(self.names):
            source, at = sources[name]
            if row < len(variables):
                self._positions[row] = layout.positions([source], at)[:, 0]
            elif name in knowns or source in layout.knowns:
                given = knowns[name] if name in knowns else layout.knowns[source][at]
                self._known[row - len(variables)] = given
            else:
                self._shifting[row] = source, at

    @property
    def linear(self) -> bool:
        return self.kernel.linear and not self._shifting

    def arguments(self, z: Floats) -> Floats:
        """(names, nodes)."""
        variables = z[self._positions]
        arguments = np.concatenate([variables, self._known]) if len(self._known) else variables
        if self._shifting:
            shifting = self._layout.shifting(z)
            for row, (source, at) in self._shifting.items():
                arguments[row] = shifting[source][at]
        return arguments

    def columns(self, blocks: Indices) -> Indices:
        """(B, c): each of a block's dynamic variables at each of its nodes, then the static ones.

        `blocks` (B, K) counts among this sampler's nodes.
        """
        width = len(self.dynamic)
        dynamic = self._positions[:width].T[blocks].reshape(len(blocks), blocks.shape[1] * width)
        return np.hstack([dynamic, self._positions[width:].T[blocks[:, 0]]])

    def spread(self, node: int, count: int) -> Floats:
        """(variables, c): maps the kernel's variables at one of a block's nodes to its columns."""
        width, static = len(self.dynamic), len(self.static)
        columns = np.r_[node * width : (node + 1) * width, count * width : count * width + static]
        return np.eye(count * width + static)[columns]
