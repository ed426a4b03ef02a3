"""The [states] and [unknowns] tables: what is estimated, and within which bounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import sympy

from hpcva.formats.toml.model.fields import Fields
from hpcva.formats.toml.model.noise import estimated_in, read_scale
from hpcva.formats.toml.model.priors import read_prior
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.variables import Interval, Variable

_EXAMPLE = "{ bounds = [0, 1] }"
_UNKNOWN_KEYS = (
    "bounds",
    "varying",
    "curvature",
    "slope",
    "initial",
    "prior",
    "guess",
    "log",
    "each",
    "shared",
    "spread",
)
_SCALE_KEYS = ("slope", "curvature", "spread")


def read_state(
    name: str, fields: Fields, expression: Callable[[Section, str], sympy.Expr], bounds: Interval
) -> Variable:
    """Read one state, which has these `bounds` unless it gives its own.

    `expression` reads an initial value's formula, with the group's known values written out.
    """
    if "bounds" in fields:
        bounds = fields["bounds"].interval("bounds", infinite=True)
    entry = fields.get("initial")
    if entry is None or not isinstance(entry.values["initial"], str):
        state = _variable(name, bounds, fields)
    else:
        state = _variable(name, bounds, {key: fields[key] for key in fields if key != "initial"})
        if (value := expression(entry, "initial")).is_number and value.is_real:
            state = replace(state, initial=_clipped(state, entry, "initial", (float(value),) * 2))
        else:
            state = replace(state, formula=value)
    return state


def read_unknowns(section: Section, grouped: bool) -> tuple[list[Variable], list[Variable]]:
    """Return the time-varying unknowns, and the static ones with the mean of each pool."""
    varying: list[Variable] = []
    static: list[Variable] = []
    for name, entry in section.tables(f"{_EXAMPLE} (a known value goes in [parameters])"):
        _check_unknown_keys(entry)
        unknown = _variable(name, entry.interval("bounds"), dict.fromkeys(entry, entry))
        if entry.flag("log") and unknown.bounds[0] <= 0:
            raise entry.error("bounds", "must be above zero on a log scale. Raise the lower one.")
        unknown = replace(unknown, log=entry.flag("log"), each=_is_per_group(entry, grouped))
        if "prior" in entry:
            unknown = replace(unknown, prior=read_prior(entry, unknown))
        if "spread" in entry:
            static.append(replace(unknown, name=unknown.mean_name, each=False))
            unknown = replace(unknown, prior=None)
        scales: dict[str, Any] = {
            key: read_scale(entry, key) for key in _SCALE_KEYS if key in entry
        }
        unknown = replace(unknown, estimated=estimated_in(entry, _SCALE_KEYS), **scales)
        if entry.flag("varying"):
            varying.append(unknown)
        else:
            static.append(unknown)
    return varying, static


def _check_unknown_keys(entry: Section) -> None:
    """Refuse keys that no unknown has, and those of a time-varying unknown on a static one."""
    entry.allow(*_UNKNOWN_KEYS)
    for key in ("curvature", "slope", "initial"):
        if key in entry and not entry.flag("varying"):
            other = ", or for a starting value use guess" if key == "initial" else ""
            raise entry.error(key, f"is for time-varying unknowns. Add varying = true{other}.")


def _is_per_group(entry: Section, grouped: bool) -> bool:
    """Return whether each group has its own value, as by default only time-varying unknowns do."""
    per_group_keys = [key for key in ("each", "spread") if key in entry]
    shared = entry.flag("shared") or entry.values.get("each") is False
    if per_group_keys and not grouped:
        raise entry.error(per_group_keys[0], "needs groups. Add [groups] by, or remove it.")
    if per_group_keys and shared:
        raise entry.error(
            per_group_keys[0], "gives each group its own, so it cannot be shared. Remove one."
        )
    if entry.flag("varying") and "spread" in entry:
        raise entry.error(
            "spread",
            "is for static unknowns. To pool a path, write it as a shared one plus one for each "
            "group, and give the second a prior of mean 0.",
        )
    if entry.flag("varying"):
        return not (shared and grouped)
    return entry.flag("each") or "spread" in entry


def _variable(name: str, bounds: Interval, fields: Fields) -> Variable:
    """Return a variable with the `initial`, `guess` and `rf0` that its fields give."""
    variable = Variable(name, bounds, bounds)

    def read_limits(key: str) -> Interval:
        entry = fields[key]
        if key == "initial" and isinstance(entry.values[key], list):
            return _clipped(variable, entry, key, entry.interval(key, infinite=True))
        return _clipped(variable, entry, key, (entry.number(key), entry.number(key)))

    return replace(
        variable,
        initial=read_limits("initial") if "initial" in fields else bounds,
        guess=read_limits("guess")[0] if "guess" in fields else None,
        rf0=fields["rf0"].positive("rf0") if "rf0" in fields else None,
    )


def _clipped(variable: Variable, entry: Section, key: str, given: Interval) -> Interval:
    """Return the part of an interval that lies within a variable's bounds, which must have one."""
    low, high = variable.bounds
    if given[1] < low or given[0] > high:
        raise entry.error(
            key, f"lies outside {variable.name}'s bounds [{low:g}, {high:g}]. Change either."
        )
    return max(given[0], low), min(given[1], high)
