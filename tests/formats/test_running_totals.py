"""Running totals, declared and not, and other patterns in the residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import hpcva
from hpcva.formats.toml.data.suitability import restatements
from tests.examples.decay import TIMES, assert_estimates, decay, fitted, likeliest
from tests.support import codes_of, fit, inputs, keys, noisy

SPENT = {
    "model": {"equations": {"x": "-k * x", "C": "k * x"}},
    "time": {"start": 0, "stop": 30, "step": 1},
    "states": {"*": {"bounds": [0, 5000]}, "x": {"initial": "x0"}, "C": {"initial": 0}},
    "unknowns": {"k": {"bounds": [0, 1]}, "x0": {"bounds": [0, 5000]}},
    "measurements": {"C": {"noise": "poisson", "cumulative": True}},
}


def rises(k, x0, times):
    return -np.diff(decay(k, x0, times))


def totals(seed=0):
    return stats.poisson(rises(0.08, 900, np.r_[0, TIMES])).rvs(random_state=seed).cumsum()


@pytest.mark.parametrize("entry", [{}, {"of": "k * x", "over": "previous"}])
def test_gaps_and_a_mistyped_total_leave_longer_periods(tmp_path, entry):
    values = totals().astype(float)
    values[[3, 4, 5, 17]] = np.nan
    values[10] = values[10] + 300
    sound = np.isfinite(values) & (TIMES != 11)
    seen = np.diff(values[sound], prepend=0)
    times = np.r_[0, TIMES[sound]]
    known, least = likeliest(
        lambda p: -stats.poisson(rises(*p, times)).logpmf(seen).sum(), [0.08, 900]
    )
    changes = {"measurements.C": entry}
    result = fit(tmp_path, SPENT, changes, pd.DataFrame({"t": TIMES, "C": values}))
    summary = result.summary()
    assert_estimates(summary, ["k", "x0"], known)
    assert summary["nll"] == pytest.approx(least, abs=1e-3)
    assert (summary["noise"]["C"]["corrections"], summary["warnings"]) == (1, [])
    assert {"fit", "states"} <= set(result.figures())


@pytest.mark.parametrize(
    ("values", "periods"),
    [
        ([8, 20, 19, 30], [(1, 1, 8), (1, 3, 11), (3, 4, 11)]),
        ([10, 20, 21, 2, 30], [(1, 1, 10), (1, 2, 10), (2, 3, 1), (3, 5, 9)]),
        (
            [50, 60, 70, 80, 20, 22, 24],
            [(1, 2, 10), (2, 3, 10), (3, 4, 10), (5, 6, 2), (6, 7, 2)],
        ),
    ],
    ids=["revised", "dip", "restated"],
)
def test_a_fall_overrules_few_reports_or_else_loses_its_own_step(values, periods):
    problem = inputs(SPENT, frame=pd.DataFrame({"t": TIMES[: len(values)], "C": values})).problem
    rows = problem.observations
    assert list(zip(rows.since, rows.time, rows.value, strict=True)) == periods
    assert len(list(restatements(problem))) == (len(values) == 7)


def test_a_later_correction_is_unknown_to_an_earlier_fit():
    problem = inputs(SPENT, frame=pd.DataFrame({"t": TIMES[:5], "C": [9, 20, 30, 40, 35]})).problem
    assert problem.until(4).observations.value.tolist() == [9, 11, 10, 10]


@pytest.mark.parametrize(("first", "expected"), [(-3, [30, 50]), (0, [20, 30, 50])])
def test_what_was_counted_before_the_start_is_no_rise(first, expected):
    frame = pd.DataFrame({"t": [first, 2, 4, 6], "C": [500, 520, 550, 600]})
    assert inputs(SPENT, frame=frame).problem.observations.value.tolist() == expected


def test_a_gap_has_the_noise_of_all_its_periods(tmp_path):
    values = noisy(rises(0.08, 900, np.r_[0, TIMES]), 2).cumsum()
    kept = np.isin(TIMES, [4, 5, 6, 7, 12, 20, 21], invert=True)
    seen = np.diff(values[kept], prepend=0)
    times = np.r_[0, TIMES[kept]]
    sigmas = 2 * np.sqrt(np.diff(times))
    known, _ = likeliest(
        lambda p: -stats.norm(rises(*p, times), sigmas).logpdf(seen).sum(), [0.08, 900]
    )
    frame = pd.DataFrame({"t": TIMES, "C": values})[kept]
    entry = {"noise": "normal", "sigma": 2}
    assert_estimates(
        fit(tmp_path, SPENT, {"measurements.C": entry}, frame).summary(), ["k", "x0"], known
    )


def test_a_forecast_goes_on_from_the_last_total(tmp_path):
    values = totals()[:25]
    result = fit(tmp_path, SPENT, frame=pd.DataFrame({"t": TIMES[:25], "C": values}))
    k, x0 = (unknown["estimate"] for unknown in result.summary()["static"].values())
    forecast = result.forecast(5)
    table = forecast.quantiles.query("target == 'C'")
    table = table.pivot(index="horizon", columns="output_type_id", values="value")
    assert (table.diff().iloc[1:] >= 0).all(axis=None)
    assert table[0.5][5] - values[-1] == pytest.approx(rises(k, x0, np.array([25, 35]))[0], abs=2)
    assert forecast.figure().axes


def test_a_twins_total_has_independent_rises():
    twin = {"twin": {"every": 0.01, "truth": {"k": 0.001, "x0": 4e5}}}
    bounds = {"states.*.bounds": [0, 1e6], "unknowns.x0.bounds": [0, 1e6]}
    seen = np.diff(hpcva.build(keys(SPENT | twin, bounds)).data["C"])
    assert seen.var() == pytest.approx(seen.mean(), rel=0.1)
    assert abs(np.corrcoef(seen[1:], seen[:-1])[0, 1]) < 0.06


@pytest.mark.parametrize("entry", [{"sigma_count": 1}, {"sigma": "estimate"}, {"noise": "poisson"}])
def test_a_running_total_that_is_not_declared_is_pointed_out(tmp_path, entry):
    def verdict(seed):
        frame = pd.DataFrame({"t": TIMES, "C": totals(seed)})
        return " ".join(
            fit(tmp_path, SPENT | {"measurements": {"C": entry}}, frame=frame).verdict()
        )

    warned = [text for text in map(verdict, range(5)) if "like a running total" in text]
    assert len(warned) >= 4
    assert not any("err wide" in text for text in warned)


def test_a_level_that_only_rises_is_no_running_total(tmp_path):
    frame = pd.DataFrame({"t": TIMES, "C": noisy(900 - decay(0.08, 900), 0.5)})
    assert (
        codes_of(fit(tmp_path, SPENT | {"measurements": {"C": {"sigma": 0.5}}}, frame=frame)) == []
    )


@pytest.mark.parametrize(
    ("departures", "codes"),
    [
        (
            lambda white, t: signal.lfilter([1], [1, -0.8], white),
            ["correlated-residuals", "model-error"],
        ),
        (lambda white, t: white + 3 * np.sin(t / 2), ["correlated-residuals", "model-error"]),
        (lambda white, t: white * decay(0.1, 6, t), ["uneven-noise"]),
    ],
    ids=["memory", "wrong model", "relative"],
)
def test_an_estimated_sigma_does_not_hide_a_pattern(tmp_path, departures, codes):
    times = np.arange(0.5, 30.5, 0.5)
    values = decay(0.1, 60, times) + departures(noisy(0 * times, 1), times)
    assert codes_of(fitted(tmp_path, {"sigma": "estimate"}, values, times=times)) == codes


@pytest.mark.parametrize("earlier", [300, 30_000])
def test_a_first_report_that_holds_earlier_counts_is_only_a_baseline(earlier):
    frame = pd.DataFrame({"t": TIMES, "C": totals() + earlier})
    np.testing.assert_array_equal(
        inputs(SPENT, frame=frame).problem.observations.value, np.diff(totals())
    )


@pytest.mark.parametrize("entry", [{}, {"noise": "normal", "sigma": 3}])
def test_counts_that_are_no_running_total_are_pointed_out(entry):
    frame = pd.DataFrame({"t": TIMES, "C": stats.poisson(9).rvs(30, random_state=0)})
    (caution,) = inputs(SPENT, {"measurements.C": entry}, frame).cautions
    assert "remove cumulative" in caution
