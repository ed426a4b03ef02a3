"""A gamma delay whose SD is over its mean, as a mixture of exponential delays.

With a shape k < 1 and the scale θ, the delay is exponential with the random mean θ B, where B is
Beta(k, 1 − k) (Gleser, 1989). Gauss-Jacobi quadrature over B gives Padé's approximant in partial
fractions. Its states do not act on one another, so it stays cheap at any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy.special import roots_sh_jacobi

from hpcva.problem.delays.memory import Memory
from hpcva.problem.model import exact


@dataclass(frozen=True)
class Mixture:
    """First-order lags side by side, for a gamma delay with a `mean` and a known `shape`."""

    mean: sympy.Expr
    shape: float
    order: int

    def after_exponential(self, value: sympy.Expr, growth: sympy.Expr) -> list[sympy.Expr]:
        """Return the states after the signal has come to this value at a steady rate of growth."""
        return [value / (1 + growth * lag) for lag, _ in self._parts]

    def memory(self, name: str, signal: sympy.Expr, initial: Sequence[sympy.Expr]) -> Memory:
        """Return the memory of a signal, with states that begin with `name`."""
        parts = {sympy.Symbol(f"{name} {index}"): part for index, part in enumerate(self._parts)}
        return Memory(
            readout=sympy.Add(*(weight * x for x, (_, weight) in parts.items())),
            rates={x.name: (signal - x) / lag for x, (lag, _) in parts.items()},
            initial={x.name: value for x, value in zip(parts, initial, strict=True)},
            order=self.order,
        )

    @cached_property
    def _parts(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """The mean and the weight of each exponential delay."""
        with np.errstate(all="ignore"):  # SciPy forms a 0 / 0 that it does not use
            shares, weights = roots_sh_jacobi(self.order, 0, self.shape)
        lags = (self.mean * exact(share / self.shape) for share in shares)
        return list(zip(lags, map(exact, weights / weights.sum()), strict=True))
