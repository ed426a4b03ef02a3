"""Guesses, pooled groups and rival models: fits that must not end in a false minimum."""

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import hpcva
from hpcva.search.anneal import Annealer
from tests.examples.short_jobs import in_short_jobs
from tests.support import ROOT, codes_in, codes_of, fit, inputs, keys, least_squares, noisy

TIMES = np.sort(np.random.default_rng(1).uniform(0, 29.4, 14)).round(2)
# So few samples a cycle leave many minima in the frequency, and the first path ends in a false one.
WAVE = {
    "model": {"equations": {"x": "v", "v": "-w^2 * x"}},
    "time": {"start": 0, "stop": 29.4},
    "states": {"x": {"initial": 1}, "v": {"initial": 0}},
    "unknowns": {"w": {"bounds": [0.1, 4.4]}},
    "measurements": {"x": {"sigma": 0.1}},
    "anneal": {"paths": 1, "solver": "banded"},
}
ON_WAVE = pd.DataFrame({"t": TIMES, "x": noisy(np.cos(4.1 * TIMES), 0.1)})
FREQUENCY = least_squares(lambda w: np.cos(w * TIMES), ON_WAVE.x, 0.1, [4.1])[0][0]
LINE = {
    "model": {"equations": {"x": "a"}},
    "time": {"start": 0, "stop": 9, "step": 1},
    "states": {"x": {"initial": 0}},
    "unknowns": {"a": {"bounds": [-9, 9]}},
    "measurements": {"x": {"sigma": 0.5}},
    "anneal": {"paths": 1, "solver": "banded"},
}
DAYS = np.arange(10.0)
ON_LINE = pd.DataFrame({"t": DAYS, "x": noisy(2 * DAYS, 0.5)})


def study(out, source, frame, cases, changes=None):
    whole = keys(source, {"study.cases": cases} | (changes or {}))
    return hpcva.run(hpcva.build(whole, data=frame), out)


def bent(**unknown):
    return {"model.equations.x": "a + 2 * b * t", "unknowns.b": unknown}


def test_every_path_finds_the_minimum_of_a_pooled_problem():
    """The first and third paths by themselves leave some subjects in a flip-flop."""
    problem = inputs(ROOT / "tests/theophylline/weight.toml", {"anneal.solver": "banded"}).problem
    annealer = Annealer(problem)
    for path in (0, 2):
        *_, end = annealer.climb(path, lambda: None)
        static = annealer.layout.values(end.z).static
        found = dict(zip(problem.static_labels, static, strict=True))
        means = [found[f"{name}.mean"] for name in ("ka", "V", "CL")]
        assert means == pytest.approx([1.56, 0.456, 0.040], rel=0.01)  # as R's nlme gives


@pytest.mark.parametrize("ladder", [{}, {"anneal.beta_max": 25}])
def test_one_path_does_not_walk_away_from_a_guess(tmp_path, ladder):
    found = fit(tmp_path, WAVE, ladder | {"unknowns.w.guess": 4.08}, ON_WAVE).summary()
    assert found["static"]["w"]["estimate"] == pytest.approx(FREQUENCY, abs=1e-4)


def test_cases_start_from_each_others_answers_however_the_job_is_cut(tmp_path, monkeypatch):
    cases = {
        "damped": {"model.equations.v": "-w^2 * x - c * v", "unknowns.c.bounds": [0, 9]},
        "guessed": {"unknowns.w.guess": 4.08},
        "alone": {"data.until": 27.9},
    }
    whole = study(tmp_path / "a", WAVE, ON_WAVE, cases)
    damped, guessed, alone = (d["static"]["w"]["estimate"] for d in whole.summary()["designs"])
    assert [damped, guessed] == pytest.approx([FREQUENCY] * 2, abs=1e-4)
    assert abs(alone - FREQUENCY) > 0.1
    assert whole.dataset.nll[0, 0] <= whole.dataset.nll[1, 0] + 1e-3
    assert "With alone, the residuals of x exceed" in " ".join(whole.verdict())
    cut, _ = in_short_jobs(monkeypatch, lambda: study(tmp_path / "b", WAVE, ON_WAVE, cases), 60)
    xarray.testing.assert_identical(cut.dataset, whole.dataset)


def test_the_ranking_counts_priors_but_not_loose_bounds(tmp_path):
    cases = {
        "line": {},
        "tight": bent(bounds=[-1, 1]),
        "loose": bent(bounds=[-1e6, 1e6]),
        "prior": bent(bounds=[-1e3, 1e3], prior={"mean": 0, "sigma": 0.1}),
        "excluded": bent(bounds=[0.1, 1]),
        "other noise": bent(bounds=[0.1, 1]) | {"measurements.x.noise": "student"},
    }
    result = study(tmp_path, LINE, ON_LINE, cases)
    summary = result.summary()
    rivals = {rival["design"]: rival for rival in summary["rivals"][0]}
    design = np.c_[DAYS, DAYS**2]
    for name, count in [("line", 1), ("tight", 2), ("loose", 2)]:
        fitted = design[:, :count] @ np.linalg.lstsq(design[:, :count], ON_LINE.x)[0]
        nll = -stats.norm(fitted, 0.5).logpdf(ON_LINE.x).sum()
        assert rivals[name]["bic"] == pytest.approx(2 * nll + count * np.log(10), abs=0.01)
    assert rivals["loose"]["probability"] == pytest.approx(rivals["tight"]["probability"], rel=0.01)
    panels = result.figures()["designs_1"].axes  # with no truth, there are no errors to show
    assert [panel.get_title() for panel in panels] == ["stated SD", "identifiable"]
    slope = summary["designs"][3]["static"]["a"]["estimate"]
    covariance = 0.25 * np.eye(10) + 0.01 * np.outer(DAYS**2, DAYS**2)
    marginal = stats.multivariate_normal(slope * DAYS, covariance).logpdf(ON_LINE.x)
    assert rivals["prior"]["bic"] == pytest.approx(-2 * marginal + np.log(10), abs=0.01)
    assert {name for name, rival in rivals.items() if rival["worse_than"]} == {"excluded"}
    assert {"nested-fit", "unknown-bound"} <= set(codes_in(summary))


def test_a_study_counts_a_minimum_that_fits_as_well(tmp_path):
    cases = {"both": {}, "positive": {"unknowns.a.bounds": [0, 18]}}
    changes = {"model.equations.x": "a^2", "anneal.paths": 5}
    result = study(tmp_path, LINE, ON_LINE, cases, changes)
    both, positive = (design["static"]["a"] for design in result.summary()["designs"])
    assert (both["identifiable"], positive["identifiable"]) == (False, True)
    highest = positive["interval"][1]
    assert both["interval"] == pytest.approx([-highest, highest], rel=1e-3)
    assert "other-minimum" in codes_of(result)
    first, second = result.dataset.log_marginal.values[:, 0]
    assert first - second == pytest.approx(np.log(2), abs=0.01)
    chances = [rival["probability"] for rival in result.summary()["rivals"][0]]
    assert chances == pytest.approx([0.5, 0.5], abs=0.01)  # whatever the bounds hold
