"""The futures of random models, against their exact predictive laws."""

import numpy as np
import pandas
import pytest
from scipy.stats import binom

import hpcva
from hpcva.errors import InputError
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.random_pipeline import forecast_from_fit
from hpcva.formats.toml.forecast.settings import read_horizon
from hpcva.problem.forecast import Knowledge, LaterInput, Scaling
from tests.examples import known_paths as known
from tests.support import keys

REPORTS = [14, 19, 9, 13, 6, 9, 12, 5, 7, 11, 4, 9]
COUNTED = pandas.DataFrame({"t": np.arange(1, 13), "y": REPORTS})

# Of 1,000, each dies at the rate mu. The one report says nothing, so the laws are binomial.
DEATHS = {
    "time": {"start": 0, "stop": 10, "step": 1},
    "model": {"demographic": True, "flows": {"death": {"from": "n", "rate": "mu * n"}}},
    "states": {"n": {"initial": 1000}},
    "unknowns": {"mu": {"bounds": [0.01, 2]}},
    "measurements": {"y": {"of": "n", "sigma": 1e6}},
}
VAGUE = pandas.DataFrame({"t": [10], "y": [400]})


def run(source, data, values, changes=None, *, scalings=(), inputs=None, length=6, **options):
    posterior, fit = known.fitted_at(source, data, values, changes, **options)
    horizon = read_horizon(posterior.problem, "", length)
    request = ForecastRequest(horizon, Knowledge(inputs=inputs or {}), scalings)
    return forecast_from_fit(posterior.problem, fit, request, lambda: None)


def assert_law(draws, mean, variance):
    """A thousand futures give a mean to 0.03 SDs, and an SD to 2%."""
    sd = np.sqrt(variance)
    np.testing.assert_allclose((draws.mean(axis=-1) - mean) / sd, 0, atol=0.13)
    np.testing.assert_allclose(draws.std(axis=-1), sd, rtol=0.1)


def assert_binomial(draws, chance):
    assert_law(draws, *binom.stats(1000, chance))


def test_a_diffusion_goes_on_with_its_correlated_errors():
    def noise(times):
        return 0.25 * 0.8 ** np.abs(times[:, None] - times)

    data = known.diffusion_data(noise)
    changes = {"measurements.y.correlation": 0.8}
    futures = run(known.DIFFUSION, data, [[known.K]], changes, linear=True).futures
    times = 30 + futures.horizon.ahead
    mean, covariance = known.diffusion_given(data, noise, times)
    assert_law(futures.modelled["x"], mean, np.diag(covariance))

    both = np.r_[data.t, times]
    mean, covariance = known.diffusion_law(both)
    covariance += noise(both)
    gain = np.linalg.solve(covariance[:30, :30], covariance[:30, 30:]).T
    variances = np.diag(covariance[30:, 30:] - gain @ covariance[:30, 30:])
    assert_law(futures.reported["y"], mean[30:] + gain @ (data.y - mean[:30]), variances)


def test_counts_go_on_from_the_filtered_law_with_the_noise_of_their_reports():
    found = run(known.IMMIGRATION, COUNTED, [[known.MU]])
    smoothed = known.immigration_given(REPORTS)
    chances = np.array([smoothed[-1] @ known.immigration_step(t) for t in range(1, 7)])
    mean = chances @ known.COUNTS
    variance = chances @ known.COUNTS**2 - mean**2
    assert_law(found.futures.modelled["n"], mean, variance)
    assert_law(found.futures.reported["y"], mean, variance + mean)
    np.testing.assert_allclose(found.fitted_path("n", 0).values, smoothed @ known.COUNTS, atol=0.3)
    np.testing.assert_allclose(
        found.fitted_levels(0, 0).values, smoothed[1:] @ known.COUNTS, atol=0.3
    )


def test_each_future_has_its_own_parameters():
    futures = run(DEATHS, VAGUE, [[0.05], [0.1]]).futures
    alive = futures.modelled["n"][-1]
    slow = np.isclose(futures.modelled["death"][-1], 0.05 * alive)
    assert slow.mean() == pytest.approx(0.5, abs=0.02)
    assert alive[slow].mean() == pytest.approx(1000 * np.exp(-0.8), abs=3)
    assert alive[~slow].mean() == pytest.approx(1000 * np.exp(-1.6), abs=3)


