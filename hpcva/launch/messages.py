"""What ranks say to one another, sent without spinning on a core."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI


class Cancel:
    """To a worker: abandon the task in hand."""


class Idle:
    """From a worker: its task has ended."""


@dataclass(frozen=True)
class Halt:
    """From a worker: the whole job should end with this error."""

    error: Exception


@dataclass(frozen=True)
class Dismiss:
    """To a worker: the job is over, with this value or error."""

    value: Any
    error: Exception | None


def wait_until(ready: Callable[[], object], seconds: float = float("inf")) -> bool:
    """Poll with pauses that grow to 20 ms. False if the time ran out."""
    began = time.monotonic()
    while not ready():
        waited = time.monotonic() - began
        if waited > seconds:
            return False
        time.sleep(min(max(waited / 8, 1e-4), 0.02))
    return True


def post(comm: "MPI.Comm", letters: Sequence[tuple[int, Any]]) -> None:
    """Send each message to its rank, and wait until all are on their way."""
    requests = [comm.isend(message, rank) for rank, message in letters]
    wait_until(lambda: all([request.Test() for request in requests]))  # noqa: C419  (test them all)


def collect(comm: "MPI.Comm") -> tuple[int, Any] | None:
    """The sender and the content of a message that is waiting, if one is."""
    from mpi4py import MPI

    status = MPI.Status()
    waiting = comm.improbe(status=status)
    return None if waiting is None else (status.source, waiting.recv())
