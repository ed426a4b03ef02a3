"""One hpcva command, seen from outside: its processes, and its store as xarray reads it."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray

PATIENCE = 60  # seconds, after which a job counts as hung


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {failure}")


def wait_for(ready: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not ready():
        require(time.monotonic() < deadline, "the job hung")
        time.sleep(0.05)


class Job:
    """It can be started again and again on the same store."""

    def __init__(self, arguments: list[str], out: Path) -> None:
        self.arguments, self.out = arguments, out
        self.store = out / f"{Path(arguments[0]).stem}.zarr"
        self._log = out.with_name(f"{out.name}.{id(self)}.log")

    def start(self, ranks: int) -> subprocess.Popen[bytes]:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        launcher = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)]
        command = [sys.executable, "-m", "hpcva", *self.arguments, "--out", str(self.out)]
        with self._log.open("wb") as log:
            return subprocess.Popen(
                launcher * (ranks > 1) + command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    @property
    def said(self) -> str:
        """What its latest run printed."""
        return self._log.read_text(errors="replace")

    def finish(self, ranks: int) -> xarray.Dataset:
        status = self.start(ranks).wait(20 * PATIENCE)
        require(status == 0, f"a run that was left alone failed: {self.said}")
        return self.results()

    def summarize(self) -> subprocess.CompletedProcess[str]:
        command = [sys.executable, "-m", "hpcva", "summarize", "--json", str(self.store)]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)

    def ranks(self) -> list[int]:
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                words = (process / "cmdline").read_bytes().split(b"\0")
                if words[1:3] == [b"-m", b"hpcva"] and bytes(self.out) in words:
                    found.append(int(process.name))
        return found

    def results(self) -> xarray.Dataset:
        return xarray.open_zarr(self.store, chunks=None).load()

    def done(self) -> np.ndarray:
        if not self.store.exists():
            return np.array(False)
        return xarray.open_zarr(self.store, chunks=None).done.values


def send(number: signal.Signals, processes: list[int]) -> None:
    for process in processes:
        with suppress(ProcessLookupError):
            os.kill(process, number)
