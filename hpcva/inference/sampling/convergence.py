"""Whether Markov chains agree, and how many independent draws they are worth.

Both measures are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ has
them. They compare the halves of all the chains, by the ranks of the draws.
"""

from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices

AGREEING = 1.1  # the R-hat up to which chains count as mixed (Gelman and Rubin, 1992)
_CHAIN_COUNTS = (4, 3, 2)  # in order of preference
_SHORTEST_CHAIN = 4  # draws, below which ArviZ gives no diagnostics
_WORST_SHARE = 0.1  # of a path's many values, of which the very worst would be so by chance alone


class Convergence(NamedTuple):
    """The potential scale reduction `r_hat`, and the `effective` number of independent draws."""

    r_hat: float
    effective: float


def convergence_of(chains: Floats, reported: Indices) -> Convergence:
    """Return that of the slowest coordinates of some chains (chains, draws, coordinates).

    Each `reported` one counts, but of the others only the worst tenth together. A coordinate that
    has never moved is worth one draw.
    """
    from arviz_stats.base import array_stats  # slow to import

    moved = np.ptp(chains, axis=1).any(axis=0)
    r_hats = np.full(len(moved), np.inf)
    sizes = np.ones(len(moved))
    if moved.any() and chains.shape[1] >= _SHORTEST_CHAIN:
        by_coordinate = np.moveaxis(chains[..., moved], 2, 0)
        sizes[moved] = array_stats.ess(by_coordinate)
        with np.errstate(all="ignore"):  # The folded ranks of two values can all be alike.
            r_hats[moved] = np.fmax(array_stats.rhat(by_coordinate), 1) if len(chains) > 1 else 1
    return Convergence(_highest(r_hats, reported), -_highest(-sizes, reported))


def chain_count(draws: int) -> int:
    """Return the number of chains that leaves the fewest draws over, or 1 if two are too many."""
    counts = [count for count in _CHAIN_COUNTS if draws >= count * _SHORTEST_CHAIN]
    return min(counts, key=lambda count: draws % count, default=1)


def convergence_by_minimum(
    values: Floats, reported: int, chains: Indices, minima: Indices, shares: Floats
) -> Convergence:
    """Return that of some draws (draws, coordinates), of which the first so many are `reported`.

    Each draw has the number of its chain, and that and the share of its minimum. Each minimum's
    chains are judged alone. They are not joined into longer ones: they begin at the same few
    places, so those would agree even if no chain ever forgot its start.
    """
    r_hat = 1.0
    variance = 0.0  # of a mean, in units of that of one draw
    missing = 1.0  # the share of the minima that have no draws
    for minimum in np.unique(minima):
        own = minima == minimum
        share = shares[own][0]
        numbers, lengths = np.unique(chains[own], return_counts=True)
        whole = values[np.isin(chains, numbers[lengths == lengths.max()])]
        varies = np.ptp(whole, axis=0) > 0
        found = Convergence(1.0, len(whole))
        if varies.any():
            stacked = whole[:, varies].reshape(-1, lengths.max(), varies.sum())
            found = convergence_of(stacked, np.arange(varies[:reported].sum()))
        r_hat = max(r_hat, found.r_hat)
        variance += share**2 / found.effective
        missing -= share
    return Convergence(r_hat, float(min(1 / (variance + missing**2), len(values))))


def _highest(values: Floats, reported: Indices) -> float:
    """Return the highest of the reported values, or if higher that which a tenth of all exceed."""
    of_all = np.quantile(values, 1 - _WORST_SHARE, method="higher")
    return float(values[reported].max(initial=of_all))
