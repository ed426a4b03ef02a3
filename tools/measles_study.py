"""Fit measles in some towns from the bounds alone, and judge each fit against the published one.

The model is inputs/measles.toml, and the data are under $HPCVA_DATA/measles. A time is all the
processor's seconds of `python -m hpcva`. The judge is a particle filter of another's making, run as

    python JUDGE TOWN.csv PARAMETERS.json PARTICLES

It prints a line of JSON with the `log_likelihood`. A peer's search can be judged in the same run.
Its command is given the town, and prints a line of JSON with the parameters and its `seconds`.
"""

import argparse
import csv
import json
import os
import resource
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import hpcva
from hpcva.report.table import Cell, TextTable, as_markdown

_INPUT = Path(__file__).resolve().parents[1] / "inputs" / "measles.toml"
_PARTICLES = 5000  # with which the published parameters were judged


class Search(NamedTuple):
    """Where a search ended, and the processor's time that it took."""

    parameters: dict[str, float]
    seconds: float


def _data_file(name: str) -> Path:
    return Path(os.environ["HPCVA_DATA"]).resolve() / "measles" / f"{name}.csv"


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _last_record(command: list[str]) -> dict[str, float]:
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def hpcva_search(town: str, folder: Path, seed: int) -> Search:
    settings = [f"data.file={json.dumps(str(_data_file(town)))}", f"anneal.seed={seed}"]
    command = [sys.executable, "-m", "hpcva", str(_INPUT), "--overwrite", "--out", str(folder)]
    command += [word for setting in settings for word in ("--set", setting)]
    began = _children_seconds()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds = _children_seconds() - began
    estimate = hpcva.open_result(folder / "measles.zarr").dataset["estimate"]
    return Search(estimate.to_series().to_dict(), seconds)


def peer_search(command: str, town: str) -> Search:
    record = _last_record([word.replace("TOWN", town) for word in shlex.split(command)])
    seconds = record.pop("seconds")
    return Search(record, seconds)


def judged(judge: Path, town: str, search: Search, file: Path) -> float:
    """Return the judge's log-likelihood of a search's parameters, which are left in a file."""
    file.write_text(json.dumps(search.parameters))
    command = [sys.executable, str(judge), str(_data_file(town)), str(file), str(_PARTICLES)]
    return _last_record(command)["log_likelihood"]


def main() -> None:
    """Fit the towns that the options name, and print a table of the results."""
    with _data_file("published").open(newline="") as table:
        published = {row["town"]: float(row["judged"]) for row in csv.DictReader(table)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("judge", type=Path, help="the judge's script")
    parser.add_argument("--towns", nargs="+", default=list(published), help="(all)")
    parser.add_argument("--peer", help="a peer's command, in which TOWN stands for the town")
    parser.add_argument("--seed", type=int, default=0, help="of our fits (0)")
    parser.add_argument("--out", type=Path, default=Path("results/measles"), help="for the stores")
    options = parser.parse_args()
    rows: list[list[Cell]] = []
    for town in options.towns:
        folder = options.out / town
        searches = {"hpcva": hpcva_search(town, folder, options.seed)}
        if options.peer:
            searches["peer"] = peer_search(options.peer, town)
        for tool, search in searches.items():
            gain = judged(options.judge, town, search, folder / f"{tool}.json") - published[town]
            rows.append([town, tool, f"{gain:+.1f}", f"{search.seconds:.0f}"])
            print(*rows[-1], file=sys.stderr, flush=True)
    print(as_markdown(TextTable("", ["town", "by", "against the published", "seconds"], rows)))


if __name__ == "__main__":
    main()
