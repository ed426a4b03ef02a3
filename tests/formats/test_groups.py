"""Several groups with one model: against least squares and dense algebra, and in every tool."""

import numpy as np
import pandas as pd
import pytest

import hpcva
from hpcva.inference.laplace import Laplace
from hpcva.posterior.posterior import Posterior
from hpcva.problem.mesh import SCHEMES
from hpcva.solvers.hessian_factor import TiledFactor
from tests.examples.every_term import assert_derivatives, dense
from tests.support import (
    assert_matches,
    assert_same,
    fit,
    inputs,
    keys,
    least_squares,
    noisy,
    warnings_of,
)

RANDOM = np.random.default_rng(0)
LABELS = ["06", "B", "c d"]
DOSES = np.array([100, 200, 50])
VOLUMES = np.array([8, 10, 14])
GROUP = np.repeat(range(3), [6, 4, 5])
TIMES = np.concatenate([np.sort(RANDOM.uniform(0, 10, count)) for count in (6, 4, 5)])


def levels(k, *volumes):
    return (DOSES / volumes)[GROUP] * np.exp(-k * TIMES)


FRAME = pd.DataFrame(
    {
        "id": np.array(LABELS)[GROUP],
        "t": TIMES,
        "dose": DOSES[GROUP],
        "y": noisy(levels(0.2, *VOLUMES), 0.2),
    }
)
SUBJECTS = {
    "model": {"equations": {"x": "-k * x"}},
    "time": {"start": 0, "stop": 10, "step": 0.5},
    "states": {"x": {"initial": "dose"}},
    "unknowns": {"k": {"bounds": [0, 1]}, "V": {"bounds": [1, 50], "each": True}},
    "measurements": {"y": {"of": "x / V", "sigma": 0.2}},
    "groups": {"by": "id", "parameters": ["dose"]},
}
NAMES = ["k", *(f"V[{label}]" for label in LABELS)]
KNOWN = least_squares(levels, FRAME.y, 0.2, [0.2, *VOLUMES])
TWIN = {
    "groups": {"parameters": False, "labels": LABELS},
    "group": {
        label: {"parameters": {"dose": int(dose)}}
        for label, dose in zip(LABELS, DOSES, strict=True)
    },
    "twin": {
        "every": 1,
        "truth": {"k": 0.2, "V": dict(zip(LABELS, VOLUMES.tolist(), strict=True))},
        "noise": {"y": {"sigma": 0.2}},
    },
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("groups"), SUBJECTS, frame=FRAME)


def test_shared_and_own_unknowns_at_each_groups_own_times(tmp_path, solver):
    result = fit(
        tmp_path, SUBJECTS, {"anneal.solver": solver}, FRAME.sample(frac=1, random_state=0)
    )
    assert_matches(result, NAMES, KNOWN)
    assert warnings_of(result) == []


@pytest.mark.parametrize("log", [False, True])
def test_pooled_unknowns_shrink_toward_their_mean(tmp_path, solver, log):
    scale, spread = (np.log, 0.02) if log else (np.array, 0.2)

    def model(k, *rest):
        return np.r_[levels(k, *rest[:3]) / 0.2, (scale(rest[:3]) - scale(rest[3])) / spread]

    known = least_squares(model, np.r_[FRAME.y / 0.2, 0, 0, 0], 1, [0.2, *VOLUMES, 10])
    changes = {"unknowns.V": {"spread": spread, "log": log}, "anneal.solver": solver}
    assert_matches(fit(tmp_path, SUBJECTS, changes, FRAME), [*NAMES, "V.mean"], known)


@pytest.mark.parametrize("source", ["input", "file", "events", "expression"])
def test_a_groups_own_values_come_from_the_input_or_a_table(tmp_path, source):
    (tmp_path / "subjects.csv").write_text("id;mg\nC_D;50\n6;100\nB;200\nother;1\n")
    (tmp_path / "doses.csv").write_text("id,t,dose\n06,0,60\nB,0,200\n06,0,40\nc d,0,50\n")
    dosing = {"file": str(tmp_path / "doses.csv"), "columns": ["dose"], "add": {"x": "dose"}}
    changes = {
        "input": {"group": TWIN["group"]},
        "file": {"groups": {"file": str(tmp_path / "subjects.csv"), "initial": {"x": "mg"}}},
        "events": {"states.x.initial": 0, "events.dose": dosing},
        "expression": {
            "parameters.dose": 100,
            "group": {
                "B": {"parameters": {"dose": "200 + 0 * k"}},
                "c d": {"states": {"x": {"initial": "dose / 2"}}},
            },
        },
    }[source]
    result = fit(tmp_path, SUBJECTS, {"groups.parameters": False} | changes, FRAME)
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    assert_matches(result, NAMES, KNOWN)


