"""Missing, short and altered files: every reader notices, and a rerun mends just those."""

import os
import pickle
import shutil
from collections import deque
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import xarray
import zarr

import hpcva
from hpcva.campaigns.paths import PathsCampaign
from hpcva.cli.main import dispatch
from hpcva.store import schema
from hpcva.store.opening import open_writer
from hpcva.store.reader import open_store
from hpcva.store.writer import Writer
from tests.support import SIR, assert_same, files, inputs, keys, path_records, run

SHORT = {"anneal": {"beta_max": 9, "starts": "uniform", "finish": "none"}}


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "lengthened": lambda path: path.write_bytes(path.read_bytes() + b"\1"),
    "first byte": lambda path: flip(path, 0),
    "middle byte": lambda path: flip(path, path.stat().st_size // 2),
    "last byte": lambda path: flip(path, -1),
}


def redone(before, result):
    return np.argwhere((before.seconds != result.dataset.seconds).values).tolist()


def test_any_harm_to_any_file_is_noticed_and_mended(tmp_path):
    changes = {"anneal": {"beta_max": 1, "starts": "uniform", "finish": "none"}, "time.stop": 3}
    experiment = hpcva.build(keys(SIR, changes), name="sir")
    result = hpcva.run(experiment, tmp_path)
    whole = result.dataset.drop_vars("seconds").load()
    harms = deque(HARMS.values())
    for path in sorted(files(result.path)):
        content = path.read_bytes()
        is_copy = path.name == "zarr.json" and path.parent != result.path  # all are checked alike
        for harm in [harms[-1]] if is_copy else harms:
            path.write_bytes(content)
            harm(path)
            with pytest.raises(hpcva.InputError, match=r"sir\.zarr: the store is damaged.*again"):
                hpcva.open_result(result.path)
        hpcva.run(experiment, tmp_path)  # after each kind of harm in turn
        harms.rotate()
    xarray.testing.assert_identical(result.dataset.drop_vars("seconds"), whole)


@pytest.mark.parametrize("name", ["line", "study", "backtest", "line.profile"])
@pytest.mark.parametrize("harm", ["deleted", "cut"])
def test_format_1_misses_no_chunk_of_its_results_or_data(pinned, name, harm):
    store = pinned / f"{name}.zarr"
    for path, content in files(store).items():
        if path.name.startswith("c."):
            HARMS[harm](path)
            with pytest.raises(hpcva.InputError, match=f"damaged: {path.parent.name}/c"):
                open_store(store)
            path.write_bytes(content)


@pytest.mark.parametrize("name", ["state_estimate", "static_estimate", "action", "status"])
def test_an_altered_anneal_of_format_1_is_noticed_and_mended(pinned, name):
    before = hpcva.open_result(pinned / "line.zarr").dataset.load()
    array = zarr.open_array(pinned / "line.zarr" / name, mode="r+")
    array[0, 2] = array[0, 2] + 3
    with pytest.raises(hpcva.InputError, match=r"damaged.*1 of 4 results"):
        hpcva.open_result(pinned / "line.zarr")
    result = hpcva.run(hpcva.load(pinned / "line.toml"), pinned)
    assert redone(before, result) == [[0, 2]]
    np.testing.assert_allclose(result.dataset.state_estimate, before.state_estimate, atol=1e-3)


def test_every_reader_says_which_chunk_is_gone(tmp_path, capsys):
    result = run(tmp_path, SHORT)
    (result.path / "static_estimate/c.0.0.0").unlink()
    message = "static_estimate/c.0.0.0 is missing (20 of 20 results cannot be trusted)"
    for reader in ("summarize", "forecast", "profile"):
        assert dispatch([reader, str(result.path)]) == 2
        said = capsys.readouterr()
        assert (message in said.err, said.out) == (True, "")
    for call in (
        result.summary,
        result.verdict,
        result.bands,
        result.figures,
        lambda: result.dataset,
        lambda: run(tmp_path / "later", {"start.store": str(result.path)}),
    ):
        with pytest.raises(hpcva.InputError, match="is missing"):
            call()


def test_a_damaged_profile_is_noticed_with_its_anneal_and_mended(tmp_path):
    result = run(tmp_path, SHORT)
    profile = result.profile(["beta"])
    flip(tmp_path / "sir.profile.zarr/action/c.0.0", 3)
    with pytest.raises(hpcva.InputError, match="Run hpcva profile"):
        result.summary()
    assert result.profile(["beta"]) == profile


@pytest.mark.parametrize("lost", [[[0, 0]], [[1, 9]], [[0, 2], [0, 4], [0, 8], [1, 5]]])
def test_a_rerun_computes_only_the_rungs_that_were_lost(tmp_path, solver, lost, caplog):
    changes = SHORT | {"anneal.solver": solver}
    result = run(tmp_path / "a", changes)
    before = result.dataset.load()
    for index in lost:
        zarr.open_array(result.path / "state_estimate", mode="r+")[(*index, 7, 1)] = 1.5
    assert_same(run(tmp_path / "a", changes), run(tmp_path / "b", changes))
    assert redone(before, result) == lost
    assert f"{len(lost)} of 20 results" in caplog.text


