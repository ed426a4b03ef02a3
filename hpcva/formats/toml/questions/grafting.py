"""Put a question's entries into the fit's input, so that errors still name the question's file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from hpcva.formats.toml.syntax.section import Key, Origin, Section

_Document = TypeVar("_Document", bound=Section)


def origin_in(source: Section, key: str) -> Origin:
    """Return the origin of an entry that was made from a `key` of one of a question's tables."""
    origin = source.origin(key)
    return replace(origin, table=origin.table or source.path, written=("", source.written_key(key)))


def with_table(
    document: _Document, table: str, values: Mapping[str, Any], origins: Mapping[str, Origin]
) -> _Document:
    """Return a document with other values in one table, some of which have new `origins`."""

    def is_replaced(key: Key) -> bool:
        return len(key) > 1 and key[0] == table and key[1] in origins

    kept = {key: origin for key, origin in document.origins.items() if not is_replaced(key)}
    new = {(table, name): origin for name, origin in origins.items()}
    return replace(document, values={**document.values, table: values}, origins=kept | new)
