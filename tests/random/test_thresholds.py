"""Events with `when`, and step() of a state, in maps and in random models."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import hpcva
from hpcva.errors import InputError
from hpcva.kernels.particles import Stream
from hpcva.posterior.filters.particles import Cloud
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.simulate.random.exact.simulator import ExactSimulator
from tests.examples.filtered import problem_of
from tests.support import codes_in


def course(model, initial, events, stop, **time):
    """Return a problem with no unknowns, and one report at its end."""
    keys = {
        "time": {"start": 0, "stop": stop, "step": 1} | time,
        "model": model,
        "states": {name: {"initial": value} for name, value in initial.items()},
        "events": events,
        "measurements": {"y": {"of": next(iter(initial)), "sigma": 1}},
    }
    return problem_of(keys, t=[stop], y=[1.0])


def particle_ends(problem, cuts=1, count=20_000):
    compiled = FilteredPosterior(problem, cuts).particles.courses[0]
    cloud = Cloud(compiled, np.empty((0, 1)), count, Stream(np.random.default_rng(1)))
    for leg in compiled.space.legs:
        cloud.advance(leg)
    return dict(zip(compiled.space.names, cloud.states, strict=True))


def exact_ends(problem, count=1):
    (group,) = problem.groups
    simulator = ExactSimulator(problem.model, problem.timeline, [])
    initial = np.array([state.initial[0] for state in group.states], dtype=float)
    random = np.random.default_rng(2)
    ends = [simulator.run(group, initial, group.times, random).last[:, 0] for _ in range(count)]
    return dict(zip(problem.model.states, np.transpose(ends), strict=True))


def assert_mean(draws, expected, bias=0.0):
    assert abs(draws.mean() - expected) < 4 * draws.std() / len(draws) ** 0.5 + bias


COUNTER = {"discrete": True, "equations": {"x": "x + 1", "a": "a", "b": "b"}}
RESET = {"when": "x >= 3", "set": {"x": 0}}
NOTE = {"when": "x >= 3", "add": {"a": "x"}}


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ({"e": {"when": "x > 3", "set": {"a": "t"}}}, (10, 4, 0)),
        ({"e": {"when": "x >= 0", "add": {"a": 1}}}, (10, 0, 0)),
        ({"e": {"when": "x >= 0", "add": {"a": 1}, "at_start": True}}, (10, 1, 0)),
        ({"reset": RESET, "note": NOTE}, (1, 0, 0)),
        ({"reset": RESET, "note": NOTE | {"priority": 1}}, (1, 9, 0)),
        ({"reset": RESET, "note": NOTE | {"lag": 4, "values": "trigger"}}, (1, 6, 0)),
        ({"reset": RESET, "note": NOTE | {"lag": 4}}, (1, 2, 0)),
        ({"reset": RESET, "note": NOTE | {"lag": 1, "persistent": False}}, (1, 0, 0)),
        ({"next": {"when": "a == 3", "set": {"b": "t"}}, "note": NOTE}, (10, 3, 3)),
        ({"dose": {"at": 1, "add": {"x": 5}}, "note": NOTE}, (15, 6, 0)),
    ],
)
def test_a_map_follows_the_rules_of_events(events, expected):
    problem = course(COUNTER, {"x": 0, "a": 0, "b": 0}, events, 10)
    for ends in (exact_ends(problem), particle_ends(problem, count=8)):
        assert tuple(ends[name][0] for name in "xab") == expected


def test_a_diffusion_first_passes_a_level_as_the_closed_form_says():
    """That takes the bridge, as there are only four steps."""
    model = {"equations": {"x": 0.4, "first": 0}, "diffusion": {"x": 1}}
    events = {"hit": {"when": "x > 1.5 and first > 4", "set": {"first": "t"}}}
    problem = course(model, {"x": 0, "first": 5}, events, 4)
    passage = stats.invgauss(1 / (1.5 * 0.4), scale=1.5**2)
    mean = passage.expect(lambda t: t, ub=4) + 5 * passage.sf(4)
    for ends in (particle_ends(problem), exact_ends(problem, 60)):
        assert_mean(ends["first"] < 5, passage.cdf(4))
        assert_mean(ends["first"], mean)
        assert_mean(ends["x"], 1.6)


def test_a_lagged_flush_falls_within_the_step():
    model = {"equations": {"h": "2 - 0.2 * h"}, "diffusion": {"h": 1e-9}}
    events = {"flush": {"when": "h > 8", "set": {"h": 2}, "lag": 0.6}}
    problem = course(model, {"h": 1}, events, 10)
    expected = 10 - 8 * np.exp(-0.2 * (10 - 5 * np.log(4.5) - 0.6))
    assert exact_ends(problem)["h"] == pytest.approx(expected, abs=2e-3)
    assert particle_ends(problem, cuts=4, count=8)["h"] == pytest.approx(expected, abs=1e-2)


def test_the_gaussian_filter_carries_the_doubt_in_an_events_time():
    """The time that x takes to rise by 10 has the variance 10 s² / μ³, and so has y."""
    model = {"equations": {"y": "on", "x": 2, "on": 0}, "diffusion": {"x": 1.6}}
    events = {"begin": {"when": "x > 10.3", "set": {"on": 1}}}
    problem = course(model, {"y": 0, "x": 0.3, "on": 0}, events, 8, step=0.4)
    predicted = FilteredPosterior(problem).gaussian(np.empty((1, 0)))
    assert predicted.errors.item() == pytest.approx(1 - 3)
    assert predicted.variances.item() == pytest.approx(1 + 10 * 1.6**2 / 2**3, rel=0.03)


def growth(birth, events):
    flows = {
        "birth": {"to": "I", "rate": birth},
        "death": {"from": "I", "to": "R", "rate": "I / 5"},
    }
    model = {"demographic": True, "flows": flows, "equations": {"u": 0}}
    return course(model, {"I": 10, "R": 0, "u": 1}, events, 8)


def master_equation(latched, most=150):
    """Return the chance of each count after 8 days, if births fall to a fifth above 20."""
    counts = np.arange(most)
    generator = np.zeros((2, most, 2, most))
    for locked, count in np.ndindex(2, most - 1):
        slow = locked if latched else count > 20
        after = int(latched and (locked or count + 1 > 20))
        generator[locked, count, after, count + 1] = count * (0.1 if slow else 0.5)
        generator[locked, count, locked, count - 1] = count / 5
    generator = generator.reshape(2 * most, -1)
    generator -= np.diag(generator.sum(axis=1))
    return counts, expm(8 * generator)[10].reshape(2, most).sum(axis=0)


@pytest.mark.parametrize("latched", [True, False])
def test_a_lockdown_of_individuals_follows_the_master_equation(latched):
    problem = growth("I * (0.1 + 0.4 * step(20 - I)) * u", {})
    if latched:
        problem = growth("0.5 * u * I", {"lockdown": {"when": "I > 20", "set": {"u": 0.2}}})
    counts, chances = master_equation(latched)
    for ends in (particle_ends(problem, cuts=16), exact_ends(problem, 200)):
        assert_mean(ends["I"], counts @ chances, bias=0.1)
        assert_mean(ends["I"] > 18, chances[19:].sum(), bias=0.01)
        assert (ends["I"] % 1 == 0).all()
        assert (ends["R"] % 1 == 0).all()


def test_a_crowd_is_stopped_by_the_very_move_that_crosses():
    model = {"demographic": True, "flows": {"in": {"to": "N", "rate": "1e7 * u"}}}
    model["equations"] = {"u": 0}
    events = {"full": {"when": "N >= 1234567", "set": {"u": 0}}}
    assert exact_ends(course(model, {"N": 0, "u": 1}, events, 2))["N"] == 1234567


def test_chattering_gets_its_place():
    model = {"equations": {"x": "u", "u": 0, "z": 0}, "diffusion": {"z": 1}}
    events = {"off": {"when": "x > 1", "set": {"u": -1}}, "on": {"when": "x < 1", "set": {"u": 1}}}
    with pytest.raises(FloatingPointError, match=r"the event off chatters.* at t = 1\.0"):
        exact_ends(course(model, {"x": 0, "u": 1, "z": 0}, events, 2))
    with pytest.raises(InputError, match=r"count: chatters: z diffuses"):
        course(model, {"x": 0, "u": 1, "z": 0}, {"count": {"when": "z > 1", "add": {"x": 1}}}, 2)
    events = {
        "up": {"when": "x == 2", "set": {"x": 3}},
        "down": {"when": "x == 3", "set": {"x": 2}},
    }
    endless = course(COUNTER, {"x": 0, "a": 0, "b": 0}, events, 4)
    with pytest.raises(FloatingPointError, match="is triggered without end at t = 2"):
        exact_ends(endless)
    assert np.isnan(particle_ends(endless, count=8)["x"]).all()


def checked_growth(rate, level):
    """Return 20 steps of a growth that turns into a decay once it has passed a level."""
    x, passed, path = 10.0, False, []
    for _ in range(20):
        x = x * np.where(passed, 0.9, rate)
        passed = passed | (x > level)
        path.append(x)
    return np.stack(path, axis=-1)


def test_the_flat_likelihood_of_an_exact_map_gets_its_true_interval(tmp_path):
    values = checked_growth(1.2, 60) + np.random.default_rng(0).normal(0, 2, 20)
    keys = {
        "time": {"start": 0, "stop": 20, "step": 1},
        "model": {"discrete": True, "equations": {"x": "x * (r + u * (0.9 - r))", "u": "u"}},
        "states": {"x": {"initial": 10}, "u": {"initial": 0}},
        "events": {"turn": {"when": "x > L", "set": {"u": 1}}},
        "unknowns": {"r": {"bounds": [1, 1.5]}, "L": {"bounds": [20, 200]}},
        "measurements": {"y": {"of": "x", "sigma": 2}},
        "anneal": {"paths": 4, "particles": 128},
    }
    data = pd.DataFrame({"t": np.arange(1, 21), "y": values})
    summary = hpcva.run(hpcva.build(keys, data=data), tmp_path).summary()
    grid = np.meshgrid(np.linspace(1.17, 1.23, 200), np.linspace(40, 90, 200))
    weights = stats.norm.pdf(checked_growth(*grid), values, 2).prod(axis=-1).ravel()
    assert not codes_in(summary)
    for name, points in zip("rL", grid, strict=True):
        ends = np.quantile(points.ravel(), [0.025, 0.975], weights=weights, method="inverted_cdf")
        assert summary["static"][name]["interval"] == pytest.approx(ends, abs=0.12 * np.ptp(ends))


def test_a_forecast_carries_an_event_that_is_pending(tmp_path):
    keys = {
        "time": {"start": 0, "stop": 4, "step": 1},
        "model": COUNTER,
        "states": {name: {"initial": 0} for name in "xab"},
        "events": {"note": NOTE | {"lag": 3}, "later": {"when": "x > 6", "add": {"a": 10}}},
        "measurements": {"y": {"of": "a", "sigma": 0.01}},
        "anneal": {"paths": 1},
    }
    data = pd.DataFrame({"t": np.arange(5), "y": 0.0})
    table = hpcva.run(hpcva.build(keys, data=data), tmp_path).forecast(4).quantiles
    medians = table.query("target == 'y' and output_type_id == 0.5").value
    assert medians.to_numpy() == pytest.approx([0, 6, 16, 16], abs=0.01)


def test_a_fit_says_how_many_paths_its_events_have_lost(tmp_path):
    """The second step triggers the event if it is upward, and the lag is then negative."""
    keys = {
        "time": {"start": 0, "stop": 2, "step": 1},
        "model": {"discrete": True, "equations": {"x": "0", "a": "a"}, "diffusion": {"x": 1}},
        "states": {name: {"initial": 0} for name in "xa"},
        "events": {"e": {"when": "x > 0 and t > 1.5", "set": {"a": 1}, "lag": "-x"}},
        "measurements": {"y": {"of": "x", "sigma": 1}},
        "anneal": {"paths": 1, "particles": 2048},
    }
    data = pd.DataFrame({"t": [1, 2], "y": 0.0})
    warnings = hpcva.run(hpcva.build(keys, data=data), tmp_path).summary()["warnings"]
    (text,) = (warning["text"] for warning in warnings if warning["code"] == "lost-paths")
    assert re.search(r"(4[6-9]|5[0-4])% of the paths fail, the first by 2", text)
