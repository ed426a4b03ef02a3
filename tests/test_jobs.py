"""The job templates, run by bash with stand-ins for the schedulers' commands."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time

import pytest

from hpcva.store.reader import open_store
from tests.support import ENVIRONMENT, ROOT, SIR, write_input

AWKWARD = """a b 'c' "d" $(touch run) $HOME `touch run` * ;"""
KINDS = ["slurm", "pbs"]

# Every stand-in records its call. A launcher then does what LAUNCHER says.
STAND_IN = """
import json, os, signal, sys
name = os.path.basename(sys.argv[0])
does = os.environ["LAUNCHER"] if name in ("srun", "mpirun") else os.environ.get("SCHEDULER", "0")
if does == "wait":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
call = {"name": name, "arguments": sys.argv[1:], "pid": os.getpid(), "cwd": os.getcwd()}
with open(os.environ["CALLS"], "a") as log:
    print(json.dumps(call | {"threads": os.environ["OPENBLAS_NUM_THREADS"]}), file=log)
if does == "run":
    os.execv(os.environ["PYTHON"], [os.environ["PYTHON"], *sys.argv[sys.argv.index("-m") :]])
if does == "wait":
    sys.exit(75 if signal.sigtimedwait([signal.SIGUSR1], 20) else 1)
sys.exit(int(does))
"""


class Cluster:
    def __init__(self, root):
        self.root, self.folder = root, root / AWKWARD
        self.folder.mkdir()
        (root / "nodes").write_text("a\na\nb\n")
        for name in ("srun", "scontrol", "mpirun", "qsub"):
            (root / name).write_text(f"#!{sys.executable} -S\n{STAND_IN}")
            (root / name).chmod(0o755)

    def start(self, template, launcher, arguments=None, restarts=0, **variables):
        """As a scheduler would: from a copy, and under PBS in another folder."""
        text, given = (ROOT / "jobs" / template).read_text(), []
        if arguments and template.endswith("pbs"):
            setting = f"arguments=({shlex.join(arguments)})"
            text = re.sub(r"(?m)^arguments=.*", lambda _: setting, text)
        elif arguments:
            given = arguments
        (self.root / "spooled").write_text(text)
        (self.root / "calls").write_text("")
        variables |= {
            "PATH": f"{self.root}:{ENVIRONMENT['PATH']}",
            "LAUNCHER": str(launcher),
            "CALLS": str(self.root / "calls"),
            "PYTHON": sys.executable,
            "OPENBLAS_NUM_THREADS": "64",
            "SLURM_JOB_ID": "42",
            "PBS_O_WORKDIR": str(self.folder),
            "PBS_NODEFILE": str(self.root / "nodes"),
        }
        if restarts:
            variables |= dict.fromkeys(["SLURM_RESTART_COUNT", "HPCVA_RESTARTS"], str(restarts))
        return subprocess.Popen(
            ["bash", self.root / "spooled", *given],
            cwd=self.root if template.endswith("pbs") else self.folder,
            env=ENVIRONMENT | variables,
        )

    def run(self, *arguments, **options):
        return self.start(*arguments, **options).wait(60)

    @property
    def calls(self):
        return [json.loads(line) for line in (self.root / "calls").read_text().splitlines()]

    @property
    def resubmissions(self):
        return [[call["name"], *call["arguments"]] for call in self.calls[1:]]

    def launched(self):
        deadline = time.monotonic() + 20
        while not self.calls and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.calls[0]


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path.resolve())


@pytest.mark.parametrize("kind", KINDS)
def test_templates_of_a_kind_differ_only_in_their_settings(kind):
    def outside_settings(name):
        text = (ROOT / "jobs" / f"{name}.{kind}").read_text()
        before, _, after = re.split(r"# =+ .*SITE SETTINGS.*", text)
        return before.partition("\n\n")[2] + after

    assert outside_settings("one") == outside_settings("all")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "experiments"), [("one", 1), ("all", 4)])
def test_template_asks_for_a_rank_for_each_path(cluster, kind, name, experiments):
    assert cluster.run(f"{name}.{kind}", 0) == 0
    [call] = cluster.calls
    inputs = {argument for argument in call["arguments"] if argument.endswith(".toml")}
    assert len(inputs) == experiments
    assert all((ROOT / path).is_file() for path in inputs)
    assert (call["cwd"], call["threads"]) == (str(cluster.folder), "1")
    # A scheduler reads no directive after the first command.
    head = re.split(r"(?m)^\w", (ROOT / "jobs" / f"{name}.{kind}").read_text())[0]
    if kind == "slurm":
        for directive in (f"--ntasks={20 * experiments}\n", "--signal=B:USR1@", "--requeue"):
            assert f"\n#SBATCH {directive}" in head
        assert call["arguments"][:2] == ["--wait=10", "--kill-on-bad-exit=0"]
    else:
        assert f"\n#PBS -l select={experiments}:ncpus=20:mpiprocs=20" in head
        line = " ".join(call["arguments"])
        assert line.startswith("-n 3 .venv/bin/python -m hpcva --walltime 01:00:00 ")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("status", [1, 2, 137])
def test_a_failed_job_does_not_come_back(cluster, kind, status):
    assert cluster.run(f"one.{kind}", status) == status
    assert cluster.resubmissions == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_stopped_job_comes_back_a_limited_number_of_times(cluster, kind):
    assert cluster.run(f"one.{kind}", 75, restarts=99) == 75
    assert cluster.resubmissions == [
        ["scontrol", "requeue", "42"]
        if kind == "slurm"
        else ["qsub", "-v", "HPCVA_RESTARTS=100", str(cluster.root / "spooled")]
    ]
    assert cluster.run(f"one.{kind}", 75, restarts=100) == 75
    assert cluster.resubmissions == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_refused_resubmission_fails_the_job(cluster, kind):
    assert cluster.run(f"one.{kind}", 75, SCHEDULER="9") == 1


@pytest.mark.parametrize("kind", KINDS)
def test_arguments_stay_text_and_only_the_first_run_overwrites(cluster, kind):
    arguments = [f"{AWKWARD}.toml", "--set", 'anneal.solver="banded"', "--overwrite"]
    cluster.run(f"one.{kind}", 0, arguments)
    assert cluster.calls[0]["arguments"][-4:] == arguments
    cluster.run(f"one.{kind}", 0, arguments, restarts=1)
    assert cluster.calls[0]["arguments"][-3:] == arguments[:-1]
    assert not list(cluster.root.rglob("run"))


def test_slurms_warning_is_passed_to_the_launcher(cluster):
    job = cluster.start("one.slurm", "wait")
    cluster.launched()
    job.send_signal(signal.SIGUSR1)
    assert job.wait(30) == 75
    assert cluster.resubmissions == [["scontrol", "requeue", "42"]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_cancelled_job_waits_for_its_ranks_and_does_not_come_back(cluster, kind):
    job = cluster.start(f"one.{kind}", "wait")
    launcher = cluster.launched()["pid"]
    job.terminate()
    with pytest.raises(subprocess.TimeoutExpired):
        job.wait(0.1)
    os.kill(launcher, signal.SIGUSR1)
    assert job.wait(30) == 75
    assert cluster.resubmissions == []


def test_pbs_job_stops_at_its_wall_time_and_the_next_one_finishes(cluster):
    write_input(cluster.folder / "my sir.toml", SIR)
    arguments = ["my sir.toml", "--out", AWKWARD]
    assert cluster.run("one.pbs", "run", arguments, PBS_WALLTIME="0") == 75
    assert len(cluster.resubmissions) == 1
    assert cluster.run("one.pbs", "run", arguments, restarts=1) == 0
    assert cluster.resubmissions == []
    assert open_store(cluster.folder / AWKWARD / "my sir.zarr").done.all()
