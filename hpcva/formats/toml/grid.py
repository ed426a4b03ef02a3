"""The model's time grid, and the [time] table that gives it."""

import datetime
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcva.arrays import Floats
from hpcva.formats.toml.section import Section

MAX_TIMES = 2_000_000
_DAY = np.timedelta64(86_400, "s")


@dataclass(frozen=True)
class Grid:
    """Evenly spaced times. With dates, time is in days since `origin`."""

    start: float
    step: float
    count: int
    origin: datetime.date | None = None

    @property
    def times(self) -> Floats:
        return self.start + self.step * np.arange(self.count)

    @property
    def half_times(self) -> Floats:
        """The times and the midpoints between them."""
        return self.start + self.step / 2 * np.arange(2 * self.count - 1)

    @property
    def whole_days(self) -> bool:
        """Whether times are plain dates, so that a time of day in the data means nothing."""
        return self.origin is not None and not isinstance(self.origin, datetime.datetime)

    def from_dates(self, dates: NDArray[np.datetime64] | np.datetime64) -> Floats:
        return np.asarray((dates - np.datetime64(self.origin, "s")) / _DAY)

    def to_dates(self, times: Floats) -> NDArray[np.datetime64]:
        seconds = np.round(np.asarray(times) * 86_400).astype("timedelta64[s]")
        return np.datetime64(self.origin, "s") + seconds

    def weekdays(self, times: Floats) -> Floats:
        """0 for Monday to 6 for Sunday. Without dates, time 0 counts as a Monday."""
        if self.origin is None:
            return np.floor(times + 1e-9) % 7
        return (self.to_dates(times).astype("datetime64[D]").astype(float) + 3) % 7

    def label(self, time: float) -> str:
        """A time as the user would write it."""
        if self.origin is None:
            return f"{time:.10g}"
        return str(self.to_dates(np.array(time))).removesuffix("T00:00:00")

    def cell(self, time: float) -> str | float:
        """A time for a table: a date as text, or else a number."""
        if self.origin is not None:
            return self.label(time)
        return int(number) if (number := float(self.label(time))).is_integer() else number

    def read_time(self, section: Section, key: str) -> float:
        """A key that gives a time, in the same kind as the grid's start."""
        moment = section.moment(key)
        if isinstance(moment, float) != (self.origin is None):
            kind = "number" if self.origin is None else "date"
            raise section.error(key, f"must be a {kind}, as [time] start is.")
        if isinstance(moment, float):
            return moment
        return float(self.from_dates(np.datetime64(moment, "s")))

    def read_steps(self, section: Section, key: str, default: int) -> int:
        """A key that gives a duration, as a whole number of steps."""
        if key not in section:
            return default
        steps = section.duration(key) / self.step
        if steps > MAX_TIMES or abs(steps - round(steps)) > 1e-6 * steps:
            raise section.error(
                key, f"must be a whole number of time steps of {self.step:g}, up to {MAX_TIMES:,}."
            )
        return round(steps)


def read_grid(section: Section) -> Grid:
    section.allow("start", "stop", "step")
    start, step = section.moment("start"), section.duration("step")
    first = Grid(start, step, 1) if isinstance(start, float) else Grid(0.0, step, 1, start)
    steps = (first.read_time(section, "stop") - first.start) / step
    if steps < 1.5:
        raise section.error("stop", "must lie at least two steps after start. Move it later.")
    if steps >= MAX_TIMES:
        raise section.error("step", f"gives over {MAX_TIMES:,} times. Take a longer step.")
    if abs(steps - round(steps)) > 1e-3:
        nearest = first.label(first.start + round(steps) * step)
        raise section.error(
            "stop",
            f"is not a whole number of steps after start. The nearest that is: {nearest}. "
            'Or write the step as an exact fraction, such as "1/24".',
        )
    return Grid(first.start, step, round(steps) + 1, first.origin)
