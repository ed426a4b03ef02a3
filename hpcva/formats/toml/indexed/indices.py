"""The [model.indices] table: the labels of each index, and how they follow one another."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from hpcva.errors import suggest
from hpcva.formats.subscripts import unquoted
from hpcva.formats.tokens import NAME
from hpcva.formats.toml.syntax.section import Section

MAX_LABELS = 20_000
_MAX_LABEL_LENGTH = 80  # so that the name of an element with two still fits a series' name
_SHOWN_LABEL = 40  # characters in a message
_EXAMPLE = '{ age = ["young", "old"], i = { count = 10 } }'
SHIFTED = re.compile(rf"({NAME.pattern})(?:\s*([+-])\s*([0-9]{{1,9}}))?")  # as i + 1 is


@dataclass(frozen=True, eq=False)
class Index:
    """An index, such as the age bands or the towns.

    Attributes:
        name: What subscripts call it.
        labels: Its labels, in their order.
        counted: Whether those are the numbers from 0.
        cyclic: Whether the first label follows the last.
    """

    name: str
    labels: tuple[str, ...]
    counted: bool = False
    cyclic: bool = False

    @cached_property
    def places(self) -> dict[str, int]:
        return {label: place for place, label in enumerate(self.labels)}

    def is_like(self, other: "Index") -> bool:
        """Return whether two indices have the same labels, so that either may be a subscript."""
        return self.labels is other.labels or self.places.keys() == other.places.keys()

    def shifted(self, label: str, offset: int) -> str | None:
        """Return the label that is `offset` places after another, or None if that is off an end."""
        place = self.places[label] + offset
        if self.cyclic:
            place %= len(self.labels)
        return self.labels[place] if 0 <= place < len(self.labels) else None


def read_indices(model: Section) -> dict[str, Index]:
    """Read the indices of a [model] table, whose labels from files are already written out."""
    table = model.table("indices", _EXAMPLE)
    own = {name: _index(table, name) for name in table if not isinstance(table.values[name], str)}
    indices = {name: own.get(name) or _alias(table, name, own) for name in table}
    for name in table:
        if not NAME.fullmatch(name):
            raise table.error(name, "an index is named in letters, digits and _. Rename it.")
    for index in own.values():
        _check_labels(table, index, indices)
    return indices


def _index(table: Section, name: str) -> Index:
    if isinstance(table.values[name], list):
        return Index(name, _listed_labels(table, name))
    entry = table.table(name, "{ count = 10 }, or a list of labels")
    entry.allow("count", "labels", "cyclic")
    if ("count" in entry) == ("labels" in entry):
        raise entry.error(None, "needs one of count, labels and file. Give just one.")
    if "labels" in entry:
        return Index(name, _listed_labels(entry, "labels"), cyclic=entry.flag("cyclic"))
    labels = tuple(map(str, range(entry.integer("count", 1, 1, MAX_LABELS))))
    return Index(name, labels, counted=True, cyclic=entry.flag("cyclic"))


def _listed_labels(section: Section, key: str) -> tuple[str, ...]:
    labels = section.array(key)
    if not 0 < len(labels) <= MAX_LABELS:
        raise section.error(key, f"needs 1 to {MAX_LABELS:,} labels, not {len(labels):,}.")
    if not all(type(label) in (str, int) for label in labels):
        raise section.error(key, 'put each label in quotes, as in ["a", "b"].')
    return tuple(map(str, labels))


def _alias(table: Section, name: str, own: Mapping[str, Index]) -> Index:
    original = table.text(name)
    if original not in own:
        raise table.error(
            name, f"{original!r} is not an index with labels of its own. {suggest(original, own)}"
        )
    return replace(own[original], name=name)


def _check_labels(table: Section, index: Index, indices: Mapping[str, Index]) -> None:
    """Refuse a label that is repeated or unreadable, or that could be taken for a subscript."""
    for label, count in Counter(index.labels).items():
        subject = f"the label {label[:_SHOWN_LABEL]!r}"
        if count > 1:
            raise table.error(index.name, f"{subject} is repeated. Remove one.")
        readable = label.isprintable() and label == label.strip()
        if not (readable and 0 < len(label) <= _MAX_LABEL_LENGTH):
            raise table.error(
                index.name,
                f"{subject} is not 1 to {_MAX_LABEL_LENGTH} printable characters, with no space "
                "at either end. Change it.",
            )
        if unquoted(label) != label:
            raise table.error(index.name, f"{subject} has quotes of its own. Remove them.")
        if (match := SHIFTED.fullmatch(label)) and match[1] in indices:
            raise table.error(
                index.name,
                f"as a subscript, {subject} would mean the index {match[1]}. Rename that index.",
            )
