"""Expressions with indices, which are read once and then written out for each element.

For i = 0 on a ring of three, "x[i - 1] + i * sum(j, x[j])" becomes
"x[2] + (0) * ((x[0]) + (x[1]) + (x[2]))". A sum leaves out the terms that a sparse table makes
zero, so it costs only as much as the table has entries.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from hpcva.errors import suggest
from hpcva.formats.expressions import Expanded, ExpressionError, tokens_of
from hpcva.formats.subscripts import spelling
from hpcva.formats.tokens import is_name
from hpcva.formats.toml.indexed.families import Binding, Families, Labels, Reference, Shifted
from hpcva.formats.toml.indexed.indices import Index

MAX_TERMS = 300_000  # of all sums together
_MAX_NESTING = 64  # of brackets, which is more than the parser takes
_ZERO = "(0)"
_SIGNS = ("+", "-")
_POWERS = ("**", "^")
_OPERATORS = ("*", "/", *_POWERS, *_SIGNS)


@dataclass(frozen=True)
class _Sum:
    """A sum over an index. A term is zero unless one of the `factors` has an entry for it."""

    index: Index
    body: list["_Part"]
    factors: list["_Factor"] | None


_Part = str | Index | Reference | _Sum | list["_Part"]  # a list is what round brackets hold


@dataclass(frozen=True)
class _Factor:
    """A sparse table with these `entries`, whose subscript at one `place` is summed over."""

    reference: Reference
    place: int
    entries: Collection[Labels]

    def labels(self, binding: Binding) -> list[str]:
        """Return the labels at `place` of the entries that have the other subscripts."""
        others = [
            s if isinstance(s, str) else self.reference.label(s, binding)
            for place, s in enumerate(self.reference.subscripts)
            if place != self.place
        ]
        return self._rows.get(tuple(others), [])

    @cached_property
    def _rows(self) -> dict[Labels, list[str]]:
        rows: dict[Labels, list[str]] = {}
        for labels in self.entries:
            others = labels[: self.place] + labels[self.place + 1 :]
            rows.setdefault(others, []).append(labels[self.place])
        return rows


class Templates:
    """A writer of one input's expressions. The `sparse` families are zero but for some entries.

    The elements that any expression has `mentioned` are gathered by family.
    """

    def __init__(self, families: Families, sparse: Mapping[str, Collection[Labels]]) -> None:
        self._families = families
        self._sparse = sparse
        self._read: dict[tuple[str, ...], list[_Part]] = {}
        self._terms = 0
        self.mentioned: dict[str, set[Labels]] = defaultdict(set)

    def written_out(self, text: str, binding: Binding) -> Expanded:
        """Return an expression with labels for its indices, and with its sums term by term."""
        key = (text, *binding)
        if key not in self._read:
            self._read[key] = self._parts(tokens_of(text)[::-1], set(binding), depth=0)
        return Expanded(self._text(self._read[key], binding))

    def _parts(self, tokens: list[str], bound: set[str], depth: int) -> list[_Part]:
        """Take tokens from the end of a reversed list, up to the bracket that closes this depth."""
        if depth > _MAX_NESTING:
            raise ExpressionError("it nests too deep. Flatten it.")
        parts: list[_Part] = []
        while tokens:
            token = tokens.pop()
            called = tokens[-1:] == ["("]
            if token == ")" and depth:
                return parts
            if token == "(":
                parts.append(self._parts(tokens, bound, depth + 1))
            elif token == "sum" and called:
                parts.append(self._sum(tokens, bound, depth + 1))
            else:
                parts.append(self._operand(token, bound, called) if is_name(token) else token)
        if depth:
            raise ExpressionError("a bracket is not closed. Add ')'.")
        return parts

    def _sum(self, tokens: list[str], bound: set[str], depth: int) -> _Sum:
        indices = self._families.indices
        if tokens[-3:-2] != [","]:
            raise ExpressionError("sum takes an index and an expression, as in sum(j, x[j]).")
        name = tokens[-2]
        del tokens[-3:]
        if name not in indices:
            raise ExpressionError(f"{name!r} is not an index to sum over. {suggest(name, indices)}")
        if name in bound:
            raise ExpressionError(
                f"{name} already has a label here, so it cannot be summed over. Sum over a second "
                f'name for it, such as {name}2 = "{name}" in [model.indices].'
            )
        body = self._parts(tokens, bound | {name}, depth)
        if "," in body:
            raise ExpressionError("sum takes one index. For two, write sum(i, sum(j, x[i, j])).")
        return _Sum(indices[name], body, self._sparse_factors(body, indices[name], bound))

    def _operand(self, token: str, bound: set[str], called: bool) -> _Part:
        """Return what a name stands for: some element, a counted index, or just itself."""
        if token.endswith("]"):
            reference = self._families.reference(token)
            require_bound(reference.indices, bound)
            return reference
        if called:
            return token
        self._families.refuse_bare(token)
        if (index := self._families.indices.get(token)) is None:
            return token
        require_bound([index], bound)
        if not index.counted:
            raise ExpressionError(
                f"the labels of {token} are texts, and only a counted index is a number. Give the "
                f'numbers as a parameter, such as "value[{token}]".'
            )
        return index

    def _sparse_factors(
        self, parts: list[_Part], index: Index, bound: set[str]
    ) -> list[_Factor] | None:
        """Return a sparse factor for each term of an expression, or None if some term has none."""
        found: list[_Factor] = []
        for term in _terms(parts):
            each = (self._as_factors(part, index, bound) for part in _multiplied(term))
            if not (factors := next(filter(None, each), None)):
                return None
            found += factors
        return found or None

    def _as_factors(self, part: _Part, index: Index, bound: set[str]) -> list[_Factor] | None:
        if isinstance(part, list | _Sum):
            return self._sparse_factors(part if isinstance(part, list) else part.body, index, bound)
        if not (isinstance(part, Reference) and part.family in self._sparse):
            return None
        free = [s for s in part.subscripts if isinstance(s, Shifted) and s.along.name not in bound]
        if free != [Shifted(index, 0)]:
            return None
        return [_Factor(part, part.subscripts.index(free[0]), self._sparse[part.family])]

    def _text(self, parts: list[_Part], binding: Binding) -> str:
        texts = [part if isinstance(part, str) else self._filled(part, binding) for part in parts]
        return " ".join(texts)

    def _filled(self, part: Index | Reference | _Sum | list[_Part], binding: Binding) -> str:
        if isinstance(part, Reference):
            labels = part.labels(binding)
            if part.family in self._sparse and labels not in self._sparse[part.family]:
                return _ZERO
            self.mentioned[part.family].add(labels)
            return spelling(part.family, labels)
        if isinstance(part, list):
            return f"({self._text(part, binding)})"
        if isinstance(part, Index):
            return f"({binding[part.name]})"
        bindings = ({**binding, part.index.name: label} for label in self._summed(part, binding))
        terms = [self._filled(part.body, each) for each in bindings]
        return f"({' + '.join(terms)})" if terms else _ZERO

    def _summed(self, total: _Sum, binding: Binding) -> Collection[str]:
        """Return the labels for which a sum has a term, and count them against the limit."""
        labels: Collection[str] = total.index.labels
        if total.factors:
            filled = {label for factor in total.factors for label in factor.labels(binding)}
            labels = sorted(filled, key=total.index.places.__getitem__)
        self._terms += len(labels)
        if self._terms > MAX_TERMS:
            raise ExpressionError(
                f"the model's sums have over {MAX_TERMS:,} terms in all. Write a sum that is the "
                "same for every label once, as a definition, or use a table with fewer pairs."
            )
        return labels


def require_bound(indices: Iterable[Index], bound: Collection[str]) -> None:
    for index in indices:
        if index.name not in bound:
            raise ExpressionError(
                f"the index {index.name} has no label here. Put it in the key, or sum over it, as "
                f"in sum({index.name}, ...), or write a label in its place."
            )


def _terms(parts: list[_Part]) -> list[list[_Part]]:
    """Split an expression at each sign that follows an operand, and drop all of its signs."""
    terms: list[list[_Part]] = [[]]
    for part in parts:
        if part not in _SIGNS:
            terms[-1].append(part)
        elif terms[-1] and terms[-1][-1] not in _OPERATORS:
            terms.append([])
    return terms


def _multiplied(term: list[_Part]) -> Iterator[_Part]:
    """Yield the factors that make a product zero if they are. A condition is no product."""
    words = (part for part in term if isinstance(part, str) and part not in _OPERATORS)
    if any(word in ("and", "or", "not") or word[0] in "<>=!" for word in words):
        return
    for before, part, after in zip(["*", *term], term, [*term[1:], "*"], strict=False):
        if before == "*" and after not in _POWERS:
            yield part
