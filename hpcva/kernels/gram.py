"""The lower triangle of the Gram matrix Jᵀ W J, which is the Gauss-Newton Hessian.

It is formed block by block, and added into whatever holds the whole matrix. A block's diagonal is
added at half its size, so the matrix's diagonal is to be doubled afterwards. That also serves an
entry off a block's diagonal whose two columns are one unknown, since that entry counts twice.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.kernels.blocks import BlockBatch, MemberRecord
from hpcva.kernels.ir import LANES, Code, Int, Ints, Offsets, Reals, Vectors
from hpcva.kernels.machine import PackedRecord, Record, Routine, aligned, offsets, pack_list
from hpcva.kernels.program import GraphProgram, SumTable

# BLAS is faster than a table for a block that is both large and fairly dense.
_BLAS_MIN_PRODUCTS = 20_000  # with fewer, the call from Python costs more than it saves
_BLAS_MIN_DENSITY = 0.15  # of a dense block's products: with fewer, BLAS mostly multiplies zeros
_PLACES_AT_A_TIME = 1 << 17  # so that listing the entries takes little memory


class _Plan(NamedTuple):
    """The entries of one block's JᵀJ, by their rows and columns among the block's variables.

    The first `own_count` entries belong to each block alone. The rest join variables that all
    blocks have in common, so they are summed over the blocks, and added to the matrix once.
    """

    rows: Indices
    columns: Indices
    factors: Floats  # a half on the diagonal, and otherwise one
    own_count: int
    tables: tuple[PackedRecord, ...]  # a `SumTable` for each of the two kinds, or none for BLAS


class Gram:
    """Forms Jᵀ W J for a batch of order 1, as `count` entries, of which several may share a place.

    W has one weight for each member. A variable that is `free` in no block is left out.
    """

    def __init__(self, batch: BlockBatch, free: Mask) -> None:
        self._batch = batch
        self.plans: list[_Plan] = []
        self._starts = [0]  # of each member's entries
        for member, program in zip(batch.members, batch.programs, strict=True):
            kept = free[member.columns].any(axis=0)
            common = (member.columns == member.columns[:1]).all(axis=0)
            plan = _plan(program, kept.tobytes(), common.tobytes())
            self.plans.append(plan)
            self._starts.append(
                self._starts[-1] + (member.count - 1) * plan.own_count + len(plan.rows)
            )
        self.count = self._starts[-1]

    def places(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield the row and the column of every entry in turn, some at a time."""
        for member, plan in zip(self._batch.members, self.plans, strict=True):
            unknowns = offsets(member.columns)
            own_rows, common_rows = np.split(plan.rows, [plan.own_count])
            own_columns, common_columns = np.split(plan.columns, [plan.own_count])
            stride = max(_PLACES_AT_A_TIME // max(plan.own_count, 1), 1)
            for start in range(0, member.count, stride):
                blocks = unknowns[start : start + stride]
                yield blocks[:, own_rows].ravel(), blocks[:, own_columns].ravel()
            yield unknowns[:1, common_rows].ravel(), unknowns[:1, common_columns].ravel()

    def add(self, derivatives: Floats, weights: Floats, matrix: Floats, slots: Indices) -> None:
        """Add each entry to the flat matrix at its slot. The slots are in the order of `places`."""
        _add_products(self._record_list, derivatives, weights, self._work, matrix, slots)
        for index, plan in enumerate(self.plans):
            if plan.tables:
                continue
            jacobians = self._batch.jacobian(index, derivatives)
            for jacobian, targets in zip(jacobians, self._slots(index, slots), strict=True):
                entries = (jacobian.T @ jacobian)[plan.rows, plan.columns]
                np.add.at(matrix, targets, weights[index] * plan.factors * entries)

    def add_exact(
        self,
        second: BlockBatch,
        derivatives: Floats,
        weights: Floats,
        matrix: Floats,
        slots: Indices,
    ) -> None:
        """Add the exact Hessian, from the derivatives of these members' batch of order 2."""
        for index, (plan, program) in enumerate(zip(self.plans, second.programs, strict=True)):
            width = second.members[index].columns.shape[1]
            _, in_plan, in_program = np.intersect1d(
                plan.rows * width + plan.columns,
                program.rows * width + program.columns,
                assume_unique=True,
                return_indices=True,
            )
            hessians = second.derivatives(index, derivatives)[:, in_program]
            entries = hessians * weights[index] * plan.factors[in_plan]
            np.add.at(matrix, self._slots(index, slots)[:, in_plan].ravel(), entries.ravel())

    def _slots(self, index: int, slots: Indices) -> Indices:
        """Return one member's slots, in the shape (blocks, entries)."""
        count = self._batch.members[index].count
        own_count = self.plans[index].own_count
        member_slots = slots[self._starts[index] : self._starts[index + 1]]
        own, common = np.split(member_slots, [count * own_count])
        repeated = np.broadcast_to(common, (count, len(common)))
        return np.hstack([own.reshape(count, own_count), repeated])

    @cached_property
    def _record_list(self) -> PackedRecord:
        records = [
            _Products.pack(
                member=self._batch.records[index],
                index=index,
                own=plan.tables[0],
                common=plan.tables[1],
                factors=plan.factors,
                start=self._starts[index],
            )
            for index, plan in enumerate(self.plans)
            if plan.tables
        ]
        return pack_list(records)

    @cached_property
    def _work(self) -> Floats:
        common_counts = [len(plan.rows) - plan.own_count for plan in self.plans if plan.tables]
        return aligned(LANES * max(common_counts, default=0))


@lru_cache(maxsize=256)
def _plan(program: GraphProgram, kept_flags: bytes, common_flags: bytes) -> _Plan:
    """Return a block's plan. The flags, one for each variable, are bytes so that they hash."""
    kept = np.frombuffer(kept_flags, dtype=bool)
    common = np.frombuffer(common_flags, dtype=bool)
    derivatives = np.flatnonzero(kept[program.columns])
    lengths = np.bincount(program.rows[derivatives])
    products = lengths @ (lengths + 1) / 2
    dense_products = len(program.values) * len(kept) ** 2 / 2
    by_table = products <= max(_BLAS_MIN_PRODUCTS, _BLAS_MIN_DENSITY * dense_products)
    if by_table:
        pairs = _product_pairs(program, derivatives, lengths)
        rows, columns = program.columns[pairs]
    else:
        pattern = np.zeros((len(program.values), len(kept)), dtype=np.float32)
        pattern[program.rows[derivatives], program.columns[derivatives]] = 1
        rows, columns = np.nonzero(np.tril(pattern.T @ pattern))

    shape = 2, len(kept), len(kept)  # the entries are sorted by their kind, row and column
    keys = np.ravel_multi_index((common[rows] & common[columns], rows, columns), shape)
    entries, product_counts = np.unique(keys, return_counts=True)
    is_common, rows, columns = np.unravel_index(entries, shape)
    own = int((is_common == 0).sum())

    tables: tuple[PackedRecord, ...] = ()
    if by_table:
        own_counts, common_counts = np.split(product_counts, [own])
        sorted_pairs = pairs.T[np.argsort(keys, kind="stable")]
        own_pairs, common_pairs = np.split(sorted_pairs, [own_counts.sum()])
        tables = (
            SumTable.from_pairs(own_counts.cumsum(), own_pairs),
            SumTable.from_pairs(common_counts.cumsum(), common_pairs),
        )
    factors = np.where(rows == columns, 0.5, 1.0)
    return _Plan(rows=rows, columns=columns, factors=factors, own_count=own, tables=tables)


def _product_pairs(program: GraphProgram, derivatives: Indices, lengths: Indices) -> Indices:
    """Return the pairs (2, products) of derivatives that share a row of J, the later one first.

    `lengths` says how many of these derivatives each row has.
    """
    by_row = offsets(derivatives[np.argsort(program.rows[derivatives], kind="stable")])
    row_starts = np.repeat(lengths.cumsum() - lengths, lengths)
    partners = np.arange(len(by_row)) - row_starts + 1  # each one's, from its row's start to itself
    second = np.arange(partners.sum()) + np.repeat(
        row_starts - partners.cumsum() + partners, partners
    )
    return np.stack([np.repeat(by_row, partners), by_row[second]])


class _Products(Record):
    """A member of the batch and its plan, as the routine sees them."""

    member: MemberRecord
    index: Int  # of the member, and so of its weight
    own: SumTable
    common: SumTable
    factors: Reals
    start: Int  # among the slots


@Routine
def _add_products(
    code: Code,
    records: Ints,
    derivatives: Vectors,
    weights: Reals,
    common_sums: Vectors,
    matrix: Reals,
    slots: Offsets,
) -> None:
    """Add the entries of members that have tables. A spare lane adds zeros to the last block."""
    for _, products in _Products.loop(code, records):
        member = products.member
        own_count = products.own.count
        weight = weights[products.index]
        for entry in code.range(products.common.count):
            common_sums[entry] = 0
        for tile in code.range(member.inputs.tiles):
            blocks = [(tile * LANES + k).smaller(member.inputs.count - 1) for k in range(LANES)]
            targets = [slots + (products.start + block * own_count) for block in blocks]
            for entry, total in products.own.evaluate(code, member.derivatives(derivatives, tile)):
                weighted = total * (weight * products.factors[entry])
                for lane in range(LANES):
                    matrix[targets[lane][entry]] += weighted[lane]
            for entry, total in products.common.evaluate(
                code, member.derivatives(derivatives, tile)
            ):
                common_sums[entry] += total
        for entry in code.range(products.common.count):
            slot = slots[products.start + member.inputs.count * own_count + entry]
            matrix[slot] += common_sums[entry].reduce() * (
                weight * products.factors[own_count + entry]
            )
