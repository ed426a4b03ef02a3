"""Priors, against SciPy's densities and quadrature. The scale of the search changes nothing."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.api.evaluate import evaluate
from hpcva.api.experiment import input_document
from tests.examples.petab_files import problem, sbml
from tests.support import ROOT, document, fit, only_method

LOW, HIGH = 0.05, 12.0
GRID = np.geomspace(LOW, HIGH, 20_001)
# A PEtab prior's numbers, and the distribution of the parameter itself.
VERSION_2 = {
    "": ("", stats.uniform(LOW, HIGH - LOW)),
    "uniform": ("0;9", stats.uniform(0, 9)),
    "normal": ("1;2", stats.norm(1, 2)),
    "laplace": ("1;2", stats.laplace(1, 2)),
    "cauchy": ("4;0.7", stats.cauchy(4, 0.7)),
    "gamma": ("3;0.6", stats.gamma(3, scale=0.6)),
    "chisquare": ("1", stats.chi2(1)),
    "exponential": ("2", stats.expon(scale=2)),
    "rayleigh": ("1.5", stats.rayleigh(scale=1.5)),
    "log-uniform": ("0.1;10", stats.loguniform(0.1, 10)),
    "log-normal": ("0.5;0.8", stats.lognorm(0.8, scale=np.exp(0.5))),
    "log-laplace": ("0.2;0.6", stats.loglaplace(1 / 0.6, scale=np.exp(0.2))),
}
TEN = np.log(10)
VERSION_1 = {
    "uniform": VERSION_2["uniform"],
    "normal": VERSION_2["normal"],
    "laplace": VERSION_2["laplace"],
    "logNormal": VERSION_2["log-normal"],
    "logLaplace": VERSION_2["log-laplace"],
    "parameterScaleUniform": ("-1;1", stats.loguniform(0.1, 10)),
    "parameterScaleNormal": ("0.2;0.3", stats.lognorm(0.3 * TEN, scale=10**0.2)),
    "parameterScaleLaplace": ("0.2;0.3", stats.loglaplace(1 / (0.3 * TEN), scale=10**0.2)),
}


def imported(folder, version, priors, sigma):
    """A problem in which each parameter has one of the priors, and is measured once as 3."""
    names = [f"p{number}" for number in range(len(priors))]
    columns = ["objectivePriorType", "objectivePriorParameters"]
    if version == 2:
        columns = ["priorDistribution", "priorParameters"]
    parameter = {"parameterId": names, "estimate": 1, "nominalValue": 2.5}
    parameter |= {"lowerBound": LOW, "upperBound": HIGH}
    parameter |= dict(zip(columns, [list(priors), [n for n, _ in priors.values()]], strict=True))
    if version == 1:
        parameter["parameterScale"] = "log10"
    series = [f"y_{name}" for name in names]
    source = problem(
        folder,
        sbml(parameters=dict.fromkeys(names, 1)),
        version=version,
        parameter=parameter,
        observable={"observableId": series, "observableFormula": names, "noiseFormula": sigma},
        measurement={"observableId": series, "time": 1, "measurement": 3},
    )
    return hpcva.import_petab(source, folder / "in.toml"), names


def searched(names, log):
    return {f"unknowns.{name}.log": log for name in names} | {"anneal.paths": 2}


def log_objective(kind, law, values):
    """Of the prior's density as PEtab maximises it, scaled to the bounds."""
    on_scale = np.log(values * TEN) if kind.startswith("parameterScale") else 0
    return law.logpdf(values) + on_scale - np.log(law.cdf(HIGH) - law.cdf(LOW))


def posterior_cdf(law, sigma):
    mass = np.cumsum(law.pdf(GRID) * stats.norm.pdf(3, GRID, sigma) * GRID)
    return lambda values: np.interp(values, GRID, mass / mass[-1])


@pytest.mark.parametrize(
    ("version", "log", "solver"),
    [(1, True, "banded"), (1, False, "ipopt"), (2, True, "ipopt"), (2, False, "banded")],
)
def test_the_estimate_and_the_objective_are_petabs(tmp_path, version, log, solver):
    priors = VERSION_1 if version == 1 else VERSION_2
    path, names = imported(tmp_path, version, priors, sigma=1)
    changes = searched(names, log) | {"anneal.solver": solver, "anneal.starts": "varied"}
    found = hpcva.run(hpcva.load(path, changes), tmp_path).summary()["static"]
    total = 0.0
    for name, (kind, (_, law)) in zip(names, priors.items(), strict=True):
        best = GRID[np.argmax(log_objective(kind, law, GRID) + stats.norm.logpdf(3, GRID))]
        assert found[name]["estimate"] == pytest.approx(best, abs=0.02), kind
        total -= log_objective(kind, law, 2.5)
    assert evaluate("in", input_document(path, changes)).priors == pytest.approx(total)


@pytest.mark.parametrize(
    ("version", "kinds", "log"),
    [
        (2, ["", "normal", "log-normal"], True),
        (2, ["log-uniform", "gamma", "log-laplace"], False),
        (1, ["parameterScaleUniform", "parameterScaleNormal", "laplace"], False),
    ],
)
def test_weighed_draws_follow_the_posterior(tmp_path, version, kinds, log):
    priors = {kind: (VERSION_1 if version == 1 else VERSION_2)[kind] for kind in kinds}
    path, names = imported(tmp_path, version, priors, sigma=3)
    result = hpcva.run(hpcva.load(path, searched(names, log)), tmp_path)
    draws = result.sample(100)
    assert result.summary()["draws"]["method"] == "weighed"
    for name, (kind, (_, law)) in zip(names, priors.items(), strict=True):
        assert stats.kstest(draws[name].values.ravel(), posterior_cdf(law, 3)).pvalue > 0.01, kind


