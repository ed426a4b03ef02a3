"""The run's exit status, kept in a file for job scripts, since launchers do not all pass it on."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcva.errors import Stopped
from hpcva.files import write_file


class StatusFile:
    """Holds 75 once the run has stored something new, and its true status once it is over.

    A stop that gained nothing writes nothing. A launcher also stops the other ranks when one
    crashes, and a job that always crashes must not keep coming back.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._status: int | None = None

    def record(self, status: int) -> None:
        if self._path is not None and status != self._status:
            self._status = status
            write_file(self._path, f"{status}\n", "--status-file")

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Record how the enclosed job ends."""
        try:
            yield
        except BaseException as error:
            if not isinstance(error, Stopped):
                self.record(getattr(error, "exit_status", 1))
            raise
        self.record(0)
