#!/usr/bin/env python3
"""Say whether a change to an input improves its backtests, and how sure that is.

    tools/compare_backtests.py --without A.zarr ... --with B.zarr ...

The stores are paired in order, and must have the same dates and targets. The ratio is the geometric
mean, over the targets, of the score with the change over that without. Its interval is from a
circular block bootstrap of the dates (Politis and Romano, 1992), which keeps all targets together.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from hpcva.analysis.scoreboard import MODEL, Scoreboard
from hpcva.analysis.scores import interval_score
from hpcva.arrays import Floats
from hpcva.store.reader import open_store

_RESAMPLES = 10_000


def scores(board: Scoreboard) -> Floats:
    """Return the scores (dates, targets, steps). A failed forecast has the baseline's."""
    fallback = board.quantiles[board.plan.baseline]
    quantiles = np.where(board.failed[..., None], fallback, board.quantiles[MODEL])
    return np.where(board.scored, interval_score(board.levels, quantiles, board.observed), 0)


def paired_scores(without: Path, changed: Path) -> tuple[Floats, int]:
    """Return the scores (2, dates, targets, steps), and how many dates a forecast reaches over."""
    first, second = (Scoreboard(open_store(path)) for path in (without, changed))
    if not np.array_equal(first.observed, second.observed, equal_nan=True):
        raise SystemExit(f"{without} and {changed} do not forecast the same outcomes.")
    both = first.scored & second.scored
    paired = np.array([scores(first), scores(second)]) * both
    spacing = np.diff(first.plan.origins).min(initial=first.plan.horizon.steps)
    return paired[:, both.any(axis=(1, 2))], math.ceil(first.plan.horizon.steps / spacing)


def ratio(totals: Floats) -> Floats:
    """Return the ratio for scores (2, ..., targets) that have been summed over the dates."""
    return np.exp(np.log(totals[1] / totals[0]).mean(axis=-1))


def describe(label: str, paired: Floats, block: int) -> str:
    """Return the ratio of some scores (2, dates, targets), with its 95% interval."""
    dates = paired.shape[1]
    firsts = np.random.default_rng(0).integers(dates, size=(_RESAMPLES, math.ceil(dates / block)))
    drawn = (firsts[..., None] + np.arange(block)).reshape(_RESAMPLES, -1)[:, :dates] % dates
    low, high = np.quantile(ratio(paired[:, drawn].sum(axis=2)), [0.025, 0.975])
    return f"{label}: {ratio(paired.sum(axis=1)):.3f} ({low:.3f} to {high:.3f}), {dates} dates"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--without", nargs="+", type=Path, required=True, metavar="STORE")
    parser.add_argument("--with", nargs="+", type=Path, required=True, dest="changed")
    arguments = parser.parse_args()
    if len(arguments.without) != len(arguments.changed):
        parser.error("give as many stores with the change as without.")
    parts, blocks = zip(*map(paired_scores, arguments.without, arguments.changed), strict=True)
    for path, part, block in zip(arguments.without, parts, blocks, strict=True):
        print(describe(path.stem, part.sum(axis=-1), block))
    whole = np.concatenate(parts, axis=1)
    print(describe("all", whole.sum(axis=-1), max(blocks)))
    for step in range(whole.shape[-1]):
        print(describe(f"all, {step + 1} ahead", whole[..., step], max(blocks)))


if __name__ == "__main__":
    main()
