"""Fill a store, such that neither a kill nor a power loss leaves a result marked that is not whole.

Results are held until there are enough to be worth a write: large fields briefly, and small ones
and checksums for longer. About once a second all are written and forced to the disk, and only then
marked `done`.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import cast

import numpy as np

from hpcva.arrays import Indices
from hpcva.errors import HpcvaError
from hpcva.search.rung import Search
from hpcva.store.checkpoints import checkpoint_file, encode_checkpoint
from hpcva.store.chunks import ChunkedArray
from hpcva.store.claim import Claim
from hpcva.store.contents import Contents
from hpcva.store.drafts import Drafts
from hpcva.store.packing import LARGE, Column, PackedResults, Packer, Record
from hpcva.store.reader import Store

_SHORTEST_WAIT = 0.5  # seconds between commits, which is what a kill may lose
_LONGEST_WAIT = 10.0  # seconds between commits, however slow the disk is
_COMMIT_SHARE = 0.02  # of rank 0's time, within those limits
_CHECKPOINT_SHARE = 0.1  # of rank 0's time, at most
_LARGE_HELD = 1 << 19  # bytes of results, so few that they are written from the processor's cache
_SMALL_HELD = 4 << 20  # bytes of small fields, so many that their writes join up

_Batch = tuple[tuple[int, ...], Sequence[int], list[Column]]  # a first index, offsets and columns


class Writer:
    """The one writer of a store. Without a claim the store lacks nothing, and nothing is written.

    Attributes:
        store: The store as it was found, once mended, or as it was last revised.
        packer: The function with which any rank makes results ready for it.
        advanced: Whether the next job would start further on than this one did.
    """

    def __init__(self, store: Store, claim: Claim | None) -> None:
        contents = store.contents
        dtypes = {name: array.dtype.str for name, array in contents.fields.items()}
        self.packer = Packer(dtypes, contents.checks["salt"])
        self.advanced = False
        self._claim = claim
        self._open(store)
        self._result_bytes = sum(array.record_bytes for array in contents.columns)
        self._small_bytes = sum(array.record_bytes for array in self._small.values())
        self._unwritten: list[_Batch] = []
        self._unwritten_results = 0
        self._half_written: list[_Batch] = []  # the small fields, once the large ones are written
        self._half_written_results = 0
        self._unmarked: list[Indices] = []  # the flat places of results that are written
        self._checkpoints = set(store.unfinished)
        self._next_commit = 0.0
        self._next_checkpoint = 0.0
        self._broken = False  # whether a write was cut short

    def _open(self, store: Store) -> None:
        self.store = store
        self._contents = store.contents
        self._small: dict[int, ChunkedArray] = {}  # by column
        self._large: dict[int, Drafts] = {}
        for column, array in enumerate(self._contents.columns):
            if array.record_bytes < LARGE:
                self._small[column] = array
            else:
                self._large[column] = Drafts(self._contents.folder, array)

    def write(
        self, first: tuple[int, ...], results: PackedResults | Sequence[Record | None]
    ) -> None:
        """Store results that follow one another along the last dimension of the index.

        None stands for one that the store has already.
        """
        packed = results if isinstance(results, PackedResults) else self.packer(results)
        if not packed.offsets:
            return
        if not (self.advanced or self._unwritten or self._half_written or self._unmarked):
            self._next_commit = 0.0  # the first results do not wait
        self._unwritten.append((first, packed.offsets, packed.columns))
        self._unwritten_results += len(packed.offsets)
        if self._unwritten_results * self._result_bytes > _LARGE_HELD:
            with self._writing():
                self._write_large()
                if self._half_written_results * self._small_bytes > _SMALL_HELD:
                    self._write_small()

    def checkpoint(self, index: tuple[int, ...], search: Search, last: bool) -> None:
        """Save a task's search. On a slow disk some are passed over, but never its `last`."""
        began = time.monotonic()
        if began < self._next_checkpoint and not last:
            return
        name = checkpoint_file(index)
        with self._writing():
            self._contents.folder.replace(name, encode_checkpoint(self._contents, index, search))
        self._next_checkpoint = began + (time.monotonic() - began) / _CHECKPOINT_SHARE
        self._checkpoints.add(name)
        self.advanced |= not search.incumbents  # from which no job goes on

    def attend(self) -> None:
        """Commit if that is due. This is to be called often."""
        began = time.monotonic()
        if began > self._next_commit:
            self.commit()
            spent = time.monotonic() - began
            wait = min(max(spent / _COMMIT_SHARE, _SHORTEST_WAIT), _LONGEST_WAIT)
            self._next_commit = began + spent + wait

    def commit(self) -> None:
        """Write all the results that are held, force them to the disk, and then mark them."""
        if self._claim is None:
            return
        folder = self._contents.folder
        with self._writing():
            self._write_large()
            self._write_small()
            for drafts in self._large.values():
                drafts.complete()
            folder.sync()
            self._claim.confirm()  # that may have taken a while
            for drafts in self._large.values():
                drafts.publish()
            if self._unmarked:
                folder.sync()
                self._claim.confirm()
                self._mark(np.sort(np.concatenate(self._unmarked)))

    def revise(self, change: Callable[[Contents], Contents]) -> None:
        """Commit, let a function of `open_ended` change the store, and go on with what it gives."""
        self.commit()
        with self._writing():
            self._open(Store(change(self._contents)))

    def verify(self) -> Store:
        """Commit, and return the store as it is read back from the disk. Damage is an error."""
        if self._claim is None:
            return self.store
        self.commit()
        store = Store(self._contents, closed=True)
        self._claim.confirm()
        if store.audit.faults:
            raise HpcvaError(store.complaint(f"while this job ran, {store.audit}"))
        return store

    def close(self) -> None:
        """Commit, and mark the store as closed unless a write has failed."""
        if self._broken:  # that error is on its way to the user
            with suppress(HpcvaError):
                self.commit()
        elif self._claim is not None:
            self.commit()
            self._claim.release()

    def _write_large(self) -> None:
        """Write the large fields. If that fails, earlier results can still be committed."""
        batches = self._unwritten
        self._unwritten = []
        self._unwritten_results = 0
        for first, offsets, columns in batches:
            for column, drafts in self._large.items():
                drafts.write(first, offsets, cast("bytes", columns[column]))
            self._half_written.append((first, offsets, [columns[column] for column in self._small]))
            self._half_written_results += len(offsets)

    def _write_small(self) -> None:
        """Write the small fields and the checksums, in the order in which they lie in the files."""
        if not self._half_written:
            return
        firsts, offsets, columns = zip(*self._half_written, strict=True)
        starts = np.ravel_multi_index(tuple(np.transpose(firsts)), self._contents.done.grid)
        places = np.repeat(starts, list(map(len, offsets))) + np.fromiter(chain(*offsets), np.intp)
        order = np.argsort(places)
        for array, pieces in zip(self._small.values(), zip(*columns, strict=True), strict=True):
            records = _joined(array, pieces)
            if records is not None:
                array.write(places[order], records[order])
        self._half_written = []
        self._half_written_results = 0
        self._unmarked.append(places)

    def _mark(self, places: Indices) -> None:
        """Mark results as done, and remove the checkpoints of their tasks."""
        done = self._contents.done
        done.write(places, np.ones(len(places), dtype=bool))
        self._unmarked = []
        self.advanced = True
        if self._checkpoints:
            indices = np.transpose(np.unravel_index(places, done.grid)).tolist()
            for name in self._checkpoints.intersection(map(checkpoint_file, indices)):
                self._contents.folder.remove(name)
                self._checkpoints.remove(name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Write under the claim. If the block raises, the writer stays broken."""
        assert self._claim is not None
        was_broken = self._broken
        self._broken = True
        with self._claim.writing():
            yield
        self._broken = was_broken


def _joined(array: ChunkedArray, pieces: Sequence[Column]) -> np.ndarray | None:
    """Return an array's records from several batches, or None if they hold nothing."""
    if array.is_text:
        texts = list(chain(*pieces))
        return np.array(texts, dtype=object) if any(texts) else None
    raw = b"".join(cast("Sequence[bytes]", pieces))
    if not raw:
        return None
    return np.frombuffer(raw, array.dtype).reshape(-1, *array.record_shape)
