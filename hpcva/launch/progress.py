"""Progress: a bar on a terminal, and now and then a plain line in a log."""

import logging
import os
import sys
import time
from pathlib import Path

from tqdm import tqdm

_LAUNCHERS = ("hydra", "mpirun", "mpiexec", "orterun", "prterun")
log = logging.getLogger(__name__)


class Progress:
    def __init__(self, done: int, total: int) -> None:
        self._first, self._done, self._total = done, done, total
        self._began = time.monotonic()
        self._next_line = 5.0
        shown = log.isEnabledFor(logging.INFO) and done < total and _on_terminal()
        self._bar = tqdm(total=total, initial=done, unit=" results", ncols=79) if shown else None

    def advance(self, count: int) -> None:
        self._done += count
        elapsed = time.monotonic() - self._began
        if self._bar is not None:
            self._bar.update(count)
        elif elapsed > self._next_line and self._done < self._total:
            self._next_line = elapsed + min(max(elapsed / 2, 10), 300)
            left = elapsed * (self._total - self._done) / (self._done - self._first)
            log.info(
                "%d of %d results after %s, about %s left",
                *(
                    self._done,
                    self._total,
                    tqdm.format_interval(elapsed),
                    tqdm.format_interval(left),
                ),
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _on_terminal() -> bool:
    """mpirun pipes a rank's standard error, so there it is mpirun's own that counts."""
    terminal, process = sys.stderr.isatty(), Path("/proc", str(os.getppid()))
    try:
        while (process / "comm").read_text().startswith(_LAUNCHERS):
            terminal = str((process / "fd/2").readlink()).startswith(("/dev/pts", "/dev/tty"))
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent)
    except OSError:
        pass
    return terminal
