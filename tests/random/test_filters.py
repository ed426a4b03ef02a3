"""Both filters, against likelihoods that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from hpcva.posterior.filters.posterior import FilteredPosterior
from tests.examples.filtered import (
    ornstein_uhlenbeck,
    ornstein_uhlenbeck_covariance,
    problem_of,
    small_epidemic,
    small_epidemic_log_likelihood,
)

TIMES = np.array([0.5, 1, 2.2, 3, 3.1, 5, 6.5, 8])
VALUES = np.array([0.3, -0.2, 0.9, 1.1, 0.7, -0.4, 0.1, 0.6])
POINT = np.array([0.7, 0.9])


def by_gaussian(problem, point, cuts=4):
    return FilteredPosterior(problem, cuts).gaussian(np.array([point])).conditional.sum()


def by_particles(problem, point, cuts=1):
    particles = FilteredPosterior(problem, cuts).particles
    filtered = particles(np.array(point), 40_000, np.random.default_rng(0), lambda: None)
    return filtered.conditional.sum()


def assert_both_give(problem, point, expected):
    assert by_gaussian(problem, point) == pytest.approx(expected, abs=2e-3)
    assert by_particles(problem, point) == pytest.approx(expected, abs=0.08)


def normal_log_density(values, covariance, mean=0):
    return stats.multivariate_normal(cov=covariance).logpdf(values - mean)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_diffusion_has_the_likelihood_of_its_gaussian_process(correlation):
    keys = ornstein_uhlenbeck(8, {"sigma": 0.4, "correlation": correlation})
    errors = 0.16 * correlation ** np.abs(np.subtract.outer(TIMES, TIMES))
    expected = normal_log_density(VALUES, ornstein_uhlenbeck_covariance(TIMES, *POINT) + errors)
    assert_both_give(problem_of(keys, t=TIMES, y=VALUES), POINT, expected)


def test_an_event_moves_the_mean_of_later_reports_only():
    events = {"kick": {"at": 3, "add": {"x": 1}}}
    keys = ornstein_uhlenbeck(8, {"sigma": 0.4, "before_events": True}, events=events)
    mean = np.where(TIMES > 3, np.exp(-0.7 * (TIMES - 3)), 0)
    covariance = ornstein_uhlenbeck_covariance(TIMES, *POINT) + 0.16 * np.eye(8)
    assert_both_give(
        problem_of(keys, t=TIMES, y=VALUES), POINT, normal_log_density(VALUES, covariance, mean)
    )


def test_totals_over_periods_that_overlap_are_integrals_of_the_path():
    times = np.arange(2.0, 10)
    keys = ornstein_uhlenbeck(9, {"sigma": 0.5, "over": 2, "independent": True})
    fine = np.arange(0.005, 9, 0.01)
    weights = 0.01 * ((fine < times[:, None]) & (fine > times[:, None] - 2))
    covariance = weights @ ornstein_uhlenbeck_covariance(fine, *POINT) @ weights.T
    expected = normal_log_density(VALUES, covariance + 0.25 * np.eye(8))
    assert_both_give(problem_of(keys, t=times, y=VALUES), POINT, expected)


def test_groups_have_paths_and_unknowns_of_their_own():
    keys = ornstein_uhlenbeck(8, {"sigma": 0.4}, groups={"by": "site"})
    keys["unknowns"]["s"]["each"] = True
    problem = problem_of(
        keys, t=np.tile(TIMES, 2), y=np.r_[VALUES, -VALUES / 2], site=np.repeat(["a", "b"], 8)
    )
    expected = sum(
        normal_log_density(values, ornstein_uhlenbeck_covariance(TIMES, 0.7, s) + 0.16 * np.eye(8))
        for values, s in [(VALUES, 0.9), (-VALUES / 2, 0.3)]
    )
    assert_both_give(problem, [0.7, 0.9, 0.3], expected)


def test_a_time_varying_unknown_with_a_slope_is_a_brownian_motion():
    keys = ornstein_uhlenbeck(8, {"of": "x + u", "sigma": 0.4})
    keys["unknowns"]["u"] = {"varying": True, "bounds": [-50, 50], "slope": 0.3}
    covariance = ornstein_uhlenbeck_covariance(TIMES, *POINT) + 0.16 * np.eye(8)
    covariance += 0.09 * np.minimum.outer(TIMES, TIMES)
    expected = normal_log_density(VALUES, covariance, 0.2)
    assert_both_give(problem_of(keys, t=TIMES, y=VALUES), [*POINT, 0.2], expected)


def test_a_switch_at_an_unknown_time_moves_the_likelihood_within_a_step():
    keys = ornstein_uhlenbeck(8, {"sigma": 0.4})
    keys["model"]["equations"]["x"] = "-k * x + step(t - t0)"
    keys["unknowns"]["t0"] = {"bounds": [0, 8]}
    problem = problem_of(keys, t=TIMES, y=VALUES)
    covariance = ornstein_uhlenbeck_covariance(TIMES, *POINT) + 0.16 * np.eye(8)
    for onset in (4.001, 4.004):
        mean = -np.expm1(-0.7 * np.maximum(TIMES - onset, 0)) / 0.7
        expected = normal_log_density(VALUES, covariance, mean)
        assert by_gaussian(problem, [*POINT, onset]) == pytest.approx(expected, abs=1e-3)


def test_a_map_with_a_diffusion_is_an_autoregression():
    times = np.arange(1.0, 9)
    keys = ornstein_uhlenbeck(8, {"sigma": 0.4})
    keys["time"]["step"] = 1
    keys["model"] |= {"discrete": True, "equations": {"x": "k * x"}}
    weights = np.tril(0.9 * 0.7 ** np.subtract.outer(times, times))
    expected = normal_log_density(VALUES, weights @ weights.T + 0.16 * np.eye(8))
    problem = problem_of(keys, t=times, y=VALUES)
    assert by_gaussian(problem, POINT, cuts=1) == pytest.approx(expected, abs=1e-9)
    assert by_particles(problem, POINT) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize(("beta", "reports"), [(1.2, [2, 5, 7, 3, 1]), (1.5, [1, 0, 0, 0, 0])])
def test_particles_give_the_master_equations_likelihood(beta, reports):
    problem = problem_of(small_epidemic(10), t=np.arange(2, 11, 2), y=reports)
    expected = small_epidemic_log_likelihood(beta, reports)
    assert by_particles(problem, [beta]) == pytest.approx(expected, abs=0.08)


def death(flows, report, **model):
    """Return 40 individuals who die for two days, with a nearly exact report of one flow."""
    keys = {
        "time": {"start": 0, "stop": 2},
        "model": {"demographic": True, "flows": flows, **model},
        "states": {"x": {"initial": 40}},
        "unknowns": {"k": {"bounds": [0.01, 3]}},
        "measurements": {"y": {"of": "first", "over": 2, "sigma": 0.01, "rounded": True}},
    }
    return problem_of(keys, t=[2], y=[report])


@pytest.mark.parametrize("model", [{}, {"euler": 1}])
def test_flows_compete_for_their_source(model):
    flows = {"first": {"from": "x", "rate": "k * x"}, "second": {"from": "x", "rate": "x / 2"}}
    chance = 0.3 / 0.8 * -np.expm1(-0.8 * 2)
    expected = stats.binom.logpmf(13, 40, chance)
    assert by_particles(death(flows, 13, **model), [0.3]) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("model", [{}, {"euler": 1}])
def test_gamma_noise_makes_the_time_that_a_flow_acts_random(model):
    flows = {"first": {"from": "x", "rate": "k * x", "noise": 0.6}}
    exposure = stats.gamma(2 / 0.36, scale=0.36)
    chance = exposure.expect(lambda time: stats.binom.pmf(22, 40, -np.expm1(-0.3 * time)))
    assert by_particles(death(flows, 22, **model), [0.3]) == pytest.approx(np.log(chance), abs=0.08)


def test_a_report_that_nothing_explains_has_no_effective_particles():
    problem = death({"first": {"from": "x", "rate": "k * x"}}, 41)
    filtered = FilteredPosterior(problem).particles(
        np.array([1.0]), 64, np.random.default_rng(0), lambda: None
    )
    assert filtered.effective.tolist() == [0]
    assert np.isfinite(filtered.conditional).all()


def test_a_diffusion_that_grows_with_its_state_is_skewed_within_a_step():
    """The logarithm of a geometric Brownian motion has normal steps."""
    keys = ornstein_uhlenbeck(2, {"sigma": 0.2, "noise": "lognormal"})
    keys["time"]["step"] = 0.5
    keys["model"] = {"equations": {"x": "0"}, "diffusion": {"x": "s * x"}}
    keys["states"]["x"]["initial"] = 1
    del keys["unknowns"]["k"]
    times = np.array([0.5, 1, 1.5, 2])
    logs = np.array([-0.4, -0.8, -1.2, -1.6])
    covariance = 0.25 * np.minimum.outer(times, times) + 0.04 * np.eye(4)
    expected = normal_log_density(logs, covariance, -0.125 * times) - logs.sum()
    problem = problem_of(keys, t=times, y=np.exp(logs))
    assert by_particles(problem, [0.5]) == pytest.approx(expected, abs=0.3)
