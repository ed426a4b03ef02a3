"""What is asked of a forecast, and of a backtest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.problem.timeline import Timeline

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # the forecast hubs' 23
COLUMNS = ("reference_date", "target", "horizon", "target_end_date", "location")  # of a hub
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
BASELINES = ("last_value", "trend")  # forecasts that need no model


def shared_levels(levels: Floats, forecasters: Sequence[Floats]) -> Mask:
    """Return the levels at which all forecasters' quantiles (..., levels) have any value."""
    given = [~np.isnan(quantiles).reshape(-1, len(levels)).all(axis=0) for quantiles in forecasters]
    return np.all([np.ones(len(levels), dtype=bool), *given], axis=0)


@dataclass(frozen=True)
class Horizon:
    """How far a forecast reaches: so many `steps`, each `step` long."""

    step: float
    steps: int

    @property
    def ahead(self) -> Floats:
        return self.step * np.arange(1, self.steps + 1, dtype=float)


@dataclass(frozen=True)
class Scaling:
    """A scenario: an unknown or an input is multiplied by `factor` from `time` on."""

    name: str
    factor: float
    time: float
    group: int | None = None  # or else in all
    family: str = ""  # which the scenario names, if it does not name this element itself


@dataclass(frozen=True)
class LaterInput:
    """One input of one group, from the end of the fit on."""

    at: Callable[[Floats], Floats]  # its values at some times
    corners: Floats  # the times at which it jumps or bends


@dataclass(frozen=True)
class Knowledge:
    """What a forecast knows beside the fit.

    Attributes:
        inputs: The inputs that go on after the fit, by name and group. Any other keeps its last
            value.
        known_on: Events after this time were not known, and do not happen unless they are planned.
        planned: The names of the events and inputs that were known ahead.
        completeness_sd: For each measurement whose completeness was estimated, the standard
            deviation of each share's logarithm.
        keep_reports: Whether even a report that looks false is believed.
    """

    inputs: Mapping[tuple[str, int], LaterInput] = field(default_factory=dict)
    known_on: float = np.inf
    planned: frozenset[str] = frozenset()
    completeness_sd: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    keep_reports: bool = False


@dataclass(frozen=True)
class Backtest:
    """Forecasts from past dates, which are scored against what then happened."""

    origins: range  # rows of the even grid
    horizon: Horizon
    targets: tuple[str, ...]  # measurements, each with its group's label
    cumulative: tuple[str, ...]  # those that are running totals
    window: float | None = None  # how far back each fit reaches, if not to the start
    run_in: float = 0.0  # how much further back it begins without data, for any reporting delays
    delay: float = 0.0  # from a forecast's last time to the date on which its data are taken
    baseline: str = "last_value"  # the forecaster that scores are relative to


@dataclass(frozen=True)
class Hub:
    """What the input says of a forecast hub. Its `COLUMNS` are named as FluSight names them."""

    team: str
    model: str
    targets: Mapping[str, str]  # the hub's name for each measurement
    locations: tuple[str, ...]  # of each group
    horizons: tuple[int, ...]
    period: int  # days
    lead: int  # days from the last time of the fit to the reference date
    offset: int  # days from the reference date to the end of horizon 0
    whole: bool  # whether values are whole numbers, even if the hub would take decimals
    columns: Mapping[str, str]  # the hub's own name for any of the `COLUMNS`
    fixed: Mapping[str, str]  # the value in each further column, such as an age group's

    def ahead(self, horizon: int) -> int:
        """Return the days from the last time of the fit to the end of a horizon."""
        return self.lead + self.offset + horizon * self.period

    @property
    def model_id(self) -> str:
        return f"{self.team}-{self.model}"


@dataclass(frozen=True)
class HubLayout:
    """The columns in which a hub says what is forecast, and the levels that it takes.

    Attributes:
        header: Those columns, in order.
        names: For each of the `COLUMNS` that the hub has, its own name.
        fixed: The value in each of the other columns, or None if that does not apply.
        levels: Those of its quantiles, for any of the targets.
        whole: Whether those are whole numbers.
    """

    header: Sequence[str]
    names: Mapping[str, str]
    fixed: Mapping[str, str | None]
    levels: Sequence[float]
    whole: bool

    @classmethod
    def usual(cls, hub: Hub) -> "HubLayout":
        """Return FluSight's layout, with whatever the input changes."""
        names = {column: hub.columns.get(column, column) for column in COLUMNS}
        return cls([*names.values(), *hub.fixed], names, hub.fixed, LEVELS.tolist(), hub.whole)

    def ids(
        self, hub: Hub, timeline: Timeline, origin: float, source: tuple[str, int], horizon: int
    ) -> dict[str, str | int | None]:
        """Return the cells that name the forecast of a measurement in a group from an `origin`."""
        values: dict[str, str | int] = {
            "reference_date": timeline.label(origin + hub.lead),
            "target": hub.targets[source[0]],
            "horizon": horizon,
            "target_end_date": timeline.label(origin + hub.ahead(horizon)),
            "location": hub.locations[source[1]],
        }
        cells = {**self.fixed, **{name: values[column] for column, name in self.names.items()}}
        return {name: cells[name] for name in self.header}
