"""The store's own handling of chunks, against what Zarr writes and reads."""

import json
import shutil

import numpy as np
import pytest
import xarray
import zarr

import hpcva
from hpcva.launch import pickling
from hpcva.store import schema, writer
from hpcva.store.chunks import ChunkedArray
from hpcva.store.folder import Folder
from hpcva.store.opening import open_writer
from hpcva.store.paths import schema_of_paths
from hpcva.store.reader import open_store
from tests.support import SIR, inputs, path_records


def test_a_chunk_of_texts_that_is_cut_or_altered_anywhere_is_not_taken_for_whole(tmp_path):
    texts = ["", "β = 3", "", "two\nlines", ""]
    written = zarr.create_array(
        tmp_path / "cause",
        data=np.array(texts, dtype=np.dtypes.StringDType()),
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    array = ChunkedArray(
        Folder(tmp_path), "cause", json.loads((tmp_path / "cause/zarr.json").read_text()), 1
    )
    assert array.read_all().tolist() == written[:].tolist() == texts
    file = tmp_path / "cause/c.0"
    raw = file.read_bytes()
    for place in range(len(raw)):
        file.write_bytes(raw[:place])
        assert array.load((0,)).fault == "cannot be decoded"
        file.write_bytes(raw[:place] + bytes([raw[place] ^ 0x80]) + raw[place + 1 :])
        assert array.load((0,)).fault == "cannot be decoded"


def record(layout, path, beta):
    filled = {
        name: np.full(layout.shape(field.dims), 100 * path + beta)
        for name, field in layout.fields.items()
    }
    return filled | {"status": 0, "cause": "why" if beta == 7 else ""}


@pytest.mark.parametrize("chunk_bytes", [5_000, 100_000, 4 << 20])
@pytest.mark.parametrize("held", [0, 1 << 19])
def test_results_in_any_order_land_in_place_and_all_else_is_blank(
    tmp_path, monkeypatch, chunk_bytes, held
):
    monkeypatch.setattr(schema, "_CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(writer, "_LARGE_HELD", held)
    monkeypatch.setattr(writer, "_SMALL_HELD", held)
    layout = schema_of_paths(inputs(SIR, {"anneal.paths": 7}))
    store = tmp_path / "x.zarr"
    random = np.random.default_rng(0)
    expected = np.full((7, 31), np.nan)
    batches = [(path, start) for path in range(7) for start in (0, 11, 22)]
    with open_writer(store, layout, False) as out:
        for number, (path, start) in enumerate(random.permutation(batches).tolist()):
            betas = range(start, min(start + 11, 31))
            given = [beta for beta in betas if path < 4 or random.random() < 0.7]
            expected[path, given] = 100 * path + np.array(given)
            packed = out.packer([record(layout, path, b) if b in given else None for b in betas])
            out.write((path, start), pickling.loads(memoryview(pickling.dumps(packed))))
            if number == 9:
                out.commit()
                np.testing.assert_array_equal(xarray.open_zarr(store).action, expected)
                states = xarray.open_zarr(store).state_estimate
                np.testing.assert_array_equal(states[..., 5, 1], expected)
    np.testing.assert_array_equal(open_store(store).done, np.isfinite(expected))
    found = xarray.open_zarr(store).load()
    for name in ("action", "static_estimate", "state_estimate"):
        values = found[name].values.reshape(7, 31, -1)
        np.testing.assert_array_equal(values, np.broadcast_to(expected[..., None], values.shape))
    np.testing.assert_array_equal(found.cause == "why", expected % 100 == 7)
    assert not list(store.rglob("*.partial"))


def test_a_kill_before_a_new_chunk_has_its_name_loses_only_what_was_not_marked(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(schema, "_CHUNK_BYTES", 50_000)
    monkeypatch.setattr(writer, "_LARGE_HELD", 0)
    monkeypatch.setattr(writer, "_SMALL_HELD", 0)
    experiment = hpcva.build(SIR, name="sir")
    campaign = experiment._plan.campaign
    left = tmp_path / "left/sir.zarr"
    with open_writer(tmp_path / "sir.zarr", campaign.schema, False) as out:
        for path in (0, 1):
            out.commit()
            out.write((path, 0), list(path_records(campaign, out.store, (path, 0))))
        shutil.copytree(tmp_path / "sir.zarr", left)
    assert list(left.rglob("*.partial"))
    assert open_store(left).done.sum(axis=1).tolist() == [31, 0]
    resumed = hpcva.run(experiment, left.parent)
    whole = hpcva.open_result(tmp_path / "sir.zarr")
    xarray.testing.assert_identical(*(r.dataset.drop_vars("seconds") for r in (resumed, whole)))
    assert not list(left.rglob("*.partial"))
