"""What rank 0 does: hand out tasks, receive every result, and compute in between."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from operator import length_hint
from typing import Any

from hpcva.errors import Stopped
from hpcva.launch.backlog import Backlog
from hpcva.launch.mailbox import Mailbox, next_poll_time, wait_until
from hpcva.launch.messages import Halt, Prepare, Recall, Recalled, Regroup, Report, assignment_of
from hpcva.launch.status import StatusFile
from hpcva.launch.stop_request import StopRequest
from hpcva.launch.tasks import Batch, Cancelled, Task, perform
from hpcva.launch.teams import Membership, leaders

_RECALL_SECONDS = 8.0  # for ranks to abandon their tasks, within the ten that a job script waits


class Dispatcher:
    """Rank 0's view of all the ranks. With no mailbox, it is a process on its own.

    Attributes:
        size: The number of ranks.
        leaders: The ranks that carry out tasks. Unless there are teams, that is all of them.
        busy: The number of unfinished assignments of each worker that has any.
    """

    def __init__(
        self, mailbox: Mailbox | None, stop_request: StopRequest, status: StatusFile
    ) -> None:
        self.stop_request = stop_request
        self.status = status
        self.size = mailbox.size if mailbox else 1
        self.leaders = range(self.size)
        self.busy: Counter[int] = Counter()
        self._mailbox = mailbox
        self._payloads: dict[int, list[bytes]] = {}  # of each worker's latest assignment
        self._backlog = Backlog((), 0, self.size)
        self._receive: Callable[[Batch], None] | None = None
        self._chores: Callable[[], None] = lambda: None
        self._error: BaseException | None = None
        self._poll_due = 0.0

    def prepare(self, count: int, modules: Iterable[str]) -> None:
        """Have the workers that `count` tasks will occupy import some modules now."""
        for rank in self._workers(count):
            self._send(rank, Prepare(tuple(modules)))

    @contextmanager
    def in_teams(self, size: int) -> Iterator[None]:
        """Let so many ranks share each task of the enclosed runs. Any left over sleep."""
        if size == 1:
            yield
            return
        assert self._mailbox is not None
        membership = Membership(self._mailbox)
        self._regroup(membership, size)
        try:
            yield
        finally:
            if not self.busy:  # or else some ranks no longer answer, and the job is to be aborted
                self._regroup(membership, 1)

    def _regroup(self, membership: Membership, size: int) -> None:
        for rank in range(1, self.size):
            self._send(rank, Regroup(size))
        membership.regroup(size)
        self.leaders = leaders(self.size, size)

    def run(
        self,
        tasks: Iterable[Task],
        receive: Callable[[Batch], None],
        chores: Callable[[], None] = lambda: None,
        count: int | None = None,
    ) -> None:
        """Carry out all tasks, each on the first free rank. An iterator of them needs a `count`.

        Rank 0 alone calls `receive`, and `chores` at every opportunity. On a signal, a deadline
        or an error anywhere, finished results are still received, and then the error is raised.
        """
        if count is None:
            count = length_hint(tasks)
        self._backlog = Backlog(tasks, count, len(self.leaders))
        self._receive = receive
        self._chores = chores
        self._error = None
        try:
            for rank in self._workers(count):
                self._assign(rank, self._backlog.take(1))
            self._compute()
            while self.busy and self._error is None:
                wait_until(self._serve_workers)  # Each message starts the pauses afresh.
        except BaseException as error:
            self._fail(error)
        if self._error is not None:
            self._recall()
            raise self._error

    def _workers(self, count: int) -> range:
        """Return the workers that some tasks occupy. Rank 0 keeps one, as it is loaded already."""
        return self.leaders[1:count]

    def _compute(self) -> None:
        """Carry out tasks on rank 0 until the backlog is empty."""
        is_first = True
        while self._error is None and (tasks := self._backlog.take(1)):
            perform(tasks[0], self._deliver, self._poll, self.size, prompt=is_first)
            is_first = False

    def _poll(self) -> None:
        """Serve the workers in the midst of a task. Raise Cancelled if the job has failed."""
        now = time.monotonic()
        if now > self._poll_due or self.stop_request.reason:
            was_needed = self._serve_workers()
            self._poll_due = 0.0 if was_needed else next_poll_time(now)
        if self._error is not None:
            raise Cancelled

    def _serve_workers(self) -> bool:
        """Take in what the workers have sent, and keep them busy. Say if anything happened."""
        any_message = False
        try:
            while self._error is None:
                if reason := self.stop_request.reason:
                    raise Stopped(reason)
                self._chores()
                if not self._take_message():
                    return any_message
                any_message = True
        except Exception as error:  # The task in hand must not take this error for its own.
            self._fail(error)
        return True

    def _take_message(self) -> bool:
        """Act on one message. Return False if none has arrived."""
        received = self._mailbox.receive() if self._mailbox else None
        match received:
            case rank, Report(batches, task_seconds):
                for batch in batches:
                    self._deliver(batch)
                if task_seconds is not None and self._error is None:
                    self._replenish(rank, task_seconds)
            case _, Halt(error):
                self._fail(error)
            case rank, Recalled():
                del self.busy[rank]
        return received is not None

    def _replenish(self, rank: int, task_seconds: float) -> None:
        """Give more tasks to a worker that has finished an assignment."""
        self.busy[rank] -= 1
        while tasks := self._backlog.assignment(task_seconds, self.busy[rank]):
            self._assign(rank, tasks)
        if not self.busy[rank]:
            del self.busy[rank]

    def _assign(self, rank: int, tasks: list[Task]) -> None:
        if tasks:
            assignment, self._payloads[rank] = assignment_of(tasks, self._payloads.get(rank, ()))
            self._send(rank, assignment)
            self.busy[rank] += 1

    def _send(self, rank: int, message: Any) -> None:
        assert self._mailbox is not None
        self._mailbox.send(rank, message)

    def _deliver(self, batch: Batch) -> None:
        if self._receive is None:
            return
        try:
            self._receive(batch)
        except Exception as error:
            self._error = error  # This outranks a stop, which would say that the work is saved.
            self._receive = None  # Later results would leave a gap, so they are dropped.

    def _fail(self, error: BaseException) -> None:
        """End the run with this error, unless it has one already."""
        if self._error is None:
            self._error = error

    def _recall(self) -> None:
        """Have the workers abandon their tasks, and receive what they have finished."""

        def all_answered() -> bool:
            while self._take_message():
                pass
            return not self.busy

        for rank in self.busy:
            self._send(rank, Recall())
        wait_until(all_answered, _RECALL_SECONDS)
