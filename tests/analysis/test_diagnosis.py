"""Results that look fine and are not: the verdict must say so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hpcva
from hpcva.analysis.diagnosis.draws import check_draws
from hpcva.analysis.draws import DrawBias, DrawsSummary
from hpcva.analysis.estimate import Estimate
from hpcva.inference.basins import basins_among
from hpcva.inference.checks.goodness_of_fit import ChiSquareTest
from hpcva.inference.minima import rivals_among
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store
from tests.support import ROOT, SIR, codes_in, codes_of, keys, noisy, warnings_of

DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 8, "step": 1},
    "states": {"x": {"bounds": [0, 20], "initial": 10}},
    "unknowns": {"k": {"bounds": [0, 5]}},
    "measurements": {"x": {"sigma": 0.01}},
    "twin": {"initial": {"x": 10}, "truth": {"k": 1}},
    "anneal": {"paths": 1, "solver": "banded"},
}
UNFINISHED = {"anneal.finish": "none"}


def run(folder, source, changes):
    return hpcva.run(hpcva.build(keys(source, changes)), folder)


def says(result, words):
    return any(words in sentence for sentence in result.verdict())


def test_a_step_too_long_is_measured_against_the_closed_form(tmp_path):
    result = run(tmp_path, DECAY, UNFINISHED | {"anneal.scheme": "trapezoid"})
    summary = result.summary()
    k = summary["static"]["k"]["estimate"]
    exact = np.exp(-k) - (1 - k / 2) / (1 + k / 2)
    assert summary["step_error"] == {"state": "x", "error": pytest.approx(exact, abs=1e-4)}
    assert says(result, "step is too long")
    assert not says(run(tmp_path / "fine", DECAY, UNFINISHED | {"time.step": 0.25}), "too long")


def test_a_mirror_image_that_fits_as_well_is_reported(tmp_path):
    mirrored = {"model.equations.x": "-k**2 * x", "unknowns.k.bounds": [-2, 2], "time.step": 0.25}
    result = run(tmp_path, DECAY, mirrored | {"anneal": {"paths": 8, "rf0": 1e4, "beta_max": 15}})
    found = sorted(minimum["static"]["k"] for minimum in result.summary()["minima"])
    assert found == pytest.approx([-1, 1], abs=1e-3)
    assert says(result, "Another minimum fits as well")


def test_a_rival_that_differs_only_in_an_initial_value_is_reported(tmp_path):
    squared = {
        "states.x": {"bounds": [-20, 20], "initial": [-20, 20]},
        "measurements.x": {"of": "x**2", "sigma": 0.1},
        "time.step": 0.25,
        "anneal.paths": 4,
    }
    result = run(tmp_path, DECAY, squared)
    paths = Paths(open_store(result.path))
    estimate = Estimate(paths)
    mirror = -estimate.bands["x"].estimate[0]
    assert abs(mirror) == pytest.approx(10, abs=0.01)
    summary = result.summary()
    assert codes_in(summary) == ["other-minimum"]
    assert says(result, f"with the initial x = {mirror:.4g};")
    assert summary["static"]["k"]["identifiable"]

    ends = [paths.rung(path, estimate.rung.index) for path in range(4)]
    ((_, difference),) = rivals_among(estimate.laplace, ends)
    assert difference.initial == {"x": pytest.approx(mirror, abs=0.01)}
    basins = basins_among(paths.problem, estimate.laplace, ends)
    assert [basin.share for basin in basins] == pytest.approx([0.5, 0.5], abs=0.02)


def test_paths_that_merge_at_once_are_one_search(tmp_path):
    trapped = {"anneal": {"starts": "uniform", "paths": 3, "solver": "banded"}}
    result = hpcva.run(hpcva.load(ROOT / "tests/cases/sparse-counts/input.toml", trapped), tmp_path)
    summary = result.summary()
    (minimum,) = summary["minima"]
    assert minimum["paths"] == 3
    assert minimum["independent"] == 1
    assert "few-paths" in codes_in(summary)


def test_poor_minima_stay_out_of_the_mean(tmp_path):
    changes = {"anneal": {"paths": 5, "solver": "banded"}}
    result = hpcva.run(hpcva.load(ROOT / "tests/cases/sparse-counts/input.toml", changes), tmp_path)
    summary = result.summary()
    assert summary["minima"][1]["static"]["ifr"] > 0.4
    ifr = summary["static"]["ifr"]
    assert ifr["mean"] == pytest.approx(ifr["estimate"], abs=1e-4)
    assert ifr["estimate"] < 0.02


@pytest.mark.parametrize(
    ("changes", "code", "name"),
    [
        ({"states.I.bounds": [0, 250]}, "state-bound", "I"),
        ({"states.I.initial": [0, 0.5]}, "initial-bound", "I"),
        ({"unknowns.gamma.bounds": [0, 0.18]}, "unknown-bound", "gamma"),
    ],
)
def test_a_bound_in_the_way_is_named_as_the_cause_of_a_poor_fit(tmp_path, changes, code, name):
    warnings = run(tmp_path, SIR, changes | {"anneal.beta_max": False}).summary()["warnings"]
    texts = {warning["code"]: warning["text"] for warning in warnings}
    assert f"{name} " in texts[code].replace(".", " ")
    assert list(texts).index(code) < list(texts).index("poor-fit")
    assert "bound" in texts["poor-fit"]
    assert "misses" not in texts["poor-fit"]


def test_an_unknown_that_rests_at_zero_is_no_warning(tmp_path):
    changes = {"model.equations.x": "source - k * x", "unknowns.source.bounds": [0, 1]}
    noise = {"twin": {"truth": {"source": 0}, "noise": {"x": {"sigma": 0.01}}, "seed": 3}}
    result = run(tmp_path, DECAY, changes | noise)
    summary = result.summary()
    assert summary["static"]["source"]["on_bound"] == "lower"
    assert codes_in(summary) == []
    assert result.verdict()[0].endswith("This result can be used as it stands.")


def test_totals_that_the_mesh_cannot_add_up_are_noticed(tmp_path):
    totals = {"measurements.x": {"over": 1, "sigma": 0.001}, "time.stop": 120}
    assert "coarse-totals" in codes_of(run(tmp_path / "long", DECAY, totals))
    assert codes_of(run(tmp_path / "short", DECAY, totals | {"time.step": 0.125})) == []


def test_a_bound_of_zero_is_named_where_the_data_lead_below_it(tmp_path):
    times = np.arange(0, 20.1, 0.5)
    frame = pd.DataFrame({"t": times, "x": noisy(10.3 * np.exp(-0.3 * times) - 0.3, 0.2)})
    draining = {
        "model.equations.x": "-k * x - drain",
        "time": {"stop": 20, "step": 0.5},
        "unknowns.drain.bounds": [0, 3],
        "measurements.x.sigma": 0.2,
    }
    result = hpcva.run(hpcva.build(keys(DECAY, draining), data=frame), tmp_path)
    assert codes_of(result)[0] == "state-bound"


def test_the_outliers_of_a_robust_series_are_expected(tmp_path):
    times = np.arange(0, 8.1, 0.25)
    values = noisy(10 * np.exp(-times), 0.01) + (times == 2)
    robust = keys(DECAY, {"measurements.x.robust": 2, "time.step": 0.25})
    frame = pd.DataFrame({"t": times, "x": values})
    assert codes_of(hpcva.run(hpcva.build(robust, data=frame), tmp_path)) == []


def test_a_chi_square_far_in_the_tail_is_not_consistent():
    assert ChiSquareTest(640, 961, 633).verdict == "sigma too small"
    assert ChiSquareTest(640, 700, 633).verdict == "consistent"


@pytest.mark.usefixtures("few_pairs")
def test_a_forecast_and_a_profile_repeat_the_warnings_of_a_fit(tmp_path, caplog):
    result = run(tmp_path, SIR, {"measurements.ill.sigma": 2})
    (warning,) = warnings_of(result)
    assert result.forecast(1).warnings == [{"code": "poor-fit", "text": warning}]
    result.profile(["gamma"])
    assert caplog.text.count(warning) == 2


def test_a_model_held_too_loosely_to_check_the_data_is_noticed(tmp_path):
    result = run(tmp_path, DECAY, {"anneal": {"rf0": 1e-17, "beta_max": 30}})
    assert says(result, "held too loosely")


def test_a_level_action_does_not_hide_a_model_that_is_still_loose(tmp_path):
    """While x is tiny beside its range, slack in the model costs nothing that the action shows."""
    growth = {
        "model.equations.x": "k * x * (1 - x / 1e9)",
        "time": {"stop": 24, "step": 0.25},
        "states.x": {"bounds": [0, 2e9]},
        "measurements.x.sigma": 1e7,
        "twin": {"every": 1, "noise": {"x": {"sigma": 1e7}}},
    }
    loose = run(tmp_path / "loose", DECAY, growth | {"anneal.beta_max": 30})
    firm = run(tmp_path / "firm", DECAY, growth | {"anneal.beta_max": 66})
    assert loose.summary()["static"]["k"]["sd"] > 3 * firm.summary()["static"]["k"]["sd"]
    assert says(loose, "still held too loosely")
    assert not says(firm, "still held too loosely")


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"unknowns.k.bounds": [0, 0.9]}, "unknown-bound"),
        ({"states.x.initial": [5, 9]}, "initial-bound"),
        (UNFINISHED | {"anneal.scheme": "trapezoid"}, "coarse-mesh"),
    ],
)
def test_a_study_finds_the_faults_that_an_anneal_warns_of(tmp_path, changes, code):
    anneal = run(tmp_path / "anneal", DECAY, changes)
    study = run(tmp_path / "study", DECAY, changes | {"study.replicates": 1})
    (design,) = study.summary()["designs"]
    assert code in design["faults"]
    assert set(design["faults"]) == set(codes_of(anneal)) - {"input"}


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({}, []),
        ({"count": 99, "effective": 99}, ["few-draws"]),
        ({"count": 2000}, ["draws-off"]),
        ({"unconverged": 30}, ["draws-off"]),
        ({"piled_on_bounds": ["k"]}, ["draws-off"]),
        ({"bias": DrawBias(unknown="k", sds=-0.5, error=0.1)}, ["draws-off"]),
        ({"bias": DrawBias(unknown="k", sds=-0.5, error=0.4)}, []),
    ],
)
def test_draws_are_doubted_if_they_are_few_or_show_a_sign_of_error(changes, codes):
    sound = DrawsSummary(
        method="perturbed",
        count=200,
        asked=200,
        complete=True,
        minima=1,
        effective=150,
        unconverged=0,
        seconds=1,
        bias=None,
        piled_on_bounds=[],
    )
    assert [finding.code for finding in check_draws(replace(sound, **changes))] == codes
