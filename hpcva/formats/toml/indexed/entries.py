"""The entry of one name, from the layers that speak of it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.toml.indexed import keys
from hpcva.formats.toml.indexed.constants import Constants
from hpcva.formats.toml.indexed.families import MAX_VALUES, Families
from hpcva.formats.toml.indexed.layers import Layer, layers_of
from hpcva.formats.toml.indexed.templates import Templates, require_bound
from hpcva.formats.toml.syntax.section import Key, Origin

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ESTIMATE = "estimate"


class Entries:
    """A writer of entries, which gathers in `origins` the key that each part was written under."""

    def __init__(self, families: Families, templates: Templates, constants: Constants) -> None:
        self._families = families
        self._templates = templates
        self._constants = constants
        self._written: dict[Key, Origin] = {}
        self._changes = 0  # of states, by all the events so far
        self.origins: dict[Key, Origin] = {}

    def entry(self, table: Key, name: str, layers: Sequence[Layer]) -> Any:
        """Return the value that a name has in a table."""
        return self._merged((*table, name), len(table), layers)

    def _merged(self, path: Key, depth: int, layers: Sequence[Layer]) -> Any:
        """Return the last layer's value, with any field that it lacks from the tables under it.

        The entry's name is at this `depth` of the path. What is overridden is never read.
        """
        last = layers[-1]
        self.origins[path] = self._origin(last)
        kind = path[depth - 1]
        fields = path[depth + 1 :]
        if not isinstance(last.value, dict):
            try:
                _refuse_rivals(layers)
                return self._value(kind, fields, last.value, last)
            except ExpressionError as error:
                whose = f"for {path[depth]}: " if last.binding else ""
                raise last.section.error(last.key, f"{whose}{error}") from None
        if kind == "events" and fields in [(key,) for key in keys.CHANGES]:
            changes = layers_of(last.section.table(last.key), self._families, {}, last.binding)
            self._changes += len(changes)
            if self._changes > MAX_VALUES:
                message = f"the events make over {MAX_VALUES:,} changes in all. Use fewer labels."
                raise last.section.error(last.key, message)
            return {x: self._merged((*path, x), depth, each) for x, each in changes.items()}
        tables = list(takewhile(lambda layer: isinstance(layer.value, dict), layers[::-1]))[::-1]
        by_field: dict[str, list[Layer]] = {}
        for layer in tables:
            for field in layer.value:
                by_field.setdefault(field, []).append(layer.field(field))
        return {
            field: self._merged((*path, field), depth, each)
            for field, each in by_field.items()
            if not _is_dropped(each)
        }

    def _origin(self, layer: Layer) -> Origin:
        written = (*layer.section.path, layer.key)
        if written not in self._written:
            self._written[written] = replace(layer.section.origin(layer.key), written=written)
        return self._written[written]

    def _value(self, kind: str, fields: Key, value: Any, layer: Layer) -> Any:
        """Return the value at some `fields` of an entry, in a table of some `kind`."""
        if value is None:
            raise ExpressionError("values has none. Add its label.")
        if isinstance(value, list):
            is_interval = kind == "states" and fields == ("initial",)
            inner = ("bounds",) if is_interval else fields
            return [self._value(kind, inner, item, layer) for item in value]
        if isinstance(value, dict):
            return {x: self._value(kind, (*fields, x), item, layer) for x, item in value.items()}
        if not isinstance(value, str) or value == _ESTIMATE or _among(keys.WORDS, kind, fields):
            return value
        if kind == "measurements" and fields and fields[0] in keys.COLUMNS:
            return _PLACEHOLDER.sub(lambda match: layer.binding.get(match[1], match[0]), value)
        if kind == "flows" and fields in [(key,) for key in keys.ENDS]:
            return self._state(value, layer)
        if kind == "events" and fields == ("at",) and _DATE.match(value):
            return value
        text = self._templates.written_out(value, layer.binding)
        return self._constants.number(text) if _among(keys.NUMBERS, kind, fields) else text

    def _state(self, text: str, layer: Layer) -> str:
        """Return the name of the state at one end of a flow."""
        self._families.refuse_bare(text)
        if "[" not in text:
            return text
        reference = self._families.reference(text)
        require_bound(reference.indices, layer.binding)
        return reference.name(reference.labels(layer.binding))


def _refuse_rivals(layers: Sequence[Layer]) -> None:
    """Refuse two keys that give an element different values, if neither overrides the other."""
    last = layers[-1]
    for layer in layers[:-1]:
        if layer.rivals(last) and layer.value != last.value:
            other = ".".join([*layer.section.path, layer.key])
            raise ExpressionError(f"{other} gives it too. Give this element a key of its own.")


def _among(listed: Mapping[str, Sequence[str]], kind: str, fields: Key) -> bool:
    names = listed.get(kind, ())
    return keys.EACH in names or any(field in names for field in fields)


def _is_dropped(layers: Sequence[Layer]) -> bool:
    """Return whether false takes a field away, as it does in an input that extends another."""
    return layers[-1].value is False and not all(isinstance(x.value, bool) for x in layers)
