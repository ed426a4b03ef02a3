#!/usr/bin/env python3
"""Measure the false alarms and the power of the test of a model's equations.

Twins of right models give the false alarms, and twins of wrong ones the power. For each kind, the
table also counts the fits in which an interval misses its truth, and how many of those are flagged.
"""

import argparse
import logging
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

from families.first import FIRST  # noqa: E402
from families.later import LATER  # noqa: E402
from families.right_and_wrong import EXACT_OUTBREAKS, RIGHT, WRONG  # noqa: E402
from families.trial import Sample  # noqa: E402

import hpcva  # noqa: E402
from hpcva.analysis.diagnosis.fit import LUCKY  # noqa: E402
from hpcva.report.table import Cell, TextTable, as_markdown  # noqa: E402

_FAMILIES = FIRST | LATER
_TWINS = EXACT_OUTBREAKS | RIGHT | WRONG
# Each set's kinds, and the fits of each by default.
_SETS: dict[str, tuple[Mapping[str, object], int]] = {
    "outbreaks": (EXACT_OUTBREAKS, 200),
    "noises": (RIGHT, 30),
    "families": (_FAMILIES, 10),
    "wrong": (WRONG, 200),
}
_QUICK_SEARCH = {"solver": "banded", "paths": 2, "starts": "direct"}
_WIDER_SEARCH = {"solver": "banded", "paths": 4}  # the families have many minima


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What the verdict on one fit says, and whether any of its intervals misses the truth."""

    tested: bool
    failed: bool
    usable: bool  # with no reservation
    missed: bool


def _outcome(summary: Mapping[str, Any], truth: Mapping[str, float]) -> Outcome:
    chance = summary["model_test"]["chance"]
    intervals = {name: unknown["interval"] for name, unknown in summary["static"].items()}
    return Outcome(
        tested=not summary["model_test"]["untested"],
        failed=summary["model_test"]["failed"],
        usable=not (summary["warnings"] or (chance and chance["ratio"] > LUCKY)),
        missed=any(
            not lower <= truth[name.partition("[")[0]] <= upper
            for name, (lower, upper) in intervals.items()
        ),
    )


def _fit(kind: str, seed: int) -> Outcome | None:
    """Fit one twin. A family's fit is left out if it is worse than the truth, as no minimum is."""
    with tempfile.TemporaryDirectory() as out:
        if twin := _TWINS.get(kind):
            result = hpcva.run(twin.experiment(seed, _QUICK_SEARCH), out)
            return _outcome(result.summary(), twin.twin["truth"])
        sample = Sample(kind, _FAMILIES[kind], seed)
        summary = hpcva.run(sample.experiment(_WIDER_SEARCH), out).summary()
        if summary["fit"]["chi_square"] > sample.chi_square(sample.truth):
            return None
        return _outcome(summary, dict(zip(_FAMILIES[kind].free, sample.truth, strict=True)))


def _row(label: str, outcomes: list[Outcome]) -> list[Cell]:
    missed = [outcome for outcome in outcomes if outcome.missed]
    return [
        label,
        len(outcomes),
        sum(outcome.tested for outcome in outcomes),
        sum(outcome.failed for outcome in outcomes),
        len(missed),
        sum(outcome.failed for outcome in missed),
        sum(outcome.usable for outcome in missed),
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
        "missed, yet usable",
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
