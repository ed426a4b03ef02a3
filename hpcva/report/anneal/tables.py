"""The tables of an anneal."""

from collections.abc import Mapping

from hpcva.analysis.cut_short import CutShortSummary
from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.analysis.fit_summary import FitSummary
from hpcva.analysis.summary import AnnealSummary, ProgressSummary
from hpcva.analysis.unknowns import StaticSummary
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL
from hpcva.problem.name_patterns import crowd_sizes, crowds
from hpcva.report.digest import with_label_columns
from hpcva.report.table import Cell, Digest, Gist, TextTable, percent, rounded, yes_or_no

_MOST_MINIMA = 10  # rows, apart from the minima that fit as well as the lowest
_MOST_COLUMNS = 6  # of static unknowns, in the table of minima
_MOST_CORRELATIONS = 8
_MOST_ERRORS = 12  # rows, where there would be some for every group
_FLAGGED = 1e6  # the concern of a row that has a warning or a note, which no mere number reaches


def anneal_tables(name: str, summary: AnnealSummary) -> list[TextTable]:
    """Return those of an anneal's tables that have any rows."""
    tables = [
        estimates_table({name: summary}),
        posterior_table(summary),
        scales_table(summary),
        _minima(summary),
        _across_paths(summary),
        _fit(summary),
        correlations_table(summary),
        profile_table(summary),
        errors_table(summary),
    ]
    return [table for table in tables if table.rows]


def estimates_table(summaries: Mapping[str, ProgressSummary | FitSummary]) -> TextTable:
    """Return the main table: the static unknowns of some fits, and the truth of any twin."""
    header = ["experiment", "unknown", "identifiable", "estimate", "sd", "lower", "upper", "truth"]
    rows: list[list[Cell]] = []
    gists = []
    for experiment, summary in summaries.items():
        for name, unknown in summary.static.items():
            verdict = "not converged"
            if not isinstance(summary, CutShortSummary):
                verdict = "fixed" if unknown.fixed else yes_or_no(unknown.identifiable)
            numbers = [unknown.estimate, unknown.sd, *unknown.interval, unknown.truth]
            rows.append([experiment, name, verdict, *numbers])
            owner = experiment if len(summaries) > 1 else ""
            if isinstance(summary, CutShortSummary):
                gists.append(Gist(name, unknown.estimate, owner=owner))
            else:
                gists.append(_static_gist(name, unknown, owner))
    if all(row[-1] is None for row in rows):
        header = header[:-1]
        rows = [row[:-1] for row in rows]
    failed = {
        name
        for name, summary in summaries.items()
        if isinstance(summary, FitSummary) and summary.intervals_fail
    }
    if failed:  # in a column, since only plain text shows a title
        header.append("equations hold")
        rows = [[*row, "NO" if row[0] in failed else None] for row in rows]
    title = _title("Static unknowns", len(failed) == len(summaries))
    return TextTable(title, header, rows, Digest("static", "unknown", "estimate", gists))


def _static_gist(name: str, unknown: StaticSummary, owner: str) -> Gist:
    """Return an unknown's gist.

    Of most concern are those that are undetermined, then those that a bound holds back or that
    miss a twin's truth by the most SDs, and then the least precise.
    """
    if unknown.fixed:
        return Gist(name, unknown.estimate, owner=owner)
    shares = {"identifiable": unknown.identifiable, "on a bound": bool(unknown.on_bound)}
    concern = unknown.sd / (unknown.sd + abs(unknown.estimate) or 1)
    if unknown.truth is not None:
        lower, upper = unknown.interval
        shares["truth in interval"] = lower <= unknown.truth <= upper
        concern = abs(unknown.estimate - unknown.truth) / (unknown.sd or 1)
    concern = max(concern, abs(unknown.pull or 0)) + _FLAGGED * unknown.undetermined
    return Gist(name, unknown.estimate, concern, shares, owner)


def bands_table(estimate: EstimatedPaths) -> TextTable:
    """Return the band of every state, time-varying unknown and definition, at every time."""
    problem = estimate.problem
    keys: dict[str, list[Cell]] = {}
    if problem.grouped:
        keys["group"] = [problem.groups[index].label for index in problem.group_of_point]
    keys["time"] = [problem.timeline.cell(time) for time in problem.times]
    parts = ("estimate", "sd", "lower", "upper")
    rows = []
    for name, band in estimate.bands.items():
        columns = [*keys.values(), *(getattr(band, part).tolist() for part in parts)]
        rows += [[name, *cells] for cells in zip(*columns, strict=True)]
    table = TextTable("95% bands", ["quantity", *keys, *parts], rows)
    return with_label_columns(table, "quantity", problem.model.indexing)


def profile_table(summary: FitSummary, method: str = "Laplace") -> TextTable:
    """Return each profile's interval, beside the one that the fit's own `method` gives."""
    header = ["unknown", "profile lower", "profile upper", f"{method} lower", f"{method} upper"]
    rows: list[list[Cell]] = [
        [name, *unknown.profile.interval, *unknown.interval]
        for name, unknown in summary.static.items()
        if unknown.profile
    ]
    gists = [Gist(name, each.estimate) for name, each in summary.static.items() if each.profile]
    title = _title("Profile likelihoods", summary.intervals_fail)
    return TextTable(title, header, rows, Digest("profiles", "unknown", "estimate", gists))


