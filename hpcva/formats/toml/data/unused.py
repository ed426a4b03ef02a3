"""The rows of the data that a fit does not use, counted by series and reason."""

from collections import Counter
from typing import Any

import numpy as np

from hpcva.arrays import Floats
from hpcva.problem.indices import Indexing, element_name
from hpcva.problem.problem import Problem
from hpcva.problem.timeline import Timeline


class UnusedRows:
    """A count of the rows that were left out, for each series or family and each reason."""

    def __init__(self, indexing: Indexing) -> None:
        self._indexing = indexing
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, series: str, reason: str, rows: int | np.integer) -> None:
        """Count so many rows. An empty `series` stands for the whole table."""
        if element := self._indexing.elements.get(series):
            series = element_name(element.family, self._indexing.families[element.family])
        self._counts[series, reason] += int(rows)

    def add_outside(self, series: str, times: Floats, timeline: Timeline) -> None:
        """Count rows that were left out for their times."""
        covered = timeline.covers(times)
        self.add(series, "before [time] start", (~covered & (times < timeline.start)).sum())
        self.add(series, "after [time] stop", (~covered & (times > timeline.stop)).sum())
        self.add(series, "outside [data] from, until or known_on", covered.sum())

    def add_unfitted(self, problem: Problem) -> None:
        """Count the reports that were read, and that the rules for totals then left out."""
        for series, measurement in enumerate(problem.measurements):
            reports = problem.reports.of_series(series)
            fitted = problem.observations.of_series(series)
            closed = int(measurement.closed.on(problem.timeline, reports.time).sum())
            self.add(measurement.name, "on closed days, and counted in the next report", closed)
            if measurement.cumulative:
                reason = "a running total's first report, or overruled by a correction"
            elif measurement.closed:
                reason = "totals that begin before [time] start"
            else:
                reason = "totals that overlap those that are fitted, and so repeat their counts"
            self.add(measurement.name, reason, len(reports) - len(fitted) - closed)

    def listed(self) -> list[dict[str, Any]]:
        return [
            {"series": series, "reason": reason, "rows": rows}
            for (series, reason), rows in self._counts.items()
            if rows > 0
        ]
