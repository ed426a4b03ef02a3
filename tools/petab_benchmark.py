"""Fit PEtab problems with hpcva as they are imported, and with multi-start pyPESTO.

A success is a start that ends within 0.1 of the objective at the nominal values, or below it. Times
are of the processor. A build is all that comes before the first start, with nothing cached.

The peer is run as `PYTHON SCRIPT PROBLEM.yaml STARTS`, and prints two lines of JSON. The first has
its `nominal` objective and the seconds of its `build`. The second has its `seconds_a_start`, and
the objective at which each start `ends`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hpcva
from hpcva.report.table import Cell, Table, as_markdown

_NEAR = 0.1


class Trial(NamedTuple):
    nominal: float
    build: float
    seconds: float  # of all the starts
    ends: list[float]

    @property
    def successes(self) -> int:
        return int(np.sum(np.array(self.ends) <= self.nominal + _NEAR))

    def cost(self, with_build: bool) -> float | None:
        return (self.seconds + self.build * with_build) / self.successes if self.successes else None

    def cells(self) -> list[Cell]:
        best = min(self.ends, default=np.inf)
        shares = [np.sum(np.array(self.ends) <= best + _NEAR), self.successes, len(self.ends)]
        costs = " / ".join(_rounded(self.cost(with_build)) for with_build in (False, True))
        return [f"{best:.2f}", " / ".join(map(str, shares)), costs]


def ours(problem: Path, paths: int, seconds: float, folder: Path) -> Trial:
    """Each end is the best one's objective, as `evaluate` gives it, plus its rise above that."""
    from hpcva.api.evaluate import evaluate
    from hpcva.api.experiment import input_document

    def objective(values: dict[str, float]) -> float:
        changes = {f"parameters.{name}": value for name, value in values.items()}
        return evaluate("problem", input_document(source, changes)).objective

    source = hpcva.import_petab(problem, folder / "problem.toml")
    first = hpcva.run(hpcva.load(source, {"anneal.paths": 1}), folder / "first")
    began = time.process_time()
    with suppress(hpcva.Stopped):
        hpcva.run(hpcva.load(source, {"anneal.paths": paths}), folder, walltime=seconds)
    spent = time.process_time() - began
    found = hpcva.open_result(folder / "problem.zarr").dataset.isel(beta=-1)
    found = found.isel(path=found.done.values)
    merits = np.nan_to_num(found["score" if "score" in found else "action"].values, nan=np.inf)
    best = found.static_estimate.isel(path=merits.argmin()).to_series().to_dict()
    build = began - float(found.seconds[0] if len(merits) else first.dataset.seconds.sum())
    return Trial(objective({}), build, spent, (merits - merits.min() + objective(best)).tolist())


def both(problem: Path, options: argparse.Namespace) -> tuple[Trial, Trial | None]:
    """Each in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:

        def lines(command: list[Any], **more: str) -> list[Any]:
            single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            env = os.environ | single | more
            done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
            if done.returncode:
                print(f"{problem}: {done.stderr[-500:]}", file=sys.stderr)
            return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]

        limits = f"--paths={options.paths}", f"--seconds={options.seconds}"
        command = [sys.executable, Path(__file__).resolve(), problem, "--alone", *limits]
        (mine,), peer = lines(command, HPCVA_CACHE=f"{folder}/cache"), []
        if options.peer:
            python, script = (path.absolute() for path in options.peer)
            search = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
            peer = lines([python, script, problem, str(options.starts)], PATH=search)
    print(problem, mine, peer, file=sys.stderr)
    if len(peer) < 2:
        return Trial(**mine), None
    built, fitted = peer
    seconds = fitted["seconds_a_start"] * options.starts
    return Trial(**mine), Trial(built["nominal"], built["build"], seconds, fitted["ends"])


def _index(path: Path) -> Path:
    """In a folder, the YAML file of its name, or else the first."""
    named = path / f"{path.name}.yaml"
    return path if path.is_file() else named if named.is_file() else min(path.glob("*.yaml"))


def _rounded(value: float | None) -> str:
    return "-" if value is None else f"{float(f'{value:.2g}'):g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", type=Path, help="YAML files, or their folders")
    parser.add_argument("--peer", nargs=2, type=Path, metavar=("PYTHON", "SCRIPT"))
    parser.add_argument("--paths", type=int, default=100, help="of hpcva, at most (100)")
    parser.add_argument("--seconds", type=float, default=600, help="for those paths (600)")
    parser.add_argument("--starts", type=int, default=20, help="of the peer (20)")
    parser.add_argument("--jobs", type=int, default=1, help="problems at once (1)")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    problems = [_index(path.resolve()) for path in options.problems]
    if options.alone:
        print(json.dumps(ours(problems[0], options.paths, options.seconds, Path())._asdict()))
        return
    with ThreadPoolExecutor(options.jobs) as pool:
        trials = list(pool.map(lambda problem: both(problem, options), problems))
    rows, ratios = [], []
    for problem, (mine, peer) in zip(problems, trials, strict=True):
        own, other = mine.cost(False), peer.cost(False) if peer else None
        ratios.append(own / other if own and other else None)
        cells = [*mine.cells(), *(peer.cells() if peer else [None] * 3), _rounded(ratios[-1])]
        rows.append([problem.parent.name.partition("_")[0], f"{mine.nominal:.2f}", *cells])
    columns = ["best", "at it / successes / starts", "seconds a success, without / with build"]
    header = [f"{tool}: {column}" for tool in ("hpcva", "peer") for column in columns]
    print(as_markdown(Table("", ["problem", "nominal", *header, "ratio"], rows)))
    print(f"hpcva succeeds on {sum(mine.successes > 0 for mine, _ in trials)} of {len(trials)}.")
    if shared := list(filter(None, ratios)):
        print(f"Where both do, its median cost is {np.median(shared):.2g} of the peer's.")


if __name__ == "__main__":
    main()
