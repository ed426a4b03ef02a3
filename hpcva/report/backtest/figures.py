"""The figures of a backtest: its forecasts against the data, and the skill of each forecaster."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.backtest import BacktestSummary
from hpcva.analysis.scoreboard import MODEL
from hpcva.arrays import Floats
from hpcva.problem.forecast import LEVELS, Backtest
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.backtest.tables import spaced
from hpcva.report.crowd_figures import examples
from hpcva.report.fan_chart import draw_data, draw_fan
from hpcva.store.problems import stored_backtest
from hpcva.store.reader import Store

_COLOURS = (style.BLUE, style.GREY, style.SKY, style.ORANGE, style.GREEN, style.VERMILION)
_NOMINAL_COVERAGE = 0.9  # of the intervals whose coverage is drawn
_WORST_SHOWN = 2.0  # of another forecaster's relative scores, so that a wild one flattens no others
_SCORE_HEADROOM = 1.1  # the top of the axis, over the highest relative score
_COVERAGE_TOP = 1.03  # of the axis, so that a coverage of 100% is not drawn on its edge


def backtest_figures(name: str, store: Store, summary: BacktestSummary) -> dict[str, Figure]:
    """Draw the pages of past forecasts and, if any was scored, the page of skill."""
    problem, plan = stored_backtest(store)
    origins = np.array(plan.origins)[store.done]
    quantiles = store.read("quantiles")[store.done][..., np.isin(store.read("level"), LEVELS)]
    figures = {}
    for key, targets in style.pages("backtest", examples(plan.targets)):
        figure, panels = style.panels(f"{name}: past forecasts", targets)
        for target, panel in panels.items():
            forecasts = dict(zip(origins, quantiles[:, plan.targets.index(target)], strict=True))
            _draw_forecasts(panel, problem, plan, target, forecasts)
        figures[key] = style.add_legend(figure)
    if summary.overall.count:
        figures["skill"] = _skill_figure(name, problem, summary)
    return figures


def _draw_forecasts(
    panel: Axes, problem: Problem, plan: Backtest, target: str, forecasts: dict[int, Floats]
) -> None:
    """Draw a target's data, and its quantiles (steps, levels) from each of some rows of the grid.

    A running total would hide the errors, so its panel shows its rise over one horizon.
    """
    series, group = problem.series_labels[target]
    times = problem.timeline.grid
    steps = plan.horizon.steps
    reports = problem.on_grid(series, group)
    subtracted = np.zeros_like(reports)
    if target in plan.cumulative:
        subtracted = np.r_[np.full(steps, np.nan), reports[:-steps]]
        span = f"{plan.horizon.ahead[-1]:g} {problem.unit('t')}".strip()
        panel.set_title(f"{panel.get_title()}: rise over {span}")
    for origin, quantiles in forecasts.items():
        rows = slice(origin + 1, origin + steps + 1)
        draw_fan(panel, problem, times[rows], quantiles - subtracted[rows, None])
    shown = slice(max(plan.origins[0] - steps, 0), plan.origins[-1] + steps + 1)
    values = (reports - subtracted)[shown]
    draw_data(panel, problem, times[shown], values)
    if np.isfinite(values).any():  # One wild forecast must not flatten the rest.
        low, high = panel.get_ylim()
        panel.set_ylim(low, min(high, 2 * np.nanmax(values) - low))
    style.time_axis(panel, problem, problem.unit(problem.measurements[series].name))


def _skill_figure(name: str, problem: Problem, summary: BacktestSummary) -> Figure:
    """Draw each forecaster's relative score and coverage by horizon, and its calibration."""
    titles = [f"score over that of {spaced(summary.baseline)}", "90% coverage", "calibration"]
    figure, panels = style.panels(f"{name}: skill by horizon, and calibration", titles)
    score_panel, coverage_panel, calibration_panel = panels.values()
    comparisons = summary.by_horizon
    horizons = np.array([comparison.horizon for comparison in comparisons])
    highest = 1.0
    for forecaster, colour in zip(summary.forecasters, cycle(_COLOURS)):
        is_ours = forecaster == MODEL
        look: dict[str, Any] = {"color": colour, "lw": 2 if is_ours else 1, "marker": "."}
        ratios = np.array([part.relative_wis(forecaster) for part in comparisons], dtype=float)
        coverages = np.array([part.scores[forecaster].coverage_90 for part in comparisons], float)
        score_panel.plot(horizons, ratios, label=f" {spaced(forecaster)}", **look)
        coverage_panel.plot(horizons, coverages, **look)
        if shares := summary.calibration[forecaster]:
            calibration_panel.plot(summary.levels, shares, **look)
        worst = np.nanmax(ratios, initial=0)
        highest = max(highest, worst if is_ours else min(worst, _WORST_SHOWN))
    coverage_panel.axhline(_NOMINAL_COVERAGE, color="black", linestyle=":", lw=1, label="ideal")
    calibration_panel.plot([0, 1], [0, 1], ":", color="black", lw=1)
    ahead = f"ahead ({problem.unit('t')})" if problem.unit("t") else "ahead"
    score_panel.set(xlabel=ahead, ylim=(0, _SCORE_HEADROOM * highest))
    coverage_panel.set(xlabel=ahead, ylim=(0, _COVERAGE_TOP))
    calibration_panel.set(xlabel="quantile's level", ylabel="share of outcomes below it")
    return style.add_legend(figure)
