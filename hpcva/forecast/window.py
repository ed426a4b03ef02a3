"""The times of one group's forecast, and the periods that its coming reports cover."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.forecast import Horizon
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import CALENDAR

_LEAST_PAST = 3  # times of the fit that are kept: a spline through a period needs so many
_ROUNDING = 1e-9  # of a day, by which a step may pass midnight and still count in that day


class Window:
    """The fit's last few times, which the coming reports reach back into, and then the steps ahead.

    It also holds any time of the fit from `reach` on.

    Attributes:
        report_days: For the stop and each step, the time of the daily report in which it counts.
        since: When the period of each coming report begins, by the series' name.
        past: How many of the `times` are the fit's.
        steps: The places of the others.
    """

    def __init__(
        self, problem: Problem, index: int, horizon: Horizon, reach: float = np.inf
    ) -> None:
        self.problem = problem
        self.index = index
        self.horizon = horizon
        stop = problem.timeline.stop
        self.report_days = stop + np.ceil(np.r_[0, horizon.ahead] - _ROUNDING)
        self.since = {m.name: self._period_starts(i) for i, m in enumerate(problem.measurements)}
        self.past = self._times_needed(reach)
        self.times = np.r_[problem.groups[index].times[-self.past :], stop + horizon.ahead]
        self.steps = np.arange(self.past, len(self.times))

    @property
    def from_stop(self) -> Floats:
        """The fit's last time, and the steps ahead."""
        return self.times[self.past - 1 :]

    def _period_starts(self, series: int) -> Floats:
        timeline = self.problem.timeline
        measurement = self.problem.measurements[series]
        times = timeline.stop + np.r_[0, self.horizon.ahead]
        if measurement.cumulative:
            days = self.report_days[:-1]
            last_open = measurement.closed.last_open(timeline, days)
            return np.where(last_open < days, last_open, times[:-1])
        period = measurement.over
        if period in CALENDAR:
            return timeline.unit_before(times[1:], str(period))
        if isinstance(period, str):
            rows = self.problem.observations.of_series(series)
            period = float(np.median(rows.time - rows.since))
        return measurement.closed.last_open(timeline, times[1:] - period)

    def _times_needed(self, reach: float) -> int:
        """Reports whose errors are correlated reach back to their series' last one."""
        problem = self.problem
        mesh = problem.groups[self.index].times
        starts = [reach, *(since.min() for since in self.since.values())]
        for series, measurement in enumerate(problem.measurements):
            if measurement.correlation_time:
                rows = problem.observations.of_series(series)
                starts.extend(rows.since[rows.group == self.index][-1:])
        earliest = min(starts) - self.horizon.step
        first = np.searchsorted(mesh, earliest + problem.timeline.resolution, "right") - 1
        return min(max(_LEAST_PAST, len(mesh) - int(first)), len(mesh))
