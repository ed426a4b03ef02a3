"""Progress: a bar on a terminal, and now and then a plain line in a log."""

import logging
import os
import sys
import time
from pathlib import Path

from tqdm import tqdm

_LAUNCHERS = (b"hydra", b"mpirun", b"mpiexec", b"orterun", b"prterun")
log = logging.getLogger(__name__)


class Progress:
    """`at_once` is how many results the tasks have that the ranks begin with."""

    def __init__(self, done: int, total: int, at_once: int) -> None:
        self._done, self._total = done, total
        self._representative = done + min((total - done) / 4, 2 * at_once)
        self._began = time.monotonic()
        self._history = [(0.0, done)]  # seconds, and the results by then
        self._next_line = 5.0
        self._bar = None
        if log.isEnabledFor(logging.INFO) and done < total and _on_terminal():
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=total, initial=done, ncols=79, bar_format=layout)
            self._next_line = 0.0

    def advance(self, count: int) -> None:
        self._done += count

    def show(self) -> None:
        """Call this often."""
        elapsed = time.monotonic() - self._began
        if elapsed > 1.02 * self._history[-1][0] + 0.1:
            self._history.append((elapsed, self._done))
        if elapsed > self._next_line and self._bar is not None:
            self._next_line = elapsed + 0.2
            self._draw(self._bar)
        elif elapsed > self._next_line and self._done < self._total:
            self._next_line = elapsed + min(max(elapsed / 2, 10), 300)
            log.info("%s", self._line())

    def close(self) -> None:
        if self._bar is not None:
            self._draw(self._bar)
            self._bar.close()

    def _draw(self, bar: tqdm) -> None:
        bar.n = self._done
        bar.set_description_str(self._line())

    def _line(self) -> str:
        """Start-up and the first rungs are slow, so the pace is that of the latter half so far."""
        elapsed = time.monotonic() - self._began
        line = f"{self._done} of {self._total} results after {tqdm.format_interval(elapsed)}"
        then, had = max(moment for moment in self._history if moment[0] <= elapsed / 2)
        if self._representative <= self._done < self._total and self._done > had:
            left = (elapsed - then) * (self._total - self._done) / (self._done - had)
            line += f", about {tqdm.format_interval(left)} left"
        return line


def _on_terminal() -> bool:
    """mpirun pipes a rank's standard error, so there it is mpirun's own that counts."""
    terminal, process = sys.stderr.isatty(), Path("/proc", str(os.getppid()))
    try:
        while (process / "comm").read_bytes().startswith(_LAUNCHERS):
            terminal = str((process / "fd/2").readlink()).startswith(("/dev/pts", "/dev/tty"))
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            process = Path("/proc", parent.decode())
    except OSError:
        pass
    return terminal