def test_a_group_may_know_or_rename_what_the_others_estimate(tmp_path):
    def model(k, other, first, second):
        return (DOSES / [first, 10, second])[GROUP] * np.exp(
            -np.array([k, k, other])[GROUP] * TIMES
        )

    own = {"B": {"parameters": {"V": 10}}, "c d": {"parameters": {"k": "other"}}}
    result = fit(tmp_path, SUBJECTS, {"group": own, "unknowns.other.bounds": [0, 1]}, FRAME)
    known = least_squares(model, FRAME.y, 0.2, [0.2, 0.2, 8, 14])
    assert_matches(result, ["k", "other", "V[06]", "V[c d]"], known)
    assert "V[B]" not in result.summary()["static"]
    assert "groups" in result.figures()


def test_a_group_that_knows_its_value_is_not_pooled_with_the_others(tmp_path):
    changes = {"unknowns.V": {"spread": 0.3, "log": True}, "group.B.parameters.V": 80}
    static = fit(tmp_path, SUBJECTS, TWIN | changes).summary()["static"]
    first, second, mean = (static[name] for name in ("V[06]", "V[c d]", "V.mean"))
    for key in ("estimate", "truth"):
        assert mean[key] == pytest.approx(np.sqrt(first[key] * second[key]), rel=1e-4)


def test_each_group_has_its_own_input_from_the_table_or_the_input(tmp_path):
    frame = pd.DataFrame({"id": list("aaabb"), "t": [0, 3.3, 9, 2, 8], "u": [2, 0, 0, None, None]})
    frame["y"] = [0, 6.6 * 1.5, 6.6 * 1.5, 0, 3.9 * 5 * 1.5]
    source = SUBJECTS | {
        "model": {"equations": {"x": "k * u"}, "inputs": ["u"], "held": ["u"]},
        "states": {"x": {"initial": 0}},
        "unknowns": {"k": {"bounds": [0, 3]}},
        "measurements": {"y": {"of": "x", "sigma": 0.1}},
        "groups": {"by": "id"},
        "group": {"b": {"inputs": {"u": {"at": [0, 4.1], "values": [0, 5]}}}},
    }
    summary = fit(tmp_path, source, frame=frame).summary()
    assert (summary["static"]["k"]["estimate"], summary["action"]) == pytest.approx(
        (1.5, 0), abs=1e-5
    )


@pytest.mark.parametrize("shared", [True, False])
def test_a_time_varying_unknown_is_each_groups_unless_shared(tmp_path, solver, shared):
    rates = dict.fromkeys(LABELS, "0.1 + t / 50") | ({} if shared else {"B": 0.3})
    changes = TWIN | {
        "unknowns.k": {"varying": True, "curvature": 0.01, "shared": shared},
        "twin.truth.k": rates,
        "twin.noise": False,
        "anneal": {"solver": solver, "paths": 1},
    }
    result = fit(tmp_path, SUBJECTS, changes)
    varying = result.summary()["varying"]
    assert list(varying) == (["k"] if shared else [f"k[{label}]" for label in LABELS])
    assert all(unknown["error"] < 1e-3 for unknown in varying.values())
    median = result.forecast(1).quantiles.query("target == 'k' and output_type_id == 0.5").value
    np.testing.assert_allclose(median, 0.3, atol=0.005)


