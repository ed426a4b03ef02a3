"""What is asked of a forecast, and of a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # the forecast hubs' 23
BASELINES = ("last_value", "trend")  # forecasts that need no model


@dataclass(frozen=True)
class Horizon:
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


@dataclass(frozen=True)
class Backtest:
    origins: range  # rows of the even grid
    horizon: Horizon
    targets: tuple[str, ...]  # measurements, each with its group's label
    cumulative: tuple[str, ...]  # those that are running totals
    window: float | None = None  # how far back each fit reaches, if not to the start
    delay: float = 0.0  # from a forecast's last time to the date on which its data are taken
    baseline: str = "last_value"  # the forecaster that scores are relative to


@dataclass(frozen=True)
class Hub:
    """What a forecast hub asks for. Horizon h ends h periods after the reference date."""

    team: str
    model: str
    targets: Mapping[str, str]  # the hub's name for each measurement
    locations: tuple[str, ...]  # of each group
    horizons: tuple[int, ...]
    period: int  # days
    lead: int  # days from the last time of the fit to the reference date
    whole: bool  # whether values are whole numbers

    def ahead(self, horizon: int) -> int:
        return self.lead + horizon * self.period

    def file_name(self, reference_date: str) -> str:
        return f"{reference_date}-{self.team}-{self.model}.csv"
