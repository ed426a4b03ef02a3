"""The labels of an index in a table of events. Each element of a family has its own rows."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from hpcva.arrays import Mask
from hpcva.formats.subscripts import quoted, subscripts_of
from hpcva.formats.tables import Table, TableReader
from hpcva.formats.tables.labels import label_of
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.sources import multiplicities, read_where, refuse_rows
from hpcva.formats.toml.indexed.indices import read_indices
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.indices import element_name, family_of


class EventLabels:
    """The columns of an event's table that are named after indices, in the `rows` of its events.

    Attributes:
        codes: For each row, a number that stands for its labels in the event's own indices.
    """

    def __init__(
        self, document: Section, entry: Section, reader: TableReader, table: Table, rows: Mask
    ) -> None:
        indices = read_indices(document.table("model"))
        key = entry.path[-1].strip()
        self._family = family_of(key)
        self._subscripts = subscripts_of(key) if key.endswith("]") else []
        cells = {
            name: list(map(label_of, reader.texts(reader.present[name], table.lines)))
            for name in indices
            if name in reader.present and (name in self._subscripts or reader.present[name] == name)
        }
        self._own = {name: indices[name] for name in self._subscripts if name in indices}
        if lacking := [name for name in self._own if name not in cells]:
            raise entry.error(
                None,
                f"{table.source} has no column {lacking[0]!r} that says whose each row is. Name "
                "one so. If each row is for all labels, take the index out of the event's name.",
            )
        self.codes = np.zeros(len(rows), dtype=np.int64)
        for name, index in self._own.items():
            column = reader.column(reader.present[name])
            IndexLabels.declared_in(document, name, index.labels).refuse_strays(
                column,
                "Correct it, add it there, or choose the other rows with where.",
                among=np.isin(column.lines, table.lines[rows]),
            )
            places = np.array([index.places.get(label, 0) for label in cells[name]], dtype=np.int64)
            self.codes = self.codes * len(index.labels) + places
        others = cells.keys() - self._own.keys() - read_where(entry).keys()
        self._refuse_shared_times(table, rows, {name: cells[name] for name in sorted(others)})

    def elements(self, name: str, rows: Mask) -> Iterator[tuple[str, Mask]]:
        """Yield the key and the rows of each element, or of the whole entry if it has no labels."""
        if not self._own:
            yield name, rows
            return
        for code, labels in enumerate(product(*(index.labels for index in self._own.values()))):
            own = dict(zip(self._own, map(quoted, labels), strict=True))
            subscripts = [own.get(part, part) for part in self._subscripts]
            yield element_name(self._family, subscripts), rows & (self.codes == code)

    def _refuse_shared_times(
        self, table: Table, rows: Mask, cells: Mapping[str, list[str]]
    ) -> None:
        """Refuse events that would happen once for each label of an index which they lack."""
        moments = (table.groups[rows], table.times[rows].astype(float), self.codes[rows])
        for name, labels in cells.items():
            _, own = np.unique(np.array(labels)[rows], return_inverse=True)
            shared = np.zeros_like(rows)
            shared[rows] = multiplicities(*moments) > multiplicities(*moments, own)
            refuse_rows(
                table,
                shared,
                f"the event {self._family!r} has rows of several labels of {name} at this time, "
                f"and would happen for each. Give it the index, as in {self._family}[{name}]; or "
                "choose one label with where.",
            )
