"""The linear algebra of a Newton step: factorise the Hessian, and solve with the factor."""

import threading
from typing import Protocol
from weakref import WeakKeyDictionary, WeakValueDictionary

from hpcva.arrays import Floats
from hpcva.kernels.cholesky import Cholesky
from hpcva.libraries.team import Team, current_team
from hpcva.posterior.compiled import CompiledTerms
from hpcva.posterior.evaluation import Linearisation

# A damping is relative to the Hessian's diagonal.
DAMPINGS = [10.0**power for power in range(-15, 3)]  # from rounding up to steepest descent
HEAVY_DAMPING = 1e-9  # with more, a step may be short however far the minimum is


class HessianFactor(Protocol):
    """The Cholesky factor of some terms' Hessian. A vector has an entry for each free unknown."""

    def factorise(
        self, at: Linearisation, diagonal: Floats, damping: float, exact: bool = False
    ) -> bool:
        """Factorise H + diag(diagonal) + damping |diag(H)|, and return whether it is definite.

        H is Jᵀ W J, and if `exact` it has the residuals' own curvature too. If the matrix is not
        positive definite, there is no factor.
        """

    def solve(self, right: Floats) -> Floats:
        """Return the solution with the matrix that was last factorised."""


def factorise_damped(
    factor: HessianFactor, at: Linearisation, diagonal: Floats, least_damping: float = 0.0
) -> float:
    """Factorise with the least damping that makes the matrix definite, and return that damping."""
    heavier = [damping for damping in DAMPINGS if damping > least_damping]
    for damping in [least_damping, *heavier]:
        if factor.factorise(at, diagonal, damping):
            return damping
    raise FloatingPointError("the Hessian cannot be factorised")


class TiledFactor:
    """A `HessianFactor` that this process holds, in tiles."""

    def __init__(self, compiled: CompiledTerms) -> None:
        tiling = compiled.tiling()
        self._slots = tiling.slots(compiled.gram.places())
        self._cholesky = Cholesky(tiling)

    def factorise(
        self, at: Linearisation, diagonal: Floats, damping: float, exact: bool = False
    ) -> bool:
        at.add_hessian(exact, self._cholesky.cleared(), self._slots)
        return self._cholesky.factorise(diagonal, damping)

    def solve(self, right: Floats) -> Floats:
        return self._cholesky.solve(right)


class _FactorAtHand:
    """A `HessianFactor` that this rank's team holds, or else this rank. It may outlive a team."""

    def __init__(self) -> None:
        self._team: Team | None = None
        self._factor: HessianFactor | None = None

    def factorise(
        self, at: Linearisation, diagonal: Floats, damping: float, exact: bool = False
    ) -> bool:
        team = current_team.get()
        if self._factor is None or team is not self._team:
            self._factor = _new_factor(at.compiled, team)
            self._team = team
        return self._factor.factorise(at, diagonal, damping, exact)

    def solve(self, right: Floats) -> Floats:
        assert self._factor is not None
        return self._factor.solve(right)


def _new_factor(compiled: CompiledTerms, team: Team | None) -> HessianFactor:
    if team is None:
        return TiledFactor(compiled)
    from hpcva.solvers.team_factor import TeamFactor  # and with it SciPy, which is slow to load

    return TeamFactor(compiled, team)


class _Factors(threading.local):
    """A thread's factors: by the terms that keep each alive, and by their structure."""

    def __init__(self) -> None:
        self.by_terms: WeakKeyDictionary[CompiledTerms, HessianFactor] = WeakKeyDictionary()
        self.by_structure: WeakValueDictionary[bytes, HessianFactor] = WeakValueDictionary()


_factors = _Factors()


def hessian_factor(compiled: CompiledTerms) -> HessianFactor:
    """Return the factor for some terms. It lives as long as they do, or until it is released.

    It is the largest thing that a path needs, so terms of one structure share one. A caller
    therefore factorises again after it has let another solver run.
    """
    if compiled not in _factors.by_terms:
        structure = compiled.structure + compiled.layout.free.tobytes()
        _factors.by_terms[compiled] = _factors.by_structure.setdefault(structure, _FactorAtHand())
    return _factors.by_terms[compiled]


def release_factors() -> None:
    """Free the factors of all terms, to make room for work that needs no solver."""
    _factors.by_terms.clear()
