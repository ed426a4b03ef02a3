"""The tables of each kind of summary."""

import itertools
from collections.abc import Mapping

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.summary import Summary
from hpcva.report.table import Cell, Table, percent

_ROWS = 12  # of a table that would have some for every group


def estimates(summaries: Mapping[str, Summary]) -> Table:
    """The paper's table of means and variances across paths, with what it lacks."""

    def row(experiment: str, name: str, of: Summary) -> list[Cell]:
        verdict = "fixed" if of["held_by"] == "fixed" else _yes(of["identifiable"])
        own = [verdict, of["estimate"], of["sd"], *of["interval"]]
        return [experiment, name, *own, of["mean"], of["variance"], of["truth"]]

    header = ["experiment", "unknown", "identifiable", "estimate", "sd", "lower", "upper"]
    return Table(
        "Static unknowns (95% intervals; mean and variance are across the lowest minimum's paths)",
        [*header, "mean", "variance", "truth"],
        [
            row(experiment, name, of)
            for experiment, summary in summaries.items()
            for name, of in summary["static"].items()
        ],
    )


def bands(estimate: Estimate) -> Table:
    """Every state, time-varying unknown and definition, at every time."""
    problem = estimate.problem
    keys: dict[str, list[Cell]] = {"time": [problem.timeline.cell(time) for time in problem.times]}
    if problem.grouped:
        keys = {"group": [problem.groups[index].label for index in problem.group_of_point], **keys}
    rows = [
        [name, *row]
        for name, band in estimate.bands.items()
        for row in zip(
            *keys.values(), *(values.tolist() for values in vars(band).values()), strict=True
        )
    ]
    return Table("95% bands", ["quantity", *keys, "estimate", "sd", "lower", "upper"], rows)


def profiles(summary: Summary) -> Table:
    return Table(
        "Profile likelihoods (95% intervals)",
        ["unknown", "profile lower", "profile upper", "Laplace lower", "Laplace upper"],
        [
            [name, *of["profile"]["interval"], *of["interval"]]
            for name, of in summary["static"].items()
            if "profile" in of
        ],
    )


def posterior(summary: Summary) -> Table:
    every = summary["static"] | summary.get("scales", {})
    return Table(
        "Posterior draws (95% intervals)",
        ["unknown", "mean", "sd", "median", "lower", "upper"],
        [
            [name, own["mean"], own["sd"], own["median"], *own["interval"]]
            for name, of in every.items()
            if (own := of.get("posterior"))
        ],
    )


def of_anneal(summary: Summary) -> list[Table]:
    if summary["action"] is None:
        return []
    builders = (posterior, _scales, _minima, _fit, _correlations, profiles, _errors)
    return [build(summary) for build in builders]


def designs_in_order(summary: Summary) -> dict[str, Summary]:
    """Best first where the study asks for a ranking, and else as the input gives them."""
    designs = {design["design"]: design for design in summary["designs"]}
    ranked = summary["quick"] or summary["precision"]
    return {label: designs[label] for label in summary["ranking"]} if ranked else designs


def of_study(summary: Summary) -> list[Table]:
    designs = designs_in_order(summary)
    scores = ["sd"] if summary["quick"] else ["bias", "error", "sd", "coverage"]
    static = [
        [label, name, _yes(of["identifiable"]), *(_rounded(of[key]) for key in scores)]
        for label, design in designs.items()
        for name, of in design["static"].items()
    ]
    paths = [
        [label, *_worst(design["bands"])] for label, design in designs.items() if design["bands"]
    ]
    header = ["design", "largest RMS / peak", "of", "mean coverage", "lowest coverage", "of"]
    found = [
        Table("Static unknowns", ["design", "unknown", "identifiable", *scores], static),
        Table("States, time-varying unknowns and definitions", header, paths),
        *map(_rivals, summary["rivals"]),
    ]
    return [table for table in found if table.rows] or found[:1]


def _rivals(designs: list[Summary]) -> Table:
    keys = ("log_marginal", "aic", "nll")
    return Table(
        "Rival models of the same data",
        ["design", "probability", "log marginal likelihood", "AIC", "negative log-likelihood"],
        [
            [of["design"], percent(of["probability"]), *(round(of[key], 2) for key in keys)]
            for of in designs
        ],
    )