EVERYTHING = {
    "model": {
        "inputs": ["pump", "heat"],
        "held": ["pump"],
        "equations": {
            "x": "u * y * gain - k * x**2 + pump * step(t - 0.7)",
            "y": "sin(x * t) * heat - w * y",
        },
    },
    "time": {"start": 0, "stop": 2, "step": 1},
    "states": {"*": {"bounds": [0.5, 2]}, "x": {"initial": "k * c"}},
    "unknowns": {
        "u": {
            "bounds": [0.5, 2],
            "varying": True,
            "log": True,
            "curvature": 2,
            "slope": 3,
            "prior": {"mean": 1, "sigma": 4},
        },
        "w": {"bounds": [0.5, 2], "varying": True, "shared": True, "curvature": 2},
        "k": {"bounds": [0.5, 2], "log": True, "spread": 0.5},
        "c": {"bounds": [0.5, 2]},
    },
    "events": {"dose": {"at": [0, 1.2], "add": {"x": "c * u"}, "set": {"y": "x * y"}}},
    "steady_state": {"parameters": {"pump": 1}},
    "measurements": {"x": {"sigma": 0.5, "robust": 0.8}},
    "groups": {"by": "id"},
    "group": {"a": {"parameters": {"gain": 2}}, "b": {"parameters": {"gain": "c"}}},
}
TABLE = pd.DataFrame({"id": list("aaaabbb"), "t": [0, 0.4, 2, np.inf, 0, 1.5, 2]}).assign(
    **{name: RANDOM.uniform(1, 2, 7) for name in ("x", "pump", "heat")}
)
MOVING = {
    "model.definitions.fed": "step(t - when) * x + max(t - 2 * when, 0)",
    "model.equations.y": "sin(x * t) * heat - w * y + fed",
    "events.late": {"at": "when + c / 4", "set": {"x": "x * y + t"}},
    "unknowns.when": {"bounds": [0.2, 0.9], "each": True},
    "measurements.total": {"of": "fed", "column": "x", "over": 0.3, "sigma": 1},
    "data.until": 2,
}
VARIANTS = [(scheme, {}) for scheme in SCHEMES] + [("radau", MOVING), ("trapezoid", MOVING)]


def everything(scheme, changes):
    table = TABLE[np.isfinite(TABLE.t)] if changes else TABLE
    posterior = Posterior.collocation(
        inputs(EVERYTHING, changes | {"anneal.scheme": scheme}, table).problem
    )
    low, high = posterior.layout.span
    return posterior, np.random.default_rng(1).uniform(low, np.minimum(high, low + 2))


@pytest.mark.parametrize(
    ("scheme", "changes"), VARIANTS, ids=lambda v: v if isinstance(v, str) else len(v)
)
def test_every_derivative_matches_finite_differences(scheme, changes):
    assert_derivatives(*everything(scheme, changes))


@pytest.mark.parametrize("changes", [{}, MOVING], ids=["still", "moving"])
def test_the_factorisations_of_many_bands_agree_with_dense_algebra(changes):
    posterior, z = everything("lobatto", changes)
    layout = posterior.layout
    free = posterior.layout.free
    laplace = Laplace(Posterior.collocation(posterior.layout.problem, 5.0), z)
    prior = np.where(free, layout.range, 1) ** -2.0
    entries = laplace.at.hessian(exact=False)
    covariance = np.linalg.inv(dense(posterior, entries) * np.outer(free, free) + np.diag(prior))
    factor = TiledFactor(posterior.terms.whole)
    assert factor.factorise(laplace.at, prior[free], 0)
    np.testing.assert_allclose(factor.solve(z[free]), (covariance @ z)[free], rtol=1e-7, atol=1e-10)

    root = laplace.at.factor(prior=1.0)
    sds = root.sds(np.arange(layout.size))
    np.testing.assert_allclose(sds, np.sqrt(np.diag(covariance)) * free, rtol=1e-7)
    static = covariance[np.ix_(layout.static, layout.static)]
    np.testing.assert_allclose(root.covariance_at(layout.static), static, atol=1e-9)
    np.testing.assert_allclose(
        root.solve(z)[layout.static], (covariance @ (z * free))[layout.static], rtol=1e-6
    )
    noise = np.eye(layout.size)
    end = (layout.nodes.last[0] + 1) * layout.width
    at = np.r_[:end, layout.static]
    moves = root.departures(at, noise.__getitem__, layout.size)
    np.testing.assert_allclose(
        moves @ moves.T, (covariance * np.outer(free, free))[np.ix_(at, at)], atol=1e-9
    )


