"""One hpcva command: its processes, what it says, and its store as xarray reads it."""

import io
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import xarray

from hpcva.cli.main import dispatch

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
                launcher * (ranks > 1) + command,
                env=os.environ,  # without what an MPI in this process has added to its own
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def said(self) -> str:
        """What its latest run printed."""
        return self._log.read_text(encoding="utf-8", errors="replace")

    def finish(self) -> xarray.Dataset:
        status, said = _here([*self.arguments, "--out", str(self.out)])
        self._log.write_text(said, encoding="utf-8")
        require(status == 0, f"a run that was left alone failed: {said}")
        return self.results()

    def summarize(self) -> tuple[int, str]:
        return _here(["summarize", "--json", str(self.store)])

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


def _here(arguments: list[str]) -> tuple[int, str]:
    """A command's status and output. It runs in this process, which saves seconds of imports."""
    said = io.StringIO()
    logging.getLogger("hpcva").addHandler(handler := logging.StreamHandler(said))
    try:
        with redirect_stdout(said), redirect_stderr(said):
            return dispatch(arguments), said.getvalue()
    finally:
        logging.getLogger("hpcva").removeHandler(handler)


def send(number: signal.Signals, processes: list[int]) -> None:
    for process in processes:
        with suppress(ProcessLookupError):
            os.kill(process, number)
