"""Stores of earlier formats: each opens whole, and resumes where its input is still read alike."""

import json
import shutil

import numpy as np
import pytest
import xarray
import zarr

import hpcva
from hpcva.cli.main import dispatch
from hpcva.solvers.protocol import Status
from hpcva.store.folder import Folder
from tests.support import ROOT, files

MORE_PATHS = {"anneal": {"paths": 2, "solver": "banded", "starts": "direct"}}


@pytest.fixture
def unpack(tmp_path):
    def unpack(archive):
        shutil.unpack_archive(ROOT / f"tests/stores/{archive}.zip", tmp_path)
        return tmp_path

    return unpack


def assert_completed(before, result, whole):
    """The finished results are kept to the bit, and the others are those of the `whole` store."""
    after = result.dataset
    assert 0 < before.done.sum() < before.done.size
    assert after.done.all()
    assert after.attrs["format_version"] == 3
    xarray.testing.assert_equal(after.action.where(before.done), before.action)
    xarray.testing.assert_allclose(after.action, xarray.open_zarr(whole).action, rtol=1e-4)


@pytest.mark.parametrize("archive", sorted(p.stem for p in (ROOT / "tests/stores").glob("*.zip")))
def test_every_pinned_store_shows_all_that_it_holds_and_is_not_changed(unpack, archive):
    folder = unpack(archive)
    before = files(folder)
    for store in folder.rglob("*.zarr"):
        translated = hpcva.open_result(store).dataset
        stored = xarray.open_zarr(store)
        for name in stored.data_vars.keys() - {"time", "group"}:
            is_result = stored[name].dims[: stored.done.ndim] == stored.done.dims
            done = stored.done.values if is_result else ...
            np.testing.assert_array_equal(translated[name].values[done], stored[name].values[done])
    assert files(folder) == before


def test_format_1_is_summarised(pinned):
    summary = hpcva.open_result(pinned / "line.zarr").summary()
    rate = summary["static"]["rate"]
    assert (rate["estimate"], rate["truth"]) == (pytest.approx(2, abs=1e-3), 2)
    assert rate["profile"]["interval"] == pytest.approx(rate["interval"], abs=1e-3)
    designs = hpcva.open_result(pinned / "study.zarr").summary()["designs"]
    assert designs[1]["setting"] == "time.stop = 6"
    assert hpcva.open_result(pinned / "backtest.zarr").summary()["targets"]["x"]["dates"] == 2


def test_a_finished_old_store_is_not_written_by_a_rerun(pinned):
    before = files(pinned / "line.zarr")
    hpcva.run(hpcva.load(pinned / "line.toml"), pinned)
    assert files(pinned / "line.zarr") == before


def test_an_old_store_keeps_its_solver_whatever_the_default_now_is(pinned):
    experiment = hpcva.load(pinned / "line.toml", {"anneal.solver": False, "anneal.paths": 2})
    assert hpcva.run(experiment, pinned).dataset.attrs["solver"] == "banded"


def test_a_store_of_format_1_is_extended_and_matches_a_new_one(pinned):
    experiment = hpcva.load(pinned / "line.toml", {"anneal.paths": 2})
    old, new = (hpcva.run(experiment, out).dataset for out in (pinned, pinned / "new"))
    for name, variable in old.variables.items():
        assert (variable.dims, variable.dtype) == (new[name].dims, new[name].dtype)
    np.testing.assert_allclose(old.state_estimate, new.state_estimate, atol=1e-3)
    assert old.start_kind.values.tolist() == ["uniform", "uniform"]
    np.testing.assert_array_equal(old.stiffness, [[1, 1e2, 1e4, 1e6]] * 2)


@pytest.mark.parametrize("name", ["hourly", "draws"])
def test_a_partial_twin_of_format_1_ends_as_its_release_ended_it(unpack, name):
    folder = unpack("format_1_partial")
    before = hpcva.open_result(folder / f"{name}.zarr").dataset.load()
    result = hpcva.run(hpcva.load(folder / f"{name}.toml"), folder)
    assert_completed(before, result, folder / f"whole/{name}.zarr")


@pytest.mark.parametrize("name", ["fit", "designs", "past"])
def test_a_partial_fit_of_format_1_to_a_file_with_every_default_does_too(unpack, name):
    folder = unpack("format_1_measured")
    before = hpcva.open_result(folder / f"{name}.zarr").dataset.load()
    result = hpcva.run(hpcva.load(folder / f"{name}.toml"), folder)
    assert_completed(before, result, folder / f"whole/{name}.zarr")


