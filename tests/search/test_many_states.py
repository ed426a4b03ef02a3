"""Direct fits of models with many states: tangents, adjoints, and which paths use them."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares

from hpcva.posterior import shooting
from hpcva.posterior.forms import Form
from hpcva.posterior.shooting import Shooting
from hpcva.search.anneal import Annealer
from hpcva.search.shooting import fits_quickly
from hpcva.search.starts import recipe_of
from hpcva.search.tuning import StartKind
from hpcva.simulate.flow import StepFlow
from hpcva.simulate.layout import Layout
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.simulate.steps import Steps
from hpcva.simulate.sweeps import Sweep
from hpcva.solvers.protocol import Status, no_tick
from tests.support import inputs

COUNT = 34  # of states and of unknowns, which is more than one bundle of directions
TIMES = np.array([0.5, 1, 2])
MIXING = {
    "time": {"start": 0, "stop": 2, "step": 0.5},
    "model": {
        "indices": {"i": {"count": COUNT}, "j": "i"},
        "equations": {"x[i]": f"sum(j, x[j]) / {COUNT} - k[i] * x[i]"},
    },
    "states": {"x[i]": {"initial": 1}},
    "unknowns": {"k[i]": {"bounds": [0.1, 5]}},
    "measurements": {"y[i]": {"of": "x[i]", "sigma": 0.01}},
    "twin": {"times": TIMES.tolist(), "truth": {"k[i]": 1.5, "k[3]": 4, "k[7]": 0.3}},
}


@pytest.fixture(scope="module")
def twin():
    return inputs(MIXING)


def matrix(rates):
    return 1 / COUNT - np.diag(rates)


def test_the_steps_jacobians_are_the_exponential(twin):
    layout = Layout(twin.problem)
    found = StepFlow(Steps(layout, 2)).jacobians(1e-8, 1000)(twin.truth)
    known = expm(matrix(twin.truth[layout.static]) / 2)
    np.testing.assert_allclose(found[:, :, :COUNT], [known] * 4, atol=1e-7)


def test_tangents_choose_their_own_steps_where_the_states_stand_still():
    still = {
        "time": {"start": 0, "stop": 9, "step": 4.5},
        "model": {"equations": {"x": "y", "y": "u - x"}},
        "states": {"*": {"initial": 0, "bounds": [-9, 9]}},
        "unknowns": {"u": {"bounds": [-1, 1]}},
        "measurements": {"x": {"sigma": 1}},
        "twin": {"times": [9], "truth": {"u": 0}},
    }
    read = inputs(still)
    layout = Layout(read.problem)
    sweep = Sweep(layout, Simulator(layout), layout.deciding)
    found = sweep(read.truth, Accuracy(1e-8, 1000), checked=True).states[-2:, 0]
    np.testing.assert_allclose(found, [1 - np.cos(9), np.sin(9)], atol=1e-5)
    with pytest.raises(FloatingPointError):
        sweep(read.truth, Accuracy(1e-8, 2), checked=True)


def test_a_dense_model_climbs_no_ladder_unless_its_start_is_unknown(twin):
    def kinds(problem):
        return {recipe_of(problem, path).kind for path in range(20)}

    assert kinds(twin.problem) == {StartKind.DIRECT}
    assert fits_quickly(Layout(twin.problem))
    unknown = {"states": {"x[i]": {"bounds": [0, 3], "initial": [0, 2]}}}
    unknown["twin"] = MIXING["twin"] | {"initial": {"x[i]": 1}}
    assert StartKind.AT_DATA in kinds(inputs(MIXING | unknown).problem)


@pytest.mark.parametrize("by_adjoints", [False, True])
def test_a_path_ends_at_the_minimum_that_scipy_finds(twin, monkeypatch, by_adjoints):
    if by_adjoints:
        monkeypatch.setattr(shooting, "_MOST_ENTRIES", 0)
        monkeypatch.setattr(Shooting, "jacobian", None)
    data = twin.problem.observations.value.reshape(COUNT, -1)

    def residuals(rates):
        states = [expm(matrix(rates) * time).sum(axis=1) for time in TIMES]
        return (np.transpose(states) - data).ravel() / 0.01

    known = least_squares(residuals, np.ones(COUNT))
    annealer = Annealer(twin.problem)
    rung = next(annealer.climb(0, no_tick))
    assert (rung.form, rung.status) == (Form.SHOOTING, Status.CONVERGED)
    assert rung.action == pytest.approx(known.cost, abs=1e-3)
    np.testing.assert_allclose(rung.z[annealer.layout.static], known.x, rtol=1e-3)
