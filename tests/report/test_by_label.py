"""The results of indexed models: by label in Python, in tables, in figures and in the verdict."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.stats import chi2

import hpcva
from hpcva.analysis.checks import BoundContact
from hpcva.analysis.diagnosis.fit import UnevenNoise
from hpcva.inference.checks.goodness_of_fit import SIGMA_TOO_SMALL, ChiSquareTest, verdicts
from hpcva.problem.family_grids import ABSENT, family_grids
from hpcva.problem.indices import Indexing
from hpcva.report.anneal.warnings import as_warnings
from hpcva.report.digest import abridged
from hpcva.report.table import Digest, Gist, TextTable

TOWNS = 70
TIMES = np.arange(13.0)
RATES = 0.15 + 0.1 * np.cos(3 * np.arange(TOWNS))  # of which several are close to their bound
ODD = ["$5_<b>", "=a]b"]


def fit_towns(folder, values, rate="-k[i] * x[i]"):
    rows = {
        "t": np.tile(TIMES, TOWNS),
        "i": np.repeat(range(TOWNS), len(TIMES)),
        "y": values.ravel(),
    }
    keys = {
        "time": {"start": 0, "stop": 12},
        "anneal": {"paths": 1},
        "model": {"indices": {"i": {"count": TOWNS}}, "equations": {"x[i]": rate}},
        "states": {"x[i]": {"initial": 100}},
        "unknowns": {"k[i]": {"bounds": [0.05, 1]}},
        "measurements": {"y[i]": {"of": "x[i]", "sigma": 3}},
    }
    return hpcva.run(hpcva.build(keys, data=pd.DataFrame(rows), name="towns"), folder)


def noise():
    return 3 * np.random.default_rng(1).standard_normal((TOWNS, len(TIMES)))


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    """Decays, of which town 40 is slower than its bound allows, and town 17 is too noisy."""
    rates = np.where(np.arange(TOWNS) == 40, 0.04, RATES)
    errors = noise()
    errors[17] *= 4
    values = 100 * np.exp(-np.outer(rates, TIMES)) + errors
    return fit_towns(tmp_path_factory.mktemp("towns"), values), values


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A twin with groups, whose indices are called like dimensions, and whose labels are markup."""
    keys = {
        "time": {"start": 0, "stop": 4, "step": 1},
        "anneal": {"paths": 1},
        "model": {
            "indices": {"time": ODD, "state": {"count": 2}},
            "equations": {"x[time, state]": "u[time] - beta[time, state] * x[time, state]"},
        },
        "parameters": {"beta['=a]b', 1]": 0.2},
        "groups": {"labels": ["north", "south"]},
        "states": {"x[time, state]": {"initial": 100}},
        "unknowns": {
            "beta[time, state]": {"bounds": [0.01, 1]},
            "u[time]": {"bounds": [0, 20], "each": True},
        },
        "measurements": {"y[time, state]": {"of": "x[time, state]", "sigma": 0.1}},
        "twin": {"truth": {"beta[time, state]": "0.1 + 0.1 * state", "u[time]": 5}},
    }
    return hpcva.run(hpcva.build(keys, name="odd"), tmp_path_factory.mktemp("odd"))


def test_a_family_is_selected_by_its_label_and_an_element_by_its_name(towns):
    result, values = towns
    (rate,), _ = curve_fit(lambda t, k: 100 * np.exp(-k * t), TIMES, values[5], 0.1)
    dataset = result.dataset.isel(path=0, beta=-1)
    assert dataset.k.sel(i=5) == pytest.approx(rate, rel=1e-4)
    assert dataset.static_estimate.sel(static="k[5]") == dataset.k.sel(i=5)
    assert np.allclose(dataset.y_data.sel(i=5).dropna("time"), values[5])
    bands = result.bands()
    assert np.allclose(bands.x.sel(i=5), 100 * np.exp(-rate * bands.time), rtol=1e-3)
    assert np.array_equal(bands.x_upper.sel(i=5), bands.upper.sel(quantity="x[5]"))


def test_only_the_broken_towns_are_named(towns):
    result, _ = towns
    warnings = {warning["code"]: warning["text"] for warning in result.summary()["warnings"]}
    assert warnings.keys() == {"unknown-bound", "poor-fit"}
    assert warnings["unknown-bound"].startswith("k[40] sits")
    assert "y[17]" in warnings["poor-fit"]
    assert re.search(rf"k\[\*\] = 0.05 to \S+ \({TOWNS} values, median", result.verdict()[0])


def test_many_sound_series_that_only_rise_give_no_warning(tmp_path):
    values = 1000 / (1 + 9 * np.exp(-np.outer(RATES, TIMES))) + noise()
    result = fit_towns(tmp_path, values, "k[i] * x[i] * (1 - x[i] / 1000)")
    assert result.summary()["warnings"] == []


