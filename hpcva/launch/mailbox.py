"""Send and receive messages. Neither side waits for the other, and no wait spins on a core."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hpcva.launch import pickling

if TYPE_CHECKING:
    from mpi4py import MPI

# A rank that waits sleeps between its polls. The pauses are in seconds.
_PAUSE_SHARE = 1 / 16  # of the wait so far, which the pauses can lengthen by no more than that
_SHORTEST_PAUSE = 1e-4  # about the least that a sleep takes
_LONGEST_PAUSE_IN_TRANSFER = 0.005  # since MPI moves a long message on only when it is polled
_LONGEST_PAUSE_WHEN_NEEDED = 0.01  # for a rank on which others wait
_LONGEST_PAUSE_WHEN_IDLE = 0.25  # so that spare ranks cost almost nothing

# A rank that computes polls now and then. The intervals are in seconds.
_WORK_PER_POLL = 10  # times the length of a poll, so that polling takes under a tenth of the time
_SHORTEST_POLL_INTERVAL = 1e-3  # since tasks may offer to poll far more often
_LONGEST_POLL_INTERVAL = 0.1  # so that no rank waits long for an answer


def next_poll_time(began: float) -> float:
    """Return when a computing rank should poll again, given when its latest poll began.

    On a crowded host MPI gives up the core at each poll, so slow polls are made less often.
    """
    now = time.monotonic()
    interval = max(_WORK_PER_POLL * (now - began), _SHORTEST_POLL_INTERVAL)
    return now + min(interval, _LONGEST_POLL_INTERVAL)


def wait_until(ready: Callable[[], object], seconds: float = math.inf) -> None:
    """Poll until `ready` returns something true, or until the time runs out."""
    began = time.monotonic()
    while not ready() and time.monotonic() - began <= seconds:
        _pause(began, _LONGEST_PAUSE_WHEN_NEEDED)


def _pause(began: float, longest: float) -> None:
    """Sleep for a small share of the time that a wait has lasted."""
    seconds = max(_PAUSE_SHARE * (time.monotonic() - began), _SHORTEST_PAUSE)
    time.sleep(min(seconds, longest))


class Mailbox:
    """One rank's non-blocking end of a communicator.

    Messages from one rank to another keep their order. Transfers move on at each `receive`.
    """

    def __init__(self, comm: "MPI.Comm") -> None:
        from mpi4py import MPI

        self.rank = comm.rank
        self.size = comm.size
        self.comm = comm
        self._status = MPI.Status()
        self._allocate = MPI.buffer.allocate
        self._leaving: deque[MPI.Request] = deque()
        self._arriving: dict[int, deque[tuple[MPI.Request, Any]]] = {}  # by sender

    def send(self, rank: int, message: Any) -> None:
        self._leaving.append(self.comm.Isend(pickling.dumps(message), rank))

    def receive(self) -> tuple[int, Any] | None:
        """Return the sender and the content of a message that has arrived, if one has."""
        self._all_sent()
        received = self._finish_receiving()
        while received is None and self._start_receiving():
            received = self._finish_receiving()
        return received

    def wait(self, meanwhile: Callable[[], None]) -> tuple[int, Any]:
        """Return the sender and the content of the next message, however long it takes."""
        began = time.monotonic()
        while (received := self.receive()) is None:
            meanwhile()
            in_transfer = self._arriving or self._leaving
            _pause(began, _LONGEST_PAUSE_IN_TRANSFER if in_transfer else _LONGEST_PAUSE_WHEN_IDLE)
        return received

    def flush(self) -> None:
        """Wait until all messages have left."""
        wait_until(self._all_sent)

    def _all_sent(self) -> bool:
        while self._leaving and self._leaving[0].Test():
            self._leaving.popleft()
        return not self._leaving

    def _start_receiving(self) -> bool:
        """Start to receive one more message. Return False if there is none."""
        status = self._status
        # Open MPI's first probe may only take in what the second one finds.
        message = self.comm.Improbe(status=status) or self.comm.Improbe(status=status)
        if message is None:
            return False
        block = self._allocate(status.Get_count())
        self._arriving.setdefault(status.source, deque()).append((message.Irecv(block), block))
        return True

    def _finish_receiving(self) -> tuple[int, Any] | None:
        """Return any sender's oldest message that is complete, with that sender."""
        for sender, queue in self._arriving.items():
            request, block = queue[0]
            if request.Test():
                queue.popleft()
                if not queue:
                    del self._arriving[sender]
                return sender, pickling.loads(memoryview(block))
        return None
