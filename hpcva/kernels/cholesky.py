"""The Cholesky factorisation A = L Lᵀ of a sparse matrix, in tiles of 8 × 8.

    Lᵢⱼ = (Aᵢⱼ − Σ_{k<j} Lᵢₖ Lⱼₖᵀ) Lⱼⱼ⁻ᵀ  for j < i,      Lᵢᵢ Lᵢᵢᵀ = Aᵢᵢ − Σ_{k<i} Lᵢₖ Lᵢₖᵀ

Only the tiles that fill exist. They are found panel by panel, and each panel subtracts its share of
the sums from all later columns: the right-looking supernodal order (Rothberg and Gupta, 1993).

A tile is eight vectors, its columns, so a product of tiles runs in registers at the processor's
full speed. That serves a narrow band, a border, groups that never meet, and the large fronts of
nested dissection, all with one loop. A column of tiles lies together, and begins with its diagonal
tile, whose own diagonal is held as its reciprocals.
"""

import numpy as np

from hpcva.arrays import Floats
from hpcva.kernels.ir import FLAG, INT, LANES, REAL, Code, Int, Offsets, Real, Reals, Value, Vectors
from hpcva.kernels.machine import Record, Routine, aligned, offsets, processor
from hpcva.kernels.tiling import Tiling

_TILE_INDICES = range(LANES)  # a loop over these is unrolled in the code
_BLOCK = 48  # rows of a panel's tiles that stay in the second cache while they are used


class Cholesky:
    """A symmetric matrix H with a tiling's pattern, which is factorised in place.

    A vector has an entry for each unknown that takes part, in the order of their numbers.
    """

    def __init__(self, tiling: Tiling) -> None:
        self._positions = offsets(tiling.positions)
        self._matrix = aligned(tiling.size)
        self._pattern = _TilePattern.pack(
            count=tiling.count,
            starts=offsets(tiling.starts),
            rows=offsets(tiling.rows),
            panel_count=len(tiling.panels) - 1,
            panels=offsets(tiling.panels),
            unknowns=len(self._positions),
            positions=self._positions,
            cursors=offsets(np.zeros(tiling.count)),
            permuted=aligned(tiling.count * LANES),
        )

    def cleared(self) -> Floats:
        """Return zeros, to which the next H is added at its slots, with its diagonal halved."""
        self._matrix.fill(0)
        return self._matrix

    def factorise(self, diagonal: Floats, damping: float) -> bool:
        """Replace H by the factor of H + diag(diagonal) + damping |diag(H)|.

        Return whether that matrix is positive definite. If it is not, there is no factor.
        """
        return bool(_factorise(self._pattern, self._matrix, self._checked(diagonal), damping))

    def solve(self, right: Floats) -> Floats:
        """Return the solution of L Lᵀ x = right, with the last factor."""
        solution = np.empty(len(right))
        _solve(self._pattern, self._matrix, self._checked(right), solution)
        return solution

    def _checked(self, vector: Floats) -> Floats:
        if vector.shape != self._positions.shape:  # the code would read past its end
            raise ValueError(f"expected {len(self._positions)} entries, not {vector.shape}")
        return vector


class _TilePattern(Record):
    """The factor's tiles in compressed columns, as `Tiling` has them."""

    count: Int
    starts: Offsets
    rows: Offsets
    panel_count: Int
    panels: Offsets
    unknowns: Int
    positions: Offsets
    cursors: Offsets  # workspace: for each column, the latest tile that a panel has updated
    permuted: Vectors  # workspace: a vector in the order of elimination

    def permute(self, code: Code, vector: Reals, padding: float) -> None:
        """Copy a vector to `permuted`, with `padding` in the places that no unknown takes."""
        for row in code.range(self.count):
            self.permuted[row] = padding
        for unknown in code.range(self.unknowns):
            self.permuted.reals[self.positions[unknown]] = vector[unknown]


