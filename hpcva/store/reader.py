"""Open a store of any kind, finished or not."""

import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from hpcva.arrays import Mask
from hpcva.errors import InputError
from hpcva.reading.document import from_text
from hpcva.reading.section import Section
from hpcva.store.schema import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray


def is_store(path: Path) -> bool:
    try:
        return "format_version" in json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


class Store:
    def __init__(self, path: Path) -> None:
        if not is_store(path):
            found = "is not an hpcva store" if path.exists() else "does not exist"
            near = (folder / f"{path.stem}.zarr" for folder in (path.parent, Path("results")))
            hint = "".join([f" Did you mean {store}?" for store in near if is_store(store)][:1])
            raise InputError(f"{path}: {found}. Name the .zarr folder that a run wrote.{hint}")
        self.path = path
        self._group = zarr.open_group(path, mode="r")
        self.attrs: dict[str, Any] = dict(self._group.attrs)
        if self.attrs["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path}: the store has format version {self.attrs['format_version']}, newer than "
                f"the version {FORMAT_VERSION} that this hpcva reads. Upgrade hpcva."
            )
        self.kind: str = self.attrs["kind"]
        self.name: str = self.attrs["name"]
        # Read first, so that in a running job's store it vouches for all that is read later.
        self.done: Mask = self.read("done")

    def __contains__(self, name: str) -> bool:
        return name in self._group

    def __iter__(self) -> Iterator[str]:
        return iter(self._group.array_keys())

    def read(self, name: str, *index: int | slice) -> np.ndarray:
        try:
            array = self._group[name]
            assert isinstance(array, zarr.Array)
            return np.asarray(array[index or ...])
        except (KeyError, OSError, ValueError) as error:
            raise InputError(
                f"{self.path}: {name} is damaged ({error}). "
                "Copy the store again, or run its input with --overwrite."
            ) from None

    def labels(self, name: str) -> list[Any]:
        return self.read(name).tolist()

    @property
    def causes(self) -> list[str]:
        """The distinct causes of the failures among the results."""
        return sorted(set(self.read("cause")[self.done].tolist()) - {""})

    @cached_property
    def document(self) -> Section:
        return from_text(self.attrs["input"], str(self.path))

    def dataset(self) -> "xarray.Dataset":
        import xarray

        return xarray.open_zarr(self.path, chunks=None)
