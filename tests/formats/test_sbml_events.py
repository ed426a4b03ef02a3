"""SBML's events that need `when`, against closed forms."""

import numpy as np
import pytest

import hpcva
from hpcva.formats.sbml.reader import sbml_tables
from tests.examples.petab_files import DECAY, T, course, problem, sbml, simulated

X = 3 * np.exp(-T / 2)
HALF_LIFE = 2 * np.log(2)
CLOCK = {"parameters": {"x": 0, "y": 0}, "rules": {"x'": "1"}}
BRIEF = "x > 0.5 && !(x >= 0.7)"
CLOSED_FORMS = {
    "a refill": (
        DECAY | {"events": [("x <= 1.5", {"x": "3"})]},
        "x",
        3 * np.exp(-(T % HALF_LIFE) / 2),
    ),
    "extinction": (DECAY | {"events": [("x < 1.5", {"x": "0"})]}, "x", X * (T < HALF_LIFE)),
    "true from the start": (DECAY | {"events": [("x < 5", {"x": "0"})]}, "x", X),
    "and fired even so": (
        DECAY | {"events": [("x < 5", {"x": "x / 3"}, {"initial": False})]},
        "x",
        X / 3,
    ),
    "values from the trigger's time": (
        CLOCK | {"events": [(BRIEF, {"y": "x"}, {"delay": "2 * x"})]},
        "y",
        0.5 * (T > 1.5),
    ),
    "values from the action's": (
        CLOCK | {"events": [(BRIEF, {"y": "x"}, {"delay": "2 * x", "early": False})]},
        "y",
        1.5 * (T > 1.5),
    ),
    "one that does not persist": (
        CLOCK | {"events": [(BRIEF, {"y": "x"}, {"delay": "1", "persistent": False})]},
        "y",
        0 * T,
    ),
    "a swap by two at one time": (
        CLOCK | {"events": [("time >= 1.5", {"x": "y"}), ("time >= 1.5", {"y": "x"})]},
        "x + 10 * y",
        T + 13.5 * (T > 1.5),
    ),
    "priorities": (
        CLOCK
        | {
            "events": [
                ("time >= 1.5", {"y": "2 * y"}, {"priority": "1", "early": False}),
                ("time >= 1.5", {"y": "y + 1"}, {"priority": "x", "early": False}),
            ]
        },
        "y",
        2 * (T > 1.5),
    ),
    "times that differ only by rounding": (
        CLOCK
        | {
            "events": [
                ("time >= 0.3", {"y": "1"}, {"priority": "1"}),
                ("time >= 0.1 + 0.2", {"y": "2"}, {"priority": "2"}),
            ]
        },
        "y",
        T > 0,
    ),
    "a concentration and its compartment at once": (
        DECAY | {"events": [("time >= 1.5", {"x": "1", "cell": "4"})]},
        "x",
        np.where(T > 1.5, 0.5 * np.exp(0.75 - T / 2), X),
    ),
    "an early concentration in a later volume": (
        {
            "species": {"x": 3},
            "rules": {"cell'": "1"},
            "events": [("time >= 0.5", {"x": "x"}, {"delay": "1"})],
        },
        "x * cell",
        np.where(T > 1.5, 6 / 2.5 * 3.5, 6),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_an_event_means_what_sbml_says(tmp_path, name):
    model, observed, expected = CLOSED_FORMS[name]
    np.testing.assert_allclose(course(tmp_path, sbml(**model), observed), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["a refill", "one that does not persist"])
def test_an_event_survives_an_import(tmp_path, name):
    model, observed, expected = CLOSED_FORMS[name]
    computed = simulated(problem(tmp_path, sbml(**model), observed), tmp_path)
    np.testing.assert_allclose(computed, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("second", "key"),
    [
        (("time >= 2", {"x": "2 * x"}), "at"),
        (("time >= 1", {"y": "1"}, {"priority": "1"}), "at"),
        (("time >= 1", {"y": "x"}), "when"),
        (("time >= on", {"y": "x"}), "when"),
        (("x >= 5", {"y": "1"}), "when"),
    ],
)
def test_events_keep_their_times_where_that_means_the_same(tmp_path, second, key):
    events = [("time >= 1", {"x": "0"}, {"priority": "1"}), second]
    path = tmp_path / "model.xml"
    path.write_text(sbml(parameters={"x": 0, "y": 0, "on": 1}, rules={"x'": "1"}, events=events))
    assert all(key in entry for entry in sbml_tables(path)["events"].values())


@pytest.mark.parametrize(
    "events",
    [
        [("x > 1", {"y": "1"}, {"priority": "2"}), ("time > 1", {"y": "2"}, {"priority": "1 + 1"})],
        [
            ("time > 1", {"x": "x + 1"}, {"priority": "1"}),
            ("time > 1", {"y": "y + 1"}, {"priority": "1"}),
            ("x - y > 1.5", {"cell": "1"}, {"priority": "2"}),
        ],
        [
            ("time > 1", {"x": "5"}, {"priority": "1"}),
            ("time > 1", {"y": "1"}, {"priority": "1"}),
            ("x > 4", {"cell": "1 + y"}, {"priority": "2"}),
        ],
        [
            ("sin(9 * x) > 0", {"y": "1"}, {"priority": "cell"}),
            ("sin(9 * x) > 0", {"y": "2"}, {"priority": "1"}),
            ("time > 1", {"cell": "1"}),
        ],
    ],
    ids=["one target", "one watcher", "through a third", "a later tie"],
)
def test_an_order_that_sbml_draws_at_random_is_refused(tmp_path, events):
    with pytest.raises(hpcva.InputError, match=r"random order.*event_1 and event_2"):
        course(tmp_path, sbml(**CLOCK, events=events), "y")


def test_a_name_that_a_condition_would_take_for_a_word_is_refused(tmp_path):
    model = sbml(parameters={"not": 0, "y": 0}, events=[("not - 1 > 0.5", {"y": "1"})])
    with pytest.raises(hpcva.InputError, match="uses the name not"):
        course(tmp_path, model, "y")


def test_a_trigger_is_refused_beside_a_steady_state(tmp_path):
    source = problem(tmp_path, sbml(**CLOSED_FORMS["a refill"][0]), times=[1, np.inf])
    with pytest.raises(hpcva.InputError, match="steady state cannot be measured beside an event"):
        hpcva.import_petab(source, tmp_path / "in.toml")


def test_a_trigger_is_refused_where_an_experiment_starts_late(tmp_path):
    tables = {
        "experiment": {"experimentId": ["a", "b"], "time": [0, 1], "conditionId": ""},
        "measurement": {"experimentId": ["a", "b"]},
    }
    model = sbml(**CLOSED_FORMS["a refill"][0])
    source = problem(tmp_path, model, times=[2, 2], version=2, **tables)
    with pytest.raises(hpcva.InputError, match="experiments start at different times"):
        hpcva.import_petab(source, tmp_path / "in.toml")
