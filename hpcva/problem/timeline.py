"""The stretch of time that a problem covers, and how its times are written."""

import datetime
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcva.arrays import Floats

MAX_TIMES = 2_000_000  # in the meshes of all groups together
_ROUNDING = 0.01  # of a step, which allows for times that were typed with two or three digits
_STEP_RESOLUTION = 1e-6  # of a step, which allows for one that was typed, such as 0.333333
_RESOLUTION = 1e-13  # of the whole length: some hundred roundings of a double
_SECONDS = 86_400  # in a day
_MIDNIGHT = 1e-9  # days, within which a time counts as the start of the next
CALENDAR = {"month": "datetime64[M]", "year": "datetime64[Y]"}
_ONE = {"month": np.timedelta64(1, "M"), "year": np.timedelta64(1, "Y")}
_DAY = np.timedelta64(_SECONDS, "s")


@dataclass(frozen=True)
class Timeline:
    """The fitted stretch of time.

    Attributes:
        start: Its first time.
        stop: Its last time.
        step: The step of the even grid, if the user asks for one.
        origin: The date of time 0, if times are dates. Their unit is then the day.
        zone: The origin's offset from UTC, if that is stated.
        fewest_steps: If the user wants a lean mesh, into how many steps it cuts the whole length.
    """

    start: float
    stop: float
    step: float | None = None
    origin: datetime.date | None = None
    zone: datetime.timedelta | None = None
    fewest_steps: int | None = None

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def grid(self) -> Floats:
        """The times that are whole steps from the start; without a step, the two ends."""
        if self.step is None:
            return np.array([self.start, self.stop])
        return self.start + self.step * np.arange(round(self.length / self.step) + 1)

    @property
    def resolution(self) -> float:
        """Times this close are one time, written or computed in two ways."""
        written = _STEP_RESOLUTION * self.step if self.step else _RESOLUTION * self.length
        return max(written, 4 * float(np.spacing(max(abs(self.start), abs(self.stop)))))

    @property
    def rounding(self) -> float:
        """How far a time that was meant for the grid may lie from it."""
        return max(_ROUNDING * (self.step or 0), self.resolution)

    def covers(self, times: Floats) -> NDArray[np.bool_]:
        return (times >= self.start - self.resolution) & (times <= self.stop + self.resolution)

    def lengths(self, first: Floats, last: Floats) -> Floats:
        """Return the times between. A whole step is exactly that, however its ends round."""
        lengths = last - first
        step = self.step or 0.0
        return np.where(np.abs(lengths - step) <= self.resolution, step, lengths)

    @property
    def whole_days(self) -> bool:
        """Whether times are plain dates, so that a time of day in the data means nothing."""
        return self.origin is not None and not isinstance(self.origin, datetime.datetime)

    def from_dates(self, dates: NDArray[np.datetime64] | np.datetime64) -> Floats:
        return np.asarray((dates - np.datetime64(self.origin, "s")) / _DAY)

    def to_dates(self, times: Floats) -> NDArray[np.datetime64]:
        """Return the dates of some times. That of a steady state is infinite, and gives NaT."""
        seconds = np.round(np.where(np.isfinite(times), times, np.nan) * _SECONDS)
        return np.datetime64(self.origin, "s") + seconds.astype("timedelta64[s]")

    def unit_end(self, times: Floats, unit: str) -> Floats:
        """Return the last day of the calendar's month or year that holds each time."""
        begun = self.to_dates(times).astype(CALENDAR[unit])
        return self.from_dates(begun + _ONE[unit]) - 1

    def unit_before(self, times: Floats, unit: str) -> Floats:
        """Return each time, less the length of the calendar's month or year that holds it."""
        begun = self.to_dates(times).astype(CALENDAR[unit])
        return times - ((begun + _ONE[unit]).astype("datetime64[s]") - begun) / _DAY

    def days(self, times: Floats) -> Floats:
        """Return the whole days since a Monday. Without dates, time 0 counts as one."""
        if self.origin is None:
            return np.floor(times + _MIDNIGHT)
        return (
            self.to_dates(times).astype("datetime64[D]").astype(float) + 3
        )  # 1970 began on a Thursday

    def weekdays(self, times: Floats) -> Floats:
        """Return the days of the week, from 0 for Monday."""
        return self.days(times) % 7

    def label(self, time: float) -> str:
        """Return a time as the user would write it."""
        if self.origin is None or np.isinf(time):
            return f"{time:.10g}"
        return str(self.to_dates(np.array(time))).removesuffix("T00:00:00")

    def moment(self, time: float) -> float | datetime.date:
        """Return a time as an input holds it."""
        if self.origin is None:
            return time
        moment = datetime.datetime.fromisoformat(str(self.to_dates(np.array(time))))
        if self.zone is not None:
            return moment.replace(tzinfo=datetime.timezone(self.zone))
        return moment.date() if self.whole_days else moment

    def cell(self, time: float) -> str | float:
        """Return a time for a table: a date as text, or else a number."""
        if self.origin is not None:
            return self.label(time)
        return int(number) if (number := float(self.label(time))).is_integer() else number


def is_multiple(duration: float, step: float) -> bool:
    """Return whether a duration is one or more whole steps."""
    steps = duration / step
    return round(steps) > 0 and abs(steps - round(steps)) < _STEP_RESOLUTION
