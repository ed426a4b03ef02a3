"""The sparse direct fits of a local model, against the dense ones of the same small ring."""

import numpy as np
import pytest

import hpcva
from hpcva.analysis.checks import FitChecks
from hpcva.analysis.diagnosis.fit import check_linearisation
from hpcva.formats.toml.inputs import read_inputs
from hpcva.formats.toml.model import checks
from hpcva.formats.toml.syntax.document import read_document
from hpcva.inference.checks import linearisation
from hpcva.inference.laplace import Laplace
from hpcva.posterior.forms import Form
from hpcva.posterior.shooting import Shooting
from hpcva.problem.model import Model
from hpcva.search.anneal import Annealer
from hpcva.solvers.protocol import Status, no_tick
from hpcva.solvers.reduced_space import ReducedSpaceSolver
from tests.support import INPUTS, ROOT


def ring(count=5, every=4, step=False, lowest=0.1, discrete=False, seeded=False):
    towns = range(count)
    kept = (lambda x: f"{x} + ") if discrete else (lambda x: "")
    contacts = [f"I{i} + c * (I{(i - 1) % count} + I{(i + 1) % count})" for i in towns]
    document = {
        "time": {"start": 0, "stop": 80, "step": step},
        "model": {
            "discrete": discrete,
            "equations": {f"S{i}": f"{kept(f'S{i}')}-new{i}" for i in towns}
            | {f"I{i}": f"{kept(f'I{i}')}new{i} - I{i} / 4" for i in towns},
            "definitions": {f"new{i}": f"b{i} * S{i} * ({contacts[i]}) / 1e5" for i in towns},
        },
        "states": {"S*": {"initial": 1e5}, "I*": {"initial": 10}},
        "unknowns": {f"b{i}": {"bounds": [lowest, 1]} for i in towns} | {"c": {"bounds": [0, 0.3]}},
        "measurements": {f"y{i}": {"of": f"I{i} / 10", "noise": "poisson"} for i in towns},
        "twin": {"every": every, "truth": {f"b{i}": 0.36 + 0.03 * (i % 5) for i in towns}},
        "anneal": {"solver": "banded"},
    }
    document["twin"]["truth"]["c"] = 0.05
    if seeded:  # the outbreak begins with next to nothing in one town, and travels
        document["states"] |= {"I*": {"initial": 0}, "I0": {"initial": 1e-4}}
        document["time"]["stop"] = 160
    return read_inputs("ring", read_document(document)).problem


def fitted(monkeypatch, local, path, **settings):
    monkeypatch.setattr(Model, "is_local", local)
    problem = ring(**settings)
    rung = next(rung for rung in Annealer(problem).climb(path, no_tick) if rung.ended)
    assert (rung.form, rung.status) == (Form.SHOOTING, Status.CONVERGED)
    return Laplace.at_rung(problem, rung)


@pytest.mark.parametrize(
    ("path", "settings"),
    [
        pytest.param(0, {}, id="direct start"),
        pytest.param(3, {}, id="ladder"),
        pytest.param(1, {"lowest": 0.4}, id="two rates on their bounds"),
        pytest.param(0, {"discrete": True, "step": 1}, id="map"),
        pytest.param(0, {"seeded": True, "step": 1}, id="states that no penalty holds"),
    ],
)
def test_sparse_fit_has_the_dense_fits_estimates_and_sds(monkeypatch, path, settings):
    dense = fitted(monkeypatch, False, 1, **settings)
    places = dense.layout.static
    sds = dense.sd[places]
    sparse = fitted(monkeypatch, True, path, **settings)
    assert np.abs((sparse.z - dense.z)[places] / sds).max() < 0.02
    assert sparse.sd[places] == pytest.approx(sds, rel=0.002)
    assert not list(check_linearisation(FitChecks(sparse)))


def test_steps_too_long_to_linearise_the_run_are_reported(monkeypatch):
    sparse = fitted(monkeypatch, True, 0, every=20, step=20)
    assert [finding.code for finding in check_linearisation(FitChecks(sparse))] == ["coarse-mesh"]


def test_a_response_that_bends_is_not_blamed_on_the_steps(monkeypatch):
    sparse = fitted(monkeypatch, True, 0)
    monkeypatch.setattr(linearisation, "_LENGTHS", (300, 1e-3))
    assert not list(check_linearisation(FitChecks(sparse)))
    monkeypatch.setattr(linearisation, "_LENGTHS", (300,))
    assert list(check_linearisation(FitChecks(sparse)))


def test_the_zeros_of_many_series_have_independent_residuals(monkeypatch):
    sparse = fitted(monkeypatch, True, 0, seeded=True, step=1)
    zeros = np.array(sparse.residuals)[:, :8]
    assert not np.array([each.rows.value[:8] for each in sparse.posterior.likelihoods]).any()
    assert 0.6 < zeros.std(axis=0, ddof=1).mean() < 1.4


def test_a_total_over_too_many_towns_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(checks, "MAX_HESSIAN", 20_000_000)
    towns = {"model.indices.i.count": 100}
    total = {"of": "sum(i, infection[i])", "over": 8, "noise": "poisson"}
    hpcva.load(INPUTS / "patches.toml", towns)
    with pytest.raises(hpcva.InputError, match="leave out the series total, which joins 200"):
        hpcva.load(INPUTS / "patches.toml", towns | {"measurements.total": total})


def test_only_a_large_ring_is_local():
    assert not ring(5).is_local
    assert ring(101).is_local


@pytest.mark.parametrize(
    ("changes", "rungs"),
    [({}, 15), ({"anneal.beta_step": 1}, 71), ({"model.indices.i.count": 9}, 71)],
)
def test_a_local_model_with_indices_stores_fewer_rungs(changes, rungs):
    changes = {"model.indices.i.count": 70, "time.stop": 8} | changes
    experiment = hpcva.load(ROOT / "inputs/patches.toml", changes)
    assert len(experiment._plan.design(0).problem.ladder.betas) == rungs


def test_a_fit_whose_runs_all_fail_ahead_has_not_converged(monkeypatch):
    laplace = fitted(monkeypatch, True, 0)
    start = laplace.z.copy()
    place = laplace.layout.static[0]
    start[place] += laplace.sd[place] / 4
    simulate = Shooting.simulate

    def only_from_start(posterior, z, accuracy=None):
        return simulate(posterior, z, accuracy) if z[place] == start[place] else None

    monkeypatch.setattr(Shooting, "simulate", only_from_start)
    solution = ReducedSpaceSolver(100).minimise(laplace.posterior, start, None, no_tick)
    assert solution.status is Status.STALLED


@pytest.mark.parametrize(
    "changes",
    [{"anneal.scheme": "flow"}, {"model.equations.I[i]": "E[i] - step(I[i] - 50) * I[i]"}],
    ids=["flow", "thresholds"],
)
def test_a_ring_with_integrated_steps_has_the_limit_of_dense_models(monkeypatch, changes):
    monkeypatch.setattr(checks, "MAX_HESSIAN", 20_000_000)
    with pytest.raises(hpcva.InputError, match="the problem is too large"):
        hpcva.load(INPUTS / "patches.toml", {"model.indices.i.count": 100} | changes)
