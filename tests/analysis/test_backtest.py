"""Backtests: what each date may see, the scores, and the baselines."""

import json
import signal
from dataclasses import replace

import numpy as np
import pandas
import pytest

import hpcva
from hpcva.analysis.backtest import pooled_backtests, summarize_backtest
from hpcva.analysis.baselines import accumulating, baseline, last_value, trend
from hpcva.analysis.diagnosis.backtest import forecasts_poorly
from hpcva.analysis.scoreboard import Comparison, ForecastScore, Scoreboard
from hpcva.analysis.scores import interval_score
from hpcva.campaigns import backtest
from hpcva.cli.main import dispatch
from hpcva.problem.forecast import LEVELS
from hpcva.store.reader import open_store
from tests.examples.quantiles import by_intervals
from tests.support import write_input

TIMES = np.arange(31.0)
SERIES = 100 * np.exp(0.05 * TIMES) + np.random.default_rng(0).normal(0, 2, len(TIMES))
ORIGINS = [10, 15, 20, 25]
HORIZON = 4
GROWTH = {
    "model": {"equations": {"x": "k * x"}},
    "time": {"start": 0, "stop": 30, "step": 1},
    "states": {"x": {"bounds": [0, 2000]}},
    "unknowns": {"k": {"bounds": [-1, 1]}},
    "measurements": {"y": {"of": "x", "sigma_relative": 0.01, "sigma": 1}},
    "data": {},
    "start": {"at_data": True},
    "anneal": {"rf0": 1, "alpha": 10, "beta_max": 4, "paths": 1, "solver": "banded"},
    "backtest": {"from": 10, "until": 25, "every": 5, "horizon": HORIZON},
}


def experiment(series=SERIES, **plan):
    keys = GROWTH | {"backtest": GROWTH["backtest"] | plan}
    return hpcva.build(keys, data=pandas.DataFrame({"t": TIMES, "y": series}))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return hpcva.run(experiment(), tmp_path_factory.mktemp("backtest"))


@pytest.mark.parametrize("observed", [-5.0, 0.3, 1.0, 40.0])
def test_the_score_is_the_weighted_interval_score(observed):
    quantiles = np.sort(np.random.default_rng(1).lognormal(size=len(LEVELS)))
    score = interval_score(LEVELS, quantiles, np.array(observed))
    assert score == pytest.approx(by_intervals(quantiles, observed))


def test_the_summary_scores_each_forecast_against_its_outcome(result):
    quantiles = result.dataset.quantiles.sel(target="y", horizon=HORIZON)
    observed = SERIES[np.add(ORIGINS, HORIZON)]
    low, high = (quantiles.sel(level=level).values for level in (0.05, 0.95))
    scores = result.summary()["targets"]["y"]
    assert scores["dates"] == len(ORIGINS)
    assert scores["model"]["wis"] == pytest.approx(
        np.mean([by_intervals(*pair) for pair in zip(quantiles.values, observed, strict=True)])
    )
    assert scores["model"]["coverage_90"] == np.mean((low <= observed) & (observed <= high))
    assert scores["model"]["wis"] < 0.2 * scores["last_value"]["wis"]


def test_a_forecast_sees_no_later_data(result, tmp_path):
    altered = hpcva.run(experiment(np.where(TIMES > 15, 3 * SERIES, SERIES)), tmp_path)
    before = result.dataset.quantiles.values
    after = altered.dataset.quantiles.values
    np.testing.assert_array_equal(before[:2], after[:2])
    assert (before[2:] != after[2:]).all()


def test_a_stopped_backtest_resumes(result, tmp_path, monkeypatch):
    made = []
    forecast = backtest.forecast_from_minima

    def stop_in_the_second(problem, *more):
        made.append(problem.times[-1])
        run = forecast(problem, *more)
        if len(made) == 2:
            signal.raise_signal(signal.SIGUSR1)
        return run

    monkeypatch.setattr(backtest, "forecast_from_minima", stop_in_the_second)
    with pytest.raises(hpcva.Stopped):
        hpcva.run(experiment(), tmp_path)
    partial = hpcva.open_result(tmp_path / "experiment.zarr").summary()
    assert (partial["complete"], partial["targets"]["y"]["dates"]) == (False, 2)
    resumed = hpcva.run(experiment(), tmp_path)
    assert sorted(made) == ORIGINS
    np.testing.assert_array_equal(resumed.dataset.quantiles, result.dataset.quantiles)


def test_a_failed_forecast_has_the_baselines_score(result, tmp_path, monkeypatch):
    forecast = backtest.forecast_from_minima

    def fail_after_the_first(problem, *more):
        if problem.times[-1] > ORIGINS[0]:
            raise hpcva.HpcvaError("it broke down")
        return forecast(problem, *more)

    monkeypatch.setattr(backtest, "forecast_from_minima", fail_after_the_first)
    summary = hpcva.run(experiment(), tmp_path).summary()
    made = [result.dataset.quantiles.values[0, 0, -1]]
    made += [baseline(last_value, SERIES[: origin + 1], HORIZON, False) for origin in ORIGINS[1:]]
    scores = map(by_intervals, made, SERIES[np.add(ORIGINS, HORIZON)])
    assert summary["targets"]["y"]["model"]["wis"] == pytest.approx(np.mean(list(scores)))
    assert summary["targets"]["y"]["model"]["coverage_90"] <= 1 / 4
    assert summary["failed"] == 3 * HORIZON


