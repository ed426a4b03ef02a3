"""What is said of a random fit: its numbers against the exact posterior, and each finding."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import hpcva
from hpcva.analysis.random.calibration import calibration
from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.summary import summarize_random
from hpcva.analysis.study_fit.random import RandomStudyFit
from hpcva.inference.random.alone import Fitted
from hpcva.inference.random.fit import LikelihoodMethod
from hpcva.report.random.verdict import random_verdict
from hpcva.store.random import StoredFit
from hpcva.store.reader import open_store
from tests.examples.random_level import LEVEL, level_data, reports_distribution, run_level
from tests.support import codes_of, keys

DATA = level_data()


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run_level(tmp_path_factory.mktemp("level"))


@pytest.fixture(scope="module")
def estimate(result):
    return RandomEstimate(StoredFit(open_store(result.path)))


def log_likelihood(mu, s):
    return reports_distribution(mu, s).logpdf(DATA.y)


def summary_with(estimate, /, **changes):
    """Return the summary of the same problem, had its fit come out otherwise."""
    other = RandomEstimate(estimate.stored)
    other.fit = replace(estimate.fit, **changes)
    other.posterior = estimate.posterior
    other.residuals = estimate.residuals
    return summarize_random(other)


def said(summary, code=""):
    return " ".join(remark.text for remark in random_verdict(summary) if remark.code == code)


def codes(summary):
    return [remark.code for remark in random_verdict(summary) if remark.warning]


def test_the_summary_is_that_of_the_exact_posterior(result):
    summary = result.summary()
    best = optimize.minimize(lambda point: -log_likelihood(*point), [2, 1])
    assert summary["log_marginal"] == pytest.approx(-best.fun, abs=0.05)
    grids = {"mu": np.linspace(0.5, 4, 24), "s": np.linspace(0.4, 1.5, 24)}
    density = np.exp([[log_likelihood(mu, s) for s in grids["s"]] for mu in grids["mu"]])
    for axis, (name, grid) in enumerate(grids.items()):
        mass = density.sum(axis=1 - axis) / density.sum()
        sd = np.sqrt(np.cov(grid, aweights=mass, ddof=0))
        interval = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, grid)
        found = summary["static"][name]
        assert found["estimate"] == pytest.approx(best.x[axis], abs=0.1 * sd)
        assert found["sd"] == pytest.approx(sd, rel=0.1)
        assert found["interval"] == pytest.approx(interval, abs=0.3 * sd)
        assert found["identifiable"]
    assert summary["static"]["k"]["held_by"] == "fixed"
    assert summary["warnings"] == []


def test_profiles_draws_and_figures(result, tmp_path):
    result = hpcva.open_result(shutil.copytree(result.path, tmp_path / "level.zarr"))
    (profile,) = result.profile("mu").values()
    highest = result.summary()["log_marginal"]
    for mu in profile["interval"]:
        held = optimize.minimize_scalar(lambda s, mu=mu: -log_likelihood(mu, s), bounds=(0.1, 3))
        assert highest + held.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.1)
    assert set(result.draws()) == {"k", "mu", "s"}
    assert result.sample(3000).mu.size == 3000
    summary = result.summary()
    assert summary["draws"]["effective"] >= 3000
    assert summary["static"]["mu"]["profile"] == profile
    assert list(result.figures()) == ["fit", "filter", "states", "marginals", "pairs", "profiles"]

    run_level(tmp_path, {"anneal.seed": 3}, overwrite=True)
    replaced = hpcva.open_result(result.path)
    assert "profile" not in replaced.summary()["static"]["mu"]
    with pytest.raises(hpcva.InputError, match="the fit has changed"):
        replaced.sample(3000)


def test_a_twin_is_scored_with_its_free_initial_value(tmp_path):
    twin = {"every": 1, "initial": {"x": 1}, "truth": {"k": 0.5, "mu": 2, "s": 1}}
    changes = {"twin": twin, "states.x.initial": [0, 1.5], "time.stop": 30}
    result = hpcva.run(hpcva.build(keys(LEVEL, changes)), tmp_path)
    summary = result.summary()
    assert summary["static"]["mu"]["truth"] == 2
    assert summary["states"]["x"]["coverage"] > 0.8
    initial = summary["initial"]["x.initial"]
    assert (initial["truth"], initial["identifiable"]) == (1, False)
    assert summary["warnings"] == []
    assert any("leave open x.initial" in remark for remark in result.verdict())


OUTLIER = DATA.assign(y=DATA.y.where(DATA.t != 20, 7.5))
SEASONS = DATA.assign(y=DATA.y + 4 * np.sin(DATA.t / 2))
SUM = {"model.equations.x": "-k * (x - mu - b)", "unknowns.b.bounds": [0, 0.5]}
FAULTS = {
    "unknown-bound": ({"unknowns.mu.bounds": [-10, 1.5]}, DATA, "mu sits on its upper bound"),
    "not-identifiable": (SUM, DATA, "Not identifiable: mu and b. The bounds hold them"),
    "other-minimum": ({"model.equations.x": "-k * (x - mu**2)", "anneal.paths": 8}, DATA, "mu ="),
    "poor-fit": ({"unknowns.s.bounds": [0.3, 0.3]}, DATA, "but are not for y"),
    "negative-scale": (
        {"measurements.y.sigma": "0.1 * (2 - x)"},
        DATA,
        "noise of y is negative at",
    ),
    "correlated-residuals": ({}, SEASONS, "are correlated in y"),
    "impossible-data": ({"unknowns.s.bounds": [1, 1]}, OUTLIER, "rules out y at 20"),
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_of_the_problem_gets_its_warning(tmp_path, code):
    changes, frame, words = FAULTS[code]
    summary = run_level(tmp_path, changes, frame).summary()
    (warning,) = summary["warnings"]
    assert warning["code"] == code
    assert words in warning["text"]
    if code == "unknown-bound":
        assert summary["static"]["mu"]["interval"][1] == 1.5


def test_noise_that_fades_is_only_a_note(tmp_path):
    result = run_level(tmp_path, frame=level_data(s=1e-6))
    assert result.summary()["static"]["s"]["interval"][0] == 0.01
    assert codes_of(result) == []
    assert any("the noise whose size is s" in remark for remark in result.verdict())


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"converged": False}, "not-converged", "did not come to rest"),
        ({"steps_matter": True, "cuts": 4}, "coarse-mesh", "The steps of 0.25 are too long"),
        ({"log_marginal_error": 2.5}, "few-particles", "Monte Carlo error of 2.5"),
        ({"repeats": 1, "searches": 8}, "few-paths", "Only one search of 8"),
        ({"effective_draws": 60}, "few-draws", "only 60 independent"),
        ({"effective_draws": None}, "", "come from a Gaussian approximation"),
        ({"method": LikelihoodMethod.UNCHECKED}, "", "could not be checked"),
    ],
)
def test_a_shortcoming_of_the_fit_is_told(estimate, changes, code, words):
    summary = summary_with(estimate, **changes)
    assert words in said(summary, code)
    assert codes(summary) == [code] * bool(code)
    assert ("Do not use" in said(summary)) == bool(code)


def test_a_study_has_the_warnings_of_the_summary(estimate, monkeypatch):
    monkeypatch.setattr("hpcva.analysis.random.summary._fewest_individuals", lambda _: 3.0)
    fit = replace(estimate.fit, method=LikelihoodMethod.UNCHECKED, log_marginal_error=2.5)
    faults = RandomStudyFit(Fitted(estimate.posterior, fit), lambda: None).faults()
    assert list(faults) == ["unchecked-likelihood", "few-particles"]


def test_few_individuals_and_negative_flows_are_warned_of(estimate):
    summary = summary_with(estimate, method=LikelihoodMethod.UNCHECKED)
    for fewest, expected in [(3.0, ["unchecked-likelihood"]), (500.0, [])]:
        likelihood = replace(summary.likelihood, fewest_individuals=fewest)
        assert codes(replace(summary, likelihood=likelihood)) == expected
    negative = replace(summary, negative_flows={"birth": "7"})
    assert "birth is below zero at 7" in said(negative, "negative-flow")


def test_a_curvature_from_starved_particles_is_not_to_be_used(estimate):
    summary = summary_with(estimate, method=LikelihoodMethod.PARTICLES, effective_draws=None)
    for survivors, expected in [(20.0, ["few-particles"]), (500.0, [])]:
        likelihood = replace(summary.likelihood, particles=20_000, survivors=survivors)
        assert codes(replace(summary, likelihood=likelihood)) == expected


@pytest.mark.parametrize(("beyond", "expected"), [(-1, []), (3, ["unknown-bound"])])
def test_the_draws_of_particles_show_a_bound_that_is_in_the_way(estimate, beyond, expected):
    draws = estimate.fit.draws.copy()
    levels = (np.arange(len(draws)) + 0.5) / len(draws)
    draws[:, 0] = stats.truncnorm.ppf(levels, -np.inf, -beyond, 10 + 0.2 * beyond, 0.2)
    point = draws.mean(axis=0)
    summary = summary_with(estimate, method=LikelihoodMethod.PARTICLES, draws=draws, estimate=point)
    assert codes(summary) == expected
    assert summary.static["mu"].interval[1] == 10
    assert summary.static["mu"].pull == (pytest.approx(beyond, abs=0.2) if expected else None)


def test_the_test_of_residuals_rarely_errs(estimate):
    def alarms(residuals):
        tests = [calibration(estimate.problem, each).series["y"] for each in residuals]
        return np.mean(
            [t.verdict == "sigma too small" or t.correlated or bool(t.wild_at) for t in tests]
        )

    white = np.random.default_rng(0).standard_normal((1000, 61))
    assert alarms(white[:, 1:]) < 0.01
    assert alarms(1.7 * white[:100, 1:]) > 0.95
    assert alarms(0.5 * white[:100, 1:] + 0.85) > 0.95
