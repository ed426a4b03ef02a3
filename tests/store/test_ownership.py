"""One writer for each store, with locks and without them."""

import errno
import fcntl
import shutil
import subprocess
import sys

import pytest

import hpcva
from hpcva.campaigns.paths import PathsCampaign
from hpcva.store import lock
from hpcva.store.claim import Claim
from hpcva.store.folder import Folder
from hpcva.store.opening import open_writer
from hpcva.store.writer import Writer
from tests.support import SIR, assert_same, files, inputs, path_records, run

SHORT = {"anneal": {"beta_max": 5, "starts": "uniform", "finish": "none"}}
OTHER = SHORT | {"anneal.seed": 1}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0)


def interrupt(monkeypatch, event):
    """Have something happen just before a job writes its second path."""
    write = Writer.write
    pending = [event]

    def interrupted(writer, first, records):
        if first == (1, 0) and pending:
            pending.pop()()
        write(writer, first, records)

    monkeypatch.setattr(Writer, "write", interrupted)


@pytest.mark.usefixtures("impatient")
def test_two_jobs_cannot_write_one_store(tmp_path):
    with lock.locked(tmp_path / "sir.zarr"), pytest.raises(hpcva.HpcvaError, match="another job"):
        run(tmp_path)
    assert run(tmp_path).summary()["complete"]


@pytest.mark.usefixtures("impatient")
def test_another_process_s_lock_keeps_a_job_out(tmp_path):
    script = "import fcntl; f = open('.sir.zarr.lock', 'w'); fcntl.lockf(f, 2); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-uc", script], cwd=tmp_path, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(hpcva.HpcvaError, match="another job"):
            run(tmp_path)


@pytest.mark.usefixtures("impatient")
def test_only_a_later_run_of_the_same_job_gets_past_a_lock(tmp_path, monkeypatch):
    """A process that still holds its lock stands in for a dead node's on a network file system."""
    script = (
        "from pathlib import Path\n"
        "from hpcva.store.lock import locked\n"
        "with locked(Path('sir.zarr')): print(); input()"
    )
    monkeypatch.setenv("HPCVA_JOB", "142")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-uc", script], cwd=tmp_path, **pipes) as holder:
        holder.stdout.readline()
        monkeypatch.setenv("HPCVA_JOB", "42")
        for restarts, status in (("0", 1), ("1", 75)):
            monkeypatch.setenv("HPCVA_RESTARTS", restarts)
            with pytest.raises(hpcva.HpcvaError, match=r"another job .*in job 142") as refusal:
                run(tmp_path, SHORT)
            assert refusal.value.exit_status == status
        monkeypatch.setenv("HPCVA_JOB", "142")
        assert run(tmp_path, SHORT).summary()["complete"]


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.ENOSYS, errno.EINVAL])
def test_a_file_system_without_locks_is_used_with_a_warning(tmp_path, monkeypatch, caplog, number):
    def unsupported(*_):
        raise OSError(number, "no such lock here")

    run(tmp_path / "a", SHORT)
    assert "no locks" not in caplog.text
    monkeypatch.setattr(fcntl, "lockf", unsupported)
    assert_same(run(tmp_path / "b", SHORT), run(tmp_path / "a", SHORT))
    assert "no locks" in caplog.text


@pytest.mark.parametrize("how", ["deleted", "moved", "overwritten", "copied over", "resumed"])
def test_a_job_that_loses_its_store_stops_and_writes_nothing(tmp_path, monkeypatch, how):
    out = tmp_path / "results"
    left = {}
    other = run(tmp_path / "other", OTHER)

    def event():
        (out / ".sir.zarr.lock").unlink()
        if how == "deleted":
            shutil.rmtree(out)
        elif how == "moved":
            out.rename(tmp_path / "aside")
        if how == "copied over":
            for child in (out / "sir.zarr").iterdir():
                shutil.rmtree(child) if child.is_dir() else child.unlink()
            shutil.copytree(other.path, out / "sir.zarr", dirs_exist_ok=True)
        else:
            run(out, SHORT if how == "resumed" else OTHER, overwrite=how == "overwritten")
        left.update(files(out))

    interrupt(monkeypatch, event)
    with pytest.raises(hpcva.HpcvaError, match=r"sir\.zarr: the store was .* so this job stops"):
        run(out, SHORT)
    assert files(out) == left
    assert hpcva.open_result(out / "sir.zarr").summary()["complete"]


def test_a_job_whose_store_is_deleted_does_not_claim_success(tmp_path, monkeypatch):
    interrupt(monkeypatch, lambda: shutil.rmtree(tmp_path / "results"))
    with pytest.raises(hpcva.HpcvaError, match="was deleted"):
        run(tmp_path / "results", SHORT)
    assert not (tmp_path / "results").exists()


def test_a_pause_between_the_check_and_the_write_harms_no_other_store(tmp_path, monkeypatch):
    campaign = PathsCampaign(inputs(SIR, SHORT))
    out = tmp_path / "results"
    with open_writer(out / "sir.zarr", campaign.schema, False) as writer:
        records = list(path_records(campaign, writer.store, (0, 0)))
        out.rename(tmp_path / "aside")
        before = files(run(out, OTHER).path)
        monkeypatch.setattr(Claim, "confirm", lambda _: None)
        writer.write((0, 0), records)
    assert files(out / "sir.zarr") == before


def test_a_refused_job_or_one_with_nothing_to_do_writes_nothing_to_the_store(tmp_path, monkeypatch):
    before = files(run(tmp_path, SHORT).path)
    monkeypatch.delattr(Folder, "replace")
    with pytest.raises(hpcva.InputError, match="different input"):
        run(tmp_path, OTHER)
    assert files(run(tmp_path, SHORT).path) == before
