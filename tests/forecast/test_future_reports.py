"""Forecasts of series that are reported in their own ways, and what else widens them."""

import numpy as np
import pandas
import pytest
from scipy import stats

from tests.examples.quantiles import spread
from tests.support import fit

DAYS = np.arange(1.0, 27)  # day 0 is a Monday, so the last is a Saturday
WEEKEND = DAYS % 7 >= 5
FLOW = {
    "model": {"equations": {"x": "k"}},
    "time": {"start": 0, "stop": 26, "step": 1},
    "states": {"x": {"bounds": [0, 1e5], "initial": 0}},
    "unknowns": {"k": {"bounds": [100, 100]}},
    "measurements": {"y": {"of": "k", "over": 1, "noise": "poisson"}},
    "data": {},
    "anneal": {"paths": 1, "solver": "banded"},
}


def medians(forecast, steps, target="y"):
    return [spread(forecast, target, ahead)[0] for ahead in range(1, steps + 1)]


def reports(values):
    return pandas.DataFrame({"t": DAYS, "y": values})


def test_closed_days_hand_their_counts_to_the_next_report(tmp_path):
    daily = np.select([WEEKEND, DAYS % 7 == 0], [0, 300], 100)
    changes = {"measurements.y.closed": ["Sat", "Sun"]}
    forecast = fit(tmp_path, FLOW, changes, reports(daily)).forecast(9)
    coming = [0, 300, 100, 100, 100, 100, 0, 0, 300]
    assert medians(forecast, 9) == pytest.approx(coming, rel=0.02)
    assert spread(forecast, "y", 2)[1] == pytest.approx(np.sqrt(300), rel=0.1)

    changes["measurements.y"] = {"of": "x", "over": False, "cumulative": True}
    forecast = fit(tmp_path, FLOW, changes, reports(daily.cumsum())).forecast(9)
    assert medians(forecast, 9) == pytest.approx(daily.sum() + np.cumsum(coming), abs=4)
    assert spread(forecast, "y", 1)[1] == 0


def test_a_rolling_total_keeps_what_its_last_report_holds(tmp_path):
    """Six of its seven days are a binomial share of the 735 that were reported."""
    frame = reports(np.where(DAYS == 26, 735, 700))
    forecast = fit(tmp_path, FLOW, {"measurements.y.over": 7}, frame).forecast(7)
    assert medians(forecast, 7) == pytest.approx(700 + 5 * np.arange(6, -1, -1), abs=3)
    assert spread(forecast, "y", 1)[1] == pytest.approx(np.sqrt(735 * 6 / 49 + 100), rel=0.1)
    assert spread(forecast, "y", 7)[1] == pytest.approx(np.sqrt(700), rel=0.1)


def test_a_running_total_gains_what_its_last_reports_lack(tmp_path):
    changes = {
        "unknowns.k.bounds": [0, 500],
        "measurements.y": {"of": "x", "over": False, "cumulative": True},
        "measurements.y.completeness": [0.5, 0.8],
    }
    rises = [*[100] * 24, 80, 50]
    forecast = fit(tmp_path, FLOW, changes, reports(np.cumsum(rises))).forecast(1)
    assert medians(forecast, 1) == pytest.approx([2700], abs=3)


def test_counts_that_were_all_zero_need_not_stay_so(tmp_path):
    """After n counts of zero, the posterior of their mean is exponential with the rate n."""
    source = {
        "model": {"equations": {"x": "0"}},
        "time": {"start": 0, "stop": 20, "step": 1},
        "states": {"x": {"bounds": [0, 50]}},
        "data": {"time": "t"},
        "measurements": {"y": {"of": "x", "noise": "poisson"}},
    }
    forecast = fit(tmp_path, source, frame=pandas.DataFrame({"t": range(21), "y": 0})).forecast(1)
    quantiles = forecast.quantiles.set_index(["target", "output_type_id"]).value
    assert quantiles["x", 0.9] == pytest.approx(np.log(10) / 21, rel=0.4)
    assert quantiles["y", 0.99] == 1


def test_a_maps_total_is_of_the_steps_in_its_period(tmp_path):
    changes = {
        "model": {"discrete": True, "definitions": {"new": "k * x"}, "equations": {"x": "x + new"}},
        "states.x.initial": 100,
        "unknowns.k.bounds": [0.1, 0.1],
        "measurements.y": {"of": "new", "over": 2, "noise": "normal", "sigma": 1e-3},
    }
    frame = reports(100 * (1.1**DAYS - 1.1 ** (DAYS - 2)))[1::2]
    forecast = fit(tmp_path, FLOW, changes, frame).forecast(2, scale={"k": 2})
    assert medians(forecast, 2)[1] == pytest.approx(100 * 1.1**26 * (1.2**2 - 1), abs=1e-3)


