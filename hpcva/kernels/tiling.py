"""The symbolic Cholesky factorisation: which tiles of 8 × 8 fill, and where each entry lies."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from hpcva.arrays import Indices
from hpcva.kernels.ir import LANES
from hpcva.kernels.machine import offsets
from hpcva.kernels.pattern import Pattern, distinct_pairs

_TILE_SIZE = LANES * LANES
_WIDEST = 16  # columns in a panel: a row of its tiles then stays in the first cache
_ZEROS = 0.06  # the share of a panel's tiles that may be there only to make its columns alike


class Tiling:
    """The pattern of the Cholesky factor of JᵀJ, given that of J.

    The `segments` hold the unknowns that take part, in the order of their elimination. No tile
    straddles two segments: each is padded at its start. `positions` has each of those unknowns'
    place in the padded order.

    There are `count` columns of tiles. The tiles lie column by column, from `starts` and at `rows`,
    in a flat array of this `size`, whose last number takes the entries that are left out. From each
    of `panels` to the next, every column has the rows of the one before, less its first.
    """

    def __init__(self, pattern: Pattern, segments: Sequence[Indices], unknowns: int) -> None:
        ends = np.cumsum([len(segment) + -len(segment) % LANES for segment in segments])
        self.count = int(ends[-1]) // LANES
        self._left_out = self.count * LANES  # the position of an unknown that takes no part
        self._position = np.full(unknowns, self._left_out, dtype=np.int32)
        for segment, end in zip(segments, ends, strict=True):
            self._position[segment] = np.arange(end - len(segment), end)
        self.positions = self._position[self._position != self._left_out]

        tile = self._position // LANES
        columns, rows = distinct_pairs(pattern.least_in_row(tile), tile[pattern.columns])
        kept = rows < self.count
        self.panels = [0]
        filled = []
        for width, panel_rows in _panels(columns[kept], rows[kept], self.count):
            self.panels.append(self.panels[-1] + width)
            filled += [panel_rows[skipped:] for skipped in range(width)]
        self.starts = np.cumsum([0, *map(len, filled)])
        self.rows = np.concatenate([offsets([]), *filled])
        self.size = len(self.rows) * _TILE_SIZE + 1

    def slots(self, places: Iterable[tuple[Indices, Indices]]) -> Indices:
        """Return the index in the flat array of each entry of JᵀJ, on either side of its diagonal.

        The entries' rows and columns come some at a time.
        """
        if self.size > np.iinfo(np.int32).max:
            raise MemoryError("the Hessian's factor would take more than 16 GB")
        tiles = np.repeat(np.arange(self.count) * self.count, np.diff(self.starts)) + self.rows
        parts = []
        for rows, columns in places:
            first = self._position[rows]
            second = self._position[columns]
            row = np.maximum(first, second)
            column = np.minimum(first, second)
            tile = tiles.searchsorted(column // LANES * np.int64(self.count) + row // LANES)
            within = (column & (LANES - 1)) * LANES + (row & (LANES - 1))  # & is a faster % here
            slots = np.where(row == self._left_out, self.size - 1, tile * _TILE_SIZE + within)
            parts.append(offsets(slots))
        return np.concatenate(parts)


def _panels(columns: Indices, rows: Indices, count: int) -> Iterator[tuple[int, Indices]]:
    """Yield the width and the rows of each panel, given the matrix's tiles by column.

    A column passes its rows on to its parent in the elimination tree, which is its first row below
    the diagonal (Liu, 1990). The parent joins the panel if it is next, and adds few rows to it:
    a panel is a relaxed supernode (Ashcraft and Grimes, 1989).
    """
    own = [rows[a:b] for a, b in pairwise(columns.searchsorted(np.arange(count + 1)).tolist())]
    passed_on: dict[int, set[int]] = {}
    first = 0
    while first < count:
        panel = passed_on.pop(first, set())
        panel.update([first], own[first].tolist())
        end = first + 1
        zeros = 0
        while end in panel and end - first < _WIDEST:
            added = passed_on.get(end, set()).union(own[end].tolist()) - panel
            zeros += len(added) * (end - first)
            if zeros > _ZEROS * len(panel) * (end - first + 1):
                break
            panel |= added
            passed_on.pop(end, None)
            end += 1
        ordered = sorted(panel)
        if below := ordered[end - first :]:
            passed_on.setdefault(below[0], set()).update(below)
        yield end - first, offsets(ordered)
        first = end
