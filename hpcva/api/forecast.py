"""A forecast, as a table, a figure and chances of passing capacities."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from hpcva.analysis.basins import basins_of
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.forecast import Futures, forecast
from hpcva.analysis.outsets import Drawn, fresh
from hpcva.errors import InputError
from hpcva.files import write_file
from hpcva.formats.hub_rules import check_submission
from hpcva.formats.toml.document import locate
from hpcva.formats.toml.forecast import Scale, read_horizon, read_scenario
from hpcva.formats.toml.hub import hub_table, read_hub
from hpcva.problem.forecast import LEVELS, Horizon, Hub, Scaling
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.doubts import repeated_warnings
from hpcva.report.forecasts import fan_chart
from hpcva.report.quantiles import hubverse
from hpcva.report.remarks import listed
from hpcva.report.table import as_csv
from hpcva.store.paths import Paths
from hpcva.store.reader import Store

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)


class Forecast:
    """Made by `Result.forecast`."""

    def __init__(
        self,
        store: Store,
        horizon: float | None,
        scale: Scale,
        capacity: Mapping[str, float],
    ) -> None:
        paths = Paths(store)
        problem, source = paths.problem, str(store.path)
        ahead = read_horizon(problem, source, hub_horizon(store) if horizon is None else horizon)
        scalings = read_scenario(problem, source, scale)
        scenario = [
            f"{label} × {s.factor:g} from {problem.timeline.label(s.time)}"
            for label, s in zip(scale, scalings, strict=True)
        ]
        self._title = ", ".join([f"{store.name}: forecast", *scenario])
        self._estimate, self._scenario = Estimate(paths), bool(scalings)
        self._futures = _futures(self._estimate, ahead, scalings)
        self.warnings = repeated_warnings(self._estimate)
        """Those of the fit, each with its `code` and its `text`."""
        made = {*self._futures.modelled, *self._futures.reported}
        if undefined := sorted(made - set(self._futures.targets)):
            log.warning(
                "%s: left out, as not finite in some futures: %s.", store.path, listed(undefined)
            )
        self.capacities: dict[str, dict[str, Any]] = {
            label: passing
            for target, level in capacity.items()
            for label, passing in self._futures.passing(target, level).items()
        }
        """For each capacity, its `probability`, and the likely `date` with a 90% `interval`."""

    @property
    def quantiles(self) -> "pandas.DataFrame":
        """In the hubverse layout."""
        import pandas

        table = hubverse(self._estimate.problem, self._futures)
        return pandas.DataFrame(table.rows, columns=table.header)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_file(Path(path), as_csv(hubverse(self._estimate.problem, self._futures)))

    def to_hub(self, path: str | os.PathLike[str] = ".") -> Path:
        """Write the submission that [forecast.hub] describes, once the hub's rules allow it.

        In a folder, or at a path that does not end in .csv, it gets the name that the hub asks for.
        """
        store, problem = self._estimate.paths.store, self._estimate.problem
        hub, rules = hub_of(store), hub_table(store.document)
        if self._scenario:
            raise InputError(
                f"{store.path}: a hub's layout cannot show that this is a scenario. "
                "Drop the scaling, or write the plain file."
            )
        table = hubverse(problem, self._futures, hub)
        if len(table.rows) < len(hub.targets) * len(hub.locations) * len(hub.horizons) * len(
            LEVELS
        ):
            raise InputError(
                f"{store.path}: the hub needs finite forecasts up to {hub_horizon(store):g} ahead. "
                "Ask for that horizon, and check the fit."
            )
        if "tasks" in rules:
            rows = [dict(zip(table.header, row, strict=True)) for row in table.rows]
            check_submission(rows, locate(rules, "tasks"))
        else:
            log.warning("%s: [forecast.hub] names no tasks, so no rules were checked.", store.path)
        if stale := _stale(problem, hub):
            log.warning("%s: the data end before [time] stop for %s.", store.path, ", ".join(stale))
        name, path = hub.file_name(str(table.rows[0][0])), Path(path)
        path = path if path.suffix == ".csv" and not path.is_dir() else path / name
        if path.name != name:
            log.warning("%s: the hub takes this file under the name %s.", path, name)
        refuse_to_replace(path)
        write_file(path, as_csv(table))
        return path

    def figure(self) -> Figure:
        """A fan chart."""
        levels = {target: passing["capacity"] for target, passing in self.capacities.items()}
        with style.styled():
            return fan_chart(self._title, self._estimate, self._futures, levels)


def _stale(problem: Problem, hub: Hub) -> list[str]:
    """The hub's series whose last reports are old, each with that report's date."""
    reports, timeline, found = problem.reports, problem.timeline, []
    for label, (series, group) in problem.series_labels.items():
        times = reports.time[(reports.series == series) & (reports.group == group)]
        last = times.max(initial=-np.inf)
        if problem.measurements[series].name in hub.targets and last < timeline.stop:
            found.append(f"{label} ({timeline.label(last) if len(times) else 'none at all'})")
    return found


def hub_of(store: Store) -> Hub:
    if (hub := read_hub(store.document, Paths(store).problem)) is None:
        raise InputError(
            f"{store.path}: its input has no [forecast.hub]. Add one, and run the input again, "
            "which keeps the fit."
        )
    return hub


def hub_horizon(store: Store) -> float:
    hub = hub_of(store)
    return float(hub.ahead(max(hub.horizons)))


def refuse_to_replace(path: Path) -> None:
    """Anything but an earlier forecast."""
    if path.is_file():
        with path.open("rb") as file:
            other = file.read(21) not in (b"", b"reference_date,target")
    if path.suffix == ".png" or (path.is_file() and other):
        raise InputError(
            f"{path}: this is no forecast's table to replace. Give --out a new .csv name."
        )


def _futures(estimate: Estimate, horizon: Horizon, scalings: Sequence[Scaling]) -> Futures:
    laplace, random = estimate.laplace, np.random.default_rng(estimate.problem.ladder.seed)
    if estimate.posterior is not None:
        return forecast(
            laplace, Drawn.stored(laplace, estimate.posterior), random, horizon, scalings
        )
    problem = estimate.problem if estimate.rung.refined else estimate.problem.stand_in()
    problem = replace(problem, ladder=replace(problem.ladder, solver="banded"))
    outsets = fresh(laplace, problem, basins_of(estimate), random, lambda: None)
    return forecast(laplace, outsets, random, horizon, scalings)