DOSED = {
    "model.equations.x": "0 * k",
    "measurements.y": {"of": "x", "over": False, "noise": "normal", "sigma": 1e-3},
}


def test_an_infusion_that_has_begun_is_known_to_end(tmp_path):
    changes = DOSED | {
        "events.drip": {"at": [21.5, 25], "add": {"x": 2}, "rate": 1},
        "backtest": {"from": 22, "until": 22, "horizon": 4},
    }
    frame = reports(np.clip(DAYS - 21.5, 0, 2) + np.clip(DAYS - 25, 0, 2))
    median = fit(tmp_path, FLOW, changes, frame).dataset.quantiles.sel(level=0.5)
    assert median.values.ravel() == pytest.approx([1.5, 2, 2, 2], abs=0.01)


def test_a_trough_is_forecast_before_its_dose(tmp_path):
    changes = DOSED | {
        "events.dose": {"at": [27, 28], "add": {"x": 5}},
        "measurements.y.before_events": True,
    }
    forecast = fit(tmp_path, FLOW, changes, reports(0.0)).forecast(3)
    assert medians(forecast, 3) == pytest.approx([0, 5, 10], abs=0.01)
    assert medians(forecast, 3, "x") == pytest.approx([5, 10, 10], abs=0.01)


@pytest.mark.parametrize(
    ("sigma", "unknowns"), [("s", {"s": {"bounds": [0.01, 100], "log": True}}), ("estimate", {})]
)
def test_a_sigma_from_few_data_gives_students_prediction(tmp_path, sigma, unknowns):
    times = np.arange(6.0)
    values = 3 * times + np.array([1, -2, 0.5, 2, -1, -0.5])
    changes = {
        "time.stop": 5,
        "states.x": {"bounds": [-100, 100], "initial": [-100, 100]},
        "unknowns": {"k": {"bounds": [-50, 50]}, **unknowns},
        "measurements.y": {"of": "x", "over": False, "noise": "normal", "sigma": sigma},
    }
    frame = pandas.DataFrame({"t": times, "y": values})
    forecast = fit(tmp_path, FLOW, changes, frame).forecast(3)
    line = stats.linregress(times, values)
    squares = np.var(times) * 6
    sd = line.stderr * np.sqrt(squares * (1 + 1 / 6) + (8 - times.mean()) ** 2)
    heavier_tails = stats.t.ppf(0.9, 4) / stats.norm.ppf(0.9)
    assert spread(forecast, "y", 3)[1] == pytest.approx(sd * heavier_tails, rel=0.1)


WALK = {
    "model.equations.x": "-x",
    "unknowns.k": {"bounds": [-1000, 1000], "varying": True},
    "measurements.y": {"of": "k + x", "over": False, "noise": "normal", "sigma": 1e-3},
}


def test_a_quiet_spell_does_not_end_the_drift(tmp_path):
    values = np.where(np.arange(27) < 12, np.arange(27) % 2, 0.0)
    frame = pandas.DataFrame({"t": np.arange(27), "y": values})
    forecast = fit(tmp_path, FLOW, WALK, frame).forecast(1)
    assert spread(forecast, "k", 1)[1] == pytest.approx(np.std(np.diff(values)), rel=0.1)


def test_the_scatter_of_past_shares_widens_a_forecast(tmp_path):
    """First reports held 70% and 90% in turn, and the last alone shows the present level."""
    shares = np.where(DAYS % 2, 0.7, 0.9)
    first = reports(100 * shares).assign(as_of=DAYS)
    frame = pandas.concat([first, reports(100.0).assign(as_of=DAYS + 1)[:-1]])
    changes = WALK | {
        "unknowns.k.slope": 10,
        "forecast.drift.k": 0,
        "data.as_of": "as_of",
        "measurements.y.completeness": "estimate",
    }
    median, sd = spread(fit(tmp_path, FLOW, changes, frame).forecast(1), "k", 1)
    assert median == pytest.approx(90 / 0.8, rel=1e-3)
    scatter = stats.t.std(7, scale=np.std(shares[:8], ddof=1) * np.sqrt(9 / 8))
    assert sd == pytest.approx(median * scatter / 0.8, rel=0.1)
