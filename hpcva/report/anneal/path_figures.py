"""The figures of an estimate along time: its fit to the data, and the paths of its quantities."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.arrays import Mask
from hpcva.inference.checks.model_error.verdict import ModelTest
from hpcva.inference.intervals import Band
from hpcva.problem.measurements import Observations
from hpcva.problem.model import names_in
from hpcva.problem.name_patterns import spread
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.crowd_figures import (
    EXAMPLES,
    examples,
    fit_maps,
    fit_title,
    path_map,
    split_crowds,
)
from hpcva.report.remarks import listed

_FEW_POINTS = 50  # fewer get large markers, and error bars
_MANY_POINTS = 1000  # so many get tiny markers
_MOST_NAMED_GROUPS = 10  # that the colours of a legend can tell apart
_MOST_TICKS = 12  # that name groups on one axis
_LONGEST_TICK = 20  # characters
_LONG_BASELINE = 100  # times the first sample's time: only a longer one may have a log axis
_CROWDED = 0.05  # of the baseline: if half of the samples lie within that, it has a log axis
_BELOW_ZERO = 0.05  # of the axis of a quantity that is never negative

# The marker and the label of a value, of an upper limit and of a lower limit, by their `side`.
_MARKERS = {0: (".", "data"), -1: ("v", "below this"), 1: ("^", "above this")}


def fit_figures(name: str, estimate: Estimate, test: ModelTest) -> dict[str, Figure]:
    """Draw the fit to each series in each group, and to each series' steady states."""
    problem = estimate.problem
    residuals = [-each for each in estimate.laplace.residuals]
    maps, timed = fit_maps(name, estimate, residuals)
    curve_of = cache(partial(_fitted_curve, estimate))
    figures = dict(maps)
    for key, labels in style.pages("fit", timed):
        figure, axes = style.panels(fit_title(name, maps), labels)
        for label, panel in axes.items():
            series, group = problem.series_labels[label]
            _draw_fit(panel, estimate, series, group, curve_of(series))
            if test.failed and problem.groups[group].label == (test.group or ""):
                _mark_error(panel, problem, test)
        figures[key] = style.add_legend(figure)
    names = list(estimate.fitted)
    steady = [label for label, (rows, _) in estimate.fitted.items() if np.isinf(rows.time).any()]
    for key, labels in style.pages("steady", examples(steady)):
        figure, axes = style.panels(f"{name}: fit at steady state", labels)
        for label, panel in axes.items():
            _draw_steady_fit(panel, estimate, names.index(label))
        figures[key] = style.add_legend(figure)
    return figures


def _fitted_curve(estimate: Estimate, series: int) -> Observations:
    """Return what the estimate gives for a series, wherever that could have a report."""
    problem = estimate.problem
    measurement = problem.measurements[series]
    if isinstance(measurement.over, str) or measurement.cumulative:
        rows, values = estimate.fitted[measurement.name]
    else:
        times = problem.times
        since = times - measurement.over
        rows = Observations.blank(len(times), group=problem.group_of_point, since=since, time=times)
        rows = rows[problem.timeline.covers(since)]
        values = estimate.report(series, rows)
    return replace(rows, value=values)


def _draw_fit(
    panel: Axes, estimate: Estimate, series: int, group: int, curve: Observations
) -> None:
    """Draw one group's data and fit.

    A running total is shown by its rises for each usual period, and successes by their share.
    """
    problem = estimate.problem
    measurement = problem.measurements[series]
    rows, _ = estimate.fitted[measurement.name]
    shown = _timed_in_group(rows, group)
    sigmas = (estimate.sigmas(series) / rows.sizes)[shown]
    rows = replace(rows, value=rows.value / rows.sizes)[shown]
    if len(rows) < _FEW_POINTS:
        sigmas[rows.side != 0] = 0
        lower = rows.value - sigmas
        if measurement.family.positive:
            lower = np.maximum(lower, 0)
        upper = rows.value + sigmas
        if measurement.family.has_trials:
            upper = np.minimum(upper, 1)
        times = style.on_axis(problem, rows.time)
        panel.vlines(times, lower, upper, style.ORANGE, lw=1, label="± sigma")
    draw_observations(panel, problem, rows)
    curve = curve[curve.group == group]
    times = style.on_axis(problem, curve.time)
    panel.plot(times, curve.value / curve.sizes, color=style.BLUE, label="fit")
    if measurement.cumulative:
        panel.set_title(f"{panel.get_title()}: its rises")
    if measurement.family.has_trials:
        panel.set_title(f"{panel.get_title()}: share of trials")
    label_axes(panel, problem, measurement.name)


