"""Indices, such as age bands or towns, and the families of names that they subscript.

A *family*, such as `S[age]`, has one *element* for each label, such as `S[65+]`. To the numerics an
element is a name like any other. Only readers and reports need to know of its family.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple


class Element(NamedTuple):
    """A name's family, and its label for each of that family's indices."""

    family: str
    labels: tuple[str, ...]


def element_name(family: str, labels: Sequence[str]) -> str:
    """Return the name by which an element is known and reported."""
    return f"{family}[{', '.join(labels)}]"


def family_of(name: str) -> str:
    """Return a name without any subscripts, or group: "k" for "k[65+]" and for "k[north]"."""
    return name.partition("[")[0].strip()


@dataclass(frozen=True)
class Indexing:
    """The indices of a model.

    Attributes:
        labels: Those of each index, in their order. A counted index has "0", "1" and so on.
        families: The indices of each family of states, unknowns, definitions, inputs or series.
        counted: The indices whose labels are numbers.
    """

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    families: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    counted: frozenset[str] = frozenset()

    @cached_property
    def elements(self) -> dict[str, Element]:
        """Every element, by its name. Within a family, the last index changes fastest."""
        return {
            element_name(family, labels): Element(family, labels)
            for family in self.families
            for labels in self._combinations(family)
        }

    def by_family(self, names: Iterable[str]) -> list[list[str]]:
        """Return some names in a list for each family. One that is no element has its own list."""
        lists: dict[str, list[str]] = {}
        for name in names:
            element = self.elements.get(name)
            lists.setdefault(element.family if element else name, []).append(name)
        return list(lists.values())

    def labels_of(self, name: str) -> dict[str, str]:
        """Return a name's label in each of its family's indices. A plain name has none."""
        if name not in self.elements:
            return {}
        family, labels = self.elements[name]
        return dict(zip(self.families[family], labels, strict=True))

    def _combinations(self, family: str) -> list[tuple[str, ...]]:
        return list(product(*(self.labels[index] for index in self.families[family])))
