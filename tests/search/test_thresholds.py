"""Fits of models with triggered events and thresholds, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hpcva
from hpcva.api.needs import needs_of
from hpcva.forecast import initialisation
from hpcva.inference import refitted_intervals
from hpcva.inference.laplace import Laplace
from hpcva.posterior.forms import Form, posterior_in
from hpcva.posterior.shooting import Shooting
from hpcva.search.anneal import Annealer
from hpcva.search.climber import Climber
from tests.support import assert_matches, codes_in, fit, inputs, least_squares, noisy

TIMES = np.arange(1.0, 31)
SIGMA = 0.15
TANK = {
    "model": {"equations": {"h": "q - k * h"}},
    "time": {"start": 0, "stop": 30, "step": 1},
    "states": {"h": {"initial": 2}},
    "events": {"flush": {"when": "h > level", "set": {"h": 2}}},
    "unknowns": {"q": {"bounds": [0.5, 4]}, "level": {"bounds": [5, 10]}},
    "parameters": {"k": 0.15},
    "measurements": {"y": {"of": "h", "sigma": SIGMA}},
}
NAMES = ["q", "level"]
SPILL = {"events.flush": False, "model.equations.h": "q - k * h - 0.3 * step(h - level)"}


def filling(q, since, start=2):
    return q / 0.15 + (start - q / 0.15) * np.exp(-0.15 * since)


def period(q, level):
    return np.log((q - 0.15 * 2) / (q - 0.15 * level)) / 0.15


def flushed(q, level, times=TIMES):
    return filling(q, times % period(q, level))


def spilling(q, level):
    reached = period(q, level)
    return np.where(reached > TIMES, filling(q, TIMES), filling(q - 0.3, TIMES - reached, level))


def frame(values):
    return pd.DataFrame({"t": TIMES, "y": values})


def test_a_threshold_in_a_rate_is_estimated_with_its_true_sd(tmp_path):
    data = noisy(spilling(1.7, 7), SIGMA)
    result = fit(tmp_path, TANK, SPILL, frame(data))
    summary = assert_matches(result, NAMES, least_squares(spilling, data, SIGMA, [1.7, 7]))
    assert summary["warnings"] == []


def test_multiple_shooting_carries_a_crossings_derivative(solver):
    data = noisy(flushed(1.7, 8), SIGMA)
    changes = {"anneal.solver": solver, "unknowns.q.guess": 1.7, "unknowns.level.guess": 8}
    problem = inputs(TANK, changes, frame(data)).problem
    run = Shooting.of(problem).simulate(Annealer(problem).start(0)).z
    climber = Climber(posterior_in(Form.COLLOCATION, problem, 1.0))
    rung = climber.settle_quickly(climber.layout.start_from_run(run), 24, lambda: None)
    static = Laplace.at_rung(problem, rung).unknowns[climber.layout.static]
    estimates, sds = least_squares(flushed, data, SIGMA, [1.7, 8])
    np.testing.assert_allclose(static.sd, sds, rtol=0.01)
    np.testing.assert_allclose((static.estimate - estimates) / sds, 0, atol=0.02)


def test_a_fit_slides_along_the_jump_where_an_event_passes_a_sample(tmp_path):
    """The tank is flushed every 7.02 days, but the sample of day 7 has seen the first flush."""
    level = optimize.brentq(lambda level: period(1.7, level) - 7.02, 5, 10)
    data = noisy(filling(1.7, TIMES - 7.02 * (TIMES // 7)), SIGMA / 10)

    def misfit(point):
        return np.sum((filling(point[0], TIMES - period(*point) * (TIMES // 7)) - data) ** 2)

    in_time = {"type": "ineq", "fun": lambda point: 7 - period(*point)}
    lowest = optimize.minimize(misfit, [1.7, level], constraints=in_time, tol=1e-12)
    summary = fit(tmp_path, TANK, None, frame(data)).summary()
    for name, known in zip(NAMES, lowest.x, strict=True):
        found = summary["static"][name]
        assert found["estimate"] == pytest.approx(known, abs=0.02 * found["sd"])
    assert [minimum["paths"] for minimum in summary["minima"]] == [2]


def test_each_member_of_a_forecast_has_its_own_crossings(tmp_path):
    data = noisy(flushed(1.7, 8), SIGMA)
    result = fit(tmp_path, TANK, None, frame(data))
    found = optimize.least_squares(lambda point: (flushed(*point) - data) / SIGMA, [1.7, 8])
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    draws = np.random.default_rng(0).multivariate_normal(found.x, covariance, 20_000)
    table = result.forecast(15).quantiles.query("target == 'h' and output_type_id in (0.1, 0.9)")
    known = [
        np.quantile(flushed(*draws.T, row.target_end_date), row.output_type_id)
        for row in table.itertuples()
    ]
    np.testing.assert_allclose(table.value, known, atol=0.02)


def test_a_model_that_always_chatters_fails_with_the_place(tmp_path):
    source = TANK | {"events": {}, "model": {"equations": {"h": "q - k - 9 * step(h - level)"}}}
    place = r"the equation of h chatters at t = \d"
    with pytest.raises(hpcva.HpcvaError, match=place):
        fit(tmp_path, source, None, frame(TIMES))
    assert "of h chatters" in needs_of(hpcva.build(source, data=frame(TIMES))).chatter


def test_a_fit_that_avoids_chattering_says_so(tmp_path):
    changes = SPILL | {"model.equations.h": "q - k * h - 2 * step(h - level)"}
    data = noisy(np.minimum(filling(1.7, TIMES), 8), SIGMA)
    first, *_ = fit(tmp_path, TANK, changes, frame(data)).summary()["warnings"]
    assert "the equation of h chatters at t = " in first["text"]


def test_intervals_that_are_too_many_to_refit_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(refitted_intervals, "_MOST_UNKNOWNS", 1)
    result = fit(tmp_path, TANK, SPILL, frame(noisy(spilling(1.7, 7), SIGMA)))
    static = result.summary()["static"]
    assert [name for name in NAMES if static[name].get("unchecked")] == ["q"]
    assert any("of q were not checked by refits" in remark for remark in result.verdict())


def test_the_interval_of_a_faint_threshold_reaches_as_far_as_its_profile(tmp_path):
    changes = SPILL | {"model.equations.h": "q - k * h - 0.1 * step(h - level)"}
    inflows, levels = np.meshgrid(np.linspace(1.66, 1.74, 161), np.linspace(5, 10, 501))

    def faintly(q, level):
        reached = period(q, level)
        return np.where(
            reached > TIMES, filling(q, TIMES), filling(q - 0.1, TIMES - reached, level)
        )

    data = faintly(1.7, 8) + np.random.default_rng(3).normal(0, SIGMA, 30)
    action = ((faintly(inflows[..., None], levels[..., None]) - data) ** 2).sum(-1) / 2 / SIGMA**2
    allowed = levels[action < action.min() + 1.92]
    (_, estimate), (_, sd) = least_squares(faintly, data, SIGMA, [1.7, 8])
    ends = [allowed.min(), allowed.max(), estimate - 1.96 * sd, estimate + 1.96 * sd]
    found = fit(tmp_path, TANK, changes, frame(data)).summary()["static"]["level"]
    assert np.ptp(ends) > 1.1 * 2 * 1.96 * sd
    assert found["interval"] == pytest.approx([min(ends), max(ends)], abs=0.05)


@pytest.mark.parametrize("by_importance", [True, False])
def test_a_level_not_yet_reached_is_forecast_from_the_values_left(
    tmp_path, monkeypatch, by_importance
):
    """The tank has filled to 9.25, so the level is anywhere from there to 14."""
    if not by_importance:
        monkeypatch.setattr(initialisation, "weighted_runs", lambda *_: None)
    data = frame(noisy(filling(1.7, TIMES), SIGMA)).head(10)
    result = fit(tmp_path, TANK, {"time.stop": 10, "unknowns.level.bounds": [5, 14]}, data)
    assert codes_in(result.summary()) == ["not-identifiable"]
    table = result.forecast(2).quantiles.query("target == 'h' and target_end_date == 12")
    low, middle = table.query("output_type_id in (0.05, 0.25)").value
    assert low < 5  # one future in nine has been flushed
    assert middle == pytest.approx(filling(1.7, 12), abs=0.2)


def test_leverages_beside_a_time_varying_unknown_are_those_of_the_dense_fit():
    source = {
        "model": {
            "equations": {"I": "new - I / 5", "H": "I / 100 - H / 8", "locked": "0"},
            "definitions": {"new": "R / 5 * (1 - 0.75 * locked) * I"},
        },
        "events": {
            "close": {"when": "H > 200", "set": {"locked": 1}},
            "open": {"when": "H < 70", "set": {"locked": 0}},
        },
        "time": {"start": 0, "stop": 120, "step": 1},
        "states": {"I": {"initial": 200}, "H": {"initial": 0}, "locked": {"initial": 0}},
        "unknowns": {"R": {"bounds": [1, 4], "varying": True, "slope": 0.5}},
        "measurements": {"cases": {"of": "new", "over": 1, "sigma": 20}},
        "twin": {"truth": {"R": 2}},
    }
    read = inputs(source)
    posterior = Shooting.of(read.problem)
    run = posterior.simulate(read.truth)
    orthogonal, _ = np.linalg.qr(posterior.jacobian(run))
    (leverages,) = Laplace(posterior, run.z).leverages
    known = (orthogonal[:120] ** 2).sum(axis=1)  # but the first few feel the prior of R's bounds
    np.testing.assert_allclose(leverages[4:], known[4:], atol=0.002)
