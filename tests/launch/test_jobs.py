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

from hpcva.store.lock import locked
from hpcva.store.reader import open_store
from tests.support import ENVIRONMENT, MPIRUN, ROOT, SIR, write_input

AWKWARD = """a b 'c' "d" $(touch run) $HOME `touch run` * ;"""
KINDS = ["slurm", "pbs"]

# Every stand-in records its call. A launcher then writes STATUS_FILE's number, if there is one, as
# rank 0 would, and does what LAUNCHER says. Asked about the job, scontrol answers with JOB.
STAND_IN = """
import json, os, signal, sys
name = os.path.basename(sys.argv[0])
if sys.argv[1] == "show":
    sys.exit(print(os.environ.get("JOB", "JobState=RUNNING Reason=None PreemptTime=None")))
does = os.environ["LAUNCHER"] if name in ("srun", "mpirun") else os.environ.get("SCHEDULER", "0")
if "STATUS_FILE" in os.environ and "--status-file" in sys.argv:
    with open(sys.argv[sys.argv.index("--status-file") + 1], "w") as file:
        print(os.environ["STATUS_FILE"], file=file)
if does == "wait":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
call = {"name": name, "arguments": sys.argv[1:], "pid": os.getpid(), "cwd": os.getcwd()}
call["job"] = [os.environ.get(f"HPCVA_{key}", "0") for key in ("JOB", "RESTARTS")]
with open(os.environ["CALLS"], "a") as log:
    print(json.dumps(call | {"threads": os.environ["OPENBLAS_NUM_THREADS"]}), file=log)
if "-m" in sys.argv:
    rank = [os.environ["PYTHON"], *sys.argv[sys.argv.index("-m") :]]
if does == "run":
    os.execv(rank[0], rank)
if does == "wrap":  # as Intel's mpirun: a script that any signal kills while its child runs on
    os.execv("/bin/sh", ["sh", "-c", '"$@"; exit $?', "sh", *rank])
if does == "mpirun":
    os.execv(os.environ["MPIRUN"], [os.environ["MPIRUN"], "-n", "2", *rank])
if does == "wait":
    sys.exit(75 if signal.sigtimedwait([signal.SIGUSR1], 20) else 1)
sys.exit(int(does))
"""

# What Slurm says of a job to which it has sent TERM.
CANCELLED = "JobState=COMPLETING Reason=None PreemptTime=None"
OUT_OF_TIME = "JobState=COMPLETING Reason=TimeLimit PreemptTime=None"
PREEMPTED = "JobState=COMPLETING Reason=None PreemptTime=2030-01-01T00:00:00"


class Cluster:
    """A folder from which jobs are submitted, and stand-ins for the schedulers' commands."""

    pause = 0.5  # seconds between a template's looks at its launcher and ranks

    def __init__(self, root):
        self.root = root
        self.folder = root / AWKWARD
        self.folder.mkdir()
        (root / "nodes").write_text("a\na\nb\n")
        for name in ("srun", "scontrol", "mpirun", "qsub"):
            (root / name).write_text(f"#!{sys.executable} -IS\n{STAND_IN}")
            (root / name).chmod(0o755)

    def start(self, template, launcher, arguments=None, restarts=0, settings=(), **variables):
        """Start a template as a scheduler would: from a copy, and under PBS in another folder."""
        text = (ROOT / "jobs" / template).read_text()
        for name, value in settings:
            text = text.replace(f"\n{name}=", f"\n{name}={shlex.quote(str(value))}")
        given = []
        if arguments and template.endswith("pbs"):
            setting = f"arguments=({shlex.join(arguments)})"
            text = re.sub(r"(?m)^arguments=.*", lambda _: setting, text)
        elif arguments:
            given = arguments
        (self.root / "spooled").write_text(text.replace("sleep 0.5", f"sleep {self.pause}"))
        (self.root / "calls").write_text("")
        variables = {
            "PATH": f"{self.root}:{ENVIRONMENT['PATH']}",
            "LAUNCHER": str(launcher),
            "CALLS": str(self.root / "calls"),
            "PYTHON": sys.executable,
            "MPIRUN": str(MPIRUN),
            "OPENBLAS_NUM_THREADS": "64",
            "SLURM_JOB_ID": "42",
            "PBS_JOBID": "42.server",
            "PBS_O_WORKDIR": str(self.folder),
            "PBS_NODEFILE": str(self.root / "nodes"),
        } | variables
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

    def start_long_run(self, kind, launcher):
        """Start a real run of hpcva, and return once it has stored something."""
        write_input(self.folder / "sir.toml", SIR, {"anneal.paths": 200})
        job = self.start(f"one.{kind}", launcher, ["sir.toml"])
        deadline = time.monotonic() + 60
        while not any(self.folder.glob(".hpcva-status-*-????????")):
            assert job.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        return job

    def assert_stopped_and_resubmitted(self, job):
        assert job.wait(30) == 75
        assert len(self.resubmissions) == 1
        assert not list(self.folder.glob(".hpcva-*"))
        with locked(self.folder / "results/sir.zarr"):  # no rank is left to hold it
            assert 0 < open_store(self.folder / "results/sir.zarr").done.mean() < 1


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path.resolve())


