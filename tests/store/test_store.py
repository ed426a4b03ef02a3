"""The store: its layout, its pinned format, resuming, extending and refusing."""

import json
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray

import hpcva
from hpcva.campaigns.paths import PathsCampaign
from hpcva.campaigns.planning import plan_profiles
from hpcva.search.anneal import Annealer
from hpcva.simulate.simulator import Accuracy
from hpcva.store import schema
from hpcva.store.opening import open_writer
from hpcva.store.paths import Paths, schema_of_paths
from hpcva.store.reader import open_store
from tests.support import (
    INPUTS,
    SIR,
    assert_same,
    inputs,
    keys,
    observed,
    path_records,
    run,
    truth,
    values,
)


def test_xarray_opens_it_with_labels_and_no_warning(tmp_path):
    dated = {"time": {"start": "2020-03-01", "stop": "2020-03-31"}}
    dataset = xarray.open_zarr(run(tmp_path, dated).path)
    scalars = [
        "action",
        "measurement_error",
        "model_error",
        "status",
        "iterations",
        "seconds",
        "done",
    ]
    assert {dataset[name].dims for name in scalars} == {("path", "beta")}
    assert dataset.state_estimate.dims == ("path", "beta", "time", "state")
    assert dataset.varying_estimate.shape == (2, 31, 61, 0)
    assert dataset.static_estimate.sel(static="gamma", beta=30, path=1) == pytest.approx(
        0.25, abs=0.02
    )
    assert dataset.state_truth.sel(state="S", time="2020-03-01T00:00") == 995
    assert dataset.done.all()
    assert dataset.attrs["solver"] == "banded"
    assert dataset.attrs["versions"]["numpy"] == np.__version__
    np.testing.assert_allclose(dataset.action, dataset.measurement_error + dataset.model_error)


def test_a_store_needs_no_other_file(tmp_path):
    (tmp_path / "cases.csv").write_text(hpcva.build(SIR).data.to_csv(index=False))
    result = run(tmp_path, {"data.file": str(tmp_path / "cases.csv")})
    summary = result.summary()
    (tmp_path / "cases.csv").unlink()
    assert hpcva.open_result(result.path.rename(tmp_path / "moved")).summary() == summary


@pytest.mark.parametrize("stopped_after", [1, 2, 17])
def test_a_resumed_path_ends_bit_for_bit_as_an_unbroken_one(tmp_path, solver, stopped_after):
    changes = {"anneal.solver": solver}
    campaign = PathsCampaign(inputs(SIR, changes))
    with open_writer(tmp_path / "a/sir.zarr", campaign.schema, False) as writer:
        writer.write(
            (1, 0), list(islice(path_records(campaign, writer.store, (1, 0)), stopped_after))
        )
    partial = hpcva.open_result(tmp_path / "a/sir.zarr")
    summary = partial.summary()
    assert (summary["complete"], summary["beta"]) == (False, stopped_after - 1)
    assert any("partial" in sentence for sentence in partial.verdict())
    seconds = partial.dataset.seconds.values[1, 0]
    assert_same(run(tmp_path / "a", changes), run(tmp_path / "b", changes))
    assert partial.dataset.seconds.values[1, 0] == seconds


@pytest.mark.parametrize("chunk_bytes", [5_000, 4 << 20])
def test_raising_paths_or_beta_max_extends_and_lowering_loses_nothing(
    tmp_path, monkeypatch, chunk_bytes
):
    monkeypatch.setattr(schema, "_CHUNK_BYTES", chunk_bytes)
    run(tmp_path / "a", {"anneal": {"paths": 2, "beta_max": 6}})
    whole = run(tmp_path / "b", {"anneal.paths": 3})
    assert_same(run(tmp_path / "a", {"anneal.paths": 3}), whole)
    assert_same(run(tmp_path / "a", {"anneal": {"paths": 1, "beta_max": 3}}), whole)


