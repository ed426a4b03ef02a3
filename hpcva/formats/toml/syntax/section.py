"""Typed access to one table of an input, with errors that name the file and the place."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hpcva.errors import InputError, suggest

Key = tuple[str, ...]
Change = tuple[Key, Any]  # a key, and its new value
Default = TypeVar("Default")
REQUIRED: Any = object()
_LARGEST = 1e150  # number in an input, so that its square is still finite
_FRACTION = re.compile(r"([1-9]\d{0,8}) ?/ ?([1-9]\d{0,8})")
_DATE_LENGTH = len("2020-03-01")
_SHOWN_KEY = 100  # characters of a key in a message
_SHOWN_VALUE = 60  # characters of a value in a message


@dataclass(frozen=True)
class Origin:
    """The place where a key was written.

    Attributes:
        label: What messages call it.
        folder: That from which its paths start.
        written: The key as it stands there, if it has been written out for each element since.
        table: The table in which it stands there, if it has been moved into another.
    """

    label: str
    folder: Path = Path()
    written: Key = ()
    table: Key = ()


@dataclass(frozen=True)
class Section:
    """The table at `path` in a document, with a typed reader for each kind of value.

    A key whose value is false counts as absent, which is how an input drops an inherited key. A
    reader raises an `InputError` if its key has the wrong type, or is missing and has no default.
    The whole document shares one mapping of `origins`.
    """

    values: Mapping[str, Any]
    origins: Mapping[Key, Origin]
    path: Key = ()

    def __contains__(self, key: str) -> bool:
        return self.values.get(key, False) is not False

    def __iter__(self) -> Iterator[str]:
        return (key for key in self.values if key in self)

    def without(self, *keys: str) -> dict[str, Any]:
        dropped = set(keys)
        return {key: value for key, value in self.values.items() if key not in dropped}

    def origin(self, *keys: str) -> Origin:
        """Return the origin of a key, or else that of the nearest table around it."""
        path = (*self.path, *keys)
        while path not in self.origins:
            path = path[:-1]
        return self.origins[path]

    def written_key(self, key: str) -> str:
        """Return a key as the user wrote it, which for an element may be its family's."""
        return (self.origin(key).written or [key])[-1]

    def error(self, key: str | None, message: str) -> InputError:
        """Return an error about `key`, or with None about the whole table."""
        keys = () if key is None else (key,)
        origin = self.origin(*keys)
        label = origin.label
        asked = (*self.path, *keys)
        written = (*origin.written, *asked[len(origin.written) :])
        if origin.table:
            written = (*origin.table, *written[1:])
        elif elements := [x for x, y in zip(asked, origin.written, strict=False) if x != y]:
            message = f"for {elements[-1]}: {message}"
        path = [part if part.isprintable() else repr(part) for part in written]
        if path[-1:] == ["of"]:  # An entry is known by its name, not by its expression's key.
            path.pop()
        if not path:
            return InputError(f"{label}: {message}")
        depth = 2 if path[0] == "model" and len(path) > 2 else 1
        heading = ".".join(path[:depth])
        dotted_key = ".".join(path[depth:])[:_SHOWN_KEY]
        place = f"[{heading}] {dotted_key}".rstrip()
        return InputError(f"{label}: {place}: {message}")

    def allow(self, *keys: str) -> "Section":
        """Refuse any key but these, and return the section."""
        allowed = set(keys)
        for key in self.values:
            if key not in allowed:
                raise self.error(key, f"unknown key. {suggest(key, keys)}")
        return self

    def table(self, key: str, example: str = "{ key = value }") -> "Section":
        """Return an inner table, which is empty if its key is absent."""
        values = self._typed(key, Mapping, f"a table, such as {example}", {}) if key in self else {}
        return Section(values, self.origins, (*self.path, key))

    def tables(self, example: str = "{ key = value }") -> Iterator[tuple[str, "Section"]]:
        """Yield the name and the table of each entry, in a table of tables."""
        return ((key, self.table(key, example)) for key in self)

    def text(self, key: str, default: Default = REQUIRED) -> str | Default:
        return self._typed(key, str, "text in quotes", default)

    def flag(self, key: str) -> bool:
        return self._typed(key, bool, "true or false", False)

    def array(self, key: str) -> list[Any]:
        return self._typed(key, list, "a list, such as [a, b]", [])

    def texts(self, key: str) -> tuple[str, ...]:
        values = self._typed(key, list, 'a list of texts, such as ["a", "b"]', [])
        if not all(isinstance(value, str) for value in values):
            raise self.error(key, 'put each item in quotes, as in ["a", "b"].')
        return tuple(values)

    def choice(self, key: str, choices: Sequence[str], default: Default) -> str | Default:
        value = self.text(key, default)
        if key in self and value not in choices:
            raise self.error(key, f"{value!r} is not offered. {suggest(str(value), choices)}")
        return value

    def number(self, key: str, default: Default = REQUIRED) -> float | Default:
        value = self._typed(key, int | float, "a number", default)
        return self._finite(key, value) if key in self else value

    def positive(self, key: str, default: Default = REQUIRED) -> float | Default:
        value = self.number(key, default)
        if key in self and not 1e-150 <= self.values[key] <= _LARGEST:
            raise self.error(key, f"must be positive (1e-150 to 1e150), not {value:g}.")
        return value

    def duration(self, key: str) -> float:
        """Return a positive number, which may be written as a fraction such as "1/24"."""
        text = self.values.get(key)
        if not isinstance(text, str):
            return self.positive(key)
        if fraction := _FRACTION.fullmatch(text):
            return int(fraction[1]) / int(fraction[2])
        raise self.error(key, f'must be a number or a fraction such as "1/24", not {_show(text)}.')

    def integer(self, key: str, default: int, least: int, most: int) -> int:
        value = self._typed(key, int, "a whole number", default)
        if not least <= value <= most:
            raise self.error(key, f"must be from {least:,} to {most:,}, not {_show(value)}.")
        return value

    def items(self, key: str) -> list["Section"]:
        """Return a section for each item of a list, so that the typed readers apply to it.

        Each holds its item alone under `key`. A single value counts as a list of one.
        """
        if key not in self:
            return []
        value = self.values[key]
        values = value if isinstance(value, list) else [value]
        return [Section({key: item}, self.origins, self.path) for item in values]

    def interval(self, key: str, infinite: bool = False) -> tuple[float, float]:
        """Return a pair [low, high], whose ends may be equal, and `infinite` if that is allowed."""
        pair = self._typed(key, list, "a pair [low, high]", REQUIRED)
        if len(pair) != 2:
            raise self.error(key, f"must be a pair [low, high], not {_show(pair)}.")
        low, high = pair
        if not (infinite and low == -math.inf):
            low = self._finite(key, low)
        if not (infinite and high == math.inf):
            high = self._finite(key, high)
        if low > high:
            raise self.error(key, f"the bounds are reversed. Write [{high:g}, {low:g}].")
        return low, high

    def moment(self, key: str) -> float | datetime.date:
        """Return a number or a date. A date may have a time of day and an offset from UTC."""
        wanted = "a number or a date such as 2020-03-01"
        value = self._typed(key, int | float | datetime.date | str, wanted, REQUIRED)
        if isinstance(value, str):
            kind = datetime.date if len(value) <= _DATE_LENGTH else datetime.datetime
            try:
                value = kind.fromisoformat(value)
            except ValueError:
                raise self.error(key, f"must be {wanted}, not {_show(value)}.") from None
        return value if isinstance(value, datetime.date) else self._finite(key, value)

    def _typed(self, key: str, kind: Any, wanted: str, default: Any) -> Any:
        if key not in self.values:
            if default is REQUIRED:
                raise self.error(key, f"is missing. Give {wanted}.")
            return default
        value = self.values[key]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(key, f"must be {wanted}, not {_show(value)}.")
        return value

    def _finite(self, key: str, value: Any) -> float:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not is_number or abs(value) > _LARGEST or math.isnan(value):
            raise self.error(key, f"needs a finite number (within ±1e150), not {_show(value)}.")
        return float(value)


def _show(value: Any) -> str:
    """Return a value as a message quotes it."""
    if isinstance(value, int) and abs(value) > _LARGEST:
        return "a number that large"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    if len(text) <= _SHOWN_VALUE:
        return text
    return text[: _SHOWN_VALUE - 3] + "..."
