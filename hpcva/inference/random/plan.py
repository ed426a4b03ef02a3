"""The stages of a random model's fit, in order.

    anneal      paths from random starts, on the Gaussian likelihood, with steps that do not matter
    check       a particle filter at the best of their ends, which decides the likelihood
    filtering   with particles: iterated filtering from several ends, the best of which go on
    surface     with particles: Newton's steps on the noisy likelihood, and its curvature
    draws       importance sampling, where its trials are affordable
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
from hpcva.inference.random.effort import Effort, Seeds, mean_log_likelihood, variance_of_pass
from hpcva.inference.random.fit import Method, RandomFit
from hpcva.inference.random.importance import WeightedPoints, sample_importance
from hpcva.inference.random.probit import Probit
from hpcva.inference.random.surface import Surface, fit_surface
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.search.random.anneal import Climb
from hpcva.search.random.iterated_filtering import IteratedFiltering
from hpcva.search.random.trials import Posteriors, Rounds, Trial
from hpcva.solvers.protocol import Status

DRAWS = 2000  # that a fit keeps

_SAME_MODE = 3.0  # SDs, within which two ends are one mode
_AS_GOOD = 3.0  # a difference in the log posterior, within which another mode is a rival
_WORTH_DRAWS = 8.0  # the same, within which it may hold some of the posterior's mass

# Each round of iterated filtering: how many searches go on, and the spread of each of their sweeps.
_FILTERING = (
    (8, tuple(np.geomspace(12, 4, 12).tolist())),
    (4, tuple(np.geomspace(6, 3, 12).tolist())),
    (2, tuple(np.geomspace(4, 2, 12).tolist())),
)
_PASSES = 4  # at the end of each search, by which they are ranked
_FINAL_PASSES = 8

_SAMPLING_VARIANCE = 0.5  # of a pass, near which importance sampling does most for its cost
_FINAL_VARIANCE = 0.1
_SURFACE_WORK = 1e8  # of one pass at most
_FINAL_WORK = 4e8
_SAMPLING_WORK = 2e10  # of all its trials at most
_PARTICLE_DRAWS = 300  # effective, which give an interval's ends to about a seventh of an SD
_GAUSSIAN_DRAWS = 1000
_SAMPLING_ROUNDS = 8
_USABLE_DRAWS = 50  # effective, below which a sample says less than a Gaussian does


class _End(NamedTuple):
    """Where a search ended, with the logarithm of its posterior and that figure's variance."""

    point: Floats
    height: float
    variance: float = 0.0

    @classmethod
    def from_trials(cls, posterior: FilteredPosterior, passes: list[Trial]) -> "_End":
        point = passes[0].point
        height = mean_log_likelihood(passes) - float(posterior.priors.cost(point))
        return cls(point, height, variance_of_pass(passes) / len(passes) if passes[1:] else 0.0)


def fit_rounds(posteriors: Posteriors) -> Rounds[RandomFit]:
    """Plan the whole fit. Raises FloatingPointError if no path has a finite likelihood."""
    seeds = Seeds(posteriors.problem.ladder.seed)
    cuts, trials = yield from _anneal(posteriors, seeds)
    posterior = posteriors.at(cuts)
    gaussian = Effort(posterior, seeds)
    ends = [_End.from_trials(posterior, [trial]) for trial in trials]
    choice = yield from choose_likelihood(gaussian, trials[0])
    if choice.method is Method.PARTICLES:
        fit = yield from _by_particles(choice, ends)
    else:
        fit = yield from _by_gaussian(choice, ends, trials[0])
    return replace(fit, steps_matter=steps_matter(posteriors, cuts, fit.estimate))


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
        needed = cuts
        if ends:
            while can_be_cut(posteriors, needed) and steps_matter(
                posteriors, needed, ends[0].point
            ):
                needed *= 2
        elif can_be_cut(posteriors, 2 * cuts):
            needed *= 4
        else:
            raise FloatingPointError("the likelihood is not finite at any start")
        if needed == cuts:
            return cuts, ends
        cuts = needed


def _by_gaussian(choice: Choice, ends: list[_End], mode: Trial) -> Rounds[RandomFit]:
    effort = replace(choice.effort, particles=0)
    modes = _distinct(effort.posterior, ends)
    surfaces = _surfaces(effort.posterior, modes)
    sample = yield from _sample(effort, surfaces, _GAUSSIAN_DRAWS)
    return _fit(
        choice,
        ends,
        sample,
        surfaces[0],
        estimate=mode.point,
        converged=mode.status is Status.CONVERGED,
        log_marginal=mode.log_likelihood,
        log_marginal_error=0.0,
        unexplained=None,
    )


