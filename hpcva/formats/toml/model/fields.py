"""The keys of a state, which several entries of [states] may give between them."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from hpcva.errors import suggest
from hpcva.formats.toml.syntax.section import Section

Fields = dict[str, Section]  # for each key that is given, the entry that gives it


def state_fields(sections: Iterable[Section], names: list[str]) -> dict[str, Fields]:
    """Return the fields of each state, from tables whose keys are names or glob patterns.

    Later entries override earlier ones field by field.
    """
    fields: dict[str, Fields] = {name: {} for name in names}
    for section in sections:
        for pattern, entry in section.tables("{ bounds = [0, 1] }"):
            entry.allow("bounds", "initial", "guess", "rf0", "history")
            matches = [pattern]
            if pattern not in fields:
                matches = [name for name in names if fnmatchcase(name, pattern)]
            if not matches:
                raise section.error(pattern, f"matches no state. {suggest(pattern, names)}")
            for name in matches:
                fields[name] |= dict.fromkeys(entry, entry)
    return fields
