"""The command as a job: ranks, signals, deadlines, full disks and kills."""

import gc
import os
import resource
import signal
import subprocess
import time
from types import SimpleNamespace

import fault_study
import pytest
import xarray
import zarr

import hpcva
from hpcva.cli.main import dispatch
from hpcva.launch import stop_request
from hpcva.launch.job import run_job
from tests.support import ENVIRONMENT, SIR, command, command_line, write_input


@pytest.fixture
def sir(tmp_path):
    return write_input(tmp_path / "sir.toml", SIR)


def results(store):
    return xarray.open_zarr(store).drop_vars("seconds")


def test_more_ranks_than_paths_give_identical_results(tmp_path, sir):
    """tests/mpi/ has the case of fewer."""
    other = write_input(tmp_path / "other.toml", SIR, {"anneal.solver": "ipopt"})
    alone = [hpcva.run(hpcva.load(path), tmp_path / "alone").path for path in (sir, other)]
    out = tmp_path / "five"
    run = command(sir, other, "--out", out, ranks=5, env={"PYTHONHASHSEED": "5"})
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == [str(out / "sir.zarr"), str(out / "other.zarr")]
    assert run.stderr.count("sleep") == 1
    for store in alone:
        xarray.testing.assert_identical(results(out / store.name), results(store))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "anneal.paths=many"], "[anneal] paths: must be a whole number"),
        (["--bogus"], "unrecognized"),
    ],
)
def test_bad_input_is_one_message_and_status_2_on_several_ranks(tmp_path, sir, arguments, message):
    run = command(sir, *arguments, ranks=3, cwd=tmp_path)
    assert (run.returncode, run.stderr.count(message), run.stdout) == (2, 1, "")
    assert "Traceback" not in run.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGINT, None), (signal.SIGUSR1, 2)]
)
def test_a_signal_stops_the_job_cleanly_with_its_rungs_stored(tmp_path, sir, number, ranks):
    line = command_line(sir, "--set", "anneal.paths=2000", "--out", tmp_path, ranks=ranks)
    store = tmp_path / "sir.zarr"
    deadline = time.monotonic() + 60
    with subprocess.Popen(
        line, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as job:
        try:
            while not (store.exists() and zarr.open_array(store / "done", mode="r")[1].all()):
                assert job.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            if ranks:
                assert not hpcva.open_result(store).summary()["complete"]  # read while it runs
            job.send_signal(number)
            messages = job.communicate(timeout=30)[1]
        finally:
            job.kill()
    assert (job.returncode, messages.count(f"Stopped early by {number.name}")) == (75, 1)


def test_a_deadline_stops_the_job_with_status_75(tmp_path, sir, capsys):
    line = [str(sir), "--set=anneal.paths=2000", "--walltime=0.5", f"--out={tmp_path}"]
    assert dispatch(line) == 75
    assert "the wall time" in capsys.readouterr().err


@pytest.mark.parametrize("at_a_shell", [False, True])
def test_slurms_deadline_counts_unless_it_had_passed_at_the_start(monkeypatch, at_a_shell):
    if at_a_shell:
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
        monkeypatch.setenv("SLURM_PTY_PORT", "4000")

    def reasons(dispatcher):
        for now in (1089, 1091):  # a tenth of the time before the end is 1090
            clock.time = lambda now=now: now
            yield dispatcher.stop_request.reason

    for end, expected in (("1100", [None, "Slurm's time limit"]), ("999", [None, None])):
        clock = SimpleNamespace(time=lambda: 1000)
        monkeypatch.setattr(stop_request, "time", clock)
        monkeypatch.setenv("SLURM_JOB_END_TIME", end)
        assert list(run_job(reasons)) == expected


def test_a_deadline_ends_the_reading_of_a_large_study(tmp_path, sir, monkeypatch, request):
    gc.disable()  # or the stop may be raised in Hypothesis's callback, which pytest counts a fault
    request.addfinalizer(gc.enable)
    monkeypatch.setattr(stop_request, "_INTERRUPT_SECONDS", 0.1)
    many = f"study.vary.twin.seed={list(range(5000))}"
    out = tmp_path / "results"
    assert dispatch([str(sir), "--set", many, "--walltime=0.1", f"--out={out}"]) == 75
    assert not out.exists()


def test_a_disk_that_takes_no_more_ends_the_job_and_the_store_resumes(tmp_path, sir):
    def limit():  # enough for the metadata, but not for a chunk of states
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    line = command_line(sir, "--out", tmp_path / "a")
    full = subprocess.run(line, preexec_fn=limit, capture_output=True, text=True, timeout=60)
    assert (full.returncode, full.stderr.count("cannot write the store")) == (1, 1)
    assert not results(tmp_path / "a/sir.zarr").done.any()
    resumed, unbroken = (hpcva.run(hpcva.load(sir), tmp_path / out).path for out in "ab")
    xarray.testing.assert_identical(results(resumed), results(unbroken))


def test_paths_that_fail_are_recorded_and_the_others_go_on(tmp_path, sir):
    changes = {"model.equations.R": "gamma * I + 1e-30 * sqrt(beta - 0.7)", "anneal.paths": 8}
    summary = hpcva.run(hpcva.load(sir, changes), tmp_path).summary()
    assert 0 < summary["failed_paths"] < 8
    assert "not finite" in summary["failures"][0]["cause"]
    assert summary["complete"]
    assert summary["static"]["beta"]["mean"] == pytest.approx(0.8, abs=0.08)


def test_a_job_in_which_every_path_fails_has_failed(tmp_path, sir):
    with pytest.raises(hpcva.HpcvaError, match=r"every task failed.*not finite"):
        hpcva.run(
            hpcva.load(sir, {"constraints.c": {"of": "log(-1 - S)", "equals": 0, "sigma": 1}}),
            tmp_path,
        )


def test_the_fault_study_in_short(sir, monkeypatch, capsys):
    for name in ENVIRONMENT.keys() - os.environ.keys():
        monkeypatch.setenv(name, ENVIRONMENT[name])
    fault_study.main(["--faults=6", "--ranks=2", f"--input={sir}", "--set=anneal.paths=6"])
    heading, *faults = capsys.readouterr().out.splitlines()
    assert heading.startswith("6 faults")
    assert len(faults) == 6


def test_an_error_names_flags_and_in_a_script_also_their_arguments(tmp_path, sir, capsys):
    out = tmp_path / "all --out of --overwrite s"
    hpcva.run(hpcva.load(sir, {"anneal.beta_max": 0, "anneal.seed": 1}), out)
    with pytest.raises(hpcva.InputError) as in_a_script:
        hpcva.run(hpcva.load(sir), out)
    assert dispatch([str(sir), "--out", str(out)]) == 2
    message = capsys.readouterr().err.strip()
    assert str(out) in message
    assert "Use --overwrite to replace it, or --out for" in message
    assert str(in_a_script.value) == (
        f"{message} In Python, --overwrite is overwrite=True and --out is the argument `out`."
    )
