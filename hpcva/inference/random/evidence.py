"""The scores by which a random model is compared with other models of the same data.

They are those of `inference.evidence`. The path is integrated out already, so only the parameters
remain for Laplace's method, with the covariance of their draws.
"""

import math

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.inference.evidence import Evidence, data_mark
from hpcva.inference.random.alone import Fitted
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.posterior.filters.priors import LOG_2PI


def random_evidence(fitted: Fitted, poor_fit: bool) -> Evidence:
    """Return a fit's scores. Its likelihood's Monte Carlo error carries over to each."""
    posterior, fit = fitted
    problem = posterior.problem
    parameters = posterior.parameters
    pooled = posterior.priors.pools[0].any(axis=0) & ~_are_means(posterior)
    stated = np.array([parameter.prior is not None for parameter in parameters], dtype=bool)
    informed = pooled | stated
    log_priors = posterior.priors.own_log_densities(fit.estimate)
    log_priors[pooled & ~stated] = 0
    log_peak = fit.log_marginal + posterior.priors.log_density_of_pools(fit.estimate)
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


def _are_means(posterior: FilteredPosterior) -> Mask:
    """Return which parameters are the common mean of a pool."""
    means = [unknown.mean_name for unknown in posterior.problem.static]
    return np.isin(posterior.parameters.labels, means)


def _log_volume(precision: Floats) -> float:
    """Return the logarithm of the integral of exp(−xᵀ precision x / 2)."""
    return float(len(precision) * LOG_2PI - np.linalg.slogdet(precision)[1]) / 2
