"""Which unknowns each residual depends on, which is all that decides how a factor fills."""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.machine import offsets


class Pattern(NamedTuple):
    """The rows of a Jacobian J, none empty. Row r has `columns[starts[r] : starts[r + 1]]`.

    The unknowns of a row are a clique in JᵀJ. To find the fill, it is enough to join each of them
    to the one that is eliminated first (George, Liu and Ng, 1988), so JᵀJ need not be formed.
    """

    starts: Indices
    columns: Indices

    @classmethod
    def of_batch(cls, batch: BlockBatch) -> "Pattern":
        """Return the pattern of a batch of order 1."""
        _, columns, starts = batch.places_by_row()
        # An empty row starts where the next one does.
        return cls(np.unique(starts).astype(np.intp), columns)

    def least_in_row(self, values: Indices) -> Indices:
        """Given a value for each unknown, return for each entry the least that its row has."""
        least = np.minimum.reduceat(values[self.columns], self.starts[:-1])
        return np.repeat(least, np.diff(self.starts))

    def least_nearby(self, values: Indices) -> Indices:
        """Return for each unknown the least value among it and those that share a row with it."""
        least = values.copy()
        np.minimum.at(least, self.columns, self.least_in_row(values))
        return least


def distinct_pairs(first: Indices, second: Indices) -> tuple[Indices, Indices]:
    """Return each pair of natural numbers once, sorted by the first and then by the second."""
    keys = np.left_shift(first, 32, dtype=np.int64)
    keys |= second
    keys.sort()
    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    keys = keys[is_new]
    return offsets(keys >> 32), offsets(keys & 0xFFFFFFFF)
