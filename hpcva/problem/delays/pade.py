"""The Padé approximant of a gamma-distributed delay, as a small linear system.

A gamma delay with the mean m and the shape k has the transfer function (1 + m s / k)^(−k), which
tends to a fixed delay's exp(−m s) as k grows. Gauss's continued fraction for it is

    1 / (1 + ζ₀ m s / (1 + ζ₁ m s / (1 + …))),
    ζ₀ = 1,   ζ₂ₙ₋₁ = (n / k − 1) / (2 (2n − 1)),   ζ₂ₙ = (n / k + 1) / (2 (2n + 1)).

Its first 2N terms give the [N − 1 / N] Padé approximant, which matches the delay's first 2N − 1
moments (Baker and Graves-Morris, 1996, chapter 4). That is the response x₁ of

    m L U x′ = e₁ u − x,

where L has ones on and below its diagonal, and U has ζ₀, ζ₂, … on it and ζ₁, ζ₃, … above. For a
whole k the fraction ends, and N = k is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.distributions import exponential_terms
from hpcva.problem.delays.memory import Memory, Setting


@dataclass(frozen=True)
class Pade:
    """The approximant with `order` states, for a `mean` and a `dispersion` 1 / k."""

    mean: sympy.Expr
    dispersion: sympy.Expr
    order: int

    def rates(self, states: Sequence[sympy.Expr], signal: sympy.Expr) -> list[sympy.Expr]:
        """Return x′, by forward substitution through L and back substitution through U."""
        partial_sums = [signal - states[0]]
        for state in states[1:]:
            partial_sums.append(-state - partial_sums[-1])
        scaled = [sympy.S.Zero]
        for i in reversed(range(self.order)):
            above = self._zeta(2 * i + 1) * scaled[-1]
            scaled.append((partial_sums[i] - above) / self._zeta(2 * i))
        return [rate / self.mean for rate in reversed(scaled[1:])]

    def response(self, growth: sympy.Expr) -> list[sympy.Expr]:
        """Return x / u after u has been growing for ever at this rate, by Thomas's algorithm."""
        s = growth * self.mean
        ratios = [sympy.S.Zero]
        for i in reversed(range(self.order)):
            diagonal = 1 + s * (self._zeta(2 * i) + self._zeta(2 * i - 1))
            pivot = diagonal + s * self._zeta(2 * i + 1) * ratios[-1]
            ratios.append((-s * self._zeta(2 * i - 2) if i else 1) / pivot)
        return [sympy.Mul(*ratios[-count:]) for count in range(1, self.order + 1)]

    def _zeta(self, index: int) -> sympy.Expr:
        if index <= 0:
            return sympy.Integer(index == 0)
        n = (index + 1) // 2
        return (n * self.dispersion + (-1) ** index) / (2 * index + 2 * (index % 2 == 0))


def pade_memory(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a fixed or gamma delay."""
    distribution = delay.distribution
    pade = Pade(
        distribution.mean, (distribution.sd / distribution.mean) ** 2, setting.order_from(8)
    )
    names = [f"{name} {i}" for i in range(pade.order)]
    states = list(map(sympy.Symbol, names))
    initial = [sympy.S.Zero] * pade.order
    for growth, term in exponential_terms(delay.history)[0].items():
        initial = [
            x + term * ratio for x, ratio in zip(initial, pade.response(growth), strict=True)
        ]
    return Memory(
        readout=states[0],
        rates=dict(zip(names, pade.rates(states, delay.signal), strict=True)),
        initial=dict(zip(names, initial, strict=True)),
        order=pade.order,
    )