def _worst(bands: Summary) -> list[Cell]:
    wrong = max(bands, key=lambda name: bands[name]["error"])
    missed = min(bands, key=lambda name: bands[name]["coverage"])
    mean = sum(of["coverage"] for of in bands.values()) / len(bands)
    return [
        percent(bands[wrong]["error"]),
        wrong,
        percent(mean),
        percent(bands[missed]["coverage"]),
        missed,
    ]


def of_backtest(summary: Summary) -> list[Table]:
    base, last = summary["baseline"], summary["horizon"]
    horizons = {f"{of['horizon']:g}": of for of in summary["by_horizon"]} | {
        "all": summary["overall"]
    }
    return [
        scores(f"Forecasts {last:g} ahead", "target", summary["targets"], base),
        scores("Forecasts at all horizons", "target", summary["all_horizons"], base),
        scores("All targets together (the ratio is a geometric mean)", "ahead", horizons, base),
    ]


def scores(title: str, by: str, parts: Mapping[str, Summary], base: str) -> Table:
    def row(label: str, forecaster: str, of: Summary) -> list[Cell]:
        own, unit = of[forecaster], of[base]["wis"]
        relative = own.get("relative_wis", own["wis"] / unit if unit else None)
        covered = percent(own["coverage_50"]), percent(own["coverage_90"])
        name = forecaster.replace("_", " ")
        return [label, name, of["count"], _rounded(own["wis"]), _rounded(relative), *covered]

    ratio = f"WIS / {base.replace('_', ' ')}'s"
    counted = (
        "dates" if all(of["count"] == of.get("dates") for of in parts.values()) else "forecasts"
    )
    return Table(
        title,
        [by, "forecast", counted, "WIS", ratio, "50% coverage", "90% coverage"],
        [
            row(label, name, of)
            for label, of in parts.items()
            for name in of
            if isinstance(of[name], dict)
        ],
    )


def _scales(summary: Summary) -> Table:
    return Table(
        "Estimated scales (95% intervals)",
        ["scale", "estimate", "lower", "upper"],
        [[label, of["estimate"], *of["interval"]] for label, of in summary["scales"].items()],
    )


def _minima(summary: Summary) -> Table:
    shown = list(summary["static"])[:6]
    return Table(
        f"Minima at β = {summary['beta']}",
        [
            "action" if summary["action"] == summary["ladder_action"] else "score",
            "paths",
            "independent",
            "best path",
            *shown,
        ],
        [
            [of[key] for key in ("action", "paths", "independent", "best_path")]
            + [of["static"][name] for name in shown]
            for number, of in enumerate(summary["minima"])
            if number < 10 or of["as_good"]
        ],
    )


def _fit(summary: Summary) -> Table:
    def row(name: str, fit: Summary) -> list[Cell]:
        sizes = (_rounded(fit[key]) for key in ("chi_square", "expected", "ratio"))
        serial = None if fit["correlation"] is None else round(fit["correlation"], 2)
        return [name, fit["points"], *sizes, percent(fit["error"]), serial, fit["verdict"]]

    header = ["series", "points", "chi-square", "expected", "residuals / sigma", "RMS / peak"]
    rows = [row(name, fit) for name, fit in summary["fit"]["series"].items()]
    return Table("Fit to the data", [*header, "correlation in time", "verdict"], rows)


def _correlations(summary: Summary) -> Table:
    among = summary["correlation"]
    pairs = [
        (a, b, round(among[a][b], 4)) for a, b in itertools.combinations(among, 2) if b in among[a]
    ]
    strongest = sorted(pairs, key=lambda pair: -abs(pair[2]))[:8]
    return Table("Strongest correlations", ["unknown", "with", "correlation"], strongest)


def _errors(summary: Summary) -> Table:
    scored = {n: of for n, of in (summary["states"] | summary["varying"]).items() if "error" in of}
    title = "Errors against the twin's truth"
    if summary["groups"] and len(scored) > _ROWS:
        worst = sorted(scored, key=lambda name: -(scored[name]["error"] or 0))[:_ROWS]
        scored, title = {name: scored[name] for name in worst}, f"{title}: the {_ROWS} largest"
    return Table(
        title,
        ["quantity", "RMS / peak", "times within the 95% band"],
        [[name, percent(of["error"]), percent(of["coverage"])] for name, of in scored.items()],
    )


def _yes(identifiable: bool) -> str:
    return "yes" if identifiable else "NO"


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")
