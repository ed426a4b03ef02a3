"""Reported names, arranged again as the arrays that their families are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Indices
from hpcva.problem.indices import Element, Indexing

ABSENT = -1  # the place of an element that a partial family lacks


class Axis(NamedTuple):
    """An index, or the groups. The labels of a counted index are integers."""

    name: str
    labels: Sequence[str] | Sequence[int]


class FamilyGrid(NamedTuple):
    """The elements of one family, among some names.

    Attributes:
        name: The family's, with what follows its subscript, as in "cases.sigma".
        axes: Its indices, and then the groups, if each has its own values.
        places: For each combination of labels, the place of its name, or `ABSENT`.
    """

    name: str
    axes: list[Axis]
    places: Indices


class Parts(NamedTuple):
    """The parts of a reported name, such as `cases[65+].sigma` or `beta[3][north]`."""

    element: Element
    suffix: str
    group: str

    @property
    def family(self) -> str:
        return self.element.family + self.suffix


def parts_of(name: str, indexing: Indexing) -> Parts | None:
    """Return the parts of a name, unless it belongs to no family. A label may hold brackets."""
    end = 0
    while end := name.find("]", end) + 1:
        if element := indexing.elements.get(name[:end]):
            before, _, rest = name[end:].partition("[")
            group, _, after = rest.rpartition("]")
            return Parts(element, before + after, group)
    return None


def family_grids(names: Sequence[str], indexing: Indexing) -> list[FamilyGrid]:
    """Return the grid of each family that has elements among some names."""
    members: dict[str, dict[int, Parts]] = {}
    groups: dict[str, int] = {}
    for place, name in enumerate(names):
        if parts := parts_of(name, indexing):
            members.setdefault(parts.family, {})[place] = parts
            if parts.group:
                groups.setdefault(parts.group, len(groups))
    return [_grid(family, by_place, indexing, groups) for family, by_place in members.items()]


def _grid(
    name: str, members: dict[int, Parts], indexing: Indexing, groups: dict[str, int]
) -> FamilyGrid:
    """Lay out one family. An element that the groups share stands in the place of each."""
    indices = indexing.families[next(iter(members.values())).element.family]
    axes = [Axis(index, typed_labels(indexing, index)) for index in indices]
    if any(parts.group for parts in members.values()):
        axes.append(Axis("group", list(groups)))
    numbers = [{label: at for at, label in enumerate(indexing.labels[index])} for index in indices]
    places = np.full([len(axis.labels) for axis in axes], ABSENT)
    for place, parts in members.items():
        cell = [at[label] for at, label in zip(numbers, parts.element.labels, strict=True)]
        if parts.group:
            cell.append(groups[parts.group])
        places[tuple(cell)] = place
    return FamilyGrid(name, axes, places)


def typed_labels(indexing: Indexing, index: str) -> Sequence[str] | Sequence[int]:
    labels = indexing.labels[index]
    return list(map(int, labels)) if index in indexing.counted else list(labels)


def joined(indexings: Sequence[Indexing]) -> Indexing:
    """Return the indices and families of several models as one, in which each has all its labels.

    A family that has other indices in a later model keeps those of the first.
    """
    labels: dict[str, tuple[str, ...]] = {}
    families: dict[str, tuple[str, ...]] = {}
    of_text: set[str] = set()
    for indexing in indexings:
        for index, own in indexing.labels.items():
            labels[index] = tuple(dict.fromkeys([*labels.get(index, ()), *own]))
        families = {**indexing.families, **families}
        of_text |= indexing.labels.keys() - indexing.counted
    return Indexing(labels, families, frozenset(labels.keys() - of_text))
