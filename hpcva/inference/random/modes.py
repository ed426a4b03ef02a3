"""Where the searches of a random model end, and which of those ends are one mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort, mean_log_likelihood, variance_of_pass
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.iterated_filtering import IteratedFiltering
from hpcva.search.random.trials import Rounds, Trial

PASSES = 4  # at the end of each search by particles, by which they are ranked
AS_GOOD = 3.0  # a difference in the log posterior, within which another mode is a rival
_DIP = 3.0  # the same, by which the way between two ends must fall for them to be two modes
_SHARES = np.array([0.25, 0.5, 0.75])  # of that way, at which it is looked at
_MOST_MODES = 8
_CENTRAL = 0.25, 0.75  # the part of each range in which a search may start with no other guide


class SearchEnd(NamedTuple):
    """Where a search ended.

    Attributes:
        point: The point.
        height: The logarithm of the posterior there, less a constant.
        noise: The variance of a pass of one particle there, or 0 for the Gaussian likelihood.
    """

    point: Floats
    height: float
    noise: float = 0.0

    @classmethod
    def from_trials(cls, effort: Effort, passes: list[Trial]) -> "SearchEnd":
        point = passes[0].point
        height = mean_log_likelihood(passes) - float(effort.posterior.priors.cost(point))
        if not effort.particles:
            return cls(point, height)
        return cls(point, height, effort.particles * variance_of_pass(passes))


def ranked(effort: Effort, tried: Sequence[list[Trial]]) -> list[SearchEnd]:
    """Return the ends of some searches from the best down, given each one's passes."""
    return sorted(
        (SearchEnd.from_trials(effort, passes) for passes in tried), key=lambda end: -end.height
    )


def distinct(posterior: FilteredPosterior, ends: Sequence[SearchEnd]) -> list[SearchEnd]:
    """Return those of some ranked ends that the Gaussian likelihood parts from all better ones."""
    modes: list[SearchEnd] = []
    for end in ends:
        if len(modes) < _MOST_MODES and all(_is_parted(posterior, end, mode) for mode in modes):
            modes.append(end)
    return modes


def _is_parted(posterior: FilteredPosterior, first: SearchEnd, second: SearchEnd) -> bool:
    """Return whether the straight way between two ends dips well below them both."""
    points = first.point + np.outer([0, 1, *_SHARES], second.point - first.point)
    heights = posterior.gaussian(points).conditional.sum(axis=1)
    return bool(heights[2:].min() < heights[:2].min() - _DIP)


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
