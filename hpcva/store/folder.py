"""A folder that is held open, so that its files are never confused with those of a namesake."""

import errno
import os
import secrets
import weakref
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL = ".partial"
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, 524)  # as some file systems answer


class Folder:
    """Names are relative to the folder that was opened, wherever that has since been moved."""

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        weakref.finalize(self, os.close, self._descriptor)
        self._unsynced: set[str] = set()

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), path.stat())
        except OSError:
            return False

    def __contains__(self, name: str) -> bool:
        return os.access(name, os.F_OK, dir_fd=self._descriptor)

    def names(self, subfolder: str) -> list[str]:
        if subfolder not in self:
            return []
        descriptor = self._opener(subfolder, os.O_RDONLY)
        try:
            return [f"{subfolder}/{entry.name}" for entry in os.scandir(descriptor)]
        finally:
            os.close(descriptor)

    def read(self, name: str, start: int = 0, count: int = -1) -> bytes | None:
        """None if there is no such file."""
        try:
            with self._open(name, "rb") as file:
                file.seek(start)
                return file.read(count)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, start: int, content: bytes) -> None:
        """Change part of a file. It is on the disk after the next `sync`."""
        with self._open(name, "r+b") as file:
            file.seek(start)
            file.write(content)
        self._unsynced.add(name)

    def replace(self, name: str, content: bytes) -> None:
        """Write a whole file. Even after a power loss it holds the old content or the new."""
        parents = [str(parent) for parent in reversed(Path(name).parents)]
        for parent in parents:
            if parent not in self:
                os.mkdir(parent, dir_fd=self._descriptor)
                self._unsynced.add(str(Path(parent).parent))
        partial = f"{name}.{secrets.token_hex(4)}{PARTIAL}"
        try:
            with self._open(partial, "xb") as file:
                file.write(content)
                file.flush()
                _force(file.fileno())
            os.replace(partial, name, src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)
        except OSError:
            self.remove(partial)
            raise
        self._unsynced.add(parents[-1])

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._descriptor)

    def sync(self, *names: str) -> None:
        """Force all that was written, and any other files that are named, to the disk."""
        for name in self._unsynced.union(names):
            with suppress(FileNotFoundError):  # it is the checksums' job to notice
                descriptor = self._opener(name, os.O_RDONLY)
                try:
                    _force(descriptor)
                finally:
                    os.close(descriptor)
        self._unsynced.clear()

    def _open(self, name: str, mode: str) -> BinaryIO:
        return open(name, mode, opener=self._opener)  # type: ignore[return-value]

    def _opener(self, name: str, flags: int) -> int:
        return os.open(name, flags, 0o666, dir_fd=self._descriptor)


def _force(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
