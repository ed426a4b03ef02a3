"""Forecasts against closed forms, and the command that writes them."""

import numpy as np
import pandas
import pytest
from scipy.stats import norm

import hpcva
from hpcva.cli.main import dispatch
from tests.examples.quantiles import spread
from tests.support import INPUTS, inputs, observed

RATE = 0.05
SIGMA = 2.0
LAST = 20
TIMES = np.arange(LAST + 1.0)
LADDER = {"rf0": 1, "alpha": 10, "beta_max": 8, "paths": 1, "solver": "banded"}


def fitted(folder, rate, values, sigma, **more):
    """Fit one state x, of which `values` are the daily reports y."""
    keys = {
        "model": {"equations": {"x": rate}},
        "time": {"start": 0, "stop": LAST, "step": 1},
        "states": {"x": {"bounds": [-1000, 1000]}},
        "measurements": {"y": {"of": "x", "sigma": sigma}},
        "data": {},
        "anneal": LADDER,
    }
    frame = pandas.DataFrame({"t": TIMES, "y": values})
    return hpcva.run(hpcva.build(keys | more, data=frame), folder)


@pytest.fixture(scope="module")
def growth(tmp_path_factory):
    """Fit exponential growth at a known rate, which is a linear regression for x(0)."""
    rate = {"k": {"bounds": [RATE, RATE]}}
    folder = tmp_path_factory.mktemp("growth")
    return fitted(folder, "k * x", 100 * np.exp(RATE * TIMES), SIGMA, unknowns=rate)


def exact_growth(horizon):
    """Return the median and the SD of x that this regression predicts."""
    factor = np.exp(RATE * (LAST + horizon))
    return 100 * factor, factor * SIGMA / np.linalg.norm(np.exp(RATE * TIMES))


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_last_state_and_reporting_spread_a_forecast(growth, horizon):
    forecast = growth.forecast(10)
    median, sd = exact_growth(horizon)
    assert spread(forecast, "x", horizon)[0] == pytest.approx(median, rel=1e-5)
    assert spread(forecast, "x", horizon)[1] == pytest.approx(sd, rel=0.1)
    assert spread(forecast, "y", horizon)[1] == pytest.approx(np.hypot(sd, SIGMA), rel=0.1)


def test_a_parameter_spreads_a_forecast_as_in_a_regression(tmp_path):
    result = fitted(tmp_path, "v", 3 * TIMES, SIGMA, unknowns={"v": {"bounds": [-100, 100]}})
    centred = TIMES - TIMES.mean()
    sd = SIGMA * np.sqrt(1 / len(TIMES) + (LAST + 10 - TIMES.mean()) ** 2 / (centred @ centred))
    median, forecast_sd = spread(result.forecast(10), "x", 10)
    assert median == pytest.approx(90, abs=0.01)
    assert forecast_sd == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    ("slope", "stated", "drift"), [(0.5, {}, 0.5), (0.5, {"v": 2.0}, 2.0)], ids=["slope", "stated"]
)
def test_a_varying_unknown_walks_at_random(tmp_path, slope, stated, drift):
    speed = {"v": {"bounds": [-100, 100], "varying": True, "slope": slope}}
    reports = {"y": {"of": "v", "sigma": 1e-3}}
    result = fitted(
        tmp_path,
        "v",
        3 + 0 * TIMES,
        None,
        states={"x": {"bounds": [-1000, 1000], "initial": 0}},
        measurements=reports,
        unknowns=speed,
        forecast={"drift": stated},
    )
    forecast = result.forecast(12)
    assert spread(forecast, "v", 12) == pytest.approx((3, drift * np.sqrt(12)), rel=0.1)
    assert spread(forecast, "x", 12) == pytest.approx((96, drift * np.sqrt(12**3 / 3)), rel=0.1)


def test_a_varying_unknown_with_a_prior_returns_to_its_mean(tmp_path):
    prior = {"mean": 1, "sigma": 5}
    reversion = 0.5 / 5  # the slope over the prior's sigma
    speed = {"v": {"bounds": [-100, 100], "varying": True, "slope": 0.5, "prior": prior}}
    reports = {"y": {"of": "v", "sigma": 1e-3}}
    result = fitted(tmp_path, "-x", 3 + 0 * TIMES, None, measurements=reports, unknowns=speed)
    median, sd = spread(result.forecast(12), "v", 12)
    assert median == pytest.approx(1 + 2 * np.exp(-12 * reversion), rel=1e-3)
    assert sd == pytest.approx(0.5 * np.sqrt(-np.expm1(-24 * reversion) / (2 * reversion)), rel=0.1)


def test_a_state_that_its_bounds_fix_gets_no_model_noise(tmp_path):
    result = fitted(
        tmp_path,
        None,
        0 * TIMES,
        SIGMA,
        model={"equations": {"x": "-x", "none": "-none"}},
        states={"x": {"bounds": [-1000, 1000]}, "none": {"bounds": [0, 0]}},
        anneal=LADDER | {"beta_max": 0},
    )
    forecast = result.forecast(1)
    assert spread(forecast, "none", 1) == (0, 0)
    assert spread(forecast, "x", 1)[1] == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(("change", "scaled_days"), [(0.7, 10), ((0.7, 24), 6), ((0.7, 24.5), 5.5)])