def test_the_store_the_bands_and_the_data_are_labelled_by_group(result):
    k = KNOWN[0][0]
    for states in (
        result.dataset.state_estimate.isel(path=0, beta=-1, state=0),
        result.bands().estimate.sel(quantity="x"),
    ):
        own = states.sel(group="B")
        np.testing.assert_allclose(own, 200 * np.exp(-k * own.time), rtol=1e-4)
    given = hpcva.build(SUBJECTS, data=FRAME).data
    pd.testing.assert_frame_equal(given, FRAME[["t", "id", "y"]], check_dtype=False)


def test_a_profile_of_each_groups_unknown(result):
    profiles = result.profile(["V[B]"])
    assert list(profiles) == ["V[B]"]
    assert profiles["V[B]"]["interval"] == pytest.approx(
        result.summary()["static"]["V[B]"]["interval"], rel=5e-3
    )


def test_a_forecast_for_each_group_with_a_scenario_in_one(result):
    forecast = result.forecast(2, scale={"k[B]": 2}, capacity={"x": 15})
    medians = forecast.quantiles.query("target == 'x' and horizon == 2 and output_type_id == 0.5")
    assert medians.group.tolist() == LABELS
    np.testing.assert_allclose(
        medians.value, DOSES * np.exp(-KNOWN[0][0] * np.array([12, 14, 12])), rtol=1e-3
    )
    assert [round(capacity["probability"]) for capacity in forecast.capacities.values()] == [
        0,
        1,
        0,
    ]
    assert len(forecast.figure().axes) == 6


def test_a_study_and_a_backtest_of_groups(tmp_path):
    study = fit(
        tmp_path, SUBJECTS, TWIN | {"study": {"replicates": 2, "vary": {"twin.every": [1, 2]}}}
    )
    often, seldom = (design["static"] for design in study.summary()["designs"])
    assert list(often) == NAMES
    assert all(
        often[name]["error"] < 3 * often[name]["sd"] < 3 * seldom[name]["sd"] for name in NAMES
    )
    assert study.figures()
    backtest = fit(
        tmp_path, SUBJECTS, TWIN | {"backtest": {"from": 5, "until": 7, "every": 2, "horizon": 3}}
    )
    targets = backtest.summary()["targets"]
    assert list(targets) == [f"y[{label}]" for label in LABELS]
    assert all(scores["model"]["wis"] < scores["last_value"]["wis"] for scores in targets.values())
    assert backtest.figures()


def test_fifty_groups_get_a_short_verdict_and_figures_with_few_panels(tmp_path):
    volumes = {f"s{i}": 5 + i / 5 for i in range(50)}
    changes = {
        "groups": {"parameters": False, "labels": list(volumes)},
        "parameters.dose": 100,
        "states.x.bounds": [0, 200],
        "twin": {"every": 1, "truth": {"k": 0.2, "V": volumes}, "noise": {"y": {"sigma": 0.2}}},
        "anneal.paths": 1,
    }
    result = fit(tmp_path, SUBJECTS, changes)
    misses = [
        (unknown["estimate"] - unknown["truth"]) / unknown["sd"]
        for unknown in result.summary()["static"].values()
    ]
    assert np.std(misses) == pytest.approx(1, abs=0.3)
    assert len(" ".join(result.verdict())) < 600
    assert max(len(figure.axes) for figure in result.figures().values()) <= 24