def posterior_table(summary: FitSummary) -> TextTable:
    """Return the marginals of the static unknowns and the estimated scales, from the draws."""
    rows: list[list[Cell]] = []
    gists = []
    for name, parameter in summary.parameters.items():
        if marginal := parameter.posterior:
            rows.append([name, marginal.mean, marginal.sd, marginal.median, *marginal.interval])
            gists.append(Gist(name, marginal.mean))
    header = ["unknown", "mean", "sd", "median", "lower", "upper"]
    title = _title("Posterior draws", summary.intervals_fail)
    return TextTable(title, header, rows, Digest("posterior", "unknown", "mean", gists))


def _title(subject: str, failed: bool) -> str:
    """Return the title of a table of intervals, whose equations may have `failed` their test."""
    return f"{subject} (95% intervals{', too narrow to use' if failed else ''})"


def scales_table(summary: FitSummary) -> TextTable:
    gists = [
        Gist(name, each.estimate, bool(each.at_limit)) for name, each in summary.scales.items()
    ]
    return TextTable(
        _title("Estimated scales", summary.intervals_fail),
        ["scale", "estimate", "lower", "upper"],
        [[label, scale.estimate, *scale.interval] for label, scale in summary.scales.items()],
        Digest("scales", "scale", "estimate", gists),
    )


def _minima(summary: AnnealSummary) -> TextTable:
    disputed = {name for minimum in summary.minima for name in minimum.differs_in}
    crowded = crowd_sizes(summary.static)
    ranked = sorted(summary.static, key=lambda name: (name not in disputed, name in crowded))
    chosen = ranked[:_MOST_COLUMNS]
    names = [name for name in summary.static if name in chosen]
    rows: list[list[Cell]] = []
    for rank, minimum in enumerate(summary.minima):
        if rank < _MOST_MINIMA or minimum.as_good:
            values = [minimum.static[name] for name in names]
            rows.append(
                [minimum.action, minimum.paths, minimum.independent, minimum.best_path, *values]
            )
    merit = "score" if summary.is_scored else "action"
    header = [merit, "paths", "independent", "best path", *names]
    return TextTable(f"Minima at β = {summary.beta}", header, rows)


def _across_paths(summary: AnnealSummary) -> TextTable:
    """Return the paper's statistics, which show how well paths agree, not how well data decide."""
    count = summary.minima[0].paths
    static = summary.static if count > 1 else {}
    gists = [Gist(name, unknown.variance) for name, unknown in static.items()]
    return TextTable(
        f"Across the {count} paths that reached the lowest minimum",
        ["unknown", "mean", "variance"],
        [[name, unknown.mean, unknown.variance] for name, unknown in static.items()],
        Digest("paths", "unknown", "variance", gists),
    )


def _fit(summary: AnnealSummary) -> TextTable:
    header = ["series", "points", "chi-square", "expected", "residuals / sigma", "RMS / peak"]
    header += ["correlation in time", "verdict"]
    rows: list[list[Cell]] = []
    gists = []
    for name, series in summary.fit.series.items():
        test = series.test
        sizes = [rounded(test.chi_square), rounded(test.expected), rounded(series.ratio)]
        correlation = series.pattern.correlation
        if correlation is not None:
            correlation = round(correlation, 2)
        rows.append([name, test.points, *sizes, percent(series.error), correlation, series.verdict])
        pattern = series.pattern
        faults = [pattern.correlated, pattern.running_total, pattern.unevenness]
        flagged = series.verdict == SIGMA_TOO_SMALL or any(faults)
        concern = _FLAGGED * flagged + (series.ratio or 0)
        gists.append(
            Gist(name, series.ratio, concern, {"consistent": series.verdict == "consistent"})
        )
    digest = Digest("fit", "series", "residuals / sigma", gists)
    return TextTable("Fit to the data", header, rows, digest)


def correlations_table(summary: FitSummary) -> TextTable:
    matrix = summary.correlation
    order = {label: index for index, label in enumerate(matrix)}
    pairs = [
        (a, b, round(value, 4))
        for a, row in matrix.items()
        for b, value in row.items()
        if order[a] < order[b]
    ]
    pairs.sort(key=lambda pair: -abs(pair[2]))
    header = ["unknown", "with", "correlation"]
    return TextTable("Strongest correlations", header, pairs[:_MOST_CORRELATIONS])


def errors_table(summary: FitSummary) -> TextTable:
    varying = {name: unknown.score for name, unknown in summary.varying.items() if unknown.score}
    scores = list((summary.states | varying).items())
    title = "Errors against the twin's truth"
    if summary.groups and len(scores) > _MOST_ERRORS and not crowds(dict(scores)):
        scores.sort(key=lambda item: -(item[1].error or 0))
        scores = scores[:_MOST_ERRORS]
        title += f": the {_MOST_ERRORS} largest"
    within = "times within the 95% band"
    gists = [Gist(name, score.error, shares={within: score.coverage}) for name, score in scores]
    return TextTable(
        title,
        ["quantity", "RMS / peak", within],
        [[name, percent(score.error), percent(score.coverage)] for name, score in scores],
        Digest("errors", "quantity", "RMS / peak", gists, in_percent=True),
    )