@pytest.mark.parametrize("euler", [False, 0.5])
def test_a_total_counts_those_who_die_before_and_after_a_scenario_begins(euler):
    changes = {"measurements.y": {"of": "death", "over": 4, "sigma": 1e-3}, "model.euler": euler}
    data = pandas.DataFrame({"t": [4], "y": [330]})
    scalings = [Scaling("mu", 2, 12.0)]
    futures = run(DEATHS, data, [[0.1]], changes, scalings=scalings, linear=True).futures
    times = np.arange(7, 17)
    alive = np.exp(-0.1 * (times - 4) - 0.1 * (times - 12).clip(0))
    totals = futures.reported["y"]
    assert_law(totals, *binom.stats(670, alive[:-4] - alive[4:]))
    counts = futures.modelled["n"]
    np.testing.assert_allclose(totals[4:], counts[:2] - counts[4:], atol=0.01)


def test_a_running_total_adds_what_has_not_been_reported_yet():
    entry = {"of": "1000 - n", "cumulative": True, "sigma": 1e-3}
    data = pandas.DataFrame({"t": [2, 4, 6], "y": [180, 330, 450]})
    futures = run(DEATHS, data, [[0.1]], {"measurements.y": entry}, linear=True).futures
    dead = 1 - np.exp(-0.1 * np.arange(5, 11))
    assert_law(futures.reported["y"] - 450, *binom.stats(550, dead))
    np.testing.assert_allclose(futures.reported["y"], 1000 - futures.modelled["n"], atol=1)


def test_later_inputs_and_events_act():
    changes = {
        "model.inputs": ["u"],
        "model.held": ["u"],
        "model.flows.death.rate": "u * mu * n",
        "events.restock": {"at": 14.5, "set": {"n": 1000}},
    }
    data = pandas.DataFrame({"t": [0, 10], "y": [np.nan, 400], "u": 1})
    later = {("u", 0): LaterInput(lambda t: np.where(t < 11.5, 1.0, 3.0), np.array([11.5]))}
    futures = run(DEATHS, data, [[0.1]], changes, inputs=later).futures
    assert_binomial(futures.modelled["n"], np.exp([-1.1, -1.3, -1.6, -1.9, -0.15, -0.45]))


@pytest.mark.parametrize(("drift", "variances"), [({}, np.arange(11, 17)), ({"mu": 0}, [10] * 6)])
def test_a_time_varying_unknown_walks_on(drift, variances):
    entry = {"bounds": [1e-3, 10], "initial": 0.1, "log": True, "varying": True, "slope": 0.05}
    changes = {"unknowns.mu": entry, "forecast.drift": drift}
    futures = run(DEATHS, VAGUE, [[]], changes).futures
    assert_law(np.log(futures.modelled["mu"]), np.log(0.1), 0.05**2 * np.array(variances))


def test_a_false_zero_is_set_aside_and_a_doubtful_completeness_is_refused(tmp_path):
    times = np.arange(1, 11)
    data = pandas.DataFrame({"t": times, "y": np.round(1000 * np.exp(-0.1 * times)) * (times < 10)})
    changes = {"measurements.y.sigma": 40, "anneal.paths": 2, "anneal.particles": 256}
    result = hpcva.run(hpcva.build(keys(DEATHS, changes), data=data), tmp_path)
    forecast = result.forecast(2, capacity={"n": 0})
    assert "false-report" in [warning["code"] for warning in forecast.warnings]
    medians = forecast.quantiles.query("target == 'n' and output_type_id == 0.5").value
    np.testing.assert_allclose(medians, 1000 * np.exp([-1.1, -1.2]), atol=8)
    assert forecast.chances[0]["probability"] == 1
    assert forecast.save().with_suffix(".png").is_file()

    backtest = {"from": 5, "until": 6, "horizon": 2}
    changes = {"backtest": backtest, "forecast.completeness_sd.y": [0.1]}
    with pytest.raises(InputError, match="completeness_sd: a random model's forecast cannot"):
        hpcva.build(keys(DEATHS, changes), data=data)