def test_a_changed_table_of_groups_is_named_on_resuming(tmp_path):
    def run(frame, out=tmp_path, **anneal):
        return hpcva.run(
            hpcva.build(
                SUBJECTS | {"anneal": {"paths": 1, "solver": "banded"} | anneal}, data=frame
            ),
            out,
        )

    run(FRAME, beta_max=5)
    assert_same(run(FRAME), run(FRAME, tmp_path / "whole"))
    with pytest.raises(
        hpcva.InputError, match=r"group\.B\.parameters\.dose was 200\.0 and is now 210"
    ):
        run(FRAME.replace(200, 210))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"groups.by": False}, "by: is missing"),
        ({"groups.by": "di"}, "no column 'di'"),
        ({"group.Q.parameters.dose": 1}, "not one of the groups"),
        ({"group.B.parameters.dsoe": 1}, "is missing, though group 'B' has it"),
        ({"groups.parameters": {"dose": "y"}}, "group '06' differs between lines"),
        ({"groups.labels": ["B", "Q"]}, "group 'Q' is missing"),
        ({"groups": False, "parameters.dose": 1}, "each: needs groups"),
        ({"unknowns.V.shared": True}, "cannot be shared"),
        ({"group.B.parameters.k": 0, "unknowns.k.varying": True}, "cannot be replaced"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_bad_groups_are_refused_with_their_remedy(changes, message):
    with pytest.raises(hpcva.InputError, match=message):
        hpcva.build(keys(SUBJECTS, changes), data=FRAME)


DOSED = {
    "groups.parameters": False,
    "states.x.initial": 0,
    "events.dose": {"columns": ["mg"], "add": {"x": "mg"}},
}


def test_a_groups_own_word_on_an_event_wins_over_the_table_and_counts_on_resuming(tmp_path):
    frame = FRAME.assign(mg=np.where(np.diff(GROUP, prepend=-1), 5, np.nan))
    own = {"group.B.events.dose": False, "group.06.events.dose": {"at": 6, "values": {"mg": [1]}}}
    groups = inputs(SUBJECTS, DOSED | own, frame).problem.groups
    assert [[float(event.time) for event in g.events] for g in groups] == [[6], [], [TIMES[10]]]
    short = {"events.dose": {"at": 1, "add": {"x": 1}}, "anneal": {"paths": 1, "beta_max": 0}}
    hpcva.run(hpcva.build(keys(SUBJECTS, short), data=FRAME), tmp_path)
    with pytest.raises(hpcva.InputError, match=r"group\.B\.events\.dose was not set"):
        hpcva.run(
            hpcva.build(keys(SUBJECTS, short | {"group.B.events.dose": False}), data=FRAME),
            tmp_path,
        )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("06,0,1\nB2,0,1\nc d,0,1", "the rows of 'B2' are left out"),
        ("06,0,1\n06,0,1", "some rows repeat another"),
        ("06,0,1\nB,0,99", "99 looks like a code"),
    ],
)
def test_doubtful_doses_get_a_caution(tmp_path, rows, message):
    (tmp_path / "doses.csv").write_text(f"id,t,mg\n{rows}\n")
    (caution,) = inputs(
        SUBJECTS, DOSED | {"events.dose.file": str(tmp_path / "doses.csv")}, FRAME
    ).cautions
    assert message in caution


@pytest.mark.parametrize("spelling", ["b", "B.", "Ｂ"])
def test_one_label_in_two_spellings_is_pointed_out(spelling):
    frame = FRAME.assign(id=FRAME.id.mask(FRAME.index == 7, spelling))
    assert "are fitted as two groups" in inputs(SUBJECTS, frame=frame).cautions[0]


def test_dated_groups_are_picked_by_label_and_date(tmp_path):
    frame = FRAME.assign(t=pd.Timestamp("2020-03-01") + pd.to_timedelta(np.round(24 * TIMES), "h"))
    dated = {
        "time": {"start": "2020-03-01T00:00", "stop": "2020-03-11T00:00"},
        "anneal.beta_max": 0,
    }
    result = fit(tmp_path, SUBJECTS, dated, frame)
    assert result.dataset.data.sel(group="B").sel(time=frame.t[7]) == frame.y[7]
    assert result.bands().estimate.sel(group="B").time[-1] == np.datetime64("2020-03-11")


def test_a_covariate_that_is_a_code_is_refused_and_one_that_is_only_like_one_is_kept():
    source = keys(SUBJECTS, {"groups.parameters": ["w", "dose"], "model.equations.x": "-k * w * x"})
    ids = FRAME.id.unique()
    with pytest.raises(hpcva.InputError, match="'w': -99 looks like a code"):
        inputs(
            source, frame=FRAME.assign(w=FRAME.id.map(dict(zip(ids, [70, -99, 80], strict=True))))
        )
    west = FRAME.assign(w=FRAME.id.map(dict(zip(ids, [-120, -99, -75], strict=True))))
    assert inputs(source, frame=west).cautions == []
