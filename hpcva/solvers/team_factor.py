"""The leader's side of a Hessian's factor that a team of ranks holds."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from hpcva.arrays import Floats, Indices
from hpcva.kernels.machine import offsets
from hpcva.libraries.team import Team
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.evaluation import Linearisation
from hpcva.solvers.distributed import DistributedGram, Strip

_MANY_ENTRIES = 500_000  # of J: with fewer, the libraries take more memory than the matrices do
_LEAST_STRIPS = 16  # of a large J, so that the product of one is small beside the whole
_LEAST_TEAM_IN_CORE = 4  # In a smaller one, the leader's share would outweigh all else that it has.


class TeamFactor:
    """A `HessianFactor` of Gauss and Newton, of which the leader keeps only the pattern of J."""

    def __init__(self, compiled: CompiledTerms, team: Team) -> None:
        places = _places_of_derivatives(compiled)
        is_large = places.nnz >= _MANY_ENTRIES
        limits = _strip_limits(places.shape[1], team.size - 1, _LEAST_STRIPS if is_large else 1)
        self._strips: list[tuple[Strip, Indices]] = []  # of those places, with each row's term
        for start, stop in limits.reshape(-1, 2).tolist():
            rows = np.flatnonzero(np.diff(places[:, start:stop].indptr))
            strip = Strip(start, stop, places[rows][:, start:])
            self._strips.append((strip, offsets(compiled.term_of_residual[rows])))
        ones = (_with_entries(strip, np.ones(strip.jacobian.nnz)) for strip, _ in self._strips)
        on_disk = is_large and team.size < _LEAST_TEAM_IN_CORE
        self._gram = team.share(DistributedGram, limits, on_disk, pattern=ones)

    def factorise(
        self, at: Linearisation, diagonal: Floats, damping: float, exact: bool = False
    ) -> bool:
        assert not exact, "the reader refuses an exact Hessian with a team"
        outcome = self._gram.call("factorise", damping, strips=self._at(at), diagonal=diagonal)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def solve(self, right: Floats) -> Floats:
        return self._gram.call("solve", right=right)

    def _at(self, at: Linearisation) -> Iterator[Strip]:
        """Yield the strips of √W J, so that only one at a time takes memory."""
        roots = np.sqrt(at.weights)
        for strip, terms in self._strips:
            entries = at.derivatives[strip.jacobian.data]
            entries *= roots[terms].repeat(np.diff(strip.jacobian.indptr))
            yield _with_entries(strip, entries)


def _strip_limits(size: int, followers: int, least_strips: int) -> Indices:
    """Return the start and the stop of each strip of so many unknowns, as (rounds, followers, 2).

    A follower's strips adjoin. It gets one in each round, so that all followers work at once.
    """
    rounds = -(-least_strips // followers)
    edges = np.arange(rounds * followers + 1) * size // (rounds * followers)
    return np.c_[edges[:-1], edges[1:]].reshape(followers, rounds, 2).swapaxes(0, 1)


def _places_of_derivatives(compiled: CompiledTerms) -> sparse.csr_array:
    """Return J in the free unknowns, with each entry's place among the derivatives as its value.

    A row may have a column twice. Those entries stay apart, and add up in any product.
    """
    free = compiled.layout.free
    residuals, places, rows, columns = compiled.batch(1).places()  # too large to keep
    kept = np.flatnonzero(free[columns])
    kept = kept[np.argsort(rows[kept], kind="stable")]
    starts = rows[kept].searchsorted(np.arange(len(residuals) + 1))
    numbers = offsets(free.cumsum() - 1)
    arrays = offsets(places[kept]), numbers[columns[kept]], offsets(starts)
    return sparse.csr_array(arrays, shape=(len(residuals), free.sum()))


def _with_entries(strip: Strip, entries: Floats) -> Strip:
    pattern = strip.jacobian
    jacobian = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
    return strip._replace(jacobian=jacobian)
