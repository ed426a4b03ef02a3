"""Teams of ranks, in which a leader carries out the tasks and the others share its large objects.

A follower is an idle `Worker`, so it sleeps and heeds signals like any other. Its leader wakes it
with an `Assist` for each call, and only within that call do the ranks wait for one another.
"""

import pickle
import sys
import weakref
from collections.abc import Callable, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any

from hpcva.errors import explained
from hpcva.launch.mailbox import Mailbox
from hpcva.launch.messages import Assist
from hpcva.libraries.team import current_team, leader_in
from hpcva.libraries.watchdog import PYTHON_LIBRARIES, starting

if TYPE_CHECKING:
    from mpi4py import MPI


def leaders(ranks: int, size: int) -> range:
    """Return the first rank of each whole team. Neighbours mostly share a host, so they team up."""
    return range(0, ranks - size + 1, size)


class Membership:
    """One rank's place in a team, if it has one."""

    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        self.team: RankTeam | None = None

    def regroup(self, size: int) -> None:
        """Leave any team, and join one of a size above 1. All ranks call this together."""
        if self.team is not None:
            self.team.disband()
            self.team = None
            current_team.set(None)
        if size == 1:
            return
        world = self._mailbox.comm
        with starting("a team of ranks"):
            comm = world.Split(world.rank // size, key=-world.rank)
        self.team = RankTeam(self._mailbox, comm)
        if comm.rank == leader_in(comm):
            current_team.set(self.team)


class RankTeam:
    """One rank's view of its team, with its part of each shared object. A leader's is a `Team`."""

    def __init__(self, mailbox: Mailbox, comm: "MPI.Comm") -> None:
        self.size = comm.size
        self._mailbox = mailbox
        self._comm = comm
        self._parts: dict[int, Any] = {}
        self._numbers = count()
        self._released: list[int] = []  # the objects that the leader has let go since its last call

    def share(self, make: Callable[..., Any], *arguments: Any, **leaders: Any) -> "_Shared":
        number = next(self._numbers)
        self.lead(number, make, arguments, leaders)
        shared = _Shared(self, number)
        weakref.finalize(shared, self._released.append, number)
        return shared

    def lead(
        self, number: int, call: Callable[..., Any] | str, arguments: tuple, own: Mapping[str, Any]
    ) -> Any:
        """Make a call on all the ranks of the team, with some keywords on this one alone."""
        released = self._released[:]
        del self._released[: len(released)]
        order = Assist(number, pickle.dumps((call, arguments)), released)
        for follower in range(1, self.size):
            self._mailbox.send(self._mailbox.rank + follower, order)
        return self.assist(order, **own)

    def assist(self, order: Assist, **own: Any) -> Any:
        """Do this rank's part of a call. If that fails, only the job's end can free the others."""
        try:
            self._comm.Barrier()  # so that no order is still on its way when the team disbands
            for number in order.released:
                self._parts.pop(number).close()
            if order.number in self._parts:
                method, arguments = pickle.loads(order.call)
                return getattr(self._parts[order.number], method)(*arguments, **own)
            with starting(PYTHON_LIBRARIES):
                make, arguments = pickle.loads(order.call)
            self._parts[order.number] = make(self._comm, *arguments, **own)
        except BaseException as error:
            failure = explained(error, self._mailbox.rank)
            print(failure.message, file=sys.stderr, flush=True)
            self._comm.Abort(failure.exit_status)

    def disband(self) -> None:
        while self._parts:
            _, part = self._parts.popitem()
            part.close()
        self._comm.Free()


class _Shared:
    """The leader's handle on a `Shared` object."""

    def __init__(self, team: RankTeam, number: int) -> None:
        self._team = team
        self._number = number

    def call(self, method: str, *arguments: Any, **leaders: Any) -> Any:
        return self._team.lead(self._number, method, arguments, leaders)
