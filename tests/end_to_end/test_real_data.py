"""The shipped inputs on the published data, held to what docs/italy.md reports."""

import tomllib

import numpy as np
import pandas
import pytest

import hpcva
from tests.support import INPUTS

QUICK = {"anneal.paths": 1, "anneal.solver": "banded", "forecast.keep_reports": True}


def estimate(name, folder):
    """The result, and its last rung's states and unknowns as a table by date."""
    result = hpcva.run(hpcva.load(INPUTS / f"{name}.toml", QUICK), folder)
    top = result.dataset.isel(path=0, beta=-1)
    assert top.model_error < 0.1
    table = pandas.concat(
        [top.state_estimate.to_pandas(), top.varying_estimate.to_pandas()], axis=1
    )
    return result, table.assign(**top.static_estimate.to_pandas())


def published(path, time):
    table = pandas.read_csv(path)
    return table.set_index(pandas.to_datetime(table[time]).dt.normalize())


def error(fit, data):
    """RMS over the peak."""
    data = data.reindex(fit.index)
    return np.sqrt(((fit - data) ** 2).mean()) / data.max()


@pytest.mark.usefixtures("few_pairs")
def test_italy_is_fitted_with_falling_transmission(public_data, tmp_path):
    data = published(public_data / "italy_2020.csv", "data")
    result, x = estimate("italy", tmp_path)
    assert [str(day.date()) for day in x.index[[0, -1]]] == ["2020-02-24", "2020-06-30"]
    assert error(x.H1_det + x.H2_det + x.H3_det, data.ricoverati_con_sintomi) < 0.05
    assert error(x.C2_det + x.C3_det, data.terapia_intensiva) < 0.05
    assert error(x.D_det, data.deceduti) < 0.05
    march = x.K_i["2020-03-01":"2020-03-31":7]
    assert (march.diff().dropna() < 0).all()
    assert march.iloc[-1] < march.iloc[0] / 3
    warnings = {warning["code"]: warning["text"] for warning in result.summary()["warnings"]}
    assert "first_infections" in warnings["trade-off"]  # detection can make up for it

    week = result.forecast(7).quantiles.query("target == 'icu' and horizon == 7")
    low, high = week.set_index("output_type_id").value[[0.05, 0.95]]
    assert low < data.terapia_intensiva["2020-07-07"] < high < 4 * low


def test_new_york_is_fitted_to_its_weekly_means(public_data, tmp_path):
    data = published(public_data / "nyc_2020.csv", "date_of_interest")
    weekly = data[["HOSPITALIZED_COUNT", "DEATH_COUNT"]].rolling(7, center=True).mean()
    _, x = estimate("nyc", tmp_path)
    admissions = (x.Sys_det / x.t_H).rolling(2).mean().dropna()
    assert error(admissions, weekly.HOSPITALIZED_COUNT) < 0.1
    assert error(x.D_det.diff().dropna(), weekly.DEATH_COUNT) < 0.1


@pytest.mark.parametrize(("name", "dates"), [("italy_spring", 24), ("italy_autumn", 15)])
def test_the_backtests_load(public_data, name, dates):
    keys = tomllib.loads(hpcva.load(INPUTS / "backtests" / f"{name}.toml").input)["backtest"]
    assert (keys["until"] - keys["from"]).days == keys["every"] * (dates - 1)


@pytest.mark.usefixtures("few_pairs")
def test_a_small_region_is_forecast_from_a_later_start(public_data, tmp_path):
    changes = {
        "data.file": "$HPCVA_DATA/italy_regions_2020.csv",
        "data.where": {"denominazione_regione": "Valle d'Aosta"},
        "parameters.N": 125_000,
        "time": {"start": "2020-10-05", "stop": "2020-11-16"},
    }
    data = published(public_data / "italy_regions_2020.csv", "data")
    data = data[data.denominazione_regione == "Valle d'Aosta"]
    result = hpcva.run(hpcva.load(INPUTS / "italy.toml", QUICK | changes), tmp_path)
    table = result.forecast(14).quantiles.set_index(["target", "horizon", "output_type_id"]).value
    assert table["deaths"].min() >= data.deceduti["2020-11-16"]
    assert (table["deaths"].unstack().diff().iloc[1:] >= 0).all(axis=None)
    for target, column in [("ward", "ricoverati_con_sintomi"), ("deaths", "deceduti")]:
        assert table[target, 14, 0.025] < data[column]["2020-11-30"] < table[target, 14, 0.975]


def test_rt_agrees_with_epinow2_and_can_be_used(public_data, tmp_path):
    changes = {"anneal.paths": 2, "unknowns.seed.bounds": [0.5, 50]}  # too tight to call it known
    result = hpcva.run(hpcva.load(INPUTS / "rt.toml", changes), tmp_path)
    last = result.bands().sel(quantity="R").isel(time=-1)
    assert 0.7 < last.estimate < 1.1
    assert last.lower < 0.89 < last.upper
    assert result.summary()["static"]["cases.Mon"]["identifiable"]
    assert not result.summary()["warnings"]
