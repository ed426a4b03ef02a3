"""The memory of a lognormal delay in continuous time.

A lognormal distribution's Laplace transform has no closed form, and its moments do not determine
it, so it has no Padé approximant to speak of. A linear system is fitted to the transform instead:

    m x′ = A x + b u,     y = c(σ) · x

The mean m only sets the pace. The shape σ, which is the SD of the delay's logarithm, only enters
the weights. They are polynomials in log σ, through Chebyshev's points in its possible range.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy
from numpy.polynomial import chebyshev, polynomial

from hpcva.arrays import Floats
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.vector_fitting import Complexes, SchwarzForm, fit_poles, fit_weights
from hpcva.problem.functions import Larger
from hpcva.problem.model import exact
from hpcva.problem.variables import Interval

_ORDERS = range(4, 25, 2)  # of which the least that is accurate enough is taken
_KNOWN_TOLERANCE = 2e-4  # of the transform, which errs about twice as much as the step response
_RANGE_TOLERANCE = 2e-3  # the same for a range of shapes, where each digit costs more states
_VARIATIONS = 0.1, 2.0  # the range of SD / mean that the highest of those orders can follow
_LEAST_POINTS = 4  # through which the weights are interpolated, in the narrowest range
_POINTS_PER_E_FOLD = 3  # of the range of σ, which keeps interpolation's error below the fit's
_FREQUENCIES = 160  # at which the transform is fitted: a few for each turn of its phase
_TAIL = 3.0  # SDs of the delay's logarithm, on each side, whose time scales the frequencies cover
_BANDWIDTH = 8.0  # over σ: the frequency by which a narrow delay's transform has vanished
_DEVIATES = np.linspace(-9, 9, 181)  # of the trapezoid rule, which is then exact to rounding
_MOST_SHIFT = 3.0  # of its contour, which magnifies the rounding by exp(shift² / 2)


@dataclass(frozen=True)
class LognormalFit:
    """A system that follows the lognormal delays of mean 1, for a range of shapes.

    Attributes:
        form: Its states' equations.
        coefficients: Those (powers, states) of the weights, in the place of log σ in its range.
        error: The greatest error of its transform.
    """

    form: SchwarzForm
    coefficients: Floats
    error: float


def lognormal_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a lognormal delay, with nothing before the start."""
    distribution = delay.distribution
    variation = distribution.sd / distribution.mean
    possible = setting.extremes(variation)
    order = setting.order_from(_least_order(possible))
    low, high = _followed(possible, order)
    fit = lognormal_fit((low, high), order)
    if possible[0] < low:
        variation = Larger(variation, exact(low))
    if possible[1] > high:
        variation = -Larger(-variation, exact(-high))
    place = _place(variation, (low, high))
    powers = sympy.Matrix([place**power for power in range(len(fit.coefficients))])
    names = [f"{name} {index}" for index in range(order)]
    states = sympy.Matrix(list(map(sympy.Symbol, names)))
    rates = _exact(fit.form.matrix) * states + _exact(fit.form.gain) * delay.signal
    return Memory(
        readout=states.dot(_exact(fit.coefficients.T) * powers),
        rates=dict(zip(names, rates / distribution.mean, strict=True)),
        initial=dict.fromkeys(names, sympy.S.Zero),
        order=order,
    )


@cache
def lognormal_fit(variations: Interval, order: int) -> LognormalFit:
    """Return the fit with so many states, for a range of SD / mean."""
    narrowest, widest = map(_shape, variations)
    e_folds = math.log(widest / narrowest)
    count = _LEAST_POINTS + math.ceil(_POINTS_PER_E_FOLD * e_folds) if e_folds else 1
    places = chebyshev.chebpts1(count)
    shapes = narrowest * np.exp(e_folds * (places + 1) / 2)
    highest = max(_BANDWIDTH * math.exp(_TAIL * shape) / shape for shape in (narrowest, widest))
    s = 1j * np.geomspace(math.exp(-_TAIL * widest) / _TAIL, highest, _FREQUENCIES)
    targets = np.column_stack([_transform(s, shape) for shape in shapes])
    form = fit_poles(s, targets, order)
    weights = fit_weights(form, s, targets)
    error = np.abs(form.responses(s) @ weights - targets).max()
    return LognormalFit(
        form, np.linalg.solve(polynomial.polyvander(places, count - 1), weights.T), error
    )


def _least_order(variations: Interval) -> int:
    """Return the fewest states that follow a range of SD / mean."""
    known = variations[0] == variations[1]
    tolerance = _KNOWN_TOLERANCE if known else _RANGE_TOLERANCE
    for order in _ORDERS:
        if lognormal_fit(_followed(variations, order), order).error <= tolerance:
            return order
    return _ORDERS[-1]


def _followed(variations: Interval, order: int) -> Interval:
    """Return the part of a range of SD / mean that a memory follows, and keeps to beyond it.

    That part grows with the highest orders, so a finer memory shows if an estimate lay outside.
    """
    widening = max(order / _ORDERS[-1], 1)
    low, high = np.clip(variations, _VARIATIONS[0] / widening, _VARIATIONS[1] * widening)
    return float(low), float(high)


def _shape(variation: float) -> float:
    """Return the σ of a lognormal distribution whose SD is so many times its mean."""
    return math.sqrt(math.log1p(variation**2))


def _place(variation: sympy.Expr, variations: Interval) -> sympy.Expr:
    """Return where log σ lies in its range, from −1 to 1."""
    low, high = (math.log(_shape(end)) for end in variations)
    if low == high:
        return sympy.S.Zero
    return (sympy.log(sympy.log(1 + variation**2)) - exact(low + high)) / exact(high - low)


def _transform(s: Complexes, shape: float) -> Complexes:
    """Return E exp(−s a) on the imaginary axis, for a = exp(σ z − σ² / 2) with a standard normal z.

    The contour of z is shifted below the real axis, where the integrand decays and hardly turns.
    """
    z = _DEVIATES - 1j * min(math.pi / 2 / shape, _MOST_SHIFT)
    density = np.exp(-(z**2) / 2)
    return np.exp(-np.outer(s, np.exp(shape * z - shape**2 / 2))) @ density / density.sum()


def _exact(numbers: Floats) -> sympy.Matrix:
    return sympy.Matrix(np.vectorize(exact, otypes=[object])(numbers))
