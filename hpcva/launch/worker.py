"""What every rank but the first does: carry out tasks until it is dismissed."""

import math
import time
from collections import deque
from contextlib import suppress
from importlib import import_module
from typing import Any

from hpcva.errors import Stopped, explained
from hpcva.launch.loading import loading_numerics, numerics_loaded
from hpcva.launch.mailbox import Mailbox, next_poll_time
from hpcva.launch.messages import (
    Assignment,
    Assist,
    Dismiss,
    Halt,
    Prepare,
    Recall,
    Recalled,
    Regroup,
    Report,
    completed,
    tasks_of,
)
from hpcva.launch.stop_request import StopRequest
from hpcva.launch.tasks import Batch, Cancelled, Task, batch_seconds, perform
from hpcva.launch.teams import Membership

_TURN_SECONDS = 0.5  # less than the numerics take to import, so that no core is left idle
_TURN_POLL_SECONDS = 0.1  # so that a rank that awaits its turn soon hears of a recall


class Worker:
    """A rank that follows rank 0's orders, and in a team its leader's.

    On a host with more ranks than cores, the ranks import the numerics in turns, so that the first
    of them can start work early. This rank's `turn` counts from 0.
    """

    def __init__(self, mailbox: Mailbox, stop_request: StopRequest, turn: int) -> None:
        self._mailbox = mailbox
        self._stop_request = stop_request
        self._turn = turn
        self._membership = Membership(mailbox)
        self._orders: deque[Any] = deque()
        self._latest_assignment: Assignment | None = None
        self._unreported: list[Batch] = []
        self._report_due = math.inf
        self._poll_due = 0.0
        self._has_loaded = False
        self._has_asked_to_stop = False
        self._is_recalled = False

    def serve(self) -> Dismiss:
        """Follow orders until the job is over, and return its outcome. Errors go to rank 0."""
        while True:
            try:
                order = self._next_order()
                if isinstance(order, Dismiss):
                    return order
                self._follow(order)
            except BaseException as error:
                self._mailbox.send(0, Halt(explained(error, self._mailbox.rank)))
                self._drop_assignments()

    def _next_order(self) -> Any:
        if not self._orders:
            _, order = self._mailbox.wait(self._pass_on_stop)
            self._queue(order)
        return self._orders.popleft()

    def _queue(self, order: Any) -> None:
        if isinstance(order, Assignment):
            order = completed(order, self._latest_assignment)
            self._latest_assignment = order
        self._orders.append(order)

    def _follow(self, order: Any) -> None:
        match order:
            case Prepare(modules) if self._turn == 0:  # A later turn would only slow rank 0.
                with loading_numerics():
                    for module in modules:
                        import_module(module)
            case Assignment():
                with suppress(Cancelled):
                    self._carry_out(self._load(order))
            case Regroup(size):
                self._membership.regroup(size)
            case Assist():
                assert self._membership.team is not None
                self._membership.team.assist(order)
            case Recall():
                self._is_recalled = False
                self._mailbox.send(0, Recalled())

    def _load(self, assignment: Assignment) -> list[Task]:
        """Unpickle an assignment's tasks. The first time, that imports the numerics."""
        if self._has_loaded:
            return tasks_of(assignment)
        if not numerics_loaded():
            self._await_turn()
        with loading_numerics():
            tasks = tasks_of(assignment)
        self._has_loaded = True
        return tasks

    def _await_turn(self) -> None:
        due = time.monotonic() + _TURN_SECONDS * self._turn
        while time.monotonic() < due:
            self._poll()
            time.sleep(_TURN_POLL_SECONDS)

    def _carry_out(self, tasks: list[Task]) -> None:
        began = time.monotonic()
        task_seconds = None
        try:
            for task in tasks:
                perform(task, self._deliver, self._poll, self._mailbox.size)
                if self._is_recalled:
                    return
            task_seconds = (time.monotonic() - began) / len(tasks)
        finally:
            self._report(task_seconds)

    def _deliver(self, batch: Batch) -> None:
        """Report a running task's batch at once. Finished tasks wait to be reported together."""
        self._unreported.append(batch)
        if not batch.last:
            self._report()
        elif len(self._unreported) == 1:
            self._report_due = time.monotonic() + 2 * batch_seconds(self._mailbox.size)

    def _report(self, task_seconds: float | None = None) -> None:
        report = Report(self._unreported, task_seconds)
        self._unreported = []
        self._report_due = math.inf
        self._mailbox.send(0, report)

    def _poll(self) -> None:
        """Exchange messages in the midst of a task. Raise Cancelled on a recall."""
        now = time.monotonic()
        if now < self._poll_due:
            return
        if now > self._report_due:
            self._report()
        self._pass_on_stop()
        while received := self._mailbox.receive():
            _, order = received
            self._queue(order)
            if isinstance(order, Recall):
                self._is_recalled = True
                self._drop_assignments()
                raise Cancelled
        self._poll_due = next_poll_time(now)

    def _pass_on_stop(self) -> None:
        """Tell rank 0 of a request to stop, since a signal may have reached this rank alone."""
        if not self._has_asked_to_stop and (reason := self._stop_request.reason):
            self._has_asked_to_stop = True
            self._mailbox.send(0, Halt(Stopped(reason)))

    def _drop_assignments(self) -> None:
        self._orders = deque(order for order in self._orders if not isinstance(order, Assignment))
