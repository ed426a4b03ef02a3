"""The weights by which a signal's values at some lags give its delayed value.

Between two lags the signal is taken to be linear. Averaged over the delay D, that gives each lag
the expected height of its hat function. For even lags this is the doubly censored discretisation of
Cori and others (2013), which keeps the delay's mean. With G(x) = E max(x − D, 0),

    wₖ = Sₖ − Sₖ₋₁,     Sₖ = (G(xₖ₊₁) − G(xₖ)) / (xₖ₊₁ − xₖ).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy

from hpcva.problem.delay_distributions import Distribution, Fixed, Gamma, Lognormal
from hpcva.problem.delays.memory import Setting
from hpcva.problem.functions import Larger
from hpcva.problem.model import exact
from hpcva.problem.shortfalls import GammaShortfall, LognormalShortfall

_SHORTFALLS = {Gamma: GammaShortfall, Lognormal: LognormalShortfall}
_TAIL = 1e-3  # the chance of a delay beyond the last lag, where only the tail's mean is kept
_LEAST = 1e-4  # of a step: a mean or an SD below this counts as this, since the formulas divide
_EMPTY = 1e-9  # of a step: a tail that adds less to the mean is lost to rounding, and is dropped
_TRIED = np.geomspace(1, 1e3, 1400)  # times the mean. By Markov's inequality, the tail begins here.


class Weights(NamedTuple):
    """The weight of each lag, and the share of the last one's that stays for each further step."""

    values: Sequence[sympy.Expr]
    retention: sympy.Expr = sympy.S.Zero

    def after_zero(self) -> "Weights":
        """Return these weights behind one of zero, for a present value that cannot be read."""
        return Weights([sympy.S.Zero, *self.values], self.retention)


def weights_at(lags: Sequence[float], distribution: Distribution, setting: Setting) -> Weights:
    """Return the weights of some lags. The first has all that is shorter, and the last the tail.

    The tail is geometric, and keeps the mean. With T(x) = E max(D − x, 0), its ratio is that of T
    at the last two lags.
    """
    step = lags[-1] - lags[-2]
    mean = distribution.mean
    if isinstance(distribution, Fixed):
        shortfalls = [Larger(exact(lag) - mean, 0) for lag in lags]
    else:
        mean, sd = (_at_least(x, _LEAST * step, setting) for x in distribution.args)
        shortfalls = [_SHORTFALLS[type(distribution)](exact(lag), mean, sd) for lag in lags]
    rises = zip(pairwise(shortfalls), np.diff(lags), strict=True)
    chances = [(later - earlier) / exact(gap) for (earlier, later), gap in rises]
    values = [later - earlier for earlier, later in pairwise([sympy.S.Zero, *chances, 1])]
    if isinstance(distribution, Fixed):
        return Weights(values)
    before_last, last = (Larger(shortfalls[k] - exact(lags[k]) + mean, 0) for k in (-2, -1))
    return Weights(values, last / (Larger(before_last, last) + exact(_EMPTY * step)))


def reach(distribution: Distribution, setting: Setting) -> float:
    """Return the lag at which the tail begins, for the greatest mean and SD that are allowed."""
    mean, sd = (setting.extremes(x)[1] for x in (distribution.mean, distribution.sd))
    if not (mean and sd and np.isfinite([mean, sd]).all()):
        return mean + sd
    lags = mean * _TRIED
    shortfalls = _SHORTFALLS[type(distribution)].value(lags, mean, sd)
    beyond = 1 - np.diff(shortfalls) / np.diff(lags)
    return float(lags[1 + np.count_nonzero(beyond > _TAIL)])


def _at_least(value: sympy.Expr, least: float, setting: Setting) -> sympy.Expr:
    return value if setting.extremes(value)[0] >= least else Larger(value, exact(least))
