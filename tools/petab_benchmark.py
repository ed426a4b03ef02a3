"""Fit PEtab problems with hpcva as they are imported, and with multi-start pyPESTO.

A success is a start that ends within 0.1 of the objective at the nominal values, or below it. Its
cost is in seconds of the processor. A build is all that precedes the first start, with no cache.

The peer is run as `PYTHON SCRIPT PROBLEM.yaml STARTS`, and prints two lines of JSON. The first has
its `nominal` objective and the seconds of its `build`. The second has its `seconds_a_start`, and
the objective at which each start `ends`.

With --ranks there is no peer. Each problem is evaluated, fitted under mpirun within a time limit,
and summarized, by the commands that a user would give.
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
from benchmarks.petab_as_user import HEADER, MARGIN, fit_as_user

import hpcva
from hpcva.report.table import Cell, TextTable, as_markdown

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ERROR_CHARACTERS = 500  # that are shown from the end of a failed process's output
_COLUMNS = ("best", "starts at it", "successes", "starts", "cost", "cost with the build")


class MultiStart(NamedTuple):
    """One tool's fit of one problem.

    Attributes:
        nominal: The objective at the problem's nominal values.
        build: The seconds before the first start.
        seconds: The seconds of all the starts.
        ends: The objective at which each start ended.
    """

    nominal: float
    build: float
    seconds: float
    ends: list[float]

    @property
    def successes(self) -> int:
        return self._count_near(self.nominal)

    def cost(self, with_build: bool = False) -> float | None:
        """Return the seconds for each success, or None if there was none."""
        if not self.successes:
            return None
        seconds = self.seconds + self.build if with_build else self.seconds
        return seconds / self.successes

    def cells(self) -> list[Cell]:
        best = min(self.ends, default=np.inf)
        counts = [self._count_near(best), self.successes, len(self.ends)]
        return [f"{best:.2f}", *counts, _rounded(self.cost()), _rounded(self.cost(with_build=True))]

    def _count_near(self, objective: float) -> int:
        return sum(end <= objective + MARGIN for end in self.ends)


def fit_with_hpcva(problem: Path, paths: int, seconds: float, folder: Path) -> MultiStart:
    """Import a problem and fit it in this process.

    Each path's end is the best path's objective, as `evaluate` gives it, plus its rise above that.
    """
    from hpcva.api.evaluate import evaluate
    from hpcva.api.experiment import input_document

    def objective(values: dict[str, float]) -> float:
        changes = {f"parameters.{name}": value for name, value in values.items()}
        return evaluate("problem", input_document(source, changes)).objective

    source = hpcva.import_petab(problem, folder / "problem.toml")
    hpcva.run(hpcva.load(source, {"anneal.paths": 1}), folder / "first")
    began = time.process_time()
    with suppress(hpcva.Stopped):
        hpcva.run(hpcva.load(source, {"anneal.paths": paths}), folder, walltime=seconds)
    spent = time.process_time() - began
    last_rung = hpcva.open_result(folder / "problem.zarr").dataset.isel(beta=-1)
    finished = last_rung.isel(path=last_rung.done.values)
    scores = np.nan_to_num(finished.get("score", finished.action).values, nan=np.inf)
    best = finished.static_estimate.isel(path=scores.argmin()).to_series().to_dict()
    return MultiStart(
        nominal=objective({}),
        build=began - float(finished.seconds[0]),  # The run of one path held the build.
        seconds=spent,
        ends=(scores - scores.min() + objective(best)).tolist(),
    )


def _json_lines(problem: Path, command: list[Any], folder: str, **variables: str) -> list[Any]:
    """Run a command on one thread, and return the lines of JSON that it prints."""
    environment = os.environ | _ONE_THREAD | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        print(f"{problem}: {done.stderr[-_ERROR_CHARACTERS:]}", file=sys.stderr)
    lines = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    print(problem, lines, file=sys.stderr)
    return lines


def _run_hpcva(problem: Path, options: argparse.Namespace, folder: str) -> MultiStart:
    limits = [f"--paths={options.paths}", f"--seconds={options.seconds}"]
    command = [sys.executable, Path(__file__).resolve(), problem, "--alone", *limits]
    (fields,) = _json_lines(problem, command, folder, HPCVA_CACHE=f"{folder}/cache")
    return MultiStart(**fields)


def _run_peer(problem: Path, options: argparse.Namespace, folder: str) -> MultiStart | None:
    python, script = (path.absolute() for path in options.peer)
    search = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    command = [python, script, problem, str(options.starts)]
    lines = _json_lines(problem, command, folder, PATH=search)
    if len(lines) < 2:
        return None
    built, fitted = lines
    return MultiStart(
        nominal=built["nominal"],
        build=built["build"],
        seconds=fitted["seconds_a_start"] * options.starts,
        ends=fitted["ends"],
    )


def _run_both(problem: Path, options: argparse.Namespace) -> tuple[MultiStart, MultiStart | None]:
    """Fit a problem with hpcva and with any peer, each in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        ours = _run_hpcva(problem, options, folder)
        peer = _run_peer(problem, options, folder) if options.peer else None
    return ours, peer