@pytest.mark.parametrize("kind", KINDS)
def test_templates_of_a_kind_are_one_script_with_other_settings(kind):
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
        assert "\n#PBS -V\n" in head  # or the job would not get HPCVA_DATA
        line = " ".join(call["arguments"])
        assert line.startswith("-n 3 .venv/bin/python -m hpcva --walltime 01:00:00 ")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("arguments", "added"),
    [
        (["towns.toml"], ["--set", "anneal.ranks_per_path=4"]),
        (["towns.toml", "--set", "anneal.ranks_per_path=2"], []),
        (["sample", "towns.zarr"], []),
    ],
)
def test_the_settings_give_an_input_its_teams_and_their_folder(cluster, kind, arguments, added):
    settings = [("ranks_per_path", 4), ("scratch", cluster.folder)]
    assert cluster.run(f"one.{kind}", 0, arguments, settings=settings) == 0
    words = cluster.calls[0]["arguments"]
    assert words[2:5] == ["env", f"TMPDIR={cluster.folder}", ".venv/bin/python"]
    assert words[words.index("--status-file") + 2 :] == [*arguments, *added]


@pytest.mark.parametrize("kind", KINDS)
def test_a_scratch_folder_that_is_missing_is_refused(cluster, kind):
    assert cluster.run(f"one.{kind}", 0, settings=[("scratch", "/no/such/folder")]) == 2
    assert cluster.calls == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("status", [1, 2, 137])
def test_a_failed_job_does_not_come_back(cluster, kind, status):
    assert cluster.run(f"one.{kind}", status) == status
    assert cluster.resubmissions == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_stopped_job_comes_back_a_limited_number_of_times(cluster, kind):
    assert cluster.run(f"one.{kind}", 75, restarts=99) == 75
    after = ["-W", "depend=afterany:42.server"]  # never beside this job, on the same store
    counts = "HPCVA_RESTARTS=100,HPCVA_IDLE=1,HPCVA_JOB=42_server"
    expected = {
        "slurm": ["scontrol", "requeue", "42"],
        "pbs": ["qsub", "-V", *after, "-v", counts, str(cluster.root / "spooled")],
    }
    assert cluster.resubmissions == [expected[kind]]
    assert cluster.run(f"one.{kind}", 75, restarts=100) == 75
    assert cluster.resubmissions == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_refused_resubmission_fails_the_job(cluster, kind):
    assert cluster.run(f"one.{kind}", 75, SCHEDULER="9") == 1


@pytest.mark.parametrize("kind", KINDS)
def test_arguments_stay_text_and_overwrite_holds_until_a_run_has_stored_something(cluster, kind):
    arguments = [f"{AWKWARD}.toml", "--set", 'anneal.solver="banded"', "--overwrite"]
    passed_on = {}
    jobs = []
    for restarts, stored in enumerate([None, "75", None, "0"]):
        own = {"STATUS_FILE": stored} if stored else {}
        own["PBS_JOBID"] = f"{42 + restarts}[1].server"
        cluster.run(f"one.{kind}", 75, arguments, restarts, **passed_on, **own)
        expected = arguments if restarts < 2 else arguments[:-1]
        assert cluster.calls[0]["arguments"][-len(expected) :] == expected
        jobs.append(cluster.calls[0]["job"])
        passed_on = dict(re.findall(r"(HPCVA_\w+)=(\w+)", str(cluster.resubmissions)))
    assert jobs == [[jobs[0][0], str(restarts)] for restarts in range(4)]
    assert not list(cluster.root.rglob("run"))
    assert not list(cluster.folder.iterdir())


@pytest.mark.parametrize("kind", KINDS)
def test_a_template_runs_a_named_command_on_several_ranks(cluster, kind):
    assert cluster.run(f"one.{kind}", "mpirun", ["init", "mine.toml"]) == 0
    assert [path.name for path in cluster.folder.iterdir()] == ["mine.toml"]


def test_slurms_warning_is_passed_to_the_launcher(cluster):
    job = cluster.start("one.slurm", "wait")
    cluster.launched()
    job.send_signal(signal.SIGUSR1)
    assert job.wait(30) == 75
    assert cluster.resubmissions == [["scontrol", "requeue", "42"]]


@pytest.mark.parametrize("kind", KINDS)
def test_a_cancelled_job_waits_for_its_ranks_and_does_not_come_back(cluster, kind):
    cluster.pause = 0.1
    job = cluster.start(f"one.{kind}", "wait")
    launcher = cluster.launched()["pid"]
    job.terminate()
    with pytest.raises(subprocess.TimeoutExpired):
        job.wait(0.1)
    os.kill(launcher, signal.SIGUSR1)
    assert job.wait(30) == 75
    assert cluster.resubmissions == []


