"""Standard deviations, verdicts and profiles, against closed forms and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hpcva
from hpcva.inference.laplace import Laplace
from hpcva.posterior.posterior import Posterior
from hpcva.store.paths import Paths
from hpcva.store.provenance import side_attributes, taken_about
from hpcva.store.reader import open_store
from tests.examples.every_term import COUNTS, EVERYTHING, FRAME, dense, posterior_and_point
from tests.examples.straight_line import LINE, ON_LINE, TIMES
from tests.support import SIR, inputs, keys

DESIGN = np.c_[TIMES**0, TIMES]
COVARIANCE = 0.25 * np.linalg.inv(DESIGN.T @ DESIGN)


@pytest.fixture
def run(tmp_path):
    def run(source, changes=None, frame=None):
        changed = keys(source, {"anneal.paths": 1, "anneal.solver": "banded"} | (changes or {}))
        return hpcva.run(hpcva.build(changed, data=frame), tmp_path, overwrite=True)

    return run


def test_a_linear_gaussian_model_matches_its_closed_form(run, solver):
    result = run(
        LINE, {"anneal.solver": solver, "model.definitions.ahead": "x + 2 * rate"}, ON_LINE
    )
    summary = result.summary()
    rate = summary["static"]["rate"]
    slope = np.polyfit(TIMES, ON_LINE.x, 1)[0]
    sd = np.sqrt(COVARIANCE[1, 1])
    assert rate["sd"] == pytest.approx(sd, rel=1e-6)
    assert rate["interval"] == pytest.approx([slope - 1.959964 * sd, slope + 1.959964 * sd])
    assert (rate["identifiable"], rate["on_bound"]) == (True, None)
    assert summary["fit"]["expected"] == pytest.approx(10)
    assert summary["fit"]["verdict"] == "consistent"

    for name, rows in {"x": DESIGN, "ahead": DESIGN + np.array([0, 2])}.items():
        np.testing.assert_allclose(
            result.bands().sd.sel(quantity=name),
            np.sqrt(np.diag(rows @ COVARIANCE @ rows.T)),
            rtol=1e-6,
        )


@pytest.mark.parametrize("scheme", ["lobatto", "simpson-hermite"])
def test_the_banded_root_inverts_the_hessian_as_dense_algebra_does(scheme):
    changes = COUNTS | {"anneal": {"scheme": scheme, "finish": "none"}, "states.x.initial": 1}
    posterior, z = posterior_and_point(changes)
    read = inputs(EVERYTHING, changes, FRAME)
    layout = posterior.layout
    free = layout.free
    laplace = Laplace(Posterior.collocation(read.problem, 5.0), z)
    hessian = dense(posterior, laplace.at.hessian(exact=False))[np.ix_(free, free)]
    covariance = np.zeros((len(z), len(z)))
    covariance[np.ix_(free, free)] = np.linalg.inv(hessian + np.diag(layout.range[free] ** -2.0))

    root = laplace.at.factor(prior=1.0)
    places = np.arange(len(z))
    np.testing.assert_allclose(root.sds(places), np.sqrt(np.diag(covariance)), rtol=1e-8)
    factor = root.departures(places, np.eye(len(z)).__getitem__, len(z))
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-9)


def test_sds_survive_a_model_precision_at_which_the_hessian_itself_is_singular():
    read = inputs(LINE, frame=ON_LINE)
    sd = Laplace(Posterior.collocation(read.problem, 1e20), np.zeros(13)).unknowns.sd[-1]
    assert sd == pytest.approx(np.sqrt(COVARIANCE[1, 1]), rel=1e-4)


PAIR = {"model.equations.x": "rate + 2 * other", "unknowns.other.bounds": [-5, 5]}


def test_confounded_unknowns_are_named_with_their_trade_off(run):
    result = run(LINE, PAIR, ON_LINE)
    summary = result.summary()
    assert [unknown["held_by"] for unknown in summary["static"].values()] == ["bounds", "bounds"]
    assert summary["tradeoffs"] == [
        {"static": pytest.approx({"rate": 1, "other": -0.5}), "along_with": []}
    ]
    assert summary["correlation"]["rate"]["other"] == pytest.approx(-1, abs=1e-3)
    assert summary["plateau"]["reached"]
    assert result.verdict()[0].startswith("Not identifiable: rate and other")


@pytest.mark.parametrize(
    ("changes", "holders"),
    [
        ({"unknowns.rate.bounds": [1.9, 2.15]}, ["data"]),
        ({"unknowns.rate.bounds": [2, 2]}, ["fixed"]),
        (
            PAIR | {"unknowns.rate.bounds": [-1e8, 1e8], "unknowns.other.bounds": [0, 1]},
            ["bounds"] * 2,
        ),
    ],
    ids=["tight", "fixed", "wide beside narrow"],
)
def test_the_verdict_is_not_an_artefact_of_the_bounds(run, changes, holders):
    static = run(LINE, changes, ON_LINE).summary()["static"]
    assert [unknown["held_by"] for unknown in static.values()] == holders


def test_a_model_with_nothing_static_has_bands_too(run, tmp_path):
    result = run(LINE, {"model.equations.x": 2, "unknowns.rate": False}, ON_LINE)
    assert result.summary()["static"] == {}
    table = pd.read_csv(result.report(tmp_path / "report").with_name("experiment_bands.csv"))
    np.testing.assert_allclose(table.sd, 0.5 / np.sqrt(12), rtol=1e-6)
    np.testing.assert_allclose(
        table.estimate, 2 * TIMES + np.mean(ON_LINE.x - 2 * TIMES), atol=1e-5
    )


def test_a_prior_narrows_an_interval_but_earns_no_verdict(run):
    prior = {"unknowns.other.prior": {"mean": 0.3, "sigma": 0.01}}
    other = run(LINE, PAIR | prior, ON_LINE).summary()["static"]["other"]
    assert (other["estimate"], other["sd"]) == pytest.approx((0.3, 0.01), rel=1e-3)
    assert (other["identifiable"], other["held_by"], other["sd_from_data"]) == (
        False,
        "penalties",
        None,
    )


def test_without_data_an_interval_is_that_of_a_lognormal_prior(run):
    prior = {"family": "lognormal", "median": 1, "sigma": 1, "density": "value"}
    unseen = {"bounds": [1e-20, 1e20], "log": True, "prior": prior}
    changes = {"model.equations.x": "rate + 1e-30 * other", "unknowns.other": unseen}
    other = run(LINE, changes, ON_LINE).summary()["static"]["other"]
    assert other["interval"] == pytest.approx(np.exp([-1.959964, 1.959964]), rel=0.01)


def test_an_estimate_on_a_bound_says_so_and_its_interval_ends_there(run):
    result = run(LINE, {"unknowns.rate.bounds": [-5, 1.5]}, ON_LINE)
    rate = result.summary()["static"]["rate"]
    assert (rate["on_bound"], rate["interval"][1]) == ("upper", 1.5)
    assert any("sits on its upper bound" in sentence for sentence in result.verdict())


@pytest.mark.parametrize(
    ("sigma", "verdict"), [(2, "sigma too small"), (10, "consistent"), (50, "sigma too large")]
)
def test_the_check_of_fit_notices_misstated_sigmas(run, sigma, verdict):
    fit = run(SIR, {"measurements.ill.sigma": sigma}).summary()["fit"]
    assert fit["verdict"] == verdict
    assert fit["ratio"] == pytest.approx(10 / sigma, rel=0.3)


def test_a_time_varying_unknown_is_uninformed_where_the_data_stop(run):
    varying = {
        "unknowns.rate": {"varying": True, "curvature": 0.1},
        "time.stop": 30,
        "states.x.bounds": [-99, 99],
    }
    rate = run(LINE, varying | {"measurements.x.sigma": 0.1}, ON_LINE).summary()["varying"]["rate"]
    ((first, last),) = rate["uninformed"]
    assert 10 <= float(first) <= 12
    assert last == "30"
    assert rate["identifiable"] is False


EFFECT = {"bounds": [-9, 9], "varying": True, "slope": 0.3, "prior": {"mean": 0, "sigma": 1}}
SMOOTH = {"bounds": [-9, 9], "varying": True, "slope": 0.3}


@pytest.mark.parametrize(
    ("rate", "u", "v", "blind"),
    [
        ("rate + u + v", EFFECT, EFFECT, []),
        ("u + v", SMOOTH, EFFECT, []),
        ("u + v", SMOOTH, SMOOTH, ["u", "v"]),
        ("rate + u + 1e-6 * v", EFFECT, EFFECT, ["v"]),
    ],
    ids=["two effects", "a path beside an effect", "a sum of two paths", "an unseen effect"],
)
def test_only_a_path_that_the_data_leave_open_is_uninformed(run, rate, u, v, blind):
    changes = {"model.equations.x": rate, "unknowns.u": u, "unknowns.v": v}
    if "rate" not in rate:
        changes["unknowns.rate"] = False
    summary = run(LINE, changes, ON_LINE).summary()
    assert [name for name, path in summary["varying"].items() if not path["seen"]] == blind
    assert ("uninformed" in [warning["code"] for warning in summary["warnings"]]) == bool(blind)


def test_a_profile_follows_the_likelihood_where_the_quadratic_picture_fails(run):
    """With slope = exp(rate), the exact interval is the logarithm of the slope's."""
    changes = {"model.equations.x": "exp(rate)", "measurements.x.sigma": 8}
    result = run(LINE, changes, ON_LINE)
    slope = np.polyfit(TIMES, ON_LINE.x, 1)[0]
    sd = 16 * np.sqrt(COVARIANCE[1, 1])
    exact = np.log([slope - 1.959964 * sd, slope + 1.959964 * sd])
    assert result.profile()["rate"]["interval"] == pytest.approx(exact, abs=0.04)
    assert result.summary()["static"]["rate"]["interval"][0] > exact[0] + 0.3
    assert "profiles" in result.figures()


def test_a_flat_profile_runs_to_the_bounds(run):
    result = run(LINE, PAIR, ON_LINE)
    profile = result.profile(["rate"])
    assert list(profile) == ["rate"]
    assert profile["rate"]["interval"] == [-5, 5]
    assert list(result.profile(["other"])) == ["rate", "other"]


def test_a_profile_is_set_aside_once_its_minimum_is_replaced(run):
    """Mirrored data give the opposite slope at the same action."""
    changes = {"states.x.bounds": [-99, 99]}
    result = run(LINE, changes, ON_LINE)
    assert list(result.profile()) == ["rate"]
    paths = Paths(open_store(result.path))
    rung = paths.best_rung()
    recorded = side_attributes(paths, "profile")
    assert taken_about(recorded, paths.problem, rung)
    assert not taken_about(recorded, paths.problem, replace(rung, z=-rung.z))
    assert taken_about({"action": rung.merit}, paths.problem, rung)  # all that format 2 records
    assert not taken_about({"action": rung.merit + 1}, paths.problem, rung)

    mirrored = run(LINE, changes, ON_LINE.assign(x=-ON_LINE.x))
    assert "profile" not in mirrored.summary()["static"]["rate"]
