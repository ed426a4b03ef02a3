"""Small, ordinary problems, against the answers that SciPy gives for them."""

import json

import pytest

import hpcva
from tests.support import ROOT, codes_in, sd_tolerance

CASES = ROOT / "tests/cases"
EXACT = {path.parent.name for path in CASES.glob("*/input.toml")}
# These need a search, and the others one path. For counts, SciPy's weights are not quite ours.
PATHS = {"sparse-counts": 4, "late-data": 4, "robertson": 2, "log-growth": 5}
PATHS |= {"poisson-counts": 4, "threshold": 2}
COUNTS = {"sparse-counts", "late-data"}


def fitted(folder, case, solver, paths, starts="varied"):
    changes = {"anneal.solver": solver, "anneal.paths": paths, "anneal.starts": starts}
    expected = json.loads((CASES / case / "expected.json").read_text())
    return hpcva.run(hpcva.load(CASES / case / "input.toml", changes), folder), expected


@pytest.mark.parametrize("case", sorted(EXACT - {"flip-flop"}))
def test_a_case_gives_its_expected_answer_and_no_warning(tmp_path, case, solver):
    result, expected = fitted(tmp_path, case, solver, PATHS.get(case, 1))
    within, share = (expected["within"], 0.1) if case in COUNTS else (0.01, sd_tolerance(case))
    summary = result.summary()
    found = summary["static"]
    for name, known in expected["static"].items():
        assert found[name]["estimate"] == pytest.approx(known["estimate"], abs=within * known["sd"])
        assert found[name]["sd"] == pytest.approx(known["sd"], rel=share)
    assert set(codes_in(summary)) <= (
        {"few-paths"} if case in {*COUNTS, "poisson-counts"} else set()
    )
    for series, sigma in expected.get("sigma", {}).items():
        assert summary["noise"][series]["sigma"] == pytest.approx(sigma, rel=1e-3)


def test_both_answers_of_a_flip_flop_are_reported(tmp_path, solver):
    result, expected = fitted(tmp_path, "flip-flop", solver, 4)
    summary = result.summary()
    found = sorted((minimum["static"] for minimum in summary["minima"]), key=lambda of: of["V"])
    first = {name: of["estimate"] for name, of in expected["static"].items()}
    assert found == [pytest.approx(expected["also"], rel=1e-3), pytest.approx(first, rel=1e-3)]
    assert not any(of["identifiable"] for of in summary["static"].values())
    assert summary["static"]["V"]["variance"] < 1e-6
    assert codes_in(summary) == ["other-minimum"]


@pytest.mark.parametrize("case", sorted(EXACT))
def test_direct_fits_alone_give_the_same_answers(tmp_path, case):
    result, expected = fitted(tmp_path, case, "banded", 4 if case == "flip-flop" else 2, "direct")
    summary = result.summary()
    within = expected["within"] if case in COUNTS else 0.01
    if case == "flip-flop":
        assert codes_in(summary) == ["other-minimum"]
        return
    for name, known in expected["static"].items():
        found = summary["static"][name]["estimate"]
        assert found == pytest.approx(known["estimate"], abs=within * known["sd"])
    assert set(codes_in(summary)) <= {"few-paths"}


@pytest.mark.parametrize(("case", "method"), [("diffusion", "gaussian"), ("outbreak", "particles")])
def test_a_random_case_gives_its_expected_answer_and_no_warning(tmp_path, case, method):
    result, expected = fitted(tmp_path, f"random/{case}", "banded", 4)
    summary = result.summary()
    for name, known in expected["static"].items():
        found = summary["static"][name]
        within = expected["within"] * known["sd"]
        assert found["estimate"] == pytest.approx(known["estimate"], abs=within)
        assert found["sd"] == pytest.approx(known["sd"], rel=0.3)  # a curvature's, with no tails
    assert summary["likelihood"]["method"] == method
    assert (summary["log_marginal_error"] > 0) == (method == "particles")
    assert summary["warnings"] == []
