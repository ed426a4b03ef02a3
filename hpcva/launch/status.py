"""The run's exit status, kept in a file for job scripts, since launchers do not all pass it on."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcva.files import write_file


class StatusFile:
    """Holds the status that the run deserves if it ends now, however it ends."""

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
            self.record(getattr(error, "exit_status", 1))
            raise
        else:
            self.record(0)
        finally:
            self._path = None  # a late signal changes nothing
