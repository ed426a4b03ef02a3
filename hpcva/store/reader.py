"""Open a store of any kind, finished or not. A damaged one is refused."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.arrays import Mask
from hpcva.errors import InputError
from hpcva.formats.toml.syntax.section import Section
from hpcva.formats.toml.syntax.writing import from_text
from hpcva.search.rung import Search
from hpcva.store.audit import audit_store
from hpcva.store.checked import CheckedFiles
from hpcva.store.checkpoints import checkpoint_file, checkpoint_files, read_checkpoint
from hpcva.store.contents import Contents, is_store
from hpcva.store.conventions import Conventions
from hpcva.store.legacy import open_contents

BESIDE = {"profile": "profiles", "sample": "draws"}  # the kinds that lie beside an anneal's store


def beside(store: Path, kind: str) -> Path:
    """Return the path of an anneal's store of profiles or of draws."""
    return store.with_name(f"{store.name.removesuffix('.zarr')}.{kind}.zarr")


class Store:
    """An audited store. Whatever is read from it is checked again.

    Attributes:
        audit: What the check of its files found.
        done: The results that are marked and whole.
        files: Its files, which are checked as they are read.
    """

    def __init__(self, contents: Contents, closed: bool | None = None) -> None:
        self.contents = contents
        self.path = contents.path
        self.attrs = contents.attrs
        self.kind: str = self.attrs["kind"]
        self.name: str = self.attrs["name"]
        self.conventions = Conventions.from_attributes(self.attrs)
        self.audit = audit_store(contents, contents.is_closed() if closed is None else closed)
        self.done: Mask = self.audit.marked & self.audit.whole
        self.complaint = partial(_complaint, self.path, self.kind)
        self.files = CheckedFiles(contents, self.done, self.audit.checksums, self.complaint)

    def __contains__(self, name: str) -> bool:
        return name in set(self)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.contents.fixed, *self.contents.fields, "done"])

    def read(self, name: str, *index: int | slice) -> np.ndarray:
        """Return a whole array, or the results at an `index`. Those that are not done are blank."""
        place = tuple(entry for entry in index if not isinstance(entry, slice))
        numeric = name in self.contents.fields and not self.contents.fields[name].is_text
        if numeric and len(place) == self.done.ndim and self.done[place]:
            return self.files.read_result(name, tuple(np.mod(place, self.done.shape)))
        return self.files.read_array(name)[*index, ...]

    def labels(self, name: str) -> list[Any]:
        return self.read(name).tolist()

    def checkpoint(self, index: tuple[int, ...]) -> Search:
        """Return how far the task of a result that is not done had come."""
        if self.unfinished and checkpoint_file(index) in self.unfinished:
            return read_checkpoint(self.contents, index)
        return Search()

    @property
    def releases(self) -> list[str]:
        """The releases of hpcva that have computed its results."""
        return self.attrs["releases"]

    @property
    def causes(self) -> list[str]:
        """The distinct causes of the failures among the results."""
        return sorted(set(self.read("cause").ravel().tolist()) - {""})

    @cached_property
    def unfinished(self) -> set[str]:
        """The files of the tasks that have a checkpoint."""
        return checkpoint_files(self.contents.folder)

    @cached_property
    def document(self) -> Section:
        """Its input."""
        return from_text(self.attrs["input"], str(self.path))


def open_store(path: Path) -> Store:
    """Open a store for reading. Raises InputError if there is none, or if it is damaged."""
    if not is_store(path):
        raise _no_store(path)
    try:
        store = Store(open_contents(path))
        if store.audit.faults:  # or a job began to write it meanwhile
            store = Store(open_contents(path))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read {error.filename or 'the store'} ({error.strerror}). "
            "Check the disk and the permissions."
        ) from None
    if store.audit.faults:
        raise InputError(store.complaint(str(store.audit)))
    return store


def _no_store(path: Path) -> InputError:
    fault = "is not an hpcva store" if path.exists() else "does not exist"
    message = f"{path}: {fault}. Name the .zarr folder that a run wrote."
    for folder in (path.parent, Path("results")):
        if is_store(meant := folder / f"{path.stem}.zarr"):
            return InputError(f"{message} Did you mean {meant}?")
    return InputError(message)


def _complaint(path: Path, kind: str, damage: str) -> str:
    """Return the message about some damage to a store, with the remedy."""
    command = f"hpcva {kind} on its anneal" if kind in BESIDE else "its input"
    return (
        f"{path}: {damage}. Run {command} again, without --overwrite, to recompute just "
        "what was lost. If this is a copy, take it again once its job has ended."
    )
