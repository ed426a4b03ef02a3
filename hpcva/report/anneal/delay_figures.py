"""The figure of a reporting delay: what drives a series, what it counts, and its late reports."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.analysis.fit_summary import FitSummary
from hpcva.problem.delay_distributions import Convolution
from hpcva.problem.model import substituted
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.anneal.path_figures import draw_observations, draw_quantity

_MOST_FIGURES = 6  # of series and groups, after which the other figures must serve
_MOST_VARYING = 3  # unknowns in one figure, so that it fits on a page
_WIDTH = 9.0  # inches, which the legend needs
_PANEL_HEIGHT = 1.9  # inches
_MARGINS = 0.7  # inches of height, for the title and the legend


def delay_figures(name: str, estimate: EstimatedPaths, summary: FitSummary) -> dict[str, Figure]:
    """Draw a figure for each series that has a reporting delay, in each group."""
    problem = estimate.problem
    delayed = [
        (label, series, group)
        for label, (series, group) in problem.series_labels.items()
        if problem.measurements[series].counted and not problem.measurements[series].steady
    ]
    figures = {}
    for number, (label, series, group) in enumerate(delayed[:_MOST_FIGURES], start=1):
        key = f"delay_{number}" if len(delayed) > 1 else "delay"
        figure = _delay_figure(
            f"{name}: {label}, before and after its delay", estimate, series, group
        )
        _mark_pending(figure, problem, summary, series, group)
        figures[key] = style.add_legend(figure)
    return figures


def _delay_figure(title: str, estimate: EstimatedPaths, series: int, group: int) -> Figure:
    """Draw the time-varying unknowns, what a series counts and its reports, on one time axis."""
    problem = estimate.problem
    measurement = problem.measurements[series]
    quantities = dict.fromkeys([*problem.model.varying[:_MOST_VARYING], str(measurement.counted)])
    count = len(quantities) + 1
    figure = style.titled_figure(title, _WIDTH, count * _PANEL_HEIGHT + _MARGINS)
    panels = figure.subplots(count, sharex=True)
    for panel, quantity in zip(panels, quantities, strict=False):
        panel.set_title(quantity)
        draw_quantity(panel, estimate, quantity, group)
    _draw_reports(panels[-1], estimate, series, group)
    for panel, shown in zip(panels, [*quantities, measurement.name], strict=True):
        style.time_axis(panel, problem, problem.unit(shown))
        panel.label_outer()
    return figure


def _draw_reports(panel: Axes, estimate: EstimatedPaths, series: int, group: int) -> None:
    problem = estimate.problem
    measurement = problem.measurements[series]
    rows, fitted = estimate.fitted[measurement.name]
    shown = (rows.group == group) & np.isfinite(rows.time)
    panel.set_title(f"{measurement.name}: its {'rises' if measurement.cumulative else 'reports'}")
    draw_observations(panel, problem, replace(rows, value=rows.value / rows.sizes)[shown])
    times = style.on_axis(problem, rows.time[shown])
    panel.plot(times, (fitted / rows.sizes)[shown], color=style.BLUE, label="estimate")


def _mark_pending(
    figure: Figure, problem: Problem, summary: FitSummary, series: int, group: int
) -> None:
    """Hatch the times of which less than half has been reported, in the panels before the delay."""
    rows = problem.reports.of_series(series)
    times = rows.time[(rows.group == group) & np.isfinite(rows.time)]
    last_report = times.max(initial=problem.timeline.start)
    begin = max(
        last_report - _median_delay(problem, summary, series, group), problem.timeline.start
    )
    ends = style.on_axis(problem, np.array([begin, problem.timeline.stop]))
    for panel in figure.axes[:-1]:
        panel.axvspan(
            *ends,
            fill=False,
            hatch="///",
            color=style.VERMILION,
            alpha=0.5,
            lw=0,
            label="reports mostly still to come",
        )


def _median_delay(problem: Problem, summary: FitSummary, series: int, group: int) -> float:
    """Return the median of the lognormal that has the mean and SD of a series' estimated delays.

    That is within a few percent of a gamma's too, unless the SD exceeds the mean.
    """
    values = dict(problem.groups[group].values)
    for label, (unknown, owner) in problem.static_labels.items():
        if owner in (None, group):
            values[unknown.name] = summary.static[label].estimate
    whole = Convolution(*problem.measurements[series].delays)
    mean, sd = (abs(complex(substituted(moment, values))) for moment in (whole.mean, whole.sd))
    return mean**2 / math.hypot(mean, sd) if mean else 0.0
