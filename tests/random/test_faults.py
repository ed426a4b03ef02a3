"""What only a random model's fit shows to be wrong, and what must not be taken for that."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.api.evaluate import evaluate
from tests.examples.random_level import TIMES, level_data, run_level
from tests.support import codes_of, document, keys

ARRIVALS = {
    "time": {"start": 0, "stop": 6},
    "data": {"time": "t"},
    "model": {
        "demographic": True,
        "euler": 0.5,
        "flows": {"birth": {"to": "n", "rate": "4"}, "death": {"from": "n", "rate": "n / 3"}},
    },
    "states": {"n": {"initial": 12}},
    "measurements": {"y": {"of": "n", "sigma": 4}},
    "anneal": {"paths": 1, "particles": 256},
}
COUNTS = pd.DataFrame({"t": np.arange(1, 7), "y": [14, 19, 9, 13, 6, 9]})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.flows.birth.rate": "4 - n / 2"}, "flow birth is below zero at time 0"),
        ({"events.cull": {"at": 3, "set": {"n": "n / 2 - 20"}}}, "state n is below zero at time 3"),
    ],
)
def test_what_the_paths_take_below_zero_is_an_error(tmp_path, changes, words):
    with pytest.raises(hpcva.InputError, match=words):
        hpcva.run(hpcva.build(keys(ARRIVALS, changes), data=COUNTS, name="n"), tmp_path)
    assert "negative-flow" in codes_of(hpcva.open_result(tmp_path / "n.zarr"))
    with pytest.raises(hpcva.InputError, match=words):
        evaluate("n", document(ARRIVALS, changes), COUNTS)


def test_births_may_pass_a_limit_that_is_not_whole_by_one(tmp_path):
    logistic = {key: value for key, value in ARRIVALS.items() if key != "data"}
    logistic["model"] = {
        "demographic": True,
        "flows": {"birth": {"to": "n", "rate": "3 * n * (1 - n / 15.5)"}},
    }
    result = hpcva.run(hpcva.build(logistic | {"twin": {"every": 1}}), tmp_path)
    assert result.bands().estimate.sel(quantity="n")[-1] == pytest.approx(16, abs=0.1)
    assert "negative-flow" not in codes_of(result)


def test_a_wild_report_is_an_error_though_kalmans_filter_needs_no_particles(tmp_path):
    data = level_data()
    data.loc[30, "y"] = 70.5
    with pytest.raises(hpcva.InputError, match=r"line 31: .* the value 70\.5 of y at time 31"):
        run_level(tmp_path, {"unknowns.s.bounds": [1, 1]}, data)


def growth(tmp_path, s, sigma, particles, worst=None):
    """Fit a geometric Brownian motion. Return the result, and the steps of its logarithm."""
    random = np.random.default_rng(3)
    steps = 0.05 + s * random.standard_normal(len(TIMES))
    steps[20] = worst or steps[20]
    changes = {
        "model": {"equations": {"x": "mu * x"}, "diffusion": {"x": "s * x"}},
        "anneal": {"paths": 2, "particles": particles},
        "states.x.initial": 1,
        "unknowns.k": False,
        "unknowns.mu.bounds": [-1, 1],
        "unknowns.s.bounds": [0.02, 2],
        "measurements.y": {"of": "x", "noise": "lognormal", "sigma": sigma},
    }
    data = pd.DataFrame({"t": TIMES, "y": np.exp(steps.cumsum())})
    return run_level(tmp_path, changes, data), steps


def test_precise_reports_are_not_left_to_particles_that_starve_in_the_tails(tmp_path):
    result, steps = growth(tmp_path, s=0.08, sigma=3e-4, particles=8000, worst=-0.3)
    summary = result.summary()
    count = len(steps)
    exact = steps.std() * np.sqrt(count / stats.chi2(count - 2).isf([0.025, 0.975]))
    assert summary["static"]["s"]["interval"] == pytest.approx(exact, rel=0.07)
    assert summary["warnings"] == []
    level = result.bands().estimate.sel(quantity="x", time=TIMES)
    np.testing.assert_allclose(level, np.exp(steps.cumsum()), rtol=2e-3)


def test_an_estimate_that_linearised_reports_have_biased_is_not_to_be_used(tmp_path):
    result, steps = growth(tmp_path, s=0.35, sigma=1e-5, particles=256)
    summary = result.summary()
    error = summary["static"]["mu"]["estimate"] - (steps.mean() + steps.var() / 2)
    assert 0.8 < summary["likelihood"]["bias"] < abs(error) / stats.sem(steps)
    assert [warning["code"] for warning in summary["warnings"]] == ["unchecked-likelihood"]


def test_limits_among_precise_reports_are_not_taken_for_values_in_silence(tmp_path):
    data = level_data()
    data["y"] = [str(value) if value > 2 else "<2" for value in data.y]
    changes = {
        "measurements.y": {"of": "x", "sigma": 1e-5, "censored": True},
        "anneal.particles": 256,
    }
    assert "unchecked-likelihood" in codes_of(run_level(tmp_path, changes, data))


def test_an_estimated_diffusion_does_not_depend_on_where_zero_lies(tmp_path):
    data = level_data()
    intervals = []
    for zero in (0, 1e6):
        changes = {
            "model": {"equations": {"x": f"{zero} + mu - x"}, "diffusion": {"x": "estimate"}},
            "states.x.initial": zero,
            "unknowns.k": False,
            "unknowns.s": False,
        }
        result = run_level(tmp_path, changes, data.assign(y=data.y + zero), overwrite=True)
        intervals.append(result.summary()["scales"]["x.diffusion"]["interval"])
    assert intervals[1] == pytest.approx(intervals[0], rel=0.05)


def test_draws_hold_the_correlation_that_was_asked_for(tmp_path):
    draws = run_level(tmp_path, {"measurements.y.correlation": "estimate"}).draws()
    np.testing.assert_allclose(draws["y.correlation"], np.exp(-1 / draws["y.correlation_time"]))
