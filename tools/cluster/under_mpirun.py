"""The trials under Open MPI's mpirun, which is started on the login node."""

import shlex
import subprocess
import sys
import time
from pathlib import Path

from cluster.checks import PATIENCE, require, say, until
from cluster.hosts import NETWORK, Host, remote_shell
from cluster.watching import Run, Unbroken

# Without these, Open MPI takes over five minutes to notice a host that has gone silent.
_KEEPALIVE = {"time": 5, "intvl": 1, "probes": 5}


def trials(hosts: list[Host], unbroken: Unbroken) -> None:
    say("Under mpirun, left alone")
    run = Run(hosts, Path("mpirun", unbroken.name))
    _finish(run, unbroken)

    say("Under mpirun, with a host that dies")
    run = Run(hosts, Path("mpirun-broken", unbroken.name))
    job = _start(run, unbroken.source)
    first = run.under_way(lambda: job.poll() is None)
    victim = next(host for host in reversed(hosts) if host is not first)
    run.kill_host(victim)
    died = time.monotonic()
    until("mpirun and its ranks to end", lambda: job.poll() is not None and not run.ranks())
    require(job.returncode != 0, "mpirun reported success")
    say(
        f"  mpirun and every rank had ended {time.monotonic() - died:.0f} s later, with status "
        f"{job.returncode}, at {run.stored()} results"
    )
    victim.boot()
    _finish(run, unbroken)


def _start(run: Run, source: Path) -> subprocess.Popen[bytes]:
    settings = {
        "plm_rsh_agent": remote_shell(Path.cwd()),
        "plm_rsh_no_tree_spawn": 1,  # only the login node can enter a host
        "oob_tcp_if_include": NETWORK,
        **{f"oob_tcp_keepalive_{name}": value for name, value in _KEEPALIVE.items()},
    }
    options = [word for name, value in settings.items() for word in ("--mca", name, str(value))]
    places = ["--host", ",".join(f"{host.name}:2" for host in run.hosts), "--bind-to", "none"]
    program = [sys.executable, "-m", "hpcva", str(source), "--out", str(run.store.parent)]
    say(f"  $ {shlex.join(['mpirun', *places, *program])}")
    with Path(f"{run.store.parent}.out").open("a") as log:
        return subprocess.Popen(
            ["mpirun", *options, *places, *program],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )


def _finish(run: Run, unbroken: Unbroken) -> None:
    job = _start(run, unbroken.source)
    run.under_way(lambda: job.poll() is None)
    require(job.wait(PATIENCE) == 0, f"mpirun ended with status {job.returncode}")
    run.compare(unbroken)
