"""A forecast, as a table, a figure and chances of passing capacities."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.forecast import forecast
from hpcva.files import write_file
from hpcva.formats.toml.forecast import Scale, read_horizon, read_scenario
from hpcva.report import style
from hpcva.report.doubts import repeated_warnings
from hpcva.report.forecasts import fan_chart, hubverse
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
        horizon: float,
        scale: Scale,
        capacity: Mapping[str, float],
    ) -> None:
        paths = Paths(store)
        problem, source = paths.problem, str(store.path)
        ahead = read_horizon(problem, source, horizon)
        scalings = read_scenario(problem, source, scale)
        scenario = [
            f"{label} × {s.factor:g} from {problem.timeline.label(s.time)}"
            for label, s in zip(scale, scalings, strict=True)
        ]
        self._title = ", ".join([f"{store.name}: forecast", *scenario])
        self._estimate = Estimate(paths)
        self._futures = forecast(self._estimate.laplace, ahead, scalings, self._estimate.posterior)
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

    def figure(self) -> Figure:
        """A fan chart."""
        levels = {target: passing["capacity"] for target, passing in self.capacities.items()}
        with style.styled():
            return fan_chart(self._title, self._estimate, self._futures, levels)
