"""The logarithm and the exponential in single precision, each to within a few roundings.

They follow the methods of `elementary`, with shorter series and no care for special values.
"""

import math

from hpcva.kernels.elementary import polynomial
from hpcva.kernels.ir import SINGLES, WORDS, Value

HUGE = 1e30  # a bound that keeps a number, or its reciprocal, within single precision
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
# Added to a real, this leaves the nearest integer in the last bits, with the exponent's bias.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS
_LOG_2_HIGH = 355 / 512  # the first bits of log 2, whose multiples are exact
_EXP_UNDERFLOW = -87  # below which exp is no normal number
_TAYLOR = [1 / math.factorial(n) for n in range(2, 8)]  # (exp(r) − 1 − r) / r², for |r| < 0.35
_ARTANH = [2 / (2 * n + 1) for n in range(4)]  # 2 artanh(s) / s in s², for |s| < 0.18


def log(x: Value) -> Value:
    """Return the logarithm of a positive, normal number."""
    n = ((x * math.sqrt(2)).converted("bitcast", WORDS) >> _MANTISSA_BITS) - _EXPONENT_BIAS
    m = (x.converted("bitcast", WORDS) - (n << _MANTISSA_BITS)).converted("bitcast", SINGLES)
    s = (m - 1) / (m + 1)
    return x.code.fma(n.converted("sitofp", SINGLES), math.log(2), s * polynomial(s * s, _ARTANH))


def exp(x: Value) -> Value:
    """Return exp(x) for an x of at most 0. The result is never below about 1e-38."""
    power, small = _reduce_range(x)
    return x.code.fma(power, small, power)


def expm1(x: Value) -> Value:
    """Return exp(x) − 1 for an x of at most 0."""
    power, small = _reduce_range(x)
    return x.code.fma(power, small, power - 1)


def _reduce_range(x: Value) -> tuple[Value, Value]:
    """Return 2ⁿ and exp(r) − 1, where x = n log 2 + r."""
    code = x.code
    x = x.larger(_EXP_UNDERFLOW)
    shifted = code.fma(x, 1 / math.log(2), _ROUNDER)
    n = shifted - _ROUNDER
    r = code.fma(n, _LOG_2_HIGH - math.log(2), code.fma(n, -_LOG_2_HIGH, x))
    power = (shifted.converted("bitcast", WORDS) << _MANTISSA_BITS).converted("bitcast", SINGLES)
    return power, code.fma(polynomial(r, _TAYLOR), r * r, r)
