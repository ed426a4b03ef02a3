"""What a scenario does to a model, against closed forms and SciPy."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from tests.questions.support import DECAY, SHARP, changing, codes, medians, relaxed
from tests.support import fit

pytestmark = pytest.mark.usefixtures("few_draws")
LAST = {"last": "final(x)"}


def ask(result, until, scenarios, outcomes=LAST):
    return result.predict({"until": until, "scenarios": scenarios, "outcomes": outcomes})


def close(expected, tolerance=1e-4):
    return pytest.approx(expected, rel=tolerance, abs=1e-6)


def test_changes_scale_and_set_parameters_and_unknowns_in_the_past_and_ahead(tmp_path):
    scenarios = {
        "ahead": changing((7.3, 8.1, "scale", "k", 2)),
        "past": changing((1.5, None, "set", "source", 4)),
        "twice": changing((2, None, "scale", "k", 0.5), (7, None, "scale", "k", 2)),
        "in turn": changing((1, 3, "set", "k", 1), (3, 5, "set", "k", 0.1)),
        "seed": changing((0, None, "scale", "first", 3)),
        "too late": changing((1, None, "scale", "first", 3)),
    }
    prediction = ask(fit(tmp_path, DECAY), 9.5, scenarios)
    expected = {
        "baseline": relaxed(10, (1, 0.5, 9.5)),
        "ahead": relaxed(10, (1, 0.5, 7.3), (1, 1, 0.8), (1, 0.5, 1.4)),
        "past": relaxed(10, (1, 0.5, 1.5), (4, 0.5, 8)),
        "twice": relaxed(10, (1, 0.5, 2), (1, 0.25, 5), (1, 0.5, 2.5)),
        "in turn": relaxed(10, (1, 0.5, 1), (1, 1, 2), (1, 0.1, 2), (1, 0.5, 4.5)),
        "seed": relaxed(30, (1, 0.5, 9.5)),
        "too late": relaxed(10, (1, 0.5, 9.5)),
    }
    assert medians(prediction, "last") == close(expected)
    for name, value in expected.items():
        change = prediction.summary[name]["last"]["change"]["median"]
        assert change == close(value - expected["baseline"])
    assert codes(prediction) == ["scenario"]
    assert "in too late" in prediction.warnings[0]["text"]


def test_each_function_of_a_course_has_its_closed_form(tmp_path):
    outcomes = {
        "half_life": "log(2) / k",
        "top": "peak(t * exp(-1.7 * k * t))",
        "when": "peak_time(t * exp(-1.7 * k * t))",
        "lost": "total(k * x)",
        "high": "time_above(x, 2 * source / k)",
        "fastest": "peak(k * x) / final(k * x)",
        "rising": "peak_time(-x)",
    }
    prediction = ask(fit(tmp_path, DECAY), 5, {"a": changing((2.5, 4, "scale", "k", 4))}, outcomes)
    found = {name: each["median"] for name, each in prediction.summary["baseline"].items()}
    last = relaxed(10, (1, 0.5, 5))
    expected = [2 * np.log(2), 1 / 0.85 / np.e, 1 / 0.85, 15 - last, 2 * np.log(4), 10 / last, 5]
    assert list(found.values()) == close(expected, 3e-4)
    at_jump = 2 * relaxed(10, (1, 0.5, 2.5))
    last = relaxed(10, (1, 0.5, 2.5), (1, 2, 1.5), (1, 0.5, 1))
    assert medians(prediction, "fastest")["a"] == close(at_jump / (0.5 * last))
    assert "In baseline, - x may still be rising" in prediction.warnings[0]["text"]


def test_a_regimen_adds_replaces_alters_or_drops_the_doses(tmp_path):
    (tmp_path / "doses.csv").write_text("t,mg\n2,1\n7.5,8\n")
    dosed = {
        "parameters.amount": 4,
        "events.dose": {"at": 1, "every": 2, "count": 2, "add": {"x": "amount"}},
    }
    from_file = {"file": str(tmp_path / "doses.csv"), "columns": ["mg"], "add": {"x": "mg"}}
    scenarios = {
        "added": {"events": [{"at": 7, "add": {"x": 2}}]},
        "replaced": {"events": {"dose": {"at": [0, 5], "add": {"x": 3}}}},
        "altered": {"events": {"dose": {"count": 4}}},
        "dropped": {"events": {"dose": False}},
        "infused": {"events": {"dose": {"at": 5, "rate": 3, "add": {"x": 6}}}},
        "larger": changing((3, None, "set", "amount", 9)),
        "listed": {"events": {"dose": from_file}},
    }
    prediction = ask(fit(tmp_path, DECAY, dosed), 8, scenarios)

    def after(*doses):
        return relaxed(10, (1, 0.5, 8)) + sum(x * np.exp(-0.5 * (8 - at)) for at, x in doses)

    assert medians(prediction, "last") == close(
        {
            "baseline": after((1, 4), (3, 4)),
            "added": after((1, 4), (3, 4), (7, 2)),
            "replaced": after((0, 3), (5, 3)),
            "altered": after((1, 4), (3, 4), (5, 4), (7, 4)),
            "dropped": after(),
            "infused": relaxed(10, (1, 0.5, 5), (4, 0.5, 2), (1, 0.5, 1)),
            "larger": after((1, 4), (3, 9)),
            "listed": after((2, 1), (7.5, 8)),
        }
    )


@pytest.mark.parametrize("held", [True, False])
def test_an_input_follows_its_later_rows_unless_a_change_or_a_file_replaces_it(tmp_path, held):
    dates = pd.date_range("2021-03-01", periods=11)
    level = np.where(np.arange(11) < 8, 1.0, 3.0)
    x = [*relaxed(10, (1, 0.5, np.arange(7.0))), *[np.nan] * 4]
    keys = {key: DECAY[key] for key in DECAY if key != "twin"}
    changes = {
        "parameters.source": False,
        "model.inputs": ["source"],
        "model.held": ["source"] * held,
        "time": {"start": dates[0].date(), "stop": dates[6].date()},
        "data.time": "date",
    }
    result = fit(tmp_path, keys, changes, pd.DataFrame({"date": dates, "x": x, "source": level}))
    (tmp_path / "more.csv").write_text("Date;Source\n2021-03-04;5\n2021-03-06;2\n")
    scenarios = {
        "off": changing((datetime.date(2021, 3, 3), "2021-03-10", "set", "source", 0)),
        "file": {"data": str(tmp_path / "more.csv")},
    }
    prediction = ask(result, datetime.date(2021, 3, 11), scenarios)

    def ending(source):
        run = solve_ivp(lambda t, x: source(t) - x / 2, (0, 10), [10], max_step=0.01, rtol=1e-9)
        return run.y[0, -1]

    def given(t, times=range(11), values=level):
        return (
            values[np.searchsorted(times, t, "right") - 1] if held else np.interp(t, times, values)
        )

    assert medians(prediction, "last") == close(
        {
            "baseline": ending(given),
            "off": ending(lambda t: given(t) * (not 2 <= t < 9)),
            "file": ending(lambda t: given(t) if t < 3 else given(t, [3, 5], [5, 2])),
        }
    )


def test_groups_have_outcomes_of_their_own_and_a_change_may_name_one(tmp_path):
    changes = {"groups.labels": ["a", "b"], "group.b.parameters.source": 2}
    scenarios = {
        "b": changing((3, None, "scale", "k[b]", 2)),
        "all": changing((3, 5, "set", "source", 0)),
    }
    prediction = ask(fit(tmp_path, DECAY, changes), 8, scenarios, LAST | {"rate": "k"})
    assert list(prediction.summary["b"]) == ["last[a]", "last[b]", "rate"]
    for label, source in [("a", 1), ("b", 2)]:
        assert medians(prediction, f"last[{label}]") == close(
            {
                "baseline": relaxed(10, (source, 0.5, 8)),
                "b": relaxed(10, (source, 0.5, 3), (source, source / 2, 5)),
                "all": relaxed(10, (source, 0.5, 3), (0, 0.5, 2), (source, 0.5, 3)),
            }
        )


def test_families_are_changed_summed_and_reported_by_label(tmp_path):
    keys = {
        "model": {
            "indices": {"age": ["young", "65+"]},
            "equations": {"x[age]": "s[age] - k * x[age]"},
        },
        "parameters": {"s[age]": {"values": {"young": 1, "65+": 2}}},
        "time": DECAY["time"],
        "states": {"x[age]": {"initial": 10}},
        "unknowns": DECAY["unknowns"],
        "measurements": {"x[age]": SHARP},
        "twin": DECAY["twin"],
    }
    scenarios = {
        "most": {"changes": [{"from": 2, "scale": {"s": 0, "s['65+']": 3}}]},
        "dosed": {"events": {"dose[age]": {"at": 7, "add": {"x[age]": "s[age]"}}}},
    }
    outcomes = {"last[age]": "final(x[age])", "all": "final(sum(age, x[age]))"}
    prediction = ask(fit(tmp_path, keys), 8, scenarios, outcomes)
    young, old = relaxed(10, (1, 0.5, 2), (0, 0.5, 6)), relaxed(10, (2, 0.5, 2), (6, 0.5, 6))
    found = {name: each["median"] for name, each in prediction.summary["most"].items()}
    assert found == close({"last[young]": young, "last[65+]": old, "all": young + old})
    assert prediction.summary["dosed"]["all"]["change"]["median"] == close(3 * np.exp(-0.5))


def test_a_delay_carries_a_change_on_and_a_rest_comes_before_it(tmp_path):
    changes = {"model.equations.x": "delay(supply, 2) - k * x", "steady_state": {}}
    changes |= {"model.equations.supply": "source - supply", "states.supply.initial": 0}
    result = fit(tmp_path, DECAY, changes)
    scenarios = {"more": changing((0, 4, "scale", "source", 3))}
    prediction = ask(result, 9, scenarios, LAST | {"earlier": "final(delay(supply, 2))"})

    def supply(t):
        return relaxed(1, (3, 1, np.clip(t, 0, 4)), (1, 1, max(t - 4, 0)))

    run = solve_ivp(lambda t, x: supply(t - 2) - x / 2, (0, 9), [2], max_step=0.02)
    assert medians(prediction, "last") == close({"baseline": 2, "more": run.y[0, -1]}, 2e-3)
    assert medians(prediction, "earlier")["more"] == close(supply(7), 2e-3)


def test_a_threshold_and_an_unknown_time_act_in_each_draw_at_its_own_time(tmp_path):
    changes = {
        "events.refill": {"when": "x < 4", "set": {"x": 9}},
        "events.spill": {"at": "late", "add": {"x": 1}},
        "unknowns.late": {"bounds": [4.1, 4.9]},
        "twin.truth.late": 4.5,
        "anneal.paths": 4,
    }
    scenarios = {
        "never": {"events": {"refill": False}},
        "sooner": changing((0, None, "set", "late", 1)),
    }
    outcomes = LAST | {"least": "-peak(-x)"}
    prediction = ask(fit(tmp_path, DECAY, changes), 5, scenarios, outcomes)
    last = medians(prediction, "last")
    assert last["baseline"] == close(relaxed(9, (1, 0.5, 5 - 2 * np.log(4))) + np.exp(-0.25))
    assert last["never"] == close(relaxed(10, (1, 0.5, 5)) + np.exp(-0.25))
    crossing = 1 + 2 * np.log((relaxed(10, (1, 0.5, 1)) - 1) / 2)
    assert last["sooner"] == close(relaxed(9, (1, 0.5, 5 - crossing)))
    assert medians(prediction, "least")["baseline"] == close(4, 1e-3)


def test_a_map_changes_from_the_step_that_begins_then_and_totals_its_flows(tmp_path):
    changes = {
        "model": {"discrete": True, "equations": {"x": "x - lost + source"}},
        "model.definitions.lost": "k * x",
    }
    outcomes = LAST | {"lost": "total(lost)", "high": "time_above(x, 2.4)", "top": "peak(x)"}
    scenarios = {"more": changing((7, None, "set", "source", 20))}
    prediction = ask(fit(tmp_path, DECAY, changes), 9, scenarios, outcomes)
    x = [10]
    for step in range(9):
        x.append(x[-1] / 2 + (20 if step >= 7 else 1))
    found = [each["median"] for each in prediction.summary["more"].values()]
    assert found == close([x[-1], sum(x[:-1]) / 2, sum(value > 2.4 for value in x[:-1]), x[-1]])


def test_a_loose_fit_keeps_its_own_path_and_a_counterfactual_has_the_same_errors(tmp_path):
    times = np.arange(7.0)
    bumps = np.array([0, 0, 1, 0, -1, 2, 1])
    frame = pd.DataFrame({"t": times, "x": relaxed(10, (1, 0.5, times)) + bumps})
    changes = {
        "twin": False,
        "unknowns.k.bounds": [0.5, 0.5],
        "measurements.x.sigma": 1e-3,
        "anneal": {"finish": "none", "rf0": 1, "beta_max": 2},
    }
    scenarios = {"more": changing((2, None, "set", "source", 3))}
    prediction = ask(fit(tmp_path, DECAY, changes, frame), 6, scenarios)
    assert medians(prediction, "last")["baseline"] == close(frame.x[6], 1e-3)
    assert prediction.summary["more"]["last"]["change"]["interval"] == close(
        [4 * -np.expm1(-2)] * 2
    )


def test_a_brief_transient_is_seen_in_a_long_future(tmp_path):
    """x − 2 is 200 (u − u²) with u = exp(−s / 2), and so is above 32 while u is in (0.2, 0.8)."""
    changes = {
        "model.equations": {"gut": "-gut", "x": "gut + source - k * x"},
        "states.gut.initial": 0,
        "time.step": 0.25,
        "twin.every": 1,
    }
    scenarios = {"dose": {"events": {"dose": {"at": 5000, "add": {"gut": 100}}}}}
    found = ask(fit(tmp_path, DECAY, changes), 20_000, scenarios, {"high": "time_above(x, 34)"})
    assert medians(found, "high")["dose"] == close(2 * np.log(4), 2e-3)


def test_an_event_that_only_one_group_has_is_altered_there(tmp_path):
    changes = {"groups.labels": ["a", "b"], "group.a.events.dose": {"at": 5, "add": {"x": 1}}}
    scenarios = {"more": {"events": {"dose": {"add": {"x": 3}}}}}
    found = ask(fit(tmp_path, DECAY, changes), 6, scenarios).summary["more"]
    assert [x["change"]["median"] for x in found.values()] == close([2 * np.exp(-0.5), 0])


def test_an_amount_that_a_scenario_overdraws_is_warned_of(tmp_path):
    result = fit(tmp_path, DECAY, {"states.x.bounds": [0, 50]})
    found = ask(result, 6, {"drain": {"events": {"drain": {"at": 5, "add": {"x": -20}}}}})
    assert "In drain, x falls below zero in 100%" in found.warnings[-1]["text"]
