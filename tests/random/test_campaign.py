"""A random fit's store: the same on any ranks, after any interruption, and after damage."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray

import hpcva
from hpcva.campaigns import random as campaigns
from hpcva.cli.main import dispatch
from hpcva.inference.random.plan import fit_rounds
from hpcva.search.random.trials import Posteriors, carry_out
from hpcva.store import trials
from hpcva.store.random import StoredFit
from hpcva.store.reader import open_store
from tests.examples.filtered import small_epidemic
from tests.examples.random_level import LEVEL, level_data, run_level
from tests.support import codes_of, command, files, warnings_of, write_input


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run_level(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.path, tmp_path / "level.zarr")


@pytest.fixture
def jobs(monkeypatch):
    """The jobs that are computed. A run is stopped once there are `limit` of them."""

    class Jobs(list):
        limit = None

    def counted(problem, job, tick, do=campaigns._do):
        if len(done) == done.limit:
            raise hpcva.Stopped("the test")
        done.append(job)
        return do(problem, job, tick)

    done = Jobs()
    monkeypatch.setattr(campaigns, "_do", counted)
    return done


def assert_same(first, second):
    xarray.testing.assert_equal(first.dataset, second.dataset)
    assert first.dataset.conclusion == second.dataset.conclusion


def test_the_store_holds_the_fit_that_the_plan_gives(whole):
    stored = StoredFit(open_store(whole.path))
    posteriors = Posteriors(stored.problem)
    planned = carry_out(fit_rounds(posteriors), posteriors, lambda: None)
    for name, value in vars(planned).items():
        np.testing.assert_equal(getattr(stored.fit, name), value, name)
    dataset = whole.dataset
    assert dataset.done.all()
    assert dataset.estimate.sel(parameter="mu") == planned.estimate[0]
    assert dataset.stage[0] == "anneal"


def test_any_number_of_ranks_gives_the_same_bits(whole, tmp_path):
    level_data().to_csv(tmp_path / "data.csv", index=False)
    write_input(tmp_path / "level.toml", LEVEL, {"data.file": "data.csv", "anneal.solver": "ipopt"})
    job = command("level.toml", ranks=2, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    assert_same(hpcva.open_result(tmp_path / "results/level.zarr"), whole)


def test_a_run_that_is_stopped_again_and_again_repeats_no_job(whole, tmp_path, jobs, monkeypatch):
    monkeypatch.setattr(trials, "_FIRST_ROOM", 300)  # so that the store must grow too
    for jobs.limit in (0, 7):
        with pytest.raises(hpcva.Stopped):
            run_level(tmp_path)
        partial = hpcva.open_result(tmp_path / "level.zarr")
        summary = partial.summary()
        assert (summary["complete"], summary["static"], codes_of(partial)) == (
            False,
            {},
            ["partial"],
        )
        assert summary["trials"] == sum(job.count for job in jobs)
    with pytest.raises(hpcva.InputError, match=r"partial\. Run its input again"):
        partial.bands()
    jobs.limit = None
    assert_same(run_level(tmp_path), whole)
    assert sum(job.count for job in jobs) == whole.dataset.sizes["trial"]


def test_particles_resume_exactly_and_a_report_that_none_explains_is_named(tmp_path, jobs, capsys):
    (tmp_path / "counts.csv").write_text("t,y\n2,2\n4,5\n\n6,400\n8,3\n")
    changes = {"data.file": "counts.csv", "anneal": {"paths": 2, "particles": 64}}
    path = write_input(tmp_path / "sir.toml", small_epidemic(8), changes)
    line = [str(path), f"--out={tmp_path}"]
    for jobs.limit, status in [(12, 75), (None, 2), (0, 2)]:
        assert dispatch(line) == status
    message = "counts.csv: line 5: No particle can explain the value 400 of y at time 6"
    assert capsys.readouterr().err.count(message) == 2
    result = hpcva.open_result(tmp_path / "sir.zarr")
    assert "the value 400 of y at time 6" in warnings_of(result)[0]
    jobs.limit = None
    assert dispatch([str(path), f"--out={tmp_path / 'again'}"]) == 2
    assert_same(hpcva.open_result(tmp_path / "again/sir.zarr"), result)


def test_a_finished_store_needs_no_plan_and_is_not_written(whole, copy, monkeypatch):
    monkeypatch.setattr(campaigns, "fit_rounds", None)
    before = files(copy)
    run_level(copy.parent)
    assert files(copy) == before
    assert_same(run_level(copy.parent, {"anneal": {"paths": 1, "solver": "ipopt"}}), whole)


def test_the_trials_of_another_plan_are_not_mixed_in(whole, tmp_path, jobs, monkeypatch):
    def other_plan(posteriors):
        ladder = replace(posteriors.problem.ladder, seed=99)
        return fit_rounds(Posteriors(replace(posteriors.problem, ladder=ladder)))

    jobs.limit = 9
    with monkeypatch.context() as patch, pytest.raises(hpcva.Stopped):
        patch.setattr(campaigns, "fit_rounds", other_plan)
        run_level(tmp_path)
    jobs.limit = None
    assert_same(run_level(tmp_path), whole)


def test_more_paths_keep_the_first_and_give_what_a_new_run_does(copy, tmp_path, jobs):
    extended = run_level(copy.parent, {"anneal.paths": 5})
    assert [job.path for job in jobs[:2]] == [3, 4]
    assert extended.summary()["paths"] == 5
    assert_same(extended, run_level(tmp_path / "new", {"anneal.paths": 5}))


def test_another_seed_or_other_data_are_refused(copy):
    with pytest.raises(hpcva.InputError, match=r"anneal\.seed was not set and is now 5"):
        run_level(copy.parent, {"anneal.seed": 5})
    with pytest.raises(hpcva.InputError, match="the data differ"):
        run_level(copy.parent, frame=level_data(seed=1))


@pytest.mark.parametrize(
    ("file", "recomputed"),
    [("log_likelihood/c.0", 1), ("draws/c.0.0", 0), ("data/c.0.0", 0), ("zarr.json", 0)],
)
def test_damage_is_noticed_and_only_what_was_lost_is_mended(whole, copy, jobs, file, recomputed):
    content = bytearray((copy / file).read_bytes())
    content[200] ^= 1
    (copy / file).write_bytes(content)
    with pytest.raises(hpcva.InputError, match="the store is damaged"):
        hpcva.open_result(copy)
    assert_same(run_level(copy.parent), whole)
    assert len(jobs) == recomputed


def test_a_plan_that_fails_is_a_clear_error(tmp_path, monkeypatch):
    def failing(posteriors):
        next(fit_rounds(posteriors))
        raise FloatingPointError("the likelihood is not finite at any start")
        yield

    monkeypatch.setattr(campaigns, "fit_rounds", failing)
    with pytest.raises(hpcva.InputError, match=r"level\.zarr: .*not finite at any start\. Check"):
        run_level(tmp_path)
    assert codes_of(hpcva.open_result(tmp_path / "level.zarr")) == ["no-result"]


def test_the_commands_take_a_random_store(whole, copy, tmp_path, capsys):
    assert dispatch(["summarize", str(copy), str(whole.path), "--json"]) == 0
    first, second = json.loads(capsys.readouterr().out).values()
    assert first == second
    for flag, words in [("--beta=3", "β"), ("--minaone", "minAone"), ("--petab=p.yaml", "PEtab")]:
        assert dispatch(["summarize", str(copy), flag]) == 2
        assert words in capsys.readouterr().err
    level_data().to_csv(tmp_path / "data.csv", index=False)
    path = write_input(tmp_path / "level.toml", LEVEL, {"data.file": "data.csv"})
    assert dispatch(["check", str(path)]) == 0
    assert "2 parameters to estimate" in capsys.readouterr().out
