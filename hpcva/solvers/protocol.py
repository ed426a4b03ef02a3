"""What a solver is asked and what it answers, and the stopping rule that the solvers share."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from hpcva.arrays import Floats
from hpcva.posterior.posterior import Posterior

Tick = Callable[[], None]  # called at every iteration; it may raise to abandon the solve

_OVERSIZED_ACTION = 1e4  # beyond this, the sigmas are taken to understate the noise
_LEAST_UNIT = 1e-6  # keeps the tolerances of an exact fit above rounding

# These three are multiples of `_unit`.
_FINAL_BARRIER = 1e-6  # keeps an estimate within a thousandth of an SD of a bound that holds it
_TOLERANCE = 1e-3  # far less than any comparison of fits would notice
_LAST_DECREMENT = 0.03  # the step is still taken, and leaves about a hundredth of an SD to go

_LAST_GROWTH = 10  # a slack that grows by more belongs to an unknown that is leaving its bound
_BARRIER_MARGIN = 3  # the final barrier parameter moves with the action, so near it is near enough
_FIRST_BARRIER = 0.01  # of the action for each unknown: the bounds are felt, but do not dominate


def no_tick() -> None:
    """Do nothing. This is the `Tick` of work that nobody watches."""


class Status(enum.IntEnum):
    """How a solve ended. The numbers are part of the store's format.

    Attributes:
        NOT_RUN: There has been no solve.
        CONVERGED: No step lowers the action by an amount that matters.
        ITERATION_LIMIT: The action was still falling when the iterations ran out.
        STALLED: The derivatives point further down, or are not finite, but no step can follow them.
        FAILED: There is no result.
        OUT_OF_BOUNDS: The result is a run of the model in which a state leaves its bounds.
    """

    NOT_RUN = -1
    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    FAILED = 3
    OUT_OF_BOUNDS = 4

    @property
    def advice(self) -> str:
        """What happened and what to do about it, as the rest of a sentence. It may be empty."""
        return _ADVICE.get(self, "")


UNCONVERGED = (Status.ITERATION_LIMIT, Status.STALLED, Status.OUT_OF_BOUNDS)
"""The statuses of a result that exists, but is not known to be a minimum within the bounds."""

_ADVICE = {
    Status.ITERATION_LIMIT: "hit the iteration limit: raise anneal.max_iterations, or add "
    "the measurements or penalties that would close a flat valley",
    Status.STALLED: "could not lower the action further: rounding may dominate at this "
    "R_f, so try a lower anneal.beta_max; or, in a direct fit, tighten the bounds to where the "
    "equations are finite; or, if scales are estimated, give some of them",
    Status.FAILED: "failed: tighten the bounds to where the equations are finite",
    Status.OUT_OF_BOUNDS: "took a state beyond its bounds in a direct fit: widen the states' "
    "bounds, or tighten those of the unknowns",
}


@dataclass(frozen=True)
class Solution:
    """The point z at which a solve ended, why it ended, and after how many iterations."""

    z: Floats
    status: Status
    iterations: int


class Solver(Protocol):
    """A local minimiser for any posterior that has the terms for which it was built."""

    def minimise(
        self, posterior: Posterior, start: Floats, barrier: float | None, tick: Tick
    ) -> Solution:
        """Minimise the action within its bounds, strictly inside which `start` lies.

        A warm start gives the `barrier` parameter with which it was found, and the bounds'
        multipliers follow from the two. Nothing else carries over between calls, so a resumed
        anneal repeats an unbroken one bit for bit. If there is no result, an ArithmeticError says
        why.
        """


def _unit(action: float) -> float:
    """Return the change in the action that counts as large.

    That is 1, a standard deviation's worth, unless the action's own size shows that the sigmas
    overstate or understate the noise.
    """
    return max(min(action, 1.0), action / _OVERSIZED_ACTION, _LEAST_UNIT)


def tolerance(action: float) -> float:
    """Return a change in the action that does not matter."""
    return _TOLERANCE * _unit(action)


def is_last_step(decrement: float, growth: float, action: float) -> bool:
    """Return whether a Newton step is the last that is worth taking.

    `decrement` is its squared length in SDs, and `growth` is the largest relative increase in a
    distance to a bound. An unknown that leaves a bound starts with tiny steps, which only their
    growth gives away.
    """
    return decrement < _LAST_DECREMENT * _unit(action) and growth < _LAST_GROWTH


def first_barrier(action: float, unknowns: int) -> float:
    """Return the barrier parameter of a cold start."""
    return max(_FIRST_BARRIER * action / unknowns, final_barrier(action))


def final_barrier(action: float) -> float:
    """Return the barrier parameter at which a solve ends."""
    return _FINAL_BARRIER * _unit(action)


def is_above_final(barrier: float, action: float) -> bool:
    """Return whether a barrier parameter has still to come down to the final one."""
    return barrier > _BARRIER_MARGIN * final_barrier(action)
