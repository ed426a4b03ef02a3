"""The entries of [events] that have `when`: events that a condition triggers."""

from collections.abc import Mapping

import sympy

from hpcva.formats.toml.model.fields import Fields
from hpcva.formats.toml.model.scope import Scope
from hpcva.problem.conditions import allowing_for_rounding
from hpcva.problem.groups import Trigger
from hpcva.problem.model import substituted

TRIGGER_KEYS = ("when", "at_start", "persistent", "priority", "pending")  # which no timed event has
_SHARED_KEYS = ("add", "set", "lag", "values")
_MOMENTS = ("action", "trigger")  # at which the changes may be computed
_PENDING = 4  # times that an event with a lag may be, by default: each one takes added states
_PENDING_WITHOUT_LAG = 2  # which only a cascade of other events can make it
_MAX_PENDING = 100


def read_trigger(
    name: str,
    fields: Fields,
    changes: Mapping[str, sympy.Expr],
    scope: Scope,
    known: Mapping[str, float],
) -> Trigger:
    """Return an entry as it applies to one group, whose `known` values are written out."""
    for key, entry in fields.items():
        if key not in ("", *TRIGGER_KEYS, *_SHARED_KEYS):
            raise entry.error(
                key, "is for an event at given times, and this one has when. Remove one of the two."
            )

    def expression(key: str) -> sympy.Expr:
        if key not in fields:
            return sympy.S.Zero
        return substituted(scope.expression(fields[key], key), known)

    def flag(key: str, default: bool) -> bool:
        return fields[key].flag(key) if key in fields else default

    lag = expression("lag")
    if lag.is_number and not (lag.is_real and lag >= 0):
        raise fields["lag"].error("lag", "must be a finite time, zero or more. Correct it.")
    moment = fields.get("values", fields[""]).choice("values", _MOMENTS, "action")
    pending = _PENDING_WITHOUT_LAG if lag.is_zero else _PENDING
    condition = substituted(scope.condition(fields["when"], "when"), known)
    return Trigger(
        name=name,
        condition=allowing_for_rounding(condition),
        changes={state: substituted(new, known) for state, new in changes.items()},
        at_start=flag("at_start", False),
        lag=lag,
        values_at_trigger=moment == "trigger",
        persistent=flag("persistent", True),
        priority=expression("priority"),
        added=frozenset(fields["add"].table("add") if "add" in fields else ()),
        capacity=fields.get("pending", fields[""]).integer("pending", pending, 1, _MAX_PENDING),
    )
