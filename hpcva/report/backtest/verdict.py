"""The verdict on a backtest: how its dates went, and how its forecasts scored."""

from collections.abc import Iterator, Mapping

from hpcva.analysis.backtest import BacktestSummary
from hpcva.analysis.diagnosis.backtest import crowd_forecasts_poorly, forecasts_poorly
from hpcva.analysis.scoreboard import MODEL, Comparison
from hpcva.problem.family_grids import parts_of
from hpcva.problem.indices import Indexing
from hpcva.problem.name_patterns import crowd_sizes, crowds
from hpcva.report.record import provenance_notes, task_warnings
from hpcva.report.remarks import FEW, Remark, listed, named


def backtest_verdict(summary: BacktestSummary, indexing: Indexing) -> list[Remark]:
    """Return the warnings and the notes on a backtest, in the order in which they are shown."""
    dates = summary.dates
    return [
        *task_warnings(summary.cautions, summary.complete, summary.failures),
        Remark(f"{len(dates)} forecasts, made from {dates[0]} to {dates[-1]}."),
        *provenance_notes(summary.unused_rows, summary.releases),
        *_date_remarks(summary),
        *_overall_remarks(summary),
        *_target_remarks(summary, indexing),
    ]


def _date_remarks(summary: BacktestSummary) -> Iterator[Remark]:
    """Yield the remarks on dates whose fit or forecast did not go as usual."""
    if count := summary.unconverged:
        yield Remark(f"{count} estimates did not converge on their last rung.", "not-converged")
    if count := summary.without_vintage:
        yield Remark(f"{count} of those dates have no vintage of the data, and are passed over.")
    if count := summary.failed:
        yield Remark(
            f"{count} of the model's {summary.overall.count} forecasts failed. They have the "
            "baseline's score, and their intervals count as misses.",
            "poor-forecast",
        )
    if notes_by_date := list(summary.set_aside.values()):
        yield Remark(
            f"Reports that look false were set aside on {len(notes_by_date)} of the dates. "
            f"The first: {notes_by_date[0][0]}. The JSON summary lists them all.",
            "false-report",
        )


def _overall_remarks(summary: BacktestSummary) -> Iterator[Remark]:
    overall = summary.overall
    if overall.relative_wis(MODEL) is None:
        return
    names = [name for name in summary.forecasters if name != summary.baseline]
    ratios = [f"{name} {overall.relative_wis(name):.2f}" for name in names]
    model = overall.scores[MODEL]
    yield Remark(
        "Over all targets and horizons, the weighted interval scores are these shares of "
        f"{_possessive(summary.baseline)}: {listed(ratios)}. The model's 50% and 90% intervals "
        f"held {model.coverage_50:.0%} and {model.coverage_90:.0%}."
    )


def _target_remarks(summary: BacktestSummary, indexing: Indexing) -> Iterator[Remark]:
    """Yield each target's score at the full horizon. Of many targets, only poor ones are named.

    Those of a large family share a sentence. Groups are forecast apart, and are judged so.
    """
    elements = [target for target in summary.targets if parts_of(target, indexing)]
    crowded = crowd_sizes(elements)
    for pattern, targets in crowds(elements).items():
        yield from _crowd_remarks(pattern, {name: summary.targets[name] for name in targets})
    for target, comparison in summary.targets.items():
        if target in crowded:
            continue
        if not comparison.dates:
            text = f"{target}: no forecast has a report at its horizon to be scored on."
            yield Remark(text, "unscored")
        ratio = comparison.relative_wis(MODEL)
        if ratio is None:
            continue
        text = (
            f"{target}, {summary.horizon:g} ahead: the weighted interval score is {ratio:.2f} of "
            f"{_possessive(summary.baseline)}, and the 90% intervals held "
            f"{comparison.scores[MODEL].coverage_90:.0%} of the outcomes."
        )
        if forecasts_poorly(comparison):
            yield Remark(text, "poor-forecast")
        elif len(summary.targets) <= FEW:
            yield Remark(text)


def _crowd_remarks(pattern: str, targets: Mapping[str, Comparison]) -> Iterator[Remark]:
    if unscored := [name for name, comparison in targets.items() if not comparison.dates]:
        text = f"{named(unscored)}: no forecast has a report at its horizon to be scored on."
        yield Remark(text, "unscored")
    if poor := [name for name, comparison in targets.items() if forecasts_poorly(comparison)]:
        text = (
            f"Of the {len(targets):,} targets {pattern}, these score worse than the baseline at "
            f"the full horizon, or their 90% intervals miss too often: {named(poor)}."
        )
        if crowd_forecasts_poorly(list(targets.values())):
            yield Remark(text, "poor-forecast")
        else:
            yield Remark(f"{text} Chance would explain that among so many.")


def _possessive(baseline: str) -> str:
    return "the last-value baseline's" if baseline == "last_value" else f"{baseline}'s"
