"""The tables of each kind of summary."""

from collections.abc import Mapping, Sequence

from hpcva.analysis.summary import Summary
from hpcva.report.table import Cell, Table, percent


def estimates(summaries: Mapping[str, Summary]) -> Table:
    """The paper's table of means and variances across paths, with what it lacks."""
    header = ["experiment", "unknown", "identifiable", "estimate", "sd", "lower", "upper"]
    return Table(
        "Static unknowns (95% intervals; mean and variance are across paths)",
        [*header, "mean", "variance", "truth"],
        [
            [experiment, name, "yes" if of["identifiable"] else "NO", of["estimate"], of["sd"]]
            + [*of["interval"], of["mean"], of["variance"], of["truth"]]
            for experiment, summary in summaries.items()
            for name, of in summary["static"].items()
        ],
    )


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


def of_anneal(summary: Summary) -> list[Table]:
    if summary["action"] is None:
        return []
    shown = list(summary["static"])[:6]
    paths = summary["states"] | summary["varying"]
    return [
        Table(
            f"Minima at β = {summary['beta']}",
            ["action", "paths", "best path", *shown],
            [
                [minimum["action"], minimum["paths"], minimum["best_path"]]
                + [minimum["static"][name] for name in shown]
                for minimum in summary["minima"][:10]
            ],
        ),
        Table(
            "Fit to the data",
            [
                "series",
                "points",
                "chi-square",
                "expected",
                "residuals / sigma",
                "RMS / peak",
                "verdict",
            ],
            [
                [
                    name,
                    fit["points"],
                    *map(_rounded, (fit["chi_square"], fit["expected"], fit["ratio"])),
                ]
                + [percent(fit["error"]), fit["verdict"]]
                for name, fit in summary["fit"]["series"].items()
            ],
        ),
        Table(
            "Strongest correlations",
            ["unknown", "with", "correlation"],
            _strongest(summary["correlation"]),
        ),
        profiles(summary),
        Table(
            "Errors against the twin's truth",
            ["quantity", "RMS / peak", "times within the 95% band"],
            [
                [name, percent(of["error"]), percent(of["coverage"])]
                for name, of in paths.items()
                if "error" in of
            ],
        ),
    ]


def of_study(summary: Summary) -> list[Table]:
    designs = {design["design"]: design for design in summary["designs"]}
    order = summary["ranking"] if summary["quick"] or summary["precision"] else designs
    scores = ["sd"] if summary["quick"] else ["bias", "error", "sd", "coverage"]
    return [
        Table(
            "Designs" + (", best first" if order is not designs else ""),
            ["design", "unknown", "identifiable", *scores],
            [
                [
                    label,
                    name,
                    "yes" if of["identifiable"] else "NO",
                    *(_rounded(of[key]) for key in scores),
                ]
                for label in order
                for name, of in designs[label]["static"].items()
            ],
        )
    ]


def of_backtest(summary: Summary) -> list[Table]:
    def row(target: str, forecaster: str, scores: Summary) -> list[Cell]:
        own, base = scores[forecaster], scores["last_value"]["wis"]
        relative = _rounded(own["wis"] / base) if base else None
        covered = percent(own["coverage_50"]), percent(own["coverage_90"])
        return [
            target,
            forecaster.replace("_", " "),
            scores["dates"],
            _rounded(own["wis"]),
            relative,
            *covered,
        ]

    return [
        Table(
            f"Forecasts {summary['horizon']:g} ahead",
            [
                "target",
                "forecast",
                "dates",
                "WIS",
                "WIS / last value's",
                "50% coverage",
                "90% coverage",
            ],
            [
                row(target, forecaster, scores)
                for target, scores in summary["targets"].items()
                for forecaster in ("model", "last_value", "trend")
            ],
        )
    ]


def _strongest(correlation: Mapping[str, Mapping[str, float]]) -> Sequence[Sequence[Cell]]:
    names = list(correlation)
    pairs = [
        (a, b, round(correlation[a][b], 4)) for i, a in enumerate(names) for b in names[i + 1 :]
    ]
    return sorted(pairs, key=lambda pair: -abs(pair[2]))[:8]


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")
