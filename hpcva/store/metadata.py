"""A store's `zarr.json`: the one document that describes all of its arrays, and vouches for itself.

Zarr writes the metadata of a group and of each type of array, which takes long enough to be done
only once. This module fills in each array's names and shapes, and adds the attributes of the group
`checks`: the salt, the names of the store's own attributes and fields, the checksum of each
coordinate and constant, and a digest of the document. The `zarr.json` of each array, and a spare of
the whole, are copies.
"""

import json
import platform
import secrets
import warnings
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from hpcva.store.checksums import NO_CHECKSUM, array_checksum
from hpcva.store.folder import Folder
from hpcva.store.schema import FLAG, FORMAT_VERSION, Field, FixedArray, Schema
from hpcva.version import __version__

Document = dict[str, Any]
ROOT = "zarr.json"
CHECKS = "checks"
CHECKSUMS = f"{CHECKS}/checksum"
SPARE = f"{CHECKSUMS}/spare.json"  # in an array's folder, where Zarr does not look
_CHECKSUM = Field(("field",), "<u4", NO_CHECKSUM)
_LEAST_LABELS = 1024  # in a chunk of an array along the index, which may grow
_LIBRARIES = ("numpy", "scipy", "sympy", "zarr", "mpi4py", "cyipopt", "petsc4py")


def describe(schema: Schema) -> Document:
    """Return the document of a new store."""
    arrays = {name: fixed_node(array, schema.index) for name, array in schema.fixed.items()}
    for name, field in {**schema.fields, "done": FLAG}.items():
        chunk_grid = schema.chunk_grid(schema.record_bytes(field))
        arrays[name] = field_node(
            field, schema.index, schema.shape(schema.index + field.dims), chunk_grid
        )
    chunk_grid = schema.chunk_grid(np.dtype(_CHECKSUM.dtype).itemsize * len(schema.fields))
    arrays[CHECKSUMS] = checksums_node(schema.index, (*schema.grid, len(schema.fields)), chunk_grid)
    attributes = {
        "format_version": FORMAT_VERSION,
        "kind": schema.kind,
        "name": schema.name,
        **schema.attrs,
        "versions": _versions(),
        "releases": [__version__],
        "input": schema.input,
    }
    return revised(
        empty_document(salt=secrets.randbits(32)),
        attributes=attributes,
        arrays=arrays,
        fields=schema.fields,
        fixed={name: array.values for name, array in schema.fixed.items()},
    )


def empty_document(salt: int) -> Document:
    """Return the document of a store that has no arrays yet."""
    document = parse(_root_template())
    checks_of(document).update(salt=salt, attributes=[], fields=[], fixed={})
    return document


@cache
def _root_template() -> bytes:
    """Return the metadata that Zarr writes for a store with one empty group."""
    import zarr

    files: dict[str, Any] = {}
    zarr.create_group(files).create_group(CHECKS)
    with warnings.catch_warnings():  # that Zarr's specification does not yet name this extension
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(files)
    return files[ROOT].to_bytes()


def field_node(
    field: Field, index: tuple[str, ...], shape: tuple[int, ...], chunk_grid: tuple[int, ...]
) -> Document:
    """Return the metadata of an array whose chunks are uncompressed and hold whole records."""
    record_shape = [max(length, 1) for length in shape[len(index) :]]
    chunk_shape = (*chunk_grid, *record_shape)
    node = parse(_node_template(field.dtype, field.fill))
    node["shape"] = list(map(int, shape))
    node["chunk_grid"]["configuration"]["chunk_shape"] = list(map(int, chunk_shape))
    node["dimension_names"] = index + field.dims
    node["attributes"] = dict(field.attrs)
    return json.loads(json.dumps(node))  # as it will be read back


@cache
def _node_template(dtype: str, fill: float | str) -> bytes:
    """Return the metadata that Zarr writes for an array of a type."""
    import zarr

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=(1,),
        dtype=str if dtype == "str" else dtype,
        fill_value=fill,
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    return files[ROOT].to_bytes()


def checksums_node(
    index: tuple[str, ...], shape: tuple[int, ...], chunk_grid: tuple[int, ...]
) -> Document:
    """Return the metadata of the array that has a checksum for each field of each result."""
    return field_node(_CHECKSUM, index, shape, chunk_grid)


def fixed_node(array: FixedArray, index: tuple[str, ...]) -> Document:
    """Return the metadata of a coordinate or a constant. It begins as a single chunk."""
    dims, values, attrs = array
    if values.dtype.kind == "U":
        field = Field(dims[1:], "str", "", attrs)
    else:
        field = Field(dims[1:], values.dtype.str, np.nan if values.dtype.kind == "f" else 0, attrs)
    least = _LEAST_LABELS if len(dims) == 1 and dims[0] in index else 1
    return field_node(field, dims[:1], values.shape, (max(len(values), least),))


