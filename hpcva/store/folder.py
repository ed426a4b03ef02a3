"""A folder that is held open, so that its files are never confused with those of a namesake."""

import errno
import os
import secrets
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial"  # ends the name of a file that is still being written
_ENOTSUPP = 524  # Linux's internal code, which some network file systems pass on
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, _ENOTSUPP)


class Folder:
    """An open folder. Names are relative to it, wherever it has since been moved.

    Attributes:
        staged: Files that are held in memory until `write_staged`. They are read in place of any
            on the disk, so a store can be translated or mended before it is known to be wanted.
    """

    def __init__(self, path: Path) -> None:
        self.staged: dict[str, bytes] = {}
        self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        weakref.finalize(self, os.close, self._descriptor)
        self._unsynced: set[str] = set()

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), path.stat())
        except OSError:
            return False

    def __contains__(self, name: str) -> bool:
        """Return whether a file is on the disk."""
        return os.access(name, os.F_OK, dir_fd=self._descriptor)

    def walk(self, subfolder: str) -> list[str]:
        """Return the names of all the files on the disk under a subfolder, which need not exist."""
        if subfolder not in self:
            return []
        tree = os.fwalk(subfolder, dir_fd=self._descriptor)
        return [f"{parent}/{file}" for parent, _, files, _ in tree for file in files]

    def read(self, name: str, start: int = 0, count: int | None = None) -> bytes | None:
        """Return a file's bytes, or at most `count` from `start`. A missing file gives None."""
        if name in self.staged:
            return self.staged[name][start:][:count]
        try:
            with open(name, "rb", buffering=0, opener=self._open) as file:
                file.seek(start)
                return file.read(-1 if count is None else count)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, pieces: Iterable[tuple[int, bytes | memoryview]]) -> None:
        """Change parts of a file, each from its own start. They are on the disk after `sync`."""
        with self._opened(name, os.O_WRONLY) as descriptor:
            for start, content in pieces:
                written = 0
                while written < len(content):
                    written += os.pwrite(descriptor, content[written:], start + written)
        self._unsynced.add(name)

    def drop_from_cache(self, name: str) -> None:
        """Advise the system to start writing a file out, and to free the pages that it has."""
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError), self._opened(name, os.O_RDONLY) as descriptor:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def draft(self, name: str) -> str:
        """Make an empty file that is to take a name later, and return its present name."""
        draft = f"{name}.{secrets.token_hex(4)}{PARTIAL}"
        os.close(self._open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        return draft

    def rename(self, draft: str, name: str) -> None:
        os.replace(draft, name, src_dir_fd=self._descriptor, dst_dir_fd=self._descriptor)
        self._unsynced.add(str(Path(name).parent))

    def replace(self, name: str, content: bytes) -> None:
        """Write a whole file. Even after a power loss it holds the old content or the new."""
        for parent in reversed(Path(name).parents):
            if str(parent) not in self:
                os.mkdir(parent, dir_fd=self._descriptor)
                self._unsynced.add(str(parent.parent))
        draft = self.draft(name)
        try:
            self.write(draft, [(0, content)])
            self._force(draft)
            self.rename(draft, name)
        except OSError:
            self.remove(draft)
            raise
        finally:
            self._unsynced.discard(draft)

    def write_staged(self) -> None:
        for name, content in self.staged.items():
            self.replace(name, content)
        self.staged.clear()

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._descriptor)

    def sync(self, *names: str) -> None:
        """Force all that was written, and any other files that are named, to the disk."""
        for name in self._unsynced.union(names):
            with suppress(FileNotFoundError):  # it is the checksums' job to notice
                self._force(name)
        self._unsynced.clear()

    def _force(self, name: str) -> None:
        with self._opened(name, os.O_RDONLY) as descriptor:
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in _CANNOT_SYNC:
                    raise

    @contextmanager
    def _opened(self, name: str, flags: int) -> Iterator[int]:
        descriptor = self._open(name, flags)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _open(self, name: str, flags: int) -> int:
        return os.open(name, flags, 0o666, dir_fd=self._descriptor)
