"""The whole command: start-up, memory, two ranks against one, and what rank 0 can store."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.problems import INPUTS, problem
from benchmarks.solving import SOLVERS
from hpcva.launch.tasks import BATCH_SECONDS
from hpcva.report.table import Cell, Table
from hpcva.search.anneal import Annealer
from hpcva.store.opening import open_writer
from hpcva.store.paths import record_of, schema_of_paths
from hpcva.store.reader import open_store


def _command(out: str, ranks: int, *settings: str) -> tuple[float, float]:
    """The seconds that exp_i takes from launch to exit, and its largest process's megabytes."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)]
    command = [
        sys.executable,
        "-m",
        "hpcva",
        str(INPUTS / "exp_i.toml"),
        "--out",
        out,
        "--overwrite",
    ]
    command += [f"--set=anneal.{setting}" for setting in settings]
    began = time.perf_counter()
    with subprocess.Popen(
        launcher + command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"this failed: {' '.join(launcher + command)}")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def ranks() -> Table:
    rows: list[list[Cell]] = []
    with tempfile.TemporaryDirectory() as out:
        for solver in SOLVERS:
            first = _command(
                out, 1, f"solver={solver}", "paths=1", "beta_max=0", "max_iterations=1"
            )[0]
            (one, _), (two, memory) = (_command(out, n, f"solver={solver}") for n in (1, 2))
            solving = open_store(Path(out, "exp_i.zarr")).read("seconds").sum() / (2 * two)
            figures = round(one, 1), round(two, 1), round(one / two, 2), f"{solving:.0%}"
            rows.append([solver, round(first, 1), round(memory), *figures])
    header = [
        "solver",
        "launch, one iteration and exit (s)",
        "MB a rank",
        "1 rank (s)",
        "2 ranks (s)",
    ]
    return Table(
        "The command, on the 20 paths of exp_i",
        [*header, "speed-up", "2 ranks' time in solves"],
        rows,
    )


def storing(paths: int = 720) -> Table:
    """Unpickle and write a real path's results many times, interleaved as ranks send them."""
    rows: list[list[Cell]] = []
    for name, solver in [
        ("exp_i", "ipopt"),
        ("exp_iv", "ipopt"),
        ("exp_i", "banded"),
        ("exp_iv", "banded"),
    ]:
        inputs = problem(name, solver)
        annealer, schema = Annealer(inputs.problem), schema_of_paths(inputs)
        rungs = list(annealer.climb(annealer.start(0), lambda: None))
        clock = np.cumsum([rung.seconds for rung in rungs])
        firsts = sorted(
            {0, 1, *np.searchsorted(clock, np.arange(clock[0], clock[-1], BATCH_SECONDS))}
        )
        records = [record_of(rung, annealer.action.layout) for rung in rungs]
        batches = [
            (a, pickle.dumps(records[a:b]))
            for a, b in zip(firsts, [*firsts[1:], None], strict=True)
        ]
        schema = replace(schema, coords={**schema.coords, "path": np.arange(paths)})
        with (
            tempfile.TemporaryDirectory() as out,
            open_writer(Path(out, "x.zarr"), schema, False) as writer,
        ):
            began = time.perf_counter()
            for first, batch in batches:
                for path in range(paths):
                    writer.write((path, int(first)), pickle.loads(batch))
                    writer.attend()
            writer.commit()
            each = (time.perf_counter() - began) / paths
        rows.append(
            [
                name,
                solver,
                round(len(rungs) / each),
                round(clock[-1] / each),
                f"{each / clock[-1]:.2%}",
            ]
        )
    header = [
        "problem",
        "solver",
        "results a second",
        "ranks that this supports",
        "share of a path's time",
    ]
    return Table(f"Storing {paths} paths", header, rows)
