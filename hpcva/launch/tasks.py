"""A task, and how any rank carries one out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

BATCH_SECONDS = 0.5  # how long a finished result may wait to be sent


class Cancelled(BaseException):
    """Raised from `tick` to unwind a task. As it is no Exception, tasks do not catch it."""


@dataclass(frozen=True)
class Task:
    """`work(tick)` yields results and calls `tick` often. Both fields must pickle."""

    key: Any
    work: Callable[[Callable[[], None]], Iterator[Any]]


@dataclass(frozen=True)
class Batch:
    key: Any
    offset: int  # how many of the task's results came before these
    results: list[Any]


def perform(task: Task, deliver: Callable[[Batch], None], poll: Callable[[], None]) -> None:
    """Carry out a task, delivering results in batches, until it ends or `poll` raises Cancelled."""
    results: list[Any] = []
    offset, due = 0, 0.0

    def flush() -> None:
        nonlocal results, offset, due
        if results:
            batch = Batch(task.key, offset, results)
            results, offset, due = [], offset + len(results), time.monotonic() + BATCH_SECONDS
            deliver(batch)

    def tick() -> None:
        if time.monotonic() > due:
            flush()
        poll()

    try:
        for result in task.work(tick):
            results.append(result)
            tick()
    except Cancelled:
        pass
    finally:
        flush()
