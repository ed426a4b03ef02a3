"""Whether a store holds earlier work on the same problem, and if not, what differs."""

import datetime
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from hpcva.formats.toml.model.ladder import DEFAULT_CHOICES
from hpcva.formats.toml.syntax.writing import from_text
from hpcva.store.open_ended import concluding_arrays
from hpcva.store.reader import Store
from hpcva.store.schema import Schema

# Keys on which no stored result depends. For [data] and a start's source, the numbers count.
_FREE = {
    "data",
    "units",
    "model.units",
    "start.file",
    "start.time",
    "start.store",
    "anneal.ranks_per_path",
}
_FREE_BY_KIND = {
    "anneal": {"anneal.paths", "anneal.beta_max", "forecast"},
    "random": {"anneal.paths", "anneal.beta_max", "anneal.solver", "forecast"},
    "sample": {"anneal.paths", "anneal.beta_max", "anneal.solver", "forecast"},
    "profile": {"forecast"},
    "study": {"study.replicates", "study.precision", "forecast"},
}
# Tables whose order decides that of the unknowns, or of the random numbers.
_ORDERED = {
    "model.equations",
    "states",
    "unknowns",
    "measurements",
    "constraints",
    "events",
    "twin.noise",
}
# These follow from the rest. Another machine may round them differently, and the stored ones stand.
_DERIVED = {"state_scale", "start_kind", "time", "group"}
# So do a twin's truth and data, though chaos can make another integrator's differ by any amount.
_SIMULATED = {"data", "observation_value", "observation_side"}
# These are computed from what was read, and so may differ by rounding.
_COMPUTED = {"mesh", "input_data", "observation_time"}
_ROUNDING = 1e-9  # as a share of the largest value of a column
_PROFILE_ROUNDING = 1e-4  # as a share of a profile's range, which follows from an SD


def differences(store: Store, schema: Schema) -> list[str]:
    """Return what keeps a store from being resumed as `schema`. Changed keys are told first."""
    if store.kind != schema.kind:
        return [f"it holds results of another kind ({store.kind}, not {schema.kind})"]
    if changes := _changed_input(store, store.attrs["input"], schema.input):
        return changes
    if store.contents.translation and store.contents.translation.obstacles:
        return list(store.contents.translation.obstacles)
    changes = [*_changed_names(store, schema), *_changed_constants(store, schema)]
    if store.kind == "profile" and store.attrs["action"] != schema.attrs["action"]:
        changes.append("it was taken about another estimate")
    return changes


def _changed_input(store: Store, old: str, new: str) -> list[str]:
    free = {*_FREE, *_FREE_BY_KIND.get(store.kind, ()), *store.conventions.exempt}
    if "score" in store:  # a path that is refined on its last rung cannot go on from there
        free.discard("anneal.beta_max")
    before, after = _comparable(store, old), _comparable(store, new)
    if any(keys["anneal"].get("ranks_per_path", 1) > 1 for keys in (before, after)):
        free.add("anneal.solver")  # A team has only the banded one, and must be free to take over.
    return list(_changed_keys(before, after, "", free))


def _comparable(store: Store, text: str) -> dict[str, Any]:
    """Return an input's keys with its defaults written out, and its times on the wall clock.

    An offset from UTC counts only through the times of the data, which are compared as numbers.
    """
    document = store.conventions.spelt_out(from_text(text, str(store.path)))
    times = document.table("time").values
    return {
        **document.values,
        "anneal": {**DEFAULT_CHOICES, **document.table("anneal").values},
        "time": {key: _wall_clock(value) for key, value in times.items()},
    }


def _wall_clock(value: Any) -> Any:
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def _changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], table: str, free: set[str]
) -> Iterator[str]:
    """Yield a phrase for each key that differs within a `table`, which is a dotted name."""
    for name in {**old, **new}:
        key = f"{table}.{name}" if table else name
        if key in free:
            continue
        before = _setting(old, table, name)
        after = _setting(new, table, name)
        if isinstance(before, dict | None) and isinstance(after, dict | None):
            yield from _changed_keys(before or {}, after or {}, key, free)
        elif before != after:
            yield _change(key, before, after)
    if table in _ORDERED and set(old) == set(new) and list(old) != list(new):
        yield f"the entries of [{table}] are in another order"


def _setting(keys: Mapping[str, Any], table: str, name: str) -> Any:
    """Return a key's value, or None if it is not set. Mostly, false means the same as not set."""
    of_group = table.startswith("group.") and (table.endswith(".events") or name == "at_start")
    overrides = name.endswith("]") or "]" in table  # an element's key, over its family's
    false_counts = of_group or overrides or name in ("each", "persistent")
    value = keys.get(name)
    return None if value is False and not false_counts else value


def _change(key: str, before: Any, after: Any) -> str:
    """Return a phrase for one change. Of lists that look alike when cut short, it names an item."""
    if isinstance(before, list) and isinstance(after, list) and _shown(before) == _shown(after):
        pairs = enumerate(zip_longest(before, after), start=1)
        number, (before, after) = next(item for item in pairs if item[1][0] != item[1][1])
        key = f"item {number:,} of {key}"
    return f"{key} was {_shown(before)} and is now {_shown(after)}"


def _shown(value: Any) -> str:
    return "not set" if value is None else f"{value!r:.80}"


def _changed_names(store: Store, schema: Schema) -> Iterator[str]:
    exempt = set(store.conventions.exempt)
    described = {*schema.fixed, *schema.fields, "done", *concluding_arrays(store.contents)}
    for name in sorted(set(store) - described - exempt):
        yield f"it has {name}, which this input lacks"
    needed = {name for name, field in schema.fields.items() if not field.optional}
    for name in sorted(needed - set(store) - exempt):
        yield f"it lacks {name}"


def _changed_constants(store: Store, schema: Schema) -> Iterator[str]:
    skipped = {*_DERIVED, *store.conventions.exempt, *store.audit.lost}
    for name, (_, new) in schema.constants.items():
        if name in skipped:
            continue
        old = store.read(name) if name in store else np.empty(0)
        if old.shape != new.shape:
            yield f"the data differ in {name}"
        elif name == "design_input":  # the only text that can change while the input does not
            for before, after in zip(map(str, old), map(str, new), strict=True):
                if before != after:
                    yield from _changed_input(store, before, after)
        elif new.dtype.kind != "U":
            yield from _changed_number(store, schema, name, old)


def _changed_number(store: Store, schema: Schema, name: str, old: np.ndarray) -> Iterator[str]:
    """Yield a phrase about the first number in which a constant differs, if any does."""
    dims, new = schema.constants[name]
    twin = "twin" in store.document
    if twin and (name in _SIMULATED or name.endswith("_truth")):
        return
    tolerance: float | np.ndarray = 0.0
    if store.kind == "profile":
        tolerance = _PROFILE_ROUNDING * np.ptp(old, axis=1, keepdims=True)
    elif twin or name in _COMPUTED:
        tolerance = _ROUNDING * np.max(np.abs(old), axis=0, initial=0, where=np.isfinite(old))
    places = np.argwhere(~np.isclose(old, new, rtol=0, atol=tolerance, equal_nan=True))
    if len(places):
        place = tuple(places[0])
        labels = [f"{dim} {schema.coords[dim][i]}" for dim, i in zip(dims, place, strict=True)]
        yield (
            f"the data differ: {name} at {', '.join(labels)} was {old[place]} "
            f"and is now {new[place]}"
        )
