"""Evaluate SymPy's expressions, and their Jacobian, at many points together."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.kernels.blocks import BlockBatch, Blocks
from hpcva.kernels.graph import Graph, Node

# A batch for fewer numbers than this is kept, since setting it up takes longer than a call.
_SMALL_BATCH = 2_000


def pointwise_batch(outputs: Sequence[Node], shape: tuple[int, ...], order: int) -> BlockBatch:
    """Return a batch that reads a flattened array of this shape, which is (variables, points).

    Any knowns of the outputs' graph are zero.
    """
    variables, points = shape
    columns = np.arange(variables * points).reshape(shape).T
    knowns = np.zeros((outputs[0].graph.counts["known"], points))
    return BlockBatch([Blocks(outputs, columns, knowns)], columns.size, order)


class Kernel:
    """Some expressions as machine code, with their derivatives by the `variables`.

    The `arguments` of a call have a row for each variable and then for each known, and a column
    for each point. `looped` is as for a `Graph`.
    """

    def __init__(
        self,
        expressions: Sequence[sympy.Expr],
        variables: Sequence[str],
        knowns: Sequence[str],
        looped: bool = False,
    ) -> None:
        graph = Graph(looped=looped)
        inputs = {name: graph.input("variable") for name in (*variables, *knowns)}
        self._outputs = graph.trace(expressions, inputs.__getitem__)
        self._variable_count = len(variables)
        self._batches: dict[tuple, BlockBatch] = {}

    def values(self, arguments: Floats) -> Floats:
        """Return the values, of shape (points, expressions)."""
        if not self._outputs:
            return np.empty((arguments.shape[1], 0))
        batch = self._batch(arguments.shape, order=0)
        return batch.values(0, batch(arguments.ravel()).values)

    def jacobian(self, arguments: Floats) -> Floats:
        """Return the derivatives, of shape (points, expressions, variables)."""
        batch = self._batch(arguments.shape, order=1)
        jacobian = batch.jacobian(0, batch(arguments.ravel()).derivatives)
        return jacobian[:, :, : self._variable_count]

    def _batch(self, shape: tuple[int, ...], order: int) -> BlockBatch:
        if (shape, order) in self._batches:
            return self._batches[shape, order]
        expected = self._outputs[0].graph.counts["variable"]
        if shape[0] != expected:
            raise ValueError(f"expected {expected} arguments, not {shape[0]}")
        batch = pointwise_batch(self._outputs, shape, order)
        if shape[0] * shape[1] < _SMALL_BATCH:
            self._batches[shape, order] = batch
        return batch


@lru_cache(maxsize=256)
def kernel_for(
    expressions: tuple[sympy.Expr, ...], variables: tuple[str, ...], knowns: tuple[str, ...]
) -> Kernel:
    """Return a kernel that is shared by every task of this process with the same expressions."""
    return Kernel(expressions, variables, knowns)