@Routine
def _factorise(
    code: Code, pattern: _TilePattern, tiles: Vectors, diagonal: Reals, damping: Real
) -> Value:
    """Factorise in place. Return 1, or else 0 as soon as a pivot is not positive."""
    pattern.permute(code, diagonal, padding=1.0)
    for column in code.range(pattern.count):
        tile = (tiles + pattern.starts[column] * LANES).reals
        for k in _TILE_INDICES:
            entry = 2 * tile[k * LANES + k]
            tile[k * LANES + k] = entry + (damping * abs(entry) + pattern.permuted[column][k])
    definite = code.variable(1, FLAG)
    for index in code.range(pattern.panel_count):
        with code.when(definite.value):
            definite.value = _Panel(code, pattern, tiles, index).eliminate()
    return definite.value.choose(code.literal(REAL, 1), 0)


class _Panel:
    """Writes the code for a panel's columns. A row is named by its tile in the first of them."""

    def __init__(self, code: Code, pattern: _TilePattern, tiles: Vectors, index: Value) -> None:
        self._code = code
        self._pattern = pattern
        self._tiles = tiles
        self._first = pattern.panels[index]
        self._end = pattern.panels[index + 1]
        self._top = pattern.starts[self._first]
        self._bottom = pattern.starts[self._first + 1]

    def eliminate(self) -> Value:
        """Finish the panel and update later columns. Return whether every pivot was positive."""
        code = self._code
        pattern = self._pattern
        definite = code.variable(1, FLAG)
        for block in code.range((self._bottom - self._top + (_BLOCK - 1)) / _BLOCK):
            start = self._top + block * _BLOCK
            stop = (start + _BLOCK).smaller(self._bottom)
            for j in code.range(self._top, stop):
                column = pattern.rows[j]
                with code.when(j >= start):
                    pattern.cursors[column] = pattern.starts[column]
                with code.when(j > self._top):
                    self._update(j, start.larger(j), stop)
                with code.when(column < self._end):
                    pivot = self._tile(j, column).reals
                    with code.when(j >= start):
                        definite.value &= _factorise_tile(code, pivot)
                    for i in code.range(start.larger(j + 1), stop):
                        _triangular_solve(code, self._tile(i, column), pivot)
        return definite.value

    def _tile(self, row: Value, column: Value) -> Vectors:
        """Return a tile of the panel. Its columns all end in the same rows."""
        return self._tiles + (self._pattern.starts[column + 1] - self._bottom + row) * LANES

    def _update(self, j: Value, start: Value, stop: Value) -> None:
        """Subtract the panel's products from the tiles (i, j), for i in a range of its rows."""
        code = self._code
        pattern = self._pattern
        column = pattern.rows[j]
        cursor = code.variable(pattern.cursors[column], INT)

        def target(i: Value) -> Vectors:
            with code.while_loop(lambda: pattern.rows[cursor.value] < pattern.rows[i]):
                cursor.value += 1
            return self._tiles + cursor.value * LANES

        # The registers accumulate so many tiles at once, and so many of the columns of each.
        heights, width = ((3, 1), LANES) if "+avx512f" in processor()[1] else ((1,), LANES // 2)
        i = code.variable(start, INT)
        for height in heights:
            for _ in code.range((stop - i.value) / height):
                targets = [target(i.value + below) for below in range(height)]
                for lane in range(0, LANES, width):
                    self._subtract_products(targets, i.value, j, range(lane, lane + width))
                i.value += height
        pattern.cursors[column] = cursor.value

    def _subtract_products(self, targets: list[Vectors], i: Value, j: Value, lanes: range) -> None:
        """Subtract Σₖ Lᵢₖ Lⱼₖᵀ from some columns of the tiles in row i and the next ones."""
        code = self._code
        totals = [{lane: code.variable(0) for lane in lanes} for _ in targets]
        for column in code.range(self._first, self._end.smaller(self._pattern.rows[j])):
            left = self._tile(i, column)
            right = self._tile(j, column).reals
            for k in _TILE_INDICES:
                factors = [left[below * LANES + k] for below in range(len(targets))]
                for lane in lanes:
                    multiplier = right[k * LANES + lane]
                    for factor, sums in zip(factors, totals, strict=True):
                        sums[lane].value = code.fma(factor, multiplier, sums[lane].value)
        for tile, sums in zip(targets, totals, strict=True):
            for lane in lanes:
                tile[lane] -= sums[lane].value


def _triangular_solve(code: Code, tile: Vectors, factor: Reals) -> None:
    """Multiply a tile from the right by L⁻ᵀ, where L is a factorised diagonal tile."""
    columns = [tile[j] for j in _TILE_INDICES]
    for k in _TILE_INDICES:
        solved = columns[k] * factor[k * LANES + k]
        tile[k] = solved
        for j in range(k + 1, LANES):
            columns[j] = code.fma(-solved, factor[k * LANES + j], columns[j])


def _factorise_tile(code: Code, tile: Reals) -> Value:
    """Factorise a diagonal tile by outer products. Return whether every pivot was positive."""
    entries = {(i, j): tile[j * LANES + i] for j in _TILE_INDICES for i in range(j, LANES)}
    definite = code.literal(FLAG, 1)
    for k in _TILE_INDICES:
        definite &= entries[k, k] > 0
        inverse = 1 / entries[k, k]  # the next pivot waits for this alone, and not for the root
        inverse_root = code.intrinsic("sqrt", inverse)
        tile[k * LANES + k] = inverse_root
        for i in range(k + 1, LANES):
            scaled = entries[i, k] * inverse_root
            multiplier = -entries[i, k] * inverse
            tile[k * LANES + i] = scaled
            for j in range(k + 1, i + 1):
                entries[i, j] = code.fma(multiplier, entries[j, k], entries[i, j])
    return definite


@Routine
def _solve(
    code: Code, pattern: _TilePattern, tiles: Vectors, right: Reals, solution: Reals
) -> None:
    """Solve L Lᵀ x = right."""
    pattern.permute(code, right, padding=0.0)
    _forward_substitute(code, pattern, tiles, pattern.permuted)
    _back_substitute(code, pattern, tiles, pattern.permuted)
    for unknown in code.range(pattern.unknowns):
        solution[unknown] = pattern.permuted.reals[pattern.positions[unknown]]


def _forward_substitute(code: Code, pattern: _TilePattern, tiles: Vectors, x: Vectors) -> None:
    """Replace x by L⁻¹ x, column by column."""
    for column in code.range(pattern.count):
        first = pattern.starts[column]
        solved = _substitute_tile(code, x[column], (tiles + first * LANES).reals, transposed=False)
        x[column] = code.vector(solved)
        for index in code.range(first + 1, pattern.starts[column + 1]):
            tile = tiles + index * LANES
            total = x[pattern.rows[index]]
            for k in _TILE_INDICES:
                total = code.fma(tile[k], -solved[k], total)
            x[pattern.rows[index]] = total


def _back_substitute(code: Code, pattern: _TilePattern, tiles: Vectors, x: Vectors) -> None:
    """Replace x by L⁻ᵀ x, column by column from the last."""
    for column in code.reversed_range(pattern.count):
        first = pattern.starts[column]
        last = pattern.starts[column + 1] - 1
        totals = [code.variable(0) for _ in _TILE_INDICES]
        for step in code.range(last - first):  # upward, so that the memory is read in one direction
            tile = tiles + (last - step) * LANES
            solved = x[pattern.rows[last - step]]
            for k in reversed(_TILE_INDICES):
                totals[k].value = code.fma(tile[k], solved, totals[k].value)
        remainder = x[column] - _horizontal_sums([total.value for total in totals])
        factor = (tiles + first * LANES).reals
        x[column] = code.vector(_substitute_tile(code, remainder, factor, transposed=True))


def _substitute_tile(code: Code, right: Value, factor: Reals, transposed: bool) -> list[Value]:
    """Solve with a diagonal tile or its transpose, and return the solution's lanes."""
    order = _TILE_INDICES[::-1] if transposed else _TILE_INDICES
    x = [right[k] for k in _TILE_INDICES]
    for done, k in enumerate(order, 1):
        x[k] = x[k] * factor[k * LANES + k]
        for i in order[done:]:
            x[i] = code.fma(-x[k], factor[min(i, k) * LANES + max(i, k)], x[i])
    return x


def _horizontal_sums(vectors: list[Value]) -> Value:
    """Return the vector whose lane k is the sum of vector k's lanes."""
    even = range(0, 2 * LANES, 2)
    odd = range(1, 2 * LANES, 2)
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [a.shuffle(b, even) + a.shuffle(b, odd) for a, b in pairs]
    return vectors[0]
