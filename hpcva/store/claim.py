"""A writer's proof that a store is still its own.

A lock cannot give that: its file can be deleted, and some file systems have none. So the writer
holds the store's folder open, and leaves a token in it that any later writer replaces.
"""

import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcva.errors import HpcvaError
from hpcva.store.contents import OWNER
from hpcva.store.folder import Folder


class Claim:
    def __init__(self, path: Path, folder: Folder) -> None:
        self._path, self._place, self._folder = path, path.absolute(), folder
        holder = f"process {os.getpid()} on {socket.gethostname()}"
        self._token = f"{holder}\n{secrets.token_hex(16)}\n".encode(errors="replace")
        folder.replace(OWNER, self._token)
        folder.sync()

    def confirm(self) -> None:
        if not self._folder.is_at(self._place):
            event = "was deleted, moved or replaced"
        elif (token := self._folder.read(OWNER)) != self._token:
            holder = (token or b"").partition(b"\n")[0].decode(errors="replace")
            event = (
                f"was taken over by another job ({holder})" if token else "was changed by others"
            )
        else:
            return
        raise HpcvaError(
            f"{self._path}: the store {event} while this job was writing it, so this job stops. "
            "Give each job its own --out folder, and run this one again."
        )

    @contextmanager
    def writing(self) -> Iterator[None]:
        with writing(self._path):
            self.confirm()
            try:
                yield
            except OSError:
                self.confirm()  # the likelier cause
                raise

    def release(self) -> None:
        """Mark the store as closed: readers then expect nothing in it but finished results."""
        with self.writing():
            self._folder.sync()
            self._folder.remove(OWNER)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HpcvaError(
            f"{path}: cannot write the store: {error.strerror or error}. What it holds is kept. "
            "Free some space or mend the folder, and run the same command to resume."
        ) from None