def _by_particles(choice: Choice, starts: list[_End]) -> Rounds[RandomFit]:
    effort = choice.effort
    posterior = effort.posterior
    probit = Probit(posterior.parameters)
    ends = yield from _filter_iteratively(effort, _distinct(posterior, starts))
    total_variance = ends[0].variance * _PASSES * effort.particles  # of a pass by one particle
    first, *others = _surfaces(posterior, _distinct(posterior, ends))
    quiet = total_variance / _SAMPLING_VARIANCE
    surface = yield from fit_surface(effort.with_particles(quiet, _SURFACE_WORK), first)
    sampling = effort.with_particles(quiet, math.inf)
    sample = yield from _sample(sampling, [surface, *others], _PARTICLE_DRAWS)

    centres = [surface.centre]
    if sample is not None:
        centres.append(sample.weights @ probit.inverse(sample.points))
    final = effort.with_particles(total_variance / _FINAL_VARIANCE, _FINAL_WORK)
    tried = yield from final.passes("estimate", probit.forward(np.array(centres)), _FINAL_PASSES)
    passes = max(tried, key=lambda trials: _End.from_trials(posterior, trials).height)
    log_likelihoods = [trial.log_likelihood for trial in passes]
    unexplained = {trial.unexplained for trial in passes}
    return _fit(
        choice._replace(effort=sampling.with_particles(quiet, _SURFACE_WORK)),
        ends,
        sample,
        surface,
        estimate=passes[0].point,
        converged=surface.settled or sample is not None,
        log_marginal=float(logsumexp(log_likelihoods, b=1 / len(passes))),
        log_marginal_error=_jackknife_error(np.array(log_likelihoods)),
        unexplained=None if -1 in unexplained else max(unexplained),
    )


def _filter_iteratively(effort: Effort, starts: list[_End]) -> Rounds[list[_End]]:
    """Return the ends of the searches from the best down. After each round, the worse ones stop."""
    points = np.array([start.point for start in starts])
    tried = yield from effort.passes("filtering", points, 2)
    ends = _ranked(effort.posterior, tried)
    stopped: list[_End] = []
    for count, spreads in _FILTERING:
        jobs = [
            IteratedFiltering(
                stage="filtering",
                cuts=effort.posterior.cuts,
                particles=effort.particles,
                seed=effort.seeds(),
                start=ends[number % len(ends)].point,
                spreads=spreads,
                passes=_PASSES,
            )
            for number in range(count)
        ]
        if count < _FILTERING[0][0]:
            stopped += ends[count:]
        ends = _ranked(effort.posterior, (yield jobs))
    return ends + stopped


def _ranked(posterior: FilteredPosterior, tried: list[list[Trial]]) -> list[_End]:
    ends = [_End.from_trials(posterior, passes) for passes in tried]
    return sorted(ends, key=lambda end: -end.height)


def _distinct(posterior: FilteredPosterior, ends: Sequence[_End]) -> list[_End]:
    """Return those ends that lie apart from all the better ones."""
    probit = Probit(posterior.parameters)
    apart = _SAME_MODE**2 + 2 * len(posterior.parameters)
    kept: list[tuple[_End, Surface]] = []
    for end in ends:
        if all(surface.squared_distance(_centre(probit, end)) > apart for _, surface in kept):
            kept.append((end, Surface.about(posterior, end.point)))
    return [end for end, _ in kept]


def _centre(probit, end):
    return probit.inverse(end.point).clip(-2.5, 2.5)


def _surfaces(posterior: FilteredPosterior, modes: Sequence[_End]) -> list[Surface]:
    least = modes[0].height - _WORTH_DRAWS
    return [Surface.about(posterior, mode.point) for mode in modes if mode.height >= least]


def _sample(effort: Effort, modes: list[Surface], wanted: int) -> Rounds[WeightedPoints | None]:
    """Return a weighted sample, unless it would cost too much or is worth too little."""
    rounds = min(int(_SAMPLING_WORK / (wanted * effort.work)), _SAMPLING_ROUNDS)
    if rounds < 3:
        return None
    sample = yield from sample_importance(effort, modes, wanted, rounds)
    return sample if sample.effective >= _USABLE_DRAWS else None


def _fit(choice, ends, sample, surface, **fields) -> RandomFit:
    effort = choice.effort
    posterior = effort.posterior
    modes = _distinct(posterior, ends)
    rivals = [m.point for m in modes[1:] if m.height >= modes[0].height - _AS_GOOD]
    if sample is None:
        deviates = effort.seeds.generator().standard_normal((DRAWS, len(surface.centre)))
        draws = Probit(posterior.parameters).forward(surface.at(deviates))
    else:
        draws = sample.resampled(DRAWS)
    return RandomFit(
        method=choice.method,
        cuts=posterior.cuts,
        steps_matter=False,
        particles=effort.particles,
        discrepancy=choice.discrepancy,
        draws=draws,
        effective_draws=None if sample is None else sample.effective,
        rivals=np.reshape(rivals, (-1, len(surface.centre))),
        repeats=sum(end.height >= ends[0].height - _AS_GOOD for end in ends),
        searches=len(ends),
        **fields,
    )


def _jackknife_error(log_likelihoods: Floats) -> float:
    """Return the standard error of the logarithm of the mean of some likelihoods."""
    count = len(log_likelihoods)
    left_out = logsumexp(np.tile(log_likelihoods, (count, 1)), b=1 - np.eye(count), axis=1)
    return float(math.sqrt(count - 1) * left_out.std())
