"""Fill a store, such that neither a kill nor a power loss leaves a result marked that is not whole.

Results and their checksums go straight into their chunks. About once a second they are forced to
the disk, and only then marked `done`.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from hpcva.errors import HpcvaError
from hpcva.search.rung import Search
from hpcva.store.checkpoints import PREFIX, checkpoint_file, encode_checkpoint
from hpcva.store.claim import Claim
from hpcva.store.reader import Store
from hpcva.store.schema import Record

_COMMIT_SECONDS = 0.5
_COMMIT_SHARE, _LONGEST_WAIT = 0.02, 10.0  # on a slow disk: of the time, and in seconds
_CHECKPOINT_SHARE = 0.1


class Writer:
    """`store` is the store as it was found, once mended. Without a claim it lacks nothing."""

    def __init__(self, store: Store, claim: Claim | None) -> None:
        self.store, self._claim, self._contents = store, claim, store.contents
        self._checkpoints = {n for n in store.contents.folder.names("done") if n.startswith(PREFIX)}
        self._unmarked: list[tuple[tuple[int, ...], int]] = []
        self._due = self._next_checkpoint = 0.0
        self.advanced = False  # whether the next job would start further on than this one did
        self._broken = False  # whether a write was cut short

    @property
    def unfinished(self) -> int:
        """How many tasks have a checkpoint."""
        return len(self._checkpoints)

    def write(self, first: tuple[int, ...], records: Sequence[Record | None]) -> None:
        """Store results that follow one another along the last dimension of the index.

        None stands for one that the store has already.
        """
        *outer, inner = first
        for new, group in itertools.groupby(records, lambda record: record is not None):
            run = list(group)
            if new:
                self._write((*outer, inner), [record for record in run if record is not None])
            inner += len(run)

    def checkpoint(self, index: tuple[int, ...], search: Search, last: bool) -> None:
        """On a slow disk some are passed over, but never a stopped task's `last`."""
        if (began := time.monotonic()) < self._next_checkpoint and not last:
            return
        with self._writing():
            name = checkpoint_file(index)
            self._contents.folder.replace(name, encode_checkpoint(self._contents, index, search))
        self._next_checkpoint = began + (time.monotonic() - began) / _CHECKPOINT_SHARE
        self._checkpoints.add(name)
        self.advanced = True

    def attend(self) -> None:
        """Call this often. It commits when that is due."""
        if (began := time.monotonic()) > self._due:
            self.commit()
            spent = time.monotonic() - began
            wait = min(max(spent / _COMMIT_SHARE, _COMMIT_SECONDS), _LONGEST_WAIT)
            self._due = began + spent + wait

    def commit(self) -> None:
        if self._claim is None:
            return
        folder, done = self._contents.folder, self._contents.done
        with self._writing():
            folder.sync()
            self._claim.confirm()  # that may have taken a while
            for first, count in self._unmarked:
                done.write(first, np.ones(count, dtype=bool))
            finished = self._checkpoints & {checkpoint_file(first) for first, _ in self._unmarked}
            for name in finished:
                folder.remove(name)
        self._checkpoints -= finished
        self.advanced |= bool(self._unmarked)
        self._unmarked = []

    def verify(self) -> Store:
        """The store as it now is, read back from the disk."""
        if self._claim is None:
            return self.store
        self.commit()
        store = Store(self._contents, closed=True)
        self._claim.confirm()
        if store.audit.faults:
            raise HpcvaError(store.complaint(f"while this job ran, {store.audit}"))
        return store

    def close(self) -> None:
        if self._broken:  # that error is on its way, and the store stays marked as open
            with suppress(HpcvaError):
                self.commit()
        elif self._claim is not None:
            self.commit()
            self._claim.release()

    def _write(self, first: tuple[int, ...], records: list[Record]) -> None:
        contents, sums = self._contents, []
        with self._writing():
            for name, array in contents.fields.items():
                values = array.records([record[name] for record in records])
                array.write(first, values)
                if contents.checks is not None:
                    sums.append(array.checksums(values, contents.checks["salt"]))
            if contents.checksums is not None:
                contents.checksums.write(first, contents.checksums.records(np.transpose(sums)))
        if not (self.advanced or self._unmarked):
            self._due = 0.0  # the first results do not wait
        self._unmarked.append((first, len(records)))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        assert self._claim is not None
        before, self._broken = self._broken, True
        with self._claim.writing():
            yield
        self._broken = before
