"""What a run stores of the paths that a stop cuts short."""

import os
import signal

import numpy as np
import pandas
import pytest
from scipy.stats import norm

import hpcva
from hpcva.kernels import heartbeat
from hpcva.simulate.layout import Layout
from hpcva.simulate.simulator import Accuracy, Simulator
from hpcva.solvers.incumbent import IncumbentKeeper
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store

TIMES = np.arange(1.0, 13.0)
VALUES = 5 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.1, len(TIMES))


def decay(sigma=0.1, **anneal):
    keys = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 12},
        "states": {"x": {"initial": "a"}},
        "unknowns": {name: {"bounds": [0.01, 100], "log": True} for name in ("a", "k")},
        "measurements": {"y": {"of": "x", "sigma": sigma}},
        "anneal": {"paths": 1, "starts": "direct", **anneal},
    }
    return hpcva.build(keys, data=pandas.DataFrame({"t": TIMES, "y": VALUES}))


def stopped(experiment, folder, offers):
    """Run until a signal comes after so many points have been tried, and return the result."""
    remaining = iter(range(offers, -1, -1))
    offer = IncumbentKeeper.offer

    def offer_and_signal(*arguments):
        offer(*arguments)
        if next(remaining, None) == 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(hpcva.Stopped):
        patch.setattr(IncumbentKeeper, "offer", offer_and_signal)
        hpcva.run(experiment, folder)
    return hpcva.open_result(folder / "experiment.zarr")


@pytest.mark.parametrize(
    ("sigma", "anneal", "offers"),
    [
        (0.1, {}, 12),
        ("estimate", {}, 12),
        (0.1, {"starts": "uniform", "solver": "banded"}, 2),
    ],
)
def test_the_best_point_is_reported_with_its_likelihood(tmp_path, sigma, anneal, offers):
    result = stopped(decay(sigma, **anneal), tmp_path, offers)
    summary = result.summary()
    a, k = (summary["static"][name]["estimate"] for name in ("a", "k"))
    if sigma == "estimate":
        (scale,) = summary["scales"].values()
        sigma = scale["estimate"]
    nll = -norm.logpdf(VALUES, a * np.exp(-k * TIMES), sigma).sum()
    assert summary["nll"] == pytest.approx(nll, rel=1e-5)
    assert not summary["converged"]
    assert not summary["complete"]
    assert summary["static"]["k"]["sd"] is None
    assert "Do not use this result" in result.verdict()[0]
    assert [warning["code"] for warning in summary["warnings"]] == ["not-converged", "partial"]
    assert "cut short" in result.report(tmp_path / "report").read_text()


def test_a_shorter_job_loses_nothing_and_the_end_is_an_unbroken_run_s(tmp_path):
    first = stopped(decay(), tmp_path, 25).summary()["nll"]
    assert stopped(decay(), tmp_path, 1).summary()["nll"] == first
    resumed = hpcva.run(decay(), tmp_path)
    unbroken = hpcva.run(decay(), tmp_path / "unbroken")
    assert resumed.dataset.drop_vars("seconds").equals(unbroken.dataset.drop_vars("seconds"))
    assert not open_store(resumed.path).unfinished


def test_a_path_that_has_ended_is_reported_unless_another_is_lower(tmp_path):
    nll = hpcva.run(decay(), tmp_path).summary()["nll"]
    result = stopped(decay(paths=2), tmp_path, 3)
    assert Paths(open_store(result.path)).incumbents()
    assert result.summary()["converged"]
    assert result.summary()["nll"] == nll


def test_a_long_run_of_the_integrator_is_ended_by_its_listener():
    keys = {
        "model": {"equations": {"x": "1e6 * y", "y": "-1e6 * x"}},
        "time": {"start": 0, "stop": 12},
        "states": {"x": {"initial": 1}, "y": {"initial": 0}},
        "measurements": {"x": {"sigma": 1}},
    }
    data = pandas.DataFrame({"t": TIMES, "x": VALUES})
    layout = Layout(hpcva.build(keys, data=data)._plan.design(0).problem.integrated())
    beats = iter(range(2))

    def listen():
        if next(beats):
            raise KeyboardInterrupt

    with heartbeat.listening(listen), pytest.raises(KeyboardInterrupt):
        Simulator(layout)(np.ones(layout.size), Accuracy(1e-10, 10**9))
