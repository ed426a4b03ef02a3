"""What the user keeps in files about indices, as keys of the input.

An index's labels become a list. A family's values become `{ values = { label = number } }`, nested
for several indices and then without the zeros. So a store needs no other file, and a change to any
label or value is named when it is resumed.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

from hpcva.errors import InputError, suggest
from hpcva.formats.subscripts import subscripts_of
from hpcva.formats.tables import TableOptions, TableReader
from hpcva.formats.tables.labels import label_of
from hpcva.formats.toml.data.index_labels import IndexLabels
from hpcva.formats.toml.data.sources import FILE_KEYS, data_options, table_options
from hpcva.formats.toml.expansion.group_tables import alike_labels
from hpcva.formats.toml.expansion.labelled_values import long_values, matrix_values
from hpcva.formats.toml.indexed.indices import read_indices
from hpcva.formats.toml.syntax.locations import locate
from hpcva.formats.toml.syntax.merging import with_value
from hpcva.formats.toml.syntax.section import Origin, Section
from hpcva.formats.toml.syntax.timeline import read_timeline

_TOTAL = re.compile(r"all|all ages|overall|(grand )?totals?|sum", re.IGNORECASE)
_NUMBER = re.compile(r"\d+")
_BAND = re.compile(r"\d+\D+\d+")  # as 5-9 is


def with_index_tables(document: Section) -> tuple[Section, list[str]]:
    """Return the document with the labels and the values that it names files for, and cautions."""
    cautions: list[str] = []
    indices = document.table("model").table("indices")
    for name in indices:
        if _names_file(indices.values[name]):
            entry = indices.table(name).allow("cyclic", *FILE_KEYS)
            source, labels = _read_labels(document, entry, name)
            cautions += _doubtful_labels(source, name, labels)
            cautions += _doubtful_order(document, source, name, labels)
            index = {"labels": labels, "cyclic": True} if entry.flag("cyclic") else labels
            # Whatever is said of these labels later on names their file.
            origins = {**document.origins, entry.path: Origin(source)}
            document = Section(with_value(document.values, entry.path, index), origins)
    for key, entry in list(_family_entries(document)):
        values, doubts = _read_values(document, key, entry)
        cautions += doubts
        written = with_value(document.values, entry.path, {"values": values})
        document = replace(document, values=written)
    return document, cautions


def _names_file(value: object) -> bool:
    return isinstance(value, Mapping) and isinstance(value.get("file"), str)


def _read_labels(document: Section, entry: Section, name: str) -> tuple[str, list[str]]:
    """Return a file's name, and the labels in an index's column in the order of their first rows.

    The data's own file is read as [data] says, unless the entry has keys of its own for that.
    """
    path = locate(entry, "file")
    data = document.table("data")
    if set(entry) <= {"file", "cyclic"} and "file" in data and locate(data, "file") == path:
        options = data_options(document, read_timeline(document.table("time")))
        reader = TableReader(path, [], [name], options)
    else:
        options = _options(document, entry)
        with _about(entry):
            reader = TableReader(path, [], [name], options)
    cells = dict.fromkeys(reader.column(name).cells)
    return reader.source, list(dict.fromkeys(label_of(cell) for cell in cells if cell))


def _doubtful_labels(source: str, name: str, labels: list[str]) -> Iterator[str]:
    """Yield a caution for each label that seems to be another's spelling, or the total of all."""
    for first, second in alike_labels(labels):
        yield (
            f"{source}: {first!r} and {second!r} are two labels of {name}. If they are one, spell "
            "them alike."
        )
    for label in filter(_TOTAL.fullmatch, labels):
        yield (
            f"{source}: {label!r} is a label of {name} like any other. If it is their total, "
            "choose the others with where."
        )


def _doubtful_order(document: Section, source: str, name: str, labels: list[str]) -> Iterator[str]:
    """Yield a caution if the model has neighbours, and bands such as 5-9 are out of their order.

    Plain numbers may be the codes of places, and are doubted only if they were sorted as text.
    """
    model = document.table("model")
    indices = model.table("indices")
    names = [name, *(alias for alias, value in indices.values.items() if value == name)]
    neighbour = rf"[\[,]\s*({'|'.join(map(re.escape, names))})\s*[+-]"
    are_amounts = any(map(_BAND.fullmatch, labels)) or labels == sorted(labels)
    if not (are_amounts and re.search(neighbour, str(model.values))):
        return
    numbered = [(int(x[0]), label) for label in labels if (x := _NUMBER.match(label))]
    falls = [(a, b) for (first, a), (second, b) in pairwise(numbered) if first > second]
    if 0 < len(falls) < len(numbered) - 1:
        yield (
            f"{source}: {falls[0][0]!r} comes before {falls[0][1]!r}, and {name} + 1 follows this "
            "order. Reorder the rows, or list the labels in [model.indices]."
        )


def _family_entries(document: Section) -> Iterator[tuple[str, Section]]:
    """Yield each entry that takes a family's values from a file, with the key of that family."""
    owners = [document.table("model"), document, document.table("steady_state")]
    owners += [entry for _, entry in document.table("group").tables()]
    truth = document.table("twin").table("truth")
    for table in (*(owner.table("parameters") for owner in owners), truth):
        for key, value in table.values.items():
            if not (isinstance(value, Mapping) and subscripts_of(key)):
                continue
            entry = table.table(key)
            if _names_file(value):
                yield key, entry
            elif table is truth:  # which may give each group its own
                yield from ((key, entry.table(g)) for g in value if _names_file(value[g]))


def _read_values(document: Section, key: str, entry: Section) -> tuple[dict[str, Any], list[str]]:
    """Return a family's values by label, from a long table or a matrix, and any cautions."""
    entry.allow("column", *FILE_KEYS)
    indices = _indices_of(document, key, entry)
    path = locate(entry, "file")
    options = _options(document, entry)
    if "column" in entry:
        column = entry.text("column")
        with _about(entry):
            return long_values(path, options, indices, column)
    if len(indices) != 2 or "where" in entry:
        raise entry.error(
            "column",
            "is missing. Name the column of the values. Only a matrix has none, and that has two "
            "indices and no where.",
        )
    with _about(entry):
        return matrix_values(path, options, *indices)


def _indices_of(document: Section, key: str, entry: Section) -> list[IndexLabels]:
    """Return the indices in a key such as C[age, other], each with its labels."""
    indices = read_indices(document.table("model"))
    names = subscripts_of(key)
    for name in names:
        if name not in indices or names.count(name) > 1:
            hint = suggest(name, [other for other in indices if other not in names])
            raise entry.error(
                None,
                f"a file gives a whole family, so each subscript must be an index, and none may "
                f"come twice. Replace {name!r}. {hint}",
            )
    return [IndexLabels.declared_in(document, name, indices[name].labels) for name in names]


def _options(document: Section, entry: Section) -> TableOptions:
    return table_options(entry, read_timeline(document.table("time")), timed=False)


@contextmanager
def _about(entry: Section) -> Iterator[None]:
    """Name an entry in the errors of its file, whose remedies are its own keys and not [data]'s."""
    try:
        yield
    except InputError as error:
        raise entry.error(None, str(error).replace("[data] ", "the entry's ")) from None
