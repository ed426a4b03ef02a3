"""Where the searches of a random model end, and which of those ends are one mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort
from hpcva.inference.random.passes import mean_log_likelihood, variance_of_pass
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.trials import Trial

AS_GOOD = 3.0  # a difference in the log posterior, within which another mode is a rival
_DIP = 3.0  # the same, by which the way between two ends must fall for them to be two modes
_SHARES = np.array([0.25, 0.5, 0.75])  # of that way, at which it is looked at
_MOST_MODES = 8


class SearchEnd(NamedTuple):
    """Where a search ended.

    Attributes:
        point: The point.
        height: The logarithm of the posterior there, less a constant.
        noise: The variance of a pass of one particle there, or 0 for the Gaussian likelihood.
        unexplained: Whether every pass there met a report that no particle explains.
    """

    point: Floats
    height: float
    noise: float = 0.0
    unexplained: bool = False

    @classmethod
    def from_trials(cls, effort: Effort, passes: list[Trial]) -> "SearchEnd":
        """Return the end at which an effort has made these trials."""
        point = passes[0].point
        height = mean_log_likelihood(passes) - float(effort.posterior.priors.cost(point))
        if not effort.particles:
            return cls(point, height)
        return cls(
            point=point,
            height=height,
            noise=effort.particles * variance_of_pass(passes),
            unexplained=all(trial.unexplained >= 0 for trial in passes),
        )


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
    heights = posterior.gaussian(points).log_likelihoods
    return bool(heights[2:].min() < heights[:2].min() - _DIP)
