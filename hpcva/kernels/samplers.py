"""Random draws as vector code, in which each lane has a generator of its own.

The generator is xoshiro256+ (Blackman and Vigna, 2021). Each sampler is a function of the module
being written, which takes the address of the generators' state and then its arguments.
"""

import math
from collections.abc import Callable
from typing import Any

from hpcva.kernels.elementary import BITS, exp, from_bits, polynomial, positive_log
from hpcva.kernels.ir import FLAGS, REAL, VECTOR, Code, Value

STATE_WORDS = 4  # of each lane's generator
SEARCHED_MEAN = 10.0  # below which a count is found by search, and from which by its expansion
_LONGEST_SEARCH = 80  # counts, beyond which so small a mean leaves a chance below the rounding
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(7)]  # sin(x) / x in x², to 1e-9
_SQUEEZE = 0.0331  # of Marsaglia and Tsang, which accepts most draws without a logarithm
_LEAST_POSITIVE = 1e-300


class Generator:
    """The generators whose state lies at an address, as the code being written sees them."""

    def __init__(self, code: Code, address: str) -> None:
        self._code = code
        self._address = address

    def uniform(self) -> Value:
        """Return deviates that lie strictly between 0 and 1."""
        code = self._code
        places = [
            code.emit("ptr", f"getelementptr {BITS}, ptr {self._address}, i64 {word}")
            for word in range(STATE_WORDS)
        ]
        s0, s1, s2, s3 = (code.emit(BITS, f"load {BITS}, {place}, align 8") for place in places)
        result = self._bits("lshr", self._bits("add", s0, s3), 12)
        mixed = self._bits("xor", s2, s0)
        turned = self._bits("xor", s3, s1)
        following = [
            self._bits("xor", s0, turned),
            self._bits("xor", s1, mixed),
            self._bits("xor", mixed, self._bits("shl", s1, 17)),
            self._bits("or", self._bits("shl", turned, 45), self._bits("lshr", turned, 19)),
        ]
        for word, place in zip(following, places, strict=True):
            code.line(f"store {word}, {place}, align 8")
        return from_bits(result, 1) - (1 - 2.0**-53)

    def normal(self) -> Value:
        """Return standard normal deviates, by the method of Box and Muller (1958)."""
        radius = self._code.intrinsic("sqrt", -2 * positive_log(self.uniform()))
        angle = math.pi * (self.uniform() - 0.5)
        return radius * angle * polynomial(angle * angle, _SINE)

    def gamma(self, shape: Value) -> Value:
        """Return gamma deviates of scale 1, by the method of Marsaglia and Tsang (2000).

        A shape a below 1 is drawn as a + 1, and multiplied by a uniform deviate to the power 1 / a.
        """
        code = self._code
        boosted = shape < 1
        d = boosted.choose(shape + 1, shape) - 1 / 3
        c = 1 / code.intrinsic("sqrt", 9 * d)
        cube = code.variable(math.nan)
        waiting = code.variable((d > 0) & d.finite(), FLAGS)
        with code.while_loop(lambda: waiting.value.any()):
            x = self.normal()
            u = self.uniform()
            root = code.fma(c, x, 1)
            v = root * root * root
            square = x * x
            accepted = code.variable(u < 1 - _SQUEEZE * square * square, FLAGS)
            with code.when((waiting.value & ~accepted.value).any()):
                log_v = positive_log(v.larger(_LEAST_POSITIVE))
                accepted.value |= positive_log(u) < square * 0.5 + d * (1 - v + log_v)
            cube.value = waiting.value.choose(v, cube.value)
            waiting.value &= ~(accepted.value & (v > 0))
        with code.when(boosted.any()):
            cube.value *= boosted.choose(exp(positive_log(self.uniform()) / shape), 1)
        return d * cube.value

    def count(self, mean: Value, chance: Value, log_none: Value) -> Value:
        """Return binomial deviates for a chance of at most ½, or for a chance of 0 Poisson's.

        `log_none` is the logarithm of the probability of 0.
        """
        code = self._code
        result = code.variable(mean * 0)  # which is NaN unless the mean is finite
        small = mean < SEARCHED_MEAN
        with code.when(small.any()):
            u = self.uniform()
            searching = small & (u > 1 - mean)  # since none has a probability of 1 − mean or more
            with code.when(searching.any()):
                result.value += self._search(searching.choose(u, 0), mean, chance, log_none)
        large = mean >= SEARCHED_MEAN
        with code.when(large.any()):
            sd = code.intrinsic("sqrt", mean * (1 - chance))
            quantile = count_quantile(self.normal(), mean, sd, chance)
            result.value += large.choose(code.intrinsic("floor", quantile).larger(0), 0)
        return result.value

    def _search(self, u: Value, mean: Value, chance: Value, log_none: Value) -> Value:
        """Invert the distribution function. A count k is (n + 1 − k) p / (k q) times as likely."""
        code = self._code
        odds = chance / (1 - chance)
        top = mean * (1 + odds) + odds
        probability = code.variable(exp(log_none))
        rest = code.variable(u - probability.value)
        count = code.variable(0)
        k = code.variable(1, REAL)
        with code.while_loop(lambda: (rest.value > 0).any() & (k.value < _LONGEST_SEARCH)):
            for _ in range(2):  # which halves the branches
                count.value += (rest.value > 0).choose(1, 0)
                probability.value *= code.fma(top, 1 / k.value, -odds).larger(0)
                rest.value -= probability.value
                k.value += 1
        return count.value

    def _bits(self, instruction: str, a: Value, b: Value | int) -> Value:
        operand = b.name if isinstance(b, Value) else f"splat (i64 {b})"
        return self._code.emit(BITS, f"{instruction} {a}, {operand}")


def count_quantile(w: Any, mean: Any, sd: Any, p: Any) -> Any:
    """Return the real whose floor is a count's quantile at the normal deviate w.

    This is the asymptotic expansion in 1 / sd of Giles (2016) for Poisson's distribution, at p = 0,
    and its binomial form. The arguments may be arrays too. From `SEARCHED_MEAN` up, the
    distribution that it gives is within about 2e-4 of the exact one in total variation.
    """
    pq = p * (1 - p)
    skew = 1 - 2 * p
    square = w * w
    inverse = 1 / sd
    first = (2 + 2 * p + skew * square) * (1 / 6)
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * (square * (7 + 3 * square) - 16) * (1 / 1620)
    return mean + sd * w + first + inverse * (second + inverse * third)


SAMPLERS: dict[str, tuple[int, Callable[..., Value]]] = {
    "normal": (0, Generator.normal),
    "gamma": (1, Generator.gamma),
    "count": (3, Generator.count),
}


def define(code: Code, name: str) -> None:
    """Add one of the `SAMPLERS` to the module."""
    arity, write = SAMPLERS[name]
    arguments = [Value(code, VECTOR, f"%a{index}") for index in range(arity)]
    signature = ", ".join(["ptr noalias %state", *map(str, arguments)])
    with code.function(f"internal {VECTOR} @draw_{name}({signature})"):
        code.line(f"ret {write(Generator(code, '%state'), *arguments)}")


def call(code: Code, name: str, state: str, arguments: list[Value]) -> Value:
    """Write a call of a sampler that `define` has added."""
    listed = ", ".join([f"ptr {state}", *map(str, arguments)])
    return code.emit(VECTOR, f"call {VECTOR} @draw_{name}({listed})")
