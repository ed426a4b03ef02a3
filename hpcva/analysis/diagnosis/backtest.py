"""The rules that judge a backtest's forecasts of one target, and of many alike."""

from collections.abc import Sequence
from statistics import fmean, median

from scipy.special import bdtr

from hpcva.analysis.scoreboard import MODEL, Comparison

_WORST_RELATIVE_WIS = 1.0  # above which the baseline forecasts better than the model
_LEAST_COVERAGE = 0.8  # of the 90% intervals; below it, they miss twice as often as they should
_NOMINAL = 0.9
_RARE = 0.01  # the chance that any of a crowd's targets seems to miss too often, though none does


def forecasts_poorly(comparison: Comparison) -> bool:
    """Return whether the model scores worse than the baseline, or its intervals miss too often."""
    relative_wis = comparison.relative_wis(MODEL)
    coverage = comparison.scores[MODEL].coverage_90
    if relative_wis is None or coverage is None:
        return False
    return relative_wis > _WORST_RELATIVE_WIS or coverage < _LEAST_COVERAGE


def crowd_forecasts_poorly(comparisons: Sequence[Comparison]) -> bool:
    """Return whether many targets do so on the whole, or one misses more than chance explains.

    Each has few dates, so some of them are sure to be forecast poorly by luck.
    """
    ratios, coverages, chances = [], [], []
    for comparison in comparisons:
        ratio = comparison.relative_wis(MODEL)
        coverage = comparison.scores[MODEL].coverage_90
        if ratio is not None and coverage is not None:
            ratios.append(ratio)
            coverages.append(coverage)
            chances.append(bdtr(round(coverage * comparison.count), comparison.count, _NOMINAL))
    if not ratios:
        return False
    on_the_whole = median(ratios) > _WORST_RELATIVE_WIS or fmean(coverages) < _LEAST_COVERAGE
    return on_the_whole or bool(min(chances) * len(chances) < _RARE)
