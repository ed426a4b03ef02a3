"""Fits and forecasts of exact equations with delays, and the check of their memories."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.inference.checks.memories import finer_problem
from tests.support import ROOT, assert_matches, codes_in, fit, inputs, least_squares, noisy

CASE = ROOT / "tests/cases/fixed-delay"
TIMES = np.arange(0.5, 12.1, 0.5)
DIRECT = {"anneal.starts": "direct"}
DOSED = {
    "time": {"start": 0, "stop": 12},
    "model": {"equations": {"c": "-k * c", "effect": "delay(c, tau)"}},
    "states": {"*": {"initial": 0}},
    "events": {"dose": {"at": [0, 11], "add": {"c": 10}}},
    "unknowns": {"k": {"bounds": [0.05, 1]}, "tau": {"bounds": [0, 4]}},
    "measurements": {"y": {"of": "effect", "sigma": 0.1}},
}


def effect(k, tau, times=TIMES):
    ages = np.maximum(times[:, None] - tau - [0, 11], 0)
    return 10 / k * (1 - np.exp(-k * ages)).sum(axis=1)


def medians(forecast, target):
    table = forecast.quantiles
    rows = table[(table.target == target) & (table.output_type_id.astype(float) == 0.5)]
    return rows.horizon.to_numpy(float), rows.value.to_numpy(float)


def test_the_case_of_a_fixed_delay(tmp_path, solver):
    changes = {"anneal.paths": 2, "anneal.solver": solver, "model.delay_order": 6}
    summary = hpcva.run(hpcva.load(CASE / "input.toml", changes), tmp_path).summary()
    assert codes_in(summary) == []
    for name, known in json.loads((CASE / "expected.json").read_text())["static"].items():
        found = summary["static"][name]
        assert found["estimate"] == pytest.approx(known["estimate"], abs=0.05 * known["sd"])
        assert found["sd"] == pytest.approx(known["sd"], rel=0.01)


def test_a_coarse_memory_is_named_with_its_remedy(tmp_path):
    changes = DIRECT | {"anneal.paths": 4, "anneal.solver": "banded", "model.delay_order": 3}
    summary = hpcva.run(hpcva.load(CASE / "input.toml", changes), tmp_path).summary()
    (text,) = (warning["text"] for warning in summary["warnings"] if "delay" in warning["code"])
    assert "model.equations.x" in text and "model.delay_order = 6" in text


@pytest.mark.usefixtures("few_pairs")
def test_a_dose_has_its_delayed_effect_in_the_fit_the_forecast_and_a_scenario(tmp_path):
    data = noisy(effect(0.3, 2.2), 0.1)
    result = fit(tmp_path, DOSED, DIRECT, pd.DataFrame({"t": TIMES, "y": data}))
    known = least_squares(effect, data, 0.1, [0.3, 2.2])
    assert_matches(result, ["k", "tau"], known)
    k, tau = known[0]
    ahead, values = medians(result.forecast(4), "effect")
    np.testing.assert_allclose(values, effect(k, tau, 12 + ahead), rtol=0.01)

    # With no elimination from the stop on, the effect rises on a line from tau later.
    level = 10 * (np.exp(-12 * k) + np.exp(-k))
    line = effect(k, tau, np.minimum(12 + ahead, 12 + tau)) + level * np.maximum(ahead - tau, 0)
    _, values = medians(result.forecast(4, scale={"k": 0}), "effect")
    np.testing.assert_allclose(values, line, rtol=0.01)
    with pytest.raises(hpcva.InputError, match="tau"):
        result.forecast(4, scale={"tau": 2})


def test_the_mean_and_the_sd_of_a_delay_are_estimated(tmp_path):
    def averaged(mean, sd):
        shape = (mean / sd) ** 2
        scale = sd**2 / mean
        tilted = stats.gamma.cdf(TIMES, shape, scale=scale / (1 - 0.3 * scale))
        decayed = np.exp(-0.3 * TIMES) * (1 - 0.3 * scale) ** -shape * tilted
        return 10 * (stats.gamma.sf(TIMES, shape, scale=scale) + decayed)

    keys = {
        "time": {"start": 0, "stop": 12},
        "model": {"equations": {"x": "-0.3 * x"}, "delay_order": 5},
        "states": {"x": {"initial": 10}},
        "unknowns": {"mean": {"bounds": [0, 10]}, "sd": {"bounds": [0, 6]}},
        "measurements": {"y": {"of": "delay(x, mean, sd)", "sigma": 0.05}},
    }
    data = noisy(averaged(4, 2.2), 0.05)
    result = fit(tmp_path, keys, DIRECT, pd.DataFrame({"t": TIMES, "y": data}))
    assert_matches(result, ["mean", "sd"], least_squares(averaged, data, 0.05, [4, 2.2]))


VALVE = {
    "time": {"start": 0, "stop": 12},
    "model": {"equations": {"x": "delay(u, tau) - k * x"}, "inputs": ["u"], "held": ["u"]},
    "states": {"x": {"initial": 0}},
    "unknowns": {"k": {"bounds": [0.1, 2]}, "tau": {"bounds": [0, 4]}},
    "measurements": {"y": {"of": "x", "sigma": 0.01}},
}


@pytest.mark.usefixtures("few_pairs")
def test_a_held_input_is_delayed_exactly_by_an_unknown_time(tmp_path):
    def filled(k, tau, times=TIMES, jumps=((2, 1), (6, -1), (11, 2), (13, -1))):
        return sum(size / k * (1 - np.exp(-k * (times - at - tau).clip(0))) for at, size in jumps)

    data = noisy(filled(0.5, 2.2), 0.01)
    valve = pd.DataFrame({"t": [0.0, 2, 6, 11, 13], "u": [0, 1, 0, 2, 1]})
    frame = valve.merge(pd.DataFrame({"t": TIMES, "y": data}), how="outer").ffill()
    frame.loc[frame.t > 12, "y"] = np.nan
    result = fit(tmp_path, VALVE, {"data.fill": ["u"]}, frame)
    known = least_squares(filled, data, 0.01, [0.5, 2.2])
    assert codes_in(assert_matches(result, ["k", "tau"], known)) == []
    assert result.bands().quantity.values.tolist() == ["x"]
    ahead, values = medians(result.forecast(5), "x")
    np.testing.assert_allclose(values, filled(*known[0], 12 + ahead), atol=0.01)
    _, values = medians(result.forecast(5, scale={"u": 0}), "x")
    closed = ((2, 1), (6, -1), (11, 2), (12, -2))
    np.testing.assert_allclose(values, filled(*known[0], 12 + ahead, closed), atol=0.01)


def test_a_held_input_with_many_jumps_is_delayed_by_an_approximant():
    times = np.linspace(0, 12, 61)
    frame = pd.DataFrame({"t": times, "y": np.sin(times), "u": np.cos(times)})
    problem = inputs(VALVE, frame=frame).problem
    assert problem.model.approximate_memories and not problem.groups[0].events
    assert not finer_problem(problem).model.replays