def test_a_partial_profile_of_format_1_does_too(unpack):
    folder = unpack("format_1_measured") / "whole"
    path = folder / "fit.profile.zarr"
    whole = shutil.copytree(path, folder / "unbroken.zarr")
    zarr.open_array(path / "done", mode="r+")[0, -1] = False
    before = hpcva.open_result(path).dataset.load()
    hpcva.open_result(folder / "fit.zarr").profile()
    assert_completed(before, hpcva.open_result(path), whole)


@pytest.mark.parametrize("name", ["fit", "designs"])
def test_format_1_is_not_resumed_with_other_data(unpack, name):
    folder = unpack("format_1_measured")
    (folder / "d.csv").write_text((folder / "d.csv").read_text().replace("\n1,", "\n1,1"))
    before = files(folder / f"{name}.zarr")
    with pytest.raises(hpcva.InputError, match=r"the data differ.*overwrite"):
        hpcva.run(hpcva.load(folder / f"{name}.toml"), folder)
    assert files(folder / f"{name}.zarr") == before


def test_format_1_with_relative_sigmas_opens_as_it_was_fitted_but_does_not_go_on(unpack):
    folder = unpack("format_1_measured")
    before = files(folder / "relative.zarr")
    warnings = hpcva.open_result(folder / "relative.zarr").summary()["warnings"]
    assert any("the data's level" in warning["text"] for warning in warnings)
    with pytest.raises(hpcva.InputError, match=r"sigmas from the data's level.*overwrite"):
        hpcva.run(hpcva.load(folder / "relative.toml"), folder)
    assert files(folder / "relative.zarr") == before


@pytest.mark.parametrize("name", ["rules", "designs", "past", "leap"])
def test_format_1_is_left_as_it_is_where_its_release_misread_the_input(unpack, capsys, name):
    """These were made with snap and step(), and their data have sums and marks of thousands."""
    folder = unpack("format_1_rules")
    before = files(folder / f"{name}.zarr")
    command = [str(folder / f"{name}.toml"), "--out", str(folder)]
    assert dispatch(command) == 2
    assert "snap: is no longer offered" in capsys.readouterr().err
    assert dispatch([*command, "--set", "data.snap=false", "--set", "data.decimal='.'"]) == 2
    assert "did not locate the switches" in capsys.readouterr().err
    assert files(folder / f"{name}.zarr") == before


def test_a_store_that_was_made_with_snap_opens_with_its_own_data_and_a_warning(unpack):
    result = hpcva.open_result(unpack("format_1_rules") / "whole/rules.zarr")
    assert result.dataset.data.sel(time=10, measurement="x") == 98120
    assert "begun before switches were located" in result.summary()["warnings"][0]["text"]


def test_a_lack_of_memory_that_format_1_stored_as_a_failure_is_tried_again(pinned):
    failure = {
        "status": Status.FAILED.value,
        "cause": "_ArrayMemoryError at β = 2: Unable to allocate 1.2 GiB",
        "action": float("nan"),
    }
    for name, value in failure.items():
        zarr.open_array(pinned / "line.zarr" / name, mode="r+")[0, 2:] = value
    assert hpcva.open_result(pinned / "line.zarr").summary()["failed_paths"] == 1
    summary = hpcva.run(hpcva.load(pinned / "line.toml"), pinned).summary()
    assert (summary["failed_paths"], summary["beta"], summary["complete"]) == (0, 3, True)


@pytest.mark.parametrize("archive", ["format_1", "format_2"])
def test_a_job_that_dies_while_it_upgrades_a_store_loses_nothing(unpack, monkeypatch, archive):
    folder = unpack(archive)
    before = hpcva.open_result(folder / "line.zarr").dataset.load()
    experiment = hpcva.load(folder / "line.toml", {"anneal.paths": 3})
    replace = Folder.replace

    def dying(folder, name, content):
        if name == "zarr.json":
            raise OSError("the node has gone")
        replace(folder, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "replace", dying)
        with pytest.raises(hpcva.HpcvaError, match="the node has gone"):
            hpcva.run(experiment, folder)
    xarray.testing.assert_identical(hpcva.open_result(folder / "line.zarr").dataset, before)
    after = hpcva.run(experiment, folder).dataset
    assert after.done.all()
    xarray.testing.assert_equal(after.action.where(before.done), before.action)


