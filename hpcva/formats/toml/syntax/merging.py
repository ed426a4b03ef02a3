"""Make documents from plain values, and lay one over another. No file is read here."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.toml.syntax.section import Change, Key, Origin, Section

MAX_NESTING = 16  # of tables and lists, and of files that extend one another
_RIVALS = {"data": "twin", "twin": "data"}  # an input has one or the other
_FORMS = {"file", "values", "labels", "count"}  # of which an index, or a family's values, has one


def as_section(values: Mapping[str, Any], origin: Origin, at: Key = ()) -> Section:
    """Return a copy of some values in TOML's own types, with every key marked as from `origin`."""
    origins: dict[Key, Origin] = {(): origin}

    def plain(value: Any, key: Key) -> Any:
        if len(key) > MAX_NESTING:
            raise InputError(
                f"{origin.label}: [{key[0]}] nests over {MAX_NESTING} deep. Flatten it."
            )
        origins[key] = origin
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(name): plain(item, (*key, str(name))) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, (*key, "")) for item in value]
        if isinstance(value, str | int | float | datetime.date | datetime.time):
            return value
        if isinstance(value, Path):
            return str(value)
        raise InputError(
            f"{origin.label}: {'.'.join(key)}: a {type(value).__name__} cannot stand in an input. "
            "Give a number, text, a date, a list or a table."
        )

    return Section(plain(values, at), origins, at)


def with_changes(
    document: Section,
    changes: Iterable[Change],
    origin: Origin,
    resolve: Callable[[Section], Section] | None = None,
) -> Section:
    """Return a document with some keys changed, as if another file extended it.

    Changes that may name a model or another input need `resolve`, to write those out.
    """
    home = document.origin()
    for key, value in changes:
        for part in reversed(key):
            value = {part: value}
        change = as_section(value, origin)
        document = extend(document, resolve(change) if resolve else change, value)
    return Section(document.values, {**document.origins, (): home})


def with_value(values: Mapping[str, Any], key: Key, value: Any) -> dict[str, Any]:
    """Return some tables with a value in place of all that a key holds."""
    first, *rest = key
    return {**values, first: with_value(values[first], tuple(rest), value) if rest else value}


def extend(base: Section, top: Section, written: Mapping[str, Any]) -> Section:
    """Lay one input over another, given its keys as they were `written`.

    Data and a twin replace each other, and a model that is named replaces the whole of the base's.
    """
    dropped = [rival for key, rival in _RIVALS.items() if isinstance(written.get(key), dict)]
    if isinstance(written.get("model"), str):
        dropped.append("model")
    return merge(Section(base.without(*dropped), base.origins), top)


def merge(base: Section, top: Section) -> Section:
    """Lay one table over another, key by key."""
    values = _merge_values(base.values, top.without("extends"))
    return Section(values, {**base.origins, **top.origins}, top.path)


def _merge_values(
    base: Mapping[str, Any], top: Mapping[str, Any], table: str = ""
) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            by_label = table == "indices" or (table in ("parameters", "truth") and "[" in key)
            inherited = _inherited(base[key], value) if by_label else base[key]
            merged[key] = _merge_values(inherited, value, key)
        elif value is False and not isinstance(base.get(key, False), bool | dict):
            del merged[key]  # TOML has no null, so false drops a value or switches a table off
        else:
            merged[key] = value
    return merged


def _inherited(base: Mapping[str, Any], top: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return what an index or a family's values keep of their base, whose form they may replace."""
    if _FORMS.intersection(top) <= base.keys():
        return base
    return {key: value for key, value in base.items() if key == "cyclic"}