def test_a_twins_stored_data_stand_though_another_integrator_made_them(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("hpcva.simulate.twin._ACCURACY", Accuracy(1e-4, 1000))
        run(tmp_path / "a", {"anneal.paths": 1})
        unbroken = run(tmp_path / "b")
    assert not np.allclose(unbroken.dataset["state_truth"], truth(inputs(SIR)).states, rtol=1e-7)
    assert_same(run(tmp_path / "a"), unbroken)


def test_a_store_with_nothing_done_can_be_summarized(tmp_path):
    with open_writer(tmp_path / "x.zarr", schema_of_paths(inputs(SIR)), False):
        result = hpcva.open_result(tmp_path / "x.zarr")
        assert (result.summary()["complete"], result.summary()["action"]) == (False, None)
        assert "No path has a result" in result.report(tmp_path).read_text()


FRAME = pd.DataFrame({"t": [1, 2, 3], "ill": [8.0, 14.0, 25.0]})


@pytest.mark.parametrize(
    ("changes", "frame", "message"),
    [
        ({"model.parameters.N": 900}, FRAME, "model.parameters.N was 1000 and is now 900"),
        ({"anneal.seed": 1}, FRAME, "anneal.seed was not set and is now 1"),
        ({}, FRAME.replace(14.0, 14.000001), "data at time 2.0, measurement ill was 14.0"),
        ({"study.replicates": 1}, FRAME, "another kind"),
    ],
)
def test_a_changed_problem_is_refused_by_name_unless_overwritten(tmp_path, changes, frame, message):
    short = {"anneal.beta_max": 2}
    before = run(tmp_path, short, FRAME).dataset.load()
    with pytest.raises(hpcva.InputError, match=f"sir.zarr: .*{message}.*overwrite=True"):
        run(tmp_path, short | changes, frame)
    assert hpcva.open_result(tmp_path / "sir.zarr").dataset.identical(before)
    assert not run(tmp_path, short | changes, frame, overwrite=True).dataset.equals(before)


def test_dropping_a_given_start_is_a_change(tmp_path):
    earlier = run(tmp_path / "earlier", {"anneal.beta_max": 2})
    run(tmp_path, {"anneal.beta_max": 2, "start.store": str(earlier.path)})
    with pytest.raises(hpcva.InputError, match="state_guess, which this input lacks"):
        run(tmp_path)


@pytest.mark.usefixtures("few_pairs")
def test_a_forecast_from_an_unfinished_anneal_warns(tmp_path, caplog):
    result = run(tmp_path, {"anneal.beta_max": 2})
    with pytest.raises(hpcva.Stopped):
        run(tmp_path, walltime=0)
    result.forecast(1)
    assert "[partial] This store is partial" in caplog.text


def test_what_is_not_a_store_is_never_overwritten(tmp_path):
    (tmp_path / "sir.zarr").mkdir()
    (tmp_path / "sir.zarr/thesis.tex").write_text("precious")
    with pytest.raises(hpcva.InputError, match="not an hpcva store"):
        run(tmp_path, overwrite=True)
    assert (tmp_path / "sir.zarr/thesis.tex").read_text() == "precious"


def test_twenty_paths_of_experiment_iv_make_few_files(tmp_path):
    layout = schema_of_paths(inputs(INPUTS / "exp_iv.toml", {"anneal.solver": "ipopt"}))
    record = {name: np.ones(layout.shape(field.dims)) for name, field in layout.fields.items()}
    with open_writer(tmp_path / "x.zarr", layout, False) as writer:
        for path in range(20):
            writer.write((path, 0), [record | {"cause": ""}] * 41)
    assert (xarray.open_zarr(tmp_path / "x.zarr").state_estimate == 1).all()
    assert len(list(tmp_path.rglob("*"))) < 300


def test_a_start_from_an_earlier_store_a_file_a_guess_and_the_data(tmp_path):
    earlier = run(tmp_path)
    (tmp_path / "guess.csv").write_text("t,R\n0,0\n40,800\n")
    start = {
        "store": str(earlier.path),
        "file": str(tmp_path / "guess.csv"),
        "columns": ["R"],
        "at_data": True,
    }
    read = hpcva.build(
        keys(SIR, {"start": start, "time.stop": 40, "states.S.guess": 7})
    )._plan.designs[0]
    annealer = Annealer(read.problem)
    states, _, static = values(annealer, annealer.start(0))
    best = earlier.dataset.isel(path=earlier.summary()["best_path"], beta=-1)
    np.testing.assert_allclose(static, best.static_estimate)
    np.testing.assert_allclose(states[:61, :2], best.state_estimate[:, :2])
    np.testing.assert_allclose(states[:, 2], 20 * read.problem.times)
    np.testing.assert_allclose(states[61:, 0], 7)
    np.testing.assert_allclose(states[62::2, 1], np.maximum(observed(read)[62::2, 0], 0), atol=1e-5)


def test_a_newer_format_is_refused_clearly(pinned):
    metadata = json.loads((pinned / "line.zarr/zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    (pinned / "line.zarr/zarr.json").write_text(json.dumps(metadata))
    for attempt in (
        lambda: hpcva.open_result(pinned / "line.zarr"),
        lambda: hpcva.run(hpcva.load(pinned / "line.toml"), pinned),
    ):
        with pytest.raises(hpcva.InputError, match=r"format version 99.*Upgrade hpcva"):
            attempt()


def test_the_kinds_of_start_are_stored_and_outlast_a_change_of_the_mix(tmp_path, monkeypatch):
    short = {"anneal.beta_max": 0}
    first = Paths(open_store(run(tmp_path, short).path)).start_kinds
    assert first == ["uniform", "direct"]
    another = SimpleNamespace(kind=SimpleNamespace(value="another"))
    monkeypatch.setattr("hpcva.store.paths.recipe_of", lambda ladder, path: another)
    result = run(tmp_path, short | {"anneal.paths": 3})
    assert result.dataset.start_kind.values.tolist() == [*first, "another"]


def test_a_profile_is_not_resumed_about_another_estimate(tmp_path):
    campaign = plan_profiles(open_store(run(tmp_path, {"anneal.beta_max": 2}).path), [])
    path = tmp_path / "sir.profile.zarr"
    with open_writer(path, campaign.schema, False):
        pass
    moved = replace(campaign.schema, attrs={"action": campaign.schema.attrs["action"] - 1e-9})
    with pytest.raises(hpcva.InputError, match="another estimate"), open_writer(path, moved, False):
        pass


def test_a_lazy_dataset_says_that_its_store_was_replaced(tmp_path):
    dataset = run(tmp_path).dataset
    run(tmp_path, overwrite=True)
    with pytest.raises(hpcva.InputError, match="replaced"):
        dataset.action.load()
