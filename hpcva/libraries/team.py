"""A team of ranks as the numerics see it: objects of which each rank holds a part."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol


def leader_in(comm: Any) -> int:
    """Return the leader's rank in a team's communicator.

    It is the last, since it holds the path, and libraries keep their tables on the first.
    """
    return comm.size - 1


class Shared(Protocol):
    """An object with a part on each rank of a team. It is closed after the leader has let it go."""

    def call(self, method: str, *arguments: Any, **leaders: Any) -> Any:
        """Call a method of all parts, and return the leader's result. It alone gets the keywords.

        The ranks wait for one another within the call, so an exception there ends the whole job.
        """


class Team(Protocol):
    """Some ranks that serve this one, their leader. `size` counts the leader too."""

    size: int

    def share(self, make: Callable[..., Any], *arguments: Any, **leaders: Any) -> Shared:
        """Have each rank make its part, from the team's communicator and arguments as in `call`."""


current_team: ContextVar[Team | None] = ContextVar("team", default=None)
