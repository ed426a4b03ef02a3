"""A forecast, as a table, a figure and chances of passing capacities."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from hpcva.analysis.forecast import Moment, forecast, read_request
from hpcva.analysis.summary import Estimate
from hpcva.files import write_file
from hpcva.report import style
from hpcva.report.forecasts import fan_chart, hubverse
from hpcva.report.table import as_csv
from hpcva.report.verdict import of_forecast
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
        scale: Mapping[str, float | tuple[float, Moment]],
        capacity: Mapping[str, float],
    ) -> None:
        paths = Paths(store)
        steps, scalings = read_request(paths.setup, str(store.path), horizon, scale)
        scenario = [
            f"{s.name} × {s.factor:g} from {paths.setup.grid.label(s.time)}" for s in scalings
        ]
        self._title = ", ".join([f"{store.name}: forecast", *scenario])
        self._estimate = Estimate(paths)
        self._futures = forecast(self._estimate.laplace, steps, scalings)
        for caution in of_forecast(self._estimate, self._futures):
            log.warning("%s: %s", store.path, caution)
        self.capacities: dict[str, dict[str, Any]] = {
            target: self._futures.passing(target, level) for target, level in capacity.items()
        }
        """For each capacity, its `probability`, and the likely `date` with a 90% `interval`."""

    @property
    def quantiles(self) -> "pandas.DataFrame":
        """In the hubverse layout."""
        import pandas

        table = hubverse(self._futures)
        return pandas.DataFrame(table.rows, columns=table.header)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_file(Path(path), as_csv(hubverse(self._futures)))

    def figure(self) -> Figure:
        """A fan chart."""
        levels = {target: passing["capacity"] for target, passing in self.capacities.items()}
        with style.styled():
            return fan_chart(self._title, self._estimate, self._futures, levels)
