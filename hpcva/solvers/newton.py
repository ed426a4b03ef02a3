"""The directions of a primal-dual interior-point method, all from one factorisation.

Each free unknown has a slack s and a multiplier λ for each of its two bounds. At the solution,
every product s λ equals the barrier parameter μ. With g for the action's gradient and H for its
Hessian, the Newton direction d toward products p solves (Nocedal and Wright, 2006, chapter 19)

    (H + Σ λ / s) d = −g + Σ ± p / s

The sums are over the two bounds, and the sign is plus for the lower one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from hpcva.arrays import Floats
from hpcva.kernels.fused import Fused, larger, least, smaller, total
from hpcva.solvers.box import SIDES
from hpcva.solvers.hessian_factor import HessianFactor

LONG_ENOUGH = 0.9  # a direction of which the bounds allow so much needs no correction

_CORRECTORS = 3  # Mehrotra's, and two of Gondzio's: more gain less than they cost
_AIM_FACTOR = 1.5  # each of Gondzio's aims at a step that is so many times longer,
_AIM_INCREMENT = 0.2  # and longer by this too, so that a step near zero can grow
_OUTLIER = 10  # a product that is so many times off μ would block the next step
_DUAL_DRIFT = 1e6  # no product may be further off μ, or H + Σ λ / s would mislead
_LEAST_FALL = 1e-9  # keeps the distance to the boundary finite where nothing falls
_SIGNS = SIDES[:, 0]


@dataclass(frozen=True, kw_only=True)
class Direction:
    """A Newton direction, with the measures that a line search needs.

    Attributes:
        primal: The change (free,) in the unknowns.
        dual: The change (2, free) in the multipliers.
        primal_to_boundary: How far it can be followed before a slack reaches zero.
        dual_to_boundary: How far it can be followed before a multiplier reaches zero.
        growth: The largest relative increase in a slack.
        action_slope: The derivative of the action along it.
        log_slack_slope: The derivative of Σ log(slack) along it.
    """

    primal: Floats
    dual: Floats
    primal_to_boundary: float
    dual_to_boundary: float
    growth: float
    action_slope: float
    log_slack_slope: float

    @property
    def step_to_boundary(self) -> float:
        """The product of the shares of the primal and the dual step that can be taken."""
        return min(self.primal_to_boundary, 1.0) * min(self.dual_to_boundary, 1.0)

    def slope(self, barrier: float) -> float:
        """Return the derivative of the barrier function along it."""
        return self.action_slope - barrier * self.log_slack_slope


class _Move(NamedTuple):
    """An iterate and a step from it, as the arguments of `_products_after`."""

    slack: Floats
    dual: Floats
    primal_change: Floats
    dual_change: Floats
    primal_length: float
    dual_length: float


class NewtonSystem:
    """The linearised optimality conditions at one iterate.

    Before a direction is asked for, `factor` has to hold the Hessian plus this `diagonal`.
    """

    def __init__(
        self, gradient: Floats, slack: Floats, dual: Floats, factor: HessianFactor
    ) -> None:
        self._gradient = gradient
        self._slack = slack
        self._dual = dual
        self._factor = factor
        self.diagonal, self._inverse_slack, self._gap = _diagonal_inverse_and_gap(slack, dual)

    def direction(self, products: Floats | float) -> Direction:
        """Return the direction after which each slack times its multiplier would be `products`."""
        (right_side,) = _right_side(products, self._inverse_slack, self._gradient)
        primal = self._factor.solve(right_side)
        dual, slack_fall, dual_fall, minus_growth, action_slope, log_slack_slope = _dual_step(
            primal, products, self._inverse_slack, self._dual, self._gradient
        )
        return Direction(
            primal=primal,
            dual=dual,
            primal_to_boundary=1 / max(-slack_fall, _LEAST_FALL),
            dual_to_boundary=1 / max(-dual_fall, _LEAST_FALL),
            growth=-minus_growth,
            action_slope=action_slope,
            log_slack_slope=log_slack_slope,
        )

    def next_barrier(self) -> float:
        """Return μ by the rule of Mehrotra (1992): the mean product times (gap₊ / gap)³.

        The gap is Σ s λ, and gap₊ is what a step with no barrier would leave of it.
        """
        affine = self.direction(0.0)
        move = self._move(affine, affine.primal_to_boundary, affine.dual_to_boundary)
        (affine_gap,) = _gap_after(*move)
        return self._gap / self._slack.size * min(affine_gap / self._gap, 1.0) ** 3

    def centred(self, direction: Direction, barrier: float) -> Direction:
        """Return the direction, corrected so that it can be followed further and still descends.

        The first corrector is Mehrotra's, of second order. The others are those of Gondzio (1996),
        which move the outlying products back toward μ.
        """
        (products,) = _mehrotra_products(
            barrier, direction.step_to_boundary, direction.primal, direction.dual
        )
        for _ in range(_CORRECTORS):
            corrected = self.direction(products)
            much_shorter = corrected.step_to_boundary < direction.step_to_boundary / 2
            if corrected.slope(barrier) >= 0 or much_shorter:
                break
            direction = corrected
            if min(direction.primal_to_boundary, direction.dual_to_boundary) > LONG_ENOUGH:
                break
            primal_aim = _AIM_FACTOR * direction.primal_to_boundary + _AIM_INCREMENT
            dual_aim = _AIM_FACTOR * direction.dual_to_boundary + _AIM_INCREMENT
            move = self._move(direction, primal_aim, dual_aim)
            (products,) = _gondzio_products(products, barrier, *move)
        return direction

    def next_dual(
        self, direction: Direction, to_boundary: float, slack: Floats, barrier: float
    ) -> Floats:
        """Return the multipliers for the new `slack`, at most `to_boundary` of the way to zero."""
        length = min(to_boundary * direction.dual_to_boundary, 1.0)
        (dual,) = _next_dual(self._dual, length, direction.dual, slack, barrier)
        return dual

    def _move(self, direction: Direction, primal_length: float, dual_length: float) -> _Move:
        return _Move(
            slack=self._slack,
            dual=self._dual,
            primal_change=direction.primal,
            dual_change=direction.dual,
            primal_length=min(primal_length, 1.0),
            dual_length=min(dual_length, 1.0),
        )


# The formulas below are written for one unknown. `Fused` runs them over all, in one pass.


@Fused
def _diagonal_inverse_and_gap(slack: Any, dual: Any) -> tuple:
    inverse_slack = 1 / slack
    return (dual * inverse_slack).sum(), inverse_slack, total(slack * dual)


@Fused
def _right_side(products: Any, inverse_slack: Any, gradient: Any) -> tuple:
    return ((_SIGNS * products * inverse_slack).sum() - gradient,)


@Fused
def _dual_step(primal: Any, products: Any, inverse_slack: Any, dual: Any, gradient: Any) -> tuple:
    """Return the change in the multipliers, and the extremes and slopes of a `Direction`."""
    slack_growth = _SIGNS * primal * inverse_slack
    dual_change = products * inverse_slack - dual * (1 + slack_growth)
    return (
        dual_change,
        least(slack_growth),
        least(dual_change / dual),
        least(-slack_growth),
        total(gradient * primal),
        total(slack_growth),
    )


def _products_after(
    slack: Any,
    dual: Any,
    primal_change: Any,
    dual_change: Any,
    primal_length: Any,
    dual_length: Any,
) -> Any:
    return (slack + _SIGNS * (primal_length * primal_change)) * (dual + dual_length * dual_change)


@Fused
def _gap_after(*move: Any) -> tuple:
    return (total(_products_after(*move)),)


@Fused
def _mehrotra_products(barrier: Any, length: Any, primal_change: Any, dual_change: Any) -> tuple:
    return (barrier - _SIGNS * (length * primal_change) * dual_change,)


@Fused
def _gondzio_products(products: Any, barrier: Any, *move: Any) -> tuple:
    reached = _products_after(*move)
    correction = _within_factor(reached, barrier, _OUTLIER) - reached
    return (products + larger(correction, -_OUTLIER * barrier),)


@Fused
def _next_dual(dual: Any, length: Any, dual_change: Any, slack: Any, barrier: Any) -> tuple:
    products = (dual + length * dual_change) * slack
    return (_within_factor(products, barrier, _DUAL_DRIFT) / slack,)


def _within_factor(products: Any, barrier: Any, factor: float) -> Any:
    return smaller(larger(products, barrier * (1 / factor)), barrier * factor)
