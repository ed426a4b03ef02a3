"""The stages of a random model's fit, in order.

    anneal      paths from random starts, on the Gaussian likelihood, with steps that do not matter
    check       a particle filter at the best of their ends, which decides the likelihood
    filtering   with particles: iterated filtering from several starts, the best of which go on
    surface     with particles: Newton's steps on the noisy likelihood, and its curvature
    draws       importance sampling where that is affordable, and else a Gaussian approximation
    estimate    with particles: several passes at the estimate, for the likelihood and its error

The plan sees only the problem and the trials. So it is the same on any number of ranks, and a fit
is resumed by sending it the stored trials again.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hpcva.arrays import Floats
from hpcva.inference.random.adequacy import Choice, can_be_cut, choose_likelihood, steps_matter
from hpcva.inference.random.draws import Sample, approximate, sample_if_affordable
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.fit import Method, RandomFit
from hpcva.inference.random.modes import AS_GOOD, End, distinct, filter_iteratively
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface, fit_surface
from hpcva.search.random.anneal import Climb
from hpcva.search.random.trials import Posteriors, Rounds, Trial
from hpcva.solvers.protocol import Status

_WORTH_DRAWS = 8.0  # a difference in the log posterior, within which a mode may hold some mass
_PARTICLE_DRAWS = 300  # effective, which give an interval's ends to about a seventh of an SD
_GAUSSIAN_DRAWS = 1000
_SAMPLING_VARIANCE = 0.5  # of a pass, near which importance sampling does most for its cost
_SURFACE_WORK = 1e8  # of one pass at most
_FINAL_PASSES = 8
_FINAL_VARIANCE = 0.05  # of each of those
_FINAL_WORK = 3e8


class _Peak(NamedTuple):
    """The posterior about its highest point, whichever likelihood gave it.

    Attributes:
        ends: Where the searches ended, from the best down.
        passes: The trials at the estimate.
        converged: Whether the steps toward the estimate came to rest.
        sample: The draws.
        particles: The size of a filter that suits the posterior.
    """

    ends: Sequence[End]
    passes: list[Trial]
    converged: bool
    sample: Sample
    particles: int


def fit_rounds(posteriors: Posteriors) -> Rounds[RandomFit]:
    """Plan the whole fit. Raises FloatingPointError if no path has a finite likelihood."""
    seeds = Seeds(posteriors.problem.ladder.seed)
    cuts, trials = yield from _anneal(posteriors, seeds)
    posterior = posteriors.at(cuts)
    gaussian = Effort(posterior, seeds)
    ends = [End.from_trials(gaussian, [trial]) for trial in trials]
    choice = yield from choose_likelihood(gaussian, trials[0])
    if not len(posterior.parameters):
        peak = yield from _without_parameters(choice, ends, trials[0])
    elif choice.method is Method.PARTICLES:
        peak = yield from _by_particles(choice.effort, distinct(posterior, ends))
    else:
        peak = yield from _by_gaussian(choice.effort, ends, trials[0])

    estimate = peak.passes[0].point
    near_best = [end for end in peak.ends if end.height >= peak.ends[0].height - AS_GOOD]
    rivals = [mode.point for mode in distinct(posterior, near_best)[1:]]
    log_marginal, error = log_mean_likelihood(peak.passes)
    unexplained = {trial.unexplained for trial in peak.passes}
    return RandomFit(
        method=choice.method,
        cuts=cuts,
        steps_matter=steps_matter(posteriors, cuts, estimate),
        particles=peak.particles,
        discrepancy=choice.discrepancy,
        estimate=estimate,
        converged=peak.converged,
        log_marginal=log_marginal,
        log_marginal_error=error,
        draws=peak.sample.draws,
        effective_draws=peak.sample.effective,
        plausible=peak.sample.plausible,
        rivals=np.reshape(rivals, (len(rivals), len(estimate))),
        repeats=len(near_best),
        searches=len(peak.ends),
        unexplained=None if -1 in unexplained else max(unexplained),
    )


def draw_rounds(posteriors: Posteriors, fit: RandomFit, wanted: int) -> Rounds[RandomFit]:
    """Plan a fresh sample that is worth `wanted` independent draws, at whatever cost.

    If importance sampling fails, the fit is returned as it is.
    """
    if not len(fit.estimate):
        return fit
    posterior = posteriors.at(fit.cuts)
    particles = fit.particles if fit.method is Method.PARTICLES else 0
    effort = Effort(posterior, Seeds(posteriors.problem.ladder.seed, wanted), particles)
    surfaces = [Surface.of_draws(posterior, fit.draws)]
    surfaces += [Surface.about(posterior, rival) for rival in fit.rivals]
    sample = yield from sample_if_affordable(effort, surfaces, wanted, most_work=math.inf)
    if sample is None:
        return fit
    return replace(
        fit, draws=sample.draws, effective_draws=sample.effective, plausible=sample.plausible
    )


def _anneal(posteriors: Posteriors, seeds: Seeds) -> Rounds[tuple[int, list[Trial]]]:
    """Return the cuts, and the ends of the paths from the best down.

    Long steps may be unstable just where the answer lies, so with shorter ones all begin anew.
    """
    cuts = 1
    while True:
        paths = range(posteriors.problem.ladder.paths)
        climbs = yield [
            Climb(stage="anneal", cuts=cuts, particles=0, seed=seeds(), path=path) for path in paths
        ]
        priors = posteriors.at(cuts).priors
        ends = [rungs[-1] for rungs in climbs if rungs[-1].status is not Status.FAILED]
        ends.sort(key=lambda end: float(priors.cost(end.point)) - end.log_likelihood)
        needed = _cuts_needed(posteriors, cuts, ends)
        if needed == cuts:
            return cuts, ends
        cuts = needed


def _cuts_needed(posteriors: Posteriors, cuts: int, ends: Sequence[Trial]) -> int:
    if not ends:
        if not can_be_cut(posteriors, 2 * cuts):
            raise FloatingPointError("the likelihood is not finite at any start")
        return 4 * cuts
    while can_be_cut(posteriors, cuts) and steps_matter(posteriors, cuts, ends[0].point):
        cuts *= 2
    return cuts


def _without_parameters(choice: Choice, ends: Sequence[End], mode: Trial) -> Rounds[_Peak]:
    """With nothing to estimate but the path, all that is left to find is the likelihood."""
    passes = [mode]
    if choice.method is Method.PARTICLES:
        effort = choice.effort.with_particles(math.inf, _FINAL_WORK)
        (passes,) = yield from effort.passes("estimate", mode.point[None], _FINAL_PASSES)
    return _Peak(
        ends=ends,
        passes=passes,
        converged=True,
        sample=Sample.without_parameters(),
        particles=choice.effort.particles,
    )


def _by_gaussian(checked: Effort, ends: Sequence[End], mode: Trial) -> Rounds[_Peak]:
    effort = replace(checked, particles=0)
    surfaces = _surfaces(effort, ends)
    sample = yield from sample_if_affordable(effort, surfaces, _GAUSSIAN_DRAWS)
    if sample is None:
        sample = yield from approximate(effort, surfaces[0], mode.log_likelihood)
    return _Peak(
        ends=ends,
        passes=[mode],
        converged=mode.status is Status.CONVERGED,
        sample=sample,
        particles=checked.particles,
    )


def _by_particles(effort: Effort, modes: Sequence[End]) -> Rounds[_Peak]:
    """The estimate is the likeliest of the best search's end and of the posterior's centres."""
    probit = Probit(effort.posterior.parameters)
    ends = yield from filter_iteratively(effort, modes)
    best = ends[0]
    quiet = effort.with_particles(best.noise / _SAMPLING_VARIANCE, math.inf)
    affordable = quiet.with_particles(quiet.particles, _SURFACE_WORK)
    first, *others = _surfaces(effort, ends)
    surface = yield from fit_surface(affordable, first)
    sample = yield from sample_if_affordable(quiet, [surface, *others], _PARTICLE_DRAWS)

    candidates = [best.point, probit.forward(surface.centre)]
    if sample is not None:
        candidates.append(probit.forward(probit.inverse(sample.draws).mean(axis=0)))
    final = effort.with_particles(best.noise / _FINAL_VARIANCE, _FINAL_WORK)
    tried = yield from final.passes("estimate", np.array(candidates), _FINAL_PASSES)
    passes = max(tried, key=lambda trials: End.from_trials(final, trials).height)
    converged = surface.settled or sample is not None
    if sample is None:
        centred = replace(surface, centre=Surface.about(effort.posterior, passes[0].point).centre)
        sample = yield from approximate(affordable, centred, log_mean_likelihood(passes)[0])
    return _Peak(
        ends=ends, passes=passes, converged=converged, sample=sample, particles=affordable.particles
    )


def _surfaces(effort: Effort, ends: Sequence[End]) -> list[Surface]:
    """Return a first Gaussian about each mode that may hold some of the posterior's mass."""
    weighty = [end for end in ends if end.height >= ends[0].height - _WORTH_DRAWS]
    return [
        Surface.about(effort.posterior, end.point) for end in distinct(effort.posterior, weighty)
    ]


def log_mean_likelihood(passes: Sequence[Trial]) -> tuple[float, float]:
    """Return the logarithm of some passes' mean likelihood, and its error by the jackknife."""
    logs: Floats = np.array([trial.log_likelihood for trial in passes])
    count = len(logs)
    if count == 1:
        return float(logs[0]), 0.0
    left_out = logsumexp(np.tile(logs, (count, 1)), b=1 - np.eye(count), axis=1)
    return float(logsumexp(logs, b=1 / count)), float(math.sqrt(count - 1) * left_out.std())
