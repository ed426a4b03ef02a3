"""The trials of jobs/all.slurm under a real Slurm."""

import re
import shlex
from pathlib import Path

from cluster.checks import require, say, until
from cluster.hosts import output
from cluster.slurm import Slurm
from cluster.watching import Run, Unbroken

_FINAL = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "PREEMPTED", "NODE_FAIL")


class Job:
    """One submission, through all its restarts."""

    def __init__(self, slurm: Slurm, run: Run, *arguments: str | Path) -> None:
        self._slurm, self.run, self._restarts = slurm, run, 0
        size = ["--nodes=3", "--ntasks=3"]
        command = ["sbatch", "--parsable", *size, *map(str, arguments), f"--out={run.store.parent}"]
        say(f"  $ {shlex.join(command)}")
        self.number = output(*command)

    def field(self, name: str) -> str:
        return self._slurm.job(self.number)[name]

    def said(self, text: str) -> None:
        """Show the line of the job's log that holds the text. There must be one."""
        _show("the job's log", Path(f"slurm-{self.number}.out").read_text().splitlines(), text)

    def logged(self, text: str) -> None:
        """Likewise for the controller's log, where {} stands for this job."""
        _show("Slurm's log", self._slurm.log(), text.format(f"JobId={self.number}"))

    def under_way(self) -> None:
        self.run.under_way(lambda: self.field("JobState") not in _FINAL)

    def run_out_of_time(self, minutes: int) -> None:
        """Lower the limit of this run alone, once it is under way, however long its start took."""
        hours, used, _ = map(int, self.field("RunTime").split(":"))
        limit, lowered = self.field("TimeLimit"), 60 * hours + used + minutes
        say(f"  $ scontrol update JobId={self.number} TimeLimit={lowered}")
        output("scontrol", "update", f"JobId={self.number}", f"TimeLimit={lowered}")
        self.requeued()
        output("scontrol", "update", f"JobId={self.number}", f"TimeLimit={limit}")

    def requeued(self) -> None:
        def back() -> bool:
            job = self._slurm.job(self.number)
            require(job["JobState"] not in _FINAL, f"the job ended as {job['JobState']}")
            return int(job["Restarts"]) > self._restarts

        until("a requeue", back, self.run.crawl)
        self._restarts += 1
        until("the old ranks to end", lambda: not self.run.ranks())
        say(f"  requeued (restart {self._restarts}) at {self.run.stored()} results")

    def ended(self, state: str) -> None:
        until("the end of the job", lambda: self.field("JobState") in _FINAL)
        job = self._slurm.job(self.number)
        seen = f"{job['JobState']} with exit code {job['ExitCode']} and {job['Restarts']} restarts"
        require((job["JobState"], int(job["Restarts"])) == (state, self._restarts), seen)
        require(not self.run.ranks(), "ranks outlived their job")
        say(f"  {seen}")


def warning_and_deaths(slurm: Slurm, template: Path, unbroken: Unbroken) -> None:
    say("Under Slurm with srun: the warning of a time limit, and two hosts that die")
    run = Run(slurm.hosts, Path("srun", unbroken.name))
    job = Job(slurm, run, template, unbroken.source, "--overwrite")
    job.under_way()
    job.run_out_of_time(2)
    job.said("SIGUSR1")
    for holds_script in (False, True):
        job.under_way()
        script_host = job.field("BatchHost")
        victim = next(h for h in reversed(run.hosts) if (h.name == script_host) == holds_script)
        run.kill_host(victim)
        say(f"  the job's script was on {script_host}")
        job.requeued()
        job.logged(f"requeue job {{}} due to failure of node {victim.name}")
        victim.boot()
        slurm.join(victim)
    job.under_way()
    job.ended("COMPLETED")
    run.compare(unbroken)


def terminations(slurm: Slurm, template: Path, unbroken: Unbroken) -> None:
    say("Under Slurm with mpirun: a time limit with no warning, and pre-emption")
    edited = Path("mpirun.slurm")
    settings = "launcher=(mpirun --bind-to none)"
    text = re.sub(r"(?m)^launcher=.*", settings, template.read_text())
    edited.write_text(re.sub(r"#SBATCH --signal.*\n", "", text))
    run = Run(slurm.hosts, Path("terminated", unbroken.name))
    job = Job(slurm, run, edited, unbroken.source, "--overwrite")
    job.under_way()
    job.run_out_of_time(1)
    job.logged("Time limit exhausted for {}")
    job.under_way()
    output("sbatch", "--partition=urgent", "--nodes=3", "--exclusive", "--wrap=true")
    job.requeued()
    job.logged("preempted {} has been killed")
    job.under_way()
    require(job.field("PreemptTime") == "None", "a later scancel would pass for pre-emption")
    job.ended("COMPLETED")
    run.compare(unbroken)


def final_ends(slurm: Slurm, template: Path, unbroken: Unbroken) -> None:
    say("Under Slurm with srun: scancel and bad input, after which a job must not come back")
    run = Run(slurm.hosts, Path("cancelled", unbroken.name))
    job = Job(slurm, run, template, unbroken.source)
    job.under_way()
    output("scancel", job.number)
    job.ended("CANCELLED")
    job = Job(slurm, run, template, unbroken.source, "--set=anneal.paths=0")
    job.ended("FAILED")
    require(job.field("ExitCode") == "2:0", "bad input did not give status 2")


def _show(source: str, lines: list[str], text: str) -> None:
    found = [line for line in lines if text in line]
    require(found, f"{source} does not say {text!r}")
    say(f"  {source}: {found[-1]}")
