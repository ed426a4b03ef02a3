"""A task, and how any rank carries one out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

BATCH_SECONDS = 0.5  # how long a finished result may wait to be sent
_CHECKPOINTS_A_SECOND = 40  # that all ranks together send; and each rank sends one at most


class Cancelled(BaseException):
    """Raised from `tick` to unwind a task. As it is no Exception, tasks do not catch it."""


@dataclass(frozen=True)
class Task:
    """`work(tick)` yields results and checkpoints, and calls `tick` often. All must pickle."""

    key: Any
    work: Callable[[Callable[[], None]], Iterator[Any]]


@dataclass(frozen=True)
class Checkpoint:
    """All that a task needs to go on toward its next result in another job."""

    state: Any


@dataclass(frozen=True)
class Batch:
    key: Any
    offset: int  # how many of the task's results came before these
    results: list[Any]
    checkpoint: Checkpoint | None  # that follows them
    last: bool  # of its task, in this job


def perform(
    task: Task, deliver: Callable[[Batch], None], poll: Callable[[], None], ranks: int
) -> None:
    """Carry out a task, delivering results in batches, until it ends or `poll` raises Cancelled.

    Its latest checkpoint is delivered now and then, and when it is cut short.
    """
    results: list[Any] = []
    latest: Checkpoint | None = None
    pause = max(ranks / _CHECKPOINTS_A_SECOND, 1.0)
    offset, due, checkpoint_due = 0, 0.0, time.monotonic() + pause

    def flush(last: bool = False) -> None:
        nonlocal results, latest, offset, due, checkpoint_due
        if results or latest:
            batch, now = Batch(task.key, offset, results, latest, last), time.monotonic()
            results, latest, offset = [], None, offset + len(results)
            due, checkpoint_due = now + BATCH_SECONDS, now + pause
            deliver(batch)

    def tick() -> None:
        if time.monotonic() > (due if results else checkpoint_due):
            flush()
        poll()

    try:
        for item in task.work(tick):
            latest = item if isinstance(item, Checkpoint) else None
            if latest is None:
                results.append(item)
            tick()
    except Cancelled:
        pass
    finally:
        flush(last=True)