def _yaml_file(path: Path) -> Path:
    """Return a file as it is. In a folder, return the YAML file of its name, or else the first."""
    if path.is_file():
        return path
    named = path / f"{path.name}.yaml"
    return named if named.is_file() else min(path.glob("*.yaml"))


def _rounded(value: float | None) -> str:
    """Return a value to two significant digits, or a dash for None."""
    if value is None:
        return "-"
    rounded = float(f"{value:.2g}")
    return f"{rounded:g}"


def _cost_ratio(ours: MultiStart, peer: MultiStart | None) -> float | None:
    our_cost = ours.cost()
    peer_cost = peer.cost() if peer else None
    return our_cost / peer_cost if our_cost and peer_cost else None


def _print_results(problems: list[Path], fits: list[tuple[MultiStart, MultiStart | None]]) -> None:
    rows = []
    ratios = []
    for problem, (ours, peer) in zip(problems, fits, strict=True):
        author, _, _ = problem.parent.name.partition("_")
        peer_cells = peer.cells() if peer else [None] * len(_COLUMNS)
        ratio = _cost_ratio(ours, peer)
        rows.append([author, f"{ours.nominal:.2f}", *ours.cells(), *peer_cells, _rounded(ratio)])
        if ratio:
            ratios.append(ratio)
    header = [f"{tool}: {column}" for tool in ("hpcva", "peer") for column in _COLUMNS]
    print(as_markdown(TextTable("", ["problem", "nominal", *header, "ratio"], rows)))
    print(f"hpcva succeeds on {sum(ours.successes > 0 for ours, _ in fits)} of {len(fits)}.")
    if ratios:
        print(f"Where both do, its median cost is {np.median(ratios):.2g} of the peer's.")


def _fit_all_as_user(problems: list[Path], options: argparse.Namespace) -> None:
    rows = []
    successes = 0
    for problem in problems:
        with tempfile.TemporaryDirectory() as folder:
            fit = fit_as_user(problem, Path(folder), options.ranks, options.seconds, options.hurry)
        print(problem.stem, fit, file=sys.stderr)
        rows.append([problem.stem.partition("_")[0], *fit.cells()])
        successes += fit.succeeded
    print(as_markdown(TextTable("", ["problem", *HEADER], rows)))
    print(f"hpcva succeeds on {successes} of {len(problems)}.")


def main() -> None:
    """Fit the problems that the options name, and print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", type=Path, help="YAML files, or their folders")
    parser.add_argument("--peer", nargs=2, type=Path, metavar=("PYTHON", "SCRIPT"))
    parser.add_argument("--paths", type=int, default=100, help="of hpcva, at most (100)")
    parser.add_argument("--seconds", type=float, default=600, help="for those paths (600)")
    parser.add_argument("--starts", type=int, default=20, help="of the peer (20)")
    parser.add_argument("--jobs", type=int, default=1, help="problems at once (1)")
    parser.add_argument("--ranks", type=int, help="fit each problem as imported, on so many ranks")
    parser.add_argument("--hurry", action="store_true", help="with --ranks, stop at a success")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    problems = [_yaml_file(path.resolve()) for path in options.problems]
    if options.alone:
        fit = fit_with_hpcva(problems[0], options.paths, options.seconds, Path())
        print(json.dumps(fit._asdict()))
        return
    if options.ranks:
        _fit_all_as_user(problems, options)
        return
    with ThreadPoolExecutor(options.jobs) as pool:
        fits = list(pool.map(lambda problem: _run_both(problem, options), problems))
    _print_results(problems, fits)


if __name__ == "__main__":
    main()
