"""Forecasts after a long past, and of many labels."""

import tracemalloc

import numpy as np
import pandas
import pytest
from scipy.integrate import solve_ivp

import hpcva
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.initial_ensemble import FUTURES
from hpcva.forecast.pipeline import forecast_from_minima
from hpcva.forecast.random_pipeline import forecast_from_fit
from hpcva.problem.forecast import Horizon, Knowledge
from hpcva.search.anneal import Annealer
from hpcva.solvers.protocol import no_tick
from tests.examples import known_paths as known
from tests.examples.quantiles import spread
from tests.support import ROOT, fit, inputs, noisy

AGES = ROOT / "tests/cases/indexed/ages"
REQUEST = ForecastRequest(Horizon(1, 3), Knowledge(keep_reports=True))
LEVEL = {
    "time": {"start": 0, "step": 1},
    "data": {},
    "model": {"equations": {"x": "u - x / 10"}},
    "states": {"x": {"initial": 10, "bounds": [0, 50]}},
    "unknowns": {"u": {"bounds": [0, 3]}},
    "measurements": {"y": {"of": "x", "sigma": 0.5}},
    "anneal": {"paths": 1, "solver": "banded"},
}


def reports(rows):
    return pandas.DataFrame({"t": np.arange(1, rows + 1), "y": noisy(np.full(rows, 10.0), 0.5)})


def peak_bytes(function, *arguments):
    function(*arguments)  # which imports and compiles
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("stored", [False, True], ids=["gaussian", "stored draws"])
def test_exact_futures_hold_no_past(stored):
    def peak(rows):
        problem = inputs(LEVEL, {"time.stop": rows}, reports(rows)).problem
        best = Annealer(problem).best(no_tick)

        def forecast():
            draws = ((best.z.copy(), np.empty(0)) for _ in range(FUTURES)) if stored else None
            forecast_from_minima(problem, [best], REQUEST, no_tick, draws)

        return peak_bytes(forecast)

    numbers_per_row = (peak(600) - peak(100)) / 500 / 8
    assert numbers_per_row < FUTURES  # The posterior's own arrays take about 600.


def test_random_futures_hold_no_past(monkeypatch):
    monkeypatch.setattr("hpcva.forecast.random_pipeline._SHOWN_POINTS", 5)

    def peak(rows):
        changes = {"time.stop": rows, "model.diffusion.x": 0.1}
        posterior, fitted = known.fitted_at(LEVEL, reports(rows), [[1.0]], changes)
        return peak_bytes(forecast_from_fit, posterior.problem, fitted, REQUEST, no_tick)

    assert (peak(60) - peak(10)) / 50 / 8 < FUTURES / 2


def test_age_bands_are_forecast_by_label_under_a_familys_scenario(tmp_path):
    result = hpcva.run(hpcva.load(AGES / "input.toml", {"anneal.paths": 2}), tmp_path)
    forecast = result.forecast(7, scale={"seen[age]": 2, "seen[65+]": 3})
    people = pandas.read_csv(AGES / "ages.csv", index_col="age").population
    contacts = pandas.read_csv(AGES / "contacts.csv", index_col="age").loc[
        people.index, people.index
    ]
    static = {name: x["estimate"] for name, x in result.summary()["static"].items()}

    def rates(_, states):
        susceptible, infected = states.reshape(2, -1)
        infection = static["q"] * susceptible * (contacts.values @ (infected / people.values))
        return np.r_[-infection, infection - infected / 4]

    start = np.r_[people, np.full(len(people), 5)]
    susceptible = solve_ivp(rates, (0, 91), start, t_eval=[84, 91], rtol=1e-9, atol=1e-9).y[:4]
    for age, (before, after) in zip(people.index, susceptible, strict=True):
        cases = (3 if age == "65+" else 2) * static[f"seen[{age}]"] * (before - after)
        assert spread(forecast, f"S[{age}]", 7)[0] == pytest.approx(after, rel=1e-3)
        assert spread(forecast, f"cases[{age}]", 7)[0] == pytest.approx(cases, rel=0.02, abs=1)
    assert forecast.figure().get_suptitle().endswith("seen × 2 from 84, seen[65+] × 3 from 84")


def test_a_crowd_gets_a_heat_map_and_fans_for_those_most_at_risk(tmp_path):
    source = {
        "time": {"start": 0, "stop": 4, "step": 1},
        "model": {"indices": {"i": {"count": 30}}, "equations": {"x[i]": "k"}},
        "states": {"x[i]": {"initial": "i"}},
        "unknowns": {"k": {"bounds": [0, 2]}},
        "measurements": {"y[i]": {"of": "x[i]", "sigma": 0.1}},
        "twin": {"truth": {"k": 1}},
    }
    forecast = fit(tmp_path, source, {"anneal.paths": 1}).forecast(2, capacity={"x": 31.5})
    titles = [panel.get_title() for panel in forecast.figure().axes]
    assert titles[:6] == ["x[*]: medians", "y[*]: medians", "x[26]", "x[27]", "x[28]", "x[29]"]
