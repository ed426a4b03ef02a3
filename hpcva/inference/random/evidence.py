"""The scores by which a random model is compared with other models of the same data.

They are those of `inference.evidence`. The path is integrated out already, so only the parameters
remain for Laplace's method, with the covariance of their draws.
"""

import math

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.evidence import Evidence, data_mark
from hpcva.inference.random.alone import Fitted
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.variance_parameters import VAGUE
from hpcva.simulate.random.parameters import Parameter

_LOG_2PI = math.log(2 * math.pi)


def random_evidence(fitted: Fitted, poor_fit: bool) -> Evidence:
    """Return a fit's scores. Its likelihood's Monte Carlo error carries over to each."""
    posterior, fit = fitted
    problem = posterior.problem
    parameters = posterior.parameters
    pooled = posterior.priors.pools[0].any(axis=0) & ~_are_means(posterior)
    informed = pooled | [parameter.prior is not None for parameter in parameters]
    log_priors = np.array(list(map(_log_prior, parameters, fit.estimate, parameters.range)))
    log_priors[pooled & [parameter.prior is None for parameter in parameters]] = 0
    log_peak = fit.log_marginal + _log_density_of_pools(posterior, fit.estimate)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(fit.draws.T)), hermitian=True)
    log_volume = _log_volume(precision[np.ix_(informed, informed)])
    profile_nll = -float(log_peak + log_priors[informed].sum() + log_volume)
    return Evidence(
        nll=-fit.log_marginal,
        aic=2 * (len(parameters) - fit.log_marginal),
        log_marginal=float(log_peak + log_priors.sum() + _log_volume(precision)),
        profile_nll=profile_nll,
        bic=2 * profile_nll + int((~informed).sum()) * math.log(len(problem.observations)),
        data_mark=data_mark(problem),
        poor_fit=poor_fit,
        loose=False,
    )


def _are_means(posterior: FilteredPosterior) -> np.ndarray:
    """Return which parameters are the common mean of a pool."""
    means = [unknown.mean_name for unknown in posterior.problem.static]
    return np.isin(posterior.parameters.labels, means)


def _log_prior(parameter: Parameter, held: float, width: float) -> float:
    """Return the logarithm of a prior's whole density, on the scale of a point."""
    if parameter.variance:
        deviate = (held - math.log(parameter.variance.start)) / VAGUE
        return -(deviate**2 + _LOG_2PI) / 2 - math.log(VAGUE)
    prior = parameter.prior
    if prior is None:
        return -math.log(width)
    value = math.exp(held) if parameter.log else held
    log_density = prior.log_density(float(prior.variate(value)), parameter.bounds)
    if parameter.log == prior.logarithmic:
        return log_density
    return log_density + (held if parameter.log else -math.log(value))


def _log_density_of_pools(posterior: FilteredPosterior, point: Floats) -> float:
    """Each row of the pools' matrix holds the reciprocal of its spread."""
    precisions = np.abs(posterior.priors.pools[0]).max(axis=1, initial=0)
    squares = np.square(posterior.priors.pool_residuals(point))
    return float(
        np.sum(np.log(precisions, where=precisions > 0, out=precisions) - (squares + _LOG_2PI) / 2)
    )


def _log_volume(precision: Floats) -> float:
    """Return the logarithm of the integral of exp(−xᵀ precision x / 2)."""
    return float(len(precision) * _LOG_2PI - np.linalg.slogdet(precision)[1]) / 2
