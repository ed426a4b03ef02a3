"""How long a path takes, how that grows, and where an iteration's time goes."""

import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import islice, product
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np

import hpcva
from benchmarks.problems import INPUTS, PROBLEMS, PathTiming, problem
from hpcva.inference.identifiability import held_by, informed_times, tradeoffs
from hpcva.inference.laplace import Laplace
from hpcva.kernels.blocks import BlockBatch
from hpcva.kernels.cholesky import Cholesky
from hpcva.kernels.fused import Fused
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.posterior import Posterior
from hpcva.report.table import Cell, TextTable
from hpcva.search.anneal import Annealer
from hpcva.solvers.protocol import tolerance

SOLVERS = ("ipopt", "banded")
# The starts of the large problems, whatever is asked for the small ones.
_STARTS = {"lorenz_100": 10, "lorenz_1000": 1, "exp_ii": 1, "exp_i_tenfold": 1}
_WARM_UP_RUNGS = 4  # by which all of an anneal's code has been compiled
_PROFILED_PATHS = 5  # over which the parts of an iteration are averaged
_MIN_SECONDS = 2  # for which a small problem is repeated, for a steady median


def compiled_annealer(name: str, solver: str) -> Annealer:
    """Return a problem's annealer, after a few rungs that compile its code."""
    annealer = Annealer(problem(name, solver).problem)
    list(islice(annealer.climb(annealer.start(0), lambda: None), _WARM_UP_RUNGS))
    return annealer


def time_path(annealer: Annealer, path: int = 0) -> PathTiming:
    """Climb the whole ladder from one path's start, and time it."""
    began = time.perf_counter()
    rungs = list(annealer.climb(annealer.start(path), lambda: None))
    return PathTiming(
        seconds=time.perf_counter() - began,
        iterations=sum(rung.iterations for rung in rungs),
        action=rungs[-1].action,
        z=rungs[-1].z,
    )


def _race(name: str, paths: int, solvers: Sequence[str]) -> dict[str, list[PathTiming]]:
    """Time CasADi and each solver, in turns on the same starts, so a busy spell slows all alike."""
    from benchmarks.baseline import Baseline

    annealers = {solver: compiled_annealer(name, solver) for solver in solvers}
    first = annealers[solvers[0]]
    baseline = Baseline(first.layout.problem)
    timings = defaultdict(list)
    for path in range(paths):
        timings["casadi"].append(baseline.anneal(first.start(path)))
        for solver, annealer in annealers.items():
            timings[solver].append(time_path(annealer, path))
    return timings


def against_casadi(names: list[str], paths: int, solvers: Sequence[str]) -> TextTable:
    """Compare the solvers with CasADi. A problem that is given as a file has one start."""
    rows: list[dict[str, Cell]] = []
    for name in names:
        starts = _STARTS.get(name, paths if name in PROBLEMS else 1)
        timings = _race(name, starts, solvers)
        their_seconds = np.array([timing.seconds for timing in timings["casadi"]])
        their_actions = np.array([timing.action for timing in timings["casadi"]])
        for solver, runs in timings.items():
            seconds = np.array([run.seconds for run in runs])
            actions = np.array([run.action for run in runs])
            at_lowest = actions <= actions.min() + tolerance(actions.min())
            as_low = actions <= their_actions + tolerance(their_actions.min())
            rows.append(
                {
                    "problem": Path(name).stem,
                    "solver": solver,
                    "starts": starts,
                    "seconds": f"{median(seconds):.3g}",
                    "iterations": round(median(run.iterations for run in runs)),
                    "speed-up": round(median(their_seconds / seconds), 1),
                    "lowest action": actions.min(),
                    "starts that reach it": int(at_lowest.sum()),
                    "starts as low as CasADi": int(as_low.sum()),
                }
            )
    return TextTable("One path, in medians", list(rows[0]), [list(row.values()) for row in rows])


def against_checkout(other: Path, source: Path, paths: int) -> TextTable:
    """Compare the banded solver here and in another version, by the seconds that each stores."""
    rows: list[list[Cell]] = []
    seconds = {}
    for label, checkout in [("the other", other), ("this", INPUTS.parent)]:
        with tempfile.TemporaryDirectory() as out:
            settings = [f"--set=anneal.{text}" for text in ("solver=banded", f"paths={paths}")]
            command = [sys.executable, "-m", "hpcva", str(source), "--out", out, *settings]
            subprocess.run(command, cwd=checkout, check=True, capture_output=True)
            stored = hpcva.open_result(Path(out) / f"{source.stem}.zarr").dataset
            seconds[label] = stored["seconds"].sum("beta").values
            iterations = round(median(stored["iterations"].sum("beta").values))
            speed = round(median(seconds["the other"] / seconds[label]), 1)
            highest = float(stored["action"].isel(beta=-1).max())
        rows.append([label, f"{median(seconds[label]):.3g}", iterations, speed, highest])
    header = ["version", "seconds", "iterations", "speed-up", "highest action"]
    return TextTable(f"One path of {source.stem}, in medians", header, rows)