def test_a_scenario_acts_from_its_time(growth, change, scaled_days):
    median, _ = spread(growth.forecast(10, scale={"k": change}), "x", 10)
    expected = exact_growth(10)[0] * np.exp(-0.3 * RATE * scaled_days)
    assert median == pytest.approx(expected, rel=1e-5)


def test_the_chance_and_time_of_passing_a_capacity(growth):
    median, sd = exact_growth(10)
    levels = [median + sd, exact_growth(4.5)[0], 900]
    last, sure, never = growth.forecast(10, capacity={"x": levels}).capacities["x"]
    assert last["probability"] == pytest.approx(norm.sf(1), abs=0.03)
    assert (sure["probability"], sure["date"], sure["interval"]) == (1, "25", ["25", "25"])
    assert (never["probability"], never["date"], never["interval"]) == (0, None, None)
    assert growth.forecast(10, capacity={"x": 900}).capacities == {"x": never}


def test_the_command_writes_hubverse_quantiles_and_a_chart(tmp_path, capsys):
    dates = pandas.date_range("2021-03-01", periods=LAST + 1)
    keys = {
        "model": {"equations": {"x": "k * x"}},
        "time": {"start": dates[0].date(), "stop": dates[-1].date(), "step": 1},
        "states": {"x": {"bounds": [0, 1000]}},
        "unknowns": {"k": {"bounds": [0, 1]}},
        "measurements": {"new": {"of": "k * x", "over": 1, "sigma": 0.01}},
        "data": {"time": "day"},
        "anneal": LADDER,
    }
    counts = 100 * np.exp(RATE * TIMES) * -np.expm1(-RATE)
    frame = pandas.DataFrame({"day": dates, "new": counts})
    store = hpcva.run(hpcva.build(keys, data=frame), tmp_path).path
    out = tmp_path / "next.csv"
    options = ["--horizon=7", f"--out={out}", "--scale=k=0@2021-03-27", "--capacity=x=300"]
    assert dispatch(["forecast", str(store), *options]) == 0

    printed = capsys.readouterr().out
    assert "x passes 300 with probability 100%" in printed
    assert "2021-03-23" in printed  # ln 3 / 0.05 = 21.97 days
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    table = pandas.read_csv(out, parse_dates=["reference_date", "target_end_date"])
    header = "reference_date,target,horizon,target_end_date,output_type,output_type_id,value"
    assert list(table) == header.split(",")
    assert len(table) == 2 * 7 * 23
    assert set(table.output_type) == {"quantile"}
    assert set(table.reference_date) == {dates[-1]}
    assert ((table.target_end_date - dates[-1]).dt.days == table.horizon).all()
    assert (table.groupby(["target", "horizon"]).value.diff().dropna() >= 0).all()
    median = table.query("target == 'new' and output_type_id == 0.5").set_index("horizon").value
    assert median[1] == pytest.approx(counts[-1] * np.exp(RATE), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 1.5}, "whole number"),
        ({"horizon": 1e6}, "too long"),
        ({"scale": {"kk": 0.7}}, "Did you mean 'k'"),
        ({"scale": {"k": (0.7, 3)}}, "in the past"),
        ({"scale": {"k": (0.7, "2020-11-01")}}, "must be a number"),
        ({"capacity": {"z": 1}}, "not forecast"),
        ({"capacity": {"x": np.nan}}, "finite"),
    ],
)
def test_a_bad_request_is_explained(growth, arguments, message):
    with pytest.raises(hpcva.InputError, match=message):
        growth.forecast(**{"horizon": 5} | arguments)


def test_a_bad_argument_exits_2(growth, tmp_path, capsys):
    assert dispatch(["forecast", str(growth.path), f"--out={tmp_path}/f.csv", "--scale=k"]) == 2
    assert "--scale k: write a name" in capsys.readouterr().err
    assert not (tmp_path / "f.csv").exists()


@pytest.mark.usefixtures("few_pairs")
def test_a_twin_cut_at_day_70_foresees_two_weeks_of_deaths(tmp_path):
    whole = inputs(INPUTS / "exp_i.toml")
    dead = observed(whole)[:, [m.name for m in whole.problem.measurements].index("D")]
    cut = {"time.stop": 70, "anneal.paths": 1, "anneal.solver": "banded"}
    result = hpcva.run(hpcva.load(INPUTS / "exp_i.toml", cut), tmp_path)
    median, _ = spread(result.forecast(14), "D", 14)
    assert median - dead[70] == pytest.approx(dead[84] - dead[70], rel=0.1)


def test_futures_keep_to_the_ridge_that_the_data_leave(tmp_path):
    """Only the product of the two is known, and it alone decides the future."""
    unknowns = {"a": {"bounds": [0.05, 1]}, "b": {"bounds": [0.05, 1]}}
    changes = {"states": {"x": {"bounds": [0, 1000], "initial": 100}}, "unknowns": unknowns}
    result = fitted(tmp_path, "a * b * x", 100 * np.exp(RATE * TIMES), SIGMA, **changes)
    known = SIGMA / np.linalg.norm(100 * TIMES * np.exp(RATE * TIMES))
    median, sd = spread(result.forecast(10), "x", 10)
    assert median == pytest.approx(exact_growth(10)[0], abs=0.2 * sd)
    assert sd == pytest.approx(median * 30 * known, rel=0.25)
