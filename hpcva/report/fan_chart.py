"""A forecast as a fan chart: its median, and its central 50% and 90% intervals."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from hpcva.arrays import Floats, Indices
from hpcva.forecast.futures import Futures
from hpcva.forecast.run import ForecastRun
from hpcva.problem.answer import Course
from hpcva.problem.forecast import LEVELS
from hpcva.problem.name_patterns import crowds
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.crowd_figures import EXAMPLES, examples

_MOST_ROW_TICKS = 6  # that name the rows of a heat map
_PAST_HORIZONS = 2  # of the fit, that are shown before the forecast
_FEWEST_PAST_STEPS = 12  # that are shown, so that even a short forecast has a trend before it
_BANDS = {"90%": (0.05, 0.95, 0.3), "50%": (0.25, 0.75, 0.7)}  # their levels and their opacity


def fan_chart(
    title: str, problem: Problem, run: ForecastRun, capacities: Mapping[str, list[float]]
) -> Figure:
    """Draw the measurements and whatever has a capacity, over the recent past and the horizon.

    The `problem` has all the data, with any false reports that the run's fit was not given. A crowd
    of quantities gets a heat map, and only a few of them a fan.
    """
    futures = run.futures
    horizon = futures.horizon
    stop = problem.timeline.stop
    since = stop - max(_PAST_HORIZONS * horizon.ahead[-1], _FEWEST_PAST_STEPS * horizon.step)
    series_names = [measurement.name for measurement in problem.measurements]
    most = style.MOST_GROUPS if problem.grouped else style.PANELS
    wanted = [x for x in dict.fromkeys([*capacities, *futures.reported]) if x in futures.targets]
    maps = {f"{pattern}: medians": crowd for pattern, crowd in crowds(wanted, most).items()}
    fans = _fan_labels(problem, futures, capacities, most)
    figure, panels = style.panels(title, [*maps, *fans][:most])
    for label, panel in panels.items():
        if label in maps:
            _draw_medians(panel, problem, futures, maps[label])
            continue
        name, group = futures.sources[label]
        steps: Indices = np.arange(horizon.steps)
        if label in futures.reported:
            series = series_names.index(name)
            _draw_past_reports(panel, problem, run, series, group, since)
            measurement = problem.measurements[series]
            if measurement.closed or measurement.effects:  # It is reported by whole days.
                steps = futures.listed_steps
        else:
            _draw_fit(panel, problem, run.fitted_path(name, group), since)
        draw_fan(panel, problem, stop + horizon.ahead[steps], futures.quantiles(label)[steps])
        for level in capacities.get(label, []):
            panel.axhline(level, linestyle="--", color=style.VERMILION, label="capacity")
        style.time_axis(panel, problem, problem.unit(name))
    return style.add_legend(figure)


def draw_fan(panel: Axes, problem: Problem, times: Floats, quantiles: Floats) -> None:
    """Draw one forecast from its quantiles (times, `LEVELS`)."""

    def at_level(level: float) -> Floats:
        return quantiles[:, np.abs(LEVELS - level).argmin()]

    axis = style.on_axis(problem, times)
    for label, (low, high, opacity) in _BANDS.items():
        panel.fill_between(
            axis, at_level(low), at_level(high), color=style.SKY, alpha=opacity, lw=0, label=label
        )
    panel.plot(axis, at_level(0.5), color=style.BLUE, lw=1.2, zorder=3, label="median")


def draw_data(panel: Axes, problem: Problem, times: Floats, values: Floats) -> None:
    axis = style.on_axis(problem, times)
    panel.plot(axis, values, ".", color=style.ORANGE, markersize=4, label="data")


def _fan_labels(
    problem: Problem, futures: Futures, capacities: Mapping[str, list[float]], most: int
) -> list[str]:
    """Return what has a capacity, then the measurements, and then the time-varying unknowns.

    Of a crowd with capacities, those that are likeliest to pass one are chosen. With groups, the
    unknowns are shown only if all of them fit on an ordinary page.
    """
    unlikely = set()
    for crowd in crowds(capacities, most).values():
        unlikely.update(
            sorted(crowd, key=lambda x: -futures.chance(x, min(capacities[x])))[EXAMPLES:]
        )
    at_risk = [label for label in capacities if label not in unlikely]
    labels = list(dict.fromkeys([*at_risk, *examples(list(futures.reported), most)]))
    unknowns = set(problem.model.varying)
    varying = [label for label, (name, _) in futures.sources.items() if name in unknowns]
    varying = examples(varying, most)
    if not problem.grouped or len(labels) + len(varying) <= style.PANELS:
        labels = list(dict.fromkeys(labels + varying))
    return [label for label in labels or futures.targets if label in futures.targets]


def _draw_medians(panel: Axes, problem: Problem, futures: Futures, labels: list[str]) -> None:
    """Draw a heat map of some targets' medians, with a row for each."""
    medians = [np.median(futures.targets[label], axis=1) for label in labels]
    edges = problem.timeline.stop + np.r_[0, futures.horizon.ahead]
    mesh = panel.pcolormesh(
        style.on_axis(problem, edges), np.arange(len(labels) + 1) - 0.5, medians
    )
    unit = problem.unit(futures.sources[labels[0]][0])
    panel.figure.colorbar(mesh, ax=panel, label=unit, format=FuncFormatter(style.with_si_prefix))
    panel.invert_yaxis()
    style.label_ticks(panel, "y", labels, _MOST_ROW_TICKS)
    style.label_time(panel, problem)


def _draw_past_reports(
    panel: Axes, problem: Problem, run: ForecastRun, series: int, group: int, since: float
) -> None:
    """Draw a series' recent data and, unless it is a running total, the fit to them."""
    measurement = problem.measurements[series]
    rows = problem.reports if measurement.cumulative else problem.observations
    rows = rows.of_series(series)
    shown = (rows.group == group) & (rows.time >= since) & np.isfinite(rows.time)
    draw_data(panel, problem, rows.time[shown], rows.value[shown])
    if not measurement.cumulative:
        _draw_fit(panel, problem, run.fitted_levels(series, group), since)


def _draw_fit(panel: Axes, problem: Problem, fit: Course, since: float) -> None:
    shown = (fit.times >= since) & np.isfinite(fit.times)
    if np.isfinite(fit.values[shown]).any():
        axis = style.on_axis(problem, fit.times[shown])
        panel.plot(axis, fit.values[shown], color="black", lw=1, label="fit")
