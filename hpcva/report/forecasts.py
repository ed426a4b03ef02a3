"""Forecasts as a hubverse table and as fan charts, and a backtest's forecasts against the data."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcva.analysis.forecast import LEVELS, Futures, at_level
from hpcva.analysis.summary import Estimate
from hpcva.arrays import Floats
from hpcva.formats.toml.backtest import read_backtest
from hpcva.formats.toml.setup import Setup, read_setup
from hpcva.report import style
from hpcva.report.table import Cell, Table
from hpcva.store.reader import Store


def hubverse(futures: Futures) -> Table:
    grid, last = futures.grid, futures.grid.times[-1]
    steps = [(int(step), float(f"{futures.horizons[step]:.10g}")) for step in futures.published]
    rows: list[list[Cell]] = []
    for target in futures.targets:
        quantiles = futures.quantiles(target).tolist()
        for step, ahead in steps:
            when: list[Cell] = [
                int(ahead) if ahead.is_integer() else ahead,
                grid.cell(last + ahead),
            ]
            rows += [
                [grid.cell(last), target, *when, "quantile", level, value]
                for level, value in zip(LEVELS.tolist(), quantiles[step], strict=True)
            ]
    header = ["reference_date", "target", "horizon", "target_end_date"]
    return Table("Forecast", [*header, "output_type", "output_type_id", "value"], rows)


def fan_chart(
    title: str, estimate: Estimate, futures: Futures, capacities: Mapping[str, float]
) -> Figure:
    """The measurements and whatever has a capacity, over the recent past and the horizon."""
    setup = estimate.setup
    names = list(dict.fromkeys([*capacities, *futures.reported, *setup.model.varying]))
    names = [name for name in names if name in futures.targets]
    figure, axes = style.panels(title, names[: style.PANELS])
    since = setup.grid.times[-1] - 2 * futures.horizons[-1]
    for name, panel in axes.items():
        if name in estimate.fitted:
            times, data, fit = estimate.fitted[name]
            _points(panel, setup, times[times >= since], data[times >= since])
        else:
            times, fit = setup.grid.times, estimate.laplace.bands[name].estimate
        panel.plot(
            style.on_axis(setup, times[times >= since]),
            fit[times >= since],
            color="black",
            lw=1,
            label="fit",
        )
        _fan(panel, setup, setup.grid.times[-1] + futures.horizons, futures.quantiles(name))
        if name in capacities:
            panel.axhline(capacities[name], linestyle="--", color=style.VERMILION, label="capacity")
        style.time_axis(panel, setup, setup.unit(name))
    return style.add_legend(figure)


def backtest_figures(name: str, store: Store) -> dict[str, Figure]:
    """A running total would hide its errors, so its panel shows its rise over one horizon."""
    setup, data, quantiles = read_setup(store.document), store.read("data"), store.read("quantiles")
    plan, times = read_backtest(store.document, setup, data), setup.grid.times
    origins, ahead = np.array(plan.origins), np.arange(1, plan.horizon + 1)
    shown = slice(max(origins[0] - plan.horizon, 0), origins[-1] + plan.horizon + 1)
    figures = {}
    for key, names in style.pages("backtest", plan.targets):
        figure, axes = style.panels(f"{name}: past forecasts", names)
        for target, panel in axes.items():
            series = data[:, store.labels("measurement").index(target)]
            earlier = np.zeros_like(series)
            if target in plan.cumulative:
                earlier = np.r_[np.full(plan.horizon, np.nan), series[: -plan.horizon]]
                span = f"{plan.horizon * setup.grid.step:g} {setup.unit('t')}".strip()
                panel.set_title(f"{panel.get_title()}: rise over {span}")
            fans = quantiles[store.done, plan.targets.index(target)]
            for rows, fan in zip(origins[store.done, None] + ahead, fans, strict=True):
                _fan(panel, setup, times[rows], fan - earlier[rows, None])
            values = (series - earlier)[shown]
            _points(panel, setup, times[shown], values)
            if np.isfinite(values).any():  # one wild forecast must not flatten the rest
                low, high = panel.get_ylim()
                panel.set_ylim(low, min(high, 2 * np.nanmax(values) - low))
            style.time_axis(panel, setup, setup.unit(target))
        figures[key] = style.add_legend(figure)
    return figures


def _fan(panel: Axes, setup: Setup, times: Floats, quantiles: Floats) -> None:
    level = partial(at_level, quantiles)
    when = style.on_axis(setup, times)
    panel.fill_between(
        when, level(0.05), level(0.95), color=style.SKY, alpha=0.3, lw=0, label="90%"
    )
    panel.fill_between(
        when, level(0.25), level(0.75), color=style.SKY, alpha=0.7, lw=0, label="50%"
    )
    panel.plot(when, level(0.5), color=style.BLUE, lw=1.2, zorder=3, label="median")


def _points(panel: Axes, setup: Setup, times: Floats, values: Floats) -> None:
    panel.plot(
        style.on_axis(setup, times), values, ".", color=style.ORANGE, markersize=4, label="data"
    )
