"""The stages of a random model's fit, in order.

    anneal      paths from random starts, on the Gaussian likelihood
    check       a particle filter at the best of their ends, which decides the likelihood
    filtering   with particles: iterated filtering from several starts, the best of which go on
    steps       the same likelihood with steps half as long. If that differs, all begins anew.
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

from hpcva.arrays import Floats
from hpcva.inference.random.adequacy import LikelihoodChoice, choose_likelihood, holds_at_draws
from hpcva.inference.random.cuts import can_be_cut, cuts_by_gaussian, cuts_by_particles, step_error
from hpcva.inference.random.draws import (
    Sample,
    approximate,
    sample_if_affordable,
    should_be_sampled,
)
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.filtering import filter_iteratively
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.modes import AS_GOOD, SearchEnd, distinct
from hpcva.inference.random.passes import log_mean_likelihood
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface, fit_surface
from hpcva.inference.random.unexplained import unexplained_by_gaussian, unexplained_by_particles
from hpcva.inference.random.widths import with_checked_widths
from hpcva.problem.problem import Problem
from hpcva.problem.thresholds import has_thresholds
from hpcva.search.random.anneal import Climb
from hpcva.search.random.trials import Posteriors, Rounds, Trial
from hpcva.solvers.protocol import Status

_WORTH_DRAWS = 8.0  # a difference in the log posterior, within which a mode may hold some mass
_PARTICLE_DRAWS = 300  # effective, which give an interval's ends to about a seventh of an SD
_GAUSSIAN_DRAWS = 1000  # the same, where each costs little
_SAMPLING_VARIANCE = 0.5  # of a pass, near which importance sampling does most for its cost
_SURFACE_WORK = 6e7  # of one pass at most
_COARSE = 3.0  # times the steps' allowed error, from which the fit says that they matter
_OUTSIDE = 0.005, 0.995  # the quantiles of the draws, beyond which a noisy search ended elsewhere
_FINAL_PASSES = 6  # at the estimate, whose scatter gives the likelihood's error
_FINAL_VARIANCE = 0.05  # of each of those
_FINAL_WORK = 2.4e8  # of each at most: about a second


class _Search(NamedTuple):
    """What the search found, with steps that do not matter unless they can be cut no further.

    Attributes:
        choice: The likelihood that is to count.
        mode: The highest mode of the Gaussian likelihood.
        paths: Where the anneal's paths ended, from the best down.
        ends: Where the searches of the chosen likelihood ended, from the best down.
        coarse: Whether particles found that even the shortest steps matter.
    """

    choice: LikelihoodChoice
    mode: Trial
    paths: Sequence[SearchEnd]
    ends: Sequence[SearchEnd]
    coarse: bool = False


class _Peak(NamedTuple):
    """The posterior about its highest point, whichever likelihood gave it.

    Attributes:
        passes: The trials at the estimate.
        converged: Whether the steps toward the estimate came to rest.
        sample: The draws.
        particles: The size of a filter that suits the posterior.
    """

    passes: list[Trial]
    converged: bool
    sample: Sample
    particles: int


def fit_rounds(posteriors: Posteriors) -> Rounds[RandomFit]:
    """Plan the whole fit. Raises FloatingPointError if no path has a finite likelihood."""
    search = yield from _search(posteriors, Seeds(posteriors.problem.ladder.seed))
    choice = search.choice
    if not len(search.mode.point):
        return _fit(posteriors, search, (yield from _without_parameters(search)))
    if choice.method is not LikelihoodMethod.PARTICLES:
        peak = yield from _by_gaussian(search)
        if (yield from holds_at_draws(choice, peak.sample.plausible)):
            return _fit(posteriors, search, peak)
        ends = yield from filter_iteratively(choice.effort, search.ends, near=True)
        search = search._replace(
            choice=choice._replace(method=LikelihoodMethod.PARTICLES), ends=ends
        )
    return _fit(posteriors, search, (yield from _by_particles(search)))


def draw_rounds(posteriors: Posteriors, fit: RandomFit, wanted: int) -> Rounds[RandomFit]:
    """Plan a fresh sample that is worth `wanted` independent draws, at whatever cost.

    If importance sampling fails, the fit is returned as it is.
    """
    if not len(fit.estimate):
        return fit
    posterior = posteriors.at(fit.cuts)
    particles = fit.particles if fit.method is LikelihoodMethod.PARTICLES else 0
    effort = Effort(posterior, Seeds(posteriors.problem.ladder.seed, wanted), particles)
    surfaces = [Surface.of_draws(posterior, fit.draws)]
    surfaces += [Surface.about(posterior, rival) for rival in fit.rivals]
    sample = yield from sample_if_affordable(effort, surfaces, wanted, most_work=math.inf)
    if sample is None:
        return fit
    return replace(
        fit, draws=sample.draws, effective_draws=sample.effective, plausible=sample.plausible
    )


def _search(posteriors: Posteriors, seeds: Seeds) -> Rounds[_Search]:
    """Long steps may be unstable just where the answer lies, so with shorter ones it restarts."""
    cuts = 1
    while True:
        gaussian = Effort(posteriors.at(cuts), seeds)
        modes = yield from _anneal(gaussian)
        if not modes:
            if not can_be_cut(posteriors.problem, 2 * cuts):
                raise FloatingPointError(_nowhere_finite(posteriors.problem))
            cuts *= 4
            continue
        choice = yield from choose_likelihood(gaussian, modes[0])
        paths = [SearchEnd.from_trials(gaussian, [mode]) for mode in modes]
        ends = paths
        needed = cuts
        if choice.gaussian_is_a_guide:
            needed = cuts_by_gaussian(posteriors, cuts, modes[0].point)
        if needed == cuts and choice.method is LikelihoodMethod.PARTICLES:
            ends = yield from filter_iteratively(choice.effort, ends, choice.modes_are_near)
        if not choice.gaussian_is_a_guide:
            needed = yield from cuts_by_particles(posteriors, choice.effort, ends[0])
        if needed == cuts or not can_be_cut(posteriors.problem, cuts):
            return _Search(
                choice=choice, mode=modes[0], paths=paths, ends=ends, coarse=needed > cuts
            )
        cuts = needed if can_be_cut(posteriors.problem, needed // 2) else needed // 2


def _nowhere_finite(problem: Problem) -> str:
    cause = "the likelihood is not finite at any start"
    names = dict.fromkeys(trigger.name for trigger in problem.triggers)
    if not names:
        return cause
    return f"{cause}, as when an event ({', '.join(names)}) chatters or is pending too often"


def _anneal(effort: Effort) -> Rounds[list[Trial]]:
    """Return the ends of the paths that have not failed, from the best down."""
    posterior = effort.posterior
    climbs = yield [
        Climb(stage="anneal", cuts=posterior.cuts, particles=0, seed=effort.seeds(), path=path)
        for path in range(posterior.problem.ladder.paths)
    ]
    ends = [rungs[-1] for rungs in climbs if rungs[-1].status is not Status.FAILED]
    return sorted(ends, key=lambda end: -SearchEnd.from_trials(effort, [end]).height)


def _without_parameters(search: _Search) -> Rounds[_Peak]:
    """With nothing to estimate but the path, all that is left to find is the likelihood."""
    passes = [search.mode]
    effort = search.choice.effort
    if search.choice.method is LikelihoodMethod.PARTICLES:
        final = effort.with_particles(math.inf, _FINAL_WORK)
        (passes,) = yield from final.passes("estimate", search.mode.point[None], _FINAL_PASSES)
    sample = Sample.without_parameters()
    return _Peak(passes=passes, converged=True, sample=sample, particles=effort.particles)


def _by_gaussian(search: _Search) -> Rounds[_Peak]:
    effort = replace(search.choice.effort, particles=0)
    surfaces = _surfaces(effort, search.ends)
    sample = yield from sample_if_affordable(effort, surfaces, _GAUSSIAN_DRAWS)
    converged = search.mode.status is Status.CONVERGED
    if sample is None:
        converged &= not should_be_sampled(effort, _GAUSSIAN_DRAWS)
        sample = yield from approximate(effort, surfaces[0], search.mode.log_likelihood)
    return _Peak(
        passes=[search.mode],
        converged=converged,
        sample=sample,
        particles=search.choice.effort.particles,
    )


def _by_particles(search: _Search) -> Rounds[_Peak]:
    """The estimate is the likeliest of the best search's end and of the posterior's centres."""
    effort = search.choice.effort
    probit = Probit(effort.posterior.parameters)
    best = search.ends[0]
    affordable = effort.with_particles(best.noise / _SAMPLING_VARIANCE, _SURFACE_WORK)
    first, *others = _surfaces(effort, search.ends)
    if not search.choice.gaussian_is_a_guide:
        first = yield from with_checked_widths(affordable, first)
    surface = yield from fit_surface(affordable, first)
    sample = None
    if not best.unexplained:
        sample = yield from sample_if_affordable(affordable, [surface, *others], _PARTICLE_DRAWS)

    candidates = [best.point, probit.forward(surface.centre)]
    if sample is not None:
        candidates.append(probit.forward(probit.inverse(sample.draws).mean(axis=0)))
    final = effort.with_particles(best.noise / _FINAL_VARIANCE, _FINAL_WORK)
    tried = yield from final.passes("estimate", np.array(candidates), _FINAL_PASSES)
    heights = [SearchEnd.from_trials(final, trials).height for trials in tried]
    passes = tried[np.argmax(heights)]
    strayed = heights[1] < heights[0] - _WORTH_DRAWS - len(best.point)
    converged = True
    if sample is None:
        failed = not best.unexplained and should_be_sampled(affordable, _PARTICLE_DRAWS)
        converged = surface.settled and not (
            strayed or failed or _is_stepwise(effort.posterior.problem)
        )
        centred = replace(surface, centre=Surface.about(effort.posterior, passes[0].point).centre)
        sample = yield from approximate(affordable, centred, log_mean_likelihood(passes)[0])
    return _Peak(passes=passes, converged=converged, sample=sample, particles=affordable.particles)


def _is_stepwise(problem: Problem) -> bool:
    """Return whether no noise smooths the likelihood's jumps, so that no Gaussian can stand in."""
    return has_thresholds(problem) and problem.process.is_noiseless


