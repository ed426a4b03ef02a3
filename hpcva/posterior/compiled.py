"""Some terms as machine code, with the patterns of their Jacobian and their Hessian."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcva.arrays import Indices, Rows, sparse_rows
from hpcva.kernels.assembly_tree import AssemblyTree
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.gram import Gram
from hpcva.kernels.machine import offsets
from hpcva.kernels.pattern import Pattern
from hpcva.kernels.tiling import Tiling
from hpcva.posterior.elimination import Elimination, cheapest_order
from hpcva.posterior.term import Term
from hpcva.simulate.layout import Layout

_KEPT_ORDERS = 8  # more than one fit and its summary use
_orders: dict[bytes, Elimination] = {}  # by the `structure` of the terms


class CompiledTerms:
    """All that depends on the terms' structure alone, and not on their weights or on z."""

    def __init__(self, layout: Layout, terms: Sequence[Term]) -> None:
        self.layout = layout
        self.terms = terms
        self._batches: dict[int, BlockBatch] = {}

    def on(self, layout: Layout) -> "CompiledTerms":
        """Return the same code for a layout that differs only in which unknowns are free."""
        other = CompiledTerms(layout, self.terms)
        other._batches = self._batches
        return other

    def batch(self, order: int) -> BlockBatch:
        """Return the code that gives all the residuals, with their derivatives of this order."""
        if order not in self._batches:
            members = [term.blocks for term in self.terms]
            self._batches[order] = BlockBatch(members, self.layout.size, order)
        return self._batches[order]

    @cached_property
    def places(self) -> tuple[Indices, ...]:
        """Where each residual and each entry of the Jacobian is: see `BlockBatch.places`."""
        return self.batch(1).places()

    @cached_property
    def term_of_residual(self) -> Indices:
        sizes = [term.blocks.count * len(term.blocks.outputs) for term in self.terms]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def rows_of(self) -> dict[Term, slice]:
        """Where each term's residuals lie among all, which is block after block."""
        edges = np.searchsorted(self.term_of_residual, np.arange(len(self.terms) + 1)).tolist()
        return dict(zip(self.terms, map(slice, edges, edges[1:]), strict=False))

    @cached_property
    def derivative_places(self) -> Rows:
        """The Jacobian's pattern, whose values are its entries' places in the flat derivatives."""
        return sparse_rows(*self.batch(1).places_by_row(), self.layout.size)

    @cached_property
    def assembly_tree(self) -> AssemblyTree:
        """The fronts of the Jacobian's QR factor, in the free unknowns."""
        free = self.layout.free
        supernodes = [places[free[places]] for places in self.elimination.supernodes]
        return AssemblyTree(self.derivative_places, supernodes)

    @cached_property
    def gram(self) -> Gram:
        """The code that forms JᵀJ in the free unknowns."""
        return Gram(self.batch(1), self.layout.free)

    def pattern(self) -> Pattern:
        """Return the unknowns of each residual, fixed ones too."""
        return Pattern.of_batch(self.batch(1))

    @cached_property
    def structure(self) -> bytes:
        """A digest of the blocks' patterns. Terms that differ only in their formulas share it."""
        layout = self.layout
        batch = self.batch(1)
        parts = [np.r_[layout.size, layout.width, layout.own, layout.nodes.last]]
        for member, program in zip(batch.members, batch.programs, strict=True):
            sizes = np.r_[member.columns.shape, len(program.rows)]
            parts += [sizes, member.columns, program.rows, program.columns]
        return hashlib.sha256(b"".join(offsets(part).tobytes() for part in parts)).digest()

    @cached_property
    def elimination(self) -> Elimination:
        """The order in which a factorisation of these terms eliminates the unknowns."""
        if self.structure not in _orders:
            if len(_orders) >= _KEPT_ORDERS:
                _orders.clear()
            _orders[self.structure] = cheapest_order(self.layout, self.pattern())
        return _orders[self.structure]

    def tiling(self) -> Tiling:
        """Return the pattern of the Hessian's Cholesky factor, in the free unknowns."""
        return Tiling(self.pattern(), self.elimination.segments(self.layout), self.layout.size)

    def sparsity(self) -> tuple[Indices, Indices]:
        """Return the row and column of each entry of the Hessian's lower triangle.

        Entries that repeat add up, and those of a fixed unknown may be missing.
        """
        first, second = map(np.concatenate, zip(*self.gram.places(), strict=True))
        return np.maximum(first, second), np.minimum(first, second, out=second)

    @cached_property
    def slots(self) -> tuple[Indices, Indices]:
        """A slot of its own for each of those entries, and the slots that are on the diagonal."""
        diagonal = np.flatnonzero(np.equal(*self.sparsity()))
        return np.arange(self.gram.count, dtype=np.int32), diagonal
