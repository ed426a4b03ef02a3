"""Varied starts, the open ladder and the finish, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray
from families.counts import recovered
from families.first import FIRST
from families.later import LATER
from families.trial import tried

import hpcva
from hpcva.problem.mesh import SCHEMES
from hpcva.search.anneal import Annealer
from tests.support import (
    SIR,
    assert_matches,
    codes_in,
    fit,
    inputs,
    least_squares,
    noisy,
    run,
)

TIMES = np.arange(1.0, 9)
DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 8, "step": 1},
    "states": {"x": {"bounds": [0, 20], "initial": 10}},
    "unknowns": {"k": {"bounds": [0, 5]}},
    "measurements": {"x": {"sigma": 0.001}},
}
OPEN = {"anneal": {"beta_max": False, "paths": 4}}


@pytest.mark.parametrize(
    "name", ["seir_late", "viral_load", "chain", "enzyme", "saturable", "competition", "roessler"]
)
def test_the_battery_in_short(name):
    trial = tried(name, (FIRST | LATER)[name], 0, {"solver": "banded", "paths": 5})
    assert trial.right, trial


@pytest.mark.parametrize("case", ["sparse-counts", "late-data"])
def test_the_trapped_epidemics_are_found_in_other_noise(case):
    assert recovered(case, 1, {"solver": "banded", "paths": 5})


def test_a_path_depends_on_its_index_alone_and_has_a_result_at_every_rung(tmp_path):
    few, more = (run(tmp_path / str(n), OPEN | {"anneal.paths": n}).dataset for n in (4, 6))
    xarray.testing.assert_equal(*(d.drop_vars("seconds") for d in (few, more.isel(path=slice(4)))))
    assert np.isfinite(more.action).all()
    assert len(set(more.stiffness.values[:, 0])) > 3
    assert more.finished.isel(beta=-1).all()


@pytest.mark.parametrize("path", range(4))
def test_a_path_resumes_exactly_from_any_rung(path):
    annealer = Annealer(inputs(SIR, OPEN | {"time.step": 2, "twin.every": 2}).problem)
    whole = list(annealer.climb(path, lambda: None))
    for index in range(1, 40, 3):
        again = next(annealer.climb(path, lambda: None, whole[:index]))
        assert (again.action, again.z.tolist()) == (whole[index].action, whole[index].z.tolist())


def test_removing_beta_max_extends_a_store(tmp_path):
    run(tmp_path / "a", OPEN | {"anneal.beta_max": 12})
    longer, fresh = (run(tmp_path / name, OPEN).dataset.drop_vars("seconds") for name in "ab")
    xarray.testing.assert_equal(longer, fresh)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("beta_max", [False, 30])
def test_a_coarse_mesh_is_finished_on_the_exact_model(tmp_path, scheme, beta_max):
    frame = pd.DataFrame({"t": TIMES, "x": noisy(10 * np.exp(-1.5 * TIMES), 0.001)})
    changes = {"anneal": {"scheme": scheme, "beta_max": beta_max, "paths": 1}}
    result = fit(tmp_path, DECAY, changes, frame)
    known = least_squares(lambda k: 10 * np.exp(-k * TIMES), frame.x, 0.001, [1.5])
    summary = assert_matches(result, ["k"], known)
    assert codes_in(summary) == []


@pytest.mark.parametrize("scheme", ["trapezoid", "radau"])
def test_so_is_one_with_an_unknown_that_varies(tmp_path, scheme):
    """No direct fit can serve here. The source is all but held to a constant."""

    def model(k, source):
        return source / k + (10 - source / k) * np.exp(-k * TIMES)

    frame = pd.DataFrame({"t": TIMES, "x": noisy(model(1.5, 3), 0.001)})
    changes = {
        "model.equations.x": "source - k * x",
        "unknowns.source": {"bounds": [0, 10], "varying": True, "slope": 1e-6},
        "anneal.scheme": scheme,
    }
    result = fit(tmp_path, DECAY, changes, frame)
    estimates, sds = least_squares(model, frame.x, 0.001, [1.5, 3])
    summary = assert_matches(result, ["k"], (estimates[:1], sds[:1]))
    assert summary["integrated"]
    assert result.profile(["k"])["k"]["interval"] == pytest.approx(
        [estimates[0] + side * sds[0] for side in (-1.96, 1.96)], abs=sds[0] / 10
    )


def test_so_are_totals_over_one_long_step(tmp_path):
    def model(k):
        return 10 * np.exp(-k * TIMES) * np.expm1(k) / k

    frame = pd.DataFrame({"t": TIMES, "x": noisy(model(1.5), 0.001)})
    result = fit(tmp_path, DECAY, {"measurements.x.over": 1}, frame)
    assert_matches(result, ["k"], least_squares(model, frame.x, 0.001, [1.5]))
    assert result.dataset.state.values.tolist() == ["x"]


def test_a_seed_beyond_any_ladder_is_fitted_beside_an_unknown_that_varies(tmp_path):
    times = np.arange(36.0, 53)

    def model(k):
        return 1e12 / (1 + (1e12 - 1) * np.exp(-k * times))

    frame = pd.DataFrame({"t": times, "x": noisy(model(0.6), 1e10), "y": 1.0})
    changes = {
        "model.equations": {"x": "k * x * (1 - x / 1e12)", "y": "source - y"},
        "time.stop": 52,
        "states.x": {"bounds": [0, 2e12], "initial": 1},
        "unknowns.source": {"bounds": [0, 3], "varying": True, "slope": 1},
        "measurements": {"x": {"sigma": 1e10}, "y": {"sigma": 0.1}},
    }
    result = fit(tmp_path, DECAY, changes, frame)
    assert_matches(result, ["k"], least_squares(model, frame.x, 1e10, [0.6]))


@pytest.mark.parametrize(("unit", "looser"), [(1, 1), (1, 1e3), (1e-9, 10), (1e7, 1)])
def test_units_and_loose_bounds_leave_the_answer_alone(tmp_path, unit, looser):
    """Growth through nine decades, of which the data see the last three."""
    times = np.arange(12.0, 25)

    def model(k, top):
        return top / (1 + (top * 1e9 - 1) * np.exp(-k * times))

    data = noisy(model(1.1, 0.8), 0.01)
    changes = {
        "model.equations.x": f"k * x * (1 - x / (top * {unit}))",
        "time": {"stop": 24, "step": 0.25},
        "states.x": {"bounds": [0, 2 * unit * looser], "initial": 1e-9 * unit},
        "unknowns": {"k": {"bounds": [0, 3 * looser**0.4]}, "top": {"bounds": [0.1, 2 * looser]}},
        "measurements.x.sigma": 0.01 * unit,
        "anneal.paths": 5,
    }
    result = fit(tmp_path, DECAY, changes, pd.DataFrame({"t": times, "x": data * unit}))
    summary = assert_matches(result, ["k", "top"], least_squares(model, data, 0.01, [1.1, 0.8]))
    assert codes_in(summary) == []


def test_a_quarter_of_the_paths_find_the_lowest_minimum_of_a_chaotic_ring(tmp_path, public_data):
    changes = {"anneal": {"paths": 20, "solver": "banded"}}
    lowest = hpcva.run(hpcva.load(public_data / "minaone/ring2.toml", changes), tmp_path).summary()
    assert lowest["action"] == pytest.approx(323.7, abs=0.1)
    assert lowest["minima"][0]["paths"] >= 5


def test_a_direct_fit_of_many_states_has_the_right_sd(tmp_path):
    """What flows out of x passes down a chain that nothing measures."""
    chain = {"y0": "k * x - y0"} | {f"y{i}": f"k * y{i - 1} - y{i}" for i in range(1, 89)}
    changes = {
        "model.equations": chain,
        "states": {name: {"bounds": [0, 20], "initial": 0.1} for name in chain},
        "measurements.x.sigma": 0.05,
        "anneal.paths": 1,
    }
    frame = pd.DataFrame({"t": TIMES, "x": noisy(10 * np.exp(-0.5 * TIMES), 0.05)})
    known = least_squares(lambda k: 10 * np.exp(-k * TIMES), frame.x, 0.05, [0.5])
    assert_matches(fit(tmp_path, DECAY, changes, frame), ["k"], known)
