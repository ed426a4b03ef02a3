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
_WORST_SHARE = 0.1  # of many coordinates. The very worst would be so by chance alone.
_FEW = 10  # coordinates, of which the very worst counts


class Convergence(NamedTuple):
    """The potential scale reduction `r_hat`, and the `effective` number of independent draws."""

    r_hat: float
    effective: float


def convergence_of(chains: Floats, reported: Indices) -> Convergence:
    """Return that of the slowest coordinates of some chains (chains, draws, coordinates).

    The `reported` ones are also judged by themselves, since many others could hide them. A
    coordinate that has never moved is worth one draw.
    """
    from arviz_stats.base import array_stats  # slow to import

    moved = np.ptp(chains, axis=1).all(axis=0)
    r_hats = np.full(len(moved), np.inf)
    sizes = np.ones(len(moved))
    if moved.any() and chains.shape[1] >= _SHORTEST_CHAIN:
        by_coordinate = np.moveaxis(chains[..., moved], 2, 0)
        sizes[moved] = array_stats.ess(by_coordinate)
        r_hats[moved] = array_stats.rhat(by_coordinate) if len(chains) > 1 else 1.0
    return Convergence(
        r_hat=max(_high(r_hats), _high(r_hats[reported])),
        effective=-max(_high(-sizes), _high(-sizes[reported])),
    )


def chain_count(draws: int) -> int:
    """Return the number of chains that leaves the fewest draws over, or 1 if two are too many."""
    counts = [count for count in _CHAIN_COUNTS if draws >= count * _SHORTEST_CHAIN]
    return min(counts, key=lambda count: draws % count, default=1)


def convergence_by_minimum(
    values: Floats, reported: int, minima: Indices, weights: Floats
) -> Convergence:
    """Return that of the draws (draws, coordinates) of short chains, which lie end to end.

    A chain stays about its minimum, so each minimum's draws are judged alone, as a few long chains.
    The first so many coordinates are `reported`.
    """
    r_hat = 1.0
    variance = 0.0  # of a mean, in units of that of one draw
    for minimum in np.unique(minima):
        own = values[minima == minimum]
        count = chain_count(len(own))
        chains = np.array(np.split(own[: len(own) // count * count], count))
        found = convergence_of(chains, np.arange(reported))
        r_hat = max(r_hat, found.r_hat)
        variance += weights[minima == minimum].sum() ** 2 / found.effective
    return Convergence(r_hat, float(min(1 / variance, len(values))))


def _high(values: Floats) -> float:
    """Return the highest of a few values, or that which a tenth of many values exceed."""
    if len(values) <= _FEW:
        return float(values.max(initial=-np.inf))
    return float(np.quantile(values, 1 - _WORST_SHARE, method="higher"))