def test_a_large_familys_report_is_short_and_its_files_are_whole(towns, tmp_path, rough_figures):
    result, _ = towns
    page = result.report(tmp_path).read_text()
    assert page.count("<tr") < TOWNS
    assert "towns_fit.csv" in page
    assert "<td>y[17]</td>" in page
    pictures = {path.stem.removeprefix("towns_") for path in tmp_path.glob("*.png")}
    assert pictures == {"fit_map", "fit", "states_map", "states", "labels", "static", "action"}
    for name in ("table", "towns_fit", "towns_bands"):
        assert pd.read_csv(tmp_path / f"{name}.csv").i.unique().tolist() == list(range(TOWNS))
    assert len(json.loads((tmp_path / "summary.json").read_text())["towns"]["static"]) == TOWNS


def test_two_indices_and_groups_give_dimensions_that_take_no_others_name(odd):
    dataset = odd.dataset.isel(path=0, beta=-1)
    assert dataset.beta_.dims == ("time_", "state_")
    assert np.allclose(dataset.beta_, [[0.1, 0.2], [0.1, np.nan]], atol=1e-3, equal_nan=True)
    assert dataset.u.sel(time_="=a]b", group_="south") == pytest.approx(5, abs=0.05)
    path = odd.bands().x.sel(group="south", time_="$5_<b>", state=0)
    assert np.allclose(path, 50 + 50 * np.exp(-0.1 * path.time), rtol=1e-3)


def test_draws_and_forecasts_have_labels(odd, few_pairs):
    odd.sample(8)
    draws = odd.draws(paths=True)
    assert np.array_equal(draws.beta.sel(time_="=a]b", state=0), draws["beta[=a]b, 0]"])
    assert np.array_equal(draws.x.sel(time_="=a]b", state=1), draws["x[=a]b, 1]"])
    table = odd.forecast(1).quantiles
    rows = table[(table.family == "y") & (table.time == "=a]b") & (table.state == 1)]
    assert set(rows.target) == {"y[=a]b, 1]"}


def test_labels_stay_text(odd, tmp_path, rough_figures):
    assert "<b>" not in odd.report(tmp_path).read_text()
    assert r"\$5\_\textless{}b\textgreater{}" in (tmp_path / "table.tex").read_text()
    assert set(pd.read_csv(tmp_path / "odd_bands.csv").time_) == {"$5_<b>", "'=a]b"}


def test_a_name_is_parted_into_its_element_its_suffix_and_its_group():
    indexing = Indexing({"i": ("a]", "b")}, {"y": ("i",)})
    grids = family_grids(["c", "y[b].sigma", "y[a]][s[1]]", "y[b]"], indexing)
    places = {grid.name: grid.places.tolist() for grid in grids}
    assert places == {"y.sigma": [ABSENT, 1], "y": [[2], [3]]}


@pytest.mark.parametrize(
    ("scales", "least", "most"),
    [(np.ones(1000), 0, 0), (np.r_[12, np.ones(999)], 1, 1), (np.full(1000, 1.3), 5, 1000)],
    ids=["sound", "one is broken", "all are a little off"],
)
def test_a_thousand_tests_share_their_chance_of_a_false_alarm(scales, least, most):
    random = np.random.default_rng(0)
    for _ in range(10):
        squares = scales * chi2.rvs(25, size=1000, random_state=random)
        found = verdicts({str(i): ChiSquareTest(25, each, 25) for i, each in enumerate(squares)})
        assert least <= list(found.values()).count(SIGMA_TOO_SMALL) <= most


def test_a_value_in_a_crowd_must_be_pressed_harder():
    def pressed(pull, among):
        return BoundContact(on_bound="upper", estimate=1, sd=0.1, pull=pull, among=among).pressed

    assert pressed(0.6, 1)
    assert not pressed(3, 1000)
    assert pressed(4, 1000)


def test_seven_hundred_findings_of_one_kind_are_one_short_warning():
    findings = [UnevenNoise([f"y[{i}]"], ratio=3, family="normal") for i in range(700)]
    (warning,) = as_warnings(findings)
    assert warning.text.endswith("699 of y[*] (y[1], y[2], y[3], ...).")


def test_names_that_were_numbered_by_hand_are_summed_up_too():
    gists = [Gist("c", 5.0), *(Gist(f"k{i}", float(i), concern=i == 7) for i in range(101))]
    table = TextTable("T", ["name"], [[x.name] for x in gists], Digest("t", "name", "value", gists))
    sums, notable = abridged(table, "t.csv")
    assert sums.rows == [["k*", 101, 0, 50, 100]]
    assert notable.rows == [["c"], ["k0"], ["k7"], ["k100"]]


def test_the_state_that_holds_a_total_has_no_band(tmp_path):
    keys = {
        "time": {"start": 0, "stop": 6},
        "anneal": {"paths": 1, "scheme": "flow"},
        "model": {"equations": {"x": "-k * x"}},
        "states": {"x": {"initial": 100}},
        "unknowns": {"k": {"bounds": [0.05, 1]}},
        "measurements": {"lost": {"of": "k * x", "over": 1, "sigma": 1}},
        "twin": {"every": 1, "truth": {"k": 0.2}},
    }
    result = hpcva.run(hpcva.build(keys), tmp_path)
    assert result.bands().quantity.values.tolist() == ["x"]
