"""The [groups] and [group] tables: the labels, and what each group has for itself."""

from hpcva.errors import suggest
from hpcva.formats.toml.section import Section

MAX_GROUPS = 2_000


def group_entries(document: Section) -> dict[str, Section]:
    """What each group has for itself, by label. Without groups there is one, with no label."""
    section, own = document.table("groups"), document.table("group")
    labels = listed_labels(section)
    for label in own:
        if label not in labels:
            raise own.error(label, f"is not one of the groups. {suggest(label, labels)}")
    entries = {label: own.table(label) for label in labels or [""]}
    return {n: of.allow("parameters", "states", "events", "inputs") for n, of in entries.items()}


def listed_labels(section: Section) -> list[str]:
    labels = [item.values["labels"] for item in section.items("labels")]
    if not all(isinstance(label, str | int) for label in labels):
        raise section.error("labels", 'put each label in quotes, as in ["a", "b"].')
    return checked_labels(section, list(map(str, labels)))


def checked_labels(section: Section, labels: list[str]) -> list[str]:
    if len(labels) > MAX_GROUPS:
        raise section.error(
            None, f"there are over {MAX_GROUPS:,} groups. Check by, or list labels."
        )
    for label in labels:
        if (
            not label.strip()
            or not label.isprintable()
            or len(label) > 100
            or labels.count(label) > 1
        ):
            raise section.error(
                None,
                f"the label {label[:40]!r} is repeated, or is not 1 to 100 printable characters. "
                "Change it.",
            )
    return labels
