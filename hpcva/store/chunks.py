"""The chunk files of one Zarr array, read and written directly.

Zarr would read a missing chunk as its fill value, and rewrite a whole chunk for each result.
Chunks here are uncompressed, and each holds whole records: all the values at one place of the
array's `leading` dimensions.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import VLenUTF8

from hpcva.arrays import Indices, Mask
from hpcva.store.folder import Folder

Key = tuple[int, ...]  # a chunk's place along the leading dimensions
Region = tuple[slice, ...]


@dataclass(frozen=True)
class Chunk:
    """A chunk as it was found. Records that its file lacks read as the fill value."""

    key: Key
    name: str  # of its file
    region: Region  # of the array
    within: Region  # of the chunk, which may reach past the array's end
    raw: bytes | None
    values: np.ndarray
    present: Mask  # for each record
    fault: str | None  # that its file shows on sight


class ChunkedArray:
    def __init__(
        self, folder: Folder, name: str, metadata: Mapping[str, Any], leading: int
    ) -> None:
        self._folder, self.name = folder, name
        shape, chunks = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
        self.grid: tuple[int, ...] = tuple(shape[:leading])
        self._record: tuple[int, ...] = tuple(shape[leading:])
        self._lengths: tuple[int, ...] = tuple(chunks[:leading])
        self.is_text = metadata["data_type"] == "string"
        self._dtype = np.dtype(object if self.is_text else metadata["data_type"]).newbyteorder("<")
        self.fill = np.array(metadata["fill_value"]).astype(self._dtype)
        self._record_bytes = self._dtype.itemsize * math.prod(self._record)

    def chunks(self) -> Iterator[Chunk]:
        """An array without values has none."""
        counts = [math.ceil(a / b) for a, b in zip(self.grid, self._lengths, strict=True)]
        if self._record_bytes:
            yield from map(self._load, np.ndindex(*counts))

    def read(self, places: Indices) -> np.ndarray:
        """(*places.shape, *record): the records at flat places of the grid."""
        found = self.blank(places.size)
        if found.size:
            at, lengths = np.unravel_index(places.ravel(), self.grid), self._lengths
            chunk, within = np.divmod(at, np.array(lengths)[:, None])
            keys, which = np.unique(chunk, axis=1, return_inverse=True)
            offsets = np.asarray(np.ravel_multi_index(within, lengths))
            for number, key in enumerate(keys.T.tolist()):
                wanted = offsets[which == number]
                first = 0 if self.is_text else int(wanted.min())
                count = math.prod(lengths) if self.is_text else int(wanted.max()) + 1 - first
                size = -1 if self.is_text else count * self._record_bytes
                raw = self._folder.read(self._file(key), first * self._record_bytes, size)
                found[which == number] = self._decode(raw, count)[0][wanted - first]
        found = found.reshape(places.shape + self._record)
        return found.astype(np.dtypes.StringDType()) if self.is_text else found

    def read_all(self) -> np.ndarray:
        return self.read(np.arange(math.prod(self.grid)).reshape(self.grid))

    def records(self, values: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Values, in the very form in which they are stored."""
        if self.is_text:
            values = [str(text).encode(errors="replace").decode() for text in values]
        return np.array(values, dtype=self._dtype).reshape(len(values), *self._record)

    def checksums(self, records: np.ndarray, salt: int) -> list[int]:
        """One for each record, and never 0."""
        if self.is_text:
            return [zlib.crc32(text.encode(), salt) or 1 for text in records]
        size, raw = self._record_bytes, memoryview(records.tobytes())
        return [zlib.crc32(raw[i * size : (i + 1) * size], salt) or 1 for i in range(len(records))]

    def write(self, first: tuple[int, ...], records: np.ndarray) -> None:
        """Store records that follow one another along the last leading dimension."""
        position = list(first)
        while records.size:
            key, within = zip(*map(divmod, position, self._lengths), strict=True)
            some, name = records[: self._lengths[-1] - within[-1]], self._file(key)
            offset = int(np.ravel_multi_index(within, self._lengths))
            if not self.is_text:
                if name not in self._folder:
                    self.store(key, self.blank(*self._lengths))
                self._folder.write(name, offset * self._record_bytes, some.tobytes())
            elif any(some):
                values = self._load(key).values
                values.flat[offset : offset + len(some)] = some
                self.store(key, values)
            records = records[len(some) :]
            position[-1] += len(some)

    def write_all(self, values: np.ndarray) -> None:
        for chunk in self.chunks():
            whole = self.blank(*self._lengths)
            whole[chunk.within] = values[chunk.region]
            self.store(chunk.key, whole)

    def store(self, key: Key, values: np.ndarray) -> None:
        self._folder.replace(self._file(key), self.encode(values))

    def only(self, chunk: Chunk, kept: Mask) -> np.ndarray:
        """A chunk's values, with the fill value in all but the records of the grid to be kept."""
        values = self.blank(*self._lengths)
        values[chunk.within][kept[chunk.region]] = chunk.values[chunk.within][kept[chunk.region]]
        return values

    def encode(self, values: np.ndarray) -> bytes:
        return bytes(VLenUTF8().encode(values.ravel())) if self.is_text else values.tobytes()

    def _load(self, key: Key) -> Chunk:
        count, name = math.prod(self._lengths), self._file(key)
        raw = self._folder.read(name)
        values, present = self._decode(raw, count)
        fault: str | None
        if raw is None:
            fault = "is missing"
        elif present < count:
            fault = "cannot be decoded" if self.is_text else "is cut short"
        else:
            fault = None if self.is_text or len(raw) == values.nbytes else "is too long"
        spans = [
            (k * length, min(length, end - k * length))
            for k, length, end in zip(key, self._lengths, self.grid, strict=True)
        ]
        return Chunk(
            key,
            name,
            region=tuple(slice(start, start + size) for start, size in spans),
            within=tuple(slice(size) for _, size in spans),
            raw=raw,
            values=values.reshape(*self._lengths, *self._record),
            present=(np.arange(count) < present).reshape(self._lengths),
            fault=fault,
        )

    def _decode(self, raw: bytes | None, count: int) -> tuple[np.ndarray, int]:
        """`count` records, and how many of them the bytes hold."""
        values, raw = self.blank(count), raw or b""
        if self.is_text:
            try:
                if raw[:4] != count.to_bytes(4, "little"):
                    raise ValueError("another number of texts")
                return VLenUTF8().decode(raw), count
            except (ValueError, SystemError):
                return values, 0
        present = min(len(raw) // self._record_bytes, count)
        stored = np.frombuffer(raw, self._dtype, present * math.prod(self._record))
        stored = stored.view(np.uint8) != 0 if self._dtype.kind == "b" else stored
        values[:present] = stored.reshape(present, *self._record)
        return values, present

    def blank(self, *shape: int) -> np.ndarray:
        return np.full((*shape, *self._record), self.fill, self._dtype)

    def _file(self, key: Sequence[int]) -> str:
        return ".".join(map(str, [f"{self.name}/c", *key, *[0] * len(self._record)]))
