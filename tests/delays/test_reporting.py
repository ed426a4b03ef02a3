"""Reporting delays in continuous time, against direct convolutions with SciPy's distributions."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import signal, stats

from hpcva.api.evaluate import evaluate
from hpcva.errors import InputError
from hpcva.formats.toml.model.problem import read_problem
from hpcva.simulate.probe import values_of
from tests.delays.test_registers import distribution
from tests.support import assert_matches, document, fit, inputs, least_squares

STEP = 0.01
GRID = np.arange(0, 100 + STEP / 2, STEP)
DAYS = np.arange(41.0)
GAMMA = {"mean": 6, "sd": 2.5}
LOGNORMAL = {"family": "lognormal", "mean": 5, "sd": 3}
# A pool drains at the rate k, so 1000 (1 − exp(−k t)) have left by the time t.
POOL = {
    "time": {"start": 0, "stop": 40},
    "model": {"equations": {"x": "-k * x"}},
    "states": {"x": {"initial": 1000}},
    "unknowns": {"k": {"bounds": [0.02, 0.5]}},
    "measurements": {"y": {"of": "k * x", "over": 1, "sigma": 0.5, "delay": GAMMA}},
    "twin": {"truth": {"k": 0.1}, "every": 1},
}
MEASURED = {key: table for key, table in POOL.items() if key != "twin"}
STEP_UP = {"of": "1 + 0 * x", "sigma": 1}
COUNTS = {"measurements.y.sigma": False, "measurements.y.noise": "poisson"}


def reported(times, *delays, k=0.1, level=False):
    """How many of those who left have been reported by some times, or else the delayed level."""
    values = 1000 * (np.exp(-k * GRID) if level else -np.expm1(-k * GRID))
    values[0] /= 2  # the middle of the jump at the start
    for delay in delays:
        law = distribution(delay.get("family", "gamma"), delay["mean"], delay["sd"])
        values = signal.fftconvolve(values, np.diff(law.cdf(np.r_[0, GRID + STEP / 2])))
    return np.interp(times, GRID, values[: len(GRID)])


def with_series(**changes):
    return POOL | {"measurements": {"y": POOL["measurements"]["y"] | changes}}


def expected(changes):
    return inputs(POOL, changes).twin.expected()[1]


@pytest.mark.parametrize("variation", [0.1, 0.44, 2])
def test_a_known_lognormal_delay_has_its_distribution_function(variation):
    delay = {"family": "lognormal", "mean": 8, "sd": 8 * variation}
    step = STEP_UP | {"delay": delay}
    found = expected({"measurements.y": step, "measurements.y.over": False, "twin.every": 0.25})
    law = distribution("lognormal", 8, 8 * variation)
    np.testing.assert_allclose(found, law.cdf(np.arange(0, 40.1, 0.25)), atol=1e-4)


def test_one_memory_follows_every_lognormal_shape_within_its_range():
    delay = {"family": "lognormal", "mean": 1, "sd": "s"}
    changes = {"unknowns.s.bounds": [0.01, 5], "measurements.y.delay": delay}
    problem = read_problem(document(MEASURED | {"measurements": {"y": STEP_UP}}, changes))
    model = problem.model
    states = sympy.Matrix(list(map(sympy.Symbol, model.memory_states)))
    rates = sympy.Matrix([model.rates[model.states.index(x)] for x in model.memory_states])
    matrix = np.array(rates.jacobian(states), dtype=float)
    gain = np.array(rates.subs(dict.fromkeys(states, 0)), dtype=float)
    times = np.linspace(0, 20, 2001)
    _, paths = signal.step((matrix, gain, np.eye(len(gain)), 0 * gain), T=times)
    for sd in (0.1, 0.17, 0.5, 1.3, 2):
        given = dict(zip(model.memory_states, paths.T, strict=True)) | {"s": sd}
        (found,) = values_of([problem.measurements[0].expression], given)
        np.testing.assert_allclose(found, distribution("lognormal", 1, sd).cdf(times), atol=1e-3)


@pytest.mark.parametrize("delays", [[GAMMA], [LOGNORMAL, GAMMA]])
def test_totals_count_what_was_reported_in_their_periods(delays):
    changes = {"measurements.y.delay": delays}
    np.testing.assert_allclose(expected(changes), np.diff(reported(DAYS, *delays)), atol=0.05)
    times = [0, 3, 4, 11.5, 30]
    changes |= {"measurements.y.over": "previous", "twin.every": False, "twin.times": times[1:]}
    np.testing.assert_allclose(expected(changes), np.diff(reported(times, *delays)), atol=0.1)


def test_a_level_is_delayed_with_nothing_before_the_start():
    found = expected({"measurements.y.of": "x", "measurements.y.over": False})
    np.testing.assert_allclose(found, reported(DAYS, GAMMA, level=True), atol=0.3)


def test_each_group_has_its_own_delay():
    groups = {label: {"parameters": {"m": mean}} for label, mean in (("a", 3), ("b", 9))}
    found = expected({"group": groups, "measurements.y.delay": LOGNORMAL | {"mean": "m"}})
    known = [np.diff(reported(DAYS, LOGNORMAL | {"mean": mean})) for mean in (3, 9)]
    np.testing.assert_allclose(found, np.concatenate(known), atol=0.05)


@pytest.mark.parametrize("form", [{}, {"of": "1000 - x", "over": False, "cumulative": True}])
def test_the_means_of_early_counts_stay_above_zero(form):
    narrow = {"mean": 12, "sd": 3.3}
    changes = COUNTS | {f"measurements.y.{key}": value for key, value in form.items()}
    rises = expected(changes | {"measurements.y.delay": narrow})
    assert rises.min() > 0
    np.testing.assert_allclose(rises, np.diff(reported(DAYS, narrow)), atol=0.1)


def test_weekdays_closed_days_and_completeness_belong_to_the_day_of_the_report(tmp_path):
    effects = np.array([0.3, -0.1, 0.0, -0.1, -0.1, 0, 0])
    days = pd.date_range("2024-01-02", periods=40)
    counts = pd.Series(np.diff(reported(DAYS, GAMMA)), days)
    counts = counts.groupby(days + pd.offsets.BDay(0)).sum()
    counts *= 1 + effects[counts.index.day_of_week]
    counts = counts[: days[-1]]
    counts.iloc[-1] *= 0.8
    changes = {
        "time": {"start": date(2024, 1, 1), "stop": date(2024, 2, 9)},
        "measurements.y": {"weekday": True, "closed": ["Sat", "Sun"], "completeness": [0.8]},
        "anneal.paths": 1,
    }
    frame = pd.DataFrame({"t": counts.index, "y": counts.to_numpy()})
    static = fit(tmp_path, MEASURED, changes, frame).summary()["static"]
    found = [static[name]["estimate"] for name in ("k", "y.Mon", "y.Tue", "y.Wed", "y.Thu")]
    np.testing.assert_allclose(found, [0.1, *effects[:4]], atol=5e-4)


def test_an_estimated_lognormal_delay_matches_least_squares(tmp_path):
    def model(k, mean, sd):
        return np.diff(reported(DAYS, {"family": "lognormal", "mean": mean, "sd": sd}, k=k))

    data = model(0.1, 5, 2.5) + np.random.default_rng(0).normal(0, 1, 40)
    changes = {
        "unknowns": {"m": {"bounds": [4, 7]}, "s": {"bounds": [1.8, 4]}},
        "measurements.y.delay": {"family": "lognormal", "mean": "m", "sd": "s"},
        "measurements.y.sigma": 1,
        "anneal": {"paths": 1, "starts": "direct"},
    }
    result = fit(tmp_path, MEASURED, changes, pd.DataFrame({"t": DAYS[1:], "y": data}))
    assert_matches(result, ["k", "m", "s"], least_squares(model, data, 1, [0.1, 5, 2.5]))


@pytest.mark.usefixtures("rough_figures")
def test_the_last_days_and_the_forecast_are_those_of_the_linear_gaussian_model(tmp_path):
    """A random walk u is counted. Its reports are linear in its values, so the answer is exact."""
    days = np.arange(25.0)
    fitted = 20
    hats = np.maximum(1 - np.abs(GRID[:, None] - days), 0)
    hats[0] /= 2
    shares = distribution("gamma", 6, 2.5).cdf(days[:, None] - GRID)
    design = np.diff(shares @ hats * STEP, axis=0)
    random = np.random.default_rng(1)
    data = design[:fitted] @ (100 + random.normal(0, 5, 25).cumsum()) + random.normal(0, 2, fitted)
    steps = np.diff(np.eye(25), axis=0) / 5
    covariance = np.linalg.inv(steps.T @ steps + design[:fitted].T @ design[:fitted] / 4)
    mean = covariance @ design[:fitted].T @ data / 4
    sd = np.sqrt(np.diag(covariance))

    source = {
        "time": {"start": 0, "stop": fitted, "step": 1},
        "model": {"equations": {"x": "u"}},
        "states": {"x": {"initial": 0}},
        "unknowns": {"u": {"bounds": [-400, 600], "varying": True, "slope": 5}},
        "measurements": {"y": {"of": "u", "over": 1, "sigma": 2, "delay": GAMMA}},
    }
    frame = pd.DataFrame({"t": days[1 : fitted + 1], "y": data})
    result = fit(tmp_path, source, {"anneal.paths": 1}, frame)
    band = result.bands().sel(quantity="u")
    np.testing.assert_allclose(band.estimate, mean[: fitted + 1], atol=0.1)
    np.testing.assert_allclose(band.sd, sd[: fitted + 1], rtol=0.02)
    assert sd[fitted] > 2 * sd[10]

    table = result.forecast(4).quantiles.query("target == 'y' and horizon > 0")
    quantiles = table.pivot(index="horizon", columns="output_type_id", values="value")
    spread = np.sqrt(np.diag(design @ covariance @ design.T)[fitted:] + 4)
    for level in (0.1, 0.5, 0.9):
        scores = (quantiles[level] - design[fitted:] @ mean) / spread
        np.testing.assert_allclose(scores, stats.norm.ppf(level), atol=0.2)

    walk, reports = result.figures()["delay"].axes
    pending = walk.patches[0]
    assert pending.get_x() == pytest.approx(
        fitted - distribution("gamma", 6, 2.5).median(), abs=0.2
    )
    assert reports.get_title() == "y: its reports"


@pytest.mark.parametrize("batches", [4, "40 * k"])
def test_counts_in_batches_have_the_negative_binomial_of_their_variance(batches):
    means = np.diff(reported(DAYS, GAMMA))[4:]
    counts = np.random.default_rng(2).poisson(means)
    noise = {
        "sigma": False,
        "noise": "negative-binomial",
        "dispersion": 0.1,
        "sigma_count": batches,
    }
    source = document(MEASURED, {"measurements.y": noise, "parameters.k": 0.1})
    found = evaluate("test", source, pd.DataFrame({"t": DAYS[5:], "y": counts})).overall.nll
    variances = 5 * means + 0.1 * means**2
    law = stats.nbinom(means**2 / (variances - means), means / variances)
    assert found == pytest.approx(-law.logpmf(counts).sum(), abs=0.01)


def test_reports_that_come_too_soon_for_their_delay_get_a_caution():
    frame = pd.DataFrame({"t": DAYS[1:], "y": 50.0})
    (caution,) = inputs(MEASURED, frame=frame).cautions
    assert "come too soon" in caution
    assert not inputs(MEASURED, {"time.start": -12}, frame).cautions
    assert not inputs(POOL).cautions
    two_peaks = {"of": "x", "sigma": 1, "delay": {"weights": [5, 0, 0, 0, 0, 0, 0, 20]}}
    assert not inputs(POOL | {"measurements": {"y": two_peaks}}).cautions
    late = two_peaks | {"delay": {"weights": [0, 0, 0, 1]}}
    assert inputs(MEASURED | {"measurements": {"y": late}}, frame=frame).cautions


@pytest.mark.parametrize("delay", [GAMMA, LOGNORMAL, {"mean": 4, "sd": 0}])
def test_a_growing_epidemic_under_way_gets_that_caution_but_a_burst_at_the_start_does_not(delay):
    counts = COUNTS | {"measurements.y.noise": "negative-binomial", "measurements.y.delay": delay}
    growing = pd.DataFrame({"t": DAYS[1:], "y": np.round(20 * 1.1 ** DAYS[1:])})
    assert "come too soon" in inputs(MEASURED, counts, growing).cautions[0]
    law = distribution(delay.get("family", "gamma"), delay["mean"] + 0.01, delay["sd"] or 1e-3)
    burst = growing.assign(y=np.round(1e4 * np.diff(law.cdf(DAYS))))
    assert "come too soon" not in str(inputs(MEASURED, counts, burst).cautions)


def test_a_backtest_begins_early_enough_for_the_first_reports_of_its_window(tmp_path):
    daily = np.diff(reported(DAYS, GAMMA))
    changes = {
        "time.step": 1,
        "states.x": {"initial": [0, 2000]},
        "anneal": {"starts": "direct", "paths": 1},
        "backtest": {"from": 30, "until": 30, "horizon": 3, "window": 10},
    }
    result = fit(tmp_path, MEASURED, changes, pd.DataFrame({"t": DAYS[1:], "y": daily}))
    medians = result.dataset.quantiles.sel(level=0.5).values.ravel()
    np.testing.assert_allclose(medians, daily[30:33], atol=0.15)


def test_weights_are_a_unit_of_time_apart_if_the_reports_are():
    level = {"of": "x", "sigma": 1, "delay": {"weights": [1, 3]}}
    source = POOL | {"measurements": {"y": level}}
    levels = np.convolve(1000 * np.exp(-0.1 * DAYS), [0.25, 0.75])[:41]
    found = inputs(source, {"time.step": 0.5}).twin.expected()[1]
    np.testing.assert_allclose(found, levels, rtol=1e-6)
    with pytest.raises(InputError, match=r"ambiguous.*or 7 if they are a report apart"):
        inputs(source, {"twin.every": 7})


def test_weights_are_scaled_to_one_with_a_caution_if_they_fall_far_short():
    read = inputs(with_series(delay={"weights": [0.1, 0.3]}))
    daily = np.diff(reported(DAYS))
    np.testing.assert_allclose(
        read.twin.expected()[1], np.convolve(daily, [0.25, 0.75])[:40], atol=1e-3
    )
    assert "add up to 0.4" in read.cautions[0]


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"delay": 3}, "must be a table, such as { mean = 8, sd = 4 }"),
        ({"delay": {"mean": 3}}, "y.delay.sd: is missing"),
        ({"delay": {"mean": -3, "sd": 1}}, "y.delay.mean: cannot be negative"),
        ({"delay": {"mean": 0, "sd": 1}}, "y.delay.mean: is 0"),
        ({"delay": {"meanlog": 1.6, "sdlog": 0.4}}, "y.delay.meanlog: .* Use mean = exp"),
        ({"delay": {"mean": "x", "sd": 1}}, "depends on x"),
        ({"delay": GAMMA | {"family": "weibull"}}, "'weibull' is not offered"),
        ({"delay": GAMMA | {"step": 1}}, "is the spacing of weights"),
        ({"delay": GAMMA | {"weights": [1]}}, "is not for a delay that has weights"),
        ({"delay": {"weights": [1, -0.5]}}, "y.delay.weights: cannot be negative"),
        ({"delay": {"weights": [1, "k - 0.1"]}}, "may be negative"),
        ({"delay": {"weights": [0, 0]}}, "needs one above zero"),
        ({"delay": {"weights": [1, 1]}, "over": 7}, "spacing is ambiguous"),
        ({"delay": LOGNORMAL | {"sd": 0.1}}, "too narrow"),
        ({"delay": [GAMMA] * 5}, "lists over 4 delays"),
    ],
)
def test_a_bad_delay_is_refused_by_its_key(series, message):
    with pytest.raises(InputError, match=message):
        inputs(with_series(**series))
