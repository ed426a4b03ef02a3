"""The whole fit and summary of a ring of towns, and how their costs grow with the towns."""

import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import hpcva
from benchmarks.problems import INPUTS
from benchmarks.solving import megabytes
from hpcva.report.table import Cell, TextTable

_WARM_UP = 70  # towns: few, but enough to compile the machine code that larger rings use


class _Fit(NamedTuple):
    """The processor seconds of each stage, the peak memory, and what the summary says."""

    loading: float
    fitting: float
    summarising: float
    megabytes: float
    coverage: float
    warnings: list[str]

    @property
    def seconds(self) -> float:
        return self.loading + self.fitting + self.summarising


def _fit(towns: int, paths: int) -> _Fit:
    """Fit a ring. It is to be called in a new process, whose peak memory is then this fit's."""
    began = time.process_time()
    changes = {"model.indices.i.count": towns, "anneal.paths": paths}
    experiment = hpcva.load(INPUTS / "patches.toml", changes)
    loaded = time.process_time()
    with tempfile.TemporaryDirectory() as out:
        result = hpcva.run(experiment, out)
        fitted = time.process_time()
        summary = result.summary()
    intervals = [(entry["interval"], entry["truth"]) for entry in summary["static"].values()]
    covered = sum(bool(ends) and ends[0] <= truth <= ends[1] for ends, truth in intervals)
    return _Fit(
        loading=loaded - began,
        fitting=fitted - loaded,
        summarising=time.process_time() - fitted,
        megabytes=megabytes("VmHWM"),
        coverage=covered / len(intervals),
        warnings=[warning["code"] for warning in summary["warnings"]],
    )


def growth(counts: Sequence[int], paths: int) -> TextTable:
    """Fit rings of these numbers of towns, each in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(_fit, _WARM_UP, 1).result()
        fits = [pool.submit(_fit, towns, paths).result() for towns in counts]
    rows: list[dict[str, Cell]] = [
        {
            "towns": towns,
            "loading": round(fit.loading, 1),
            "fit": round(fit.fitting, 1),
            "summary": round(fit.summarising, 1),
            "in all": round(fit.seconds, 1),
            "ratio": round(fit.seconds / fits[0].seconds, 1),
            "peak MB": round(fit.megabytes),
            "intervals that hold the truth": f"{fit.coverage:.1%}",
            "warnings": ", ".join(fit.warnings) or "none",
        }
        for towns, fit in zip(counts, fits, strict=True)
    ]
    title = f"Processor seconds for a ring of towns, with anneal.paths = {paths}"
    return TextTable(title, list(rows[0]), [list(row.values()) for row in rows])
