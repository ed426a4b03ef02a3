"""The table of quantiles of a forecast, and that of a backtest."""

from collections.abc import Iterator

import numpy as np

from hpcva.forecast.futures import Futures
from hpcva.formats.hub.quantiles import (
    Quantiles,
    Row,
    hub_header,
    hub_rows,
    plain_header,
    plain_rows,
)
from hpcva.formats.toml.forecast.hub import read_hub
from hpcva.problem.forecast import Backtest, HubLayout
from hpcva.problem.problem import Problem
from hpcva.report.digest import with_label_columns
from hpcva.report.table import TextTable
from hpcva.store.problems import stored_backtest
from hpcva.store.reader import Store


def forecast_quantiles(problem: Problem, futures: Futures) -> TextTable:
    """Return a forecast's quantiles in the plain layout."""
    quantiles = {futures.sources[target]: futures.quantiles(target) for target in futures.targets}
    steps = futures.listed_steps.tolist()
    rows = plain_rows(problem, problem.timeline.stop, futures.horizon, steps, quantiles)
    return _plain_table(problem, list(rows))


def past_quantiles(store: Store) -> TextTable:
    """Return a backtest's quantiles: in its hub's layout if it has a hub, or else in the plain."""
    problem, plan = stored_backtest(store)
    forecasts = _past_forecasts(store, problem, plan)
    hub = read_hub(store.document, problem)
    rows: list[Row] = []
    if hub is None:
        steps = list(range(plan.horizon.steps))
        for origin, quantiles in forecasts:
            rows += plain_rows(problem, origin, plan.horizon, steps, quantiles)
        return _plain_table(problem, rows)
    layout = HubLayout(**store.attrs["hub"]) if store.attrs.get("hub") else HubLayout.usual(hub)
    taken = np.isin(store.read("level"), layout.levels)
    for origin, quantiles in forecasts:
        at_hub_levels = {series: values[:, taken] for series, values in quantiles.items()}
        rows += hub_rows(problem, origin, plan.horizon, hub, layout, at_hub_levels)
    return TextTable("Forecast", hub_header(layout), rows)


def _plain_table(problem: Problem, rows: list[Row]) -> TextTable:
    table = TextTable("Forecast", plain_header(problem), rows)
    return with_label_columns(table, "target", problem.model.indexing)


def _past_forecasts(
    store: Store, problem: Problem, plan: Backtest
) -> Iterator[tuple[float, Quantiles]]:
    """Yield the time of each forecast date, and the quantiles of the targets that it forecast."""
    labels = problem.series_labels
    origins = problem.timeline.grid[plan.origins]
    for origin, by_target in zip(origins, store.read("quantiles"), strict=True):
        quantiles = {}
        for target, values in zip(plan.targets, by_target, strict=True):
            series, group = labels[target]
            if np.isfinite(values).all():
                quantiles[problem.measurements[series].name, group] = values
        yield origin, quantiles
