"""The figures of a random fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.summary import RandomSummary
from hpcva.arrays import Mask
from hpcva.inference.intervals import TAILS, Z95
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.anneal.delay_figures import delay_figures
from hpcva.report.anneal.pairs import marginal_figures, pairs_figures
from hpcva.report.anneal.path_figures import (
    draw_observations,
    label_axes,
    marker_size,
    path_figures,
)
from hpcva.report.anneal.unknown_figures import group_figures, profile_figures
from hpcva.report.crowd_figures import fit_maps, fit_title
from hpcva.report.label_figures import label_figures

_MOST_NAMED = 6  # series and groups, which the colours of the filter's figure can tell apart
_HEADROOM = 1.4  # the factor by which a log axis reaches beyond its values
_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.VERMILION, style.SKY, style.GREY)


def random_figures(
    name: str, estimate: RandomEstimate, summary: RandomSummary
) -> dict[str, Figure]:
    """Draw all the figures of a random fit. They are keyed by name, in the order of the page."""
    return {
        **_fit_figures(name, estimate),
        "filter": _filter_figure(name, estimate),
        **delay_figures(name, estimate, summary),
        **path_figures(name, estimate, "given all the data"),
        **label_figures(name, estimate.problem, summary),
        **group_figures(name, estimate.problem, summary),
        **marginal_figures(name, estimate.draws, summary),
        **pairs_figures(name, estimate.draws, summary),
        **profile_figures(name, summary, "normal, with the posterior's SD"),
    }


def _fit_figures(name: str, estimate: RandomEstimate) -> dict[str, Figure]:
    """Draw each series in each group, with the smoothed level of its reports."""
    rows_by_label = _rows_by_label(estimate.problem)
    problem = estimate.problem
    places = map(problem.observations.places_of, range(len(problem.measurements)))
    maps, left = fit_maps(name, estimate, [estimate.residuals.values[at] for at in places])
    figures = dict(maps)
    for key, labels in style.pages("fit", [label for label in left if label in rows_by_label]):
        figure, axes = style.panels(fit_title(name, maps), labels)
        for label, panel in axes.items():
            _draw_fit(panel, estimate, rows_by_label[label])
        figures[key] = style.add_legend(figure)
    return figures


def _rows_by_label(problem: Problem) -> dict[str, Mask]:
    """Return the observations of each series in each group that has any."""
    rows = problem.observations
    masks = {
        label: (rows.series == series) & (rows.group == group)
        for label, (series, group) in problem.series_labels.items()
    }
    return {label: mask for label, mask in masks.items() if mask.any()}


def _draw_fit(panel: Axes, estimate: RandomEstimate, shown: Mask) -> None:
    """A running total is shown by its rises, per usual period."""
    problem = estimate.problem
    rows = problem.observations[shown]
    measurement = problem.measurements[rows.series[0]]
    levels = estimate.smoothed.reports[:, shown] / rows.sizes
    times = style.on_axis(problem, rows.time)
    lower, upper = np.quantile(levels, TAILS, axis=0)
    panel.fill_between(times, lower, upper, **style.BAND, label="95% band")
    panel.plot(times, levels.mean(axis=0), color=style.BLUE, lw=1, label="smoothed level")
    draw_observations(panel, problem, replace(rows, value=rows.value / rows.sizes))
    if measurement.cumulative:
        panel.set_title(f"{panel.get_title()}: its rises")
    label_axes(panel, problem, measurement.name)


def _filter_figure(name: str, estimate: RandomEstimate) -> Figure:
    """Draw what one pass of the filter finds at each report: where it strains, and why."""
    problem = estimate.problem
    filtered = estimate.residuals.filtered
    courses = {
        "effective sample size": np.maximum(filtered.effective, 1),
        "conditional log-likelihood": filtered.conditional,
        "quantile residual": estimate.residuals.values,
    }
    figure = style.titled_figure(f"{name}: the filter at the estimate", width=8, height=7)
    figure.subplots(len(courses), sharex=True)
    rows_by_label = _rows_by_label(problem)
    size = marker_size(len(problem.observations))
    for panel, (title, values) in zip(figure.axes, courses.items(), strict=True):
        for number, (label, shown) in enumerate(rows_by_label.items()):
            times = style.on_axis(problem, problem.observations.time[shown])
            look: dict[str, Any] = {"color": style.BLUE, "label": "a report"}
            if len(rows_by_label) <= _MOST_NAMED:
                look = {"color": _COLOURS[number], "label": label[: style.LONGEST_LABEL]}
            panel.plot(times, values[shown], ".-", lw=0.4, markersize=size, **look)
        style.time_axis(panel, problem, title)
        panel.label_outer()
    top, _, bottom = figure.axes
    style.log_axis(top, "y")
    top.set_ylim(1 / _HEADROOM, _HEADROOM * filtered.effective.max(initial=1))
    bottom.axhspan(-Z95, Z95, **style.BAND, zorder=0, label="95% of a right model's residuals")
    return style.add_legend(figure)
