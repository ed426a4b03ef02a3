"""Studies of a linear model, whose SDs are known in closed form."""

import numpy as np
import pytest
import xarray

import hpcva
from hpcva.analysis.ranking import same_data
from hpcva.campaigns.campaign import each_missing
from hpcva.campaigns.study import StudyCampaign
from tests.support import keys

# Only a + b drives x, and only b drives y and z.
CHAIN = {
    "model": {"equations": {"x": "a + b", "y": "b", "z": "b"}},
    "time": {"start": 0, "stop": 9, "step": 1},
    "states": {"*": {"bounds": [-99, 99]}},
    "unknowns": {"a": {"bounds": [-9, 9]}, "b": {"bounds": [-9, 9]}},
    "measurements": {"x": {"sigma": 1}, "y": {"sigma": 1}, "z": {"sigma": 5}},
    "twin": {
        "truth": {"a": 1, "b": 2},
        "noise": {"x": {"sigma": 1}, "y": {"sigma": 1}, "z": {"sigma": 5}},
    },
    "anneal": {"paths": 1, "solver": "banded", "rf0": 1, "alpha": 1000, "beta_max": 3},
}
SLOPE_SD = 1 / np.sqrt(82.5)  # of a line through ten points with unit noise


def run(out, study):
    return hpcva.run(hpcva.build(keys(CHAIN, {"study": study})), out)


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.usefixtures("rough_figures")
def test_the_smallest_sufficient_sets_are_named(tmp_path, quick):
    result = run(
        tmp_path,
        {"subsets": ["x", "y", "z"], "precision": {"a": 0.3}, "quick": quick, "replicates": 6},
    )
    summary = result.summary()
    designs = {design["design"]: design["static"] for design in summary["designs"]}
    assert len(designs) == 7
    identifiable = [label for label, static in designs.items() if static["a"]["identifiable"]]
    assert identifiable == ["x + y", "x + z", "x + y + z"]
    assert designs["x + y"]["a"]["sd"] == pytest.approx(np.sqrt(2) * SLOPE_SD, rel=1e-3)
    assert summary["smallest"] == {"": [["x", "y"]]}
    assert set(summary["ranking"][:2]) == {"x + y + z", "x + y"}
    assert result.verdict()[-1].endswith("give a to 0.3: x + y.")
    assert bool(np.isnan(result.dataset.action).all()) == quick
    assert result.report(tmp_path / "report").read_text().count("<img") == 1


def test_replicates_are_scored_as_least_squares_on_the_data_of_successive_seeds(tmp_path):
    count = 30
    times = np.arange(10.0)
    clean = hpcva.build(keys(CHAIN, {"twin.noise": False})).data
    noises = [hpcva.build(keys(CHAIN, {"twin.seed": seed})).data - clean for seed in range(count)]
    x, y, z = (np.polyfit(times, np.transpose([n[name] for n in noises]), 1) for name in "xyz")
    errors = (y[0] + z[0] / 25) / 1.04
    sd = SLOPE_SD / np.sqrt(1.04)
    band_errors = np.vander(times, 2) @ x
    band_sds = np.sqrt(1 / 10 + ((times - 4.5) * SLOPE_SD) ** 2)

    design = run(tmp_path, {"replicates": count}).summary()["designs"][0]
    b = design["static"]["b"]
    assert b["sd"] == pytest.approx(sd, rel=1e-3)
    assert b["error"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    assert b["bias"] == pytest.approx(errors.mean(), abs=1e-3 * sd)
    assert b["coverage"] == pytest.approx(np.mean(np.abs(errors) < 1.96 * sd))
    covered = np.abs(band_errors.T) < 1.96 * band_sds
    assert design["bands"]["x"]["coverage"] == pytest.approx(covered.mean())
    assert 0.9 < covered.mean() < 1
    assert np.ptp(b["interval"]) == pytest.approx(2 * 1.96 * sd, rel=1e-3)
    assert b["error"] == pytest.approx(sd, rel=3 / np.sqrt(2 * count))


def test_cases_and_varied_keys_multiply_and_may_add_unknowns(tmp_path):
    offset = {"measurements.y.of": "y + c", "unknowns.c.bounds": [-1, 1], "twin.truth.c": 0}
    study = {
        "cases": {"plain": {}, "offset": offset},
        "vary": {"twin": {"every": [1, 3]}},
        "quick": True,
    }
    designs = {d["design"]: d["static"] for d in run(tmp_path, study).summary()["designs"]}
    assert list(designs) == [
        f"{case}, twin.every = {n}" for case in ("plain", "offset") for n in (1, 3)
    ]
    assert [list(static) for static in designs.values()] == [["a", "b"]] * 2 + [["a", "b", "c"]] * 2
    assert designs["plain, twin.every = 3"]["b"]["sd"] == pytest.approx(
        1 / np.sqrt(45 * 1.04), rel=1e-3
    )


def test_more_replicates_extend_a_study(tmp_path):
    run(tmp_path / "a", {"replicates": 2, "subsets": ["z"]})
    extended = run(tmp_path / "a", {"replicates": 4, "subsets": ["z"]})
    whole = run(tmp_path / "b", {"replicates": 4, "subsets": ["z"]})
    xarray.testing.assert_identical(extended.dataset, whole.dataset)


def test_a_study_keeps_the_model_files_of_its_cases(tmp_path):
    model = tmp_path / "other.toml"
    model.write_text('equations = { x = "a", y = "b", z = "b" }')
    study = {"cases": {"other": {"model": str(model)}}, "quick": True}
    result = run(tmp_path, study)
    model.write_text('equations = { x = "2 * a", y = "b", z = "b" }')
    with pytest.raises(hpcva.InputError, match=r"model.equations.x was 'a' and is now '2 \* a'"):
        run(tmp_path, study)
    model.unlink()
    assert result.summary()["designs"][0]["static"]["a"]["sd"] == pytest.approx(SLOPE_SD, rel=1e-3)


def test_a_subset_may_drop_a_noised_series_with_a_name_of_its_own(tmp_path):
    changes = {"measurements.sum": {"of": "x + y", "sigma": 1}, "twin.noise.sum.sigma": 1}
    study = {"study": {"subsets": ["sum"], "quick": True}}
    designs = hpcva.run(hpcva.build(keys(CHAIN, changes | study)), tmp_path).summary()["designs"]
    assert [design["measured"] for design in designs] == [["x", "y", "z"], ["x", "y", "z", "sum"]]


def test_hashes_of_the_data_must_be_equal_and_older_marks_agree_to_rounding():
    hashes = np.array([[2.0**47], [2.0**47 + 1], [2.0**47]])
    assert same_data(hashes) == [[0, 2], [1]]
    older = np.array([[123.4, np.nan], [123.4 + 1e-9, 99.9], [123.5, 99.9], [np.nan, np.nan]])
    assert same_data(older) == [[0, 1], [2]]


def test_designs_stay_rivals_if_an_earlier_release_fitted_only_some(tmp_path, monkeypatch):
    study = {"vary": {"anneal": {"paths": [1, 2]}}}
    with monkeypatch.context() as earlier:
        earlier.setattr("hpcva.inference.evidence.data_mark", lambda problem: 123.4)
        earlier.setattr(StudyCampaign, "pending", lambda _, done: each_missing(done[:1]))
        assert not run(tmp_path, study).summary()["complete"]
    (rivals,) = run(tmp_path, study).summary()["rivals"]
    assert [rival["probability"] for rival in rivals] == pytest.approx([0.5, 0.5], abs=1e-3)
