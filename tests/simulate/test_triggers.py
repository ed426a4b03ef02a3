"""Triggered events and thresholds in runs, against closed forms and finite differences."""

import numpy as np
import pytest

import hpcva
from hpcva.errors import InputError
from hpcva.posterior.shooting import Shooting
from hpcva.simulate.layout import Layout
from tests.support import inputs

TIMES = np.arange(11.0)


def model(equations, events=None, initial=None, **truth):
    """A twin that runs for ten units of time, whose states start at 0 unless they are given."""
    first = next(iter(equations))
    return {
        "model": {"equations": equations},
        "time": {"start": 0, "stop": 10, "step": 1},
        "states": {name: {"initial": (initial or {}).get(name, 0)} for name in equations},
        "events": events or {},
        "unknowns": {name: {"bounds": [0, 2 * value]} for name, value in truth.items()},
        "measurements": {"seen": {"of": first, "sigma": 1}},
        "twin": {"truth": truth},
    }


def path(source, changes=None):
    """Each state's true values at the points of the mesh."""
    read = inputs(source, changes)
    states = Layout(read.problem).values(read.truth).states
    return dict(zip(read.problem.model.states, states.T, strict=True))


def counter(when, **keys):
    """A clock x, and the number n of times that an event has acted."""
    return model({"x": "1", "n": "0"}, {"e": {"when": when, "add": {"n": 1}, **keys}})


def test_a_tank_is_flushed_at_the_exact_time():
    events = {"flush": {"when": "h > 8", "set": {"h": 2}}}
    source = model({"h": "q - h / 2"}, events, {"h": 2}, q=5)
    period = 2 * np.log(4)
    np.testing.assert_allclose(path(source)["h"], 10 - 8 * np.exp(-(TIMES % period) / 2), 1e-10)


@pytest.mark.parametrize(
    ("when", "keys", "counts"),
    [
        ("x >= 3", {}, TIMES >= 3),
        ("x > 3", {}, TIMES > 3),
        ("t / 10 >= 0.3", {}, TIMES >= 3),
        ("x == 2.5", {}, TIMES > 2.5),
        ("x < 3", {}, 0 * TIMES),
        ("x < 3", {"at_start": True}, TIMES >= 0),
        ("x > 0", {}, TIMES > 0),
        ("(x - 4.3)^2 < 1e-8", {}, TIMES > 4.3),
        ("cos(6 * pi * x) < -0.999", {}, 3 * TIMES),
        ("exp(-((t - 4.3) / 0.001)^2) > 0.5", {}, TIMES > 4.3),
        ("x >= 1", {"lag": "2 * x"}, TIMES >= 3),
        ("1 < x < 2", {"lag": 1.5}, TIMES > 2.5),
        ("1 < x < 2", {"lag": 1.5, "persistent": False}, 0 * TIMES),
        ("sin(2 * pi * x) < 0", {"lag": 3}, (TIMES - 3).clip(0)),
    ],
)
def test_an_event_acts_once_each_time_that_it_is_triggered(when, keys, counts):
    np.testing.assert_array_equal(path(counter(when, **keys))["n"], counts)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_quotient_that_equals_its_level_but_for_rounding_has_reached_it(discrete):
    events = {
        "fill": {"at": 2, "set": {"z": 49}},
        "reached": {"when": "z / 49 >= 1", "add": {"n": 1}},
        "passed": {"when": "z / 49 > 1", "add": {"n": 10}},
    }
    equations = {name: name if discrete else "0" for name in ("n", "z")}
    source = model(equations, events, k=1)
    source["model"]["discrete"] = discrete
    source["measurements"]["seen"]["of"] = "k * n"
    source["twin"]["noise"] = {"seen": {"sigma": 1e-9}}
    np.testing.assert_allclose(hpcva.build(source).data["seen"], TIMES >= 2, atol=1e-6)


def test_a_reset_leaves_an_event_pending():
    source = counter("x >= 1 and t < 1.5", lag=2)
    source["events"]["wash"] = {"at": 2, "reset": True}
    np.testing.assert_array_equal(path(source)["n"], TIMES >= 3)


