"""The likelihood of a random model's data at given values, with its path integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hpcva.arrays import Floats
from hpcva.inference.fixed_run import SeriesLikelihood
from hpcva.inference.random.adequacy import choose_likelihood
from hpcva.inference.random.alone import Fitted, fit_alone
from hpcva.inference.random.below_zero import describe_below_zero, may_fall_below_zero
from hpcva.inference.random.cuts import cuts_for_likelihood, cuts_for_thresholds
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.inference.random.passes import log_mean_exp
from hpcva.inference.random.residuals import particle_residuals
from hpcva.inference.random.smoothing import smooth
from hpcva.inference.random.unexplained import unexplained_error
from hpcva.problem.problem import Problem
from hpcva.problem.thresholds import has_thresholds
from hpcva.search.random.trials import Posteriors, Trial, carry_out
from hpcva.solvers.protocol import no_tick

_PASSES = 16  # whose scatter gives the error to within a fifth
_PARTICLES = 10_000
_MOST_WORK = 2.5e8  # of one pass, as `Effort` counts it: about a second


class MarginalLikelihood(NamedTuple):
    """The likelihood of each series, given all the earlier reports.

    Attributes:
        series: The sums over each series. A chi-square is that of the one-step-ahead residuals.
        error: The Monte Carlo standard error of their total, or 0 if Kalman's filter is exact.
            It is None if the particles were too few, so that a Gaussian approximation stands in.
    """

    series: dict[str, SeriesLikelihood]
    error: float | None


def marginal_likelihood(problem: Problem) -> MarginalLikelihood:
    """Filter a problem's data, after a fit of any parameters that it still leaves free.

    Raises FloatingPointError, with the cause, if the likelihood is not finite or a flow is
    negative.
    """
    posteriors = Posteriors(problem)
    point = np.empty(0)
    doubtful = may_fall_below_zero(problem)
    if doubtful or len(posteriors.at(1).parameters):
        fitted = fit_alone(problem, no_tick)
        point = fitted.fit.estimate
        if doubtful:
            _refuse_below_zero(fitted)
    with np.errstate(all="ignore"):
        seeds = Seeds(problem.ladder.seed)
        if has_thresholds(problem):
            cuts = carry_out(cuts_for_thresholds(posteriors, seeds, point), posteriors, no_tick)
        else:
            cuts = cuts_for_likelihood(posteriors, point)
        posterior = posteriors.at(cuts)
        predictions = posterior.gaussian(point[None])
        conditional = predictions.conditional[0]
        residuals = predictions.standardised[0]
        effort = Effort(posterior, seeds)
        check = choose_likelihood(effort, Trial.gaussian(point, conditional))
        choice = carry_out(check, posteriors, no_tick)
    if choice.discrepancy is None:
        return MarginalLikelihood(_by_series(problem, conditional, residuals), 0.0)
    if choice.method is LikelihoodMethod.UNCHECKED:
        return MarginalLikelihood(_by_series(problem, conditional, residuals), None)
    return _by_particles(effort.with_particles(_PARTICLES, _MOST_WORK), point)


def _refuse_below_zero(fitted: Fitted) -> None:
    problem = fitted.posterior.problem
    with np.errstate(all="ignore"):
        smoothed = smooth(*fitted, Seeds(problem.ladder.seed).generator(), no_tick)
    if fault := describe_below_zero(problem, smoothed.below_zero):
        raise FloatingPointError(fault)


def _by_particles(effort: Effort, point: Floats) -> MarginalLikelihood:
    """The passes' likelihoods are averaged, as a fit's are. Each report's part is what it adds."""
    particles = effort.posterior.particles
    problem = effort.posterior.problem
    random = effort.seeds.generator()
    residuals, first, _ = particle_residuals(particles, point, effort.particles, random, no_tick)
    others = [particles(point, effort.particles, random, no_tick) for _ in range(_PASSES - 1)]
    passes = [first, *others]
    unexplained = np.flatnonzero(~np.any([filtered.effective for filtered in passes], axis=0))
    if len(unexplained):
        raise unexplained_error(problem, unexplained[0])
    logs = np.array([filtered.conditional for filtered in passes])
    order = np.lexsort((problem.observations.time, problem.observations.group))
    so_far = logsumexp(logs[:, order].cumsum(axis=1), axis=0, b=1 / _PASSES)
    conditional = np.empty(len(order))
    conditional[order] = np.diff(so_far, prepend=0)
    _, error = log_mean_exp(logs.sum(axis=1))
    return MarginalLikelihood(_by_series(problem, conditional, residuals), error)


def _by_series(
    problem: Problem, conditional: Floats, residuals: Floats
) -> dict[str, SeriesLikelihood]:
    sums = {}
    for series, measurement in enumerate(problem.measurements):
        rows = problem.observations.series == series
        sums[measurement.name] = SeriesLikelihood(
            points=int(rows.sum()),
            chi_square=float(np.square(residuals[rows]).sum()),
            nll=-float(conditional[rows].sum()),
        )
    return sums
