"""The expected shortfall G(x) = E max(x − D, 0) of a random delay D, as a function in expressions.

G is the integral of D's distribution function, so its second differences are the weights of a
delay in whole steps. Each function here is one term to SymPy, whose work would grow with the length
of a formula. Only a graph writes the formula out, and takes its derivatives there.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import sympy

_SHIFT = 16  # added to a gamma's shape, from which the two expansions below are good to 1e-7
# The terms in ε², ε³, ... of the expansion in `_Gamma._shifted_chance`. Each is a divisor, and a
# polynomial in z from its constant term up.
_EDGEWORTH = (
    (12, (0, 3, 0, 1)),
    (-15, (8, 0, 4, 0, 1)),
    (288, (0, 153, 0, 51, 0, 9, 0, -1)),
    (1260, (-360, 0, -180, 0, -45, 0, -4, 0, 7)),
    (259200, (0, -219645, 0, -73215, 0, -16938, 0, -2934, 0, -1501, 0, 25)),
)


class Shortfall(sympy.Function):
    """G at the first argument, for a delay with the mean and the SD that follow."""

    @classmethod
    def eval(cls, x: sympy.Expr, mean: sympy.Expr, sd: sympy.Expr) -> sympy.Expr | None:
        if x.is_zero:
            return sympy.S.Zero
        if x.is_Number and mean.is_Number and sd.is_Number:
            return sympy.Float(float(cls.value(float(x), float(mean), float(sd))), 17)
        return None

    @staticmethod
    def value(x: Any, mean: Any, sd: Any) -> Any:
        """Return G for numbers or arrays."""
        raise NotImplementedError

    @staticmethod
    def formula(x: Any, mean: Any, sd: Any) -> Any:
        """Return G for the nodes of a graph."""
        raise NotImplementedError


class GammaShortfall(Shortfall):
    """With the shape a and y = x / scale, G = (x − mean) P(a, y) + mean yᵃ e⁻ʸ / Γ(a + 1).

    P is the regularised incomplete gamma function. It is taken from that of a larger shape, which
    is nearly normal, by P(a, y) = P(a + 1, y) + yᵃ e⁻ʸ / Γ(a + 1) (DLMF 8.8.5). So one formula
    serves every shape, and is smooth in it.
    """

    @staticmethod
    def value(x: Any, mean: Any, sd: Any) -> Any:
        from scipy.special import gammainc

        shape = (mean / sd) ** 2
        y = x * shape / mean
        return x * gammainc(shape, y) - mean * gammainc(shape + 1, y)

    @staticmethod
    def formula(x: Any, mean: Any, sd: Any) -> Any:
        return _gamma_for(mean, sd).shortfall(x)


class LognormalShortfall(Shortfall):
    """With s² = log(1 + sd² / mean²) and z = log(x / mean) / s + s / 2, G = x Φ(z) − mean Φ(z − s).

    That is the price of a put option by Black and Scholes (1973).
    """

    @staticmethod
    def value(x: Any, mean: Any, sd: Any) -> Any:
        from scipy.special import log1p, ndtr, xlogy

        s = log1p((sd / mean) ** 2) ** 0.5
        z = xlogy(1 / s, x / mean) + s / 2
        return x * ndtr(z) - mean * ndtr(z - s)

    @staticmethod
    def formula(x: Any, mean: Any, sd: Any) -> Any:
        s = (1 + (sd / mean) ** 2).apply("log") ** 0.5
        z = (x / mean).apply("log") / s + s / 2
        return x * _normal(z) - mean * _normal(z - s)


def _normal(z: Any) -> Any:
    """Return the standard normal distribution function Φ, to full precision in its lower tail."""
    return (-z / math.sqrt(2)).apply("erfc") / 2


class _Gamma:
    """The nodes of one gamma distribution that do not depend on where it is read."""

    def __init__(self, mean: Any, sd: Any) -> None:
        self._mean = mean
        self._rate = mean / sd**2
        self._shape = mean * self._rate
        self._log_factorial = log_gamma(self._shape + 1, lambda x: x.apply("log"))
        self._series = [mean.graph.as_node(1)]
        for k in range(1, _SHIFT):
            self._series.append(self._series[-1] / (self._shape + k))
        self._centre = self._shape + (_SHIFT - 1 / 3)
        self._spread = 1 / (3 * self._centre**0.5)
        self._corrections = [0.0] * len(_EDGEWORTH[-1][1])
        for order, (divisor, polynomial) in enumerate(_EDGEWORTH, start=2):
            for power, factor in enumerate(polynomial):
                self._corrections[power] += self._spread**order * (factor / divisor)

    def shortfall(self, x: Any) -> Any:
        y = x * self._rate
        log_y = y.apply("log")
        first_term = (self._shape * log_y - y - self._log_factorial).apply("exp")
        chance = self._shifted_chance(log_y) + first_term * _polynomial(y, self._series)
        return (x - self._mean) * chance + self._mean * first_term

    def _shifted_chance(self, log_y: Any) -> Any:
        """Return P(b, y) for the larger shape b, by Edgeworth's expansion for the cube root of y.

        With n = b − 1/3, ε = 1 / (3 √n) and y = n (1 + ε z)³, as in Marsaglia and Tsang (2000), the
        density of z is proportional to exp(−z² / 2 − ε² z⁴ / 12 + ε³ z⁵ / 15 − ...). Integrated
        term by term, that gives P = Φ(z) + φ(z) Σ εᵏ pₖ(z).
        """
        z = ((log_y - self._centre.apply("log")) / 3).apply("expm1") / self._spread
        density = (-z * z / 2).apply("exp") / math.sqrt(2 * math.pi)
        return _normal(z) + density * _polynomial(z, self._corrections)


_gamma_for = lru_cache(maxsize=8)(_Gamma)  # since a delay is read at many x in one graph


def _polynomial(z: Any, coefficients: Sequence[Any]) -> Any:
    """Return Σ cᵢ zⁱ, by Horner's rule."""
    total = 0.0
    for coefficient in reversed(coefficients):
        total = coefficient + z * total
    return total


def log_gamma(a: Any, log: Callable[[Any], Any]) -> Any:
    """Return log Γ(a), from Stirling's series for a larger argument (DLMF 5.11.1)."""
    b = a + _SHIFT
    stirling = (b - 0.5) * log(b) - b + math.log(2 * math.pi) / 2
    stirling += _polynomial(1 / b**2, (1 / 12, -1 / 360, 1 / 1260)) / b
    return stirling - log(math.prod(a + k for k in range(_SHIFT)))