def _mark_error(panel: Axes, problem: Problem, test: ModelTest) -> None:
    """Shade the times at which the equations are likeliest to be wrong."""
    first, last = style.on_axis(problem, np.array(test.times))
    label = f"likeliest error in the equation of {listed(test.equations)}"
    panel.axvspan(first, last, color=style.VERMILION, alpha=0.12, lw=0, zorder=0, label=label)


def _draw_steady_fit(panel: Axes, estimate: Estimate, series: int) -> None:
    problem = estimate.problem
    name = problem.measurements[series].name
    rows, fitted = estimate.fitted[name]
    steady = np.isinf(rows.time)
    groups = rows.group[steady]
    sigmas = (estimate.sigmas(series) / rows.trials)[steady]
    values = (rows.value / rows.trials)[steady]
    fitted = (fitted / rows.trials)[steady]
    panel.errorbar(groups, values, sigmas, fmt=".", color=style.ORANGE, label="data ± sigma")
    panel.plot(groups, fitted, "_", color=style.BLUE, markersize=12, zorder=3, label="fit")
    ticks = range(0, len(problem.groups), math.ceil(len(problem.groups) / _MOST_TICKS))
    labels = [problem.groups[tick].label[:_LONGEST_TICK] for tick in ticks]
    panel.set_xticks(ticks, labels, **style.SLANTED)
    panel.set_ylabel(problem.unit(name))


def path_figures(name: str, estimate: EstimatedPaths, subtitle: str) -> dict[str, Figure]:
    """Draw the time-varying unknowns, the states and the definitions, with their bands.

    A large family gets a heat map, and only a few of its elements get panels.
    """
    problem = estimate.problem
    model = problem.model
    states = problem.own_states
    definitions = [key for key, formula in model.definitions.items() if not formula.is_number]
    figures: dict[str, Figure] = {}
    for kind, title, quantities in (
        ("varying", "time-varying unknowns", model.varying),
        ("states", "states", states),
        ("definitions", "definitions", definitions),
    ):
        crowds, loners = split_crowds(problem, quantities)
        maps = [path_map(f"{name}: {key} {subtitle}", estimate, crowds[key]) for key in crowds]
        figures |= style.numbered(f"{kind}_map", maps)
        loners += [each for crowd in crowds.values() for each in spread(crowd, EXAMPLES)]
        contents = _panel_contents(problem, loners)
        for key, labels in style.pages(kind, list(contents)):
            figure, axes = style.panels(f"{name}: {title} {subtitle}", labels)
            for label, panel in axes.items():
                quantity, group = contents[label]
                if group is None:
                    _draw_all_groups(panel, estimate, quantity)
                else:
                    draw_quantity(panel, estimate, quantity, group)
                label_axes(panel, problem, quantity)
            figures[key] = style.add_legend(figure)
    return figures


def _panel_contents(
    problem: Problem, quantities: Sequence[str]
) -> dict[str, tuple[str, int | None]]:
    """Return each panel's quantity and group, by its title.

    If the groups would need more than one figure, they share a panel, whose group is None.
    """
    shared = [unknown.name for unknown in problem.varying if not unknown.each]
    too_many = len(problem.groups) > 1 and len(quantities) * len(problem.groups) > style.PANELS
    contents: dict[str, tuple[str, int | None]] = {}
    for quantity in quantities:
        if quantity in shared or not problem.grouped:
            contents[quantity] = (quantity, 0)
        elif too_many:
            contents[quantity] = (quantity, None)
        else:
            for index, group in enumerate(problem.groups):
                contents[group.labelled(quantity)] = (quantity, index)
    return contents


def _draw_all_groups(panel: Axes, estimate: EstimatedPaths, name: str) -> None:
    problem = estimate.problem
    values = estimate.bands[name].estimate
    for index, (group, points) in enumerate(zip(problem.groups, problem.points, strict=True)):
        times = style.on_axis(problem, group.times)
        if len(problem.groups) <= _MOST_NAMED_GROUPS:
            label = f"group {group.label[: style.LONGEST_LABEL]}"
            panel.plot(times, values[points], color=colormaps["tab10"](index), lw=1.2, label=label)
        else:
            label = "a group's estimate (the table of bands has each)"
            panel.plot(times, values[points], color=style.BLUE, lw=0.7, alpha=0.4, label=label)


