"""Tasks that are longer than a job."""

import itertools

import pytest
import xarray

import hpcva
from hpcva.launch.tasks import Checkpoint, Task, perform
from tests.examples.short_jobs import in_short_jobs
from tests.support import run

LADDER = {"anneal": {"starts": "uniform", "beta_max": 6, "paths": 3}}
KINDS = {
    "study": {"study.replicates": 1},
    "backtest": {"backtest": {"from": 20, "until": 20, "horizon": 2}},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_pairs")
def test_a_task_is_done_over_several_jobs_with_no_solve_repeated(
    tmp_path, monkeypatch, kind, solver
):
    changes = LADDER | KINDS[kind] | {"anneal.solver": solver}
    unbroken, needed = in_short_jobs(monkeypatch, lambda: run(tmp_path / "a", changes), 1000)
    broken, made = in_short_jobs(monkeypatch, lambda: run(tmp_path / "b", changes))
    assert made == needed >= 21
    xarray.testing.assert_identical(broken.dataset, unbroken.dataset)
    assert not list(broken.path.rglob("unfinished*"))


def test_a_profile_is_too(tmp_path, monkeypatch):
    first, second = (
        run(tmp_path / name, {"anneal": {"beta_max": 4, "alpha": 30}}) for name in "ab"
    )
    assert in_short_jobs(monkeypatch, lambda: first.profile(["beta"]), 8)[0] == second.profile(
        ["beta"]
    )


def test_a_study_of_format_1_is_too(pinned, monkeypatch):
    experiment = hpcva.load(pinned / "study.toml")
    before = hpcva.open_result(pinned / "study.zarr").dataset.load()
    (pinned / "study.zarr/sd/c.0.0.0").unlink()
    after = in_short_jobs(monkeypatch, lambda: hpcva.run(experiment, pinned), 2)[0].dataset
    xarray.testing.assert_allclose(after.sd, before.sd, rtol=1e-3)


def test_a_damaged_checkpoint_is_not_used(tmp_path, monkeypatch, caplog):
    changes = LADDER | KINDS["study"]
    harmed = []

    def job():
        for file in [] if harmed else tmp_path.rglob("unfinished*"):
            content = bytearray(file.read_bytes())
            content[len(content) // 2] ^= 1
            harmed.append(file.write_bytes(content))
        return run(tmp_path / "a", changes)

    result = in_short_jobs(monkeypatch, job)[0]
    assert "unfinished.0.0.npz is damaged, so its task begins again" in caplog.text
    xarray.testing.assert_identical(result.dataset, run(tmp_path / "b", changes).dataset)


def test_checkpoints_are_sent_now_and_then_without_waiting_for_a_stop(monkeypatch):
    clock = itertools.count()
    sent = []
    monkeypatch.setattr("hpcva.launch.tasks.time.monotonic", lambda: next(clock) / 10)
    task = Task("key", lambda _: iter([*map(Checkpoint, range(100)), "result"]))
    perform(task, sent.append, lambda: None, ranks=1)
    assert 5 <= len(sent) <= 12
    assert all(batch.checkpoint and not batch.results for batch in sent[:-1])
    assert (sent[-1].results, sent[-1].checkpoint) == (["result"], None)
