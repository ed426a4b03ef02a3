"""Whether a store holds earlier work on the same problem, and if not, what differs."""

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcva.store.reader import Store
from hpcva.store.schema import Schema

# Keys on which no stored result depends. For [data] and a start's source, the numbers count.
_FREE = {"data", "units", "model.units", "start.file", "start.time", "start.store"}
_FREE_BY_KIND = {
    "anneal": {"anneal.paths", "anneal.beta_max", "forecast"},
    "study": {"study.replicates", "study.precision", "forecast"},
}
_ORDERED = {"model.equations", "states", "unknowns", "measurements", "constraints", "twin.noise"}


def differences(store: Store, schema: Schema) -> list[str]:
    if store.kind != schema.kind:
        return [f"it holds results of another kind ({store.kind}, not {schema.kind})"]
    free = _FREE | _FREE_BY_KIND.get(schema.kind, set())
    keys = list(_changed_keys(store.document.values, tomllib.loads(schema.input), "", free))
    return keys or list(_changed_numbers(store, schema))


def _changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], at: str, free: set[str]
) -> Iterator[str]:
    for name in {**old, **new}:
        key, before, after = f"{at}.{name}" if at else name, old.get(name), new.get(name)
        if key in free:
            continue
        if all(value is None or isinstance(value, dict) for value in (before, after)):
            yield from _changed_keys(before or {}, after or {}, key, free)
        elif before != after:
            yield f"{key} was {_shown(before)} and is now {_shown(after)}"
    if at in _ORDERED and set(old) == set(new) and list(old) != list(new):
        yield f"the entries of [{at}] are in another order"


def _changed_numbers(store: Store, schema: Schema) -> Iterator[str]:
    for name, (dims, new) in schema.constants.items():
        old = store.read(name) if name in store else np.empty(0)
        if old.shape != new.shape:
            yield f"the data differ in {name}"
            continue
        # Another machine simulates a twin's data a little differently. The stored data then stand.
        slack = 1e-9 * np.nanmax(np.abs(old), axis=0, initial=0) if "twin" in store.document else 0
        for place in np.argwhere(~np.isclose(old, new, rtol=0, atol=slack, equal_nan=True))[:1]:
            where = ", ".join(
                f"{dim} {schema.coords[dim][i]}" for dim, i in zip(dims, place, strict=True)
            )
            yield f"the data differ: {name} at {where} was {old[*place]} and is now {new[*place]}"


def _shown(value: Any) -> str:
    return "not set" if value is None else f"{value!r:.80}"
