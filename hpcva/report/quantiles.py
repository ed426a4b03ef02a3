"""Quantiles as tables: in the plain hubverse layout, or exactly as a hub asks for them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hpcva.analysis.forecast import Futures
from hpcva.arrays import Floats
from hpcva.formats.toml.hub import read_hub
from hpcva.problem.forecast import LEVELS, Horizon, Hub
from hpcva.problem.problem import Problem
from hpcva.report.table import Cell, Table
from hpcva.store.problems import stored_backtest
from hpcva.store.reader import Store

Quantiles = Mapping[tuple[str, int], Floats]  # (steps, levels), by a quantity's name and group
_OUTPUT = ("output_type", "output_type_id", "value")


def hubverse(problem: Problem, futures: Futures, hub: Hub | None = None) -> Table:
    wanted = [t for t in futures.targets if hub is None or futures.sources[t][0] in hub.targets]
    quantiles = {futures.sources[target]: futures.quantiles(target) for target in wanted}
    stop, horizon = problem.timeline.stop, futures.horizon
    if hub:
        return _table(problem, hub, list(_for_hub(problem, hub, stop, horizon, quantiles)))
    return _table(
        problem, None, list(_plain(problem, stop, horizon, futures.published.tolist(), quantiles))
    )


def past_quantiles(store: Store) -> Table:
    """A backtest's, in its hub's layout if it has one."""
    (problem, plan), rows = stored_backtest(store), list[list[Cell]]()
    hub, labels = read_hub(store.document, problem), problem.series_labels
    sources = [(problem.measurements[labels[t][0]].name, labels[t][1]) for t in plan.targets]
    for origin, each in zip(
        problem.timeline.grid[plan.origins], store.read("quantiles"), strict=True
    ):
        made = {of: q for of, q in zip(sources, each, strict=True) if np.isfinite(q).all()}
        if hub:
            rows += _for_hub(problem, hub, origin, plan.horizon, made)
        else:
            rows += _plain(problem, origin, plan.horizon, range(plan.horizon.steps), made)
    return _table(problem, hub, rows)


def _table(problem: Problem, hub: Hub | None, rows: list[list[Cell]]) -> Table:
    when = ["horizon", "target_end_date"]
    ids = [*when, "location"] if hub else ["group"] * problem.grouped + when
    return Table("Forecast", ["reference_date", "target", *ids, *_OUTPUT], rows)


def _plain(
    problem: Problem, origin: float, horizon: Horizon, steps: Sequence[int], quantiles: Quantiles
) -> Iterator[list[Cell]]:
    timeline = problem.timeline
    for (name, group), values in quantiles.items():
        what = [timeline.cell(origin), name, *[problem.groups[group].label] * problem.grouped]
        for step in steps:
            ahead = float(f"{horizon.ahead[step]:.10g}")
            when = [int(ahead) if ahead.is_integer() else ahead, timeline.cell(origin + ahead)]
            for level, value in zip(LEVELS.tolist(), values[step].tolist(), strict=True):
                yield [*what, *when, "quantile", level, value]


def _for_hub(
    problem: Problem, hub: Hub, origin: float, horizon: Horizon, quantiles: Quantiles
) -> Iterator[list[Cell]]:
    label = problem.timeline.label
    for (name, group), values in quantiles.items():
        for number in hub.horizons if name in hub.targets else ():
            if (step := round(hub.ahead(number) / horizon.step) - 1) >= horizon.steps:
                continue
            ids: list[Cell] = [label(origin + hub.lead), hub.targets[name], number]
            ids += [label(origin + hub.ahead(number)), hub.locations[group], "quantile"]
            for level, value in zip(LEVELS.tolist(), values[step].tolist(), strict=True):
                yield [*ids, level, round(value) if hub.whole else value]
