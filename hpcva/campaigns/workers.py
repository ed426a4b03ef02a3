"""The ranks as `Workers`, for tasks whose results are wanted at once and are not stored."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hpcva.campaigns.intake import ticking_at_beats
from hpcva.inference.workers import Workers
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.pickling import Payload
from hpcva.launch.progress import RoundProgress
from hpcva.launch.tasks import Batch, Task
from hpcva.libraries.blas import dense_algebra
from hpcva.solvers.protocol import Tick


@contextmanager
def ranks_as_workers(dispatcher: Dispatcher) -> Iterator[Workers]:
    """Let the ranks do the enclosed computation's tasks, with one display of their progress."""
    progress = RoundProgress("tasks")

    def in_parallel(stage: str, build: Callable[[], Any], arguments: Sequence[Any]) -> list[Any]:
        payload = Payload(pickle.dumps(build))
        works = [partial(_perform, payload, argument) for argument in arguments]
        tasks = [Task(key, partial(ticking_at_beats, work)) for key, work in enumerate(works)]
        results: list[Any] = [None] * len(tasks)

        def receive(batch: Batch) -> None:
            ((results[batch.key],),) = batch.results
            progress.advance(1)

        progress.begin(stage, len(tasks))
        dispatcher.run(tasks, receive, progress.show)
        return results

    try:
        yield in_parallel
    finally:
        progress.close()
        _built.cache_clear()


@lru_cache(maxsize=1)
def _built(payload: Payload) -> Callable[[Any, Tick], Any]:
    return pickle.loads(payload)()


def _perform(payload: Payload, argument: Any, tick: Tick) -> Iterator[Any]:
    with dense_algebra(), np.errstate(all="ignore"):
        result = _built(payload)(argument, tick)
    yield [result]
