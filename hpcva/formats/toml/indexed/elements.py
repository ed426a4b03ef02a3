"""A document with each family written out, so that its readers see only ordinary names.

    "S[i]" = "-k * S[i + 1]"    becomes    "S[0]" = "- k * S[1]", "S[1]" = "- k * S[2]", ...

The document as it was written is the one that is changed, stored and compared.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hpcva.formats.subscripts import spelling
from hpcva.formats.toml.indexed import keys
from hpcva.formats.toml.indexed.constants import Constants
from hpcva.formats.toml.indexed.entries import Entries
from hpcva.formats.toml.indexed.families import Families, Labels
from hpcva.formats.toml.indexed.indices import read_indices
from hpcva.formats.toml.indexed.keys import blaming, tables_at
from hpcva.formats.toml.indexed.layers import (
    Layer,
    layers_of,
    sparse_families,
    with_patterns,
)
from hpcva.formats.toml.indexed.templates import Templates
from hpcva.formats.toml.syntax.merging import with_value
from hpcva.formats.toml.syntax.section import Key, Section
from hpcva.problem.indices import Indexing, family_of
from hpcva.problem.model import TIME

_Layers = dict[Key, dict[str, list[Layer]]]  # by table and name


@dataclass(frozen=True)
class Elements(Section):
    """A document whose families are written out.

    Attributes:
        indexing: Its indices, and the families of all but its parameters.
        constants: The parameters in which some of its numbers were written.
        idle: The elements of unknown families that are left out, as nothing uses them, unless
            that is because their label is not measured.
    """

    indexing: Indexing = field(default_factory=Indexing)
    constants: frozenset[str] = frozenset()
    idle: tuple[str, ...] = ()

    def cautions(self) -> Iterator[str]:
        if self.idle:
            others = f" ({len(self.idle):,} such elements in all)" if self.idle[1:] else ""
            yield (
                f"No expression uses {self.idle[0]}, so it is not estimated{others}. If that is "
                "meant, set it to false in [unknowns]."
            )


def with_elements(document: Section) -> Elements:
    """Return a document with its families written out, unless they already are."""
    if isinstance(document, Elements):
        return document
    if (families := _read_families(document)) is None:
        return Elements(document.values, document.origins)
    _check_keys(document, families)
    values = (*keys.PARAMETERS, *keys.OF_GROUPS, *keys.OTHER_VALUES, ("unknowns",))
    sparse = sparse_families(tables_at(document, *values), families)
    layers = {t.path: layers_of(t, families, sparse) for t in tables_at(document, *keys.TABLES)}
    for table in tables_at(document, *keys.PATTERNS):
        layers[table.path] = with_patterns(table, layers[table.path], families.is_subscripted)
    _fix_given_elements(layers)

    parameters: dict[str, Any] = {}
    constants = Constants(parameters, _unsettled(document, layers))
    templates = Templates(families, sparse)
    entries = Entries(families, templates, constants)
    written = dict(document.values)
    for path, by_name in layers.items():
        table_values = {name: entries.entry(path, name, each) for name, each in by_name.items()}
        written = with_value(written, path, table_values)
        if path in keys.PARAMETERS:
            parameters |= table_values
    for path, names in _lists(document, families):
        written = with_value(written, path, names)
    indexing = _indexing(document, families)
    origins = {**document.origins, **entries.origins}
    elements = Elements(written, origins, indexing=indexing, constants=constants.used)
    _fill_in_series(elements)
    return _without(elements, list(_idle_unknowns(elements, layers, templates.mentioned)))


def read_indexing(document: Section) -> Indexing:
    """Return an input's indices and families, without the cost of writing those out."""
    families = _read_families(document)
    return _indexing(document, families) if families else Indexing()


def _read_families(document: Section) -> Families | None:
    """Return an input's families, or None if its model has no indices."""
    if not any("indices" in model for model in tables_at(document, ("model",))):
        return None
    return Families(read_indices(document.table("model")), _declared(document))


def _declared(document: Section, *tables: Key) -> Iterator[str]:
    """Yield the keys of some tables, by default all that declare names, with inputs and ends."""
    for table in tables_at(document, *(tables or keys.DECLARING)):
        yield from table
    yield from document.table("model").texts("inputs")
    for flow in tables_at(document, ("model", "flows", keys.EACH)):
        yield from (flow.text(key) for key in keys.ENDS if key in flow)


