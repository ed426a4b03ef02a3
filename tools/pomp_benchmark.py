"""Time the particle filter on measles beside pypomp's, at each town's published parameters.

The model is inputs/measles.toml, and the data are under $HPCVA_DATA/measles. Both filters run on
one core with the same number of particles. A time is the median, in seconds of the processor, of
the passes after the first, which compiles.
"""

import argparse
import csv
import json
import os
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcva.api.experiment import input_document
from hpcva.formats.toml.inputs import read_inputs
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.report.table import Cell, TextTable, as_markdown

_INPUT = Path(__file__).resolve().parents[1] / "inputs" / "measles.toml"
_PEER_SCRIPT = Path(__file__).with_name("pomp_peer.py")
_TOWNS = ("London", "Hull", "Halesworth")  # a large, a middling and a small one
_COLUMNS = ("log-likelihood", "seconds")


class FilterPass(NamedTuple):
    """What one pass of a filter found, and what it cost."""

    log_likelihood: float
    seconds: float


def _data_file(name: str) -> Path:
    return Path(os.environ["HPCVA_DATA"]).resolve() / "measles" / f"{name}.csv"


def published_parameters(town: str) -> dict[str, float]:
    """Return the estimates of He, Ionides and King (2010)."""
    with _data_file("published").open(newline="") as table:
        rows = {row.pop("town"): row for row in csv.DictReader(table)}
    likelihoods = ("published", "judged")
    return {name: float(value) for name, value in rows[town].items() if name not in likelihoods}


def hpcva_passes(town: str, particles: int, count: int) -> list[FilterPass]:
    """Filter a town so many times in this process, each with a seed of its own."""
    document = input_document(_INPUT, {"data.file": str(_data_file(town))})
    posterior = FilteredPosterior(read_inputs(town, document).problem, cuts=1)
    published = published_parameters(town)
    values = np.array([published[label] for label in posterior.parameters.labels])
    point = posterior.parameters.point(values)
    passes = []
    for seed in range(count):
        began = time.process_time()
        filtered = posterior.particles(point, particles, np.random.default_rng(seed), lambda: None)
        passes.append(FilterPass(filtered.conditional.sum(), time.process_time() - began))
    return passes


def peer_passes(python: Path, town: str, particles: int, count: int) -> list[FilterPass]:
    task = {
        "town": town,
        "parameters": published_parameters(town),
        "particles": particles,
        "passes": count,
    }
    printed = subprocess.check_output([python, _PEER_SCRIPT, json.dumps(task)], text=True)
    return [FilterPass(**json.loads(line)) for line in printed.splitlines() if line.startswith("{")]


def _median_once_compiled(passes: list[FilterPass]) -> FilterPass:
    return FilterPass(*np.median(passes[1:], axis=0))


def compare_passes(options: argparse.Namespace) -> TextTable:
    """Return each town's log-likelihood and time by both filters, and the ratio of the times."""
    rows = []
    for town in options.towns:
        task = town, options.particles, options.passes + 1
        ours = _median_once_compiled(hpcva_passes(*task))
        peer = _median_once_compiled(peer_passes(options.python, *task))
        row: list[Cell] = [town]
        for median in (ours, peer):
            row += [f"{median.log_likelihood:.1f}", f"{median.seconds:.2f}"]
        rows.append([*row, f"{peer.seconds / ours.seconds:.1f}"])
    header = [f"{tool}: {column}" for tool in ("hpcva", "pypomp") for column in _COLUMNS]
    return TextTable("", ["town", *header, "times as fast"], rows)


def main() -> None:
    """Filter the towns that the options name, and print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="an interpreter that has pypomp")
    parser.add_argument("--towns", nargs="+", default=_TOWNS, help=f"({' '.join(_TOWNS)})")
    parser.add_argument("--particles", type=int, default=2000, help="of each filter (2000)")
    parser.add_argument("--passes", type=int, default=3, help="that are timed (3)")
    options = parser.parse_args()
    # Idle threads of the peer would otherwise add to its time, as they wait for work.
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print(as_markdown(compare_passes(options)))


if __name__ == "__main__":
    main()
