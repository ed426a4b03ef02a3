"""The test of a fit's equations, against dense algebra, known distributions and known faults."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import hpcva
from hpcva.analysis.estimate import Estimate
from hpcva.inference.checks.model_error import projection
from hpcva.inference.checks.model_error.contrasts import Contrasts
from hpcva.inference.checks.model_error.disturbances import Disturbances
from hpcva.inference.checks.model_error.likelihood_ratio import LikelihoodRatio, NoiseCovariance
from hpcva.inference.checks.model_error.linearised import LinearisedFit
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store
from tests.support import ROOT, codes_of, keys

OUTBREAK = ROOT / "tests/random_cases/outbreak-as-exact"
RATE = 0.1
DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 20, "step": 0.5},
    "states": {"x": {"bounds": [-200, 200]}},
    "unknowns": {"k": {"bounds": [0.01, 1]}},
    "measurements": {"x": {"sigma": 1}},
    "anneal": {"solver": "banded", "paths": 1},
}
TIMES = np.arange(41) / 2
NOISE = np.random.default_rng(1).standard_normal(41)
EXACT = 100 * np.exp(-RATE * TIMES)
# The same, with a gift of 12 that is spread over the times 10 to 12.
TOPPED_UP = EXACT + 12 * np.clip((TIMES - 10) / 2, 0, 1) * np.exp(-RATE * (TIMES - 11))


def decay(folder, values, changes=None, times=TIMES):
    frame = pd.DataFrame({"t": times, "x": values})
    return hpcva.run(hpcva.build(keys(DECAY, changes), data=frame), folder)


@pytest.mark.parametrize(
    "changes",
    [
        {"anneal.starts": "direct"},
        *({"anneal.scheme": s} for s in ("lobatto", "radau", "simpson-hermite", "flow")),
    ],
)
def test_the_contrasts_are_those_of_the_closed_form(tmp_path, changes):
    result = decay(tmp_path, EXACT + NOISE, changes | {"measurements.x.sigma": 2})
    estimate = Estimate(Paths(open_store(result.path)))
    laplace = estimate.laplace
    fit = LinearisedFit(laplace, np.zeros_like(laplace.at.residuals[1]))
    [level], *_ = Disturbances(laplace.layout, laplace.z, fit.steps).by_shape()
    contrasts = Contrasts(fit, [level])

    k = result.summary()["static"]["k"]["estimate"]
    curve = np.exp(-k * TIMES)
    rest = linalg.null_space([curve, TIMES * curve]) / 2
    apart = np.abs(TIMES - TIMES[:, None])
    ornstein_uhlenbeck = (np.exp(-k * apart) - np.outer(curve, curve)) / (2 * k)
    expected = np.linalg.eigvalsh(rest.T @ ornstein_uhlenbeck @ rest)
    found = np.linalg.eigvalsh(contrasts.covariance([level]))
    assert len(found) == 39
    assert found[-2:] == pytest.approx(expected[-2:], rel=0.15)
    assert np.square(contrasts.values).sum() == pytest.approx(
        np.square(NOISE @ rest).sum(), rel=0.01
    )


def test_one_pattern_in_noise_of_any_size_gives_the_p_value_of_students_t():
    pattern = np.zeros((1, 12, 12))
    pattern[0, 0, 0] = 1
    contrasts = 7 * np.r_[2.5, np.ones(11)]
    test = LikelihoodRatio([NoiseCovariance(np.eye(12), 0.0)], pattern)
    expected = 2 * stats.t(11).sf(2.5)
    simulated = test.statistics(np.random.default_rng(1).standard_normal((12, 100_000)))
    observed = test.statistics(contrasts[:, None])
    assert np.mean(simulated >= observed) == pytest.approx(expected, rel=0.05)
    assert test.p_value(contrasts) == pytest.approx(expected, rel=0.3)  # three Monte Carlo SDs


def test_an_outbreak_of_whole_people_fails_as_exact(tmp_path, solver):
    changes = {"anneal.solver": solver, "anneal.paths": 2}
    result = hpcva.run(hpcva.load(OUTBREAK / "input.toml", changes), tmp_path)
    summary = result.summary()
    assert [warning["code"] for warning in summary["warnings"]] == ["model-error"]
    test = summary["model_test"]
    assert test["times"][0] < 14
    # The random model's own fit has this SD, and a fit that ignores the luck scatters further.
    least_sd = json.loads((OUTBREAK / "expected.json").read_text())["static"]["R0"]["sd"]
    assert test["chance"]["ratio"] * summary["static"]["R0"]["sd"] > least_sd


def test_a_missing_inflow_is_placed_and_no_interval_is_offered(tmp_path):
    result = decay(tmp_path, TOPPED_UP + NOISE, {"measurements.x.sigma": "estimate"})
    test = result.summary()["model_test"]
    assert test["failed"]
    assert test["equations"] == ["x"]
    first, last = test["times"]
    assert first < 11 < last < first + 8
    answer, *remarks = result.verdict()
    assert "±" not in answer
    assert "Do not use" in answer
    assert any(
        f"equation of x, at times {' to '.join(test['stretch'])}" in text for text in remarks
    )
    assert "model-error" in [warning["code"] for warning in result.forecast(1).warnings]
    (panel,) = result.figures()["fit"].axes
    assert "likeliest error in the equation of x" in panel.get_legend_handles_labels()[1]


def test_the_equation_and_the_group_at_fault_are_named(tmp_path):
    changes = {
        "model.equations.y": "-k * y",
        "states.y.bounds": [-200, 200],
        "measurements.y.sigma": 1,
        "groups.by": "batch",
    }
    random = np.random.default_rng(2)
    frames = [
        pd.DataFrame({"batch": batch, "t": TIMES, "x": EXACT, "y": y})
        for batch, y in [("a", EXACT), ("b", TOPPED_UP), ("c", EXACT)]
    ]
    frame = pd.concat(frames)
    frame[["x", "y"]] += random.standard_normal((len(frame), 2))
    result = hpcva.run(hpcva.build(keys(DECAY, changes), data=frame), tmp_path)
    test = result.summary()["model_test"]
    assert (test["equations"], test["group"]) == (["y"], "b")


def test_a_sigma_that_is_only_too_small_is_left_to_the_chi_square(tmp_path):
    assert codes_of(decay(tmp_path, EXACT + 5 * NOISE)) == ["poor-fit"]


def test_the_error_of_the_scheme_is_not_taken_for_the_models(tmp_path):
    changes = {
        "anneal.scheme": "trapezoid",
        "anneal.finish": "none",
        "model.equations.x": "-k * x^2 / 100",
        "states.x": {"bounds": [0, 200], "initial": 100},
        "unknowns.k.bounds": [0.2, 0.2],
        "measurements.x.sigma": 0.01,
    }
    summary = decay(tmp_path, 100 / (1 + 0.2 * TIMES) + 0.01 * NOISE, changes).summary()
    assert summary["fit"]["ratio"] > 3
    assert summary["model_test"]["p_value"] > 0.1


@pytest.mark.parametrize(
    ("values", "times", "changes", "reason"),
    [
        (EXACT, TIMES, {"measurements.x.sigma": "estimate"}, "noiseless"),
        ((EXACT + NOISE)[::13], TIMES[::13], {}, "few-points"),
        (EXACT + NOISE, TIMES, {"anneal.beta_max": 1}, "unfinished"),
    ],
)
def test_a_fit_that_cannot_be_tested_says_why(tmp_path, values, times, changes, reason):
    result = decay(tmp_path, values, changes, times)
    assert result.summary()["model_test"]["untested"] == reason
    assert any("were not tested" in text for text in result.verdict())


def test_a_problem_too_large_is_tested_on_its_first_values(tmp_path, monkeypatch):
    result = decay(tmp_path, TOPPED_UP + NOISE)
    monkeypatch.setattr(projection, "_affordable_nodes", lambda layout: 20)
    assert "finds no error in the first 20 values" in " ".join(result.verdict())
    monkeypatch.setattr(projection, "_affordable_nodes", lambda layout: 30)
    test = result.summary()["model_test"]
    assert test["failed"]
    assert test["points"] == 30


def test_counts_that_pass_still_point_to_the_luck_of_individuals(tmp_path):
    """For pure death from n, the rate's estimate has an SD of about k / √n."""
    changes = {"states.x": {"bounds": [0, 200], "initial": 100}}
    result = decay(tmp_path, np.round(EXACT + NOISE), changes)
    summary = result.summary()
    assert not summary["warnings"]
    sd = summary["model_test"]["chance"]["ratio"] * summary["static"]["k"]["sd"]
    assert sd == pytest.approx(RATE / np.sqrt(100), rel=0.25)
    answer, note, *_ = result.verdict()
    assert answer.endswith("unless the states count individuals.")
    assert "demographic = true" in note
