#!/usr/bin/env python3
"""Switch off each escape move of the search in turn, and show what it earns.

Each move is tried on problems of the kind that it is meant for, with the banded solver. A path is
at the best if it ends within 0.1 of the lowest end that its problem has, with the move or without.
The answers of a problem are the distinct estimates among those paths. Times are of the processor.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hpcva
from hpcva.arrays import Floats
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.syntax.document import override, read_document
from hpcva.problem.problem import Problem
from hpcva.report.table import Cell, TextTable, as_markdown
from hpcva.search.anneal import Annealer
from hpcva.search.tuning import TUNING, Tuning
from hpcva.solvers.protocol import Status

_TESTS = Path(__file__).parents[1] / "tests"
_GROWTH_CASES = ("late-data", "sparse-counts", "log-growth")
_AS_LOW = 0.1  # a difference in the action that no comparison of minima would notice
_SAME_ANSWER = 0.1  # relative: mirror images differ by far more, and two solves by far less


class End(NamedTuple):
    """Where one path ended, and how many of its rungs did not converge."""

    merit: float
    estimates: Floats
    unconverged: int


def _problem(
    source: Path | Mapping[str, Any], guesses: Mapping[str, float] | None = None
) -> Problem:
    changes: list[tuple[tuple[str, ...], Any]] = [(("anneal", "solver"), "banded")]
    changes += [(("unknowns", name, "guess"), value) for name, value in (guesses or {}).items()]
    document = read_document(source)
    return read_inputs("ablation", override(document, changes, document.origin())).problem


def _twin(keys: Mapping[str, Any], truth: Mapping[str, float], seed: int, **twin: Any) -> Problem:
    """Return a twin over 20 units of time, in which x is measured with a sigma of 0.3."""
    noise = {"x": {"sigma": 0.3}}
    twin |= {"truth": truth, "seed": seed, "noise": noise}
    return _problem({**keys, "time": {"start": 0, "stop": 20}, "measurements": noise, "twin": twin})


def _dose(seed: int) -> Problem:
    """Return a decay with a known dose at a random, unknown time."""
    random = np.random.default_rng(seed)
    keys = {
        "model": {"equations": {"x": "-rate * x"}},
        "events": {"dose": {"at": "when", "add": {"x": 3}}},
        "states": {"x": {"bounds": [0, 40], "initial": 5}},
        "unknowns": {"rate": {"bounds": [0, 2]}, "when": {"bounds": [0, 19]}},
    }
    truth = {"rate": random.uniform(0.1, 0.6), "when": random.uniform(2, 16)}
    return _twin(keys, truth, seed, times=list(range(1, 21)))


def _guessed_wave(seed: int) -> Problem:
    """Return an oscillation with few samples in a cycle, whose frequency is guessed to 1%."""
    random = np.random.default_rng(seed)
    frequency = random.uniform(3, 4)
    keys = {
        "model": {"equations": {"x": "v", "v": "-w^2 * x"}},
        "states": {"x": {"initial": 3}, "v": {"initial": 0}},
        "unknowns": {"w": {"bounds": [0.1, 4.4], "guess": 0.99 * frequency}},
    }
    times = np.sort(random.uniform(0, 20, 12)).round(2).tolist()
    return _twin(keys, {"w": frequency}, seed, times=times)


def _guessed_case(name: str) -> Problem:
    """Return a case of the tests, with each unknown guessed 5% above its best estimate."""
    source = _TESTS / "cases" / name / "input.toml"
    problem = _problem(source)
    best = min(_ends(problem, TUNING, paths=4), key=lambda end: end.merit)
    return _problem(source, dict(zip(problem.static_labels, 1.05 * best.estimates, strict=True)))


def _petab(source: Path) -> Problem:
    with tempfile.TemporaryDirectory() as folder:
        return _problem(hpcva.import_petab(source, Path(folder) / "problem.toml"))


class Ablation(NamedTuple):
    """The problems on which a move is tried, and the number of paths for each."""

    problems: Sequence[Callable[[], Problem]]
    paths: int


def _ablations(truths: int, petab: list[Path]) -> dict[str, Ablation]:
    """Return the trial of each move, by the name of its group in `Tuning`."""
    doses = [partial(_dose, seed) for seed in range(truths)]
    guessed = [partial(_guessed_wave, seed) for seed in range(truths)]
    guessed += [partial(_guessed_case, name) for name in _GROWTH_CASES]
    return {
        "hops": Ablation(doses, 4),
        "kinks": Ablation(doses, 4),
        "guesses": Ablation(guessed, 1),
        "mirrors": Ablation([partial(_problem, _TESTS / "cases/flip-flop/input.toml")], 4),
        "regrouping": Ablation([partial(_problem, _TESTS / "theophylline/weight.toml")], 10),
        "redraws": Ablation([partial(_petab, source) for source in petab], 50),
        "modules": Ablation([partial(_petab, source) for source in petab], 20),
    }


def _ends(problem: Problem, tuning: Tuning, paths: int) -> list[End]:
    annealer = Annealer(problem, tuning)
    ends = []
    for path in range(paths):
        rungs = list(annealer.climb(path, lambda: None))
        unconverged = sum(rung.status is not Status.CONVERGED for rung in rungs if rung.iterations)
        estimates = annealer.layout.values(rungs[-1].z).static
        ends.append(End(rungs[-1].merit, estimates, unconverged))
    return ends


def _count_answers(ends: list[End]) -> int:
    answers: list[Floats] = []
    for end in ends:
        if not any(np.allclose(end.estimates, answer, rtol=_SAME_ANSWER) for answer in answers):
            answers.append(end.estimates)
    return len(answers)


def _rows(move: str, ablation: Ablation) -> list[list[Cell]]:
    """Return the table's row for a move that is on, and that for the same move off."""
    switched_off: dict[str, Any] = {move: None}
    tunings = {"on": TUNING, "off": replace(TUNING, **switched_off)}
    totals = {setting: np.zeros(4) for setting in tunings}
    for make_problem in ablation.problems:
        problem = make_problem()
        ends = {}
        seconds = {}
        for setting, tuning in tunings.items():
            began = time.process_time()
            ends[setting] = _ends(problem, tuning, ablation.paths)
            seconds[setting] = time.process_time() - began
        lowest = np.nanmin([end.merit for end in ends["on"] + ends["off"]])
        for setting, total in totals.items():
            best = [end for end in ends[setting] if end.merit < lowest + _AS_LOW]
            unconverged = sum(end.unconverged for end in ends[setting])
            total += len(best), _count_answers(best), unconverged, seconds[setting]
    count = len(ablation.problems)
    return [
        [move, setting, count, count * ablation.paths, *map(round, total)]
        for setting, total in totals.items()
    ]


def main() -> None:
    """Print the table of the moves that the command line chooses."""
    parser = argparse.ArgumentParser(description=__doc__)
    moves = list(_ablations(0, []))
    parser.add_argument("--only", nargs="+", choices=moves, default=moves, metavar="MOVE")
    parser.add_argument("--truths", type=int, default=6, help="of each random problem (6)")
    parser.add_argument("--paths", type=int, help="for each problem, in place of the move's own")
    parser.add_argument("--petab", nargs="+", type=Path, default=[], help="YAML files, to redraw")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for move, ablation in _ablations(options.truths, options.petab).items():
        if move in options.only and ablation.problems:
            rows += _rows(move, ablation._replace(paths=options.paths or ablation.paths))
    header = ["move", "setting", "problems", "paths"]
    header += ["at the best", "answers", "unconverged rungs", "seconds"]
    print(as_markdown(TextTable("The escape moves", header, rows)))


if __name__ == "__main__":
    main()
