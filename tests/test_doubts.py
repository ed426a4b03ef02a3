"""Results that look fine and are not: the verdict must say so."""

import numpy as np
import pytest

import hpcva
from tests.support import SIR, keys

DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 8, "step": 1},
    "states": {"x": {"bounds": [0, 20], "initial": 10}},
    "unknowns": {"k": {"bounds": [0, 5]}},
    "measurements": {"x": {"sigma": 0.01}},
    "twin": {"initial": {"x": 10}, "truth": {"k": 1}},
    "anneal": {"paths": 1, "solver": "banded"},
}


def run(folder, source, changes):
    return hpcva.run(hpcva.build(keys(source, changes)), folder)


def says(result, words):
    return any(words in sentence for sentence in result.verdict())


def test_a_step_too_long_is_measured_against_the_closed_form(tmp_path):
    result = run(tmp_path, DECAY, {"anneal.scheme": "trapezoid"})
    k = result.summary()["static"]["k"]["estimate"]
    exact = np.exp(-k) - (1 - k / 2) / (1 + k / 2)
    assert result.summary()["step_error"] == {"state": "x", "error": pytest.approx(exact, abs=1e-4)}
    assert says(result, "step is too long")
    assert not says(run(tmp_path / "fine", DECAY, {"time.step": 0.25}), "step is too long")


def test_a_mirror_image_that_fits_as_well_is_reported(tmp_path):
    mirrored = {"model.equations.x": "-k**2 * x", "unknowns.k.bounds": [-2, 2], "time.step": 0.25}
    result = run(tmp_path, DECAY, mirrored | {"anneal": {"paths": 8, "rf0": 1e4, "beta_max": 15}})
    found = sorted(minimum["static"]["k"] for minimum in result.summary()["minima"])
    assert found == pytest.approx([-1, 1], abs=1e-3)
    assert says(result, "Another minimum fits as well")


def test_paths_that_merge_at_once_are_weak_evidence(tmp_path):
    assert says(run(tmp_path, SIR, {"anneal.rf0": 1e-2}), "had merged on the first rung")


def test_a_bound_in_a_states_way_is_named(tmp_path):
    assert run(tmp_path, SIR, {"states.I.bounds": [0, 250]}).summary()["states_on_bounds"] == ["I"]


def test_a_model_held_too_loosely_to_check_the_data_is_noticed(tmp_path):
    result = run(tmp_path, DECAY, {"states.x": {"bounds": [0, 1e9], "initial": False}})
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
    loose, firm = (
        run(tmp_path / str(top), DECAY, growth | {"anneal.beta_max": top}) for top in (30, 66)
    )
    assert loose.summary()["static"]["k"]["sd"] > 3 * firm.summary()["static"]["k"]["sd"]
    assert [says(result, "still held too loosely") for result in (loose, firm)] == [True, False]
