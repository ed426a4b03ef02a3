"""Show a job's progress: as a bar on a terminal, and otherwise as a line now and then."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)

_BAR_WIDTH = 79  # columns, which fit any terminal
_BAR_INTERVAL = 0.2  # seconds, which looks smooth
_FIRST_LINE_SECONDS = 5.0  # so that a short job prints none
_SHORTEST_LINE_INTERVAL = 10.0  # seconds
_LONGEST_LINE_INTERVAL = 300.0  # seconds, so that a long job's log stays short but shows life
_HISTORY_RATIO = 1.02  # between the times that are kept, so that their number grows as a logarithm
_HISTORY_SECONDS = 0.1  # at least, between the times that are kept
# The pace is trusted after this share of the work, or after so many tasks for each rank.
_TRUSTED_SHARE = 0.25
_TRUSTED_ROUNDS = 2


class Progress:
    """A count of results, with an estimate of the time that is left.

    Args:
        done: How many results were stored before this job.
        total: How many there will be in the end.
        at_once: How many belong to the tasks with which the ranks begin.
    """

    def __init__(self, done: int, total: int, at_once: int) -> None:
        self._done = done
        self._total = total
        self._trusted_from = done + min(_TRUSTED_SHARE * (total - done), _TRUSTED_ROUNDS * at_once)
        self._began = time.monotonic()
        self._history = [(0.0, done)]  # seconds, and the results by then
        self._next_update = _FIRST_LINE_SECONDS
        self._bar = None
        if log.isEnabledFor(logging.INFO) and done < total and sys.stderr.isatty():
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=total, initial=done, ncols=_BAR_WIDTH, bar_format=layout)
            self._next_update = 0.0

    def advance(self, count: int) -> None:
        self._done += count

    def show(self) -> None:
        """Redraw the bar or log a line, if one is due. Call this often."""
        elapsed = time.monotonic() - self._began
        last_kept, _ = self._history[-1]
        if elapsed > _HISTORY_RATIO * last_kept + _HISTORY_SECONDS:
            self._history.append((elapsed, self._done))
        if elapsed <= self._next_update:
            return
        if self._bar is not None:
            self._next_update = elapsed + _BAR_INTERVAL
            self._draw(self._bar)
        elif self._done < self._total:
            interval = min(max(elapsed / 2, _SHORTEST_LINE_INTERVAL), _LONGEST_LINE_INTERVAL)
            self._next_update = elapsed + interval
            log.info("%s", self._line())

    def close(self) -> None:
        if self._bar is not None:
            self._draw(self._bar)
            self._bar.close()

    def _draw(self, bar: tqdm) -> None:
        bar.n = self._done
        bar.set_description_str(self._line())

    def _line(self) -> str:
        elapsed = time.monotonic() - self._began
        line = f"{self._done} of {self._total} results after {tqdm.format_interval(elapsed)}"
        if (left := self._seconds_left(elapsed)) is not None:
            line += f", about {tqdm.format_interval(left)} left"
        return line

    def _seconds_left(self, elapsed: float) -> float | None:
        """Extrapolate from the latter half of the time so far, since a job's start is slow."""
        halfway, done_halfway = max(entry for entry in self._history if entry[0] <= elapsed / 2)
        if not self._trusted_from <= self._done < self._total or self._done == done_halfway:
            return None
        return (elapsed - halfway) * (self._total - self._done) / (self._done - done_halfway)


class RoundProgress(Progress):
    """The count of the present round's results, where nobody knows how many rounds will follow."""

    def __init__(self, results: str) -> None:
        super().__init__(done=0, total=1, at_once=1)
        self._results = results  # what they are called
        self._round = 0
        self._stage = ""

    def begin(self, stage: str, total: int) -> None:
        self._round += 1
        self._stage = stage
        self._done = 0
        self._total = total
        if self._bar is not None:
            self._bar.total = total

    def _line(self) -> str:
        elapsed = tqdm.format_interval(time.monotonic() - self._began)
        count = f"{self._done} of {self._total} {self._results}"
        return f"Round {self._round} ({self._stage}): {count} after {elapsed}"
