"""Where an input says what its quantities were before the start, which is what delays read."""

from collections.abc import Collection, Mapping

from hpcva.errors import suggest
from hpcva.formats.toml.model.fields import state_fields
from hpcva.formats.toml.syntax.section import Section


def history_places(
    document: Section, groups: Mapping[str, Section], states: list[str], others: Collection[str]
) -> dict[str, tuple[Section, str]]:
    """Return the place of each history: a state's in [states], and any other's in [model.history].

    The `others` are the names that may have one there.
    """
    for entry in groups.values():
        for _, state in entry.table("states").tables("{ initial = 1 }"):
            if "history" in state:
                raise state.error(
                    "history", "is for all groups. Write it in [states], with their parameters."
                )
    table = document.table("model").table("history", '{ infections = "seed * exp(r * t)" }')
    own = set(states)
    for name in table:
        if name in own:
            raise table.error(name, f"is a state. Write states.{name}.history.")
        if name not in others:
            raise table.error(
                name,
                "is not a definition, a flow, an input or a time-varying unknown. "
                + suggest(name, others, "Remove it."),
            )
    places = {name: (table, name) for name in table}
    for name, fields in state_fields([document.table("states")], states).items():
        if "history" in fields:
            places[name] = fields["history"], "history"
    return places
