#!/usr/bin/env python3
"""Measure the false alarms and the power of the test of a model's equations.

Twins of right models give the false alarms, and twins of wrong ones the power. For each kind, the
table also counts the fits in which an interval misses its truth, and how many of those fail the
test or else get the note on the luck of individuals.
"""

import argparse
import logging
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass

for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

from families.first import FIRST  # noqa: E402
from families.later import LATER  # noqa: E402
from families.right_and_wrong import EXACT_OUTBREAKS, RANDOM_OUTBREAKS, RIGHT, WRONG  # noqa: E402
from families.trial import Sample  # noqa: E402

import hpcva  # noqa: E402
from hpcva.analysis.checks import FitChecks  # noqa: E402
from hpcva.analysis.diagnosis.fit import chance_that_matters  # noqa: E402
from hpcva.analysis.estimate import Estimate  # noqa: E402
from hpcva.inference.checks.model_error.verdict import ModelTest  # noqa: E402
from hpcva.report.table import Cell, TextTable, as_markdown  # noqa: E402
from hpcva.store.paths import Paths  # noqa: E402
from hpcva.store.reader import open_store  # noqa: E402

_FAMILIES = FIRST | LATER
_TWINS = EXACT_OUTBREAKS | RIGHT | RANDOM_OUTBREAKS | WRONG
# Each set's kinds, and the fits of each by default.
_SETS: dict[str, tuple[Mapping[str, object], int]] = {
    "outbreaks": (EXACT_OUTBREAKS, 100),
    "noises": (RIGHT, 15),
    "families": (_FAMILIES, 1),
    "demographic": (RANDOM_OUTBREAKS, 200),
    "wrong": (WRONG, 20),
}
_QUICK_SEARCH = {"solver": "banded", "paths": 1, "starts": "direct"}
_WIDER_SEARCH = {"solver": "banded", "paths": 2}  # the families have many minima


@dataclass(frozen=True)
class Outcome:
    """The test of one fit's equations, and whether any of its intervals misses the truth."""

    test: ModelTest
    missed: bool


def _checks(experiment: hpcva.Experiment) -> FitChecks:
    with tempfile.TemporaryDirectory() as out:
        return FitChecks(Estimate(Paths(open_store(hpcva.run(experiment, out).path))).laplace)


def _outcome(checks: FitChecks, truth: Mapping[str, float]) -> Outcome:
    laplace = checks.laplace
    intervals = laplace.unknowns[laplace.layout.static]
    values = [truth[unknown.name] for unknown, _ in laplace.problem.static_labels.values()]
    missed = (intervals.lower > values) | (intervals.upper < values)
    return Outcome(checks.model_test, bool(missed.any()))


def _fit(kind: str, seed: int) -> Outcome | None:
    """Fit one twin. A family's fit is left out if it is worse than the truth: the search failed."""
    if twin := _TWINS.get(kind):
        return _outcome(_checks(twin.experiment(seed, _QUICK_SEARCH)), twin.twin["truth"])
    sample = Sample(kind, _FAMILIES[kind], seed)
    checks = _checks(sample.experiment(_WIDER_SEARCH))
    if checks.fit.test.chi_square > sample.chi_square(sample.truth):
        return None
    return _outcome(checks, dict(zip(_FAMILIES[kind].free, sample.truth, strict=True)))


def _row(label: str, outcomes: list[Outcome]) -> list[Cell]:
    tests = [outcome.test for outcome in outcomes]
    missed = [outcome.test for outcome in outcomes if outcome.missed]
    return [
        label,
        len(tests),
        sum(not test.untested for test in tests),
        sum(test.failed for test in tests),
        len(missed),
        sum(test.failed for test in missed),
        sum(not test.failed and bool(chance_that_matters(test)) for test in missed),
    ]


def main() -> None:
    """Fit the sets that the options ask for, and print a table for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_SETS, default=list(_SETS), metavar="SET")
    parser.add_argument("--fits", type=int, help="of each kind, in place of its set's own number")
    parser.add_argument("--seed", type=int, default=1000, help="of the first twin (1000)")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    header = [
        "kind",
        "fits",
        "tested",
        "failed",
        "missed",
        "missed and failed",
        "missed and noted",
    ]
    for name in options.only:
        kinds, fits = _SETS[name]
        seeds = range(options.seed, options.seed + (options.fits or fits))
        outcomes = {
            kind: list(filter(None, (_fit(kind, seed) for seed in seeds))) for kind in kinds
        }
        outcomes["all"] = [outcome for listed in outcomes.values() for outcome in listed]
        rows = [_row(kind, listed) for kind, listed in outcomes.items()]
        print(as_markdown(TextTable(name, header, rows)), flush=True)


if __name__ == "__main__":
    main()
