"""Uniform and normal deviates in single precision, from a generator for each lane.

The generator is xoshiro128+ (Blackman and Vigna, 2021).
"""

import math

from hpcva.kernels import singles
from hpcva.kernels.batches import TileBatch
from hpcva.kernels.elementary import polynomial
from hpcva.kernels.ir import SINGLES, WORDS, Array, SingleVectors, Value

STATE_WORDS = 4  # of 32 bits, in each lane's generator
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)]  # sin(x) / x in x², to π / 2
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(7)]  # cos(x) in x², likewise


class _WordVectors(Array):
    """An array of vectors of 32-bit words."""

    element = WORDS


class LaneGenerators:
    """The generators of a batch's stream. Their state is kept in registers until `save`."""

    def __init__(self, batch: TileBatch) -> None:
        self._batch = batch
        self._stored = _WordVectors(batch.code, batch.stream)
        self._state = [batch.code.variable(self._stored[n], WORDS) for n in range(STATE_WORDS)]

    def save(self) -> None:
        for index, word in enumerate(self._state):
            self._stored[index] = word.value

    def uniform(self) -> Value:
        """Return deviates from 2⁻³² to 1, which near 0 lie 2⁻³¹ apart."""
        whole = (self._next() >> 1).converted("sitofp", SINGLES)
        return self._batch.code.fma(whole, 2.0**-31, 2.0**-32)

    def normals(self, count: Value) -> SingleVectors:
        """Return so many tiles of standard normal deviates, by the method of Box and Muller (1958).

        They reach 6.6 SDs. The angle's sine and cosine come from those of its half.
        """
        code = self._batch.code
        deviates = self._batch.scratch()
        pairs = (count + 1) >> 1
        for pair in code.range(pairs):
            deviates[2 * pair] = code.intrinsic("sqrt", -8 * singles.log(self.uniform()))
        for pair in code.range(pairs):
            diameter = deviates[2 * pair]
            half = self._next().converted("sitofp", SINGLES) * (math.pi * 2.0**-32)
            sine = half * polynomial(half * half, _SINE)
            deviates[2 * pair] = diameter * sine * polynomial(half * half, _COSINE)
            deviates[2 * pair + 1] = diameter * code.fma(sine, sine, -0.5)
        return deviates

    def _next(self) -> Value:
        """Advance the generators, and return 32 random bits from each."""
        s0, s1, s2, s3 = (word.value for word in self._state)
        mixed = s2 ^ s0
        turned = s3 ^ s1
        following = [s0 ^ turned, s1 ^ mixed, mixed ^ (s1 << 9), (turned << 11) | (turned >> 21)]
        for word, value in zip(self._state, following, strict=True):
            word.value = value
        return s0 + s3
