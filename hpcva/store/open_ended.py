"""A store whose number of results is found on the way, and which ends in a conclusion.

Its index has one dimension, with no labels. While it is being filled it has room to spare. Then it
is cut to its results, and gains what they come to: some constants, and the attribute `conclusion`.
The attribute `asked` says how much work was asked for, in any unit. To ask for more withdraws the
conclusion, as does the loss of any result.

Each function that changes a store returns its new contents, and needs the writer's claim.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcva.store.contents import Contents
from hpcva.store.mending import keep_only
from hpcva.store.metadata import (
    ROOT,
    Document,
    fixed_node,
    publish,
    resized_nodes,
    revised,
    without_fixed,
)
from hpcva.store.schema import Constants, FixedArray


def concluding_arrays(contents: Contents) -> set[str]:
    """Return the names of the constants that came with a store's conclusion, if it has one."""
    return set(contents.attrs.get("conclusion", {}).get("arrays", ()))


def resized(contents: Contents, length: int) -> Contents:
    """Give a store room for so many results. It must have none beyond those."""
    (dimension,) = contents.index
    arrays = resized_nodes(contents.document, {dimension: length})
    changed = _described(contents, revised(contents.document, arrays=arrays))
    marks = contents.done.read_all()[:length]
    changed.done.write_all(np.pad(marks, (0, length - len(marks))))
    return _published(contents, changed)


def cleared(contents: Contents, first: int) -> Contents:
    """Remove the results from the place `first` on."""
    kept = contents.done.read_all().copy()
    if kept[first:].any():
        kept[first:] = False
        keep_only(contents, kept)
    return contents


def concluded(
    contents: Contents, length: int, facts: Mapping[str, Any], constants: Constants
) -> Contents:
    """Cut a store to so many results, and add what they come to."""
    contents = resized(cleared(contents, length), length)
    arrays = {name: FixedArray(*constant) for name, constant in constants.items()}
    document = revised(
        contents.document,
        attributes={"conclusion": {**facts, "arrays": list(arrays)}},
        arrays={name: fixed_node(array, contents.index) for name, array in arrays.items()},
        fixed={name: array.values for name, array in arrays.items()},
    )
    changed = _described(contents, document)
    for name, array in arrays.items():
        changed.fixed[name].write_all(array.values)
    return _published(contents, changed)


def unconcluded(contents: Contents) -> Contents:
    """Withdraw a store's conclusion, if it has one."""
    if not contents.attrs.get("conclusion"):
        return contents
    document = without_fixed(contents.document, concluding_arrays(contents))
    document = revised(document, attributes={"conclusion": {}})
    return _published(contents, _described(contents, document))


def _described(contents: Contents, document: Document) -> Contents:
    return Contents(contents.path, contents.folder, document)


def _published(old: Contents, new: Contents) -> Contents:
    """Publish a store's new document, and then remove the files that only the old one had."""
    publish(new.folder, new.document)
    for file in _files(old) - _files(new):
        new.folder.remove(file)
    return new


def _files(contents: Contents) -> set[str]:
    arrays = [*contents.columns, *contents.fixed.values(), contents.done]
    chunks = {array.file(key) for array in arrays for key in array.chunk_keys()}
    return chunks | {f"{array.name}/{ROOT}" for array in arrays}
