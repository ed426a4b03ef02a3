"""The profile likelihood of a random model's unknown, with the path integrated out."""

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.intervals import TAILS
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.filtering import refine
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.modes import SearchEnd
from hpcva.inference.random.passes import PASSES, log_mean_likelihood
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.anneal import LastRung
from hpcva.search.random.trials import Posteriors, Rounds

_FURTHEST = 3.0  # times the way to an end of the 95% interval
_SHARES = np.arange(1, 9) / 8  # of that, on each side. Even steps suit a noisy profile.
_ROUNDING = 1e-12  # relative, within which a value that has been through its logarithm is a bound
_NEAREST = 50  # draws, whose mean is a start
_VARIANCE = 0.05  # of each pass at the end
_MOST_WORK = 3e8  # of each of those: about a second


def profile_values(posterior: FilteredPosterior, fit: RandomFit, label: str) -> Floats:
    """Return 16 ascending values on both sides of an unknown's estimate, in its own units."""
    parameters = posterior.parameters
    index = parameters.labels.index(label)
    estimate = fit.estimate[index]
    ends = np.quantile(fit.draws[:, index], TAILS)
    reaches = _FURTHEST * np.maximum(np.abs(ends - estimate), np.ptp(ends) / 4)
    low = max(estimate - reaches[0], parameters.lower[index])
    high = min(estimate + reaches[1], parameters.upper[index])
    held = np.r_[
        estimate + _SHARES[::-1] * (low - estimate), estimate + _SHARES * (high - estimate)
    ]
    parameter = list(parameters)[index]
    values = np.exp(held) if parameter.log else held
    at_bounds = [np.isclose(values, bound, rtol=_ROUNDING, atol=0) for bound in parameter.bounds]
    return np.select(at_bounds, list(parameter.bounds), values)


def profile_rounds(
    whole: FilteredPosterior, pinned: Posteriors, fit: RandomFit, label: str
) -> Rounds[tuple[float, float]]:
    """Plan the search for the least cost with one unknown held. Return that, and its error.

    The cost is minus the log of the likelihood times the priors, the held unknown's included. At
    the estimate it is about `whole.priors.cost(fit.estimate) − fit.log_marginal`.

    Args:
        whole: The fit's own posterior.
        pinned: Those of the problem in which the unknown of this label is pinned. They are also
            what carries out the jobs.
    """
    posterior = pinned.at(fit.cuts)
    index = whole.parameters.labels.index(label)
    value = pinned.problem.pinned[label]
    held = np.log(value) if whole.parameters.logged[index] else value
    nearest = np.argsort(np.abs(fit.draws[:, index] - held), kind="stable")[:_NEAREST]
    starts = np.delete([fit.draws[nearest].mean(axis=0), fit.estimate, *fit.rivals], index, axis=1)
    seeds = Seeds(pinned.problem.ladder.seed, index, int(np.float64(value).view(np.uint64)))
    if fit.method is LikelihoodMethod.PARTICLES:
        effort = Effort(posterior, seeds, fit.particles)
        end = yield from refine(effort, starts)
        effort = effort.with_particles(end.noise / _VARIANCE, _MOST_WORK)
        (passes,) = yield from effort.passes("estimate", end.point[None], 2 * PASSES)
    else:
        tried = yield [
            LastRung(stage="anneal", cuts=fit.cuts, particles=0, seed=0, start=start)
            for start in starts
        ]
        effort = Effort(posterior, seeds)
        passes = max(tried, key=lambda trials: SearchEnd.from_trials(effort, trials).height)
    log_likelihood, error = log_mean_likelihood(passes)
    prior = float(whole.priors.cost(np.insert(passes[0].point, index, held)))
    return prior - log_likelihood, error
