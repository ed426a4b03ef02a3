"""What every term of the action provides, and the sampling that they share."""

import enum
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import sympy

from hpcva.action.layout import Layout
from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.kernel import kernel_for
from hpcva.problem.model import Model, names_in


class Kind(enum.Enum):
    MEASUREMENT = enum.auto()
    MODEL = enum.auto()  # the only kind that the anneal stiffens
    CONSTRAINT = enum.auto()
    PENALTY = enum.auto()  # smoothness and priors: beliefs, not evidence


class Term(Protocol):
    """B blocks of r weighted residuals. The term adds half the sum of their squares."""

    kind: Kind
    columns: Indices  # (B, c): the unknowns of each block, ascending
    pattern: Mask  # (r, c): where a block's Jacobian can be nonzero
    linear: bool

    def residuals(self, z: Floats) -> Floats:
        """(B, r)."""

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        """The residuals (B, r) and their Jacobian (B, r, c)."""

    def hessian(self, z: Floats, weights: Floats) -> Floats:
        """(B, c, c): the Hessians of the residuals, summed with `weights` (B, r)."""


class Sampler:
    """Expressions of the unknowns, ready to evaluate at chosen nodes of the grid.

    The kernel's variables are `dynamic` and then `static`. `knowns` has each known's value at
    each of the nodes.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        model: Model,
        layout: Layout,
        nodes: Indices,
        knowns: Mapping[str, Floats],
        every_dynamic: bool = False,
    ) -> None:
        used = names_in(expressions)
        self.dynamic = tuple(name for name in model.dynamic if every_dynamic or name in used)
        self.static = tuple(name for name in model.static if name in used)
        self.knowns = tuple(name for name in knowns if name in used)
        self.kernel = kernel_for(tuple(expressions), self.dynamic + self.static, self.knowns)
        self._layout = layout
        self._positions = layout.positions(self.dynamic + self.static, nodes).T.copy()
        self._known = np.reshape([knowns[name] for name in self.knowns], (-1, len(nodes)))

    def arguments(self, z: Floats) -> Floats:
        variables = z[self._positions]
        return np.concatenate([variables, self._known]) if self.knowns else variables

    def columns(self, nodes: Indices) -> Indices:
        """(B, c): for blocks on `nodes` (B, K), each node's variables and then the static ones."""
        dynamic = self._layout.positions(self.dynamic, nodes).reshape(len(nodes), -1)
        return np.hstack([dynamic, self._layout.positions(self.static, nodes[:, 0])])

    def spread(self, node: int, count: int) -> Floats:
        """(variables, c): maps the kernel's variables at one of a block's nodes to its columns."""
        width, static = len(self.dynamic), len(self.static)
        columns = np.r_[node * width : (node + 1) * width, count * width : count * width + static]
        return np.eye(count * width + static)[columns]
