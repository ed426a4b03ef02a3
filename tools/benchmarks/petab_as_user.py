"""Import, evaluate, fit and summarize a PEtab problem with the commands that a user would give.

Times are those of the wall clock. The nominal objective only says when a fit may be stopped.
"""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.commands import on_ranks
from hpcva.errors import InputError, Stopped
from hpcva.posterior.shooting import Shooting
from hpcva.report.table import Cell
from hpcva.simulate.simulator import Accuracy
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store

MARGIN = 0.1  # in the objective, within which two fits are equally good
HEADER = (
    *("nominal nll", "evaluate (s)", "best nll", "reached after (s)", "fit (s)", "status"),
    *("paths ended", "converged", "summary (s)"),
)
_COMMAND = (sys.executable, "-m", "hpcva")
_POLL_SECONDS = 5  # between two looks at the store, each of which takes a run from the fit's cores
_POLL_ACCURACY = Accuracy(1e-6, 10_000)  # whose error is far below the margin


class Fitted(NamedTuple):
    """What became of one problem. `reached_after` is None if it never fitted as well."""

    nominal: float
    evaluating: float
    best: float | None
    reached_after: float | None
    fitting: float
    status: int
    paths_ended: int
    converged: bool
    summarizing: float

    @property
    def succeeded(self) -> bool:
        return self.best is not None and self.best <= self.nominal + MARGIN

    def cells(self) -> list[Cell]:
        return [
            f"{self.nominal:.3f}",
            round(self.evaluating),
            None if self.best is None else f"{self.best:.3f}",
            None if self.reached_after is None else round(self.reached_after),
            round(self.fitting),
            self.status,
            self.paths_ended,
            "yes" if self.converged else "no",
            round(self.summarizing),
        ]


def fit_as_user(problem: Path, folder: Path, ranks: int, seconds: float, hurry: bool) -> Fitted:
    """Fit a problem as it is imported. In a `hurry`, stop once it has reached the nominal fit."""
    source = folder / "problem.toml"
    store = folder / "problem.zarr"
    subprocess.run([*_COMMAND, "import-petab", problem, "--out", source], check=True)
    evaluated, evaluating = _timed_json("evaluate", source)
    command = on_ranks(ranks, "-m", "hpcva", source, "--out", folder, f"--walltime={seconds}")
    began = time.monotonic()
    with subprocess.Popen(command, stdout=sys.stderr) as job:
        reached = _await_fit(job, store, evaluated["nll"] + MARGIN)
        reached_after = time.monotonic() - began if reached else None
        if hurry:
            job.send_signal(signal.SIGUSR1)
    fitting = time.monotonic() - began
    if job.returncode not in (0, Stopped.exit_status):
        print(f"{problem}: the fit failed.", file=sys.stderr)
    summaries, summarizing = _timed_json("summarize", store)
    return Fitted(
        nominal=evaluated["nll"],
        evaluating=evaluating,
        best=summaries["problem"]["nll"],
        reached_after=reached_after,
        fitting=fitting,
        status=job.returncode,
        paths_ended=int(open_store(store).done.all(axis=1).sum()),
        converged=summaries["problem"].get("converged", False),
        summarizing=summarizing,
    )


def _timed_json(*arguments: str | Path) -> tuple[dict[str, Any], float]:
    began = time.monotonic()
    printed = subprocess.check_output([*_COMMAND, *arguments, "--json"])
    return json.loads(printed), time.monotonic() - began


def _await_fit(job: "subprocess.Popen[bytes]", store: Path, target: float) -> bool:
    """Wait until a job has stored a point as low as the target, or has ended. Return which."""
    posterior = None
    seen: set[bytes] = set()
    while job.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            job.wait(_POLL_SECONDS)
        with suppress(InputError):  # there is no store yet
            paths = Paths(open_store(store))
            posterior = posterior or Shooting.of(paths.problem)
            points = [z for _, z in paths.incumbents()]
            points += [paths.best_rung().z] if paths.best() else []
            for z in points:
                if z.tobytes() not in seen and _nll_of_run(posterior, z) <= target:
                    return True
                seen.add(z.tobytes())
    return False


def _nll_of_run(posterior: Shooting, z: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        run = posterior.simulate_observed(z, _POLL_ACCURACY)
        return np.inf if run is None else posterior.nll(run.z)