def revised(
    document: Document,
    *,
    attributes: Mapping[str, Any] = {},
    arrays: Mapping[str, Document] = {},
    fields: Iterable[str] = (),
    fixed: Mapping[str, np.ndarray] = {},
) -> Document:
    """Return a document with additions and changes, and with its new digest.

    Args:
        document: It is not changed.
        attributes: New or changed attributes of the store.
        arrays: The metadata of new or changed arrays.
        fields: The names of new fields of the results.
        fixed: The values of new or changed coordinates and constants.
    """
    document = deepcopy(document)
    document["attributes"] |= json.loads(json.dumps(attributes))
    document["consolidated_metadata"]["metadata"] = dict(
        sorted({**nodes(document), **arrays}.items())
    )
    checks = checks_of(document)
    checks["attributes"] = list(dict.fromkeys([*checks["attributes"], *attributes]))
    checks["fields"] += fields
    checks["fixed"] |= {name: array_checksum(values) for name, values in fixed.items()}
    checks["digest"] = _digest(document)
    return document


def without_fixed(document: Document, names: Iterable[str]) -> Document:
    """Return a document that lacks some constants, with its new digest."""
    document = deepcopy(document)
    for name in names:
        del nodes(document)[name]
        del checks_of(document)["fixed"][name]
    return revised(document)


def resized_nodes(document: Document, lengths: Mapping[str, int]) -> dict[str, Document]:
    """Return the metadata of the arrays, with new lengths along some dimensions."""
    arrays = deepcopy(nodes(document))
    for node in arrays.values():
        for axis, dim in enumerate(node.get("dimension_names", ())):
            node["shape"][axis] = lengths.get(dim, node["shape"][axis])
    return arrays


def nodes(document: Document) -> dict[str, Document]:
    """Return the metadata of each array and group, by name."""
    return document["consolidated_metadata"]["metadata"]


def checks_of(document: Document) -> Document:
    """Return the attributes of the group `checks`. A document without one vouches for nothing."""
    if CHECKS not in nodes(document):
        return {"salt": 0, "fields": [], "fixed": {}}
    return nodes(document)[CHECKS]["attributes"]


def is_signed(document: Any) -> bool:
    """Return whether something that was parsed is a document, and matches its digest."""
    try:
        return checks_of(document)["digest"] == _digest(document)
    except (KeyError, TypeError, AttributeError):
        return False


def format_of(document: Any) -> int | None:
    """Return the format version that something that was parsed states, if it states one."""
    try:
        return int(document["attributes"]["format_version"])
    except (KeyError, TypeError, ValueError):
        return None


def node_files(document: Document) -> dict[str, Document]:
    """Return the files that Zarr reads, by name. The root comes last."""
    files = {}
    for name, node in nodes(document).items():
        files[f"{name}/{ROOT}"] = {key: node[key] for key in node if key != "consolidated_metadata"}
    return files | {ROOT: document}


def metadata_files(document: Document) -> dict[str, Document]:
    """Return all the files that follow from a document. The root comes last: readers go by it."""
    return {SPARE: _own_part(document), **node_files(document)}


def publish(folder: Folder, document: Document) -> None:
    """Write whichever of a document's files do not yet say what it does."""
    for name, content in metadata_files(document).items():
        if parse(folder.read(name)) != content:
            if name == ROOT:
                folder.sync()
            folder.replace(name, json.dumps(content, indent=2).encode())
    folder.sync()


def parse(raw: bytes | None) -> Any:
    """Return what a file of JSON holds, or None if it is missing or is no JSON."""
    try:
        return json.loads(raw or b"")
    except ValueError:
        return None


def _own_part(document: Document) -> Document:
    """Return a document without the attributes and variables that a user has added."""
    checks = checks_of(document)
    names = {*checks["fields"], *checks["fixed"], "done", CHECKS, CHECKSUMS}
    own_nodes = {name: node for name, node in nodes(document).items() if name in names}
    return document | {
        "attributes": {key: document["attributes"][key] for key in checks["attributes"]},
        "consolidated_metadata": document["consolidated_metadata"] | {"metadata": own_nodes},
    }


def _digest(document: Document) -> int:
    """Return the checksum of a document's own part, less any digest that it has."""
    part = _own_part(document)
    checks = {key: value for key, value in checks_of(part).items() if key != "digest"}
    nodes(part)[CHECKS] = nodes(part)[CHECKS] | {"attributes": checks}
    return zlib.crc32(json.dumps(part, sort_keys=True).encode())


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "hpcva": __version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
