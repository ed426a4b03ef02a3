"""A store's arrays as they lie on the disk, before anything is checked."""

from pathlib import Path
from typing import Any, Self

from hpcva.errors import InputError
from hpcva.store.chunks import ChunkedArray
from hpcva.store.folder import Folder
from hpcva.store.metadata import (
    CHECKSUMS,
    ROOT,
    SPARE,
    Document,
    checks_of,
    nodes,
    own_arrays,
    parse,
    sound,
)
from hpcva.store.schema import FORMAT_VERSION

# A writer's own files lie in the folder of `done`, where Zarr does not look, in any format.
OWNER = "done/owner"


def is_store(path: Path) -> bool:
    """Whether a run wrote this folder, whatever has happened to it since."""
    try:
        folder = Folder(path)
        if all(f"{name}/{ROOT}" in folder for name in ("done", "status", "cause")):
            return True
        return _version(parse(folder.read(ROOT))) is not None
    except OSError:
        return False


def attributes(path: Path) -> dict[str, Any]:
    """Of a store whose arrays need not be sound."""
    return Contents.open(path, Folder(path)).attrs


class Contents:
    """`fields` hold the results, and `fixed` the coordinates and constants."""

    def __init__(self, path: Path, folder: Folder, document: Document) -> None:
        self.path, self.folder, self.document = path, folder, document
        self.attrs: dict[str, Any] = document["attributes"]
        self.checks = checks_of(document)
        arrays, (fields, fixed) = nodes(document), own_arrays(document)
        self.index: list[str] = arrays["done"]["dimension_names"]

        def array(name: str, leading: int = len(self.index)) -> ChunkedArray:
            return ChunkedArray(folder, name, arrays[name], leading)

        self.done = array("done")
        self.checksums = array(CHECKSUMS) if self.checks else None
        self.fields = {name: array(name) for name in fields}
        self.fixed = {name: array(name, 1) for name in fixed}

    @classmethod
    def open(cls, path: Path, folder: Folder) -> Self:
        """By the store's document, or by the spare if that is damaged."""
        root, spare = (parse(folder.read(name)) for name in (ROOT, SPARE))
        if (version := _version(root) or 0) > FORMAT_VERSION:
            raise InputError(
                f"{path}: the store has format version {version}, newer than the version "
                f"{FORMAT_VERSION} that this hpcva reads. Upgrade hpcva."
            )
        for document in filter(sound, (root, spare)):
            try:
                return cls(path, folder, document)
            except (KeyError, TypeError, ValueError):  # only format 1 can come this far
                break
        raise InputError(
            f"{path}: the store is damaged: its {ROOT} is missing or altered. Copy the store "
            "again, or run its input with --overwrite."
        )

    @property
    def result_arrays(self) -> list[ChunkedArray]:
        return [*self.fields.values(), *filter(None, [self.checksums]), self.done]


def _version(document: Any) -> int | None:
    try:
        return int(document["attributes"]["format_version"])
    except (KeyError, TypeError, ValueError):
        return None
