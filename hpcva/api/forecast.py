"""A forecast, as a table, a figure and the chances of passing capacities."""

import logging
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.forecast import forecast_random, forecaster_of
from hpcva.api.fit_warnings import warned_fit
from hpcva.api.hub import hub_file, hub_horizon, is_forecast_table, required_hub
from hpcva.errors import InputError
from hpcva.files import Output, is_stream, write_file, write_outputs
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.known_events import unforeseen_events
from hpcva.forecast.run import ForecastRun
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.forecast.hub import has_hub
from hpcva.formats.toml.forecast.knowledge import lacks_later_rows, read_knowledge
from hpcva.formats.toml.forecast.settings import Factors, read_horizon, read_scenario
from hpcva.problem.forecast import Scaling
from hpcva.problem.problem import Problem
from hpcva.report import style
from hpcva.report.fan_chart import fan_chart
from hpcva.report.quantiles import forecast_quantiles
from hpcva.report.remarks import listed
from hpcva.report.report import as_png, has_our_resolution
from hpcva.report.table import TextTable, as_csv
from hpcva.store.paths import Paths
from hpcva.store.random import StoredFit
from hpcva.store.reader import Store

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)

Capacity = Mapping[str, float | Sequence[float]]
_LONGEST_SCENARIO = 100  # bytes in a file's name; a longer scenario is named by its checksum


class Forecast:
    """The futures of a stored fit, which `Result.forecast` makes.

    Attributes:
        warnings: The warnings of the fit and of the forecast, each with its `code` and its `text`.
        chances: For each `target` and `capacity`, the `probability` of passing it, and the median
            `date` with its 90% `interval`.
    """

    def __init__(
        self, store: Store, horizon: float | None, scale: Factors, capacity: Capacity
    ) -> None:
        stored = StoredFit(store) if store.kind == "random" else Paths(store)
        if not isinstance(capacity, Mapping):
            raise InputError(f"{store.path}: capacity maps names to levels, as in {{'icu': 5000}}.")
        request = _read_request(store, stored.problem, horizon, scale)
        self._store = store
        self._problem = stored.problem
        self._scenario = _described(self._problem, request.scalings)
        self.warnings, forecast = _forecaster(stored)
        self._warn_of_request(request)
        self._run = forecast(request)
        self._warn_of_run()
        self.chances: list[dict[str, Any]] = []
        for text, levels in capacity.items():
            target = name_or_family(str(text), self._problem.model.indexing.labels)
            for level in np.ravel(levels).tolist():
                self.chances += self._run.futures.chances(target, level)

    @property
    def capacities(self) -> dict[str, Any]:
        """The `chances` by target. A target that has several capacities has a list of them."""
        by_target = defaultdict(list)
        for chance in map(dict, self.chances):
            by_target[chance.pop("target")].append(chance)
        return {
            target: chances[0] if len(chances) == 1 else chances
            for target, chances in by_target.items()
        }

    @property
    def quantiles(self) -> "pandas.DataFrame":
        """The quantiles of every target, in the layout of the hubverse."""
        import pandas

        table = self._table()
        frame = pandas.DataFrame(table.rows, columns=table.header)
        labels = frame.loc[:, "value":].iloc[:, 1:]  # a blank would turn whole numbers into floats
        return frame.astype(dict.fromkeys(labels.select_dtypes("float"), "Int64"))

    def figure(self) -> Figure:
        """Draw a fan chart of the measurements, and of whatever has a capacity."""
        capacities = defaultdict(list)
        for chance in self.chances:
            capacities[chance["target"]].append(chance["capacity"])
        title = ", ".join([f"{self._store.name}: forecast", *self._scenario])
        with style.styled():
            return fan_chart(title, self._problem, self._run, capacities)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the `quantiles`, in place of any file of that name."""
        write_file(Path(path), as_csv(self._table()))

    def save(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the table and, beside it, the chart. Return the table's path.

        They replace nothing but the same forecast's files. By default they lie beside the store,
        under a name that shows the scenario.
        """
        path = self._default_path() if path is None else Path(path)
        if path.suffix == ".png":
            raise InputError(f"{path}: that is the chart's name. Name the table, as in ahead.csv.")
        text = as_csv(self._table())
        if self._scenario:
            table = Output(path, text, purpose=f"a forecast with {', '.join(self._scenario)}")
        else:
            purpose = "a forecast with no scenario"
            table = Output(path, text, purpose=purpose, recognise=is_forecast_table)
        self._write(table, path.with_suffix(".png"))
        return path

    def to_hub(self, path: str | os.PathLike[str] = ".", *, chart: bool = False) -> Path:
        """Write the submission that [forecast.hub] describes, if the hub's rules allow it.

        In a folder, it gets the name that the hub asks for, and its path is returned. A `chart`
        goes beside it, or beside the store if the submission lies in the hub's repository.
        """
        store = self._store
        if self._scenario:
            raise InputError(
                f"{store.path}: a hub's layout cannot show that this is a scenario. "
                "Drop the scaling, or write the plain file."
            )
        file = hub_file(store, self._problem, self._run.futures, Path(path))
        chart_path = file.output.path.with_suffix(".png")
        if file.in_repository:
            chart_path = store.path.resolve().with_name(chart_path.name)
        self._write(file.output, chart_path if chart else None)
        for text in file.warnings:
            self._warn("hub", text)
        return file.output.path

    def _table(self) -> TextTable:
        return forecast_quantiles(self._problem, self._run.futures)

    def _default_path(self) -> Path:
        words = re.findall(r"[\w.-]+", " ".join(self._scenario).replace("× ", "x"))
        scenario = "_".join(words).encode()
        if len(scenario) > _LONGEST_SCENARIO:
            words = ["scenario", f"{zlib.crc32(scenario):08x}"]
        store = self._store.path.resolve()
        return store.with_name("_".join([store.stem, "forecast", *words]) + ".csv")

    def _write(self, table: Output, chart_path: Path | None) -> None:
        """Write a table and its chart, or neither. One for a pipe or a device has no chart."""
        if chart_path is None or is_stream(table.path):
            write_outputs([table])
            return

        def is_earlier_chart(raw: bytes) -> bool:
            beside_a_table = table.path.is_file() and is_forecast_table(table.path.read_bytes())
            return beside_a_table and has_our_resolution(raw)

        purpose = f"the chart of {table.purpose}"
        chart = Output(
            chart_path, as_png(self.figure()), purpose=purpose, recognise=is_earlier_chart
        )
        write_outputs([table, chart])
        log.info("Wrote %s and %s.", table.path, chart_path)

    def _warn(self, code: str, text: str) -> None:
        log.warning("%s: [%s] %s", self._store.path, code, text)
        self.warnings.append({"code": code, "text": text})

    def _warn_of_request(self, request: ForecastRequest) -> None:
        """Warn of the inputs, events and scalings that will have no part in the forecast."""
        problem = self._problem
        if lacks_later_rows(self._store.document, problem):
            self._warn(
                "input",
                "This store does not hold what the inputs do after the fit, so they keep their "
                "last values. Run its input again, which keeps the fit.",
            )
        if events := unforeseen_events(problem, request.knowledge):
            self._warn(
                "input",
                f"Events after [data] known_on are left out: {listed(events)}. If they were known "
                "ahead, list them in [forecast] planned.",
            )
        end = problem.timeline.stop + request.horizon.ahead[-1] + problem.timeline.resolution
        late = _described(problem, [scaling for scaling in request.scalings if scaling.time > end])
        if late:
            self._warn("scenario", f"These begin after the horizon: {listed(late)}. Lengthen it.")

    def _warn_of_run(self) -> None:
        """Warn of the reports and the quantities that the forecast left out."""
        for note in self._run.false_reports:
            self._warn(
                "false-report",
                f"{note}. The forecast is from a fit without that report. If it is true, set "
                "[forecast] keep_reports = true.",
            )
        if undefined := self._run.futures.undefined:
            message = "%s: left out, as not finite in some futures: %s."
            log.warning(message, self._store.path, listed(undefined))


