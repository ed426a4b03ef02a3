"""Make a store ready for a writer: create it, or check it, mend it and extend it."""

import logging
import os
import re
import secrets
import shutil
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcva.errors import InputError
from hpcva.formats.toml.inputs import Inputs
from hpcva.store.claim import Claim, explaining_write_errors
from hpcva.store.compare import differences
from hpcva.store.contents import OWNER, Contents, is_store
from hpcva.store.folder import Folder
from hpcva.store.legacy import Resumption, open_contents
from hpcva.store.lock import locked
from hpcva.store.mending import keep_only, restore_fixed
from hpcva.store.metadata import describe, publish, resized_nodes, revised
from hpcva.store.open_ended import concluding_arrays, unconcluded
from hpcva.store.reader import Store
from hpcva.store.schema import FORMAT_VERSION, Schema
from hpcva.store.writer import Writer
from hpcva.version import __version__

_CHANGES_NAMED = 4  # in a message; any others are counted
log = logging.getLogger(__name__)


@contextmanager
def open_writer(
    path: Path, schema: Schema, overwrite: bool, designs: Callable[[], Sequence[Inputs]] = tuple
) -> Iterator[Writer]:
    """Lock a store, and create or resume it. It is closed when the block ends.

    `designs` returns the inputs from which the schema was made. It is called only if the store's
    own record is too little to show that they are the same.
    """
    with ExitStack() as stack:
        with explaining_write_errors(path):
            _make_parent(path)
            stack.enter_context(locked(path))
            empty = not path.exists() or (path.is_dir() and not any(path.iterdir()))
            if not (empty or is_store(path)):
                raise InputError(f"{path}: this is not an hpcva store. Move it, or use --out.")
            _clear_leftovers(path)
            if overwrite or empty:
                writer = _create(path, schema, replacing=not empty)
            else:
                writer = _resume(Store(open_contents(path, Resumption(schema, designs))), schema)
        stack.callback(writer.close)
        yield writer


def _make_parent(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path.parent}: this is not a folder. Use another --out.") from None


def _create(path: Path, schema: Schema, replacing: bool) -> Writer:
    """Build the store beside its place, and then move it there."""
    unique = secrets.token_hex(4)
    new = path.with_name(f".{path.name}.new.{unique}")
    old = path.with_name(f".{path.name}.old.{unique}")
    new.mkdir()
    contents = Contents(path, Folder(new), describe(schema))
    for name, array in contents.fixed.items():
        array.write_all(array.as_records(schema.fixed[name].values))
    contents.done.write_all(contents.done.blank(*schema.grid))
    publish(contents.folder, contents.document)
    claim = Claim(path, contents.folder)
    if replacing:
        path.rename(old)
    elif path.is_symlink():
        path.unlink()
    new.rename(path)  # which fails if another job's store has come meanwhile
    Folder(path.parent).sync(".")
    _remove(old)
    return Writer(Store(contents), claim)


def _resume(store: Store, schema: Schema) -> Writer:
    """Mend and extend a store. One that lacks nothing is not claimed, and so may be read-only."""
    contents = store.contents
    _refuse_another_input(store, schema)
    finished = _is_finished(store, schema)
    lost = store.audit.lost - concluding_arrays(contents)  # those are computed again
    restore_fixed(contents, replace(store.audit, lost=lost), schema)
    attributes = _latest_attributes(store, schema, computing=not finished)
    outdated = any(store.attrs[key] != value for key, value in attributes.items())
    left_open = OWNER in contents.folder and os.access(store.path, os.W_OK)
    if finished and not (store.audit.faults or outdated or left_open):
        return Writer(store, None)
    closed = contents.is_closed()
    claim = Claim(store.path, contents.folder)
    if store.audit.faults:
        log.warning("%s: %s. What was lost is computed again.", store.path, store.audit)
    with claim.writing():
        contents.folder.write_staged()
        if store.audit.faults or not closed:
            keep_only(contents, store.audit.whole)
        if not finished:
            contents = unconcluded(contents)
        return Writer(Store(_extend(contents, schema, attributes)), claim)


