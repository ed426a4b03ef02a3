"""Plans of measurements, against the optimal designs of the literature and brute force."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from predict_study import CASES

import hpcva
from hpcva.questions import plan
from hpcva.questions.beliefs import Beliefs
from hpcva.questions.linearisation import Linearised
from hpcva.questions.selection import Selection, Shortfall, log_volume
from tests.examples.noisy_line import LINE, ON_LINE, TIMES
from tests.questions.support import codes
from tests.support import MPIRUN, command, fit, write_input

DECAY = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 2},
    "states": {"x": {"initial": 10}},
    "unknowns": {"k": {"bounds": [0.01, 3]}},
    "measurements": {"x": {"sigma": 0.2}},
    "twin": {"every": 0.5, "truth": {"k": 0.4}},
}
SAMPLES = {"x": {"sigma": 1e-3, "times": {"every": 0.05}}}


@pytest.fixture(autouse=True)
def _fewer_draws(monkeypatch):
    monkeypatch.setattr(plan, "_DRAWS", (16, 32))


def times_of(found):
    return [each["time"] for each in found.summary["chosen"]]


def sds_of(found, key="sd_after"):
    return [target[key] for target in found.summary["targets"].values()]


def test_the_best_time_for_a_decay_is_one_over_its_rate(tmp_path):
    found = fit(tmp_path, DECAY).plan(
        {"until": 8, "budget": 1, "targets": ["k"], "options": SAMPLES}
    )
    assert times_of(found) == [2.5]
    assert sds_of(found) == pytest.approx([1e-3 * 0.4 * np.e / 10], rel=0.01)
    assert not found.warnings


def test_the_best_times_after_a_dose_are_those_of_box_and_lucas(tmp_path):
    """Box and Lucas (1959) found 1.23 and 6.86, for the rates 0.7 and 0.2."""
    changes = {"twin": {"every": 1, "truth": {"ka": 0.7, "ke": 0.2}}, "measurements.y.sigma": 0.05}
    options = {"c": {"sigma": 1e-3, "times": {"every": 0.02}}}
    result = fit(tmp_path, CASES["dosing"].keys, changes)
    found = result.plan({"until": 12, "budget": 2, "targets": ["ka", "ke"], "options": options})
    assert times_of(found) == pytest.approx([1.23, 6.86], abs=0.03)


def test_a_plan_serves_the_whole_posterior_and_not_its_best_point(tmp_path, monkeypatch):
    """The data say nothing, so k is uniform. A time that suits its middle is late for its top."""
    monkeypatch.setattr(plan, "_DRAWS", (200, 200))
    result = fit(tmp_path, DECAY, {"measurements.x.sigma": 1e4, "unknowns.k.bounds": [0.1, 3]})
    options = {"x": {"sigma": 0.01, "times": {"every": 0.02}}}
    found = result.plan({"budget": 1, "targets": ["k"], "options": options})
    rates = np.linspace(0.1, 3, 500)[:, None]
    times = np.arange(1, 100) * 0.02
    variances = ((0.01 / (10 * times * np.exp(-rates * times))) ** 2).mean(axis=0)
    assert times_of(found) == pytest.approx([times[variances.argmin()]], abs=0.03)
    assert sds_of(found) == pytest.approx([np.sqrt(variances.min())], rel=0.06)


def test_the_cheapest_plan_for_a_line_and_its_promise_are_those_of_least_squares(tmp_path):
    options = {
        "rough": {"of": "x", "sigma": 0.5, "times": [0, 0, 9, 12], "cost": 1},
        "fine": {"of": "x", "sigma": 0.05, "times": [3, 10], "cost": 5},
        "sum": {"of": "x", "over": 4, "sigma": 0.5, "times": [12], "cost": 2.5},
    }
    targets = {"rate": {"sd": 0.017}, "area": {"of": "total(x)", "sd": 0.8}}
    result = fit(tmp_path, LINE, {"measurements.x": {"sigma": 0.3, "cumulative": False}}, ON_LINE)
    found = result.plan({"until": 12, "targets": targets, "options": options})
    offers = [([1 / 0.5, t / 0.5], 1) for t in (0, 0, 9, 12)]
    offers += [([20, 20 * t], 5) for t in (3, 10)] + [([4 / 0.5, 40 / 0.5], 2.5)]
    asked = np.array([[0, 1], [12, 72]])
    plans = []
    for bought in itertools.product([False, True], repeat=len(offers)):
        rows, costs = zip(([0, 0], 0), *itertools.compress(offers, bought), strict=True)
        design = np.vstack([np.c_[np.ones(8), TIMES] / 0.3, rows])
        sds = np.sqrt(np.diag(asked @ np.linalg.inv(design.T @ design) @ asked.T))
        plans.append((sum(costs), sds))
    cost, sds = min((x for x in plans if (x[1] <= [0.017, 0.8]).all()), key=lambda x: x[0])
    assert found.summary["cost"] == cost
    assert sds_of(found) == pytest.approx(sds, rel=1e-3)
    assert sds_of(found, "sd_before") == pytest.approx(plans[0][1], rel=1e-3)
    assert sds_of(found, "sd_least") == pytest.approx(plans[-1][1], rel=1e-3)
    poor = result.plan({"until": 12, "budget": 1, "targets": targets, "options": options})
    assert (poor.summary["cost"], set(codes(poor))) == (1, {"out-of-reach"})
    assert "The budget takes rate to" in poor.warnings[0]["text"]


def test_a_target_that_no_choice_can_identify_is_said_to_be_so(tmp_path):
    changes = {
        "model.equations.x": "-k * other * x",
        "unknowns.other.bounds": [0.2, 5],
        "twin.truth.other": 1,
    }
    targets = {"k": {"sd": 0.01}, "both": {"of": "k * other", "sd": 0.001}}
    found = fit(tmp_path, DECAY, changes).plan({"targets": targets, "options": SAMPLES})
    assert [each["identifiable"] for each in found.summary["targets"].values()] == [False, True]
    assert found.warnings[-1]["text"].startswith("No choice can identify k,")
    assert found.summary["cost"] == 1


def test_a_plan_buys_what_tells_rival_minima_apart(tmp_path):
    case = CASES["two minima"]
    frame = pd.DataFrame({"t": case.times, "y": case.data(0)})
    result = fit(tmp_path, case.keys, {"anneal.paths": 8}, frame)
    same = {"x": {"sigma": 0.001, "times": [2, 8]}}
    blind = result.plan({"budget": 1, "targets": ["a"], "options": same})
    assert sds_of(blind)[0] > 1.5
    assert not blind.summary["targets"]["a"]["identifiable"]
    sign = {"sign": {"of": "a", "sigma": 0.2, "times": [1]}}
    found = result.plan({"budget": 1, "targets": ["a"], "options": same | sign})
    assert found.summary["chosen"] == [{"option": "sign", "time": 1}]
    assert sds_of(found)[0] < 0.05


def test_a_walk_goes_on_after_the_fit_and_counts_are_as_informative_as_fisher_says(tmp_path):
    changes = {
        "states.x": {"initial": 0, "bounds": [-1e4, 1e4]},
        "unknowns.rate": {"varying": True, "slope": 0.5, "bounds": [0, 200]},
        "measurements.x": {"of": "rate", "sigma": 1e-3},
    }
    result = fit(tmp_path, LINE, changes, ON_LINE.assign(x=50.0))
    options = {"tests": {"of": "rate / 100", "noise": "binomial", "trials": 2500, "times": [9, 15]}}
    targets = {"last": {"of": "final(rate)"}}
    found = result.plan({"until": 16, "budget": 1, "targets": targets, "options": options})
    assert times_of(found) == [15]
    assert sds_of(found, "sd_before") == pytest.approx([1.5], rel=0.01)
    assert sds_of(found) == pytest.approx([np.sqrt(1 / (1 / 2 + 1) + 0.25)], rel=0.01)


def test_a_late_sample_of_an_oscillation_cannot_count_its_cycles(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_DRAWS", (200, 200))
    source = {
        "model": {"equations": {"x": "w * v", "v": "-w * x"}},
        "time": {"start": 0, "stop": 4, "step": 0.25},
        "states": {"x": {"initial": 0}, "v": {"initial": 1}},
        "unknowns": {"w": {"bounds": [0.5, 1.5]}},
        "measurements": {"x": {"sigma": 0.3}},
        "twin": {"every": 0.5, "truth": {"w": 1}},
    }
    options = {"x": {"sigma": 0.1, "times": {"every": 1}}}
    found = fit(tmp_path, source).plan(
        {"until": 60, "budget": 1, "targets": ["w"], "options": options}
    )
    random = np.random.default_rng(0)
    rates = random.normal(1, sds_of(found, "sd_before")[0], 2000)

    def exact(time):
        levels = np.sin(rates * time)
        weights = np.exp(-50 * (random.normal(levels, 0.1)[:, None] - levels) ** 2)
        return np.std(weights @ rates / weights.sum(axis=1) - rates)

    assert exact(times_of(found)[0]) < exact(60) / 2
    assert sds_of(found)[0] == pytest.approx(exact(times_of(found)[0]), rel=0.4)


@pytest.mark.parametrize(
    ("target", "option", "message"),
    [
        ("step(k - 0.4)", {"sigma": 1}, r"\[targets\] y: moves only in steps"),
        ("k", {"noise": "binomial", "trials": 9}, r"\[options\] x: is 6.7.? at 1, which binomial"),
        ("k", {"of": "x - 5", "noise": "poisson"}, r"\[options\] x: is -0.5.* at 2, which poisson"),
    ],
)
def test_what_no_linearisation_describes_is_refused(tmp_path, target, option, message):
    options = {"x": option | {"times": [1, 2]}}
    with pytest.raises(hpcva.InputError, match=f"plan.*: {message}"):
        fit(tmp_path, DECAY).plan(
            {"budget": 1, "targets": {"y": {"of": target}}, "options": options}
        )


def test_an_even_design_spends_the_whole_cost_and_a_budget_may_buy_nothing(tmp_path):
    result = fit(tmp_path, DECAY)
    options = {name: {"of": "x", "sigma": 0.1, "times": [2, 2, 2]} for name in "ab"}
    found = result.plan({"budget": 5, "targets": ["k"], "options": options})
    assert sds_of(found, "sd_even") == pytest.approx(sds_of(found))
    found = result.plan({"budget": 0.5, "targets": ["k"], "options": options})
    assert (times_of(found), codes(found)) == ([], ["out-of-reach"])


def test_groups_and_their_unknowns_are_planned_by_label(tmp_path):
    changes = {
        "groups.labels": ["a", "b"],
        "unknowns.k.each": True,
        "twin.truth.k": {"a": 0.4, "b": 1},
    }
    asked = {"until": 4, "budget": 2, "targets": ["k[b]", "k[a]"], "options": SAMPLES}
    chosen = fit(tmp_path, DECAY, changes).plan(asked).summary["chosen"]
    assert chosen == [{"option": "x[b]", "time": 1}, {"option": "x[a]", "time": 2.5}]


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_what_brute_force_does_and_its_updates_agree(seed):
    random = np.random.default_rng(seed)
    draws = [
        Linearised(np.zeros(12), random.normal(size=(12, 5)), np.full(10, 0.3), np.empty((0, 5)))
        for _ in range(3)
    ]
    beliefs = Beliefs.about(
        draws, np.array([0, 0, 1]), random.normal(size=(2, 12)), np.array([0.7, 0.3])
    )
    costs = random.integers(1, 4, 10).astype(float)
    selection = Selection(beliefs, costs, np.zeros(10, dtype=int))
    one_by_one = beliefs.given(4).given(2).given(7).given(2, -1)
    np.testing.assert_allclose(one_by_one.covariance, beliefs.given_all([4, 7]).covariance)
    np.testing.assert_allclose(
        one_by_one.covariances(np.array([1]))[0], one_by_one.given(1).covariance
    )
    sets = [np.flatnonzero(x) for x in itertools.product([0, 1], repeat=10) if costs @ x <= 6]
    best = min(map(selection.design, sets), key=lambda x: log_volume(x.beliefs.covariance))
    found = selection.best_within(6, log_volume)
    assert log_volume(found.beliefs.covariance) < log_volume(best.beliefs.covariance) + 0.05
    goals = 1.02 * np.sqrt(best.beliefs.covariance.diagonal())
    assert selection.cheapest(Shortfall(goals), np.inf).cost <= best.cost + 1


@pytest.mark.skipif(not MPIRUN, reason="needs MPI")
def test_the_command_fits_a_twin_first_and_refuses_a_bad_plan_before_that(tmp_path):
    twin = write_input(tmp_path / "decay.toml", DECAY, {"anneal.paths": 2})
    asked = {"until": 8, "targets": {"k": {"sd": 2e-4}}, "options": SAMPLES}
    (tmp_path / "next.toml").write_text(tomli_w.dumps(asked))
    done = command("plan", twin, "next.toml", "--json", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["chosen"] == [{"option": "x", "time": 2.5}]
    written = {path.name for path in (tmp_path / "results").glob("decay*")}
    assert written == {"decay_next.csv", "decay_next.png"}
    (tmp_path / "next.toml").write_text(tomli_w.dumps(asked | {"targets": {"kk": {"sd": 1}}}))
    refused = command("plan", twin, "next.toml", cwd=tmp_path)
    assert refused.returncode == hpcva.InputError.exit_status
    assert refused.stderr.startswith("next.toml: [targets] kk:")
