"""One writer for each store."""

import errno
import fcntl
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcva.errors import HpcvaError

_PATIENCE = 3.0  # seconds that the ranks of a killed job may take to go
log = logging.getLogger(__name__)


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """Hold the kernel's lock on a file beside the store, which even a kill releases."""
    path = store.with_name(f".{store.name}.lock")
    with path.open("a+") as file:
        give_up = time.monotonic() + _PATIENCE
        while not _try_lock(file.fileno(), store):
            if time.monotonic() > give_up:
                raise HpcvaError(
                    f"{store}: another job ({path.read_text().strip()}) is writing this store. "
                    "Wait for it to end, or choose another folder with --out."
                )
            time.sleep(0.1)
        file.truncate(0)
        print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
        yield


def _try_lock(descriptor: int, store: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        log.warning("%s: this file system has no locks. Start no second job on this store.", store)
    return True
