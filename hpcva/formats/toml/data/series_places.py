"""Where each series is in the data: `cases[65+]` is in the column `cases`, in its label's rows."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hpcva.formats.tables import Label, Where
from hpcva.formats.text import fold
from hpcva.problem.indices import Indexing, family_of


@dataclass(frozen=True)
class SeriesPlace:
    """The cells of one measurement or input.

    Attributes:
        column: The column of its values.
        conditions: Those on its rows, apart from its labels.
        labels: For an element, the label that its rows have in each column of labels.
        indices: The index whose labels each of those columns holds.
    """

    column: str
    conditions: Where = field(default_factory=dict)
    labels: Mapping[str, Label] = field(default_factory=dict)
    indices: Mapping[str, str] = field(default_factory=dict)

    @property
    def where(self) -> Where:
        return {**self.conditions, **self.labels}

    @property
    def block(self) -> tuple[str, str]:
        """A key that is equal for the series whose cells differ in their labels alone."""
        return self.column, str(self.conditions)

    def chooses_by(self, column: str) -> bool:
        """Return whether a column has a say in which rows are read, however it is spelt."""
        return fold(column) in map(fold, self.where)

    def with_label(self, column: str, index: str, label: str) -> "SeriesPlace":
        """Return the place whose rows have an index's label in a column, just as it is written."""
        return replace(
            self,
            conditions={key: texts for key, texts in self.conditions.items() if key != column},
            labels={**self.labels, column: Label(label)},
            indices={**self.indices, column: index},
        )


def with_labels(
    indexing: Indexing, stated: Mapping[str, SeriesPlace], present: Mapping[str, str]
) -> dict[str, SeriesPlace]:
    """Return the places that the input states, with each element's narrowed to its labels' rows.

    An index's labels are in the column that is named after it. That is needed wherever elements
    would otherwise read the same cells, and is used wherever it is `present`, with the spelling
    given there. Another column takes its part if a condition follows the label, as
    `where = { band = "{age}" }` does.
    """
    own_labels = {name: indexing.labels_of(name) for name in stated}
    in_block = defaultdict(set)
    pairings = defaultdict(set)  # of an index's label with the texts that a column must have
    for name, place in stated.items():
        family = family_of(name)
        for index, label in own_labels[name].items():
            in_block[family, place.block, index].add(label)
            for column, texts in place.conditions.items():
                pairings[family, index, column].add((label, *texts))
    followed = {key for key, pairs in pairings.items() if _follows(pairs)}
    places = dict(stated)
    for name, place in stated.items():
        family = family_of(name)
        for index, label in own_labels[name].items():
            columns = [key for key in place.conditions if (family, index, key) in followed]
            named = index in present or len(in_block[family, place.block, index]) > 1
            if named and not columns and not place.chooses_by(index):
                columns = [present.get(index, index)]
            for column in columns:
                places[name] = places[name].with_label(column, index, label)
    return places


def _follows(pairings: set[tuple[str, ...]]) -> bool:
    """Return whether several labels are each paired with their own text, and with no other."""
    return len(pairings) > 1 and all(texts == [label] for label, *texts in pairings)
