"""Which keys of a table speak of each element, and in what order they override one another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from hpcva.errors import suggest
from hpcva.formats.toml.indexed.families import (
    MAX_ELEMENTS,
    MAX_VALUES,
    Binding,
    Families,
    Labels,
    Reference,
    Shifted,
)
from hpcva.formats.toml.indexed.indices import Index
from hpcva.formats.toml.indexed.keys import blaming
from hpcva.formats.toml.syntax.section import Section

Sparse = Mapping[str, Mapping[Labels, None]]  # each sparse family's entries, in order


class Layer(NamedTuple):
    """What a key says of one element.

    Attributes:
        section: The table that has the key.
        key: The key as it was written.
        value: What it gives the element.
        binding: The labels that the key's indices have for the element.
        fixed: Which of the key's subscripts are labels.
    """

    section: Section
    key: str
    value: Any
    binding: Binding
    fixed: tuple[bool, ...] = ()

    def rivals(self, other: "Layer") -> bool:
        """Return whether neither key is the more special, as of a row's and a column's."""
        return len(self.binding) == len(other.binding) > 0 and self.fixed != other.fixed

    def field(self, name: str) -> "Layer":
        inner = Section(self.value, self.section.origins, (*self.section.path, self.key))
        return Layer(inner, name, self.value[name], self.binding, self.fixed)


def references_in(table: Section, families: Families) -> dict[str, Reference]:
    """Return what each key refers to, if it has subscripts."""
    references = {}
    for key in filter(families.is_subscripted, table.values):
        with blaming(table, key):
            references[key] = families.reference(key)
    return references


def sparse_families(tables: Iterable[Section], families: Families) -> Sparse:
    """Return the entries of each family that is given by `values` over several indices.

    An element that another key names is an entry too, since it may be unknown or not zero there.
    """
    keys = [
        (table, key, reference)
        for table in tables
        for key, reference in references_in(table, families).items()
        if key in table
    ]
    sparse: dict[str, dict[Labels, None]] = {
        reference.family: {}
        for table, key, reference in keys
        if _has_values(table, key) and len(reference.indices) > 1
    }
    for table, key, reference in keys:
        if reference.family not in sparse:
            continue
        bindings: Iterable[Binding]
        if _has_values(table, key):
            labelled = _values_by_label(table, key, reference).items()
            bindings = (_binding(reference, labels) for labels, value in labelled if value != 0)
        else:
            bindings = reference.bindings({}, MAX_VALUES)
        with blaming(table, key):
            sparse[reference.family].update(dict.fromkeys(map(reference.labels, bindings)))
    return sparse


def layers_of(
    table: Section, families: Families, sparse: Sparse, bound: Binding | None = None
) -> dict[str, list[Layer]]:
    """Return the layers of each name in a table, the last of which overrides the others.

    A key overrides those with more indices, and earlier ones of its own form. A family's elements
    are in the order of its labels. The keys inside an entry may use that entry's `bound` indices.
    """
    references = references_in(table, families)
    layers: dict[str, list[Layer]] = {}
    owners: dict[str, Labels] = {}
    for key in _general_first(table, references):
        if key not in references:
            layers[key] = [Layer(table, key, table.values[key], bound or {})]
            continue
        reference = references[key]
        if bound is None and any(isinstance(s, Shifted) and s.offset for s in reference.subscripts):
            raise table.error(key, "a key's index has nothing added. Put that in the expression.")
        fixed = tuple(isinstance(subscript, str) for subscript in reference.subscripts)
        with blaming(table, key):
            for binding, value in _values(table, key, reference, sparse, bound or {}):
                labels = reference.labels(binding)
                name = reference.name(labels)
                if owners.setdefault(name, labels) != labels:
                    raise table.error(key, f"two elements are called {name}. Change a label.")
                layers.setdefault(name, []).append(Layer(table, key, value, binding, fixed))
        if len(layers) > MAX_VALUES:
            raise table.error(key, f"the table has over {MAX_VALUES:,} names. Use fewer labels.")
    return layers


def with_patterns(
    table: Section, layers: dict[str, list[Layer]], is_element: Callable[[str], bool]
) -> dict[str, list[Layer]]:
    """Return the layers of a table that may have glob patterns, which come first.

    A pattern overrides the keys of families before it, but not the key of one element.
    """
    patterns = {key: each for key, each in layers.items() if not is_element(key)}
    order = {key: place for place, key in enumerate(table.values)}
    elements = {}
    for name in filter(is_element, layers):
        general = [layer for layer in layers[name] if layer.binding]
        own = [layer for layer in layers[name] if not layer.binding]
        last = max((order[layer.key] for layer in general), default=len(order))
        later = [key for key in patterns if order[key] > last and key in table]
        matching = [patterns[key][0] for key in later if fnmatchcase(name, key)]
        elements[name] = [*general, *matching, *own]
    return patterns | elements


def _general_first(table: Section, references: Mapping[str, Reference]) -> list[str]:
    """Return the keys in their order, but with each family's together, from general to special."""
    families: dict[str, list[str]] = {}
    for key in table.values:
        family = f"{references[key].family}[]" if key in references else key
        families.setdefault(family, []).append(key)
    return [
        key
        for keys in families.values()
        for key in sorted(keys, key=lambda x: -len(references[x].indices) if x in references else 0)
    ]


def _has_values(table: Section, key: str) -> bool:
    """Return whether an entry gives numbers by label. An event's `values` are something else."""
    entry = table.values[key]
    is_value = table.path[-1] in ("parameters", "truth", "initial")
    return is_value and isinstance(entry, Mapping) and "values" in entry


def _binding(reference: Reference, labels: Labels) -> Binding:
    return {index.name: label for index, label in zip(reference.indices, labels, strict=True)}


def _values(
    table: Section, key: str, reference: Reference, sparse: Sparse, bound: Binding
) -> Iterator[tuple[Binding, Any]]:
    """Yield the binding and the value of each element. None stands for a value that is missing."""
    if not _has_values(table, key):
        most = MAX_VALUES if table.path[-1] == "parameters" else MAX_ELEMENTS
        yield from ((binding, table.values[key]) for binding in reference.bindings(bound, most))
        return
    values = _values_by_label(table, key, reference)
    if reference.family not in sparse:
        for binding in reference.bindings({}):
            yield binding, values.get(tuple(binding.values()))
        return
    for labels in sparse[reference.family]:
        pairs = zip(reference.subscripts, labels, strict=True)
        binding = {s.along.name: label for s, label in pairs if isinstance(s, Shifted)}
        if reference.labels(binding) == labels:
            yield binding, values.get(tuple(binding.values()), 0)


def _values_by_label(table: Section, key: str, reference: Reference) -> dict[Labels, Any]:
    """Read `values`, which has a level of tables for each index of the key."""
    if not reference.indices:
        raise table.error(key, "is one element, so it has no values by label. Give a number.")
    return dict(_nested(table.table(key).allow("values").table("values"), reference.indices))


def _nested(section: Section, indices: Sequence[Index]) -> Iterator[tuple[Labels, Any]]:
    index, *inner = indices
    for label in section:
        if label not in index.places:
            hint = suggest(label, index.labels)
            raise section.error(label, f"is not a label of {index.name}. {hint}")
        if inner:
            row = section.table(label, f'{{ "{inner[0].labels[0]}" = 1 }}')
            yield from (((label, *labels), value) for labels, value in _nested(row, inner))
        else:
            value = section.values[label]
            yield (label,), value if isinstance(value, str) else section.number(label)
