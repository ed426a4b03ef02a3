"""What each rank loads, how tasks are shared out, and what travels between ranks."""

import json
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import xarray

import hpcva
from hpcva.api.needs import needs_of
from hpcva.campaigns.outlook import fewest_tasks
from hpcva.launch import pickling
from hpcva.launch.backlog import Backlog
from hpcva.launch.messages import assignment_of, completed, tasks_of
from hpcva.launch.pickling import Payload
from hpcva.launch.tasks import Task
from tests.support import ROOT, SIR, command, document, keys, write_input

# Each rank lists its modules as it ends, and a worker those that it had before its first task.
LISTING = """
import atexit, json, os, sys
from hpcva.launch.worker import Worker
from hpcva.libraries.environment import launched_rank

def note(when):
    with open(f"{when}.{launched_rank()}.json", "w") as file:
        json.dump(list(sys.modules), file)

def load(worker, assignment, real=Worker._load):
    if not worker._has_loaded:
        note("before")
    return real(worker, assignment)

Worker._load = load
os.cpu_count = lambda: 2
atexit.register(note, "end")
"""
NEVER = {"pandas", "xarray", "zarr", "numcodecs", "matplotlib", "scipy.stats", "scipy.ndimage"}
DESIGNS = {"study.vary.twin.seed": list(range(9)), "study.replicates": 2}
SHORT = {"anneal": {"beta_max": 4, "paths": 1, "solver": "banded"}}


def test_the_search_loads_scipy_only_once_a_path_needs_it():
    check = "import sys, hpcva.search.anneal; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT).returncode == 0


def test_ranks_load_no_more_than_their_tasks_need(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LISTING)
    write_input(tmp_path / "sir.toml", SIR, {"anneal": {"beta_max": 2, "paths": 3}})

    def loaded(when, rank):
        return set(json.loads((tmp_path / f"{when}.{rank}.json").read_text()))

    def run():
        job = command("sir.toml", ranks=4, cwd=tmp_path, env={"PYTHONPATH": f"{tmp_path}:{ROOT}"})
        assert job.returncode == 0, job.stderr

    run()
    assert not {"numpy", "scipy", "sympy", *NEVER} & loaded("end", 3)
    for rank in range(3):
        assert "sympy" in loaded("end", rank)
        assert NEVER & loaded("end", rank) <= ({"zarr", "numcodecs"} if rank == 0 else set())
    assert "sympy" in loaded("before", 1)  # which has a core of its own
    assert "numpy" not in loaded("before", 2)
    run()  # with nothing left to do
    assert not any("numpy" in loaded("end", rank) for rank in (1, 2, 3))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"anneal": False},
        {"study.replicates": 3},
        {"study": {"replicates": 3, "quick": True}},
        {"study": {"cases": {"a": {}, "b": {}}, "vary": {"twin": {"seed": [1, 2, 3]}}}},
        {"measurements.R.sigma": 1, "study.subsets": ["ill", "R"]},
        {"backtest": {"from": 20, "until": 20, "horizon": 2}},
    ],
)
def test_the_tasks_are_counted_before_the_input_is_read(changes):
    source = {key: SIR[key] for key in SIR if changes.get(key) is not False}
    changes = {key: value for key, value in changes.items() if value is not False}
    needed = needs_of(hpcva.build(keys(source, changes))).tasks
    assert fewest_tasks(document(source, changes)) == needed


def test_a_study_that_all_ranks_read_and_run_equals_one_processes(tmp_path):
    study = write_input(tmp_path / "study.toml", SIR, SHORT | DESIGNS)
    run = command(study, "--out", tmp_path / "three", ranks=3)
    assert run.returncode == 0, run.stderr
    assert "sleep" not in run.stderr
    alone = hpcva.run(hpcva.load(study), tmp_path / "one").dataset
    assert len(np.unique(alone.action)) == 10  # seeds 0 to 9
    xarray.testing.assert_identical(hpcva.open_result(tmp_path / "three/study.zarr").dataset, alone)


def test_of_several_bad_designs_the_first_is_told_on_any_number_of_ranks(tmp_path):
    bad = {"study.vary.twin.seed": [0, 1, 2, -3, -4, -5, 6, 7, 8]}
    study = write_input(tmp_path / "study.toml", SIR, SHORT | bad)
    with pytest.raises(hpcva.InputError, match="seed = -3") as alone:
        hpcva.load(study)
    run = command(study, ranks=3, cwd=tmp_path)
    assert (run.returncode, run.stderr.count(str(alone.value))) == (2, 1)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("left", "task_seconds", "sizes"),
    [
        (1000, 0.1, [10, 10]),  # a second's worth, and as much in reserve
        (1000, 2.0, [1, 1]),
        (1000, 60.0, [1]),
        (40, 0.1, [3, 3]),
        (11, 0.1, [1]),  # the last ones wait for whichever rank is free
        (0, 0.1, []),
    ],
)
def test_a_worker_gets_more_tasks_the_shorter_they_are_and_the_more_remain(
    left, task_seconds, sizes
):
    backlog = Backlog(range(left), left, ranks=4)
    given = []
    while tasks := backlog.assignment(task_seconds, unfinished=len(given)):
        given.append(tasks)
    assert list(map(len, given)) == sizes
    assert [task for tasks in given for task in tasks] == list(range(sum(sizes)))


def test_a_payload_that_a_worker_has_is_not_sent_again():
    size = 50_000
    one = Payload(b"1" * size)
    other = Payload(b"2" * size)
    known = []
    previous = None
    payloads_sent = []
    for payloads in ([one, one], [other, one], [one, other], [one]):
        tasks = [Task(np.arange(3), partial(max, payload)) for payload in payloads]
        assignment, known = assignment_of(tasks, known)
        block = pickling.dumps(assignment)
        payloads_sent.append(len(block) // size)
        previous = completed(pickling.loads(memoryview(block)), previous)
        assert [task.work.args[0] for task in tasks_of(previous)] == payloads
    assert payloads_sent == [1, 1, 0, 0]


def test_buffers_arrive_as_views_and_arrays_as_their_own():
    numbers = np.frombuffer(np.arange(4.0).tobytes())
    message = [pickle.PickleBuffer(b"abc"), np.arange(3), pickle.PickleBuffer(b""), numbers]
    block = bytearray(pickling.dumps(message))
    first, array, empty, frozen = pickling.loads(memoryview(block))
    assert (first, empty) == (b"abc", b"")
    block[:] = bytes(len(block))
    assert (first, array.tolist(), frozen.tolist()) == (bytes(3), [0, 1, 2], [0, 1, 2, 3])
