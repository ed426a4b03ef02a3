"""A task, and how any rank carries one out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

# All ranks together send no more than this from unfinished tasks, so that rank 0 keeps up.
_BATCHES_A_SECOND = 200
_CHECKPOINTS_A_SECOND = 40
_SHORTEST_BATCH_INTERVAL = 0.5  # seconds, so that quick results travel together
_LONGEST_BATCH_INTERVAL = 4.0  # seconds, so that a killed rank loses little finished work
_SHORTEST_CHECKPOINT_INTERVAL = 1.0  # seconds, since each one is a file to write


class Cancelled(BaseException):
    """Raised from `tick` to unwind a task. It is no Exception, so that tasks do not catch it."""


@dataclass(frozen=True)
class Task:
    """A piece of work that any rank can do. All its parts must pickle.

    Attributes:
        key: What identifies the task's results to rank 0.
        work: A generator of results and `Checkpoint`s. It must often call its argument, `tick`.
        pack: Turns a list of results into what is sent to rank 0.
    """

    key: Any
    work: Callable[[Callable[[], None]], Iterator[Any]]
    pack: Callable[[list[Any]], Any] = list


@dataclass(frozen=True)
class Checkpoint:
    """All that a task needs to go on toward its next result in another job."""

    state: Any


@dataclass(frozen=True)
class LiveCheckpoint:
    """A function that gives a checkpoint's state, or None, at any tick before the next result."""

    state: Callable[[], Any]


@dataclass(frozen=True)
class Batch:
    """Some consecutive results of one task.

    Attributes:
        key: The task's key.
        offset: How many of the task's results came before these.
        results: What the task's `pack` made of them.
        checkpoint: The latest checkpoint after them, if there is one.
        last: Whether the task has ended, at least for this job.
    """

    key: Any
    offset: int
    results: Any
    checkpoint: Checkpoint | None
    last: bool


def batch_seconds(ranks: int) -> float:
    """Return how long a finished result may wait to be sent, in a job of so many ranks."""
    return min(max(ranks / _BATCHES_A_SECOND, _SHORTEST_BATCH_INTERVAL), _LONGEST_BATCH_INTERVAL)


def perform(
    task: Task,
    deliver: Callable[[Batch], None],
    poll: Callable[[], None],
    ranks: int,
    prompt: bool = False,
) -> None:
    """Carry out a task, delivering results in batches, until it ends or `poll` raises Cancelled.

    Its latest checkpoint is delivered now and then, and when it is cut short. If `prompt`, its
    first result does not wait for others.
    """
    batcher = _Batcher(task, deliver, ranks, prompt)

    def tick() -> None:
        batcher.flush_if_due()
        poll()

    try:
        for item in task.work(tick):
            batcher.add(item)
            tick()
    except Cancelled:
        pass
    finally:
        batcher.flush(last=True)


class _Batcher:
    """Holds a task's results and its latest checkpoint until they are due to be delivered."""

    def __init__(
        self, task: Task, deliver: Callable[[Batch], None], ranks: int, prompt: bool
    ) -> None:
        self._task = task
        self._deliver = deliver
        self._batch_interval = batch_seconds(ranks)
        self._checkpoint_interval = max(
            ranks / _CHECKPOINTS_A_SECOND, _SHORTEST_CHECKPOINT_INTERVAL
        )
        self._offset = 0
        self._live: LiveCheckpoint | None = None
        self._start_batch()
        if prompt:
            self._results_due = 0.0

    def _start_batch(self) -> None:
        now = time.monotonic()
        self._results: list[Any] = []
        self._checkpoint: Checkpoint | None = None
        self._results_due = now + self._batch_interval
        self._checkpoint_due = now + self._checkpoint_interval

    def add(self, item: Any) -> None:
        if isinstance(item, Checkpoint):
            self._checkpoint = item
        elif isinstance(item, LiveCheckpoint):
            self._live = item
        else:
            self._results.append(item)
            self._checkpoint = self._live = None  # They led to this result, and are of no more use.

    def flush_if_due(self) -> None:
        due = self._results_due if self._results else self._checkpoint_due
        if time.monotonic() > due:
            self.flush(last=False)

    def flush(self, last: bool) -> None:
        """Deliver all that is held, if anything is."""
        if self._live and (last or not self._results) and (state := self._live.state()):
            self._checkpoint = Checkpoint(state)
        if not self._results and self._checkpoint is None:
            return
        batch = Batch(
            key=self._task.key,
            offset=self._offset,
            results=self._task.pack(self._results),
            checkpoint=self._checkpoint,
            last=last,
        )
        self._offset += len(self._results)
        self._start_batch()
        self._deliver(batch)
