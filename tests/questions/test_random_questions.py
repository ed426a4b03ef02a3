"""Questions of random models, against the laws of linear processes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpcva
from hpcva.kernels.coupling import coupled
from hpcva.kernels.graph import Graph
from hpcva.kernels.particles import Draws, ParticleProgram, Stream
from tests.questions.support import changing
from tests.questions.test_predictions import assert_near
from tests.support import fit

LAWS = {
    "binomial": (lambda d, x, p: d.binomial(x, p), lambda x, p: stats.binom(x, p)),
    "poisson": (lambda d, x, p: d.poisson(x * p), lambda x, p: stats.poisson(x * p)),
    "gamma": (lambda d, x, p: d.gamma(x * p), lambda x, p: stats.gamma(x * p)),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("sizes", "factor"), [((40, 25), 2.0), ((25, 40), 1.5), ((30, 30), 1.0)])
def test_coupled_copies_keep_their_own_laws_and_share_what_they_can(law, sizes, factor):
    draw, distribution = LAWS[law]
    graph = Graph()
    x, switch = graph.input("variable"), graph.input("variable")
    outputs = [draw(Draws(graph), x, 0.3 * (1 + switch * (factor - 1)))]
    states = np.repeat(np.array(sizes, dtype=float)[:, None], 40_000, axis=1)
    program = ParticleProgram(coupled(outputs, 1, 0), 2)
    program(states, np.zeros((1, 1)), np.zeros((1, 0)), Stream(np.random.default_rng(0)))
    for copy, size, chance in zip(states, sizes, (0.3, 0.3 * factor), strict=True):
        assert copy.mean() == pytest.approx(distribution(size, chance).mean(), rel=0.01)
        assert copy.var() == pytest.approx(distribution(size, chance).var(), rel=0.04)
    assert np.corrcoef(states)[0, 1] > 0.35
    assert (factor != 1) or (states[0] == states[1]).all()


DEATHS = {
    "model": {"demographic": True, "flows": {"death": {"from": "x", "rate": "k * x"}}},
    "time": {"start": 0, "stop": 4, "step": 1},
    "states": {"x": {"initial": 400}},
    "unknowns": {"k": {"bounds": [0.1999, 0.2001]}},
    "measurements": {"x": {"sigma": 3}},
}


@pytest.fixture(scope="module")
def deaths(tmp_path_factory):
    """The data run well below the mean, which would end at 180."""
    frame = pd.DataFrame({"t": [1, 2, 3, 4], "x": [321, 256, 204, 160]})
    return fit(tmp_path_factory.mktemp("deaths"), DEATHS, frame=frame)


def test_a_counterfactual_spares_some_of_those_who_really_died(deaths):
    scenarios = {
        "same": changing((2, None, "scale", "k", 1)),
        "none": changing((0, None, "set", "k", 0)),
        "ahead": changing((4, None, "scale", "k", 0.5)),
        "more": {"events": {"arrive": {"at": 3, "add": {"x": 100}}}},
    }
    outcomes = {"last": "final(x)", "died": "total(death)"}
    found = deaths.predict({"until": 8, "scenarios": scenarios, "outcomes": outcomes})
    draws = found.draws()
    value, change = (draws[key].sel(outcome="last") for key in ("value", "change"))
    assert value.sel(scenario="baseline").mean() == pytest.approx(161 * np.exp(-0.8), abs=1.5)
    assert not draws.change.sel(scenario="same").any()
    assert (value.sel(scenario="none") == 400).all()
    assert_near(found.summary["ahead"]["last"], stats.binom(161, np.exp(-0.4)))
    assert change.sel(scenario="ahead").min() > 0
    assert change.sel(scenario="ahead").mean() == pytest.approx(161 * 0.221, abs=1)
    assert change.sel(scenario="more").mean() == pytest.approx(100 * np.exp(-1), abs=1)
    assert (draws.value.sum("outcome").sel(scenario="more") == 500).all()


@pytest.mark.parametrize("model", [{}, {"model.euler": 1}])
def test_a_file_of_inputs_acts_on_the_scenario_alone(tmp_path, model):
    changes = model | {
        "model.inputs": ["u"],
        "model.held": ["u"],
        "model.flows.death.rate": "u * k * x",
    }
    frame = pd.DataFrame({"t": range(5), "x": [None, 321, 256, 204, 160], "u": 1})
    (tmp_path / "none.csv").write_text("t,u\n2,0\n")
    scenarios = {"file": {"data": str(tmp_path / "none.csv")}}
    found = fit(tmp_path, DEATHS, changes, frame).predict(
        {"until": 6, "precision": 0.2, "scenarios": scenarios, "outcomes": {"last": "final(x)"}}
    )
    last = found.summary["file"]["last"]
    assert last["median"] == pytest.approx(256, abs=3)
    assert last["change"]["median"] == pytest.approx(256 - 161 * np.exp(-0.4), abs=4)


def test_no_scenario_cuts_eulers_steps(tmp_path):
    model = {"demographic": True, "euler": 1, "flows": {"birth": {"to": "x", "rate": "k * x"}}}
    frame = pd.DataFrame({"t": range(1, 5), "x": 400 * 1.2 ** np.arange(1, 5)})
    events = {"nobody": {"at": 0.5, "every": 1, "count": 24, "add": {"x": 0}}}
    asked = {"until": 24, "precision": 0.2, "outcomes": {"last": "final(x)"}}
    found = fit(tmp_path, DEATHS | {"model": model}, frame=frame).predict(
        asked | {"scenarios": {"idle": {"events": events}}}
    )
    assert found.summary["idle"]["last"]["median"] == pytest.approx(400 * 1.2**24, rel=0.03)


def test_a_scenario_cannot_take_more_than_there_is(deaths):
    asked = {"until": 6, "precision": 0.2, "outcomes": {"last": "final(x)"}}
    cull = {"events": {"cull": {"at": 5, "add": {"x": -500}}}}
    with pytest.raises(hpcva.InputError, match=r"cull.*would empty x below zero"):
        deaths.predict(asked | {"scenarios": {"cull": cull}})
    found = deaths.predict(asked | {"scenarios": {"back": changing((5, None, "set", "k", -1))}})
    assert "In back, the rate of death falls below zero" in found.warnings[-1]["text"]


def test_a_diffusion_has_the_same_kicks_in_each_scenario(tmp_path):
    keys = {
        "model": {"equations": {"x": "source - 0.5 * x"}, "diffusion": {"x": 1}},
        "time": {"start": 0, "stop": 10, "step": 1},
        "states": {"x": {"initial": 2, "bounds": [-50, 50]}},
        "unknowns": {"source": {"bounds": [0.999, 1.001]}},
        "measurements": {"x": {"sigma": 0.01}},
        "twin": {"truth": {"source": 1}, "noise": {"x": {"sigma": 0.01}}},
    }
    result = fit(tmp_path, keys)
    scenarios = {"more": changing((6, None, "scale", "source", 3))}
    found = result.predict({"until": 12, "scenarios": scenarios, "outcomes": {"last": "final(x)"}})
    now = result.bands().sel(quantity="x").estimate[-1].item()
    ahead = stats.norm(2 + (now - 2) * np.exp(-1), np.sqrt(-np.expm1(-2)))
    assert_near(found.summary["baseline"]["last"], ahead)
    change = found.summary["more"]["last"]["change"]["interval"]
    assert change == pytest.approx([4 * -np.expm1(-3)] * 2, rel=0.005)


def test_a_plan_knows_that_only_a_late_count_shows_the_processs_noise(deaths):
    options = {"count": {"of": "x", "sigma": 2, "times": [4, 5, 6, 7]}}
    targets = {"last": {"of": "final(x)"}}
    found = deaths.plan({"until": 8, "budget": 1, "targets": targets, "options": options}).summary
    assert found["chosen"] == [{"option": "count", "time": 7}]
    kept = np.exp(-0.2)
    at_seven = 161 * kept**3
    left = at_seven * kept * (1 - kept) + kept**2 / (1 / 4 + 1 / (at_seven * (1 - kept**3)))
    assert found["targets"]["last"]["sd_after"] == pytest.approx(np.sqrt(left), rel=0.06)
