"""The memories that are fitted to a delay's Laplace transform, in continuous time.

They serve a lognormal delay, whose moments do not determine it, so that its Padé approximants do
not converge. They also serve several known delays in turn, whose sum needs fewer states than its
parts. With the matrices of `vector_fitting`, the delayed value y of a signal u is

    m x′ = A x + b u,     y = c · x.

The mean m only sets the pace. A lognormal's shape σ, which is the SD of its logarithm, only enters
the weights c. If it is not known, they are polynomials in log σ, through Chebyshev's points.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import sympy
from numpy.polynomial import chebyshev, polynomial

from hpcva.arrays import Floats
from hpcva.problem.delay_distributions import Convolution, DelayError, Distribution, Lognormal
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.vector_fitting import FREQUENCIES, Complexes, RationalFit, rational_fit
from hpcva.problem.functions import Larger
from hpcva.problem.model import exact
from hpcva.problem.variables import Interval

_ORDERS = range(4, 25, 2)  # of which the least that is accurate enough is the default
_MOST_STATES = 48  # whatever is asked for: by then a fit has reached the rounding of its numbers
_KNOWN_TOLERANCE = 2.5e-4  # of the bound on a step response's error, about 2.5 times that error
_RANGE_TOLERANCE = 2.5e-3  # the same for a range of shapes, where each digit costs more states
_VARIATIONS = 0.1, 2.0  # the range of an unknown SD / mean that the default orders can follow
_LEAST_POINTS = 4  # through which the weights are interpolated, in the narrowest range
_POINTS_PER_E_FOLD = 3  # of the range of σ, which keeps interpolation's error below the fit's
_DEVIATES = np.linspace(-9, 9, 181)  # of the trapezoid rule, which is then exact to rounding
_MOST_SHIFT = 3.0  # of its contour, which magnifies the rounding by exp(shift² / 2)


def fitted_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a lognormal delay or of a known sum, with nothing before the start."""
    fit, weights = _fit_and_weights(delay.distribution, setting)
    mean = setting.above_zero(delay.distribution.mean)
    names = [f"{name} {index}" for index in range(fit.form.order)]
    states = sympy.Matrix(list(map(sympy.Symbol, names)))
    rates = _matrix(fit.form.matrix) * states + _matrix(fit.form.gain) * delay.signal
    return Memory(
        readout=states.dot(weights),
        rates=dict(zip(names, rates / mean, strict=True)),
        initial=dict.fromkeys(names, sympy.S.Zero),
        order=fit.form.order,
    )


def _fit_and_weights(
    distribution: Distribution, setting: Setting
) -> tuple[RationalFit, sympy.Matrix]:
    """Return a delay's fit, and its weights c as expressions in any unknowns of its shape."""
    if isinstance(distribution, Convolution):
        fit = _chosen(partial(_sum_fit, distribution), _KNOWN_TOLERANCE, setting)
        return fit, _matrix(fit.weights)
    variation = distribution.sd / distribution.mean
    possible = setting.extremes(variation)
    low, high = possible
    if math.isclose(low, high):
        fit = _chosen(partial(_lognormal_fit, (low, low)), _KNOWN_TOLERANCE, setting)
        return fit, _matrix(fit.weights)
    followed = _followed(possible, setting)
    fit = _chosen(partial(_lognormal_fit, followed), _RANGE_TOLERANCE, setting)
    return fit, _interpolated(fit, _kept_within(variation, possible, followed), followed)


def _chosen(fit: Callable[[int], RationalFit], tolerance: float, setting: Setting) -> RationalFit:
    """Return the fit of the order that is asked for, by default the least that is good enough."""
    orders = (*_ORDERS, _MOST_STATES)
    least = next((order for order in orders if fit(order).error <= tolerance), None)
    if least is None:
        raise DelayError(
            "has a delay that is too narrow or too wide to be followed as a lognormal or in a "
            'list. Give one delay of the family "gamma", or with sd = 0 a fixed one.'
        )
    return fit(int(np.clip(setting.order_from(least), _ORDERS[0], _MOST_STATES)))


