#!/usr/bin/env python3
"""Kill jobs at random moments and resume them: nothing may hang, break, be lost or change.

Each round starts the same command on one to three ranks, and sends SIGKILL to one rank or to the
whole job. Needs Linux, for /proc.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray

ROOT = Path(__file__).resolve().parents[1]
PATIENCE = 60  # seconds, after which a job counts as hung


class Job:
    """One command, which can be started again and again on the same store."""

    def __init__(self, arguments: list[str], out: Path) -> None:
        self._arguments, self._out = arguments, out
        self.store = out / f"{Path(arguments[0]).stem}.zarr"

    def start(self, ranks: int) -> subprocess.Popen[bytes]:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        launcher = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)]
        command = [sys.executable, "-m", "hpcva", *self._arguments, "--out", str(self._out)]
        quiet = subprocess.DEVNULL
        return subprocess.Popen(
            launcher * (ranks > 1) + command, stdin=quiet, stdout=quiet, stderr=quiet
        )

    def finish(self, ranks: int) -> xarray.Dataset:
        require(self.start(ranks).wait(20 * PATIENCE) == 0, "a run that was left alone failed")
        return self.results()

    def ranks(self) -> list[int]:
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                words = (process / "cmdline").read_bytes().split(b"\0")
                if words[1:3] == [b"-m", b"hpcva"] and bytes(self._out) in words:
                    found.append(int(process.name))
        return found

    def results(self) -> xarray.Dataset:
        return xarray.open_zarr(self.store, chunks=None).drop_vars("seconds").load()

    def done(self) -> np.ndarray:
        return (
            xarray.open_zarr(self.store, chunks=None).done.values
            if self.store.exists()
            else np.array(False)
        )


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {failure}")


def kill_once(job: Job, longest: float, chance: random.Random) -> str | None:
    """Start the job and kill it. Returns what was killed, or None if it finished first."""
    process = job.start(chance.randint(1, 3))
    with suppress(subprocess.TimeoutExpired):
        require(process.wait(chance.uniform(0.1, longest)) == 0, "a resume failed")
        return None
    before, ranks = job.done(), job.ranks()
    whole = len(ranks) < 2 or chance.random() < 0.5
    for victim in [*ranks, process.pid] if whole else [chance.choice(ranks)]:
        with suppress(ProcessLookupError):
            os.kill(victim, signal.SIGKILL)
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None or job.ranks():
        require(time.monotonic() < deadline, "the job hung")
        time.sleep(0.05)
    require((job.done() | ~before).all(), "a stored rung was lost")
    return "the whole job" if whole else "one rank"


def compare(found: xarray.Dataset, unbroken: xarray.Dataset) -> None:
    for name, values in found.data_vars.items():
        kept = found.done.values if "path" in values.dims else ...
        same = values.values[kept].tolist() == unbroken[name].values[kept].tolist()
        require(same or values.equals(unbroken[name]), f"{name} differs from an unbroken run's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--input", default=str(ROOT / "inputs/exp_i.toml"))
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="(anneal.paths=4)")
    options = parser.parse_args()
    arguments = [
        options.input,
        *(f"--set={setting}" for setting in options.set or ["anneal.paths=4"]),
    ]
    chance, kills, finished = random.Random(options.seed), Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        unbroken = Job(arguments, Path(folder, "unbroken")).finish(ranks=1)
        longest, job = 0.7 * (time.monotonic() - began), Job(arguments, Path(folder, "broken"))
        while kills.total() < options.kills:
            if killed := kill_once(job, longest, chance):
                kills[killed] += 1
            if job.store.exists():
                compare(job.results(), unbroken)
            if killed is None or kills.total() == options.kills:
                compare(whole := job.finish(ranks=2), unbroken)
                require(whole.done.all(), "a finished store lacks rungs")
                shutil.rmtree(job.store)
                finished += 1
    print(
        f"{kills.total()} kills ({kills['one rank']} of one rank, {kills['the whole job']} of the "
        f"whole job) in {finished} runs: no hang, no unreadable store, no rung lost, and every "
        "result identical to an unbroken run's."
    )


if __name__ == "__main__":
    main()