def _forecaster(
    stored: Paths | StoredFit,
) -> tuple[list[dict[str, str]], Callable[[ForecastRequest], ForecastRun]]:
    """Log and return the warnings on a fit, with the function that forecasts from it."""
    fit, warnings = warned_fit(stored)
    if isinstance(fit, Estimate):
        return warnings, forecaster_of(fit)
    return warnings, partial(forecast_random, fit)


def _read_request(
    store: Store, problem: Problem, length: float | None, scale: Factors
) -> ForecastRequest:
    """Return what is asked of a forecast. With no `length`, it reaches as far as the hub asks."""
    if length is None:
        length = hub_horizon(required_hub(store, problem))
    horizon = read_horizon(problem, str(store.path), length)
    return ForecastRequest(
        horizon=horizon,
        knowledge=read_knowledge(store.document, problem, horizon.ahead[-1]),
        scalings=read_scenario(problem, str(store.path), scale),
        measured_only=has_hub(store.document),
    )


def _described(problem: Problem, scalings: Sequence[Scaling]) -> list[str]:
    """Describe a scenario as it was given, and so a family's factors only for its first element."""
    firsts = {scaling.family: scaling.name for scaling in reversed(scalings)}
    given = [x for x in scalings if not x.family or x.name == firsts[x.family]]
    return [_describe(problem, scaling) for scaling in given]


def _describe(problem: Problem, scaling: Scaling) -> str:
    label = scaling.family or scaling.name
    if scaling.group is not None:
        label = problem.groups[scaling.group].labelled(label)
    return f"{label} × {scaling.factor:.10g} from {problem.timeline.label(scaling.time)}"