def test_a_twin_is_sampled_at_the_decimal_times_that_were_meant():
    source = model({"x": "k"}, k=1)
    source["time"] = {"start": 0, "stop": 1}
    source["measurements"]["seen"]["of"] = "step(0.3 - t) + x"
    source["twin"] |= {"every": 0.1, "noise": {"seen": {"sigma": 1e-9}}}
    expected = (TIMES <= 3) + TIMES / 10
    np.testing.assert_allclose(hpcva.build(source).data["seen"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("when", "keys", "message"),
    [
        ("x = 2", {}, "e.when: write '==' for '='"),
        ("x => 2", {}, "write '>=' for '=>'"),
        ("x <> 2", {}, "write '!=' for '<>'"),
        ("(x > 2 && x < 3)", {}, "write 'and' for '&&'"),
        ("!(x > 2)", {}, "write 'not' for '!'"),
        ("x > 2", {"delay": 1}, "e.delay: is called lag"),
    ],
)
def test_another_languages_spelling_is_corrected(when, keys, message):
    with pytest.raises(InputError, match=message):
        inputs(counter(when, **keys))


def test_a_parameter_named_not_is_never_read_as_a_negation():
    with pytest.raises(InputError, match=r"e\.when: 'not' negates"):
        inputs(counter("not - x < 0") | {"parameters": {"not": 2}})


@pytest.mark.parametrize(("values", "amount"), [("trigger", 1.5), ("action", 3.5)])
def test_an_amount_is_computed_when_triggered_or_when_acting(values, amount):
    events = {"e": {"when": "x > 1.5", "lag": 2, "values": values, "add": {"y": "x"}}}
    assert path(model({"x": "1", "y": "1"}, events))["y"][-1] == pytest.approx(10 + amount)


def test_events_of_one_moment_act_by_priority_and_may_trigger_or_cancel_others():
    def digit(number, when="x >= 2.5", **keys):
        return {"when": when, "set": {"n": f"10 * n + {number}"}, **keys}

    events = {
        "tied first": digit(3),
        "tied second": digit(4, "t >= 2.5"),
        "highest": digit(1, priority="x"),
        "triggered": digit(2, "n == 1", priority=1),
        "cancelled": digit(9, "x >= 2.5 and n < 1", persistent=False),
    }
    assert path(model({"x": "1", "n": "0"}, events))["n"][-1] == 1234


def test_a_dose_or_a_held_input_triggers_an_event_before_that_times_sample():
    source = counter("x > 20 or rain > 0.5 and x < 20")
    changes = {
        "events.dose": {
            "at": [0, 2, 4, 5],
            "values": {"mg": [30, -30, 30, -30]},
            "add": {"x": "mg"},
        },
        "model.inputs": ["rain"],
        "model.held": ["rain"],
        "twin.truth.rain": "step(t - 7)",
    }
    expected = np.sum([time <= TIMES for time in (0, 4, 7)], axis=0)
    np.testing.assert_array_equal(path(source, changes)["n"], expected)


def test_each_group_has_its_own_events():
    changes = {
        "groups": {"labels": ["a", "b", "c", "d"]},
        "group.b.events.e.when": "x > 4.5",
        "group.c.events.e": {"when": "x^2 > 4", "lag": 5.5},
        "group.d.events.e": False,
    }
    counts = path(counter("x > 2.5"), changes)["n"].reshape(4, -1)
    np.testing.assert_array_equal(counts, [time < TIMES for time in (2.5, 4.5, 7.5, 99)])


def test_a_rate_that_shuts_off_does_not_chatter():
    source = model({"x": "-k * step(x)"}, initial={"x": 1}, k=0.3)
    np.testing.assert_allclose(path(source)["x"], (1 - 0.3 * TIMES).clip(0), atol=1e-12)


BALL = {"bounce": {"when": "x < 0", "set": {"v": "-v / 2"}}}
SEESAW = {
    "up": {"when": "x > 2.5 and n < 0.5", "set": {"n": 1}},
    "down": {"when": "n > 0.5", "set": {"n": 0}},
}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (model({"x": "1 - 2 * step(x - 2.5)"}), r"equation of x chatters at t = 2\.5:"),
        (model({"x": "v", "v": "-2"}, BALL, {"x": 2.25}), r"event bounce chatters at t = 4\.5:"),
        (model({"x": "1"}, {"cap": {"when": "x > 2.5", "set": {"x": 2.5}}}), "cap chatters"),
        (model({"x": "1", "n": "0"}, SEESAW), r"event (up|down) chatters at t = 2\.5:"),
        (model({"x": "1", "n": "0"}, SEESAW | {"dose": {"at": 1, "add": {"x": 5}}}), "at t = 1:"),
        (counter("sin(2 * pi * x) < 0", lag=9), r"e is triggered at t = 4\.5 .* pending = 4"),
        (counter("x > 2.5", lag="1 - x"), r"e has a negative lag at t = 2\.5"),
    ],
)
def test_a_run_that_chatters_is_refused_with_its_place(source, message):
    with pytest.raises(InputError, match=message):
        inputs(source)


THERMOSTAT = {
    "off": {"when": "x > b and on == 1", "set": {"on": 0}, "add": {"x": "-t / 50"}},
    "on": {"when": "x < 1", "set": {"on": "a * x / 3"}, "lag": "c * x", "values": "trigger"},
}


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        (model({"x": "a - c * x * (1 + step(x - b))"}, a=3, b=2.2, c=0.3), {}),
        (model({"x": "a * step(sin(t - b)) - c * x"}, a=3, b=2.2, c=0.3), {}),
        (model({"x": "a * on - x", "on": "0"}, THERMOSTAT, {"on": 1}, a=3, b=2.2, c=0.3), {}),
        (
            model(
                {"x": "a - c * x"}, {"e": {"when": "x > b", "set": {"x": "x / 4"}}}, a=3, b=7, c=0.3
            ),
            {
                "events.dose": {"at": 6, "add": {"x": "3 * a"}},
                "events.late": {"at": "b + 1.3", "add": {"x": "10 * c"}},
                "unknowns.c": {"bounds": [0.1, 1], "log": True},
            },
        ),
    ],
)
def test_sensitivities_match_finite_differences(source, changes):
    read = inputs(source, changes)
    posterior = Shooting.of(read.problem)
    at = posterior.simulate_observed(read.truth, posterior.runs.fine)
    precise = posterior.runs.fine._replace(tolerance=1e-12)
    for column, place in zip(posterior.jacobian(at).T, posterior.layout.deciding, strict=True):
        step = 1e-5 * (np.arange(len(read.truth)) == place)
        ahead, behind = (
            posterior.simulate_observed(read.truth + s, precise) for s in (step, -step)
        )
        np.testing.assert_allclose(column, (ahead.flat - behind.flat) / 2e-5, rtol=1e-4, atol=1e-5)