@cache
def _sum_fit(distribution: Convolution, order: int) -> RationalFit:
    transforms = [_transform(part, float(distribution.mean)) for part in distribution.args]
    return rational_fit(np.prod(transforms, axis=0)[:, None], order)


@cache
def _lognormal_fit(variations: Interval, order: int) -> RationalFit:
    """Return the fit to lognormal delays at Chebyshev's points in a range of SD / mean."""
    low, high = map(_log_shape, variations)
    count = _LEAST_POINTS + math.ceil(_POINTS_PER_E_FOLD * (high - low)) if low < high else 1
    shapes = np.exp(low + (high - low) * (chebyshev.chebpts1(count) + 1) / 2)
    targets = [_lognormal_transform(FREQUENCIES, shape) for shape in shapes]
    return rational_fit(np.column_stack(targets), order)


def _followed(possible: Interval, setting: Setting) -> Interval:
    """Return the part of a range of SD / mean that a memory follows. Beyond, it keeps that shape.

    The part grows as the memory is made finer, so that the check shows a value outside it.
    """
    asked = max((setting.order or 0) / _ORDERS[-1], 1)
    widening = min(asked * 2**setting.refinement, _MOST_STATES / _ORDERS[-1])
    low, high = np.clip(possible, _VARIATIONS[0] / widening, _VARIATIONS[1] * widening)
    return float(low), float(high)


def _kept_within(variation: sympy.Expr, possible: Interval, followed: Interval) -> sympy.Expr:
    if possible[0] < followed[0]:
        variation = Larger(variation, exact(followed[0]))
    if possible[1] > followed[1]:
        variation = -Larger(-variation, exact(-followed[1]))
    return variation


def _interpolated(fit: RationalFit, variation: sympy.Expr, followed: Interval) -> sympy.Matrix:
    """Return the weights of a fit to a range of shapes, as expressions in SD / mean."""
    low, high = map(_log_shape, followed)
    if low == high:
        return _matrix(fit.weights)
    place = (sympy.log(sympy.log(1 + variation**2)) - exact(low + high)) / exact(high - low)
    count = fit.weights.shape[1]
    vandermonde = polynomial.polyvander(chebyshev.chebpts1(count), count - 1)
    coefficients = np.linalg.solve(vandermonde, fit.weights.T)
    return _matrix(coefficients.T) * sympy.Matrix([place**power for power in range(count)])


def _log_shape(variation: float) -> float:
    """Return log σ for a lognormal distribution whose SD is so many times its mean."""
    return math.log(math.log1p(variation**2)) / 2


def _transform(distribution: Distribution, unit: float) -> Complexes:
    """Return a known lognormal or gamma delay's transform, with time in the given unit."""
    s = FREQUENCIES * float(distribution.mean) / unit
    variation = float(distribution.sd / distribution.mean)
    if isinstance(distribution, Lognormal):
        return _lognormal_transform(s, math.exp(_log_shape(variation)))
    return (1 + s * variation**2) ** -(variation**-2)


def _lognormal_transform(s: Complexes, shape: float) -> Complexes:
    """Return E exp(−s a) on the imaginary axis, for a = exp(σ z − σ² / 2) and a standard normal z.

    The contour of z is shifted below the real axis, where the integrand decays and hardly turns.
    """
    z = _DEVIATES - 1j * min(math.pi / 2 / shape, _MOST_SHIFT)
    density = np.exp(-(z**2) / 2)
    return np.exp(-np.outer(s, np.exp(shape * z - shape**2 / 2))) @ density / density.sum()


def _matrix(numbers: Floats) -> sympy.Matrix:
    return sympy.Matrix(np.vectorize(exact, otypes=[object])(numbers))
