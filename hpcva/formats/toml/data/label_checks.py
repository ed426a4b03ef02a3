"""The labels in the data, held against those of the indices."""

from collections import defaultdict

import numpy as np

from hpcva.formats.subscripts import quoted
from hpcva.formats.tables.cells import quote
from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.series_places import SeriesPlace
from hpcva.problem.indices import Indexing, element_name, family_of


def check_labels(file: DataFile) -> None:
    """Refuse a label that the data have and their index lacks, or the other way round."""
    indexing = file.problem.model.indexing
    _refuse_shared_cells(file)
    _refuse_strays(file)
    for name, place in file.inputs.items():
        _refuse_lacking(file, place, f"Add the rows of the input {name}.")
    for name, place in file.measured.items():
        if place.labels:
            remedy = (
                "Add its rows, with blank values if it was not measured; or write "
                f'"{typed_name(indexing, name)}" = false in [measurements].'
            )
            _refuse_lacking(file, place, remedy)


def blank_elements(file: DataFile) -> dict[str, int]:
    """Count by its key the rows of each measured element that is all blank, unless its family is.

    An element that has no rows at all is not among them, but is refused.
    """
    indexing = file.problem.model.indexing
    elements = indexing.elements
    places = {name: place for name, place in file.measured.items() if name in elements}
    blank = [name for name, at in places.items() if not file.reader.has_values(at.column, at.where)]
    measured = {elements[name].family for name in places.keys() - blank}
    rows = {x: file.reader.count(places[x].where) for x in blank if elements[x].family in measured}
    return {typed_name(indexing, name): count for name, count in rows.items() if count}


def typed_name(indexing: Indexing, name: str) -> str:
    """Return a name as an input has it, with any text labels in quotes."""
    if name not in indexing.elements:
        return name
    family, labels = indexing.elements[name]
    pairs = zip(indexing.families[family], labels, strict=True)
    typed = [label if index in indexing.counted else quoted(label) for index, label in pairs]
    return element_name(family, typed)


def _refuse_shared_cells(file: DataFile) -> None:
    """Refuse two elements of a family that would both be fitted to the same values."""
    readers: dict[tuple[str, str, str], str] = {}
    for name, place in file.measured.items():
        first = readers.setdefault((family_of(name), place.column, str(place.where)), name)
        if first != name and name in file.problem.model.indexing.elements:
            raise (
                file.document.table("measurements")
                .table(name)
                .error(
                    "where",
                    f"this picks the same rows as for {first}. Each label has its own rows without "
                    "it. To read only some labels, list them in [data] where.",
                )
            )


def _refuse_strays(file: DataFile) -> None:
    """Refuse a family's value whose label is not its index's, unless a `where` asks for that."""
    indexing = file.problem.model.indexing
    asking = defaultdict(list)
    blocks = {}
    for place in (*file.measured.values(), *file.inputs.values()):
        for column in place.where:
            asking[place.column, column].append(place.where)
        for column in place.labels:
            blocks[place.block, column] = place
    for (_, column), place in blocks.items():
        cells = file.reader.column(column, place.conditions)
        unread = file.reader.unpicked(place.column, asking[place.column, column])
        index = place.indices[column]
        IndexLabels.declared_in(file.document, index, indexing.labels[index]).refuse_strays(
            cells,
            f"Correct it, add it there, or list the labels to read in [data] where.{column}.",
            among=np.isin(cells.lines, unread) & ~cells.blank,
        )


def _refuse_lacking(file: DataFile, place: SeriesPlace, remedy: str) -> None:
    """Refuse an element that has no rows at all, not even blank ones."""
    where = dict(place.conditions)
    rows = f"row of {quote(place.column)}"
    for column, label in place.labels.items():
        where[column] = label
        if not file.reader.count(where):
            index = IndexLabels.declared_in(file.document, place.indices[column], [label])
            index.refuse_lacking(file.reader.source, (), rows, remedy)
        rows += f" and {quote(label)}"
