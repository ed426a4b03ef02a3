"""A prediction's intervals, against quadrature and closed forms, and its command."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from predict_study import CASES
from scipy import stats

import hpcva
from hpcva.questions import prediction
from hpcva.questions.quantiles import quantiles_of
from tests.examples.noisy_line import LINE, ON_LINE, TIMES
from tests.questions.support import changing, codes
from tests.support import MPIRUN, command, fit, noisy

STOPPED = {"until": 17, "scenarios": {"stop": changing((7, None, "set", "rate", 0))}}
STOPPED["outcomes"] = {"last": "final(x)"}


def quantiles(entry):
    return np.insert(entry["interval"], 1, entry["median"])


def assert_near(entry, distribution):
    expected = distribution.ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose(quantiles(entry), expected, atol=0.1 * np.ptp(expected))


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("line"), LINE, {"measurements.x.cumulative": False}, ON_LINE)


@pytest.mark.parametrize("name", ["dosing", "two minima"])
def test_outcomes_and_changes_agree_with_quadrature(tmp_path, name):
    assert CASES[name].worst_miss(0, tmp_path) < 0.1


def test_an_estimated_sigma_gives_students_intervals_and_a_change_is_narrower_than_two(line):
    found = line.predict(STOPPED)
    known = stats.linregress(TIMES, ON_LINE.x)
    sd = known.stderr * np.sqrt(42 / 8 + 13.5**2)
    assert_near(
        found.summary["baseline"]["last"], stats.t(6, known.intercept + 17 * known.slope, sd)
    )
    assert_near(
        found.summary["stop"]["last"]["change"], stats.t(6, -10 * known.slope, 10 * known.stderr)
    )
    assert found.summary["baseline"]["last"]["change"] == {"median": 0, "interval": [0, 0]}
    assert found.sampling["precision"] <= 0.025
    assert not found.warnings
    draws = found.draws()
    np.testing.assert_allclose(draws.change[1], draws.value[1] - draws.value[0])


def test_draws_go_on_until_a_stated_precision_and_a_shortfall_is_said(line, monkeypatch):
    monkeypatch.setattr(prediction, "_USUAL_SECONDS", 0)
    monkeypatch.setattr(prediction, "_FIRST_ROUND", 2)
    cut_short = line.predict(STOPPED)
    assert codes(cut_short) == ["imprecise"]
    stated = line.predict(STOPPED | {"precision": 0.025})
    assert stated.sampling["precision"] <= 0.025 < cut_short.sampling["precision"]
    assert not stated.warnings


def test_a_time_varying_unknown_is_drawn_by_chains_and_walks_on_alike_in_each_scenario(tmp_path):
    days = np.arange(12.0)
    frame = pd.DataFrame({"t": days, "x": noisy(3 + np.sin(days / 4), 0.3)})
    changes = {
        "time.stop": 11,
        "states.x": {"initial": 0, "bounds": [-500, 500]},
        "unknowns.rate": {"varying": True, "slope": 0.2},
        "measurements.x": {"of": "rate", "sigma": 0.3},
    }
    halved = {"halved": changing((5, None, "scale", "rate", 0.5))}
    asked = {"until": 20, "scenarios": halved, "outcomes": {"last": "final(x)"}}
    result = fit(tmp_path, LINE, changes, frame)
    result.sample(100)
    found = result.predict(asked)
    steps = np.diff(np.eye(21), axis=0) / 0.2
    seen = np.eye(21)[:12] / 0.3
    covariance = np.linalg.inv(seen.T @ seen + steps.T @ steps)
    mean = covariance @ seen.T @ frame.x / 0.3
    trapezium = -np.r_[np.zeros(5), 0.5, np.ones(14), 0.5] / 2
    change = stats.norm(trapezium @ mean, np.sqrt(trapezium @ covariance @ trapezium))
    assert_near(found.summary["halved"]["last"]["change"], change)
    assert found.sampling["method"] == "chains"
    assert found.sampling["r_hat"] < 1.05
    assert len(np.unique(found.draws().value[0, 0])) > 500


def test_the_error_of_a_quantile_counts_draws_that_are_alike_as_one():
    random = np.random.default_rng(0)
    draws = random.standard_normal((40, 1000)).repeat(5, axis=1)
    found = quantiles_of(draws, np.full(5000, 1 / 5000), np.arange(5000) // 5)
    theory = np.sqrt(0.025 * 0.975 / 1000) / stats.norm.pdf(1.96)
    assert theory < found.error.mean() < 1.3 * theory  # as it is the larger of the two ends'
    assert found.values.mean(axis=0) == pytest.approx([-1.96, 0, 1.96], abs=0.04)


@pytest.mark.usefixtures("few_draws")
def test_an_outcome_that_is_not_finite_is_left_blank_and_a_run_that_fails_is_named(line, tmp_path):
    found = line.predict({"outcomes": {"root": "sqrt(final(x) - 50)", "rate": "rate"}})
    assert codes(found) == ["undefined"]
    assert found.table["median"].isna().tolist() == [True, False]
    changes = {"model.equations.x": "rate + risk * x**2", "parameters.risk": 0}
    risky = {"scenarios": {"risky": changing((3, None, "set", "risk", 1))}}
    with pytest.raises(hpcva.HpcvaError, match="'risky' broke down"):
        fit(tmp_path, LINE, changes, ON_LINE).predict(STOPPED | risky)


@pytest.mark.skipif(not MPIRUN, reason="needs MPI")
def test_the_command_gives_the_same_on_two_ranks_and_keeps_a_users_file(line, tmp_path):
    asked = STOPPED | {"precision": 0.2, "outcomes": {"=last": "final(x)"}}
    (tmp_path / "stop.toml").write_text(tomli_w.dumps(asked))
    done = command("predict", line.path, tmp_path / "stop.toml", "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    alone = line.predict(tmp_path / "stop.toml")
    assert json.loads(done.stdout) == alone.summary
    table = line.path.with_name("experiment_stop.csv")
    assert table.read_text().splitlines()[1].startswith("baseline,'=last,")
    assert table.with_suffix(".png").is_file()
    table.write_text("my own notes")
    with pytest.raises(hpcva.InputError, match="has been changed"):
        alone.save()