def draw_quantity(panel: Axes, estimate: EstimatedPaths, name: str, group: int) -> None:
    """Draw one group's path of a quantity, with its band and any data that measure it."""
    problem = estimate.problem
    points = problem.points[group]
    times = style.on_axis(problem, problem.groups[group].times)
    band = estimate.bands[name][points]
    for rows in _direct_measurements(estimate, name, group):
        draw_observations(panel, problem, rows)
    panel.plot(times, band.estimate, color=style.BLUE, label="estimate")
    if name in estimate.truths:
        panel.plot(times, estimate.truths[name][points], **style.TRUTH)
    _draw_band(panel, times, band)
    if name in estimate.information:
        _shade(panel, times, ~estimate.information[name].much[points])


def _direct_measurements(estimate: EstimatedPaths, name: str, group: int) -> Iterator[Observations]:
    """Yield a group's data from each series that measures a quantity itself, less any offset."""
    problem = estimate.problem
    quantity = problem.model.quantity(name)
    for series, measurement in enumerate(problem.measurements):
        if measurement.over:
            continue
        offsets = names_in([measurement.expression - quantity])
        if measurement.cumulative:
            if measurement.expression == quantity:
                totals = problem.reports.of_series(series)
                yield totals[totals.group == group]
        elif offsets <= set(problem.model.static):
            rows, fitted = estimate.fitted[measurement.name]
            shown = _timed_in_group(rows, group)
            fitted = fitted / rows.trials
            rows = replace(rows, value=rows.value / rows.trials)[shown]
            if offsets:
                path = estimate.bands[name].estimate[problem.points[group]]
                shift = fitted[shown] - np.interp(rows.time, problem.groups[group].times, path)
                rows = replace(rows, value=rows.value - shift)
            yield rows


def _draw_band(panel: Axes, times: np.ndarray, band: Band) -> None:
    """Add a band. A very wide one runs off the panel, so that it does not flatten the curve."""
    curve_bottom, curve_top = panel.get_ylim()
    lowest_drawn = panel.dataLim.ymin
    panel.fill_between(times, band.lower, band.upper, **style.BAND, label="95% band")
    band_bottom, band_top = panel.get_ylim()
    margin = max(curve_top - curve_bottom, 3 * np.nanmedian(band.sd))
    top = min(band_top, curve_top + margin)
    bottom = max(band_bottom, curve_bottom - margin)
    if band.lower.min() >= 0:  # so that the axis suggests no negative values
        bottom = max(bottom, min(lowest_drawn, 0) - _BELOW_ZERO * top)
    panel.set_ylim(bottom, top)


def _shade(panel: Axes, times: np.ndarray, uninformed: Mask) -> None:
    if uninformed.any():
        panel.fill_between(
            times,
            0,
            1,
            where=uninformed.tolist(),
            transform=panel.get_xaxis_transform(),
            color=style.GREY,
            alpha=0.25,
            lw=0,
            zorder=0,
            label="the data say little",
        )


def _timed_in_group(rows: Observations, group: int) -> Mask:
    return (rows.group == group) & np.isfinite(rows.time)


def draw_observations(panel: Axes, problem: Problem, rows: Observations) -> None:
    for side, (marker, label) in _MARKERS.items():
        if len(shown := rows[rows.side == side]):
            panel.plot(
                style.on_axis(problem, shown.time),
                shown.value,
                marker,
                color=style.ORANGE,
                markersize=marker_size(len(rows)),
                fillstyle="none" if side else "full",
                label=label,
            )


def marker_size(points: int) -> float:
    if points < _FEW_POINTS:
        return 6
    return 3.5 if points < _MANY_POINTS else 1


def label_axes(panel: Axes, problem: Problem, name: str) -> None:
    """Label a panel. Its time is logarithmic if most samples would crowd at the start."""
    style.time_axis(panel, problem, problem.unit(name))
    timeline = problem.timeline
    times = np.unique(problem.observations.time)
    times = times[np.isfinite(times) & (times > 0)]
    if timeline.origin is not None or timeline.start < 0 or not len(times):
        return
    if _LONG_BASELINE * times[0] < timeline.stop and np.median(times) < _CROWDED * timeline.stop:
        style.log_axis(panel, "x", linear_below=10 ** np.floor(np.log10(times[0])))
        panel.set_xlim(timeline.start, 1.3 * timeline.stop)
