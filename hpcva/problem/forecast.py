"""What is asked of a forecast, and of a backtest."""

from dataclasses import dataclass

import numpy as np

from hpcva.arrays import Floats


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
