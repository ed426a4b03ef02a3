"""How well a model accounts for its data, once its freedom is paid for."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hpcva.arrays import Mask
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL, chi_square_tests, verdicts
from hpcva.inference.checks.obstacles import slack_ratios
from hpcva.inference.laplace import Laplace
from hpcva.posterior.bounds import only_bounds_hold
from hpcva.posterior.marginal import Marginal
from hpcva.posterior.term import TermKind
from hpcva.problem.problem import Problem
from hpcva.problem.variance_parameters import VAGUE

_LOOSE_MODEL_ERROR = 0.5  # in the action: as much as moving an unknown by one SD would cost
LOOSE_SLACK = 1.25  # the ratio by which a loose model widens an SD
_LEAST_LOG_SD = 0.01  # of a variance parameter, which one that rests on its floor is given
_MARK_DIGITS = 5  # of a typical value. Designs simulate one twin alike to about twelve.
_MARK_TIME_STEP = 1e-9  # of the span of the times, well above their rounding
_MARK_BYTES = 6  # so that a float holds the mark exactly


class Evidence(NamedTuple):
    """The scores by which models of the same data are compared.

    Attributes:
        nll: Minus the log likelihood at the estimate.
        aic: The criterion of Akaike (1974), with the degrees of freedom that the fit spends and
            one for each estimated scale.
        log_marginal: The log marginal likelihood, with bounds as uniform priors.
        profile_nll: Minus the log likelihood with k parameters held at their estimates, and all
            else integrated out by Laplace's method. The k are the estimated scales, and the
            unknowns and initial values of which only bounds are given.
        bic: The criterion of Schwarz (1978), 2 `profile_nll` + k log n, for n measured values.
            Loose bounds do not count in it. If every unknown has a prior, it is −2 `log_marginal`.
        data_mark: A hash of the data.
        poor_fit: 1 if any series' residuals exceed its sigmas, and else 0.
        loose: 1 if the states are not held to the equations, and else 0.
    """

    nll: float
    aic: float
    log_marginal: float
    profile_nll: float
    bic: float
    data_mark: float
    poor_fit: float
    loose: float


def evidence(minima: Sequence[Laplace]) -> Evidence:
    """Return the scores of a model, given its distinct minima, lowest first.

    Their marginal likelihoods add up. So does `bic` if it is one. Otherwise it is the best of
    theirs, since looser bounds hold more minima, and more paths end at more places on a ridge.
    """
    scores = [_at_minimum(laplace) for laplace in minima]
    log_marginal = logsumexp([score.log_marginal for score in scores])
    bics = np.array([score.bic for score in scores])
    bic = bics.min() if _only_bounded(minima[0]).any() else -2 * logsumexp(-bics / 2)
    return scores[0]._replace(log_marginal=float(log_marginal), bic=float(bic))


def is_loose(laplace: Laplace) -> bool:
    """Return whether the states are held to the equations too weakly to be a fit of the model."""
    if laplace.posterior.model_holds_exactly:
        return False
    if laplace.at.part(TermKind.MODEL) > _LOOSE_MODEL_ERROR:
        return True
    return bool(slack_ratios(laplace).max(initial=0) > LOOSE_SLACK)


def data_mark(problem: Problem) -> float:
    """Return a hash that two problems share if they fit the same values, in whatever order.

    Times count as shares of their span, so that their origin and their unit do not matter. Values
    are rounded first, since a twin's data depend in their last digits on the design's mesh.
    """
    rows = problem.observations
    times = np.nan_to_num(rows.time, posinf=0)
    shares = (times - times.min()) / (np.ptp(times) or 1)
    magnitude = round(np.log10(np.abs(rows.value).mean() or 1))
    whole_times = np.rint(shares / _MARK_TIME_STEP)
    whole_values = np.rint(rows.value / 10.0 ** (magnitude - _MARK_DIGITS))
    table = np.column_stack([whole_times, whole_values, rows.side]).astype(np.int64)
    text = repr((magnitude, sorted(table.tolist())))
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=_MARK_BYTES).digest()))


def _at_minimum(laplace: Laplace) -> Evidence:
    posterior = laplace.posterior
    marginal = Marginal(posterior, laplace.z)
    scales = len(posterior.variances)
    nll = posterior.nll(laplace.z)
    spent = sum(marginal.leverages[term].sum() for term in posterior.terms.series)
    peak_cost = nll + posterior.prior_cost(laplace.z)
    held = _only_bounded(laplace)
    profile_nll = peak_cost - marginal.log_occam_factor(held)
    log_occam_factor = marginal.log_occam_factor(np.zeros_like(held))
    penalty = (held.sum() + scales) * np.log(len(laplace.problem.observations))
    return Evidence(
        nll=nll,
        aic=float(2 * (nll + spent + scales)),
        log_marginal=log_occam_factor + _log_occam_factor_of_variances(laplace) - peak_cost,
        profile_nll=float(profile_nll),
        bic=float(2 * profile_nll + penalty),
        data_mark=data_mark(laplace.problem),
        poor_fit=SIGMA_TOO_SMALL in verdicts(chi_square_tests(laplace)).values(),
        loose=is_loose(laplace),
    )


def _log_occam_factor_of_variances(laplace: Laplace) -> float:
    """Return the log Occam factor of log θ, under the vague normal part of its prior."""
    if laplace.hyperparameters is None:
        return 0.0
    starts = laplace.problem.variance_starts
    deviates = (np.log(laplace.posterior.variances) - np.log(starts)) / VAGUE
    narrowing = np.maximum(laplace.hyperparameters.sd, _LEAST_LOG_SD) / VAGUE
    return float(np.sum(np.log(narrowing) - deviates**2 / 2))


def _only_bounded(laplace: Laplace) -> Mask:
    """Return the free values (n,) on which no prior, spread, smoothness or equation bears."""
    problem = laplace.problem
    layout = laplace.layout
    with_prior = [unknown.name for unknown in (*problem.static, *problem.varying) if unknown.prior]
    only_bounded = only_bounds_hold(layout)
    only_bounded[layout.positions(with_prior, np.arange(layout.nodes.count))] = False
    return only_bounded
