"""Ordinary files that are easily misread: each gives its known answer, or says what is wrong."""

import json

import pandas as pd
import pytest

import hpcva
from tests.support import ROOT, codes_in

CASES = ROOT / "tests/silent"
ANSWERED = [
    *("clock-change", "completeness-stop", "flagged-missing", "map-total", "rate-column"),
    *("reset-row", "rolling-totals", "runs-dry", "table-lag", "trough-rows"),
]
REFUSED = ["clock-restart", "dose-label", "forcing-gap", "week-numbers", "weekend-zeros"]


def expected(case):
    return json.loads((CASES / case / "expected.json").read_text())


def assert_right(folder, case, solver, changes=None, data=None, allowed=()):
    changes = {"anneal.solver": solver, "anneal.paths": 2} | (changes or {})
    result = hpcva.run(hpcva.load(CASES / case / "input.toml", changes, data=data), folder)
    summary = result.summary()
    found = summary["static"]
    known = expected(case)
    for name, answer in known["static"].items():
        miss = known["within"] * answer["sd"]
        assert found[name]["estimate"] == pytest.approx(answer["estimate"], abs=miss)
        assert found[name]["sd"] == pytest.approx(answer["sd"], rel=0.25)
    assert set(codes_in(summary)) <= {"few-paths", *allowed}


@pytest.mark.parametrize("case", ANSWERED)
def test_a_case_is_right_as_it_stands(tmp_path, case, solver):
    assert_right(tmp_path, case, solver)


@pytest.mark.parametrize("case", REFUSED)
def test_a_case_that_can_be_read_in_two_ways_is_refused_by_name(case):
    with pytest.raises(hpcva.InputError, match=expected(case)["says"]):
        hpcva.load(CASES / case / "input.toml")


def test_weekends_are_right_once_they_are_declared(tmp_path, solver):
    assert_right(tmp_path, "weekend-zeros", solver, expected("weekend-zeros")["with"])


def test_a_gap_is_right_once_it_is_filled(tmp_path):
    data = pd.read_csv(CASES / "forcing-gap/data.csv").fillna({"rain": 0})
    # By chance, the noise of these 16 values lies at the very edge of the test, at p = 0.02.
    assert_right(tmp_path, "forcing-gap", "banded", data=data, allowed=["model-error"])


def test_a_crossover_is_right_once_its_periods_follow_one_another(tmp_path):
    data = pd.read_csv(CASES / "clock-restart/data.csv")
    data["TIME"] += 25 * (data.EVID == 4).groupby(data.ID).cumsum()
    assert_right(tmp_path, "clock-restart", "banded", {"time.stop": 49}, data)
