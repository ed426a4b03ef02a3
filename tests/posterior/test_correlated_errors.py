"""Correlated errors, against the multivariate normal distribution with its whole covariance."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import hpcva
from hpcva.api.evaluate import evaluate
from hpcva.posterior.posterior import Posterior
from tests.examples.decay import DECAY, assert_estimates, decay, fitted, likeliest
from tests.support import codes_of, document, fit, inputs, keys

TIMES = np.sort(np.random.default_rng(0).choice(np.arange(0.5, 30, 0.5), 30, replace=False))
LINES = {
    "model": {"equations": {"x": "rate"}},
    "time": {"start": 0, "stop": 30, "step": 0.5},
    "states": {"x": {"bounds": [-1000, 1000]}},
    "unknowns": {"rate": {"bounds": [-50, 50]}},
    "groups": {"by": "site"},
}
SITES = np.arange(len(TIMES)) % 3 // 2
DESIGN = np.c_[TIMES, SITES == 0, SITES == 1]
# Each entry, and its sigma at a level.
SIGMAS = {
    "relative": ({"sigma": 0.5, "sigma_relative": 0.1}, lambda m: np.hypot(0.5, 0.1 * m)),
    "formula": ({"sigma": "0.5 + 0.1 * x"}, lambda m: 0.5 + 0.1 * m),
    "level": ({"sigma": 1, "sigma_relative": "0.1 + t / 1e9"}, lambda m: np.hypot(1, m / 10)),
    "lognormal": ({"noise": "lognormal", "sigma": 0.2}, lambda m: 0.2 + 0 * m),
}


def correlations(correlation, first=TIMES, second=TIMES):
    return correlation ** np.abs(np.subtract.outer(first, second))


def on_lines(sigma, correlation):
    return sigma**2 * correlations(correlation) * np.equal.outer(SITES, SITES)


VALUES = DESIGN @ [0.5, 3, 8] + np.linalg.cholesky(on_lines(1.5, 0.7)) @ stats.norm.rvs(
    size=len(TIMES), random_state=1
)
FRAME = pd.DataFrame({"t": TIMES, "site": np.array(["a", "b"])[SITES], "x": VALUES})


def generalised_least_squares(covariance):
    """Return the estimates, their covariance, and minus the log of the restricted likelihood."""
    weights = np.linalg.inv(covariance)
    information = DESIGN.T @ weights @ DESIGN
    estimates = np.linalg.solve(information, DESIGN.T @ weights @ VALUES)
    nll = -stats.multivariate_normal(DESIGN @ estimates, covariance).logpdf(VALUES)
    return estimates, np.linalg.inv(information), nll + np.linalg.slogdet(information)[1] / 2


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    entry = {"measurements.x": {"sigma": 1.5, "correlation": 0.7}}
    return fit(tmp_path_factory.mktemp("given"), LINES, entry, FRAME)


@pytest.mark.parametrize("changes", [{}, {"anneal.finish": "none", "anneal.beta_max": 36}])
def test_a_given_correlation_is_generalised_least_squares(tmp_path, solver, changes):
    changes = changes | {"measurements.x": {"sigma": 1.5, "correlation": 0.7}}
    summary = fit(tmp_path, LINES, changes | {"anneal.solver": solver}, FRAME).summary()
    estimates, covariance, _ = generalised_least_squares(on_lines(1.5, 0.7))
    law = stats.multivariate_normal(DESIGN @ estimates, on_lines(1.5, 0.7))
    assert_estimates(summary, ["rate"], estimates[:1])
    assert summary["static"]["rate"]["sd"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert summary["nll"] == pytest.approx(-law.logpdf(VALUES), abs=1e-3)
    assert summary["noise"]["x"]["correlation"] == pytest.approx(0.7)
    assert summary["warnings"] == []


def test_an_estimated_correlation_maximises_the_restricted_likelihood(tmp_path):
    def cost(logs):
        sigma, time = np.exp(logs)
        return generalised_least_squares(on_lines(sigma, np.exp(-1 / time)))[2]

    sigma, time = np.exp(likeliest(cost, [0, 0])[0])
    entry = {"measurements.x": {"sigma": "estimate", "correlation": "estimate"}}
    scales = fit(tmp_path, LINES, entry, FRAME).summary()["scales"]
    assert scales["x.sigma"]["estimate"] == pytest.approx(sigma, rel=0.02)
    assert scales["x.correlation"]["estimate"] == pytest.approx(np.exp(-1 / time), abs=0.01)


def test_a_forecast_carries_the_last_error_on(given):
    """The best linear unbiased prediction is that of Goldberger (1962)."""
    estimates, covariance, _ = generalised_least_squares(on_lines(1.5, 0.7))
    table = given.forecast(3).quantiles.query("target == 'x' and group == 'a'")
    for horizon in (1, 3):
        between = 1.5**2 * correlations(0.7, TIMES, 30 + horizon) * (SITES == 0)
        weights = np.linalg.solve(on_lines(1.5, 0.7), between)
        row = np.array([30 + horizon, 1, 0]) - DESIGN.T @ weights
        sd = np.sqrt(1.5**2 - weights @ between + row @ covariance @ row)
        known = stats.norm(row @ estimates + weights @ VALUES, sd).ppf([0.1, 0.5, 0.9])
        found = table[table.horizon == horizon].set_index("output_type_id").value[[0.1, 0.5, 0.9]]
        np.testing.assert_allclose(found, known, atol=0.2 * sd)


def density(kind, values, k, x0):
    levels = decay(k, x0, TIMES)
    sigmas = SIGMAS[kind][1](levels)
    law = stats.multivariate_normal(cov=np.outer(sigmas, sigmas) * correlations(0.7))
    if kind == "lognormal":
        return law.logpdf(np.log(values / levels)) - np.log(values).sum()
    return law.logpdf(values - levels)


@pytest.mark.parametrize("kind", SIGMAS)
def test_errors_whose_size_follows_the_level_have_their_exact_likelihood(tmp_path, kind):
    entry = SIGMAS[kind][0] | {"correlation": 0.7}
    errors = linalg.cholesky(correlations(0.7), lower=True) @ stats.norm.rvs(
        size=30, random_state=2
    )
    values = decay(0.1, 60, TIMES) * np.exp(0.15 * errors)
    known, least = likeliest(lambda p: -density(kind, values, *p), [0.1, 60])
    summary = fitted(tmp_path, entry, values, times=TIMES).summary()
    assert_estimates(summary, ["k", "x0"], known)
    assert summary["nll"] == pytest.approx(least, abs=1e-3)

    source = DECAY | {"measurements": {"x": entry}, "parameters": {"k": 0.1, "x0": 60}}
    frame = pd.DataFrame({"t": TIMES, "x": values})
    found = evaluate("test", document(source), frame).overall.nll
    assert found == pytest.approx(-density(kind, values, 0.1, 60), abs=1e-4)


@pytest.mark.parametrize("over", [{}, {"over": 2}])
@pytest.mark.parametrize("kind", SIGMAS)
def test_the_slope_is_that_of_the_cost(kind, over):
    twin = {"every": 2, "truth": {"k": 0.1, "x0": 60}}
    entry = SIGMAS[kind][0] | {"correlation": 0.7} | over
    read = inputs(DECAY, {"twin": twin, "measurements.x": entry})
    posterior = Posterior.collocation(read.problem, 0)
    random = np.random.default_rng(0)
    z = read.truth * random.lognormal(0, 0.2, len(read.truth))
    step = 1e-6 * z * random.normal(size=len(z))
    rise = posterior.evaluate(z + step).cost - posterior.evaluate(z - step).cost
    assert posterior.linearise(z).gradient @ step == pytest.approx(rise / 2, rel=1e-4)


def test_a_twins_errors_have_their_correlation():
    twin = {"every": 0.01, "truth": {"k": 0, "x0": 60}}
    twin["noise"] = {"x": {"sigma": 2, "correlation": 0.5**100}}
    entry = {"sigma": "estimate", "correlation": "estimate"}
    errors = hpcva.build(keys(DECAY, {"twin": twin, "measurements.x": entry})).data["x"] - 60
    assert errors.std() == pytest.approx(2, rel=0.05)
    assert [errors.autocorr(1), errors.autocorr(2)] == pytest.approx([0.5, 0.25], abs=0.05)
    del twin["noise"]["x"]["correlation"]
    with pytest.raises(hpcva.InputError, match=r"correlation: is missing. Give its true value"):
        inputs(DECAY, {"twin": twin, "measurements.x": entry})


def test_the_residuals_that_are_checked_are_whitened(tmp_path):
    twin = {"every": 0.25, "truth": {"k": 0.1, "x0": 60}}
    twin["noise"] = {"x": {"sigma": 2, "correlation": 0.5}}
    entry = {"sigma": "estimate"}
    assert codes_of(fit(tmp_path, DECAY, {"twin": twin, "measurements.x": entry}))
    entry["correlation"] = "estimate"
    assert codes_of(fit(tmp_path, DECAY, {"twin": twin, "measurements.x": entry})) == []


def test_replicates_cannot_have_correlated_errors():
    changes = {"measurements.x": {"sigma": 1, "correlation": 0.5}, "data.repeats": "keep"}
    with pytest.raises(hpcva.InputError, match=r"line 3.*one value at each time"):
        inputs(DECAY, changes, pd.DataFrame({"t": [1, 2, 2], "x": [5, 4, 3]}))