def _is_finished(store: Store, schema: Schema) -> bool:
    """Return whether a store has, undamaged, all that a schema asks for."""
    if not _covers(*_extents(store, schema)):
        return False
    if not schema.open_ended:
        return bool(store.audit.whole[schema.region].all())
    if store.audit.lost & concluding_arrays(store.contents):
        return False
    return bool(store.attrs["conclusion"] and store.audit.whole.all())


def _extents(store: Store, schema: Schema) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return how much has been asked of a store so far, and how much a schema asks."""
    if schema.open_ended:
        return (store.attrs["asked"],), (schema.attrs["asked"],)
    return store.done.shape, schema.grid


def _refuse_another_input(store: Store, schema: Schema) -> None:
    changes = differences(store, schema)
    if not changes:
        return
    listed = "; ".join(changes[:_CHANGES_NAMED])
    if len(changes) > _CHANGES_NAMED:
        listed += f" (and {len(changes) - _CHANGES_NAMED} more)"
    raise InputError(
        f"{store.path}: the store holds results of a different input: {listed}. "
        "Use --overwrite to replace it, or --out for another folder."
    )


def _covers(grid: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(length >= least for length, least in zip(grid, other, strict=True))


def _latest_attributes(store: Store, schema: Schema, computing: bool) -> dict[str, Any]:
    """Return the attributes that a rerun may change. A release is listed if it is `computing`."""
    attributes: dict[str, Any] = {"input": _latest_input(store, schema)}
    if "unused_rows" in store.attrs:  # the file may have gained rows outside the time
        attributes["unused_rows"] = schema.attrs.get("unused_rows", [])
    if schema.open_ended:
        attributes["asked"] = max(store.attrs["asked"], schema.attrs["asked"])
    if computing:
        attributes["releases"] = list(dict.fromkeys([*store.releases, __version__]))
    return attributes


def _latest_input(store: Store, schema: Schema) -> str:
    """Return the input that has asked for the most results, always with the latest [forecast]."""
    stored = tomllib.loads(store.attrs["input"])
    latest = tomllib.loads(schema.input)
    so_far, now = _extents(store, schema)
    if _covers(now, so_far):
        return store.attrs["input"] if latest == stored else schema.input
    forecast = latest.get("forecast", {})
    if stored.get("forecast", {}) == forecast:
        return store.attrs["input"]
    return tomli_w.dumps(stored | {"forecast": forecast})


def _extend(contents: Contents, schema: Schema, attributes: dict[str, Any]) -> Contents:
    """Grow the index to what `schema` asks, and publish the document. A store never shrinks.

    The arrays along the index are written even where it does not grow, which clears what an
    extension that was cut short has left beyond their ends.
    """
    grid = contents.done.grid
    if not schema.open_ended:
        grid = tuple(map(max, grid, schema.grid))
    along_index = {}
    for name, array in contents.fixed.items():
        if contents.dims(name) in [(dim,) for dim in contents.index]:
            added = array.as_records(schema.fixed[name].values[array.grid[0] :])
            along_index[name] = np.concatenate([array.read_all(), added])
    document = revised(
        contents.document,
        attributes={**attributes, "format_version": FORMAT_VERSION},
        arrays=resized_nodes(contents.document, dict(zip(contents.index, grid, strict=True))),
        fixed=along_index,
    )
    extended = Contents(contents.path, contents.folder, document)
    for name, values in along_index.items():
        extended.fixed[name].write_all(values)
    if grid != contents.done.grid:
        marks = extended.done.blank(*grid)
        marks[tuple(map(slice, contents.done.grid))] = contents.done.read_all()
        extended.done.write_all(marks)
    publish(extended.folder, document)
    return extended


def _clear_leftovers(path: Path) -> None:
    """Remove the folders of a job that was killed while it created or replaced this store."""
    leftover = re.escape(f".{path.name}.") + r"(new|old)(\.[0-9a-f]{8})?"
    for other in path.parent.iterdir():
        if re.fullmatch(leftover, other.name):
            _remove(other)


def _remove(path: Path) -> None:
    if path.is_symlink():
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)
