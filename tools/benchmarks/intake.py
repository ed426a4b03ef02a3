"""What a task costs rank 0 in a job of 720 ranks. Start it on two: `mpirun -n 2 ... INPUT JSON`.

Rank 0 runs the real dispatcher and writer, but computes nothing. Rank 1 stands in for all the
workers, and answers each task at once with the results of a real one. So the time holds the making
and sending of tasks, MPI within one host, the unpickling, the writing, and the waits for the disk.
"""

import json
import math
import os
import statistics
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hpcva
from hpcva.campaigns.campaign import Campaign, Planned
from hpcva.campaigns.intake import Intake
from hpcva.launch.dispatcher import Dispatcher
from hpcva.launch.mailbox import Mailbox
from hpcva.launch.messages import Assignment, Report, completed, tasks_of
from hpcva.launch.status import StatusFile
from hpcva.launch.stop_request import StopRequest
from hpcva.launch.tasks import Batch, Task, perform
from hpcva.store.opening import open_writer
from hpcva.store.writer import Writer

RANKS = 720
_JOB_SECONDS = 3.0  # that so many ranks would compute: enough tasks for a steady figure
_MAX_BYTES = 4e8  # of one job's store, so that it fits in a temporary folder
_REPEATS = 3  # of the job, for a median
_SAMPLED_TASKS = 5  # real ones, from across the campaign, whose mean time is taken
_SAMPLING_SECONDS = 2  # after which no further real task is begun
_MAX_UNSENT = 8  # reports that the stand-in lets wait, so that they take little memory


class _Crowd(Mailbox):
    """Rank 0's view of many workers, all of which are rank 1."""

    def __init__(self) -> None:
        super().__init__(MPI.COMM_WORLD)
        self.size = RANKS

    def send(self, rank: int, message: Any) -> None:
        super().send(1, (rank, message))

    def receive(self) -> tuple[int, Any] | None:
        letter = super().receive()
        return letter and letter[1]


class _IdleDispatcher(Dispatcher):
    """A dispatcher that hands out all the tasks, and computes none itself."""

    def _compute(self) -> None:
        pass


def _stand_in(mailbox: Mailbox) -> None:
    """Answer assignments with the batches and the seconds last given, until told to end."""
    batches: list[Batch] = []
    task_seconds = 0.0
    latest: dict[int, Assignment] = {}
    while True:
        match mailbox.receive():
            case _, (rank, Assignment() as assignment):
                latest[rank] = completed(assignment, latest.get(rank))
                unreported: list[Batch] = []
                for task in tasks_of(latest[rank]):
                    for batch in batches:
                        unreported.append(replace(batch, key=task.key))
                        if not batch.last:
                            mailbox.send(0, (rank, Report(unreported)))
                            unreported = []
                mailbox.send(0, (rank, Report(unreported, task_seconds)))
                while len(mailbox._leaving) > _MAX_UNSENT:
                    mailbox._all_sent()
            case _, (_, None):
                return
            case _, (_, (real, packer, task_seconds)):
                batches = [replace(batch, results=packer(batch.results)) for batch in real]


def _real_tasks(campaign: Campaign, writer: Writer) -> tuple[list[Batch], float]:
    """Return one task's batches, with its results unpacked, and a few tasks' mean seconds."""
    firsts = list(campaign.pending(writer.store.done))
    stride = math.ceil(len(firsts) / _SAMPLED_TASKS)
    works = [campaign.work(writer.store, first) for first in firsts[::stride]]
    next(works[0](lambda: None))  # what is built once is no part of a task's time
    seconds: list[float] = []
    while works and sum(seconds) < _SAMPLING_SECONDS:
        batches: list[Batch] = []
        began = time.process_time()
        perform(Task(None, works.pop()), batches.append, lambda: None, RANKS)
        seconds.append(time.process_time() - began)
    return batches, statistics.mean(seconds)


def _job(
    campaign: Campaign, out: Path, crowd: _Crowd, batches: list[Batch], task_seconds: float
) -> list[float]:
    """Return a job's seconds for each task: by the clock, of the processor, and to check."""
    with open_writer(out, campaign.schema, overwrite=True) as writer:
        crowd.send(0, (batches, writer.packer, task_seconds))
        crowd.flush()
        campaign.work(writer.store, (0, 0))  # reads the problem back, which is part of starting
        os.sync()
        began = time.perf_counter()
        processor_began = time.process_time()
        intake = Intake([(campaign, writer)], _IdleDispatcher(crowd, StopRequest(), StatusFile()))
        intake.run()
        writer.commit()
        stored = time.perf_counter()
        processor = time.process_time() - processor_began
        assert writer.verify().done.all()
        spans = stored - began, processor, time.perf_counter() - stored
    return [span / len(intake.pending) for span in spans]


def _campaign(path: str, changes: dict[str, Any]) -> Campaign:
    campaign = hpcva.load(path, changes)._plan.campaign
    assert not isinstance(campaign, Planned)
    return campaign


def _measure(path: str, changes: dict[str, Any], crowd: _Crowd) -> dict[str, float]:
    """Return what one task of an input takes to compute, to hold, to store and to check."""
    campaign = _campaign(path, changes)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "store.zarr")
        schema = campaign.schema
        with open_writer(out, schema, overwrite=True) as writer:
            batches, task_seconds = _real_tasks(campaign, writer)
        task_bytes = schema.disk_bytes / len(campaign.pending(writer.store.done))
        tasks = int(max(min(RANKS * _JOB_SECONDS / task_seconds, _MAX_BYTES / task_bytes), RANKS))
        more = {"anneal.paths": tasks}
        if schema.kind == "study":
            more = {"study.replicates": math.ceil(tasks / len(schema.coords["design"]))}
        campaign = _campaign(path, changes | more)
        runs = [
            _job(campaign, Path(folder, f"{n}"), crowd, batches, task_seconds)
            for n in range(_REPEATS)
        ]
    wall, processor, check = np.median(runs, axis=0).tolist()
    return {
        "task": task_seconds,
        "bytes": task_bytes,
        "wall": wall,
        "processor": processor,
        "check": check,
    }


def main() -> None:
    """Measure on rank 0 and print the figures as JSON, while rank 1 stands in for the workers."""
    if MPI.COMM_WORLD.rank:
        _stand_in(Mailbox(MPI.COMM_WORLD))
        return
    crowd = _Crowd()
    try:
        print(json.dumps(_measure(sys.argv[1], json.loads(sys.argv[2]), crowd)))
    finally:
        crowd.send(0, None)


if __name__ == "__main__":
    main()
