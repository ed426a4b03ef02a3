"""The tables of a backtest's scores."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hpcva.analysis.backtest import BacktestSummary, pooled_backtests
from hpcva.analysis.scoreboard import Comparison
from hpcva.report.table import Cell, Digest, Gist, TextTable, percent, rounded


def backtest_tables(summary: BacktestSummary) -> list[TextTable]:
    """Return the scores by target, at the full horizon and at all; and then by horizon."""
    by_horizon = {f"{comparison.horizon:g}": comparison for comparison in summary.by_horizon}
    by_horizon["all"] = summary.overall
    return [
        _by_target(f"Forecasts {summary.horizon:g} ahead", "scores", summary.targets),
        _by_target("Forecasts at all horizons", "all_scores", summary.all_horizons),
        _scores_table("All targets together (the ratio is a geometric mean)", "ahead", by_horizon),
    ]


def pooled_tables(summaries: Sequence[BacktestSummary]) -> list[TextTable]:
    """Return the table of several backtests together, or none if they are not comparable."""
    comparison = pooled_backtests(summaries)
    if comparison is None:
        return []
    title = "All backtests, targets and horizons together (the ratio is a geometric mean)"
    return [_scores_table(title, "ahead", {"all": comparison})]


def spaced(forecaster: str) -> str:
    """Return a forecaster's name as it is shown, with spaces for its underscores."""
    return forecaster.replace("_", " ")


def _by_target(title: str, key: str, comparisons: Mapping[str, Comparison]) -> TextTable:
    gists = []
    for target, comparison in comparisons.items():
        for forecaster, score in comparison.scores.items():
            shares = {"50% coverage": score.coverage_50, "90% coverage": score.coverage_90}
            ratio = comparison.relative_wis(forecaster)
            gists.append(Gist(target, ratio, shares=shares, owner=spaced(forecaster)))
    table = _scores_table(title, "target", comparisons)
    return replace(table, digest=Digest(key, "target", "relative WIS", gists))


def _scores_table(title: str, heading: str, comparisons: Mapping[str, Comparison]) -> TextTable:
    """Return a row for each forecaster in each comparison, whose label stands under `heading`."""
    rows = [
        _row(label, comparison, forecaster)
        for label, comparison in comparisons.items()
        for forecaster in comparison.scores
    ]
    parts = list(comparisons.values())
    counted = "dates" if all(part.count == part.dates for part in parts) else "forecasts"
    ratio = f"WIS / {spaced(parts[0].baseline)}'s"
    header = [heading, "forecast", counted, "WIS", ratio, "50% coverage", "90% coverage"]
    return TextTable(title, header, rows)


def _row(label: str, comparison: Comparison, forecaster: str) -> list[Cell]:
    score = comparison.scores[forecaster]
    return [
        label,
        spaced(forecaster),
        comparison.count,
        rounded(score.wis),
        rounded(comparison.relative_wis(forecaster)),
        percent(score.coverage_50),
        percent(score.coverage_90),
    ]
