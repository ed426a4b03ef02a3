"""Delays in maps and tabulated weights, against convolutions that NumPy and SciPy compute."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import integrate, stats

import hpcva
from hpcva.campaigns.planning import with_solver
from hpcva.errors import InputError
from hpcva.kernels.kernel import Kernel
from hpcva.problem.shortfalls import GammaShortfall, LognormalShortfall
from tests.support import assert_matches, fit, inputs, keys, least_squares

DAYS = np.arange(41.0)
GROWTH = {
    "time": {"start": 0, "stop": 40, "step": 1},
    "model": {"discrete": True, "equations": {"x": "x + new"}},
    "states": {"x": {"initial": 10}},
    "unknowns": {"r": {"bounds": [0.05, 0.6]}},
    "measurements": {"y": {"of": "new", "over": 1, "sigma": 1}},
    "twin": {"truth": {"r": 0.3}},
}
GROWTH["model"]["definitions"] = {"new": "r * x * (1 - x / 1000)"}
DECAY = {
    "time": {"start": 0, "stop": 12},
    "model": {"equations": {"x": "-k * x"}},
    "states": {"x": {"initial": 100}},
    "unknowns": {"k": {"bounds": [0.05, 1]}},
    "measurements": {"y": {"of": "k * x", "over": 1, "sigma": 0.2}},
    "twin": {"truth": {"k": 0.2}, "every": 1},
}


def distribution(family, mean, sd):
    if family == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    s = np.sqrt(np.log1p((sd / mean) ** 2))
    return stats.lognorm(s, scale=mean * np.exp(-(s**2) / 2))


def censored(delay, count=41):
    """The chance of each whole delay, from a time that is uniform within its step."""
    shares, weights = np.polynomial.legendre.leggauss(24)
    within = (shares + 1) / 2  # and then its cube, which follows a steep start
    chances = delay.cdf(np.arange(count)[:, None] + within**3) @ (1.5 * within**2 * weights)
    return np.diff(chances, prepend=0)


def new_cases(r):
    x = [10.0]
    for _ in range(40):
        x.append(x[-1] + r * x[-1] * (1 - x[-1] / 1000))
    return np.diff(x)


def expected(source, changes):
    return inputs(source, changes).twin.expected()[1]


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_shortfall_and_its_slopes_hold_for_narrow_and_for_wide_delays(family):
    function = {"gamma": GammaShortfall, "lognormal": LognormalShortfall}[family]
    lags = [0.5, 3.0, 8.0, 30.0]
    kernel = Kernel([function(x, *sympy.symbols("m s")) for x in lags], ["m", "s"], [])
    points = np.array([[8, 4], [1, 3], [2, 2], [7.9, 0.2]]).T
    for point, found in zip(points.T, kernel.values(points), strict=True):
        cdf = distribution(family, *point).cdf
        np.testing.assert_allclose(found, [integrate.quad(cdf, 0, x)[0] for x in lags], atol=3e-6)
    for column, step in enumerate(1e-5 * np.eye(2)[..., None]):
        slopes = (kernel.values(points + step) - kernel.values(points - step)) / 2e-5
        np.testing.assert_allclose(kernel.jacobian(points)[..., column], slopes, atol=1e-6)


@pytest.mark.parametrize("tau", [3, 2.25, 0.5])
def test_a_fixed_delay_in_a_map_reads_its_history_and_is_linear_between_steps(tau):
    changes = {
        "model.definitions.new": f"r * x * (1 - delay(x, {tau}) / 1000)",
        "states.x.history": "10 + t",
        "measurements.y.of": "x",
        "measurements.y.over": False,
    }
    x = [7.0, 8.0, 9.0, 10.0]
    for day in range(40):
        earlier = np.interp(day - tau, np.arange(-3, day + 1), x)
        x.append(x[-1] + 0.3 * x[-1] * (1 - earlier / 1000))
    np.testing.assert_allclose(expected(GROWTH, changes), x[3:], rtol=1e-10)


@pytest.mark.parametrize("delay", [("gamma", 5, 2), ("gamma", 2, 3), ("lognormal", 5, 3)])
def test_a_map_reports_its_flow_by_doubly_censored_weights(delay):
    changes = {"measurements.y.delay": dict(zip(("family", "mean", "sd"), delay, strict=True))}
    known = np.convolve(new_cases(0.3), censored(distribution(*delay)))[:40]
    np.testing.assert_allclose(expected(GROWTH, changes), known, rtol=2e-3)


def test_a_state_that_counts_the_last_step_is_delayed_as_the_flow_itself_is():
    weights = {"measurements.y.delay": {"weights": [1, 0, 3], "step": 2}}
    counter = {"model.equations.c": "new", "states.c.initial": 50, "measurements.y.of": "c"}
    known = np.convolve(new_cases(0.3), [0.25, 0, 0, 0, 0.75])[:40]
    np.testing.assert_allclose(expected(GROWTH, weights), known)
    np.testing.assert_allclose(expected(GROWTH, weights | counter), known)


def test_a_renewal_equation_has_the_serial_interval_of_cori_and_others():
    changes = {
        "model.definitions.new": "5 * r * delay(new, 5, 2)",
        "model.history.new": "10 * exp(0.1 * t)",
    }
    weights = censored(distribution("gamma", 4, 2))
    new = list(10 * np.exp(0.1 * np.arange(-41, 0)))
    for _ in range(40):
        new.append(1.5 * weights @ new[:-42:-1])
    np.testing.assert_allclose(expected(GROWTH, changes), new[41:], rtol=1e-4)


def test_an_estimated_gamma_delay_in_a_map_matches_least_squares(tmp_path):
    def model(r, mean, sd):
        return np.convolve(new_cases(r), censored(distribution("gamma", mean, sd)))[:40]

    data = model(0.3, 3, 1.5) + np.random.default_rng(0).normal(0, 0.1, 40)
    changes = {
        "twin": False,
        "unknowns.m": {"bounds": [1, 4]},
        "unknowns.s": {"bounds": [0.5, 2.5]},
        "measurements.y": {"sigma": 0.1, "delay": {"mean": "m", "sd": "s"}},
    }
    result = fit(tmp_path, GROWTH, changes, pd.DataFrame({"t": DAYS[1:], "y": data}))
    assert_matches(result, ["r", "m", "s"], least_squares(model, data, 0.1, [0.3, 3, 1.5]))


def test_a_register_that_cuts_off_too_much_of_a_delay_is_reported(tmp_path):
    data = np.convolve(new_cases(0.3), censored(distribution("gamma", 6, 2)))[:40]
    changes = {"twin": False, "model.delay_order": 4, "measurements.y.delay": {"mean": 6, "sd": 2}}
    result = fit(tmp_path, GROWTH, changes, pd.DataFrame({"t": DAYS[1:], "y": data}))
    assert "coarse-delay" in [warning["code"] for warning in result.summary()["warnings"]]


def test_the_counter_beside_a_renewal_equation_is_not_tested_for_noise(tmp_path):
    changes = {
        "model.definitions.new": "5 * r * delay(new, 2)",
        "model.history.new": 1,
        "measurements.y": {"sigma": False, "noise": "poisson"},
    }
    assert fit(tmp_path, GROWTH, changes).summary()["model_test"]["untested"] == "unseen"


def test_estimated_weights_in_continuous_time_are_exact_and_go_on_in_a_forecast(tmp_path):
    def model(k, w, days=12):
        return np.convolve(-np.diff(100 * np.exp(-k * DAYS)), [1, w, 0, 1])[:days] / (2 + w)

    data = model(0.2, 2) + np.random.default_rng(0).normal(0, 0.2, 12)
    changes = {
        "twin": False,
        "unknowns.w": {"bounds": [0, 5]},
        "measurements.y.delay": {"weights": [1, "w", 0, 1]},
    }
    result = fit(tmp_path, DECAY, changes, pd.DataFrame({"t": DAYS[1:13], "y": data}))
    known = least_squares(model, data, 0.2, [0.2, 2])
    assert_matches(result, ["k", "w"], known)
    medians = result.forecast(6).quantiles.query("target == 'y' and output_type_id == 0.5")
    np.testing.assert_allclose(medians["value"], model(*known[0], 18)[12:], atol=0.03)


def test_weights_a_week_apart_are_exact_for_daily_totals_and_for_levels():
    weekly = {"measurements.y.delay": {"weights": [1, 3], "step": 7}}
    totals = np.convolve(-np.diff(100 * np.exp(-0.2 * DAYS)), [0.25, *[0] * 6, 0.75])[:12]
    np.testing.assert_allclose(expected(DECAY, weekly), totals, rtol=1e-8)
    level = {"of": "x", "over": False, "delay": {"weights": [1, 3], "step": 1}}
    dose = {"at": 0, "add": {"x": 100}}
    levels = np.convolve(200 * np.exp(-0.2 * DAYS), [0.25, 0.75])[:13]
    found = expected(DECAY, {"measurements.y": level, "events.dose": dose})
    np.testing.assert_allclose(found, levels, rtol=1e-8)


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (DECAY, {"twin.every": 1.5}, r"y\.delay.*whole steps of 1 .* 2\.5 does not"),
        (DECAY, {"measurements.y.delay.step": 1e-5}, "would hold over 100,000"),
        (GROWTH, {"measurements.y.delay.step": 1.5}, "whole steps of the model"),
        (GROWTH, {"model.definitions.new": "r * delay(x, 500)"}, "limit is 400"),
        (
            GROWTH,
            {"model.definitions.new": "delay(new, r)", "model.history.new": 1},
            "shorter than one step",
        ),
    ],
)
def test_what_a_register_cannot_follow_is_refused(source, changes, message):
    with pytest.raises(InputError, match=message):
        hpcva.build(keys(source, {"measurements.y.delay.weights": [1, 1]} | changes))


def test_wide_bounds_on_a_delay_give_a_short_register_and_the_banded_solver():
    wide = {
        "measurements.y.delay": {"family": "lognormal", "mean": "m", "sd": "s"},
        "unknowns.m": {"bounds": [1, 20]},
        "unknowns.s": {"bounds": [1, 15]},
        "twin": False,
    }
    read = inputs(GROWTH, wide, pd.DataFrame({"t": DAYS[1:], "y": 0.0}))
    assert len(read.problem.model.memory_states) == 20 + 3 * 15
    assert with_solver(read.document).table("anneal").text("solver") == "banded"
