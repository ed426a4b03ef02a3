"""One path on one rank and on a team of two, and what their parts say of larger teams."""

import json
import math
import statistics
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w

from benchmarks.commands import on_ranks
from benchmarks.problems import changed_document, lorenz96
from hpcva.analysis.estimate import Estimate
from hpcva.arrays import Floats
from hpcva.posterior.posterior import Posterior
from hpcva.report.table import Cell, TextTable
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store

STATES = 3000
_LADDER = {"paths": 1, "beta_max": 28, "beta_step": 7}  # in long strides, to save time
_CORES = 720
_TEAM_SIZES = (2, 4, 8, 16, 48, 144, 720)
# These are assumed, and not measured.
_GAIN = 1.6  # in MUMPS's speed each time that its ranks double, where 2 would be perfect
_BANDWIDTH = 5e9  # bytes a second, from the leader
_LATENCY = 20e-6  # seconds of the leader's, for each follower in each call


class _Run(NamedTuple):
    """A finished path, with its seconds and iterations, and the notes of each of its ranks."""

    posterior: Posterior
    z: Floats
    seconds: float
    iterations: int
    ranks: list[dict[str, list[float]]]

    @property
    def peaks(self) -> list[float]:
        return [notes["peak bytes"][0] for notes in self.ranks]


class _Parts(NamedTuple):
    """The seconds of one path on two ranks, by what they went to."""

    leader: float  # the model, the steps, and cutting J into strips
    analysis: float  # MUMPS's ordering, which one rank does once
    assembly: float
    factorisation: float
    solves: float
    sent: float  # bytes
    calls: int

    @classmethod
    def of(cls, run: _Run) -> "_Parts":
        leader, follower = run.ranks
        factorisations = leader["factorisation"]
        numeric = statistics.median(factorisations) * len(factorisations)
        vectors = 2 * len(leader["solve"]) + len(factorisations)
        return cls(
            leader=run.seconds - sum(leader["team"]) + sum(leader["cutting"]),
            analysis=max(sum(factorisations) - numeric, 0),
            assembly=sum(follower["assembly"]),
            factorisation=numeric,
            solves=sum(leader["solve"]),
            sent=sum(leader["strip bytes"]) + vectors * run.z.nbytes,
            calls=len(leader["team"]),
        )

    def on(self, size: int) -> list[float]:
        """Return the seconds of the serial work, the assembly, MUMPS's two parts, and messages."""
        speed_up = _GAIN ** math.log2(size / 2)
        return [
            self.leader + self.analysis,
            self.assembly / (size - 1),
            self.factorisation / speed_up,
            self.solves / speed_up,
            self.sent / _BANDWIDTH + self.calls * (size - 1) * _LATENCY,
        ]


@cache
def _run(ranks: int) -> _Run:
    """Run the whole command on one team of so many ranks."""
    anneal = _LADDER | {"solver": "banded", "ranks_per_path": ranks}
    document = changed_document(lorenz96(STATES), {"anneal": anneal})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "ring.toml").write_text(tomli_w.dumps(document.values))
        line = on_ranks(ranks, Path(__file__).with_name("timed_rank.py"), "ring.toml")
        subprocess.run(line, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=True)
        store = open_store(folder / "results/ring.zarr")
        estimate = Estimate(Paths(store))
        ladder = estimate.problem.ladder
        highest = ladder.model_precision(ladder.betas[-1])
        return _Run(
            posterior=Posterior.collocation(estimate.problem, highest),
            z=estimate.rung.z,
            seconds=float(store.read("seconds").sum()),
            iterations=int(store.read("iterations").sum()),
            ranks=[json.loads((folder / f"rank_{n}.json").read_text()) for n in range(ranks)],
        )


def one_and_two() -> TextTable:
    """Set a team of two against one rank.

    The answers' distance is the Mahalanobis one, so no estimate differs by more of its own SDs.
    """
    alone = _run(1)
    jacobian = alone.posterior.linearise(alone.z).jacobian
    rows: list[list[Cell]] = [
        [
            len(run.ranks),
            f"{np.linalg.norm(jacobian @ (run.z - alone.z)):.1g}",
            run.iterations,
            round(run.seconds, 1),
            " and ".join(f"{peak / 1e6:,.0f}" for peak in run.peaks),
            round(max(run.peaks) / max(alone.peaks), 2),
        ]
        for run in (alone, _run(2))
    ]
    header = ["ranks", "SDs apart", "iterations", "seconds", "peak MB", "of one rank's"]
    return TextTable(f"One path of Lorenz-96 with {STATES:,} states", header, rows)


def projected() -> TextTable:
    """Project the time of a path in larger teams, and how many paths a cluster would then do."""
    parts = _Parts.of(_run(2))
    alone = _run(1).seconds
    rows: list[list[Cell]] = [[1, *[""] * 5, round(alone, 1), round(_CORES * 3600 / alone)]]
    for size in _TEAM_SIZES:
        seconds = parts.on(size)
        hourly = _CORES // size * 3600 / sum(seconds)
        rows.append([size, *(round(part, 1) for part in [*seconds, sum(seconds)]), round(hourly)])
    title = (
        f"Seconds of that path, projected from two ranks. It is assumed that MUMPS is {_GAIN} "
        f"times as fast on twice the ranks, and that the leader sends {_BANDWIDTH / 1e9:g} GB a "
        f"second and spends {_LATENCY * 1e6:g} µs a call on each follower."
    )
    header = ["ranks a path", "serial", "assembly", "factorisation", "solves", "messages", "in all"]
    return TextTable(title, [*header, f"paths an hour on {_CORES} cores"], rows)