def test_the_commands_run_and_score_a_backtest(result, tmp_path, capsys):
    pandas.DataFrame({"t": TIMES, "y": SERIES}).to_csv(tmp_path / "y.csv", index=False)
    source = write_input(tmp_path / "past.toml", GROWTH, {"data.file": "y.csv"})
    assert dispatch(["run", str(source), "--out", str(tmp_path)]) == 0
    capsys.readouterr()
    assert dispatch(["summarize", str(tmp_path / "past.zarr"), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)["past"]
    expected = result.summary()
    for name in ("model", "last_value", "trend"):
        assert scores["targets"]["y"][name] == pytest.approx(expected["targets"]["y"][name])


def test_a_running_total_is_drawn_as_its_rise(tmp_path):
    figure = hpcva.run(experiment(cumulative=["y"]), tmp_path).figures()["backtest"]
    times, drawn = figure.axes[0].lines[-1].get_data()
    rows = times.astype(int)
    assert drawn == pytest.approx(SERIES[rows] - SERIES[rows - HORIZON])


def test_the_baselines_are_exact_on_their_own_kind_of_series():
    rising = np.expm1(1 + 0.1 * TIMES)
    assert baseline(last_value, 7 + 0 * TIMES, 4, False) == pytest.approx(7)
    assert baseline(trend, rising, 4, True) == pytest.approx(np.expm1(1 + 3.4))
    for predictor in (last_value, trend):
        assert baseline(accumulating(predictor), 5 * TIMES, 4, False) == pytest.approx(170)


def test_a_baseline_is_spread_by_its_past_errors_in_both_signs():
    quantiles = baseline(last_value, 100 + 2 * TIMES, 4, False)
    assert quantiles[[0, 11, -1]] == pytest.approx([152, 160, 168])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"until": 28}, "one horizon before"),
        ({"from": 1}, "must be in order"),
        ({"horizon": 0}, "horizon"),
        ({"targets": ["x"]}, "not a measurement"),
        ({"cumulative": ["yy"]}, "Did you mean 'y'"),
    ],
)
def test_a_bad_plan_is_explained(change, message):
    with pytest.raises(hpcva.InputError, match=message):
        experiment(**change)


def test_a_backtest_of_format_1_resumes_to_the_same_forecast_within_chance(pinned):
    before = hpcva.open_result(pinned / "backtest.zarr").dataset.quantiles.load()
    (pinned / "backtest.zarr/quantiles/c.0.0.0.0").unlink()
    after = hpcva.run(hpcva.load(pinned / "backtest.toml"), pinned).dataset.quantiles
    width = (before[..., -1] - before[..., 0]).mean()
    assert abs(after - before).mean() < 0.03 * width


def test_successes_are_forecast_in_the_trials_of_their_outcome(tmp_path):
    trials = np.where(TIMES % 2, 200, 2000)
    successes = np.random.default_rng(1).binomial(trials, 0.3)
    keys = GROWTH | {
        "states": {"x": {"bounds": [0, 1]}},
        "measurements": {"y": {"of": "x", "noise": "binomial", "trials": "n"}},
        "start": {},
        "backtest": {"from": 20, "until": 20, "horizon": HORIZON},
    }
    data = pandas.DataFrame({"t": TIMES, "y": successes, "n": trials})
    board = Scoreboard(open_store(hpcva.run(hpcva.build(keys, data=data), tmp_path).path))
    for name in ("model", "last_value"):
        medians = np.median(board.quantiles[name][0, 0], axis=-1)
        assert medians == pytest.approx(0.3 * trials[21:25], rel=0.1)


def comparison(count, model, last_value, coverage=0.9):
    scores = {
        name: ForecastScore(wis=wis, coverage_50=0.5, coverage_90=coverage)
        for name, wis in {"model": model, "last_value": last_value}.items()
    }
    return Comparison(count=count, scores=scores, baseline="last_value")


def test_pooled_backtests_weigh_each_forecast_alike_and_each_target_alike(result):
    def summary(first, second):
        targets = {"first": first, "second": second}
        return replace(template, targets=targets, all_horizons=targets)

    template = summarize_backtest(open_store(result.path))
    one = summary(comparison(1, 4, 8), comparison(2, 100, 100))
    other = summary(comparison(3, 0, 8), comparison(2, 300, 100))
    both = pooled_backtests([one, other])
    assert both.count == 8
    assert both.scores["model"].wis == pytest.approx((4 + 2 * 100 + 2 * 300) / 8)
    assert both.relative_wis("model") == pytest.approx(np.sqrt(1 / 8 * 200 / 100))
    assert pooled_backtests([one, replace(other, baseline="trend")]) is None


@pytest.mark.parametrize(
    ("wis", "coverage", "poor"), [(0.9, 0.85, False), (1.1, 0.85, True), (0.9, 0.7, True)]
)
def test_forecasts_are_poor_if_the_baseline_is_better_or_they_miss_too_often(wis, coverage, poor):
    assert forecasts_poorly(comparison(20, wis, 1, coverage)) == poor
