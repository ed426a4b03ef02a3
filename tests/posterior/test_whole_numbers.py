"""Successes in trials and rounded values, against SciPy's maxima of their likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.api.evaluate import evaluate
from tests.examples.decay import DECAY, TIMES, assert_estimates, decay, fitted, likeliest
from tests.support import codes_of, document, fit, inputs, keys

TESTED = np.random.default_rng(0).integers(5, 80, len(TIMES))
SURVEY = DECAY | {"measurements": {"x": {"of": "x / 100", "noise": "binomial", "trials": "n"}}}
TRUTH = {"k": 0.1, "x0": 60}
LAWS = {
    "binomial": ({}, lambda n, p: stats.binom(n, p)),
    "beta-binomial": (
        {"measurements.x.noise": "beta-binomial", "measurements.x.dispersion": 0.05},
        lambda n, p: stats.betabinom(n, p / 0.05, (1 - p) / 0.05),
    ),
}


def survey(kind):
    successes = LAWS[kind][1](TESTED, decay(0.1, 0.6)).rvs(random_state=0)
    return pd.DataFrame({"t": TIMES, "n": TESTED, "x": successes})


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("kind", LAWS)
def test_a_fit_of_successes_is_the_maximum_of_scipys_likelihood(tmp_path, kind, censored):
    changes, law = LAWS[kind]
    frame = survey(kind)
    successes = frame.x.to_numpy()
    few = censored & (successes < 3)

    def nll(p):
        fit = law(TESTED, decay(*p) / 100)
        return -np.where(few, fit.logcdf(2), fit.logpmf(successes)).sum()

    known, least = likeliest(nll, [0.1, 60])
    frame["x"] = np.where(few, "<3", successes.astype(str))
    changes = changes | {"measurements.x.censored": censored}
    summary = fit(tmp_path, SURVEY, changes, frame).summary()
    assert_estimates(summary, ["k", "x0"], known)
    assert summary["nll"] == pytest.approx(least, abs=1e-3)
    assert summary["warnings"] == []


@pytest.mark.parametrize("kind", LAWS)
def test_evaluate_gives_the_likelihood_of_successes(kind):
    changes, law = LAWS[kind]
    found = evaluate("test", document(SURVEY, changes | {"parameters": TRUTH}), survey(kind))
    known = law(TESTED, decay(0.1, 0.6)).logpmf(survey(kind).x).sum()
    assert found.overall.nll == pytest.approx(-known, abs=1e-5)


def test_a_forecast_has_the_trials_of_the_last_report_and_passes_over_a_false_one(tmp_path):
    trials = np.r_[100 * TESTED[:-1], 400]
    successes = stats.binom(trials, decay(0.02, 0.6)).rvs(random_state=0)
    successes[-2] = 0
    frame = pd.DataFrame({"t": TIMES, "n": trials, "x": successes})
    table = fit(tmp_path, SURVEY, frame=frame).forecast(2).quantiles
    found = table.query("target == 'x' and horizon == 2").set_index("output_type_id").value
    known = stats.binom(400, decay(0.02, 0.6, 32)).ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(found[[0.1, 0.5, 0.9]], known, atol=3)


def test_repeated_rows_add_their_trials_and_untested_ones_are_left_out():
    frame = pd.DataFrame({"t": [1, 1, 2, 3], "n": [10, 7, 0, 5], "x": [4, 2, 0, 5]})
    rows = inputs(SURVEY, {"data.repeats": "sum"}, frame).problem.observations
    assert (rows.value.tolist(), rows.trials.tolist()) == ([6, 5], [17, 5])


@pytest.mark.parametrize("trials", [np.nan, 0, -3, 7.5, 1e13])
def test_trials_that_are_no_count_are_refused_with_their_row(trials):
    frame = pd.DataFrame({"t": [1, 2], "n": [10, trials], "x": [4, 2]})
    with pytest.raises(hpcva.InputError, match=r"line 2.*'n'.*whole number"):
        inputs(SURVEY, frame=frame)


def test_a_twins_trials_can_be_written_and_read_again():
    twin = {"every": 0.02, "truth": {"k": 0, "x0": 30}, "noise": {"x": {"trials": 20}}}
    frame = hpcva.build(keys(SURVEY, {"twin": twin})).data
    rows = inputs(SURVEY, frame=frame).problem.observations
    assert (rows.trials == 20).all()
    assert [rows.value.mean(), rows.value.var()] == pytest.approx([6, 4.2], rel=0.1)


@pytest.mark.parametrize(
    ("twin", "message"),
    [
        ({"truth": TRUTH}, "trials: must be a number"),
        ({"truth": {"k": 0, "x0": 120}, "noise": {"x": {"trials": 9}}}, "chance outside 0 to 1"),
        ({"truth": TRUTH, "noise": {"x": {"noise": "poisson"}}}, "kind of binomial"),
    ],
)
def test_a_twin_of_successes_that_cannot_be_is_refused(twin, message):
    with pytest.raises(hpcva.InputError, match=message):
        inputs(SURVEY, {"twin": twin})


def test_a_chance_of_one_beside_a_failure_is_pointed_out(tmp_path):
    changes = {"measurements.x.of": "max(x / 100, step(t - 29.5))"}
    assert "impossible-data" in codes_of(fit(tmp_path, SURVEY, changes, survey("binomial")))


def test_a_fit_of_rounded_values_is_the_maximum_of_their_likelihood(tmp_path, solver):
    def law(k, x0, psi):
        levels = decay(k, x0)
        return stats.norm(levels, np.sqrt(0.5 * levels + (psi * levels) ** 2))

    values = law(0.25, 400, 0.2).rvs(random_state=0).round().clip(0)

    def nll(p):
        return -np.log(law(*p).cdf(values + 0.5) - (values > 0) * law(*p).cdf(values - 0.5)).sum()

    known, least = likeliest(nll, [0.25, 400, 0.2])
    entry = {"sigma_count": 0.5, "sigma_relative": "psi", "rounded": True}
    changes = {"unknowns.psi": {"bounds": [0, 2]}, "anneal.solver": solver}
    summary = fitted(tmp_path, entry, values, changes).summary()
    assert_estimates(summary, ["k", "x0", "psi"], known)
    assert summary["nll"] == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("rounded", [False, True])
def test_expressions_for_the_sigmas_do_as_numbers_do_in_twins_and_forecasts(tmp_path, rounded):
    numbers = {"sigma": 1, "sigma_relative": 0.1, "sigma_count": 0.5}
    expressions = numbers | {"sigma_relative": "0.1 + t / 1e12", "sigma_count": "0.5 + t / 1e12"}
    twin = {"every": 2, "truth": TRUTH}
    entry = {"over": 2, "rounded": rounded}
    first = {"twin": twin | {"noise": {"x": numbers}}, "measurements.x": entry | numbers}
    second = {"twin": twin, "measurements.x": entry | expressions}
    forecasts = [fit(tmp_path, DECAY, keys).forecast(2).quantiles for keys in (first, second)]
    np.testing.assert_allclose(forecasts[0].value, forecasts[1].value, rtol=0.01, atol=0.01)


def test_a_variance_that_the_fit_makes_negative_is_pointed_out(tmp_path):
    entry = {"sigma": "estimate", "sigma_count": "x - 10"}
    assert "negative-scale" in codes_of(fitted(tmp_path, entry, decay(0.1, 60).round()))


def test_a_rounded_counts_noise_that_is_likeliest_at_zero_is_not_taken_as_known(tmp_path):
    values = decay(0.5, 400).round()
    entry = {"sigma_count": 0.5, "rounded": True}
    known = fitted(tmp_path, entry, values).summary()["static"]
    changes = {"unknowns.psi": {"bounds": [0, 2]}}
    found = fitted(tmp_path, entry | {"sigma_relative": "psi"}, values, changes).summary()["static"]
    assert found["psi"]["estimate"] < 1e-3
    assert np.ptp(found["x0"]["interval"]) > 1.1 * np.ptp(known["x0"]["interval"])
