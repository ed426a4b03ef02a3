"""Studies and backtests of random models, against Kalman's exact answers."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import multivariate_normal, norm

import hpcva
from hpcva.errors import InputError
from tests.examples import known_paths as known
from tests.support import keys

FEW_PATHS = {"anneal.paths": 2, "anneal.solver": "banded"}
TWIN = {"twin": {"truth": {"k": known.K}, "noise": {"y": {"sigma": 0.5}}, "every": 1}}


def white(times):
    return 0.25 * np.eye(len(times))


def log_likelihood(data, k):
    times = data.t.to_numpy()
    apart = np.exp(-k * np.abs(times[:, None] - times)) - np.exp(-k * (times[:, None] + times))
    law = multivariate_normal(np.exp(-k * times), known.S**2 / (2 * k) * apart + white(times))
    return law.logpdf(data.y)


def test_a_study_scores_each_replicate_against_its_own_path(tmp_path):
    changes = FEW_PATHS | {"study.replicates": 3}
    result = hpcva.run(hpcva.build(keys(known.DIFFUSION | TWIN, changes)), tmp_path)
    (design,) = result.summary()["designs"]
    assert design["replicates"] == 3
    assert design["bands"]["x"]["coverage"] == pytest.approx(0.95, abs=0.06)
    assert design["static"]["k"]["coverage"] > 0.6
    assert len(np.unique(result.dataset["estimate"])) == 3

    with pytest.raises(InputError, match="quick: is not supported for a random model"):
        hpcva.build(keys(known.DIFFUSION | TWIN, {"study.quick": True}))


def test_random_and_exact_models_are_ranked_by_their_likelihoods(tmp_path):
    data = known.diffusion_data(white)
    prior = {"unknowns.k.prior": {"mean": 0.4, "sigma": 0.1}}
    cases = {"random": {}, "prior": prior, "exact": {"model.diffusion": False}}
    changes = FEW_PATHS | {"study.cases": cases}
    result = hpcva.run(hpcva.build(keys(known.DIFFUSION, changes), data=data), tmp_path)
    rivals = {rival["design"]: rival for rival in result.summary()["rivals"][0]}
    assert list(rivals)[-1] == "exact"

    rates = np.linspace(0.01, 2, 100)
    logs = np.array([log_likelihood(data, k) for k in rates])
    assert rivals["random"]["bic"] == pytest.approx(np.log(30) - 2 * logs.max(), abs=0.05)
    for design, density in [("random", 1 / 1.99), ("prior", norm.pdf(rates, 0.4, 0.1))]:
        marginal = np.log(trapezoid(np.exp(logs) * density, rates))
        assert rivals[design]["log_marginal"] == pytest.approx(marginal, abs=0.15)
    assert rivals["prior"]["bic"] == pytest.approx(-2 * rivals["prior"]["log_marginal"])


def test_a_backtest_forecasts_from_what_was_known_on_each_date(tmp_path):
    data = known.diffusion_data(white)
    backtest = {"from": 20, "until": 25, "every": 5, "horizon": 2}
    changes = FEW_PATHS | {"backtest": backtest, "unknowns.k.bounds": [0.299, 0.301]}
    result = hpcva.run(hpcva.build(keys(known.DIFFUSION, changes), data=data), tmp_path)
    for origin in (20, 25):
        times = origin + np.arange(1, 5) / 2
        mean, covariance = known.diffusion_given(data[:origin], white, times)
        sd = np.sqrt(np.diag(covariance) + 0.25)
        found = result.dataset["quantiles"].sel(origin=origin, target="y", level=[0.1, 0.5, 0.9])
        deviates = (found.to_numpy() - mean[:, None]) / sd[:, None]
        np.testing.assert_allclose(deviates - norm.ppf([0.1, 0.5, 0.9]), 0, atol=0.2)
    assert result.summary()["failed"] == 0


def test_a_random_model_with_nothing_to_estimate_is_ranked_by_its_likelihood(tmp_path):
    data = known.diffusion_data(white)
    cases = {"free": {}, "known": {"unknowns.k.bounds": [0.3, 0.3]}}
    changes = FEW_PATHS | {"study.cases": cases}
    result = hpcva.run(hpcva.build(keys(known.DIFFUSION, changes), data=data), tmp_path)
    rivals = {rival["design"]: rival for rival in result.summary()["rivals"][0]}
    assert rivals["known"]["log_marginal"] == pytest.approx(log_likelihood(data, 0.3), abs=0.05)