def _check_keys(document: Section, families: Families) -> None:
    """Refuse a name that is an index too, and a key that is not written as its family is."""
    model = document.table("model")
    quantities = _declared(document, *keys.OF_MODEL, *keys.PARAMETERS, *keys.OF_GROUPS)
    names = {TIME, "pi", *(family_of(name) for name in quantities)}
    for name in families.indices:
        if name in names:
            raise model.table("indices").error(
                name, "is also a name in the model's expressions. Rename one of the two."
            )
    own_names = {table.path for table in tables_at(document, *keys.OWN_NAMES)}
    patterns = {table.path for table in tables_at(document, *keys.PATTERNS)}
    for table in tables_at(document, *keys.TABLES):
        of_series = table.path in own_names or table.path[-1] in ("noise", "completeness_sd")
        for key in () if of_series else table:
            with blaming(table, key):
                families.refuse_bare(key)
                if "[" in key and table.path not in patterns:
                    families.reference(key)


def _fix_given_elements(layers: _Layers) -> None:
    """Take from an unknown family those of its elements that [parameters] gives one by one.

    Values for all the elements are those to simulate with, as a plain unknown's value is. An
    element that is known has that value in a twin too, unless the truth has a key for it alone.
    """
    given = _set_in(layers.get(("parameters",), {}))
    unknowns = layers.get(("unknowns",), {})
    truth = layers.get(("twin", "truth"), {})
    members = [name for name, each in unknowns.items() if each[0].binding]
    partly_given = {family_of(name) for name in members if name not in given}
    for name in given.intersection(members):
        last = unknowns[name][-1]
        if last.value is False or (last.binding and family_of(name) in partly_given):
            del unknowns[name]
            if name in truth and truth[name][-1].binding:
                del truth[name]


def _unsettled(document: Section, layers: _Layers) -> set[str]:
    """Return the names that have no one known value."""
    tables = tables_at(document, ("unknowns",), *keys.OF_GROUPS)
    return {name for table in tables for name in _set_in(layers[table.path])}


def _set_in(layers: Mapping[str, list[Layer]]) -> set[str]:
    """Return the names of a table, apart from those that false drops."""
    return {name for name, each in layers.items() if each[-1].value is not False}


def _lists(document: Section, families: Families) -> Iterator[tuple[Key, list[str]]]:
    """Yield each list of names, with every element of the families in it."""
    for *path, key in keys.LISTS:
        for table in tables_at(document, tuple(path)):
            names = []
            for text in table.texts(key) if key in table else ():
                with blaming(table, key):
                    names += families.names(text)
            if names:
                yield (*path, key), names


def _indexing(document: Section, families: Families) -> Indexing:
    declared = _declared(document, *keys.OF_MODEL, *keys.SERIES)
    names = (family_of(name) for name in declared if families.is_subscripted(name))
    indices = families.indices.values()
    return Indexing(
        labels={index.name: index.labels for index in indices},
        families={name: tuple(index.name for index in families.shapes[name]) for name in names},
        counted=frozenset(index.name for index in indices if index.counted),
    )


def _idle_unknowns(
    elements: Elements, layers: _Layers, mentioned: Mapping[str, Collection[Labels]]
) -> Iterator[str]:
    """Yield the elements of an unknown family that nothing uses, if others of it are used.

    Such is the share that is reported of a series which is dropped.
    """
    series = elements.table("measurements")
    for name, each in layers.get(("unknowns",), {}).items():
        element = elements.indexing.elements.get(name)
        if element and each[-1].binding and name not in series:
            used = mentioned.get(element.family)
            if used and element.labels not in used:
                yield name


def _without(elements: Elements, idle: list[str]) -> Elements:
    """Return a document without some unknowns, and without all that it says of them."""
    values = elements.values
    for table in tables_at(elements, *keys.OF_UNKNOWNS) if idle else ():
        values = with_value(values, table.path, table.without(*idle))
    series = elements.table("measurements")
    by_name = elements.indexing.elements
    unmeasured = {by_name[x].labels for x in series.values if x in by_name and x not in series}
    unexplained = [name for name in idle if by_name[name].labels not in unmeasured]
    return replace(elements, values=values, idle=tuple(unexplained))


def _fill_in_series(elements: Elements) -> None:
    """By default, an element of a series measures its namesake, in the column of its family."""
    for table in tables_at(elements, *keys.SERIES):
        for name, entry in table.values.items():
            if isinstance(entry, dict) and (element := elements.indexing.elements.get(name)):
                entry.setdefault("of", spelling(*element))
                entry.setdefault("column", element.family)