def test_one_of_many_chunks_or_the_end_of_one_costs_only_what_it_held(tmp_path, monkeypatch):
    rung = 61 * 3 * 8  # bytes
    monkeypatch.setattr(schema, "_CHUNK_BYTES", 4 * rung)
    result = run(tmp_path, SHORT)
    before = result.dataset.load()
    (result.path / "state_estimate/c.0.1.0.0").unlink()
    os.truncate(result.path / "state_estimate/c.1.0.0.0", 3 * rung + 5)
    assert redone(before, run(tmp_path, SHORT)) == [[0, 4], [0, 5], [0, 6], [0, 7], [1, 3]]


@pytest.mark.parametrize("file", ["done/c.0.0", "data/c.0.0", "zarr.json", "time/c.0"])
def test_what_can_be_proved_or_read_again_is_not_recomputed(tmp_path, file):
    result = run(tmp_path, SHORT)
    before = result.dataset.load()
    (result.path / file).unlink()
    xarray.testing.assert_identical(run(tmp_path, SHORT).dataset, before)


def test_lost_data_are_not_replaced_by_other_data(tmp_path):
    frame = hpcva.build(SIR).data
    result = run(tmp_path, SHORT, frame)
    for name in ("data/c.0.0", "observation_value/c.0"):
        (result.path / name).unlink()
    before = files(result.path)
    with pytest.raises(hpcva.InputError, match="cannot be shown to give the same data"):
        run(tmp_path, SHORT, frame.assign(ill=frame.ill + 1))
    assert files(result.path) == before


def test_results_from_another_store_do_not_pass_with_their_own_checksums(tmp_path):
    first, second = (run(tmp_path / str(seed), SHORT | {"twin.seed": seed}) for seed in (0, 1))
    for name in [*open_store(first.path).contents.fields, "checks/checksum"]:
        for chunk in (second.path / name).glob("c.*"):
            shutil.copy(chunk, first.path / name)
    with pytest.raises(hpcva.InputError, match="20 of 20 results"):
        first.summary()


def test_a_study_and_a_backtest_are_mended_too(tmp_path):
    backtest = {"from": 10, "until": 14, "every": 2, "horizon": 2}
    for name, table in [("sd", {"study.replicates": 3}), ("quantiles", {"backtest": backtest})]:
        result = run(tmp_path / name, SHORT | table)
        before = result.dataset.load()
        flip(next((result.path / name).glob("c.*")), 2)
        with pytest.raises(hpcva.InputError, match="1 of 3 results"):
            result.summary()
        xarray.testing.assert_identical(run(tmp_path / name, SHORT | table).dataset, before)


@pytest.mark.parametrize("file", ["action/c.0.0", "done/c.0.0"])
def test_damage_under_a_running_job_fails_it_and_a_rerun_mends(tmp_path, monkeypatch, file):
    write = Writer.write

    def sabotaged(writer, first, records):
        write(writer, first, records)
        if first == (1, 0):
            writer.commit()
            (writer.store.path / file).unlink()

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write", sabotaged)
        with pytest.raises(hpcva.HpcvaError, match="while this job ran") as failure:
            run(tmp_path / "a", SHORT)
    assert failure.value.exit_status == 1
    assert_same(run(tmp_path / "a", SHORT), run(tmp_path / "b", SHORT))


def test_a_path_never_resumes_from_a_rung_that_changed_after_the_store_was_opened(tmp_path):
    run(tmp_path, {"anneal.beta_max": 3})
    campaign = PathsCampaign(inputs(SIR))
    with open_writer(tmp_path / "sir.zarr", campaign.schema, False) as writer:
        zarr.open_array(tmp_path / "sir.zarr/static_estimate", mode="r+")[0, 3, 0] = 1.0
        with pytest.raises(hpcva.InputError, match="static_estimate changed"):
            campaign.work(writer.store, (0, 4))


def test_no_result_is_marked_before_it_is_on_the_disk(tmp_path, monkeypatch):
    """After a power loss only what was synced is certain, while `done` may be wholly up to date."""
    campaign = PathsCampaign(inputs(SIR))
    store = tmp_path / "sir.zarr"
    disk = {}

    def fsync(descriptor):
        if os.path.isfile(path := f"/proc/self/fd/{descriptor}"):  # noqa: PTH113
            with open(path, "rb") as file:  # noqa: PTH123
                disk[os.fstat(descriptor).st_ino] = file.read()

    def after_power_loss():
        shutil.rmtree(tmp_path / "left", ignore_errors=True)
        shutil.copytree(store, tmp_path / "left")
        for path in files(store):
            if path.parent.name != "done" or not path.name.startswith("c."):
                synced = disk.get(path.stat().st_ino, b"")
                (tmp_path / "left" / path.relative_to(store)).write_bytes(synced)
        return open_store(tmp_path / "left").done.sum()

    monkeypatch.setattr(os, "fsync", fsync)
    with open_writer(store, campaign.schema, False) as writer:
        records = path_records(campaign, writer.store, (0, 0))
        for first in (0, 2, 4):
            writer.write((0, first), list(islice(records, 2)))
            assert after_power_loss() == first
            writer.commit()
            assert after_power_loss() == first + 2


