"""The elementary functions of a vector.

The commonest in models, exp, expm1 and tanh, are written out so that they work on all lanes at
once. The others are the C library's, lane by lane.
"""

import math
from collections.abc import Sequence

from hpcva.kernels.ir import LANES, VECTOR, Code, Value

_BITS = f"<{LANES} x i64>"
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # added to a real, leaves the nearest integer in the last bits
_LOG_2_HIGH = 0.6931471803691238  # the first 32 bits of log 2, whose multiples are exact
_LOG_2_LOW = 1.9082149292705877e-10  # the rest of log 2
_TAYLOR_DEGREE = 13  # the next term is below rounding, for arguments up to (log 2) / 2
_EXP_UNDERFLOW = -746  # below which exp is zero in doubles
_EXP_OVERFLOW = 710  # above which it is infinite
_TANH_SATURATION = 20  # above which tanh rounds to one
_ARTANH = [1 / (2 * n + 1) for n in range(10)]  # artanh(s) / s in s², to rounding for |s| < 0.18


def define(code: Code, name: str) -> None:
    """Add the vector form of an elementary function to the module."""
    arity = 2 if name == "pow" else 1
    arguments = [Value(code, VECTOR, f"%a{index}") for index in range(arity)]
    with code.function(f"internal {VECTOR} @each_{name}({', '.join(map(str, arguments))})"):
        if name in _WRITTEN_OUT:
            result = _WRITTEN_OUT[name](arguments[0])
        else:
            lanes = [code.call(name, *(x[lane] for x in arguments)) for lane in range(LANES)]
            result = code.vector(lanes)
        code.line(f"ret {result}")


def call(code: Code, name: str, arguments: list[Value]) -> Value:
    """Write a call of a function that `define` has added."""
    return code.emit(VECTOR, f"call {VECTOR} @each_{name}({', '.join(map(str, arguments))})")


def exp(x: Value) -> Value:
    n, small = _reduce_range(x.larger(_EXP_UNDERFLOW).smaller(_EXP_OVERFLOW))
    half = _round(n * 0.5)  # 2ⁿ may be out of range where the result is not
    return (1 + small) * _power_of_two(half) * _power_of_two(n - half)


def expm1(x: Value) -> Value:
    """Return exp(x) − 1, to full precision where x is tiny."""
    n, small = _reduce_range(x.larger(-2 * _TANH_SATURATION).smaller(_EXP_OVERFLOW))
    half = _power_of_two(n - 1)  # 2ⁿ may be out of range where the result is not
    return 2 * x.code.fma(half, small, half - 0.5)


def positive_log(x: Value) -> Value:
    """Return the logarithm of a positive, normal number, to within a few roundings.

    With x = 2ⁿ m and m near 1, log m = 2 artanh s for s = (m − 1) / (m + 1).
    """
    code = x.code
    bits = code.emit(_BITS, f"bitcast {x * math.sqrt(2)} to {_BITS}")
    biased = code.emit(_BITS, f"lshr {bits}, splat (i64 {_MANTISSA_BITS})")
    n = _from_bits(biased, 2.0**_MANTISSA_BITS) - (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
    m = x * _power_of_two(-n)
    s = (m - 1) / (m + 1)
    return code.fma(n, math.log(2), 2 * s * polynomial(s * s, _ARTANH))


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Return Σ cᵢ xⁱ, as its even and its odd part, which the processor works on together."""
    code = x.code
    square = x * x
    parts = []
    for part in (coefficients[::2], coefficients[1::2]):
        total = code.cast(part[-1], x.kind)
        for coefficient in reversed(part[:-1]):
            total = code.fma(total, square, coefficient)
        parts.append(total)
    return code.fma(parts[1], x, parts[0])


def _from_bits(mantissa: Value, power_of_two: float) -> Value:
    """Return the reals from a power of two up to the next that have these 52 last bits."""
    code = mantissa.code
    exponent = (int(math.log2(power_of_two)) + _EXPONENT_BIAS) << _MANTISSA_BITS
    joined = code.emit(_BITS, f"or {mantissa}, splat (i64 {exponent})")
    return code.emit(VECTOR, f"bitcast {joined} to {VECTOR}")


def _tanh(x: Value) -> Value:
    """Return tanh x from |tanh x| = −u / (2 + u), where u = exp(−2|x|) − 1 does not cancel."""
    n, small = _reduce_range(-2 * abs(x).smaller(_TANH_SATURATION))
    power = _power_of_two(n)
    u = x.code.fma(power, small, power - 1)
    return x.code.intrinsic("copysign", u / (2 + u), x)


def _reduce_range(x: Value) -> tuple[Value, Value]:
    """Return the integer n and exp(r) − 1, where x = n log 2 + r (Cody and Waite, 1980).

    Then exp(x) = 2ⁿ exp(r), and r is small enough for a Taylor series, by Horner's rule.
    """
    code = x.code
    n = _round(x * (1 / math.log(2)))
    r = x - n * _LOG_2_HIGH - n * _LOG_2_LOW
    series = code.cast(1 / math.factorial(_TAYLOR_DEGREE), VECTOR)
    for power in range(_TAYLOR_DEGREE - 1, 1, -1):
        series = code.fma(series, r, 1 / math.factorial(power))
    return n, code.fma(series, r * r, r)


def _round(x: Value) -> Value:
    return x + _ROUNDER - _ROUNDER


def _power_of_two(n: Value) -> Value:
    """Return 2ⁿ for an integer n, by shifting n into the exponent's bits."""
    code = n.code
    biased = code.emit(_BITS, f"bitcast {n + (_ROUNDER + _EXPONENT_BIAS)} to {_BITS}")
    shifted = code.emit(_BITS, f"shl {biased}, splat (i64 {_MANTISSA_BITS})")
    return code.emit(VECTOR, f"bitcast {shifted} to {VECTOR}")


_WRITTEN_OUT = {"exp": exp, "expm1": expm1, "tanh": _tanh}
