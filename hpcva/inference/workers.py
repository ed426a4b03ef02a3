"""How a computation shares its independent parts among ranks, without knowing of those."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from hpcva.solvers.protocol import Tick

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")


class Workers(Protocol):
    """A map over some arguments, whose results do not depend on who computes which."""

    def __call__(
        self,
        stage: str,
        build: Callable[[], Callable[[_Argument, Tick], _Result]],
        arguments: Sequence[_Argument],
    ) -> list[_Result]:
        """Return the result for each argument. The `stage` is what a line of progress calls them.

        Each rank calls `build` once, and so compiles once. It must pickle, as the arguments must.
        """
