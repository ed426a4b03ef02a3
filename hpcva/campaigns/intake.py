"""Rank 0's work for each task: to make it, and to take its results into a store."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice

from hpcva.campaigns.campaign import Campaign, Index, Results, Work
from hpcva.errors import InputError, Stopped
from hpcva.kernels.heartbeat import listening
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.progress import Progress
from hpcva.launch.status import StatusFile
from hpcva.launch.tasks import Batch, Task
from hpcva.solvers.protocol import Tick
from hpcva.store.writer import Writer

Writers = Sequence[tuple[Campaign, Writer]]


class Intake:
    """One round of the tasks that some stores lack.

    Attributes:
        pending: How many results each task computes. A task's key is its campaign's number, and
            the index of its first result.
        done: How many of the results that are asked for were stored before.
        total: How many are asked for.
    """

    def __init__(self, writers: Writers, dispatcher: Dispatcher) -> None:
        self._writers = writers
        self._dispatcher = dispatcher
        self.pending: dict[tuple[int, Index], int] = {}
        self.done = 0
        for number, (campaign, writer) in enumerate(writers):
            done = writer.store.done[campaign.schema.region]
            for first, count in campaign.pending(done).items():
                self.pending[number, first] = count
            self.done += int(done.sum())
        self.total = self.done + sum(self.pending.values())

    def run(self) -> None:
        """Hand out the tasks, and store their results until all have ended."""
        at_once = sum(islice(self.pending.values(), len(self._dispatcher.leaders)))
        with closing(Progress(self.done, self.total, at_once)) as progress:
            receive = partial(self._receive, progress)
            attend = partial(self._attend, progress)
            self._dispatcher.run(self._tasks(), receive, attend, len(self.pending))

    def _tasks(self) -> Iterator[Task]:
        for number, first in self.pending:
            campaign, writer = self._writers[number]
            try:
                work = partial(ticking_at_beats, campaign.work(writer.store, first))
                yield Task((number, first), work, writer.packer)
            except InputError:  # the store cannot be read: find out why
                writer.verify()
                raise

    def _receive(self, progress: Progress, batch: Batch) -> None:
        number, first = batch.key
        _, writer = self._writers[number]
        packed = batch.results
        writer.write(_moved(first, batch.offset), packed)
        if batch.checkpoint is not None:
            unfinished = _moved(first, batch.offset + packed.length)
            writer.checkpoint(unfinished, batch.checkpoint.state, batch.last)
        progress.advance(len(packed.offsets))

    def _attend(self, progress: Progress) -> None:
        progress.show()
        attend([writer for _, writer in self._writers], self._dispatcher.status)


def attend(writers: Sequence[Writer], status: StatusFile) -> None:
    """Do what some stores need from time to time."""
    for writer in writers:
        writer.attend()
    record_progress(writers, status)


def record_progress(writers: Sequence[Writer], status: StatusFile) -> None:
    """Tell the job's script, should this run be killed, that another would get further."""
    if any(writer.advanced for writer in writers):
        status.record(Stopped.exit_status)


def ticking_at_beats(work: Work, tick: Tick) -> Results:
    """Do some work, and tick within its long runs of the integrator too."""

    def tick_alone() -> None:
        with listening(None):  # Rank 0 makes tasks in a tick, which may take a run of its own.
            tick()

    results = work(tick_alone)
    while True:
        with listening(tick_alone):
            following = list(islice(results, 1))
        if not following:
            return
        yield from following


def _moved(index: Index, offset: int) -> Index:
    return (*index[:-1], index[-1] + offset)
