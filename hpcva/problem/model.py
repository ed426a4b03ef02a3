"""A model as symbolic equations."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy

TIME = "t"


@dataclass(frozen=True)
class Model:
    """Equations with every definition and known parameter substituted.

    The symbols that remain are the states, the unknowns, the inputs and time.
    """

    states: tuple[str, ...]
    varying: tuple[str, ...]
    static: tuple[str, ...]
    inputs: tuple[str, ...]
    rates: tuple[sympy.Expr, ...]
    definitions: Mapping[str, sympy.Expr]
    discrete: bool  # if so, `rates` give the next step's states, not derivatives

    @property
    def dynamic(self) -> tuple[str, ...]:
        """The unknowns that have a value at every time."""
        return self.states + self.varying

    @property
    def knowns(self) -> tuple[str, ...]:
        """The functions of time that are given."""
        return (TIME, *self.inputs)

    def quantity(self, name: str) -> sympy.Expr:
        """What a definition, or any other name, stands for."""
        return self.definitions.get(name, sympy.Symbol(name))


def names_in(expressions: Iterable[sympy.Expr]) -> set[str]:
    """The names of all the symbols that the expressions use."""
    return {symbol.name for expression in expressions for symbol in expression.free_symbols}
