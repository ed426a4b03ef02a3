"""The families of noise, against SciPy's densities and its maxima of their likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.api.evaluate import evaluate
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.posterior import Posterior
from hpcva.problem.families import FAMILIES
from hpcva.problem.measurements import Measurement, Observations
from tests.examples.decay import DECAY, TIMES, assert_estimates, decay, fitted, likeliest
from tests.support import codes_of, document, fit, inputs, keys, warnings_of

TWIN = DECAY | {"twin": {"every": 1, "truth": {"k": 0.1, "x0": 60}}}
KINDS = {
    "normal": ({"sigma": 2}, lambda m: stats.norm(m, 2)),
    "lognormal": ({"noise": "lognormal", "sigma": 0.3}, lambda m: stats.lognorm(0.3, scale=m)),
    "student": ({"noise": "student", "sigma": 2, "df": 3}, lambda m: stats.t(3, m, 2)),
    "poisson": ({"noise": "poisson"}, stats.poisson),
    "negative-binomial": (
        {"noise": "negative-binomial", "dispersion": 0.2},
        lambda m: stats.nbinom(5, 5 / (5 + m)),
    ),
    "relative": (
        {"noise": "student", "sigma": 0.5, "sigma_relative": 0.1},
        lambda m: stats.t(4, m, np.hypot(0.5, 0.1 * m)),
    ),
    "formula": ({"sigma": "0.5 + 0.1 * x"}, lambda m: stats.norm(m, 0.5 + 0.1 * m)),
}


def log_density(law, values):
    return law.logpmf(values) if hasattr(law.dist, "pmf") else law.logpdf(values)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_the_maximum_of_scipys_likelihood(tmp_path, kind, censored):
    entry, law = KINDS[kind]
    values = law(decay(0.1, 60)).rvs(random_state=3)
    low, high = censored & (values < 6), censored & (values > 45)
    cells = np.select([low, high], ["<6", ">45"], values.astype(str))
    below = 5 if hasattr(law(1).dist, "pmf") else 6

    def nll(p):
        of = law(decay(*p))
        return -np.select(
            [low, high], [of.logcdf(below), of.logsf(45)], log_density(of, values)
        ).sum()

    known, least = likeliest(nll, [0.1, 60])
    summary = fitted(tmp_path, entry | {"censored": censored}, cells).summary()
    assert_estimates(summary, ["k", "x0"], known)
    assert summary["nll"] == pytest.approx(least, abs=1e-3)
    assert summary["noise"]["x"]["limits"] == (low | high).sum()
    assert summary["warnings"] == []


@pytest.mark.parametrize("changes", [{}, {"anneal.finish": "none", "anneal.beta_max": 36}])
def test_unknowns_in_a_sigma_are_estimated_by_either_solver(tmp_path, solver, changes):
    values = stats.norm(m := decay(0.1, 60), 0.3 + 0.1 * m).rvs(random_state=1)
    known, _ = likeliest(
        lambda p: -stats.norm(m := decay(*p[:2]), 0.3 + p[2] * m).logpdf(values).sum(),
        [0.1, 60, 0.1],
    )
    changes = changes | {"unknowns.b": {"bounds": [0, 1]}, "anneal.solver": solver}
    summary = fitted(tmp_path, {"sigma": "0.3 + b * x"}, values, changes).summary()
    assert_estimates(summary, ["k", "x0", "b"], known)


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_a_densitys_term_has_its_value_and_its_slopes_even_below_zero(kind):
    changes = {"measurements.x": KINDS[kind][0] | {"censored": True}, "twin.noise.x.below": 4}
    read = inputs(TWIN, changes)
    posterior, random = Posterior.collocation(read.problem), np.random.default_rng(0)
    z = read.truth + random.normal(0, 3, len(read.truth))
    step = 1e-6 * random.normal(size=len(z))
    ahead, behind = (
        posterior.with_precision(0).evaluate(z + sign * step).value for sign in (1, -1)
    )
    assert posterior.with_precision(0).linearise(z).gradient @ step == pytest.approx(
        (ahead - behind) / 2, rel=1e-3
    )
    rise = (
        posterior.with_precision(0).evaluate(z).cost
        - posterior.with_precision(0).evaluate(read.truth).cost
    )
    assert posterior.with_precision(0).evaluate(z).value - posterior.with_precision(0).evaluate(
        read.truth
    ).value == pytest.approx(rise)


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_a_twin_draws_from_each_family(kind):
    entry, law = KINDS[kind]
    level = {"twin.truth.k": 0, "twin.truth.x0": 8, "twin.every": 0.01, "measurements.x": entry}
    values = hpcva.build(keys(TWIN, level)).data["x"].to_numpy()
    places = np.quantile(values, [0.03, 0.25, 0.5, 0.75, 0.97], method="nearest")
    shares = (values[:, None] <= places).mean(axis=0)
    np.testing.assert_allclose(shares, law(8).cdf(places), atol=0.025)


@pytest.mark.parametrize("kind", list(KINDS)[1:5])
def test_residuals_are_standard_normal_if_the_noise_is_as_stated(kind):
    entry, law = KINDS[kind]
    levels, family = np.geomspace(0.05, 30, 4000), entry["noise"]
    values = law(levels).rvs(random_state=0).astype(float)
    rows = Observations.blank(4000, value=values.clip(max=20), side=1.0 * (values > 20))
    shape = {key: entry[key] for key in entry if key == "df"}
    scales = {key: entry[key] for key in entry if key not in ("noise", "df")}
    noise = Likelihood(
        Measurement(
            "x", "x", None, is_least_squares=False, family=FAMILIES[family](**shape), **scales
        ),
        rows,
    )
    assert stats.kstest(noise.residuals(Reading(levels), seed=0), "norm").pvalue > 0.01


def test_counts_that_vary_more_than_poissons_are_told_so(tmp_path):
    values = stats.nbinom(3, 3 / (3 + decay(0.05, 200))).rvs(random_state=0)
    (warning,) = warnings_of(fitted(tmp_path, {"noise": "poisson"}, values))
    assert "negative-binomial" in warning
    assert warnings_of(fitted(tmp_path, {"noise": "negative-binomial"}, values)) == []


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_a_forecast_reports_with_its_family(tmp_path, kind):
    entry, law = KINDS[kind]
    changes = {"measurements.x": entry, "twin.every": 0.05, "twin.truth.k": 0.05}
    result = fit(tmp_path, TWIN, changes)
    level = decay(*(of["estimate"] for of in result.summary()["static"].values()), 32)
    table = result.forecast(2).quantiles.query("target == 'x' and horizon == 2")
    found = table.set_index("output_type_id").value[[0.1, 0.5, 0.9]]
    np.testing.assert_allclose(found, law(level).ppf([0.1, 0.5, 0.9]), atol=1.01)


@pytest.mark.parametrize(
    ("prior", "log", "law"),
    [
        (
            {"family": "lognormal", "median": 0.2, "sigma": 0.2},
            False,
            stats.lognorm(0.2, scale=0.2),
        ),
        ({"family": "lognormal", "median": 0.2, "sigma": 0.2}, True, stats.norm(np.log(0.2), 0.2)),
        ({"family": "laplace", "mean": 0.2, "scale": 0.02}, False, stats.laplace(0.2, 0.02)),
        ({"family": "laplace", "mean": 0.11, "scale": 0.003}, False, stats.laplace(0.11, 0.003)),
    ],
)
def test_a_prior_is_its_density_on_the_scale_of_the_search(tmp_path, prior, log, law):
    values = stats.norm(decay(0.1, 60), 10).rvs(random_state=0)

    def cost(p):
        belief = law.logpdf(np.log(p[0]) if log else p[0])
        return -stats.norm(decay(*p), 10).logpdf(values).sum() - belief

    changes = {"unknowns.k": {"bounds": [1e-3, 1], "log": log, "prior": prior}}
    summary = fitted(tmp_path, {"sigma": 10}, values, changes).summary()
    assert_estimates(summary, ["k", "x0"], likeliest(cost, [0.12, 60])[0])


@pytest.mark.parametrize("kind", [*KINDS, "estimate"])
def test_evaluate_gives_each_familys_likelihood(kind):
    entry, law = KINDS.get(kind) or ({"sigma": "estimate"}, KINDS["normal"][1])
    values = law(true := decay(0.1, 60)).rvs(random_state=0)
    known = (
        stats.norm(true, np.sqrt(np.mean((values - true) ** 2)))
        if kind == "estimate"
        else law(true)
    )
    source = DECAY | {"measurements": {"x": entry}, "parameters": {"k": 0.1, "x0": 60}}
    overall = evaluate("test", document(source), pd.DataFrame({"t": TIMES, "x": values})).overall
    assert overall.nll == pytest.approx(-log_density(known, values).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("cell", "noise", "value", "side"),
    [
        ("< 0,5", "normal", 0.5, -1),
        (">=1e3", "normal", 1000, 1),
        ("<5", "poisson", 5, -1),
        ("≤5", "poisson", 6, -1),
        ("<4,5", "poisson", 5, -1),
        ("≥5", "poisson", 4, 1),
        (">4,5", "poisson", 4, 1),
    ],
)
def test_limits_are_read_as_they_are_written(cell, noise, value, side):
    entry = {"noise": noise, "censored": True} | ({"sigma": 1} if noise == "normal" else {})
    frame = pd.DataFrame({"t": [2, 1, 3], "x": [cell, "7", "<NA>"]})
    rows = inputs(DECAY, {"measurements.x": entry}, frame).problem.observations
    assert (rows.value.tolist(), rows.side.tolist()) == ([7, value], [0, side])


def test_a_twins_limits_can_be_written_and_read_again():
    changes = {
        "measurements.x": {"sigma": 2, "censored": True},
        "twin.noise.x": {"sigma": 2, "below": 5},
    }
    frame = hpcva.build(keys(TWIN, changes)).data
    first, again = (inputs(TWIN, changes, of).problem.observations for of in (None, frame))
    assert first.side.sum() < -2
    np.testing.assert_array_equal([first.value, first.side], [again.value, again.side])


@pytest.mark.parametrize(
    ("entry", "cells", "message"),
    [
        ({"noise": "poison"}, [1, 2], "Did you mean 'poisson'"),
        ({"noise": "poisson", "sigma": 1}, [1, 2], r"x.sigma: is not for poisson noise"),
        ({"noise": "lognormal"}, [1, 2], 'is missing.*"estimate"'),
        ({"sigma": "estimated"}, [1, 2], "Did you mean 'estimate'"),
        ({"sigma": "-2"}, [1, 2], "must be positive"),
        ({"sigma_count": "k - 0.5"}, [1, 2], "x.sigma_count: makes a negative variance"),
        ({"sigma_count": -1}, [1, 2], "x.sigma_count: must be positive"),
        ({"sigma": 1, "rounded": True}, [1, 2.5], "line 2.*no whole number"),
        ({"sigma": 1, "rounded": True}, [1, -2], "line 2.*cannot be negative"),
        ({"sigma": 1, "rounded": True, "robust": 2}, [1, 2], "cannot go with robust"),
        ({"sigma": 1, "correlation": 1}, [1, 2], "x.correlation: must be from 0 to below 1"),
        ({"sigma": 1, "correlation": 0.5, "cumulative": True}, [1, 2], "cannot go with cumul"),
        ({"noise": "poisson", "correlation": 0.5}, [1, 2], "correlation: is not for poisson"),
        ({"noise": "binomial"}, [1, 2], "x.trials: is missing"),
        ({"noise": "binomial", "trials": 5}, [1, 6], "line 2.*more than their trials"),
        ({"noise": "binomial", "trials": 5}, [1, 0.4], "line 2.*not their share"),
        ({"sigma": "estimate", "robust": 2}, [1, 2], "student"),
        ({"noise": "poisson"}, [1, -2], "line 2.*cannot be negative"),
        ({"noise": "poisson", "censored": True}, [1, "<0"], "line 2.*cannot be negative"),
        ({"noise": "lognormal", "sigma": 1}, [1, 0], "line 2.*above zero"),
        ({"sigma": 1}, [1, "<2"], "censored = true"),
        ({"sigma": 1, "cumulative": True, "over": 2}, [1, 2], "has no period"),
        ({"noise": "lognormal", "sigma": 1, "cumulative": True}, [1, 1], "does not rise up to 2"),
    ],
)
def test_noise_that_cannot_be_is_refused(entry, cells, message):
    with pytest.raises(hpcva.InputError, match=message):
        inputs(DECAY, {"measurements.x": entry}, pd.DataFrame({"t": [1, 2], "x": cells}))


def test_rates_are_no_counts(tmp_path):
    assert "input" in codes_of(fitted(tmp_path, {"noise": "poisson"}, decay(0.1, 60)))


@pytest.mark.parametrize(
    ("entry", "code"),
    [
        ({"of": "x * step(t - 1.5)", "noise": "poisson"}, "impossible-data"),
        ({"sigma": "t - 10.5"}, "negative-scale"),
    ],
)
def test_noise_that_the_fit_makes_impossible_is_pointed_out(tmp_path, entry, code):
    assert code in codes_of(fitted(tmp_path, entry, decay(0.1, 60).round()))


def test_a_small_signal_on_a_large_baseline_has_its_own_sigma(tmp_path):
    values = stats.norm(5e6 + decay(0.1, 60), 0.5).rvs(random_state=0)
    summary = fitted(tmp_path, {"of": "x + 5e6", "sigma": "estimate"}, values).summary()
    assert summary["noise"]["x"]["sigma"] == pytest.approx(0.5, rel=0.25)
