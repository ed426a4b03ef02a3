"""Delays in random models, against likelihoods and moments that are found without a register."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from hpcva.errors import InputError
from hpcva.inference.random.alone import fit_alone
from hpcva.inference.random.memories import register_biases
from hpcva.posterior.filters.posterior import FilteredPosterior
from tests.delays.test_registers import censored, distribution
from tests.examples.filtered import ornstein_uhlenbeck, ornstein_uhlenbeck_covariance, problem_of
from tests.support import inputs, keys

TIMES = np.arange(1.0, 9)
VALUES = np.array([0.3, -0.2, 0.9, 1.1, 0.7, -0.4, 0.1, 0.6])
POINT = np.array([0.7, 0.9])
H = 0.01
FINE = np.arange(H / 2, 8, H)
ARRIVALS = {
    "time": {"start": 0, "stop": 8},
    "model": {"demographic": True, "flows": {"arrival": {"to": "N", "rate": "a"}}},
    "states": {"N": {"initial": 0}},
    "unknowns": {"a": {"bounds": [0.1, 10]}},
    "measurements": {"y": {"of": "arrival", "over": 1, "noise": "poisson"}},
}


def log_likelihoods(problem, point, particles=10_000):
    posterior = FilteredPosterior(problem, 2)
    filtered = posterior.particles(point, particles, np.random.default_rng(0), lambda: None)
    return posterior.gaussian(point[None]).conditional.sum(), filtered.conditional.sum()


def assert_both_give(source, covariance, mean=0):
    known = stats.multivariate_normal(cov=covariance + 0.04 * np.eye(8)).logpdf(VALUES - mean)
    gaussian, particles = log_likelihoods(problem_of(source, t=TIMES, y=VALUES), POINT)
    assert gaussian == pytest.approx(known, abs=0.08)
    assert particles == pytest.approx(known, abs=0.3)


@pytest.mark.parametrize(
    ("family", "over"), [("gamma", 1), ("lognormal", "previous"), ("gamma", None)]
)
def test_a_diffusion_that_is_reported_late_has_the_likelihood_of_its_gaussian_process(family, over):
    delay = distribution(family, 1.5, 0.8)
    ages = TIMES[:, None] - FINE
    weights = H * (delay.cdf(ages) - delay.cdf(ages - 1) if over else delay.pdf(ages))
    measurement = {"sigma": 0.2, "delay": {"family": family, "mean": 1.5, "sd": 0.8}}
    source = ornstein_uhlenbeck(8, measurement | ({"over": over} if over else {}))
    assert_both_give(source, weights @ ornstein_uhlenbeck_covariance(FINE, *POINT) @ weights.T)


def test_a_linear_delay_equation_with_a_history_and_a_dose_has_its_gaussian_likelihood():
    """dx = −k x(t − 1) dt + s dW is a sum of responses to its kicks, by the method of steps."""
    times = np.arange(0, 8 + H / 2, H)

    def solution(history):
        x = np.r_[np.full(100, history), 1.0, np.zeros(800)]
        for now in range(100, 900):  # The history may jump at the start.
            ends = x[now - 100], x[now - 99] if now != 199 else history
            x[now + 1] = x[now] - POINT[0] * H * np.mean(ends)
        return x[100:]

    responses = np.interp(TIMES[:, None] - FINE, times, solution(0.0), left=0)
    mean = np.interp(TIMES, times, solution(2.0)) + np.interp(TIMES - 2.5, times, solution(0.0), 0)
    changes = {
        "model.equations.x": "-k * delay(x, 1)",
        "states.x": {"initial": 1, "history": 2},
        "events.dose": {"at": 2.5, "add": {"x": 1}},
    }
    source = keys(ornstein_uhlenbeck(8, {"sigma": 0.2}), changes)
    assert_both_give(source, POINT[1] ** 2 * H * responses @ responses.T, mean)


@pytest.mark.parametrize("euler", [False, 1])
@pytest.mark.parametrize("delay", [{"weights": [1, 2, 1]}, {"mean": 2, "sd": 1.5}])
def test_late_reports_are_of_those_who_really_moved(delay, euler):
    """Arrivals are drawn in short steps, and the likelihood is the mean over those draws."""
    reports = np.array([0, 1, 1, 4, 6, 5, 1, 0])
    cuts = 1 if euler or "weights" in delay else 4
    weights = [0.25, 0.5, 0.25]
    if "mean" in delay:
        weights = censored(distribution("gamma", 2 * cuts, 1.5 * cuts))
    shares = np.array([np.convolve(one, weights)[: 8 * cuts] for one in np.eye(8 * cuts)])
    arrivals = np.random.default_rng(0).poisson(3 / cuts, (40_000, 8 * cuts))
    means = (arrivals @ shares).reshape(-1, 8, cuts).sum(axis=2)
    known = logsumexp(stats.poisson.logpmf(reports, means).sum(axis=1), b=1 / len(means))
    source = keys(ARRIVALS, {"measurements.y.delay": delay, "model.euler": euler})
    _, found = log_likelihoods(problem_of(source, t=TIMES, y=reports), np.array([3.0]))
    assert found == pytest.approx(known, abs=0.04)


def test_a_delayed_flow_in_a_rate_passes_on_the_luck_of_its_moves():
    """Each arrival brings two others a day later, so their number has the variance 6 a t."""
    changes = {
        "model.flows.echo": {"to": "M", "rate": "2 * delay(arrival, 1)"},
        "model.history.arrival": 0,
        "states.M.initial": 0,
        "measurements.y": {"of": "M", "sigma": 0.1, "noise": "normal", "over": False},
    }
    problem = problem_of(keys(ARRIVALS, changes), t=[8], y=[40])
    predicted = FilteredPosterior(problem).gaussian(np.array([[3.0]]))
    assert 40 - predicted.errors.item() == pytest.approx(2 * 3 * 7, rel=1e-3)
    assert predicted.variances.item() == pytest.approx(6 * 3 * 7, rel=0.01)


def test_a_flow_that_follows_its_own_moves_grows_as_the_renewal_equation_says():
    """With R = (1 + r / 2)⁴ for a gamma delay of shape 4 and mean 2, a history eʳᵗ goes on."""
    changes = {
        "model.flows.arrival.rate": "a * delay(arrival, 2, 1)",
        "model.history.arrival": "100 * exp(0.2 * t)",
    }
    problem = problem_of(keys(ARRIVALS, changes), t=[8], y=[0])
    predicted = FilteredPosterior(problem).gaussian(np.array([[1.1**4]]))
    assert -predicted.errors.item() == pytest.approx(500 * (np.exp(1.6) - np.exp(1.4)), rel=2e-3)


@pytest.mark.parametrize(("order", "is_coarse"), [(2, True), (16, False)])
def test_finer_registers_show_whether_their_step_matters(order, is_coarse):
    changes = {
        "model": {"equations": {"x": "-k * delay(x, 1.5)"}, "delay_order": order},
        "states.x.initial": 10,
        "twin": {"truth": {"k": 0.7, "s": 0.5}, "every": 0.5, "noise": {"y": {"sigma": 0.2}}},
        "anneal.paths": 1,
    }
    problem = inputs(ornstein_uhlenbeck(8, {"sigma": 0.2}), changes).problem
    biases = register_biases(problem, fit_alone(problem, lambda: None).fit)
    assert (biases["k"] > 0.1) == is_coarse


def test_a_twin_reports_each_move_by_its_weights():
    changes = {
        "measurements.y.delay": {"weights": [1, 0, 3]},
        "measurements.count": {"of": "N", "sigma": 1},
        "twin": {"truth": {"a": 5}, "every": 1},
    }
    late, counts = np.split(inputs(ARRIVALS, changes).twin.expected()[1], [8])
    np.testing.assert_allclose(late, np.convolve(np.diff(counts), [0.25, 0, 0.75])[:8], atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurements.y.delay.weights": [1] * 120}, "at most 100 states, and its delays take"),
        ({"model.equations.N": "delay(arrival**2, 1)"}, "must be linear in it"),
    ],
)
def test_what_a_random_model_cannot_delay_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        problem_of(keys(ARRIVALS, changes), t=TIMES, y=np.ones(8))