def megabytes(field: str) -> float:
    """Return this process's memory, now (VmRSS), or at its peak (VmHWM)."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _cost(name: str, solver: str) -> tuple[float, float]:
    """Return an iteration's milliseconds, and the megabytes beyond the libraries'.

    It is to be called in a new process, whose peak memory is then this problem's.
    """
    compiled_annealer("lorenz_10", solver)  # loads the libraries
    inputs = problem(name, solver)
    before = megabytes("VmRSS")
    annealer = Annealer(inputs.problem)
    time_path(annealer)  # compiles
    runs: list[PathTiming] = []
    while sum(run.seconds for run in runs) < _MIN_SECONDS:
        runs.append(time_path(annealer))
    return 1e3 * median(run.seconds / run.iterations for run in runs), megabytes("VmHWM") - before


def _growth(title: str, sizes: list[str], pairs: dict[str, tuple[str, str]]) -> TextTable:
    """Compare the costs of a small problem and a large one, for each pair and each solver."""
    rows: list[list[Cell]] = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for (label, names), solver in product(pairs.items(), SOLVERS):
            costs = [pool.submit(_cost, name, solver).result() for name in names]
            for unit, small, large in zip(("ms an iteration", "MB"), *costs, strict=True):
                figures = [round(figure, 1) for figure in (small, large, large / small)]
                rows.append([label, solver, unit, *figures])
    return TextTable(title, ["problem", "solver", "cost", *sizes, "ratio"], rows)


def growth() -> TextTable:
    """Measure how the costs grow with the length of time."""
    pairs = {"exp_i": ("exp_i", "exp_i_tenfold")}
    return _growth("Ten times the baseline", ["101 days", "1,001 days"], pairs)


def groups() -> TextTable:
    """Measure how the costs grow with the number of groups."""
    pairs = {f"{kind} unknowns": (f"{kind}_1", f"{kind}_50") for kind in ("shared", "own")}
    return _growth("Fifty groups", ["one group", "fifty"], pairs)


def iteration() -> TextTable:
    """Divide an iteration's time among its parts, by timing the methods that do them."""
    from hpcva.solvers.ipopt.assembly import SparseHessian

    parts: dict[str, list[tuple[type, str]]] = {
        "residuals and Jacobian": [(Posterior, "linearise")],
        "residuals of trial points": [(Posterior, "evaluate")],
        "products with the Jacobian": [(BlockBatch, "pull_back"), (BlockBatch, "push_forward")],
        "JᵀJ": [(Linearisation, "add_hessian"), (Cholesky, "cleared")],
        "PETSc assembly": [(SparseHessian, "assemble")],
        "Cholesky factorisation": [(Cholesky, "factorise")],
        "solves with the factor": [(Cholesky, "solve")],
        "passes over vectors": [(Fused, "__call__")],
    }
    columns = []
    for solver in SOLVERS:
        spent = dict.fromkeys(parts, 0.0)
        annealer = compiled_annealer("exp_i", solver)
        with ExitStack() as patches:
            for part, methods in parts.items():
                for owner, name in methods:
                    timed = _timed(getattr(owner, name), spent, part)
                    patches.enter_context(mock.patch.object(owner, name, timed))
            runs = [time_path(annealer, path) for path in range(_PROFILED_PATHS)]
        seconds = sum(run.seconds for run in runs)
        iterations = sum(run.iterations for run in runs)
        ratio = None
        if spent["Cholesky factorisation"]:
            ratio = round(seconds / (spent["JᵀJ"] + spent["Cholesky factorisation"]), 1)
        times = [*spent.values(), seconds - sum(spent.values()), seconds]
        milliseconds = [round(1e3 * total / iterations, 2) or None for total in times]
        columns.append([*milliseconds, ratio])
    labels = [*parts, "the rest", "in all", "that, over JᵀJ and its factorisation alone"]
    rows = list(zip(labels, *columns, strict=True))
    return TextTable("Milliseconds in an iteration of exp_i", ["part", *SOLVERS], rows)


def _timed(function: Callable[..., Any], spent: dict[str, float], part: str) -> Callable[..., Any]:
    """Wrap a function so that the seconds of each call are added to `spent[part]`."""

    def timed(*arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments, **keywords)
        spent[part] += time.perf_counter() - began
        return result

    return timed


def uncertainty() -> TextTable:
    """Time the Laplace approximation and what follows from it, beside one path by Ipopt."""
    rows: list[list[Cell]] = []
    for name in ("exp_i", "exp_iv"):
        inputs = problem(name, "ipopt")
        ladder = inputs.problem.ladder
        path = time_path(compiled_annealer(name, "ipopt"))
        began = time.perf_counter()
        posterior = Posterior.collocation(inputs.problem, ladder.model_precision(ladder.betas[-1]))
        laplace = Laplace(posterior, path.z)
        _ = laplace.bands
        held_by(laplace)
        tradeoffs(laplace)
        informed_times(laplace)
        seconds = time.perf_counter() - began
        rows.append([name, round(seconds, 2), round(seconds / path.seconds, 2)])
    return TextTable(
        "Intervals, bands and verdicts", ["problem", "seconds", "of an Ipopt path"], rows
    )
