"""The Padé approximant of a gamma-distributed delay, as a small linear system.

A gamma delay with the mean m and the shape k has the transfer function (1 + m s / k)^(−k), which
tends to a fixed delay's exp(−m s) as k grows. Gauss's continued fraction for it is

    1 / (1 + ζ₀ m s / (1 + ζ₁ m s / (1 + …))),
    ζ₀ = 1,   ζ₂ₙ₋₁ = (n / k − 1) / (2 (2n − 1)),   ζ₂ₙ = (n / k + 1) / (2 (2n + 1)).

Its first 2N terms give the [N − 1 / N] Padé approximant, which matches the delay's first 2N − 1
moments (Baker and Graves-Morris, 1996). That is the response x₁ of

    m L U x′ = e₁ u − x,

where L has ones on and below its diagonal, and U has ζ₀, ζ₂, … on it and ζ₁, ζ₃, … above. For a
whole k the fraction ends, and N = k is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy

from hpcva.problem.arithmetic import replaced
from hpcva.problem.delays.memory import Memory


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

    def ramp_response(self, value: sympy.Expr, slope: sympy.Expr) -> list[sympy.Expr]:
        """Return x after u has come to this value on a straight line: e₁ u − m L U e₁ u′."""
        behind = self.mean * slope
        return [value - behind, -behind, *[sympy.S.Zero] * (self.order - 2)][: self.order]

    def _zeta(self, index: int) -> sympy.Expr:
        if index <= 0:
            return sympy.Integer(index == 0)
        n = (index + 1) // 2
        return (n * self.dispersion + (-1) ** index) / (2 * index + 2 * (index % 2 == 0))


@dataclass(frozen=True)
class Cascade:
    """A delay as so many equal `sections` in a row, which have `order` states in all, or just over.

    The sum of gamma delays with one scale is a gamma delay. Sections with the shape 1 and one state
    each make the linear chain (MacDonald, 1978).
    """

    mean: sympy.Expr
    dispersion: sympy.Expr
    order: int
    sections: int

    @cached_property
    def section(self) -> Pade:
        order = -(-self.order // self.sections)
        return Pade(self.mean / self.sections, self.dispersion * self.sections, order)

    def after_exponential(self, value: sympy.Expr, growth: sympy.Expr) -> list[sympy.Expr]:
        """Return the states after the signal has come to this value at a steady rate of growth."""
        response = _response(self.section, growth)
        return [value * response[0] ** i * x for i in range(self.sections) for x in response]

    def after_ramp(self, value: sympy.Expr, slope: sympy.Expr) -> list[sympy.Expr]:
        """Return the states after the signal has come to this value on a straight line."""
        inflows = (value - i * self.section.mean * slope for i in range(self.sections))
        return [x for inflow in inflows for x in self.section.ramp_response(inflow, slope)]

    def memory(self, name: str, signal: sympy.Expr, initial: Sequence[sympy.Expr]) -> Memory:
        """Return the memory of a signal, with states that begin with `name`.

        Beyond its first, a section's xᵢ are small corrections that rounding would swamp. So its
        states are x₁ and the sums x₁ + xᵢ, which all have the size of the signal.
        """
        names = [f"{name} {index}" for index in range(len(initial))]
        size = self.section.order
        symbols, section_rates = _section_rates(self.section)
        rates = []
        values = []
        for begin in range(0, len(names), size):
            states = list(map(sympy.Symbol, names[begin : begin + size]))
            meanings = dict(zip(symbols, [signal, *states], strict=True))
            rates += [replaced(rate, meanings) for rate in section_rates]
            values += _summed(initial[begin : begin + size])
            signal = states[0]
        return Memory(
            readout=signal,
            rates=dict(zip(names, rates, strict=True)),
            initial=dict(zip(names, values, strict=True)),
            order=self.order,
        )


_response = lru_cache(maxsize=64)(Pade.response)


@lru_cache(maxsize=64)
def _section_rates(section: Pade) -> tuple[list[sympy.Symbol], list[sympy.Expr]]:
    """Return symbols for a section's signal and its states, and the states' rates in those.

    They are derived only once, as each of a thousand towns may have the same delay.
    """
    symbols = [sympy.Symbol(f"section {index}") for index in range(section.order + 1)]
    signal, first, *sums = symbols
    return symbols, _summed(section.rates([first, *(x - first for x in sums)], signal))


def _summed(parts: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    return [parts[0], *(parts[0] + part for part in parts[1:])]
