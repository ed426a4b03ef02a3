"""What a fit of many labels does to stay linear, against the exact ways of a small one."""

from dataclasses import replace

import numpy as np
import pytest

from hpcva.analysis.unknowns import static_correlations
from hpcva.inference.checks.model_error.linearised import LinearisedFit
from hpcva.inference.checks.model_error.verdict import model_test
from hpcva.inference.identifiability import tradeoffs
from hpcva.inference.laplace import Laplace
from hpcva.posterior import square_root_factor
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.step_check import StepCheck
from hpcva.problem.model import Model
from hpcva.search.anneal import Annealer
from tests.support import inputs

TOWNS = {
    "time": {"start": 0, "stop": 40, "step": 2},
    "model": {
        "indices": {"i": {"count": 8, "cyclic": True}},
        "equations": {"S[i]": "-force[i]", "I[i]": "force[i] - I[i] / 5"},
        "definitions": {"force[i]": "beta[i] * S[i] * (I[i] + c * (I[i - 1] + I[i + 1])) / 1e4"},
    },
    "states": {"S[i]": {"initial": 1e4}, "I[i]": {"initial": "30 + 20 * sin(i)"}},
    "unknowns": {"beta[i]": {"bounds": [0.1, 1]}, "c": {"bounds": [0, 0.5]}},
    "measurements": {"y[i]": {"of": "I[i]", "sigma": 20}},
    "twin": {"every": 2, "truth": {"beta[i]": "0.4 + 0.1 * cos(3 * i)", "c": 0.1}},
}


def about_the_truth(changes=None, adapt=lambda problem: problem):
    read = inputs(TOWNS, changes or {})
    posterior = Shooting.of(adapt(read.problem))
    return Laplace(posterior, posterior.simulate(read.truth).z)


@pytest.fixture
def local(monkeypatch):
    monkeypatch.setattr(Model, "is_local", True)


def test_a_fit_that_the_data_determine_is_factorised_once(local, monkeypatch):
    calls = []
    factorise = square_root_factor.factorise
    monkeypatch.setattr(
        square_root_factor, "factorise", lambda *given: calls.append(0) or factorise(*given)
    )
    laplace = about_the_truth()
    assert laplace.determined[laplace.layout.static].all()
    assert laplace.bands and not tradeoffs(laplace) and len(list(laplace.correlations())) == 9
    assert len(calls) == 1


def test_the_adjoint_gives_the_residuals_of_the_augmented_system(monkeypatch):
    about = about_the_truth()
    laplace = Laplace(Posterior.collocation(inputs(TOWNS, {}).problem, 2.0**20), about.z)
    defects = laplace.at.residuals[8]
    exact = LinearisedFit(laplace, defects)
    monkeypatch.setattr(type(laplace.problem), "is_local", True)
    adjoint = LinearisedFit(laplace, defects)
    random = np.random.default_rng(0)
    changes = random.normal(size=(len(exact.points), 20))
    kicks = random.normal(size=(20, 16, 3))
    for apply in (
        lambda fit: fit.residuals_of_data(changes),
        lambda fit: fit.residuals_of_kicks(kicks),
        lambda fit: fit.projection.influences(laplace.layout.static),
    ):
        for part in (lambda values: values[exact.points], exact.by_kicks):
            expected = part(apply(exact))
            tolerance = 1e-5 * np.abs(expected).max()
            np.testing.assert_allclose(part(apply(adjoint)), expected, atol=tolerance)


@pytest.mark.parametrize("swing", [0, 0.3])
def test_a_local_models_equations_are_tested(local, swing):
    """The data are of towns whose recovery swings with time, which the model does not know."""
    swinging = {"model.equations.I[i]": f"force[i] - I[i] / 5 * (1 + {swing} * sin(t / 4))"}
    data = inputs(TOWNS, swinging).problem.observations
    problem = replace(inputs(TOWNS).problem, observations=data)
    rung = next(rung for rung in Annealer(problem).climb(0, lambda: None) if rung.ended)
    laplace = Laplace.at_rung(problem, rung)
    check = StepCheck(laplace.layout, laplace.z, laplace.model_precision)
    test = model_test(laplace, check.true_defects(laplace.at))
    assert laplace.posterior.model_holds_exactly
    assert test.untested is None and test.failed == bool(swing)


def test_sigmas_that_share_directions_give_the_intervals_of_those_that_do_not(monkeypatch):
    changes = {"measurements.y[i].sigma": "estimate", "twin.noise.y[i].sigma": 20}

    def at_true_sigmas(problem):
        return problem.with_variances(np.full(8, 20.0))

    apart = about_the_truth(changes, at_true_sigmas)
    assert len(apart.hyperparameters.moves) == 8
    monkeypatch.setattr("hpcva.inference.directions._AFFORDABLE", 0)
    shared = Laplace(apart.posterior, apart.z)
    assert len(shared.hyperparameters.moves) == 4
    np.testing.assert_allclose(shared.hyperparameters.sd, apart.hyperparameters.sd, rtol=0.03)
    static = apart.layout.static
    np.testing.assert_allclose(shared.intervals.up[static], apart.intervals.up[static], rtol=0.05)


def test_many_unknowns_keep_their_strongest_correlations(monkeypatch):
    laplace = about_the_truth()
    every = static_correlations(laplace.problem, laplace.correlations())
    monkeypatch.setattr("hpcva.analysis.unknowns._MOST_LISTED", 5)
    monkeypatch.setattr("hpcva.analysis.unknowns._STRONGEST", 2)
    for label, kept in static_correlations(laplace.problem, laplace.correlations()).items():
        assert kept == dict(sorted(every[label].items(), key=lambda item: -abs(item[1]))[:3])


def test_each_town_has_its_own_tradeoff(local):
    changes = {
        "unknowns.a[i]": {"bounds": [0.1, 4]},
        "unknowns.b[i]": {"bounds": [0.1, 4]},
        "measurements.y[i].of": "a[i] * b[i] * I[i]",
        "twin.truth.a[i]": 2,
        "twin.truth.b[i]": 0.5,
    }
    found = [tradeoff.static for tradeoff in tradeoffs(about_the_truth(changes))]
    assert found == [pytest.approx({f"a[{i}]": 1, f"b[{i}]": -1 / 4}) for i in range(8)]
