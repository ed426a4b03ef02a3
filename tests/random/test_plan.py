"""The whole fit of a random model, against posteriors that quadrature gives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from hpcva.inference.random import draws
from hpcva.inference.random.effort import Effort, Seeds
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.inference.random.plan import draw_rounds, fit_rounds
from hpcva.inference.random.profile import profile_rounds
from hpcva.inference.random.surface import Surface
from hpcva.inference.random.widths import with_checked_widths
from hpcva.search.random.trials import Posteriors, carry_out
from tests.examples.filtered import (
    ornstein_uhlenbeck,
    ornstein_uhlenbeck_covariance,
    problem_of,
    small_epidemic,
    small_epidemic_log_likelihood,
)

FEW_PATHS = {"paths": 2}
LEVELS = [0.025, 0.5, 0.975]
TIMES = np.arange(1.0, 41)


def no_tick():
    pass


def fitted(problem):
    posteriors = Posteriors(problem)
    return posteriors, carry_out(fit_rounds(posteriors), posteriors, no_tick)


def quantiles(grid, log_density):
    mass = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return np.interp(LEVELS, mass / mass[-1], grid)


def diffusion_log_likelihood(values, k, s, sigma=0.3):
    covariance = ornstein_uhlenbeck_covariance(TIMES, k, s) + sigma**2 * np.eye(len(TIMES))
    root = np.linalg.cholesky(covariance)
    return stats.norm.logpdf(np.linalg.solve(root, values)).sum() - np.log(np.diag(root)).sum()


def diffusion_values(k=0.5, s=1.0, sigma=0.3):
    covariance = ornstein_uhlenbeck_covariance(TIMES, k, s) + sigma**2 * np.eye(len(TIMES))
    return np.linalg.cholesky(covariance) @ np.random.default_rng(3).standard_normal(len(TIMES))


def test_a_linear_model_gets_its_exact_posterior_with_its_prior_and_its_profile():
    values = diffusion_values()
    keys = ornstein_uhlenbeck(40, {"sigma": 0.3}, anneal=FEW_PATHS)
    keys["unknowns"]["s"] |= {"prior": {"mean": 1.2, "sigma": 0.2}}
    problem = problem_of(keys, t=TIMES, y=values)
    posteriors, fit = fitted(problem)
    ks = np.linspace(0.05, 3, 60)
    sizes = np.linspace(0.5, 2.1, 25)
    table = np.array([[diffusion_log_likelihood(values, k, s) for s in sizes] for k in ks])
    table += stats.norm.logpdf(sizes, 1.2, 0.2)
    assert fit.method is LikelihoodMethod.GAUSSIAN
    assert fit.log_marginal_error == 0
    k, s = fit.estimate
    assert fit.log_marginal == pytest.approx(diffusion_log_likelihood(values, k, s), abs=0.1)
    expected = quantiles(ks, np.log(np.exp(table).sum(axis=1)))
    assert np.quantile(fit.draws[:, 0], LEVELS) == pytest.approx(
        expected, abs=0.3 * fit.draws[:, 0].std()
    )

    whole = posteriors.at(fit.cuts)
    pinned = Posteriors(replace(problem, pinned={"k": ks[30]}))
    cost, error = carry_out(profile_rounds(whole, pinned, fit, "k"), pinned, no_tick)
    rise = cost - (whole.priors.cost(fit.estimate) - fit.log_marginal)
    assert error == 0
    assert np.sqrt(2 * rise) == pytest.approx(np.sqrt(2 * (table.max() - table[30].max())), abs=0.1)
    assert (
        carry_out(draw_rounds(posteriors, fit, 2500), posteriors, no_tick).effective_draws >= 2500
    )


def test_an_outbreak_that_dies_out_is_left_to_particles_and_gets_its_exact_posterior():
    reports = [2, 1, 0, 0, 0]
    _, fit = fitted(
        problem_of(small_epidemic(10, anneal=FEW_PATHS), t=np.arange(2, 11, 2), y=reports)
    )
    knots = np.linspace(0.1, 4, 7)
    exact = CubicSpline(knots, [small_epidemic_log_likelihood(beta, reports) for beta in knots])
    grid = np.linspace(0.1, 4, 200)
    assert fit.method is LikelihoodMethod.PARTICLES
    assert np.quantile(fit.draws, LEVELS[:2]) == pytest.approx(
        quantiles(grid, exact(grid))[:2], abs=0.08
    )
    assert np.quantile(fit.draws, LEVELS[2]) == pytest.approx(
        quantiles(grid, exact(grid))[2], abs=0.4
    )
    assert fit.log_marginal == pytest.approx(
        exact(fit.estimate[0]), abs=4 * fit.log_marginal_error + 0.03
    )


def test_a_costly_posterior_gets_a_gaussian_of_about_its_width(monkeypatch):
    """Student's noise of many degrees is as good as normal, and yet needs the particles' check."""
    monkeypatch.setattr(draws, "_FEWEST_ROUNDS", 99)
    monkeypatch.setattr("hpcva.inference.random.adequacy._SAME_LIKELIHOOD", 0)
    values = diffusion_values(sigma=0.6)
    keys = ornstein_uhlenbeck(40, {"sigma": 0.6, "noise": "student", "df": 1000}, anneal=FEW_PATHS)
    keys["unknowns"]["k"]["bounds"] = [0.5, 0.5]
    _, fit = fitted(problem_of(keys, t=TIMES, y=values))
    sizes = np.linspace(0.1, 3, 150)
    expected = quantiles(
        sizes, np.array([diffusion_log_likelihood(values, 0.5, s, 0.6) for s in sizes])
    )
    assert (fit.method, fit.effective_draws) == (LikelihoodMethod.PARTICLES, None)
    assert np.quantile(fit.draws, LEVELS) == pytest.approx(expected, abs=0.2 * np.ptp(expected))


def test_steps_are_cut_until_a_fast_rate_is_followed():
    keys = ornstein_uhlenbeck(40, {"sigma": 0.01}, anneal=FEW_PATHS)
    keys["unknowns"] = {"k": {"bounds": [30, 30]}, "s": {"bounds": [0.1, 30]}}
    values = diffusion_values(k=30, s=4, sigma=0.01)
    _, fit = fitted(problem_of(keys, t=TIMES, y=values))
    assert not fit.steps_matter
    assert fit.estimate[0] == pytest.approx(np.sqrt(60 * np.mean(values**2)), rel=0.02)


def test_reports_too_precise_for_particles_keep_the_gaussian_likelihood():
    """The logarithm of a geometric Brownian motion has normal steps."""
    steps = np.random.default_rng(1).normal(0, 0.05, len(TIMES))
    keys = ornstein_uhlenbeck(40, {"sigma": 1e-6}, anneal=FEW_PATHS | {"particles": 500})
    keys["model"] = {"equations": {"x": "0"}, "diffusion": {"x": "s * x"}}
    keys["states"]["x"]["initial"] = 1
    keys["unknowns"] = {"s": {"bounds": [0.001, 1]}}
    _, fit = fitted(problem_of(keys, t=TIMES, y=np.exp(steps.cumsum())))
    assert (fit.method, fit.unexplained) == (LikelihoodMethod.UNCHECKED, None)
    assert fit.estimate[0] == pytest.approx(np.sqrt(np.mean(steps**2)), rel=0.03)


def test_a_model_with_nothing_to_estimate_has_its_likelihood():
    keys = small_epidemic(10, anneal=FEW_PATHS)
    keys["unknowns"]["beta"]["bounds"] = [1.5, 1.5]
    reports = [1, 0, 0, 0, 0]
    _, fit = fitted(problem_of(keys, t=np.arange(2, 11, 2), y=reports))
    assert fit.log_marginal == pytest.approx(small_epidemic_log_likelihood(1.5, reports), abs=0.25)


def test_particles_mend_a_width_that_the_gaussian_filter_has_far_wrong():
    keys = ornstein_uhlenbeck(40, {"sigma": 0.6})
    posteriors = Posteriors(problem_of(keys, t=TIMES, y=diffusion_values(sigma=0.6)))
    effort = Effort(posteriors.at(1), Seeds(0), particles=512)
    exact = Surface.about(effort.posterior, np.array([0.5, 1]))
    narrow = Surface(exact.centre, exact.precision * np.outer([1000, 1], [1000, 1]))
    mended = carry_out(with_checked_widths(effort, narrow), posteriors, no_tick)
    ratios = np.sqrt(np.diag(mended.precision) / np.diag(exact.precision))
    assert 1 / 3 < ratios[0] < 3
    assert ratios[1] == pytest.approx(1)
