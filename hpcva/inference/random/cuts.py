"""How finely the steps of a model in continuous time must be cut, so as not to matter."""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.modes import SearchEnd
from hpcva.inference.random.passes import PASSES, discrepancy_between
from hpcva.problem.problem import Problem
from hpcva.search.random.scoring import ScoredPoint
from hpcva.search.random.trials import Posteriors, Rounds

_MOST_CUTS = 256
_MOST_STEPS = 400_000  # in all groups together, beyond which a fit would take hours
# What halving the steps may change, in SDs. An error falls fourfold, so that is most of it.
_ESTIMATE_SHIFT = 0.1
_PREDICTION_SHIFT = 0.5  # of all the reports together
_LIKELIHOOD_SHIFT = 0.005  # in its logarithm, where the likelihood's own value is asked for
_VARIANCE = 0.1  # of each pass that measures such a change
_MOST_WORK = 2e8  # of such a pass


def can_be_cut(problem: Problem, cuts: int) -> bool:
    """Return whether a problem's steps, in so many parts, can be halved again."""
    within_limits = cuts < _MOST_CUTS and 2 * cuts * len(problem.times) <= _MOST_STEPS
    return problem.model.is_continuous and within_limits


def step_error(posteriors: Posteriors, cuts: int, point: Floats) -> float:
    """Return what halving the steps does to the Gaussian likelihood, over what is allowed."""
    if not posteriors.problem.model.is_continuous:
        return 0.0
    coarse, fine = (ScoredPoint(posteriors.at(count), point) for count in (cuts, 2 * cuts))
    with np.errstate(all="ignore"):
        try:
            change = coarse.change_to(fine)
        except FloatingPointError:
            return np.inf
    if not np.isfinite(change).all():
        return np.inf
    shift = coarse.shift_by(change)
    return float(max(shift / _ESTIMATE_SHIFT, np.linalg.norm(change) / _PREDICTION_SHIFT))


def cuts_by_gaussian(posteriors: Posteriors, cuts: int, point: Floats) -> int:
    """Return the fewest cuts, from so many up, that suit the Gaussian likelihood at a point."""
    while can_be_cut(posteriors.problem, cuts) and step_error(posteriors, cuts, point) > 1:
        cuts *= 2
    return cuts


def cuts_for_likelihood(posteriors: Posteriors, point: Floats) -> int:
    """Return the cuts at which the Gaussian likelihood's value at a point has stopped changing."""
    cuts = 1
    last = np.inf
    while True:
        total = float(posteriors.at(cuts).gaussian(point[None]).log_likelihoods[0])
        if abs(total - last) < _LIKELIHOOD_SHIFT or not can_be_cut(posteriors.problem, cuts):
            return cuts
        last = total
        cuts *= 2


def cuts_for_thresholds(posteriors: Posteriors, seeds: Seeds, point: Floats) -> Rounds[int]:
    """Return the same where there are thresholds: twice the cuts that particles find enough."""
    effort = Effort(posteriors.at(1), seeds).with_particles(np.inf, _MOST_WORK)
    (passes,) = yield from effort.passes("steps", point[None], PASSES)
    cuts = yield from cuts_by_particles(posteriors, effort, SearchEnd.from_trials(effort, passes))
    return 2 * cuts if can_be_cut(posteriors.problem, cuts) else cuts


def cuts_by_particles(posteriors: Posteriors, effort: Effort, end: SearchEnd) -> Rounds[int]:
    """Return the fewest cuts, from the effort's up, that particles cannot tell from twice as many.

    This serves where the Gaussian filter is no guide. The result may pass the limit of cuts.
    """
    cuts = effort.posterior.cuts
    if not posteriors.problem.model.is_continuous:
        return cuts
    effort = effort.with_particles(end.noise / _VARIANCE, _MOST_WORK)
    (coarse,) = yield from effort.passes("steps", end.point[None], PASSES)
    while True:
        finer = replace(effort, posterior=posteriors.at(2 * cuts))
        (fine,) = yield from finer.passes("steps", end.point[None], PASSES)
        if not discrepancy_between(coarse, fine).exceeds(_PREDICTION_SHIFT):
            return cuts
        if not can_be_cut(posteriors.problem, cuts):
            return 2 * cuts
        cuts *= 2
        coarse = fine