def test_format_1_does_not_take_other_data_for_those_that_it_lost(pinned):
    experiment = hpcva.load(pinned / "line.toml")
    before = hpcva.open_result(pinned / "line.zarr").dataset.load()
    for name in ("data/c.0.0", "done/c.0.0"):
        (pinned / "line.zarr" / name).unlink()
    schema = experiment._plan.resuming(pinned / "line.zarr").campaign.schema
    dims, data = schema.constants["data"]
    other = replace(schema, constants={**schema.constants, "data": (dims, data + 1)})
    with (
        pytest.raises(hpcva.InputError, match="cannot be shown to give the same data"),
        open_writer(pinned / "line.zarr", other, False),
    ):
        pass
    xarray.testing.assert_allclose(hpcva.run(experiment, pinned).dataset.seconds, before.seconds)


@pytest.mark.parametrize(("name", "file"), [("backtest", "level/c.0"), ("study", "design/c.0")])
def test_format_1_takes_lost_labels_from_its_input(pinned, name, file):
    before = hpcva.open_result(pinned / f"{name}.zarr").summary()
    (pinned / f"{name}.zarr" / file).unlink()
    assert hpcva.run(hpcva.load(pinned / f"{name}.toml"), pinned).summary() == before


def test_a_store_reads_as_zarr_did_when_it_was_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "_CHUNK_BYTES", 6000)
    campaign = PathsCampaign(inputs(SIR))
    path = tmp_path / "sir.zarr"
    with open_writer(path, campaign.schema, False) as writer:
        records = path_records(campaign, writer.store, (1, 0))
        writer.write((1, 0), list(islice(records, 5)))
        writer.commit()
        store = open_store(path)
        expected = {name: zarr.open_array(path / name, mode="r")[...] for name in store}
        writer.write((1, 5), list(islice(records, 2)))
    for name, values in expected.items():
        np.testing.assert_array_equal(store.read(name), values, strict=True)


def test_a_dataset_checks_what_it_reads_later_and_can_be_copied(tmp_path):
    result = run(tmp_path, SHORT)
    lazy = result.dataset
    plain = xarray.open_zarr(result.path).load()
    copied = pickle.loads(pickle.dumps(result.dataset))
    picks = {"path": [1, 0], "beta": slice(None, None, -2), "time": 3}
    xarray.testing.assert_identical(result.dataset.isel(picks), plain.isel(picks))
    for picks in ({"path": 1, "beta": -1}, {"path": 0, "beta": 0, "time": 0, "state": 1}):
        xarray.testing.assert_identical(result.dataset.isel(picks), plain.isel(picks))
    xarray.testing.assert_identical(result.dataset.isel(path=[]), plain.isel(path=[]))
    (result.path / "static_estimate/c.0.0.0").unlink()
    with pytest.raises(hpcva.InputError, match="static_estimate changed"):
        lazy.static_estimate.isel(path=0).load()
    xarray.testing.assert_identical(copied, plain)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["line", "new/line"])
def test_what_a_user_adds_to_a_store_is_no_damage(pinned, name):
    experiment = hpcva.load(pinned / "line.toml")
    store = pinned / f"{name}.zarr"
    result = hpcva.run(experiment, store.parent)
    before = result.summary()
    dataset = result.dataset
    added = {"twice": (("path", "beta"), 2 * dataset.action.values)}
    xarray.Dataset(added, attrs=dataset.attrs | {"note": "mine"}).to_zarr(store, mode="a")
    assert hpcva.run(experiment, store.parent).summary() == before
    np.testing.assert_array_equal(result.dataset.twice, 2 * dataset.action)
    extended = hpcva.run(
        hpcva.load(pinned / "line.toml", {"anneal.paths": 2}), store.parent
    ).dataset
    np.testing.assert_array_equal(extended.twice[:1], 2 * dataset.action)
    assert extended.attrs["note"] == "mine"


def test_a_damaged_profile_of_an_earlier_rung_does_not_bar_the_summary(tmp_path):
    run(tmp_path, SHORT | {"anneal.beta_max": 1}).profile(["beta"])
    (tmp_path / "sir.profile.zarr/action/c.0.0").unlink()
    assert "profile" not in run(tmp_path, SHORT).summary()["static"]["beta"]