def test_pbs_job_stops_at_its_wall_time_and_the_next_one_finishes(cluster):
    write_input(cluster.folder / "my sir.toml", SIR, {"anneal.beta_max": 3})
    arguments = ["my sir.toml", "--out", AWKWARD]
    assert cluster.run("one.pbs", "run", arguments, PBS_WALLTIME="0") == 75
    assert len(cluster.resubmissions) == 1
    assert cluster.run("one.pbs", "run", arguments, restarts=1) == 0
    assert cluster.resubmissions == []
    assert open_store(cluster.folder / AWKWARD / "my sir.zarr").done.all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("launcher", "own"), [(137, 75), (1, 75), (0, 75), (75, 1), (0, 2), (1, 0)]
)
def test_the_runs_own_status_counts_before_the_launchers(cluster, kind, launcher, own):
    assert cluster.run(f"one.{kind}", launcher, STATUS_FILE=str(own)) == own
    assert len(cluster.resubmissions) == (own == 75)
    assert not list(cluster.folder.iterdir())


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_gives_up_after_three_runs_in_a_row_that_store_nothing(cluster, kind):
    passed_on = {}
    came_back = []
    for stores in (False, False, True, False, False, False):
        own = {"STATUS_FILE": "75"} if stores else {}
        assert cluster.run(f"one.{kind}", 75, **passed_on, **own) == 75
        came_back.append(bool(cluster.resubmissions))
        passed_on = dict(re.findall(r"(HPCVA_\w+)=(\w+)", str(cluster.resubmissions)))
    assert came_back == [True] * 5 + [False]
    assert not list(cluster.folder.iterdir())


def test_slurms_warning_reaches_the_ranks_behind_a_wrapper_script(cluster):
    job = cluster.start_long_run("slurm", "wrap")
    job.send_signal(signal.SIGUSR1)
    cluster.assert_stopped_and_resubmitted(job)


@pytest.mark.parametrize(("kind", "launcher"), [("slurm", "mpirun"), ("pbs", "wrap")])
def test_a_job_whose_launcher_is_terminated_stops_its_ranks_and_comes_back(cluster, kind, launcher):
    job = cluster.start_long_run(kind, launcher)
    os.kill(cluster.launched()["pid"], signal.SIGTERM)
    cluster.assert_stopped_and_resubmitted(job)


@pytest.mark.parametrize(
    ("kind", "variables", "comes_back"),
    [
        ("slurm", {"JOB": OUT_OF_TIME, "STATUS_FILE": "75"}, True),
        ("slurm", {"JOB": OUT_OF_TIME}, False),  # a whole job's time, and nothing to show
        ("slurm", {"JOB": PREEMPTED}, True),
        ("slurm", {"JOB": PREEMPTED, "STATUS_FILE": "1"}, False),
        ("slurm", {"JOB": CANCELLED, "STATUS_FILE": "75"}, False),
        ("slurm", {"JOB": "", "STATUS_FILE": "75"}, False),
        ("pbs", {"PBS_WALLTIME": "0", "STATUS_FILE": "75"}, True),
        ("pbs", {"PBS_WALLTIME": "0"}, False),
        ("pbs", {"PBS_WALLTIME": "01:00:00", "STATUS_FILE": "75"}, False),
    ],
)
def test_the_reason_for_term_decides_though_the_launcher_hangs(
    cluster, kind, variables, comes_back
):
    cluster.pause = 0
    job = cluster.start(f"one.{kind}", "wait", **variables)
    cluster.launched()
    job.terminate()
    job.wait(15)
    assert len(cluster.resubmissions) == comes_back


def test_a_cancelled_job_does_not_come_back_if_its_ranks_hear_of_it_first(cluster):
    assert cluster.run("one.slurm", 75, JOB=CANCELLED) == 75
    assert cluster.resubmissions == []


@pytest.mark.parametrize(("kind", "restarts"), [("slurm", 1), ("pbs", 0)])
@pytest.mark.parametrize("stored", [False, True])
def test_a_job_whose_node_died_overwrites_again_only_if_it_had_stored_nothing(
    cluster, kind, restarts, stored
):
    arguments = ["sir.toml", "--overwrite"]
    own = {"STATUS_FILE": "75"} if stored else {}
    job = cluster.start(f"one.{kind}", "wait", arguments, **own)
    first = cluster.launched()
    job.kill()
    job.wait()
    os.kill(first["pid"], signal.SIGKILL)
    assert cluster.run(f"one.{kind}", 0, arguments, restarts) == 0
    assert first["arguments"][-1] == "--overwrite"
    assert cluster.calls[0]["arguments"][-1] == ("sir.toml" if stored else "--overwrite")
    assert cluster.calls[0]["job"][0] == first["job"][0]
    assert not list(cluster.folder.iterdir())
