"""Functions that work on a batch of particles, which is a few dozen tiles of `LANES` each.

One tile's draw is a long chain of instructions that wait for each other, with branches that cannot
be predicted. So each part of it is a short loop over the batch, in which the processor overlaps the
tiles. In place of a branch, the tiles that need more work are noted in a `TileSet`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hpcva.kernels import elementary
from hpcva.kernels.ir import INT, SINGLES, Code, SingleVectors, Value, Vectors

BATCH_TILES = 32  # which spread the cost of starting a loop, and keep its arrays in the first cache
_ORDINARY = 1e300  # up to which, and down to whose reciprocal, `positive_log` is right


class TileBatch(NamedTuple):
    """What a function is given besides its arguments.

    Attributes:
        size: The number of tiles, which is at most `BATCH_TILES`.
        results: The array that it is to fill.
        stream: The address of the generators' state.
    """

    code: Code
    size: Value
    results: Vectors
    stream: str

    def tiles(self) -> Iterator[Value]:
        """Write a loop over the tiles."""
        return self.code.range(self.size)

    def scratch(self) -> SingleVectors:
        """Return a new array with room for each tile."""
        return SingleVectors(self.code, self.code.allocate(f"[{BATCH_TILES} x {SINGLES}]"))


class Argument(NamedTuple):
    """A vector for each tile. With a `stride` of 0, all the tiles share one."""

    vectors: Vectors
    stride: Value

    def at(self, tile: Value) -> Value:
        return self.vectors[tile * self.stride]


class TileSet:
    """Some of a batch's tiles, as the bits of one integer. It is empty at first."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._bits = code.variable(0, INT)

    @property
    def size(self) -> Value:
        return _bit_count(self._bits.value)

    def any(self) -> Value:
        return self._bits.value > 0

    def add(self, tile: Value, lanes: Value) -> None:
        """Add a tile if any of these flags is set."""
        self._bits.value |= lanes.any().converted("zext", INT) << tile

    def __iter__(self) -> Iterator[Value]:
        """Write a loop over the tiles."""
        for _, tile in self._ranked(self._bits.value):
            yield tile

    def drain(self) -> Iterator[tuple[Value, Value]]:
        """Empty the set, and write a loop that yields the rank and the index of each former tile.

        The loop may add tiles again, for a later one.
        """
        bits = self._bits.value
        self._bits.value = 0
        return self._ranked(bits)

    def _ranked(self, bits: Value) -> Iterator[tuple[Value, Value]]:
        left = self._code.variable(bits, INT)
        for rank in self._code.range(_bit_count(bits)):
            lowered = left.value - 1
            tile = _bit_count(lowered & (left.value ^ -1))  # the zeros below the lowest one
            left.value &= lowered
            yield rank, tile


def _bit_count(bits: Value) -> Value:
    return bits.code.call("llvm.ctpop.i64", bits)


def define(code: Code, name: str, arity: int, write: Callable[..., None]) -> None:
    """Add a function to the module. `write` takes a `TileBatch` and so many `Argument`s."""
    batch = TileBatch(
        code=code,
        size=Value(code, INT, "%size"),
        results=Vectors(code, "%results"),
        stream="%stream",
    )
    arguments = [
        Argument(Vectors(code, f"%a{n}"), Value(code, INT, f"%stride{n}")) for n in range(arity)
    ]
    with code.function(f"internal void @batch_{name}({_listed(batch, arguments)}) noinline"):
        write(batch, *arguments)
        code.line("ret void")


def call(name: str, batch: TileBatch, arguments: list[Argument]) -> None:
    """Write a call of a function that `define` has added."""
    batch.code.line(f"call void @batch_{name}({_listed(batch, arguments)})")


def _listed(batch: TileBatch, arguments: list[Argument]) -> str:
    listed = [f"{batch.size}, ptr noalias {batch.results.name}, ptr noalias {batch.stream}"]
    listed += [f"ptr {argument.vectors.name}, {argument.stride}" for argument in arguments]
    return ", ".join(listed)


def apply_elementary(name: str, batch: TileBatch, *arguments: Argument) -> None:
    """Apply an elementary function. Logarithms and powers too are taken in all lanes at once."""
    elementary.define(batch.code, name)
    remaining = batch.tiles()
    if name in _OF_POSITIVE:
        unusual = TileSet(batch.code)
        _OF_POSITIVE[name](batch, unusual, *arguments)
        remaining = iter(unusual)
    for tile in remaining:
        batch.results[tile] = elementary.call(batch.code, name, [x.at(tile) for x in arguments])


def _log(batch: TileBatch, unusual: TileSet, argument: Argument) -> None:
    """Take the logarithms of 0 and of ordinary numbers, and note the tiles that have others."""
    for tile in batch.tiles():
        x = argument.at(tile)
        ordinary = (x > 1 / _ORDINARY) & (x < _ORDINARY)
        batch.results[tile] = ordinary.choose(elementary.positive_log(x), -math.inf)
        unusual.add(tile, ~(ordinary | (abs(x) <= 0)))


def _power(batch: TileBatch, unusual: TileSet, base: Argument, exponent: Argument) -> None:
    """Take powers by their logarithms, and note the tiles where that fails, as it does for 0⁰."""
    _log(batch, unusual, base)
    for tile in batch.tiles():
        log_power = exponent.at(tile) * batch.results[tile]
        batch.results[tile] = elementary.exp(log_power)
        unusual.add(tile, ~(log_power < math.inf))


_OF_POSITIVE: dict[str, Callable[..., None]] = {"log": _log, "pow": _power}
