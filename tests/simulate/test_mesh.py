"""Uneven meshes: what they hold, and the order of each scheme on them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from hpcva.posterior.posterior import Posterior
from hpcva.posterior.term import TermKind
from hpcva.problem.mesh import SCHEMES, mesh_for
from hpcva.problem.timeline import Timeline
from tests.support import SIR, assert_matches, fit, inputs, least_squares, noisy

TIMES = st.lists(
    st.floats(-1, 11) | st.floats(0, 1e-3) | st.integers(0, 100).map(lambda k: k / 10), max_size=12
)
ORDERS = {"lobatto": 4, "radau": 3, "trapezoid": 2, "simpson-hermite": 4}


@given(TIMES, TIMES, st.sampled_from([None, 0.1, 2.5]), st.sampled_from(SCHEMES))
def test_a_mesh_rises_from_start_to_stop_and_holds_every_time(samples, breaks, step, scheme):
    timeline = Timeline(0, 10, step)
    mesh = mesh_for(timeline, scheme, np.array(samples, dtype=float), np.array(breaks, dtype=float))
    assert (mesh[0], mesh[-1]) == (0, 10)
    assert 0 < np.diff(mesh).min() <= np.diff(mesh).max() <= 1.02 * (step or 0.1)
    ends = mesh[::2] if scheme == "simpson-hermite" else mesh
    for held, times in [(mesh, samples), (ends, breaks)]:
        assert all(np.abs(held - t).min() <= 2 * timeline.resolution for t in times if 0 <= t <= 10)
    if scheme == "simpson-hermite":
        np.testing.assert_allclose(mesh[1::2], (ends[:-1] + ends[1:]) / 2, atol=1e-6)


def solved(posterior, z):
    """The path that has no defect, by Newton's method on the model's residuals alone."""
    layout = posterior.layout
    free = np.setdiff1d(np.flatnonzero(layout.free), layout.static)
    for _ in range(8):
        at = posterior.linearise(z)
        terms = [term for term in at.terms if term.kind is TermKind.MODEL]
        jacobian = at.rows(terms).toarray()[:, free]
        defects = np.concatenate([at.by_term(at.terms, at.flat)[term] for term in terms], axis=None)
        z[free] -= np.linalg.lstsq(jacobian, defects)[0]
    return layout.values(z).states[-1, 0]


def logistic(start, first, last, rate=1.0):
    def growth(t, x):
        return rate * x * (1 - x) + 0.3 * np.sin(t)

    return solve_ivp(growth, (first, last), [start], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]


WHEN = 1.2345
UNKNOWN_TIME = {"unknowns.when.bounds": [0.5, 2]}
SWITCH = {"model.equations.x": "(1 + step(t - when)) * x * (1 - x) + 0.3 * sin(t)"}
EVENT = {"events.cull": {"at": "when", "set": {"x": "x**2 / 2"}}}
SWITCHED = logistic(logistic(0.1, 0, WHEN), WHEN, 3, 2.0)
CULLED = logistic(logistic(0.1, 0, WHEN) ** 2 / 2, WHEN, 3)
KINDS = {
    "smooth": ({}, logistic(0.1, 0, 3)),
    "event": (EVENT | {"parameters.when": WHEN}, CULLED),
    "switch": (SWITCH | {"parameters.when": WHEN}, SWITCHED),
    "event at an unknown time": (EVENT | UNKNOWN_TIME, CULLED),
    "switch at an unknown time": (SWITCH | UNKNOWN_TIME, SWITCHED),
}


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [(s, k) for s in SCHEMES for k in KINDS if not (s == "simpson-hermite" and "unknown" in k)],
)
def test_each_scheme_has_its_order_on_an_uneven_mesh(scheme, kind):
    source = {
        "model": {"equations": {"x": "x * (1 - x) + 0.3 * sin(t)"}},
        "time": {"start": 0, "stop": 3, "step": 1.5},
        "states": {"x": {"bounds": [-5, 5], "initial": 0.1}},
        "measurements": {"x": {"sigma": 1}},
        "anneal": {"scheme": scheme},
    }
    changes, exact = KINDS[kind]
    errors = []
    for count in (16, 64):
        times = 3 * np.linspace(0, 1, count + 1) ** 1.5
        posterior = Posterior.collocation(
            inputs(source, changes, pd.DataFrame({"t": times, "x": 0})).problem
        )
        z = np.clip(
            np.full(posterior.layout.size, 0.5), posterior.layout.lower, posterior.layout.upper
        )
        z[posterior.layout.static] = WHEN
        errors.append(abs(solved(posterior, z) - exact))
    if scheme == "flow":
        assert max(errors) < 1e-8
        return
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(ORDERS[scheme], abs=0.3)


@pytest.mark.parametrize(("scheme", "left"), [("radau", 0), ("lobatto", 1)])
def test_radau_damps_a_stiff_mode_that_lobatto_keeps(scheme, left):
    source = {
        "model": {"equations": {"x": "-1e5 * x"}},
        "time": {"start": 0, "stop": 2, "step": 1},
        "states": {"x": {"bounds": [-2, 2], "initial": 1}},
        "measurements": {"x": {"sigma": 1}},
        "anneal": {"scheme": scheme},
    }
    posterior = Posterior.collocation(
        inputs(source, frame=pd.DataFrame({"t": [1], "x": 0})).problem
    )
    assert solved(posterior, np.ones(posterior.layout.size)) == pytest.approx(left, abs=1e-3)


@pytest.mark.parametrize("scheme", ["lobatto", "radau"])
def test_times_over_five_decades_need_no_step_and_no_bounds(tmp_path, solver, scheme):
    def two_rates(fast, slow):
        return 50 * np.exp(-fast * times) + 20 * np.exp(-slow * times)

    times = np.geomspace(0.01, 1000, 26)
    frame = pd.DataFrame({"t": times, "y": noisy(two_rates(8, 0.004), 0.3)})
    source = {
        "model": {"equations": {"a": "-fast * a", "b": "-slow * b"}},
        "time": {"start": 0, "stop": 1000},
        "states": {"a": {"initial": 50}, "b": {"initial": 20}},
        "unknowns": {
            "fast": {"bounds": [0.5, 100], "log": True},
            "slow": {"bounds": [1e-5, 0.1], "log": True},
        },
        "measurements": {"y": {"of": "a + b", "sigma": 0.3}},
    }
    result = fit(
        tmp_path, source, {"anneal": {"solver": solver, "scheme": scheme, "paths": 1}}, frame
    )
    known = least_squares(two_rates, frame.y, 0.3, [8, 0.004])
    summary = assert_matches(result, ["fast", "slow"], known)
    assert summary["warnings"] == []
    assert result.dataset.time.size < 500
    (fast, _), (sd, _) = known
    interval = fast * np.exp(np.array([-1.96, 1.96]) * sd / fast)
    assert summary["static"]["fast"]["interval"] == pytest.approx(interval, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_errors_that_add_up_over_many_steps_are_measured_in_sds(tmp_path, scheme):
    def wave(w):
        return np.cos(w * times)

    times = np.arange(1, 41) / 2
    frame = pd.DataFrame({"t": times, "x": noisy(wave(1.5), 0.002)})
    source = {
        "model": {"equations": {"x": "v", "v": "-w**2 * x"}},
        "time": {
            "start": 0,
            "stop": 20,
            "step": {"lobatto": 0.25, "trapezoid": 0.025}.get(scheme, 0.125),
        },
        "states": {"x": {"initial": 1}, "v": {"initial": 0}},
        "unknowns": {"w": {"bounds": [1, 2]}},
        "measurements": {"x": {"sigma": 0.002}},
    }
    result = fit(tmp_path, source, {"anneal": {"scheme": scheme, "paths": 1}}, frame)
    (exact,), (sd,) = least_squares(wave, frame.x, 0.002, [1.5])
    summary = result.summary()
    off = abs(summary["static"]["w"]["estimate"] - exact) / sd
    assert summary["step_bias"] == {"unknown": "w", "sds": pytest.approx(off, rel=0.1, abs=0.02)}
    assert any("errors add up" in warning["text"] for warning in summary["warnings"]) == (off > 0.5)


def test_totals_at_rounded_times_follow_one_another():
    times = np.arange(1, 31) / 3
    changes = {"time": {"stop": 10, "step": "1/3"}, "measurements.ill.over": "1/3"}
    problem = inputs(SIR, changes, pd.DataFrame({"t": times.round(4), "ill": 1})).problem
    assert (len(problem.times), len(problem.observations)) == (31, 30)


def test_smoothness_penalties_are_integrals_on_an_uneven_mesh():
    source = {
        "model": {"equations": {"x": "u"}},
        "time": {"start": 0, "stop": 2},
        "unknowns": {"u": {"bounds": [-9, 9], "varying": True, "slope": 2, "curvature": 3}},
        "measurements": {"x": {"sigma": 1}},
    }
    problem = inputs(source, frame=pd.DataFrame({"t": [0.01, 0.3, 1.7], "x": 1})).problem
    posterior = Posterior.collocation(problem)
    z = np.zeros(posterior.layout.size)
    z[1::2] = problem.times**2
    exact = (4 * 2**3 / 3 / 2**2 + 4 * 2 / 3**2) / 2
    assert posterior.evaluate(z).part(TermKind.PENALTY) == pytest.approx(exact, rel=5e-3)
