"""Delays in exact equations: runs against closed forms, quadrature and SciPy's method of steps."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import hpcva
from hpcva.formats.toml.forecast.settings import read_scenario
from hpcva.formats.toml.model.problem import read_problem
from hpcva.formats.toml.own_values import own_inputs, own_run
from tests.examples.method_of_steps import solve_dde
from tests.support import document, inputs

TIMES = np.linspace(0, 5, 21)
RAMP = {
    "time": {"start": 0, "stop": 5},
    "model": {"equations": {"x": "1"}},
    "states": {"x": {"initial": 1}},
    "measurements": {"y": {"of": "x", "sigma": 1}},
    "data": {},
}
LOOP = {"model.equations.x": "-delay(x, 1)"}


def run(of, changes=None, **columns):
    """The values of an expression in a run without a fit."""
    frame = pd.DataFrame({"t": TIMES, "y": 2 + np.sin(TIMES), **columns})
    keys = document(RAMP, {"measurements.y.of": of} | (changes or {}))
    return own_run(own_inputs("test", keys, frame))[1]


def loop(history=lambda t: [1.0], jumps=None):
    return solve_dde(lambda t, x, past: -past, history, [1], tau=1, stop=5, jumps=jumps)


def test_a_loop_follows_the_closed_form():
    terms = [(-np.maximum(TIMES - k + 1, 0)) ** k / np.prod(np.arange(1, k + 1)) for k in range(7)]
    np.testing.assert_allclose(run("x", LOOP), sum(terms), atol=1e-5)


def test_a_reset_does_not_erase_the_past():
    found = run("delay(x, 1)", {"events.wash": {"at": 2.1, "reset": True}})
    past = (TIMES - 1).clip(0)
    np.testing.assert_allclose(found, 1 + past - 2.1 * (past > 2.1), atol=1e-9)


def test_a_scenario_does_not_call_the_delay_of_a_dose_an_events_time():
    changes = {
        "measurements.y.of": "delay(x, tau)",
        "unknowns.tau.bounds": [0.5, 2],
        "events.dose": {"at": 1, "add": {"x": 1}},
    }
    frame = pd.DataFrame({"t": TIMES, "y": TIMES})
    problem = inputs(RAMP, changes, frame).problem
    with pytest.raises(hpcva.InputError, match="tau: sets a delay's length"):
        read_scenario(problem, "test", {"tau": 2})


def test_a_loop_reads_its_history_and_follows_jumps(monkeypatch):
    monkeypatch.setattr("hpcva.formats.toml.twin.refinement._SETTLED", 1e-3)  # one order fewer
    events = {"dose": {"at": 1.6, "add": {"x": 1}}, "reset": {"at": 3.1, "set": {"x": 2}}}
    found = run("x", LOOP | {"states.x.history": "2 + sin(t)", "events": events})
    known = loop(lambda t: [2 + np.sin(t)], {1.6: lambda x: x + 1, 3.1: lambda x: 0 * x + 2})
    np.testing.assert_allclose(found, known(TIMES)[0], atol=1e-4)


def test_a_loop_through_a_trigger_is_exact():
    reset = {"when": "delay(x, 0.2) > 2.01", "set": {"x": 1}}
    found = run("x", {"events.reset": reset})
    np.testing.assert_allclose(found, 1 + TIMES % 1.21, atol=1e-5)


@pytest.mark.parametrize(
    "of, changes, known",
    [
        ("delay(delay(x, 1) + t, 2)", {}, 1 + np.maximum(TIMES - 3, 0) + TIMES - 2),
        (
            "delay(x, 1.3)",
            {"events.dose": {"at": [0, 2], "add": {"x": 5}}},
            1 + np.maximum(TIMES - 1.3, 0) + 5 * (TIMES > 1.3) + 5 * (TIMES > 3.3),
        ),
        (
            "delay(x, 1.3)",
            {"events.reset": {"when": "x > 2.13", "set": {"x": 1}}},
            1 + np.maximum(TIMES - 1.3, 0) % 1.13,
        ),
    ],
)
def test_what_does_not_feed_back_is_delayed_exactly(of, changes, known):
    np.testing.assert_allclose(run(of, changes), known, atol=1e-9)


def test_an_input_is_shifted_exactly():
    u = np.random.default_rng(0).integers(0, 5, len(TIMES))
    changes = {"model.equations.x": "delay(u, 0.6)", "model.inputs": ["u"], "model.held": ["u"]}
    total = 1 + u[0] * TIMES + np.maximum(TIMES[:, None] - TIMES[1:] - 0.6, 0) @ np.diff(u)
    found = run("x + delay(u, 0.5)", changes, u=u)
    np.testing.assert_allclose(found, total + np.r_[u[0], u[0], u[:-2]], atol=1e-8)


def test_a_wide_gamma_delay_follows_a_fast_signal():
    share = stats.gamma(1 / 9, scale=27).cdf
    known = [
        1 + integrate.quad(lambda a, t=t: 3 * np.cos(3 * (t - a)) * share(a), 0, t)[0]
        for t in TIMES[::4]
    ]
    found = run("delay(x, 3, 9)", {"model.equations.x": "3 * cos(3 * t)"})
    np.testing.assert_allclose(found[::4], known, atol=1e-5)


@pytest.mark.parametrize("history", ["exp(-0.8 * t)", "exp(t^2)", "cos(t) * exp(-0.8 * t)"])
def test_a_history_without_an_average_is_refused(history):
    with pytest.raises(hpcva.InputError, match=r"\] y: has a history .* no average"):
        run("delay(x, 3, 2)", {"states.x.history": history})


def test_bounds_may_allow_a_history_without_an_average_which_is_then_immense():
    changes = {"states.x.history": "exp(r * t)", "unknowns.r.bounds": [-9, 1]}
    problem = read_problem(document(RAMP, changes | {"measurements.y.of": "delay(x, 2, 1)"}))
    at_start = problem.groups[0].states[-1].formula
    assert float(at_start.subs({"t": 0, "r": -1})) == pytest.approx(0.5**-4)
    assert float(at_start.subs({"t": 0, "r": -6})) > 1e9


@pytest.mark.parametrize(
    "sd, text, history",
    [
        (3.5, "2 * exp(0.2 * t)", lambda t: 2 * np.exp(0.2 * t)),
        (1.5, "sin(t) + 5 * step(t + 2)", lambda t: np.sin(t) + 5 * (t >= -2)),
    ],
)
def test_a_gamma_delay_averages_its_history_and_then_the_run(sd, text, history):
    density = stats.gamma((3 / sd) ** 2, scale=sd**2 / 3).pdf

    def average(t):
        recent = integrate.quad(lambda a: density(a) * (1 + t - a), 0, t)[0]
        earlier = integrate.quad(lambda a: density(a) * history(t - a), t, 99, points=[t + 2])[0]
        return recent + earlier

    found = run(f"delay(x, 3, {sd})", {"states.x.history": text})
    np.testing.assert_allclose(found[::5], [average(t) for t in TIMES[::5]], atol=5e-5)


def test_a_renewal_equation_grows_at_the_euler_lotka_rate():
    reproduction = (1 + 0.1 * 3.1**2 / 3.7) ** ((3.7 / 3.1) ** 2)
    changes = {
        "model.definitions.infections": f"{reproduction} * delay(infections, 3.7, 3.1)",
        "model.history.infections": "5 * exp(0.1 * t)",
    }
    np.testing.assert_allclose(run("infections", changes), 5 * np.exp(0.1 * TIMES), rtol=1e-8)


def test_a_steady_state_is_the_history_and_holds_what_is_in_transit():
    changes = {
        "model.equations": {"u": "1 - u", "x": "p * u - delay(p * u, 1.5)"},
        "states.u.initial": 0,
        "parameters.p": 3,
        "steady_state": {"parameters": {"p": 2}},
    }
    in_transit = 2 * 1.5 + (3 - 2) * np.minimum(TIMES, 1.5)
    np.testing.assert_allclose(run("x", changes), 1 + in_transit, rtol=1e-6)


def test_a_run_that_the_finest_memory_cannot_follow_is_refused(monkeypatch):
    monkeypatch.setattr("hpcva.formats.toml.twin.refinement._HIGHEST_ORDER", 4)
    with pytest.raises(hpcva.InputError, match=r"equations\] x.*cannot be followed accurately"):
        run("x", LOOP | {"model.delay_order": 2})


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"model.equations.x": "delay(x)"}, "2 or 3 arguments"),
        ({"model.equations.x": "delay(x, x)"}, r"equations\] x.*depends on x"),
        ({"measurements.y.of": "delay(x, -1)"}, r"measurements\] y.*may be negative"),
        ({"model.definitions.a": "delay(a, 2, 1)"}, r"circular.*\[model.history\]"),
        ({"model.definitions.a": "delay(a, 2)", "model.history.a": 1}, "itself through a fixed"),
        ({"model.history.x": 1}, "Write states.x.history"),
        ({"states.x.history": "delay(x, 1)"}, "history.*cannot use a delay"),
        (LOOP | {"events.d": {"at": 0, "every": 1, "steady": 1, "add": {"x": 1}}}, "steady dose"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(changes, message):
    with pytest.raises(hpcva.InputError, match=message):
        read_problem(document(RAMP, changes))
