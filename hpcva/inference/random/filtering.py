"""The searches by particles: rounds of iterated filtering, each cooler than the last."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.modes import AS_GOOD, SearchEnd, distinct, ranked
from hpcva.inference.random.passes import PASSES
from hpcva.search.random.iterated_filtering import IteratedFiltering
from hpcva.search.random.trials import Rounds

_CENTRAL = 0.25, 0.75  # the part of each range in which a search may start with no other guide


class _Heat(NamedTuple):
    """One round of iterated filtering.

    Attributes:
        searches: How many searches go on.
        sweeps: How many sweeps each makes.
        spreads: The spread of the first sweep, and that of the last.
        variance: The variance of a pass that its particles aim at. The swarm wanders the less.
        most_work: The work of one sweep at most.
    """

    searches: int
    sweeps: int
    spreads: tuple[float, float]
    variance: float
    most_work: float


_HOT = _Heat(searches=8, sweeps=12, spreads=(20, 6), variance=2.0, most_work=6e7)
_WARM = _Heat(searches=3, sweeps=15, spreads=(8, 5), variance=1.0, most_work=1.2e8)
_COOL = _Heat(searches=2, sweeps=18, spreads=(5, 4), variance=0.4, most_work=2e8)
_FROM_AFAR = _HOT, _WARM, _COOL
_FROM_NEAR = _WARM._replace(searches=2, most_work=6e7), _WARM._replace(searches=1, spreads=(5, 4))
_MANY_REPORTS = 700  # With fewer the spreads shrink, as a step at one report must stay below an SD.
_FROM_MODES = 5  # of the first searches at most. The rest start anywhere.


def filter_iteratively(
    effort: Effort, gaussian_ends: Sequence[SearchEnd], near: bool
) -> Rounds[list[SearchEnd]]:
    """Search from the Gaussian modes, and from other points unless the answer is `near` them.

    After each round only the better searches go on. Return, from the best down, the ends of the
    last two rounds and the best of the modes.
    """
    modes = np.array([mode.point for mode in distinct(effort.posterior, gaussian_ends)])
    ends = ranked(effort, (yield from effort.passes("filtering", modes, 2)))
    unmoved = ends[0]
    parameters = effort.posterior.parameters
    if not len(parameters):
        return ends
    shares = effort.seeds.generator().uniform(*_CENTRAL, (_HOT.searches, len(parameters)))
    starts = parameters.lower + shares * parameters.range
    starts[:_FROM_MODES] = [ends[number % len(ends)].point for number in range(_FROM_MODES)]
    for heat in _FROM_NEAR if near else _FROM_AFAR:
        stopped = ends[heat.searches :]
        effort = effort.with_particles(ends[0].noise / heat.variance, heat.most_work)
        jobs = [_search(effort, heat, start) for start in starts[: heat.searches]]
        ends = ranked(effort, (yield jobs))
        starts = np.array([end.point for end in ends])
    if not near and ends[1].height < ends[0].height - AS_GOOD:  # The leader may still be climbing.
        jobs = [_search(effort, _COOL, ends[0].point) for _ in range(_COOL.searches)]
        ends[0] = max(ends[0], *ranked(effort, (yield jobs)), key=lambda end: end.height)
    return sorted([*ends, *stopped, unmoved], key=lambda end: -end.height)


def refine(effort: Effort, starts: Floats) -> Rounds[SearchEnd]:
    """Return the end of a short search from the best of some points that lie near a maximum."""
    end = ranked(effort, (yield from effort.passes("filtering", starts, PASSES)))[0]
    if len(end.point):
        for heat in _FROM_NEAR:
            effort = effort.with_particles(end.noise / heat.variance, heat.most_work)
            (moved,) = ranked(effort, (yield [_search(effort, heat, end.point)]))
            end = max(end, moved, key=lambda end: end.height)
    return end


def _search(effort: Effort, heat: _Heat, start: Floats) -> IteratedFiltering:
    spreads = np.geomspace(*heat.spreads, heat.sweeps)
    spreads *= min(len(effort.posterior.problem.observations) / _MANY_REPORTS, 1) ** 0.5
    return IteratedFiltering(
        stage="filtering",
        cuts=effort.posterior.cuts,
        particles=effort.particles,
        seed=effort.seeds(),
        start=start,
        spreads=tuple(spreads.tolist()),
        passes=PASSES,
    )
