"""The tables of a random fit."""

from hpcva.analysis.random.summary import RandomSummary
from hpcva.report.anneal.tables import (
    correlations_table,
    errors_table,
    estimates_table,
    posterior_table,
    profile_table,
    scales_table,
)
from hpcva.report.table import Cell, Digest, Gist, TextTable, rounded, yes_or_no

INTERVALS = "posterior"  # what a profile's interval is set beside


def random_tables(name: str, summary: RandomSummary) -> list[TextTable]:
    """Return those of a random fit's tables that have any rows."""
    tables = [
        estimates_table({name: summary}),
        _initial_values(summary),
        scales_table(summary),
        posterior_table(summary),
        _calibration(summary),
        correlations_table(summary),
        profile_table(summary, INTERVALS),
        errors_table(summary),
    ]
    return [table for table in tables if table.rows]


def _initial_values(summary: RandomSummary) -> TextTable:
    rows: list[list[Cell]] = [
        [label, yes_or_no(value.identifiable), value.estimate, value.sd, *value.interval]
        for label, value in summary.initial.items()
    ]
    header = ["value", "identifiable", "estimate", "sd", "lower", "upper"]
    gists = [Gist(name, each.estimate, each.undetermined) for name, each in summary.initial.items()]
    digest = Digest("initial", "value", "estimate", gists)
    return TextTable("Free initial values (95% intervals)", header, rows, digest)


def _calibration(summary: RandomSummary) -> TextTable:
    rows: list[list[Cell]] = []
    for name, test in summary.fit.series.items():
        correlation = None if test.correlation is None else round(test.correlation, 2)
        sizes = [rounded(test.ratio), round(test.mean, 2)]
        rows.append([name, test.points, *sizes, correlation, test.verdict])
    header = ["series", "points", "errors / SD", "mean", "correlation in time", "verdict"]
    gists = [
        Gist(name, test.ratio, test.ratio, {"consistent": test.verdict == "consistent"})
        for name, test in summary.fit.series.items()
    ]
    digest = Digest("fit", "series", "errors / SD", gists)
    return TextTable("One-step-ahead predictions", header, rows, digest)
