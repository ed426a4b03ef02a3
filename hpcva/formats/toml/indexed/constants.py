"""Numbers that an indexed input writes as expressions, as in bounds = [0, "N[age]"]."""

import math
from collections.abc import Collection, Mapping

from hpcva.errors import suggest
from hpcva.formats.expressions import ExpressionError, Parsed, parse

_MAX_CHAIN = 32  # of parameters that are written in one another


class Constants:
    """A reader of expressions in the `parameters`, apart from the `unsettled` ones.

    Those are unknown, or differ between groups. The names that it has read are gathered in `used`.
    """

    def __init__(self, parameters: Mapping[str, object], unsettled: Collection[str]) -> None:
        self._parameters = parameters
        self._unsettled = unsettled
        self._meanings: dict[str, Parsed] = {}
        self._depth = 0

    @property
    def used(self) -> frozenset[str]:
        return frozenset(self._meanings)

    def number(self, text: str) -> float:
        value = parse(text, self._lookup).value
        if not value.is_number:
            raise ExpressionError("must come to a number. Write it without a delay.")
        return float(value)

    def _lookup(self, name: str) -> Parsed:
        if name in self._meanings:
            return self._meanings[name]
        value = self._parameters.get(name, math.pi if name == "pi" else None)
        if name in self._unsettled or not isinstance(value, str | int | float):
            hint = suggest(name, self._parameters.keys() - {name}, "Use those, or give a number.")
            raise ExpressionError(
                f"{name!r} is not among the known parameters that all groups share. {hint}"
            )
        if self._depth > _MAX_CHAIN:
            raise ExpressionError(f"the value of {name} goes round in a circle. Break the circle.")
        self._depth += 1
        self._meanings[name] = Parsed(parse(str(value), self._lookup).value)
        self._depth -= 1
        return self._meanings[name]
