"""The families of an input: the indices of each, and what a name with subscripts refers to."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise, product
from math import prod
from typing import NamedTuple

from hpcva.errors import suggest
from hpcva.formats.expressions import ExpressionError
from hpcva.formats.subscripts import split_subscripts, subscripts_of, unquoted
from hpcva.formats.tokens import NAME
from hpcva.formats.toml.indexed.indices import SHIFTED, Index
from hpcva.problem.indices import element_name, family_of

MAX_ELEMENTS = 50_000  # of one family
MAX_VALUES = 250_000  # of a family of parameters, or of a whole table: a matrix of 500 labels
_SUBSCRIPTED = re.compile(rf"\s*({NAME.pattern})\s*\[(.*)\](\.\w+)?\s*")
_MAX_PARTS = 16  # between the commas of one name, which are tried in every grouping

Labels = tuple[str, ...]
Binding = Mapping[str, str]  # the label that each of some indices has


class Shifted(NamedTuple):
    """A subscript that is an index, with a whole number added."""

    along: Index
    offset: int


@dataclass(frozen=True)
class Reference:
    """A family with its subscripts, each of which is a label or an index.

    Attributes:
        text: As it was written.
        family: The family's name.
        subscripts: One for each of the family's indices.
        suffix: What follows the brackets, as in the key "x[i].diffusion".
    """

    text: str
    family: str
    subscripts: tuple[str | Shifted, ...]
    suffix: str = ""

    @cached_property
    def indices(self) -> list[Index]:
        """The distinct indices among its subscripts."""
        return list(dict.fromkeys(s.along for s in self.subscripts if isinstance(s, Shifted)))

    def bindings(self, bound: Binding, most: int = MAX_ELEMENTS) -> Iterator[Binding]:
        """Yield every way to give labels to those of its indices that are not yet bound."""
        free = {index.name: index.labels for index in self.indices if index.name not in bound}
        if (count := prod(map(len, free.values()))) > most:
            raise ExpressionError(
                f"this makes {count:,} elements, and there is room for {most:,}. Use fewer labels, "
                "or write the term inside a sum, beside a table that lists the pairs."
            )
        for labels in product(*free.values()):
            yield {**bound, **dict(zip(free, labels, strict=True))}

    def labels(self, binding: Binding) -> Labels:
        return tuple([s if isinstance(s, str) else self.label(s, binding) for s in self.subscripts])

    def name(self, labels: Labels) -> str:
        return element_name(self.family, labels) + self.suffix

    def label(self, subscript: Shifted, binding: Binding) -> str:
        """Return the label of one subscript, and refuse one that is off an end of its index."""
        index, offset = subscript
        label = binding[index.name]
        shifted = index.shifted(label, offset) if offset else label
        if shifted is None:
            raise ExpressionError(
                f"{self.text} is off the end of {index.name}, where that is {label!r}. Give that "
                "element a key of its own, which overrides this one, or make the index cyclic."
            )
        return shifted


class Families:
    """The families that some names declare, as "S[age]" does.

    Attributes:
        indices: The model's indices, by name.
        shapes: The indices of each family.
    """

    def __init__(self, indices: Mapping[str, Index], declared: Iterable[str]) -> None:
        self.indices = indices
        written: dict[str, list[list[str]]] = {}
        for match in filter(None, map(_SUBSCRIPTED.fullmatch, declared)):
            written.setdefault(match[1], []).append(split_subscripts(match[2]))
        shapes = {family: self._shape(rows) for family, rows in written.items()}
        self.shapes = {family: shape for family, shape in shapes.items() if shape}

    def is_subscripted(self, text: str) -> bool:
        """Return whether a text is the name of a family, with subscripts."""
        match = _SUBSCRIPTED.fullmatch(text)
        return match is not None and match[1] in self.shapes

    def general(self, family: str) -> str:
        """Return a family's name with its own indices, such as C[age, other]."""
        return element_name(family, [index.name for index in self.shapes[family]])

    def refuse_bare(self, name: str) -> None:
        if name in self.shapes:
            raise ExpressionError(f"{name} needs its subscripts. Write it as {self.general(name)}.")

    def names(self, text: str) -> list[str]:
        """Return the names that a text stands for: all of a family's, or one."""
        self.refuse_bare(text)
        if "[" not in text:
            return [text]
        reference = self.reference(text)
        return [reference.name(reference.labels(binding)) for binding in reference.bindings({})]

    def reference(self, text: str) -> Reference:
        """Read a name with subscripts, and refuse those that do not suit its family."""
        match = _SUBSCRIPTED.fullmatch(text)
        if match is None or match[1] not in self.shapes:
            raise self._undeclared(text)
        family = match[1]
        parts = self._grouped(split_subscripts(match[2]), self.shapes[family])
        if len(parts) != len(self.shapes[family]):
            raise ExpressionError(
                f"{text} has the wrong number of subscripts. Write it as {self.general(family)}, "
                "with any label that holds a comma in quotes."
            )
        subscripts = (
            self._subscript(part, index, text)
            for part, index in zip(parts, self.shapes[family], strict=True)
        )
        return Reference(text, family, tuple(subscripts), match[3] or "")

    def _undeclared(self, text: str) -> ExpressionError:
        """Return the error for a name of no family, which may be for a misspelt subscript."""
        for part in subscripts_of(text):
            label = unquoted(part)
            if not (self._shifted(part) or any(label in x.places for x in self.indices.values())):
                hint = suggest(label, self.indices)
                return ExpressionError(f"in {text}, {label!r} is not an index or a label. {hint}")
        hint = suggest(family_of(text), self.shapes, "Add it to [parameters] or [unknowns].")
        return ExpressionError(f"no family {family_of(text)!r} is declared. {hint}")

    def _shifted(self, part: str) -> Shifted | None:
        match = SHIFTED.fullmatch(part.strip())
        if match is None or match[1] not in self.indices:
            return None
        return Shifted(self.indices[match[1]], int(match[2] + match[3]) if match[2] else 0)

    def _shape(self, rows: list[list[str]]) -> tuple[Index, ...] | None:
        """Return the indices of a family, given the subscripts with which it is declared.

        Where those are all labels, the index is the smallest that has them.
        """
        first = max(rows, key=lambda row: sum(self._shifted(part) is not None for part in row))
        shape = []
        for column in zip(first, *(row for row in rows if len(row) == len(first)), strict=True):
            named = [shifted.along for shifted in map(self._shifted, column) if shifted]
            labels = set(map(unquoted, column))
            fitting = [index for index in self.indices.values() if labels <= index.places.keys()]
            if not (named or fitting):
                return None
            shape.append(named[0] if named else min(fitting, key=lambda index: len(index.labels)))
        return tuple(shape)

    def _grouped(self, parts: list[str], shape: Sequence[Index]) -> list[str]:
        """Join again the parts of labels that hold commas, and are written with no quotes."""
        if not len(shape) < len(parts) <= _MAX_PARTS:
            return parts
        groupings = (
            [",".join(parts[start:stop]) for start, stop in pairwise([0, *cuts, len(parts)])]
            for cuts in combinations(range(1, len(parts)), len(shape) - 1)
        )
        fitting = [
            grouping
            for grouping in groupings
            if all(
                self._shifted(part) or unquoted(part) in index.places
                for part, index in zip(grouping, shape, strict=True)
            )
        ]
        return fitting[0] if len(fitting) == 1 else parts

    def _subscript(self, part: str, index: Index, text: str) -> str | Shifted:
        if shifted := self._shifted(part):
            if not shifted.along.is_like(index):
                raise ExpressionError(
                    f"in {text}, {shifted.along.name} stands where {index.name} belongs, and has "
                    f"other labels. Use {index.name}, or an index that is another name for it."
                )
            return shifted
        label = unquoted(part)
        if label not in index.places:
            hint = suggest(label, [index.name, *index.labels])
            raise ExpressionError(
                f"in {text}, {label!r} is not a label of {index.name}, or an index with perhaps a "
                f"whole number added. {hint}"
            )
        return label
