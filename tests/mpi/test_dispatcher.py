"""The launcher on real ranks. Every rank runs each test."""

import os
import signal
import time
from functools import partial

import pytest
import xarray

import hpcva
from hpcva.launch.job import run_job
from hpcva.launch.pickling import Payload
from hpcva.launch.tasks import Task
from hpcva.libraries.environment import launched_rank
from hpcva.search.anneal import Annealer
from tests.support import SIR, inputs, keys

pytestmark = pytest.mark.mpi(min_size=2)


def counting(count, tick, pause=0.0):
    for number in range(count):
        time.sleep(pause)
        tick()
        yield number, launched_rank()


def forever(tick, mishap=None):
    yield from counting(2, tick)
    if mishap is not None and launched_rank() == 1:
        mishap()
    while True:
        time.sleep(0.01)
        tick()


def gather(tasks, dispatcher):
    received = {}

    def receive(batch):
        assert batch.offset == len(received.setdefault(batch.key, []))
        received[batch.key] += batch.results

    dispatcher.run(tasks, receive)
    return dispatcher.size, received


def test_every_result_arrives_once_in_order_and_every_rank_works():
    size, received = run_job(
        partial(gather, [Task(key, partial(counting, key + 1)) for key in range(12)])
    )
    assert {key: [n for n, _ in results] for key, results in received.items()} == {
        k: list(range(k + 1)) for k in range(12)
    }
    assert {results[0][1] for results in received.values()} == set(range(size))


def test_tasks_are_handed_out_while_rank_0_computes():
    def job(dispatcher):
        received = {}

        def until_all_are_in(tick):
            while len(received) < 20:
                tick()
            yield 0, 0

        tasks = [Task(key, partial(counting, 1)) for key in range(20)]
        tasks.insert(dispatcher.size - 1, Task("own", until_all_are_in))
        dispatcher.run(tasks, lambda batch: received.update({batch.key: batch.results[0][1]}))
        return received

    ranks = run_job(job, walltime=30)
    assert [key for key, rank in ranks.items() if rank == 0] == ["own"]


def measuring(payload, tick):
    tick()
    yield len(payload), payload[-1], launched_rank()


def test_many_short_tasks_each_arrive_once_with_their_own_payload():
    """Rank 0 stays out, so that the workers get many at a time and hold more in reserve."""
    payloads = [Payload(bytes([number]) * (100_000 + number)) for number in range(3)]

    def job(dispatcher):
        received = []

        def until_all_are_in(tick):
            while len(received) < 600:
                tick()
            yield from ()

        tasks = [Task(key, partial(measuring, payloads[key // 7 % 3])) for key in range(600)]
        tasks.insert(dispatcher.size - 1, Task("own", until_all_are_in))
        dispatcher.run(tasks, lambda batch: received.append((batch.key, batch.results[0][:2])))
        return sorted(received)

    expected = [(key, (100_000 + key // 7 % 3, key // 7 % 3)) for key in range(600)]
    assert run_job(job, walltime=60) == expected


def test_ranks_that_were_recalled_with_tasks_in_reserve_start_afresh():
    def job(dispatcher):
        seen = []

        def refuse_the_fortieth(batch):
            seen.append(batch.key)
            if len(seen) == 40:
                raise hpcva.HpcvaError("enough")

        tasks = [Task(-key, partial(counting, 1, pause=0.002)) for key in range(1, 9000)]
        with pytest.raises(hpcva.HpcvaError, match="enough"):
            dispatcher.run(tasks, refuse_the_fortieth)
        return gather([Task(key, partial(counting, 1)) for key in range(9)], dispatcher)[1]

    assert sorted(run_job(job, walltime=60)) == list(range(9))


def test_rank_0_keeps_a_task_when_there_are_few():
    _, received = run_job(partial(gather, [Task(key, partial(counting, 1)) for key in range(2)]))
    assert received == {0: [(0, 1)], 1: [(0, 0)]}


def explode():
    raise ZeroDivisionError("boom")


def signal_self():
    os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.parametrize(
    ("mishap", "error", "message"),
    [
        (explode, hpcva.HpcvaError, "rank 1 failed with ZeroDivisionError: boom"),
        (signal_self, hpcva.Stopped, "SIGTERM"),
    ],
)
def test_trouble_on_one_rank_ends_all_with_finished_results_received(mishap, error, message):
    received = []

    def job(dispatcher):
        tasks = [Task(key, partial(forever, mishap=mishap)) for key in range(9)]
        dispatcher.run(tasks, lambda batch: received.extend(batch.results))

    with pytest.raises(error, match=message):
        run_job(job)
    assert launched_rank() or {(0, 1), (1, 1)} <= set(received)


def test_a_failure_to_store_ends_all_ranks():
    def full(batch):
        raise hpcva.HpcvaError("no space left")

    with pytest.raises(hpcva.HpcvaError, match="no space left"):
        run_job(lambda dispatcher: dispatcher.run([Task(key, forever) for key in range(9)], full))


def test_the_api_shares_the_paths_and_equals_a_serial_anneal(tmp_path, solver):
    out = run_job(lambda dispatcher: tmp_path)
    changes = {"anneal": {"paths": 5, "solver": solver}}
    dataset = xarray.open_zarr(hpcva.run(hpcva.build(keys(SIR, changes)), out).path).load()
    run_job(lambda dispatcher: None)  # so that rank 0 removes its folder only once all have read it
    annealer = Annealer(inputs(SIR, changes).problem)
    for path in range(5):
        alone = [rung.action for rung in annealer.climb(path, lambda: None)]
        assert dataset.action[path].values.tolist() == alone


def test_ranks_that_run_different_experiments_are_refused(tmp_path):
    experiment = hpcva.build(keys(SIR, {"anneal.seed": launched_rank()}))
    with pytest.raises(hpcva.InputError, match=r"rank 0 was given .* but rank 1"):
        hpcva.run(experiment, tmp_path)
    assert not list(tmp_path.iterdir())
