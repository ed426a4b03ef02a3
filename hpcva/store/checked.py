"""The arrays of an audited store, and its files as Zarr is given them.

They are read lazily, perhaps long after the audit. So each chunk is checked again as it is
read, and shows the store as it stood then: with its shapes, and blank where it had no result.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcva.arrays import Mask
from hpcva.errors import InputError
from hpcva.store.audit import checksums_in
from hpcva.store.checksums import array_checksum, record_checksums
from hpcva.store.chunks import Chunk, Key
from hpcva.store.contents import Contents
from hpcva.store.metadata import ROOT, SPARE, node_files, nodes

if TYPE_CHECKING:
    from zarr.storage import MemoryStore


class CheckedFiles(Mapping[str, Any]):
    """A mapping from the names of a store's files to buffers of their checked content.

    Args:
        contents: The store's arrays.
        done: The results that were whole and marked when it was audited.
        checksums: Their checksums, along the index and the fields.
        complaint: Makes the message for the user from a description of some damage.
    """

    def __init__(
        self, contents: Contents, done: Mask, checksums: np.ndarray, complaint: Callable[[str], str]
    ) -> None:
        self._contents = contents
        self._done = done
        self._checksums = dict(zip(contents.fields, np.moveaxis(checksums, -1, 0), strict=True))
        self._complaint = complaint
        self._metadata = node_files(contents.document)
        self._arrays = {**contents.fixed, **contents.fields, "done": contents.done}

    def as_zarr(self) -> "MemoryStore":
        from zarr.storage import MemoryStore

        return MemoryStore(self, read_only=True)  # type: ignore[arg-type]

    def read_array(self, name: str) -> np.ndarray:
        """Return a whole array, with blanks for the results that were not done."""
        array = self._arrays[name]
        if name == "done":
            return self._done.copy()
        if name in self._contents.fixed:
            values = self._checked_fixed(name)
        else:
            values = array.join(self._checked_chunk(name, key) for key in array.chunk_keys())
            values[~self._done] = array.blank()
        return values.astype(np.dtypes.StringDType()) if array.is_text else values

    def read_result(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        """Return the numbers of one result that is done, without reading the rest of its chunk."""
        records = self._contents.fields[name].read_record(index)
        checksums = record_checksums(records, self._contents.checks["salt"])
        self._require(checksums[0] == self._checksums[name][index], name)
        return records[0, ...]

    def __getitem__(self, file: str) -> Any:
        from zarr.buffer.cpu import Buffer

        content = self._content(file)
        if content is None:
            raise KeyError(file)
        return Buffer.from_bytes(content)

    def __iter__(self) -> Iterator[str]:
        yield from self._metadata
        for array in self._arrays.values():
            yield from map(array.file, array.chunk_keys())
        for name, node in nodes(self._contents.document).items():
            if node["node_type"] == "array" and name not in self._arrays:
                files = self._contents.folder.walk(name)
                yield from (file for file in files if file not in self._metadata)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the files, since an open folder cannot be sent to another process."""
        return dict, (list(self.items()),)

    def _content(self, file: str) -> bytes | None:
        if file in self._metadata:
            return json.dumps(self._metadata[file]).encode()
        name, _, numbers = file.rpartition("/c.")
        if name not in self._arrays:  # what a user has added is not checked
            return self._contents.folder.read(file)
        array = self._arrays[name]
        key = tuple(map(int, numbers.split(".")))[: len(array.grid)]
        if name == "done":
            return array.encode(key, self._done[array.region(key)])
        if name in self._contents.fixed:
            return array.encode(key, self._checked_fixed(name)[array.region(key)])
        return array.encode_only(self._checked_chunk(name, key), self._done)

    def _checked_fixed(self, name: str) -> np.ndarray:
        values = self._contents.fixed[name].read_all()
        self._require(array_checksum(values) == self._contents.checks["fixed"][name], name)
        return values

    def _checked_chunk(self, name: str, key: Key) -> Chunk:
        chunk = self._contents.fields[name].load(key)
        checksums = checksums_in(chunk, self._done, self._contents.checks["salt"])
        matches = checksums == self._checksums[name][chunk.region]
        self._require(matches[self._done[chunk.region]].all(), name)
        return chunk

    def _require(self, unchanged: bool | np.bool_, name: str) -> None:
        """Raise InputError if the store is gone, or unless an array that was read is unchanged."""
        folder = self._contents.folder
        if ROOT not in folder and SPARE not in folder:
            raise InputError(
                f"{self._contents.path}: this store has been replaced or removed since it was "
                "opened. Load what you need first, or give each run its own name."
            )
        if not unchanged:
            raise InputError(
                self._complaint(f"the store is damaged: {name} changed as it was read")
            )
