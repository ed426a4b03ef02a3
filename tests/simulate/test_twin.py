"""The built-in model and twin data, against the figures that the paper's equations give."""

import pickle

import numpy as np
import pytest
from sympy.core.cache import clear_cache

from hpcva.campaigns.campaign import PickledProblem
from tests.support import INPUTS, SIR, inputs, observed, truth


@pytest.mark.parametrize(
    ("initial", "peak", "day", "dead"),
    [
        ({}, 2.26e6, 33, 14_972),
        ({"S": 8_999_999, "As": 1, "Sym": 0, "Sys": 0, "Sym_det": 0}, 1.27e6, 53, 13_284),
    ],
)
def test_the_covid_epidemic_is_the_published_one(initial, peak, day, dead):
    read = inputs(INPUTS / "exp_i.toml", {"twin.initial": initial})
    states = dict(zip(read.problem.model.states, truth(read).states.T, strict=True))
    assert len(states) == 21
    assert (states["E"].max(), states["E"].argmax()) == (pytest.approx(peak, rel=3e-3), day)
    assert states["D"][-1] == pytest.approx(dead, abs=1)
    np.testing.assert_allclose(truth(read).states.sum(axis=1), 9e6, rtol=1e-11)


def test_noise_follows_the_papers_recipe_and_its_shift_is_the_offsets_truth():
    read = inputs(INPUTS / "exp_iii.toml")
    recovered = truth(read).states[:, -2]
    noisy = recovered + np.random.default_rng(0).normal(0, recovered.mean() / 100, 101)
    np.testing.assert_allclose(observed(read)[:, 3], noisy + abs(noisy.min()), atol=1e-6)
    np.testing.assert_array_equal(observed(read)[:, 4], truth(read).states[:, -1])
    assert truth(read).static.tolist() == [0.6, 0.07, pytest.approx(abs(noisy.min()))]


@pytest.mark.parametrize("over", [0.5, 1, 7])
def test_a_count_over_a_period_is_the_change_in_its_running_total(over):
    read = inputs(SIR, {"measurements.new": {"of": "infection", "over": over, "sigma": 1}})
    counts = read.problem.observations.of_series(1).value
    rows = np.round(2 * read.problem.observations.of_series(1).time).astype(int)
    susceptible = truth(read).states[:, 0]
    exact = susceptible[rows - round(2 * over)] - susceptible[rows]
    np.testing.assert_allclose(counts, exact, atol=1e-3 * exact.max())


@pytest.mark.parametrize("rate", ["k", "k * delay(I, 3, 2)"])
def test_what_is_sent_to_the_estimator_does_not_depend_on_the_truth(rate):
    """Two twins that differ in a state that no measurement sees send the very same bytes."""
    hidden = {"model.equations.Z": rate, "unknowns.k.bounds": [0, 9]}
    sent = []
    for k in (0, 5):
        clear_cache()  # It decides which equal symbols are one object, which a pickle shows.
        read = inputs(SIR, hidden | {"twin.truth.k": 0, "twin.initial.Z": k * 1e-30})
        assert truth(read).states[0, read.problem.model.states.index("Z")] == k * 1e-30
        sent.append(pickle.dumps(PickledProblem.of(read.problem)))
    assert sent[0] == sent[1]
    assert b"truth" not in sent[0]


def test_a_row_at_rest_has_no_age_and_is_complete():
    source = {
        "model": {"equations": {"x": "k * (10 - x)"}},
        "time": {"start": 0, "stop": 3, "step": 1},
        "states": {"x": {"bounds": [0, 20], "initial": 10}},
        "unknowns": {"k": {"bounds": [0.1, 1]}},
        "measurements": {"y": {"of": "x", "steady": True, "sigma": 1}},
        "twin": {"truth": {"k": 0.5}},
    }
    with np.errstate(all="raise", under="ignore"):
        rows = inputs(source).problem.observations
    assert rows.share.tolist() == [1]
    assert rows.value == pytest.approx([10])
