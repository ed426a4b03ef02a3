"""Doses, switches, initial values and steady states, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hpcva
from hpcva.formats.toml.model.checks import switch_cautions
from hpcva.store.conventions import Conventions
from tests.support import (
    assert_matches,
    assert_same,
    codes_of,
    fit,
    inputs,
    keys,
    least_squares,
    noisy,
    truth,
)

TIMES = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 12, 12.5, 13, 14, 16, 20, 24])
ORAL = {
    "model": {"equations": {"gut": "-ka * gut", "body": "ka * gut - ke * body"}},
    "time": {"start": 0, "stop": 24},
    "states": {"*": {"initial": 0}},
    "unknowns": {"ka": {"bounds": [0.5, 5]}, "ke": {"bounds": [0.01, 0.45]}},
    "events": {"dose": {"at": [0, 11.3], "add": {"gut": 100}}},
    "measurements": {"y": {"of": "body", "sigma": 1}},
}
DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 24, "step": 0.5},
    "states": {"x": {"bounds": [0, 50], "initial": 10}},
    "unknowns": {"k": {"bounds": [0, 1]}},
    "measurements": {"y": {"of": "x", "sigma": 0.1}},
}


def bateman(ka, ke, doses, times=TIMES):
    """The amount in the body after oral doses of 100 at some times."""
    since = np.maximum(times[:, None] - np.array(doses), 0)
    return (100 * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))).sum(axis=1)


def check(folder, source, changes, model, sigma, true, times=TIMES):
    """Fit noisy values of a known solution, and compare with least squares on that solution."""
    frame = pd.DataFrame({"t": times, "y": noisy(model(*true.values()), sigma)})
    result = fit(folder, source, changes, frame)
    summary = assert_matches(
        result, list(true), least_squares(model, frame.y, sigma, list(true.values()))
    )
    assert summary["warnings"] == []
    return result


@pytest.mark.parametrize("scheme", ["lobatto", "radau", "simpson-hermite"])
def test_doses_at_the_start_and_between_samples(tmp_path, solver, scheme):
    changes = {"anneal": {"solver": solver, "scheme": scheme, "paths": 1}}
    check(
        tmp_path,
        ORAL,
        changes,
        lambda ka, ke: bateman(ka, ke, [0, 11.3]),
        1,
        {"ka": 1.2, "ke": 0.2},
    )


@pytest.mark.usefixtures("few_pairs")
def test_repeated_doses_after_an_unknown_lag(tmp_path, solver):
    lagged = {"events.dose": {"at": "lag", "every": 12, "count": 3}, "unknowns.lag.bounds": [0, 2]}
    result = check(
        tmp_path,
        ORAL,
        lagged | {"anneal.solver": solver},
        lambda ka, ke, lag: bateman(ka, ke, [lag, lag + 12]),
        1,
        {"ka": 1.2, "ke": 0.2, "lag": 0.7},
    )
    ka, ke, lag = (entry["estimate"] for entry in result.summary()["static"].values())
    gut = result.bands().estimate.sel(quantity="gut")
    since = gut.time.values[:, None] - [lag, lag + 12]
    np.testing.assert_allclose(
        gut, (100 * np.exp(-ka * since) * (since > 0)).sum(axis=1), atol=0.02
    )
    ahead = result.forecast(4).quantiles.query("target == 'body' and output_type_id == 0.5")
    expected = bateman(ka, ke, lag + np.array([0, 12, 24]), 24 + np.arange(1, 5))
    np.testing.assert_allclose(ahead.value, expected, rtol=0.01)


def test_a_state_that_is_set_at_an_unknown_time(tmp_path, solver):
    def model(k, when):
        left = 10 * np.exp(-k * np.minimum(TIMES, when))
        refilled = (8 + left / 2) * -np.expm1(-k * np.maximum(TIMES - when, 0))
        return 10 - left + refilled

    changes = {
        "model.equations.out": "k * x",
        "states.out": {"initial": 0},
        "measurements.y.of": "out",
        "events.refill": {"at": "when", "set": {"x": "8 + x / 2"}},
        "unknowns.when.bounds": [5, 15],
        "anneal.solver": solver,
    }
    check(tmp_path, DECAY, changes, model, 0.1, {"k": 0.2, "when": 9.3})


@pytest.mark.parametrize("before", [False, True])
def test_a_sample_at_a_doses_time_comes_after_it_unless_it_is_a_trough(tmp_path, before):
    def model(k, dose):
        given = (TIMES > 12) if before else (TIMES >= 12)
        return 10 * np.exp(-k * TIMES) + given * dose * np.exp(-k * (TIMES - 12))

    changes = {
        "events.again": {"at": 12, "add": {"x": "dose"}},
        "unknowns.dose.bounds": [0, 20],
        "measurements.y.before_events": before,
    }
    check(tmp_path, DECAY, changes, model, 0.1, {"k": 0.2, "dose": 7})


def test_events_at_one_time_act_in_order_with_amounts_from_a_table(tmp_path):
    (tmp_path / "doses.csv").write_text("when,mg\n2020-03-04,3\n2020-03-06,0\n2020-03-09,5\n")
    changes = {
        "time": {"start": "2020-03-01", "stop": "2020-03-11"},
        "events.dose": {
            "file": str(tmp_path / "doses.csv"),
            "time": "when",
            "columns": ["mg"],
            "add": {"x": "2 * mg"},
        },
        "events.wash": {"at": "2020-03-09", "set": {"x": "x / 4"}},
        "twin.truth.k": 0,
    }
    read = inputs(DECAY, changes)
    assert truth(read).states[::2, 0].tolist() == [10] * 3 + [16] * 5 + [6.5] * 3
    assert "doses.csv" not in hpcva.build(keys(DECAY, changes)).input


@pytest.mark.parametrize("known", [True, False])
def test_daily_counts_through_a_lockdown(tmp_path, solver, known):
    def counts(beta, cut, when=14.4):
        def rates(t, x, share):
            return [-share * beta * x[0] * x[1] / 1e4, (share * beta * x[0] / 1e4 - 0.2) * x[1]]

        tight = {"rtol": 1e-11, "atol": 1e-9, "dense_output": True, "method": "DOP853"}
        first = solve_ivp(rates, (0, when), [9990, 10], args=[1], **tight)
        second = solve_ivp(rates, (when, 30), first.y[:, -1], args=[1 - cut], **tight)
        return -np.diff([(first if t < when else second).sol(t)[0] for t in range(31)])

    source = {
        "model": {
            "equations": {"S": "-new", "I": "new - 0.2 * I"},
            "definitions": {"new": "beta * (1 - cut * step(t - when)) * S * I / 1e4"},
        },
        "time": {"start": 0, "stop": 30, "step": 1},
        "states": {
            "S": {"bounds": [0, 1e4], "initial": 9990},
            "I": {"bounds": [0, 5e3], "initial": 10},
        },
        "unknowns": {"beta": {"bounds": [0, 1]}, "cut": {"bounds": [0, 1]}},
        "measurements": {"y": {"of": "new", "over": 1, "sigma": 8}},
        "anneal": {"paths": 2, "beta_max": 36},
    }
    true = {"beta": 0.5, "cut": 0.7}
    if known:
        changes = {"parameters.when": 14.4}
    else:
        changes = {"unknowns.when.bounds": [5, 25]}
        true["when"] = 14.4
    check(tmp_path, source, changes | {"anneal.solver": solver}, counts, 8, true, np.arange(1, 31))


def test_a_window_with_two_unknown_ends(tmp_path):
    def model(k, on, off):
        def since(time):
            return -np.expm1(-k * np.maximum(times - time, 0)) / k

        return 10 * np.exp(-k * times) + 3 * (since(on) - since(off))

    times = np.arange(1, 49) / 2
    bounds = {"bounds": [2, 18]}
    changes = {
        "model.equations.x": "3 * step(t - on) * step(off - t) - k * x",
        "unknowns": {"on": bounds, "off": bounds},
        "anneal.paths": 8,
    }
    check(tmp_path, DECAY, changes, model, 0.1, {"k": 0.3, "on": 6.2, "off": 11.7}, times)


def test_a_cycle_of_switches_is_located(tmp_path):
    def model(k):
        lit = np.clip(TIMES - 7.4 * np.arange(4)[:, None], 0, 3.7).sum(axis=0)
        return 10 * np.exp(-k * lit)

    changes = {"model.equations.x": "-k * x * step(sin(2 * pi * t / 7.4))"}
    check(tmp_path, DECAY, changes, model, 0.1, {"k": 0.2})


def test_an_initial_value_may_depend_on_unknowns_and_other_states(tmp_path):
    changes = {
        "model.equations.out": "k * x",
        "states": {"x": {"initial": "total / 4"}, "out": {"initial": "total - x"}},
        "unknowns.total": {"bounds": [1, 100], "log": True},
        "measurements.y.of": "out",
    }
    check(
        tmp_path,
        DECAY,
        changes,
        lambda k, total: total * (1 - np.exp(-k * TIMES) / 4),
        0.1,
        {"k": 0.2, "total": 30},
    )


BINDING = {
    "model": {
        "equations": {
            "free": "off * bound - on * ligand * free",
            "bound": "on * ligand * free - off * bound",
        },
        "parameters": {"ligand": 4},
    },
    "time": {"start": 0, "stop": 24},
    "states": {"free": {"initial": "total"}, "bound": {"initial": 0}},
    "unknowns": {
        "on": {"bounds": [0.001, 1]},
        "off": {"bounds": [0.001, 1]},
        "total": {"bounds": [1, 30]},
    },
    "steady_state": {"parameters": {"ligand": 0.5}},
    "measurements": {"y": {"of": "bound", "sigma": 0.05}},
}


def test_a_steady_state_before_the_start_and_after_the_end_keeps_its_total(tmp_path, solver):
    def model(on, off, total):
        first, last = (total * on * ligand / (on * ligand + off) for ligand in (0.5, 4))
        return last + (first - last) * np.exp(-(4 * on + off) * times)

    times = np.r_[TIMES, np.inf]
    true = {"on": 0.02, "off": 0.03, "total": 10}
    result = check(tmp_path, BINDING, {"anneal.solver": solver}, model, 0.05, true, times)
    assert "steady" in result.figures()
    twin = inputs(BINDING, {"twin": {"truth": true, "times": TIMES.tolist()}})
    np.testing.assert_allclose(twin.problem.observations.value, model(**true)[:-1], rtol=1e-8)


def test_a_dose_response_needs_no_times(tmp_path):
    doses = np.array([0.1, 0.3, 1, 3, 10, 30])

    def model(on, total):
        return total * on * doses / (on * doses + 0.5)

    frame = pd.DataFrame({"ligand": doses, "y": noisy(model(0.2, 10), 0.05)})
    changes = {
        "steady_state": False,
        "unknowns.off": False,
        "parameters.off": 0.5,
        "groups": {"by": "ligand", "parameters": ["ligand"]},
        "measurements.y.steady": True,
    }
    result = fit(tmp_path, BINDING, changes, frame)
    assert_matches(result, ["on", "total"], least_squares(model, frame.y, 0.05, [0.2, 10]))


def test_an_unstable_steady_state_is_not_passed_off_as_the_answer(tmp_path):
    changes = {
        "model.equations.x": "k * x * (1 - x / 10)",
        "states.x.initial": False,
        "unknowns.k.bounds": [0.1, 1],
        "steady_state": {},
    }
    frame = pd.DataFrame({"t": TIMES, "y": 0 * TIMES})
    assert "poor-fit" in codes_of(fit(tmp_path, DECAY, changes, frame))
    unfinished = changes | {"anneal": {"starts": "uniform", "finish": "none"}}
    assert "false-steady-state" in codes_of(fit(tmp_path, DECAY, unfinished, frame))


def test_a_run_with_hidden_nodes_and_logarithms_resumes_bit_for_bit(tmp_path):
    changes = {
        "events.dose.at": ["lag", 11.3],
        "unknowns": {"lag": {"bounds": [0.1, 2], "log": True}},
        "twin": {"truth": {"ka": 1.2, "ke": 0.2, "lag": 0.7}, "times": TIMES.tolist()},
        "anneal": {"paths": 1, "solver": "banded"},
    }
    hpcva.run(hpcva.build(keys(ORAL, changes | {"anneal.beta_max": 9})), tmp_path / "a")
    resumed, whole = (hpcva.run(hpcva.build(keys(ORAL, changes)), tmp_path / n) for n in "ab")
    assert_same(resumed, whole)
    assert all(state["error"] < 1e-4 for state in whole.summary()["states"].values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.equations.x": "-k * x(t - 2)"}, r"another time.*delay\(x, tau\)"),
        ({"model.equations.x": "-k * x[t - 1]"}, r"need \[model.indices\].*delay\(x, tau\)"),
        ({"model.equations.x": "-k * x(t)"}, r"Write x, not x\(t\)"),
        ({"model.equations.x": "-k * diff(x)"}, "Derivatives cannot be written"),
        ({"model.equations.x": "-x + k * randn(1)"}, "Random terms.*model.diffusion"),
        (
            {"model.equations.x": "-x", "measurements.y.of": "step(x - k)"},
            r"k: stands only inside a step\(\).*width",
        ),
        ({"events.e": {"at": "x", "add": {"x": 1}}}, "event that a state triggers, write a cond"),
        ({"events.e": {"at": 1, "add": {"k": 1}}}, r"not a state.*step\(t"),
        ({"events.e": {"at": 1}}, "changes nothing"),
        ({"events.e": {"time": 2, "add": {"x": 1}}}, "write at"),
        ({"events.e": {"add": {"x": 1}}}, "at: is missing"),
        ({"events.e": {"at": 1, "every": 2, "add": {"x": 1}}}, "go together"),
        ({"events.e": {"at": "k - 1", "add": {"x": 1}}}, "may come before"),
        ({"events.e": {"at": "2020-01-01", "add": {"x": 1}}}, "must be a number"),
        ({"events.e": {"at": "k", "add": {"x": 1}}, "anneal.scheme": "simpson-hermite"}, "lobatto"),
        ({"states.x.initial": "2 * x"}, "circular initial values"),
        ({"unknowns.k.log": True}, "above zero"),
        ({"model.held": ["u"]}, "not an input"),
        ({"model.equations": {"x": "z - x", "z": "(x - z) * k"}, "steady_state": {}}, "as amounts"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_what_cannot_be_solved_is_refused_with_a_way_round(changes, message):
    with pytest.raises(hpcva.InputError, match=message):
        inputs(DECAY, changes, pd.DataFrame({"t": TIMES, "y": 1}))


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        ("-1e-12 * k * step(x - 3)", True),
        ("-k * x * step(x - 3)", True),
        ("-k * (x - 3) * step(x - 3)", False),
        ("-k * max(x, 3)", False),
    ],
)
def test_a_jump_at_a_threshold_is_located_or_else_doubted_aloud(rate, jumps):
    frame = pd.DataFrame({"t": TIMES, "y": 1})
    located = inputs(DECAY, {"model.equations.x": rate}, frame)
    assert (located.problem.scheme == "flow", located.cautions) == (jumps, [])
    stored = Conventions(thresholds_ignored=True).read_problem(located.document)
    assert ["mesh does not hold" in doubt for doubt in switch_cautions(stored)] == [True] * jumps


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_hidden_state_without_bounds_may_have_any_size(tmp_path, size):
    changes = {
        "model.equations.out": f"k * x / {size}",
        "states": {"x": {"bounds": False, "initial": False}, "out": {"initial": 0}},
        "measurements.y.of": "out",
    }
    frame = pd.DataFrame({"t": TIMES, "y": noisy(10 * -np.expm1(-0.2 * TIMES), 0.1)})
    estimates, sds = least_squares(
        lambda k, total: total * -np.expm1(-k * TIMES), frame.y, 0.1, [0.2, 10]
    )
    assert_matches(fit(tmp_path, DECAY, changes, frame), ["k"], (estimates[:1], sds[:1]))


def test_a_running_total_does_not_let_a_forecast_of_counts_go_negative(tmp_path):
    changes = {
        "model.equations.x": "k * step(t - 8) * x",
        "states.x.bounds": [0, 1e3],
        "measurements.y": {"over": 1, "sigma": 30},
        "twin": {"truth": {"k": 0.1}, "noise": {"y": {"sigma": 30}}},
    }
    quantiles = fit(tmp_path, DECAY, changes).forecast(60).quantiles
    assert quantiles.query("target == 'x'").value.min() >= 0
