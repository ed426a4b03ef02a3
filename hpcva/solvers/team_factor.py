"""The leader's side of a Hessian's factor that a team of ranks holds."""

from collections.abc import Callable, Iterator

import numpy as np

from hpcva.arrays import Floats, Indices, Rows
from hpcva.libraries.team import Team
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.evaluation import Linearisation
from hpcva.solvers.distributed import DistributedGram, Strip

_MANY_ENTRIES = 500_000  # of J: with fewer, the libraries take more memory than the matrices do
_LEAST_STRIPS = 16  # of a large J, so that the product of one is small beside the whole
LEAST_TEAM_IN_CORE = 4  # In a smaller one, the leader's share would outweigh all else that it has.


class TeamFactor:
    """A `HessianFactor` of Gauss and Newton, of which the leader keeps only the pattern of J.

    That pattern serves all terms of one structure, which differ only in rows that have no entry.
    """

    def __init__(self, compiled: CompiledTerms, team: Team) -> None:
        pattern = compiled.derivative_places
        self._pattern = pattern
        self._terms = compiled.term_of_residual
        has_many_entries = pattern.nnz >= _MANY_ENTRIES
        self._free = np.flatnonzero(compiled.layout.free)
        limits = _strip_limits(
            len(self._free), team.size - 1, _LEAST_STRIPS if has_many_entries else 1
        )
        self._strips = [
            (start, stop, np.flatnonzero(np.diff(pattern[:, self._free[start:stop]].indptr)))
            for start, stop in limits.reshape(-1, 2).tolist()
        ]
        on_disk = has_many_entries and team.size < LEAST_TEAM_IN_CORE
        strips = self._cut(lambda places, terms: places)
        self._gram = team.share(DistributedGram, limits, on_disk, pattern=strips)

    def factorise(
        self, at: Linearisation, diagonal: Floats, damping: float, exact: bool = False
    ) -> bool:
        assert not exact, "the reader refuses an exact Hessian with a team"
        strips = self._cut(at.rows_at)
        outcome = self._gram.call("factorise", damping, strips=strips, diagonal=diagonal)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def solve(self, right: Floats) -> Floats:
        return self._gram.call("solve", right=right)

    def _cut(self, rows_at: Callable[[Rows, Indices], Rows]) -> Iterator[Strip]:
        """Yield the strips of a matrix like J, of which only one at a time takes memory."""
        for start, stop, residuals in self._strips:
            places = self._pattern[residuals][:, self._free[start:]]
            yield Strip(start, stop, rows_at(places, self._terms[residuals]))


def _strip_limits(size: int, followers: int, least_strips: int) -> Indices:
    """Return the start and the stop of each strip of so many unknowns, as (rounds, followers, 2).

    A follower's strips adjoin. It gets one in each round, so that all followers work at once.
    """
    rounds = -(-least_strips // followers)
    edges = np.arange(rounds * followers + 1) * size // (rounds * followers)
    return np.c_[edges[:-1], edges[1:]].reshape(followers, rounds, 2).swapaxes(0, 1)
