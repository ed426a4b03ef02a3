"""The states that a [model] table names, which are known before any expression is read."""

from hpcva.formats.toml.syntax.section import Section

_FLOW_EXAMPLE = '{ from = "S", to = "I", rate = "k * S" }'


def state_names(model: Section) -> list[str]:
    """Return the states of a [model] table: those of its equations, and the ends of its flows."""
    return list(dict.fromkeys([*model.table("equations"), *flowing_states(model)]))


def flowing_states(model: Section) -> list[str]:
    """Return the ends of the flows of a [model] table, in order."""
    return [end for ends in flow_ends(model).values() for end in ends if end is not None]


def flow_ends(model: Section) -> dict[str, tuple[str | None, str | None]]:
    """Return the state that each flow leaves, and the one that it enters."""
    ends = {}
    for name, entry in model.table("flows").tables(_FLOW_EXAMPLE):
        if model.flag("discrete"):
            raise model.error("flows", "a map has none. For steps, write euler for discrete.")
        entry.allow("from", "to", "rate", "noise")
        if "rate" not in entry:
            raise entry.error("rate", "is missing. Give how many move in a unit of time.")
        source, target = (entry.text(key) if key in entry else None for key in ("from", "to"))
        if source == target:
            raise entry.error(None, "must leave one state or enter another. Give from or to.")
        ends[name] = source, target
    return ends
