"""Create, extend and fill a store, such that a kill at any moment leaves it readable.

Zarr writes the metadata. Results go straight into its uncompressed chunks, which takes a
thirtieth of the time of rewriting a chunk and never touches an earlier result. `done` is written
last, so a result that was cut short is not seen.
"""

import platform
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from hpcva.errors import HpcvaError, InputError
from hpcva.store.compare import differences
from hpcva.store.lock import locked
from hpcva.store.reader import Store, is_store
from hpcva.store.schema import FORMAT_VERSION, Field, Record, Schema

_LIBRARIES = ("hpcva", "numpy", "scipy", "sympy", "zarr", "mpi4py", "cyipopt", "petsc4py")


class Writer:
    """`store` is the store as it was found."""

    def __init__(self, path: Path, schema: Schema) -> None:
        self.store = Store(path)
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        self._arrays = {name: _array(group, name) for name in schema.results}
        self._raw = {
            name: _RawChunks(path / name, self._arrays[name], len(schema.index))
            for name, variable in schema.results.items()
            if variable.dtype != "str"
        }

    def write(self, first: tuple[int, ...], records: Sequence[Record]) -> None:
        """Store results that follow one another along the last dimension of the index."""
        end = first[-1] + len(records)
        with _explained(self.store.path):
            for name, array in self._arrays.items():
                values = [name == "done" or record[name] for record in records]
                if name in self._raw:
                    self._raw[name].write(first, values)
                elif any(values):
                    place: tuple[int | slice, ...] = (*first[:-1], slice(first[-1], end))
                    array[place] = np.array(values)


class _RawChunks:
    def __init__(self, folder: Path, array: zarr.Array, leading: int) -> None:
        self._folder, self._chunks, self._leading = folder, array.chunks, leading
        self._dtype, self._fill = array.dtype.newbyteorder("<"), array.fill_value

    def write(self, first: tuple[int, ...], values: list[Any]) -> None:
        rows, position = np.array(values, dtype=self._dtype), list(first)
        lengths = self._chunks[: self._leading]
        while rows.size:
            chunk, within = zip(*map(divmod, position, lengths), strict=True)
            count = lengths[-1] - within[-1]
            key = ".".join(map(str, ["c", *chunk, *[0] * (len(self._chunks) - self._leading)]))
            if not (path := self._folder / key).exists():
                self._create(path)
            with path.open("r+b") as file:
                file.seek(int(np.ravel_multi_index(within, lengths)) * rows[:1].nbytes)
                file.write(rows[:count].data)
            rows = rows[count:]
            position[-1] += count

    def _create(self, path: Path) -> None:
        partial = path.with_name(f"{path.name}.partial")
        partial.write_bytes(np.full(self._chunks, self._fill, self._dtype).data)
        partial.replace(path)


@contextmanager
def open_writer(path: Path, schema: Schema, overwrite: bool) -> Iterator[Writer]:
    """Lock the store at `path`, and create it, or check it and extend it."""
    with ExitStack() as held:
        with _explained(path):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except (FileExistsError, NotADirectoryError):
                raise InputError(
                    f"{path.parent}: this is not a folder. Use another --out."
                ) from None
            held.enter_context(locked(path))
            empty = not path.exists() or (path.is_dir() and not any(path.iterdir()))
            if not (empty or is_store(path)):
                raise InputError(f"{path}: this is not an hpcva store. Move it, or use --out.")
            if overwrite or empty:
                _create(path, schema)
            else:
                _extend(Store(path), schema)
        yield Writer(path, schema)


def _create(path: Path, schema: Schema) -> None:
    """Build the store beside its place, and then move it there."""
    new, old = (path.with_name(f".{path.name}.{suffix}") for suffix in ("new", "old"))
    for leftover in (new, old):
        shutil.rmtree(leftover, ignore_errors=True)
    attrs = {"format_version": FORMAT_VERSION, "kind": schema.kind, "name": schema.name}
    attrs |= {**schema.attrs, "versions": _versions(), "input": schema.input}
    group = zarr.create_group(new, attributes=attrs)
    for name, values in schema.coords.items():
        _constant(group, name, (name,), values, schema.coord_attrs.get(name, {}))
    for name, (dims, values) in schema.constants.items():
        _constant(group, name, dims, values, {})
    for name, variable in schema.results.items():
        dims = schema.index + variable.dims
        _add(group, name, dims, schema.shape(dims), schema.chunks(variable), variable)
    _consolidate(new)
    if path.exists():
        path.rename(old)
    new.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def _extend(store: Store, schema: Schema) -> None:
    """Grow the index to what `schema` asks; never shrink it.

    Readers go by the consolidated metadata, which is written last. No chunk changes its shape.
    """
    if changes := differences(store, schema):
        more = f" (and {len(changes) - 4} more)" if len(changes) > 4 else ""
        raise InputError(
            f"{store.path}: the store holds results of a different input: {'; '.join(changes[:4])}"
            f"{more}. Use --overwrite to replace it, or --out for another folder."
        )
    for partial in store.path.rglob("*.partial"):
        partial.unlink()
    wanted = schema.shape(schema.index)
    shape = tuple(map(max, store.done.shape, wanted))
    text = schema.input if shape == wanted else store.attrs["input"]
    if shape == store.done.shape and text == store.attrs["input"]:
        return
    group = zarr.open_group(store.path, mode="r+", use_consolidated=False)
    for name in schema.results:
        array = _array(group, name)
        array.resize(shape + array.shape[len(shape) :])
    for dim, had, length in zip(schema.index, store.done.shape, wanted, strict=True):
        if length > had:
            _array(group, dim).resize((length,))
            _array(group, dim)[:] = schema.coords[dim]
    _consolidate(store.path)
    zarr.open_group(store.path, mode="r+").attrs["input"] = text


def _constant(
    group: zarr.Group, name: str, dims: tuple[str, ...], values: np.ndarray, attrs: Any
) -> None:
    if values.dtype.kind == "U":
        variable = Field(dtype="str", fill="", attrs=attrs)
    else:
        fill = np.nan if values.dtype.kind == "f" else 0
        variable = Field(dtype=values.dtype.str, fill=fill, attrs=attrs)
    chunks = tuple(max(length, 1024 if values.ndim == 1 else 1) for length in values.shape)
    array = _add(group, name, dims, values.shape, chunks, variable)
    if values.size:
        array[...] = values


def _add(
    group: zarr.Group,
    name: str,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    variable: Field,
) -> zarr.Array:
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if variable.dtype == "str" else variable.dtype,
        fill_value=variable.fill,
        compressors=None,
        dimension_names=dims,
        attributes=dict(variable.attrs),
        chunk_key_encoding={"name": "default", "separator": "."},
    )


def _array(group: zarr.Group, name: str) -> zarr.Array:
    array = group[name]
    assert isinstance(array, zarr.Array)
    return array


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():  # xarray warns without it, and Zarr that it is no standard yet
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HpcvaError(
            f"{path}: cannot write the store: {error.strerror or error}. What it holds is kept. "
            "Free some space or mend the folder, and run the same command to resume."
        ) from None
