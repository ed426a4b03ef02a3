"""An independent solver of equations with one fixed delay: SciPy's, by the method of steps."""

from bisect import bisect_right
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def solve_dde(rates, history, initial, tau, stop, breaks=(), jumps=None):
    """Return x(t) for x′ = rates(t, x, x(t − tau)) from t = 0, as a function of some times.

    `jumps` maps a time to a function for the new states. The rates may switch at the `breaks`.
    """
    jumps = jumps or {}
    edges = np.add.outer([0, *breaks, *jumps], tau * np.arange(stop // tau + 1)).ravel()
    edges = np.unique(np.r_[edges[edges < stop].round(12), stop])
    pieces = []

    def piece_at(time):
        return pieces[bisect_right(edges[: len(pieces)], time) - 1] if time >= 0 else history

    x = np.array(initial, dtype=float)
    for first, last in pairwise(edges):
        x = jumps[first](x) if first in jumps else x

        def slopes(t, x, first=first, last=last):
            inside = np.clip(t, first + 1e-11, last - 1e-11)
            return rates(inside, x, np.asarray(piece_at(inside - tau)(t - tau)))

        run = solve_ivp(
            slopes, (first, last), x, "DOP853", dense_output=True, rtol=1e-10, atol=1e-11
        )
        pieces.append(run.sol)
        x = run.y[:, -1]
    return lambda times: np.array([piece_at(time + 1e-11)(time) for time in times]).T
