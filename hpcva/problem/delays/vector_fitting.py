"""Small stable linear systems that are fitted to the frequency responses of delays.

The poles come from vector fitting (Gustavsen and Semlyen, 1999), and may be shared by several
responses. Each response then has its own weights, by which it is read from the states. Time is in
units of the delay's mean.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcva.arrays import Floats

Complexes = NDArray[np.inexact]

# The values of s at which transforms are fitted. They reach from a long tail's time scale to a
# steep front's, with a few for each turn of a narrow delay's phase.
FREQUENCIES = 1j * np.geomspace(3e-3, 3e3, 300)
_FIRST_POLES = 0.5, 50.0  # the range of rates from which they move: that of most delays' poles
_RELOCATIONS = 8  # of the poles, after which the error has stopped falling
_CONSTRAINTS = 2  # on the weights: the total and the mean


@dataclass(frozen=True)
class SchwarzForm:
    """The system τₖ vₖ′ = vₖ₋₁ − vₖ₊₁, with v₀ = u − v₁, and with nothing after the last.

    It is an electrical ladder with one resistor, so any positive time constants τ make it stable.
    Its states are xₖ = vₖ √(τₖ / τₙ), of which the last settles at u. Their impulse responses are
    orthogonal and of one size, so a fit is well conditioned, and an error matters alike in each.
    """

    time_constants: Floats

    @classmethod
    def with_poles(cls, poles: Complexes) -> Self:
        """Return the form that has these stable poles, by Routh's continued fraction."""
        polynomial = np.poly(poles).real
        upper = polynomial[::2]
        lower = polynomial[1::2]
        time_constants = []
        for _ in poles:
            time_constants.append(upper[0] / lower[0])
            remainder = upper[1:] - time_constants[-1] * np.append(lower[1:], 0)[: len(upper) - 1]
            upper, lower = lower, remainder
        return cls(np.array(time_constants))

    @property
    def order(self) -> int:
        return len(self.time_constants)

    @property
    def scales(self) -> Floats:
        """The ratios xₖ / vₖ."""
        return np.sqrt(self.time_constants / self.time_constants[-1])

    @property
    def matrix(self) -> Floats:
        """The A of x′ = A x + b u."""
        couplings = np.eye(self.order, k=-1) - np.eye(self.order, k=1)
        couplings[0, 0] = -1
        return couplings / np.sqrt(np.outer(self.time_constants, self.time_constants))

    @property
    def gain(self) -> Floats:
        """The b of x′ = A x + b u."""
        return np.eye(self.order)[0] * self.scales / self.time_constants

    def responses(self, s: Complexes) -> Complexes:
        """Return the transfer function (frequencies, states) of each state, (s − A)⁻¹ b.

        The ratios rₖ = vₖ / vₖ₋₁ obey rₖ = 1 / (τₖ s + rₖ₊₁), from the last state back.
        """
        ratios = np.zeros((len(s), self.order + 1), dtype=complex)
        for k in reversed(range(self.order)):
            resistance = k == 0
            ratios[:, k] = 1 / (self.time_constants[k] * s + ratios[:, k + 1] + resistance)
        return ratios[:, :-1].cumprod(axis=1) * self.scales


class RationalFit(NamedTuple):
    """A system that stands for some delays.

    Attributes:
        form: Its states' equations.
        weights: Those (states, delays) by which each delayed value is read from the states.
        error: A bound on the error of any of their step responses: ∫ |ΔH(iω)| / (π ω) dω.
    """

    form: SchwarzForm
    weights: Floats
    error: float


def rational_fit(targets: Complexes, order: int) -> RationalFit:
    """Return the fit with so many states to some transforms (`FREQUENCIES`, delays)."""
    form = _fit_poles(targets, order)
    weights = _fit_weights(form, targets)
    misses = np.abs(form.responses(FREQUENCIES) @ weights - targets)
    errors = np.trapezoid(misses, np.log(FREQUENCIES.imag), axis=0) / np.pi
    return RationalFit(form, weights, float(errors.max()))


def _fit_poles(targets: Complexes, order: int) -> SchwarzForm:
    """Return a form whose states can give each of the targets.

    With the states' responses Φ, each pass solves Φ cⱼ ≈ (1 + Φ d) Hⱼ by least squares, for every
    target Hⱼ at once. The zeros of 1 + Φ d are the next poles, and unstable ones are reflected.
    """
    form = SchwarzForm.with_poles(-np.geomspace(*_FIRST_POLES, order, dtype=complex))
    for _ in range(_RELOCATIONS):
        basis = form.responses(FREQUENCIES)
        span = np.linalg.qr(_real_rows(basis)).Q
        blocks = [_real_rows(np.c_[-target[:, None] * basis, target]) for target in targets.T]
        unexplained = np.vstack([block - span @ (span.T @ block) for block in blocks])
        feedback = _least_squares(unexplained[:, :-1], unexplained[:, -1:])
        poles = np.linalg.eigvals(form.matrix - np.outer(form.gain, feedback))
        form = SchwarzForm.with_poles(-np.abs(poles.real) + 1j * poles.imag)
    return form


def _fit_weights(form: SchwarzForm, targets: Complexes) -> Floats:
    """Return the weights c for which Φ c is nearest to each target.

    They keep a delay's total and its mean exactly: Φ c = 1 − s + O(s²).
    """
    at_rest = np.linalg.solve(-form.matrix, form.gain)
    moments = np.c_[at_rest, np.linalg.solve(-form.matrix, at_rest)]
    exact = np.linalg.lstsq(moments.T, np.ones((_CONSTRAINTS, 1)))[0]
    free = np.linalg.qr(moments, mode="complete").Q[:, _CONSTRAINTS:]
    basis = form.responses(FREQUENCIES)
    remainder = targets - basis @ exact
    return exact + free @ _least_squares(_real_rows(basis @ free), _real_rows(remainder))


def _real_rows(matrix: Complexes) -> Floats:
    return np.vstack([matrix.real, matrix.imag])


def _least_squares(matrix: Floats, right_sides: Floats) -> Floats:
    """Solve with the columns scaled alike, since their sizes span many decades."""
    sizes = np.linalg.norm(matrix, axis=0)
    return np.linalg.lstsq(matrix / sizes, right_sides)[0] / sizes[:, None]