def test_stores_of_format_2_open_whole_and_resume(unpack):
    folder = unpack("format_2")
    rate = hpcva.open_result(folder / "line.zarr").summary()["static"]["rate"]
    assert rate["estimate"] == pytest.approx(2, abs=1e-3)
    assert rate["profile"]["interval"] == pytest.approx(rate["interval"], abs=1e-3)
    assert hpcva.open_result(folder / "line.profile.zarr").dataset.done.all()
    assert not hpcva.open_result(folder / "study.zarr").summary()["complete"]
    for name in ("line", "study", "backtest"):
        assert hpcva.run(hpcva.load(folder / f"{name}.toml"), folder).summary()["complete"]
    dosed = hpcva.run(hpcva.load(folder / "dosed.toml"), folder).summary()["static"]
    assert [entry["estimate"] for entry in dosed.values()] == pytest.approx([0.25, 2, 5], rel=1e-4)


def test_format_2_has_the_kinds_of_start_of_its_release_and_its_draws(unpack):
    folder = unpack("format_2_sampled")
    result = hpcva.open_result(folder / "fit.zarr")
    assert result.dataset.start_kind.values.tolist() == ["uniform", "direct", "at data"]
    draws = folder / "fit.sample.zarr"
    before = xarray.open_zarr(draws).load()
    assert not before.done.all()
    result.sample(8)
    after = xarray.open_zarr(draws)
    assert after.done.all()
    xarray.testing.assert_equal(*(d.static_draw.where(before.done) for d in (before, after)))


@pytest.mark.parametrize("file", ["observation_value/c.0", "zarr.json", "mesh/zarr.json"])
def test_damage_to_format_2_is_noticed_and_mended(unpack, file):
    folder = unpack("format_2_sampled")
    before = hpcva.open_result(folder / "fit.zarr").dataset.load()
    (folder / "fit.zarr" / file).unlink()
    with pytest.raises(hpcva.InputError, match=f"{file} is missing"):
        hpcva.open_result(folder / "fit.zarr")
    xarray.testing.assert_equal(hpcva.run(hpcva.load(folder / "fit.toml"), folder).dataset, before)


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        ("relative", "the data's level"),
        ("rolling-totals", "overlap"),
        ("map-total", "one step late"),
        ("completeness-stop", "completeness"),
    ],
)
def test_format_2_keeps_the_rules_of_its_fit_and_says_so(unpack, case, fault):
    """`said.json` has what the release that wrote each store said of it."""
    folder = unpack("format_2_rules") / case
    said = json.loads((folder / "said.json").read_text())
    assert hpcva.open_result(folder / "input.zarr").summary()["releases"] == ["0.1.0"]
    experiment = hpcva.load(folder / "input.toml", MORE_PATHS)
    result = hpcva.run(experiment, folder)
    summary = result.summary()
    assert (summary["paths"], summary["nll"]) == (2, pytest.approx(said["nll"], abs=1e-3))
    for name, known in said["static"].items():
        entry = summary["static"][name]
        assert [entry["estimate"], entry["sd"]] == pytest.approx(known, rel=1e-3)
    assert fault in summary["warnings"][0]["text"]
    assert any(f"0.1.0 and {hpcva.__version__}" in sentence for sentence in result.verdict())
    upgraded = files(result.path)
    assert files(hpcva.run(experiment, folder).path) == upgraded


def test_format_2_opens_but_does_not_go_on_if_its_data_were_misread(unpack):
    folder = unpack("format_2_rules") / "rate-column"
    before = files(folder / "input.zarr")
    with pytest.raises(hpcva.InputError, match=r"rate was not set.*overwrite"):
        hpcva.run(hpcva.load(folder / "input.toml", MORE_PATHS), folder)
    assert files(folder / "input.zarr") == before
    said = json.loads((folder / "said.json").read_text())["static"]["CL"][0]
    summary = hpcva.open_result(folder / "input.zarr").summary()
    assert summary["static"]["CL"]["estimate"] == said
    assert "ignored a dosing table's RATE" in summary["warnings"][0]["text"]


def test_a_pinned_store_of_format_3_is_summarised_and_extended(unpack):
    folder = unpack("format_3")
    rate = hpcva.open_result(folder / "line.zarr").summary()["static"]["rate"]
    assert rate["estimate"] == pytest.approx(2, abs=1e-3)
    assert rate["profile"]["interval"] == pytest.approx(rate["interval"], abs=1e-3)
    result = hpcva.run(hpcva.load(folder / "line.toml", {"anneal.paths": 2}), folder)
    assert result.dataset.done.values.tolist() == [[True] * 4] * 2