@pytest.mark.parametrize("log", [False, True])
def test_perturbed_draws_follow_a_prior_of_which_the_data_say_nothing(tmp_path, monkeypatch, log):
    only_method(monkeypatch, "perturbed")
    path, names = imported(tmp_path, 2, VERSION_2, sigma=1e4)
    result = hpcva.run(hpcva.load(path, searched(names, log)), tmp_path)
    static, draws = result.summary()["static"], result.sample(60)
    for name, (kind, (_, law)) in zip(names, VERSION_2.items(), strict=True):
        if kind in ("normal", "laplace", "cauchy", "gamma", "rayleigh", "log-normal"):
            shares = posterior_cdf(law, 1e4)(static[name]["interval"])
            assert shares == pytest.approx([0.025, 0.975], abs=1e-3), kind
        found = stats.kstest(draws[name].values.ravel(), posterior_cdf(law, 1e4))
        assert found.pvalue > 0.002, kind


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        ("v1_uniform", "banded"),
        ("v2_uniform", "ipopt"),
        ("v2_normal", "banded"),
        ("v2_lognormal", "ipopt"),
    ],
)
def test_a_parameter_that_no_data_inform_follows_its_petab_prior(tmp_path, case, solver):
    folder = ROOT / "tests/silent/petab-priors"
    path = hpcva.import_petab(folder / case / "problem.yaml", tmp_path / "in.toml")
    result = hpcva.run(hpcva.load(path, {"anneal.solver": solver, "anneal.paths": 1}), tmp_path)
    draws = result.sample(200)["p"].values.ravel()
    known = json.loads((folder / "quantiles.json").read_text())[case]
    below = (draws[:, None] < known).mean(axis=0)
    assert (np.abs(below - [0.025, 0.5, 0.975]) <= [0.02, 0.06, 0.02]).all()


CONSTANT = {
    "model": {"equations": {"x": "0"}, "parameters": {"u": 1}},
    "time": {"start": 0, "stop": 1},
    "states": {"x": {"initial": 0}},
    "unknowns": {"u": {"bounds": [LOW, HIGH], "log": True, "prior": {"mean": -2, "sigma": 2}}},
    "measurements": {"y": {"of": "u", "sigma": 1.5}},
}
ONE_VALUE = pd.DataFrame({"t": [1], "y": [3]})


def test_perturbed_draws_of_a_linear_model_are_exact_on_a_log_scale_too(tmp_path, monkeypatch):
    only_method(monkeypatch, "perturbed")
    draws = fit(tmp_path, CONSTANT, frame=ONE_VALUE).sample(100)["u"].values.ravel()
    assert stats.kstest(draws, posterior_cdf(stats.norm(-2, 2), 1.5)).pvalue > 0.01


UNSEEN = {"measurements.y.sigma": 1e3, "unknowns.u.prior": {"mean": 6, "sigma": 2}}


def test_perturbed_draws_of_a_pooled_mean_follow_its_prior(tmp_path, monkeypatch):
    only_method(monkeypatch, "perturbed")
    pooled = {"groups.by": "g", "unknowns.u.spread": 0.05, "anneal.paths": 1}
    frame = pd.DataFrame({"g": list("abcd"), "t": 1, "y": 3})
    draws = fit(tmp_path, CONSTANT, UNSEEN | pooled, frame).sample(60)["u.mean"].values.ravel()
    assert stats.kstest(draws, stats.norm(6, 2).cdf).pvalue > 0.01
    assert draws.std() == pytest.approx(2, rel=0.2)


def test_draws_of_a_path_on_a_log_scale_follow_a_prior_of_its_value(tmp_path):
    level = {"unknowns.u": {"varying": True, "slope": 1e-3}, "unknowns.u.prior.sigma": 300}
    result = fit(tmp_path, CONSTANT, UNSEEN | level | {"anneal.paths": 1}, ONE_VALUE)
    result.sample(60)
    first = result.draws(paths=True)["u"].values[..., 0].ravel()
    assert stats.kstest(first, stats.uniform(LOW, HIGH - LOW).cdf).pvalue > 0.01


def test_draws_stay_exact_where_priors_are_flat_in_the_value_over_many_decades(tmp_path):
    flat = {"bounds": [1e-6, 10], "log": True, "prior": {"family": "uniform"}}
    source = CONSTANT | {
        "unknowns": dict.fromkeys("uvw", flat),
        "measurements": {"y": {"of": "u + v + w", "sigma": 1e4}},
    }
    result = fit(tmp_path, source, {"anneal.paths": 1}, ONE_VALUE)
    draws = result.sample(60)["u"].values.ravel()
    assert result.summary()["draws"]["method"] == "weighed"
    assert stats.kstest(draws, stats.uniform(0, 10).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": {"family": "gamma", "shape": 2}}, "prior.scale: is missing"),
        ({"prior": {"family": "rayleigh", "scale": 1}, "bounds": [-1, 1]}, "cannot be negative"),
        ({"prior": {"family": "log-uniform"}, "bounds": [0, 1]}, "must be above zero"),
        ({"prior": {"family": "uniform"}, "varying": True}, "a path has no uniform prior"),
        ({"prior": {"mean": 1, "sigma": 1, "density": "value"}}, "density: unknown key"),
    ],
)
def test_a_prior_that_does_not_suit_is_refused(changes, message):
    source = CONSTANT | {"unknowns": {"u": {"bounds": [1, 2]} | changes}}
    with pytest.raises(hpcva.InputError, match=message):
        evaluate("constant", document(source, {}), ONE_VALUE)
