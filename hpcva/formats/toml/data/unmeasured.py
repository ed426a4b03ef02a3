"""The elements of a family that are not measured, and the unknowns that only they would have used.

Both are dropped in the document, by `false`, so that no later step meets a series with no values.
"""

from collections.abc import Iterable

from hpcva.formats.toml.data.data_file import DataFile
from hpcva.formats.toml.data.label_checks import typed_name
from hpcva.formats.toml.expansion.elements import Elements
from hpcva.formats.toml.model.problem import used_names
from hpcva.formats.toml.syntax.merging import with_changes
from hpcva.formats.toml.syntax.section import Section
from hpcva.problem.indices import Indexing


def blank_elements(file: DataFile) -> list[str]:
    """Return the measured elements whose rows are all blank, unless all their family's are.

    An element that has no rows at all is not among them, but is refused.
    """
    elements = file.problem.model.indexing.elements
    places = {name: place for name, place in file.measured.items() if name in elements}
    blank = [name for name, at in places.items() if not file.reader.has_values(at.column, at.where)]
    measured = {elements[name].family for name in places.keys() - blank}
    with_rows = [name for name in blank if file.reader.count(places[name].where)]
    return [name for name in with_rows if elements[name].family in measured]


def idle_unknowns(document: Elements) -> list[str]:
    """Return the elements of unknowns that nothing uses, if some measurements' are dropped."""
    elements = document.indexing.elements
    entries = document.table("measurements")
    if all(name in entries for name in entries.values.keys() & elements.keys()):
        return []
    used = used_names(document)
    families = {elements[name].family for name in used & elements.keys()}
    unused = [name for name in document.table("unknowns") if name not in used]
    return [name for name in unused if name in elements and elements[name].family in families]


def without(document: Section, table: str, names: Iterable[str], indexing: Indexing) -> Section:
    """Return the document without these elements of one of its tables."""
    dropped = {typed_name(indexing, name): False for name in names}
    return with_changes(document, [((table,), dropped)], document.origin())