def _surfaces(effort: Effort, ends: Sequence[SearchEnd]) -> list[Surface]:
    """Return a first Gaussian about each mode that may hold some of the posterior's mass."""
    weighty = [end for end in ends if end.height >= ends[0].height - _WORTH_DRAWS]
    return [
        Surface.about(effort.posterior, end.point) for end in distinct(effort.posterior, weighty)
    ]


def _fit(posteriors: Posteriors, search: _Search, peak: _Peak) -> RandomFit:
    choice = search.choice
    cuts = choice.effort.posterior.cuts
    estimate = peak.passes[0].point
    coarse = search.coarse
    if choice.gaussian_is_a_guide:
        coarse = step_error(posteriors, cuts, estimate) > _COARSE
    # Searches that all began at the Gaussian modes are no more independent than those are.
    independent = search.paths if choice.modes_are_near else search.ends
    log_marginal, error = log_mean_likelihood(peak.passes)
    if choice.method is LikelihoodMethod.PARTICLES:
        unexplained = unexplained_by_particles(peak.passes)
    else:
        unexplained = unexplained_by_gaussian(choice.effort.posterior, estimate)
    return RandomFit(
        method=choice.method,
        cuts=cuts,
        steps_matter=coarse,
        particles=peak.particles,
        discrepancy=choice.discrepancy,
        estimate=estimate,
        converged=peak.converged,
        log_marginal=log_marginal,
        log_marginal_error=error,
        draws=peak.sample.draws,
        effective_draws=peak.sample.effective,
        plausible=peak.sample.plausible,
        rivals=_rivals(choice, _near_best(search.ends), peak.sample.draws),
        repeats=len(_near_best(independent)),
        searches=len(independent),
        unexplained=unexplained,
    )


def _near_best(ends: Sequence[SearchEnd]) -> list[SearchEnd]:
    return [end for end in ends if end.height >= ends[0].height - AS_GOOD]


def _rivals(choice: LikelihoodChoice, ends: Sequence[SearchEnd], draws: Floats) -> Floats:
    """Return the other modes among some ends. Searches by particles scatter along any ridge."""
    modes = distinct(choice.effort.posterior, ends)[1:]
    points = np.reshape([mode.point for mode in modes], (len(modes), draws.shape[1]))
    if choice.method is not LikelihoodMethod.PARTICLES or not len(modes):
        return points
    low, high = np.quantile(draws, _OUTSIDE, axis=0)
    return points[((points < low) | (points > high)).any(axis=1)]
