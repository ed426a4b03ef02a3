"""What rank 0 does: hand out tasks, receive every result, and compute in between."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import threadpool_limits

from hpcva.errors import Stopped, explained
from hpcva.launch.messages import Cancel, Dismiss, Halt, Idle, collect, post, wait_until
from hpcva.launch.status import StatusFile
from hpcva.launch.stop_request import StopRequest
from hpcva.launch.tasks import Batch, Cancelled, Task, perform
from hpcva.launch.worker import serve
from hpcva.libraries.environment import among_ranks, launched_rank
from hpcva.libraries.mpi import start_mpi
from hpcva.libraries.watchdog import job_deadline, starting

if TYPE_CHECKING:
    from mpi4py import MPI

Value = TypeVar("Value")
_GRACE = 8.0  # seconds that a rank may take to abandon its task


def run_job(
    job: Callable[["Dispatcher"], Value],
    walltime: float | None = None,
    status_file: Path | None = None,
) -> Value:
    """Call this on every rank. Rank 0 runs `job` and the others work for it.

    Every rank returns the job's value or raises its error.
    """
    stop_request = StopRequest(walltime)
    status = StatusFile(None if launched_rank() else status_file)
    with stop_request.listening(), job_deadline(stop_request.deadline), threadpool_limits(1):
        comm = _join_world()
        if comm is None:
            with status.kept():
                return job(Dispatcher(None, stop_request, status))
        outcome = (
            serve(comm, stop_request)
            if comm.rank
            else _run_and_dismiss(job, comm, stop_request, status)
        )
        comm.Free()
    if outcome.error is not None:
        raise outcome.error
    return outcome.value


def _join_world() -> "MPI.Comm | None":
    """A communicator of all ranks, or None for a process on its own."""
    if among_ranks():
        start_mpi()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return None
    with starting("MPI's network", "Can the hosts reach each other?"):
        return mpi.COMM_WORLD.Dup()


def _run_and_dismiss(
    job: Callable[["Dispatcher"], Value],
    comm: "MPI.Comm",
    stop_request: StopRequest,
    status: StatusFile,
) -> Dismiss:
    dispatcher = Dispatcher(comm, stop_request, status)
    try:
        with status.kept():
            outcome = Dismiss(job(dispatcher), None)
    except BaseException as error:
        outcome = Dismiss(None, explained(error, 0))
    if dispatcher.busy:
        silent = ", ".join(map(str, sorted(dispatcher.busy)))
        print(
            f"{outcome.error} Ranks that no longer answer: {silent}.", file=sys.stderr, flush=True
        )
        comm.Abort(getattr(outcome.error, "exit_status", 1))
    post(comm, [(rank, outcome) for rank in range(1, comm.size)])
    return outcome


class Dispatcher:
    """All the ranks, as rank 0 sees them."""

    def __init__(
        self, comm: "MPI.Comm | None", stop_request: StopRequest, status: StatusFile
    ) -> None:
        self._comm, self.stop_request, self.status = comm, stop_request, status
        self.size = comm.size if comm else 1
        self.busy: set[int] = set()
        self._idle: deque[int] = deque()
        self._tasks: Iterator[Task] = iter(())
        self._receive: Callable[[Batch], None] | None = None
        self._chores: Callable[[], None] = lambda: None
        self._error: BaseException | None = None

    def run(
        self,
        tasks: Iterable[Task],
        receive: Callable[[Batch], None],
        chores: Callable[[], None] = lambda: None,
    ) -> None:
        """Carry out all tasks, each on the first free rank.

        Rank 0 alone calls `receive`, and `chores` at every opportunity. On a signal, a deadline
        or an error anywhere, finished results are still received, and then the error is raised.
        """
        self._tasks, self._receive, self._error = iter(tasks), receive, None
        self._chores, self._idle = chores, deque(range(1, self.size))
        try:
            while self._error is None:
                self._hand_out()
                if (task := next(self._tasks, None)) is None:
                    break
                perform(task, self._deliver, self._poll, self.size)
            wait_until(lambda: not self.busy or not self._attend())
        except BaseException as error:
            self._error = self._error or error
        if self._error is not None:
            self._recall()
            raise self._error

    def _poll(self) -> None:
        if not self._attend():
            raise Cancelled

    def _attend(self) -> bool:
        """Take in what the workers have sent and keep them busy. False if the job must end."""
        try:
            while self._error is None:
                if reason := self.stop_request.reason:
                    raise Stopped(reason)
                self._hand_out()
                self._chores()
                if not self._take_message():
                    break
        except Exception as error:  # kept from the task in hand, which would take it for its own
            self._error = self._error or error
        return self._error is None

    def _hand_out(self) -> None:
        letters: list[tuple[int, Task]] = []
        while len(letters) < len(self._idle) and (task := next(self._tasks, None)):
            letters.append((self._idle[len(letters)], task))
        if self._comm and letters:
            self.busy.update(self._idle.popleft() for _ in letters)
            post(self._comm, letters)

    def _take_message(self) -> bool:
        if not self._comm or (letter := collect(self._comm)) is None:
            return False
        rank, message = letter
        if isinstance(message, Batch):
            self._deliver(message)
        elif isinstance(message, Halt):
            self._error = self._error or message.error
        elif isinstance(message, Idle):
            self.busy.remove(rank)
            self._idle.append(rank)
        return True

    def _deliver(self, batch: Batch) -> None:
        try:
            if self._receive is not None:
                self._receive(batch)
        except Exception as error:
            # Later results would leave a gap, so they are dropped.
            self._error, self._receive = error, None

    def _recall(self) -> None:
        def all_back() -> bool:
            while self._take_message():
                pass
            return not self.busy

        if self._comm:
            post(self._comm, [(rank, Cancel()) for rank in self.busy])
            wait_until(all_back, _GRACE)
