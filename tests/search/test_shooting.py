"""Direct fits: their runs and Jacobians, and a search made of them alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hpcva
from hpcva.posterior.shooting import Shooting
from hpcva.search.anneal import Annealer
from hpcva.simulate import runs
from hpcva.simulate.flow import has_sweeps
from hpcva.simulate.simulator import Accuracy
from tests.support import ROOT, fit, inputs, noisy

TIMES = np.arange(1.0, 13)
RELAXING = {
    "model": {"equations": {"x": "u - k * x", "y": "k * x - y / 2"}, "parameters": {"u": 2}},
    "time": {"start": 0, "stop": 12},
    "states": {"*": {"initial": 1}},
    "unknowns": {"k": {"bounds": [0.1, 0.9]}, "a": {"bounds": [0.5, 2], "log": True}},
    "measurements": {"z": {"of": "a * x + y", "sigma": 0.1}},
    "twin": {"times": [1, 4, 12], "truth": {"k": 0.4, "a": 1}},
}
MODELS = {
    **{
        case: (ROOT / f"tests/cases/{case}/input.toml", {})
        for case in ("groups", "later-dose", "switch-time", "initial-from-parameter")
    },
    "a rest": (RELAXING, {"steady_state.parameters.u": "a"}),
    "an event at an unknown time": (RELAXING, {"events.dose": {"at": "3 * a", "add": {"x": "y"}}}),
    "one that never comes": (RELAXING, {"events.dose": {"at": "11 + 9 * a", "add": {"x": 1}}}),
    "stages": (RELAXING, {"anneal.scheme": "radau", "states.y.initial": "a * x"}),
    "steady dosing": (
        RELAXING,
        {"events.dose": {"at": 2, "every": 3, "steady": True, "add": {"x": "a"}}},
    ),
    "a varying unknown": (
        RELAXING,
        {"unknowns.k": {"bounds": [0.1, 1], "varying": True, "slope": 0.1}},
    ),
    "a map": (RELAXING, {"model.discrete": True}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_trial_is_the_whole_run_and_has_its_jacobian(name, monkeypatch):
    problem = inputs(*MODELS[name]).problem
    posterior = Shooting.of(problem)
    exact = Accuracy(1e-12, 10_000)
    z = posterior.layout.inside(Annealer(problem).start(0), 0)

    def residuals(at, step):
        moved = z.copy()
        moved[at] += step
        return posterior.simulate(moved, exact).flat

    trial = posterior.simulate_observed(z, exact)
    np.testing.assert_allclose(trial.flat, residuals(0, 0), rtol=1e-7, atol=1e-7)
    steps = {at: 1e-5 * abs(z[at]) for at in posterior.layout.deciding}
    differences = [(residuals(at, h) - residuals(at, -h)) / (2 * h) for at, h in steps.items()]
    jacobian = posterior.jacobian(trial)
    for found, known in zip(jacobian.T, differences, strict=True):
        np.testing.assert_allclose(found, known, atol=1e-4 * np.abs(known).max())

    rounding = 1e-5 * np.abs(trial.flat) @ np.abs(jacobian)
    assert (np.abs(posterior.gradient(trial) - trial.flat @ jacobian) <= rounding).all()
    monkeypatch.setattr(runs, "sweep_is_cheaper", lambda *_: has_sweeps(problem.model))
    swept = Shooting.of(problem).jacobian(trial)
    assert (np.abs(swept - jacobian) <= 1e-5 * np.abs(jacobian).max(axis=0)).all()


@pytest.mark.parametrize(
    "anneal", [{"starts": "direct"}, {"starts": "uniform"}, {"finish": "none"}]
)
@pytest.mark.parametrize("noise", [{}, {"censored": True}])
def test_a_sigma_that_starts_far_too_small_finds_its_size(tmp_path, anneal, noise):
    data = noisy(10 * np.exp(-0.3 * TIMES), 0.2)
    source = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 12},
        "states": {"x": {"initial": 10}},
        "unknowns": {
            "k": {"bounds": [0, 5]},
            "s": {"bounds": [1e-7, 9], "log": True, "guess": 1e-6},
        },
        "measurements": {"x": {"sigma": "s", **noise}},
    }
    changes = {"anneal": {"paths": 1, **anneal}}
    found = fit(tmp_path, source, changes, pd.DataFrame({"t": TIMES, "x": data})).summary()[
        "static"
    ]
    best = optimize.minimize_scalar(
        lambda k: np.mean((10 * np.exp(-k * TIMES) - data) ** 2), bounds=(0, 1)
    )
    assert [found[name]["estimate"] for name in "ks"] == pytest.approx(
        [best.x, best.fun**0.5], rel=2e-3
    )


def test_direct_fits_alone_draw_their_ends_and_take_no_varying_unknown(tmp_path):
    result = fit(tmp_path, RELAXING, {"anneal.starts": "direct"})
    assert result.figures()["action"].axes[0].get_xlabel() == "paths, best first"
    with pytest.raises(hpcva.InputError, match="needs the anneal"):
        inputs(RELAXING, {"anneal.starts": "direct", "unknowns.k.varying": True})


def test_a_dispersion_that_is_an_unknown_does_not_stick_at_zero(tmp_path):
    days = np.arange(7.0)
    counts = np.array([313, 164, 126, 63, 50, 59, 28])
    source = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 6, "step": 1},
        "states": {"x": {"bounds": [0, 999]}},
        "unknowns": {"k": {"bounds": [0, 3]}, "a": {"bounds": [0, 10]}},
        "measurements": {"x": {"noise": "negative-binomial", "dispersion": "a"}},
    }

    def nll(logs):
        first, k, a = np.exp(logs)
        means = first * np.exp(-k * days)
        return -stats.nbinom.logpmf(counts, 1 / a, 1 / (1 + a * means)).sum()

    least = optimize.minimize(nll, np.log([300, 0.4, 0.05]), method="Nelder-Mead").fun
    result = fit(tmp_path, source, None, pd.DataFrame({"t": days, "x": counts}))
    assert result.summary()["nll"] == pytest.approx(least, abs=0.01)


def test_a_refinement_that_takes_a_run_beyond_its_bounds_says_so(tmp_path):
    """The search weighs two series alike, and keeps x below 21. The refinement discounts one."""
    source = {
        "model": {"equations": {"x": "rate"}},
        "time": {"start": 0, "stop": 12},
        "states": {"x": {"bounds": [0, 21], "initial": 0}},
        "unknowns": {"rate": {"bounds": [0, 5], "guess": 1.5}},
        "measurements": {"a": {"of": "x", "sigma": "estimate"}, "b": {"of": "x", "sigma": 0.01}},
    }
    frame = pd.DataFrame({"t": TIMES, "a": TIMES, "b": 2 * TIMES})
    result = fit(tmp_path, source, {"anneal.paths": 1}, frame)
    summary = result.summary()
    assert summary["static"]["rate"]["estimate"] == pytest.approx(2, rel=1e-3)
    assert summary["rungs"]["out_of_bounds"]
    assert not summary["converged"]
    assert {rung["status"] for rung in summary["unconverged"]} == {"out_of_bounds"}
    verdict = " ".join(result.verdict())
    assert "Do not use this result" in verdict
    assert "took a state beyond its bounds" in verdict
