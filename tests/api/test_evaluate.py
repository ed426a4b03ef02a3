"""hpcva evaluate, against closed forms and SciPy's densities."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import hpcva
from hpcva.api.evaluate import evaluate
from hpcva.cli.main import dispatch
from hpcva.errors import InputError
from tests.support import SIR, document, fit, noisy, write_input

TIMES = np.array([1.0, 2.5, 3, 4.75, 7, 8])
DECAY = {
    "model": {"equations": {"x": "-k * x"}, "parameters": {"k": 0.4}},
    "time": {"start": 0, "stop": 8, "step": 4},
    "states": {"x": {"initial": 10}},
    "unknowns": {"k": {"bounds": [0, 2]}},
    "measurements": {"x": {"sigma": 0.3}},
}
DECAYED = 10 * np.exp(-0.4 * TIMES)


def dosed(when):
    return DECAYED + 5 * np.exp(-0.4 * (TIMES - when)) * (when <= TIMES)


def evaluated(changes, frame):
    return evaluate("decay", document(DECAY, changes), frame).overall


KINDS = {
    "plain": ({}, DECAYED),
    "no unknowns": ({"unknowns": False}, DECAYED),
    "a log scale": ({"unknowns.k": {"bounds": [0.01, 2], "log": True}}, DECAYED),
    "fixed by its bounds": (
        {"unknowns.k.bounds": [1, 1], "model.parameters": False},
        10 * np.exp(-TIMES),
    ),
    "varying": (
        {"unknowns.k.varying": True, "parameters.k": "t / 10"},
        10 * np.exp(-(TIMES**2) / 20),
    ),
    "an initial formula": ({"states.x.initial": "4 / k"}, DECAYED),
    "an event": ({"events.dose": {"at": 3, "add": {"x": 5}}}, dosed(3)),
    "an event at an unknown time": ({"events.dose": {"at": "8 * k", "add": {"x": 5}}}, dosed(3.2)),
    "a switch": (
        {"model.equations.x": "-k * x * step(5.5 - t)"},
        10 * np.exp(-0.4 * np.minimum(TIMES, 5.5)),
    ),
    "a root of time": (
        {"model.equations.x": "-k * x * sqrt(t)"},
        10 * np.exp(-0.4 * TIMES**1.5 / 1.5),
    ),
    "totals": ({"measurements.x.over": 0.5}, DECAYED * np.expm1(0.2) / 0.4),
    "from rest": (
        {"model.equations.x": "c - k * x", "parameters.c": 0, "states.x.initial": 3}
        | {"steady_state.parameters.c": 4},
        DECAYED,
    ),
    "a stiff one": (
        {"model.equations": {"x": "1e9 * (y - x)", "y": "-k * y"}, "states.y.initial": 10},
        DECAYED,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_that_of_the_exact_solution(kind):
    changes, exact = KINDS[kind]
    data = noisy(exact, 0.3)
    found = evaluated(changes, pd.DataFrame({"t": TIMES, "x": data}))
    assert found.chi_square == pytest.approx((((data - exact) / 0.3) ** 2).sum(), rel=1e-7)
    assert found.nll == pytest.approx(-stats.norm.logpdf(data, exact, 0.3).sum(), abs=1e-7)


@pytest.mark.parametrize("held", [[], ["feed"]], ids=["interpolated", "held"])
def test_inputs_and_groups_come_from_the_data(held):
    times = np.arange(9.0)
    feed = np.array([0, 3, 3, 1, 0, 5, 2, 2, 0.0])
    supplied = np.r_[0, np.cumsum(feed[:-1] if held else (feed[:-1] + feed[1:]) / 2)]
    exact = np.r_[10 + 0.4 * supplied, 10 + 2 * 0.1 * supplied]
    data = noisy(exact, 0.3)
    frame = pd.DataFrame(
        {
            "t": [*times, *times],
            "g": ["a"] * 9 + ["b"] * 9,
            "feed": np.r_[feed, 2 * feed],
            "x": data,
        }
    )
    changes = {
        "model": {"equations": {"x": "k * feed"}, "inputs": ["feed"], "held": held},
        "groups.by": "g",
        "unknowns.k.each": True,
        "group.a.parameters.k": 0.4,
        "group.b.parameters.k": 0.1,
    }
    assert evaluated(changes, frame).nll == pytest.approx(
        -stats.norm.logpdf(data, exact, 0.3).sum()
    )


def test_every_row_of_an_input_counts_though_it_lies_within_a_step_or_under_a_root():
    times = np.arange(0, 8.1, 0.1)
    feed = np.arange(len(times)) % 2 * 9.0
    frame = pd.DataFrame({"t": times, "feed": feed, "x": 10 + 0.4 * 2 * times})
    changes = {"model": {"equations": {"x": "k * sqrt(feed)"}, "inputs": ["feed"]}}
    frame.loc[~np.isin(np.arange(len(times)), [40, 80]), "x"] = np.nan
    assert evaluated(changes, frame).chi_square < 1e-12


def test_a_twin_is_scored_by_its_own_truth_and_its_shift():
    twin = {
        "measurements.x.of": "scale * x + offset",
        "parameters.scale": 1,
        "unknowns.offset.bounds": [0, 5],
        "twin": {"every": 0.1, "truth": {"scale": 2, "offset": 0}},
    }
    assert evaluated(twin, None).chi_square == 0
    found = [
        evaluated(twin | {"twin.noise.x": {"sigma": 1, "shift_by_minimum": shifted}}, None)
        for shifted in (False, True)
    ]
    assert found[1].chi_square == pytest.approx(found[0].chi_square) and found[0].chi_square > 81


DAYS = np.arange(21.0)
EFFECTS = {"Mon": 0.5, "Tue": 0.2, "Wed": 0, "Thu": 0.1, "Fri": -0.1, "Sat": -0.3}
FACTORS = 1 + np.tile([*EFFECTS.values(), -0.4], 3)
WEEKLY = {
    "time": {"stop": 20, "step": 1},
    "model.parameters.k": 0.05,
    "states.x.initial": 200,
    "measurements.x": {"sigma": 4, "weekday": True},
}
LEVELS = 200 * np.exp(-0.05 * DAYS)
COUNTS = pd.DataFrame({"t": DAYS, "x": np.round(noisy(LEVELS * FACTORS, 4))})


@pytest.mark.parametrize("key", ["parameters.x.{}", 'parameters."x.{}"'])
def test_given_weekday_effects_count(key):
    given = {key.format(day): effect for day, effect in EFFECTS.items()}
    expected = -stats.norm.logpdf(COUNTS.x, LEVELS * FACTORS, 4).sum()
    assert evaluated(WEEKLY | given, COUNTS).nll == pytest.approx(expected)


def test_the_last_days_effect_cannot_be_given():
    with pytest.raises(InputError, match=r"\[parameters\] x.Sun: .*follows from the others"):
        evaluated(WEEKLY | {"parameters.x.Sun": 0.1}, COUNTS)


def test_other_weekday_effects_take_their_likeliest_values():
    days = np.tile(np.vstack([np.eye(6), -np.ones(6)]), (3, 1))
    (squares,) = np.linalg.lstsq(LEVELS[:, None] * days, COUNTS.x - LEVELS)[1]
    assert evaluated(WEEKLY, COUNTS).chi_square == pytest.approx(squares / 16)
    found = evaluated(WEEKLY | {"measurements.x.sigma": "estimate"}, COUNTS)
    assert found.nll == pytest.approx(21 / 2 * (np.log(2 * np.pi * squares / 21) + 1))


def test_a_twin_has_no_weekday_effects_to_fit():
    twin = WEEKLY | {"twin": {"every": 1, "noise": {"x": {"sigma": 4}}}}
    without = evaluated(twin | {"measurements.x.weekday": False}, None)
    assert evaluated(twin, None) == pytest.approx(without)


def test_it_agrees_with_the_summary_at_a_fits_estimate(tmp_path):
    changes = WEEKLY | {"measurements.x": {"noise": "poisson", "weekday": True, "sigma": False}}
    changes |= {"measurements.x.over": 1, "time.start": -1}
    summary = fit(tmp_path, DECAY, changes, COUNTS).summary()
    at_estimate = changes | {"parameters.k": summary["static"]["k"]["estimate"]}
    assert evaluated(at_estimate, COUNTS).nll == pytest.approx(summary["nll"], abs=1e-3)


def test_a_robust_loss_is_a_density_too():
    def loss(error):
        return 1.5**2 * (np.hypot(1, error / 0.3 / 1.5) - 1)

    area = integrate.quad(lambda e: np.exp(-loss(e)), -50, 50)[0]
    data = noisy(DECAYED, 1)
    found = evaluated({"measurements.x.robust": 1.5}, pd.DataFrame({"t": TIMES, "x": data}))
    assert found.chi_square == pytest.approx((((data - DECAYED) / 0.3) ** 2).sum())
    assert found.nll == pytest.approx((loss(data - DECAYED) + np.log(area)).sum())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.parameters": False}, r"\[unknowns\] k: has no value.*--set parameters.k="),
        ({"states.x.initial": [0, 20]}, r"\[states\] x: has no one initial value"),
        ({"states.x.initial": False, "steady_state.parameters.k": 1}, "no one initial value"),
        ({"model.equations.x": "k * x**2"}, r"model.*not finite at t = 0.25"),
        ({"measurements.x.of": "log(x - 5)"}, "not finite"),
    ],
)
def test_nothing_that_is_missing_is_made_up(changes, message):
    with pytest.raises(InputError, match=message):
        evaluated(changes, pd.DataFrame({"t": TIMES, "x": DECAYED}))


def test_the_command_scores_a_twins_noise(tmp_path, capsys):
    path = write_input(tmp_path / "sir.toml", SIR)
    clean = hpcva.load(path, {"twin.noise": False}).data["ill"].dropna()
    errors = hpcva.load(path).data["ill"].dropna() - clean
    assert dispatch(["evaluate", str(path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["nll"] == pytest.approx(-stats.norm.logpdf(errors, 0, 10).sum())
    assert found["chi_square"] == pytest.approx((errors**2).sum() / 100)
    assert dispatch(["evaluate", str(path)]) == 0
    assert f"{found['nll']:.6g}" in capsys.readouterr().out


def test_json_has_null_for_a_value_that_its_prior_rules_out(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("t,x\n1,7\n")
    changes = {
        "unknowns.k": {"bounds": [1, 2], "prior": {"family": "uniform"}},
        "data.file": "x.csv",
    }
    path = write_input(tmp_path / "decay.toml", DECAY, changes)
    assert dispatch(["evaluate", str(path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["nll_with_priors"] is None
    assert found["nll"] == pytest.approx(-stats.norm.logpdf(7, DECAYED[0], 0.3))
