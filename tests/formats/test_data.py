"""Series from a table, placed on the model's grid."""

import numpy as np
import pandas as pd
import pytest

import hpcva
from tests.support import SIR, inputs

DATED = {"time": {"start": "2020-03-01", "stop": "2020-03-11", "step": 0.5}, "data.time": "day"}


@pytest.fixture
def read(tmp_path):
    def read(text, changes=None):
        (tmp_path / "cases.csv").write_text(text)
        return inputs(SIR, {"data.file": str(tmp_path / "cases.csv")} | (changes or {}))

    return read


def series(read):
    rows = read.problem.observations.of_series(0)
    return dict(zip(rows.time.tolist(), rows.value.tolist(), strict=True))


def test_rows_land_on_a_finer_grid_and_those_beyond_it_are_ignored(read):
    assert series(read("t,ill\n3,8\n-2,x\n0.9999999,5\n2,NA\n99,x\n")) == {1: 5, 3: 8}


def test_dates_count_days_from_the_start_whatever_the_time_of_day(read):
    text = "day,ill\n2020-03-02T18:00,5\n2020-03-11T17:00,6\n"
    assert series(read(text, DATED)) == {1: 5, 10: 6}


@pytest.mark.parametrize("heading", ["DATE", "Date"])
def test_a_heading_that_nonmem_reserves_is_still_found_in_another_case(read, heading):
    assert series(read(f"{heading},ILL\n2020-03-02,5\n", DATED | {"data.time": "date"})) == {1: 5}


def test_times_of_day_count_once_the_start_has_one(read):
    text = "day,ill\n2020-03-02T06:00,5\n2020-03-02T18:00,6\n"
    time = {"time.start": "2020-03-01T06:00", "time.stop": "2020-03-05T06:00"}
    assert series(read(text, DATED | time)) == {1: 5, 1.5: 6}


def test_an_hourly_grid_has_a_fraction_for_its_step(read):
    time = {"time": {"start": "2020-03-01T00:00", "stop": "2020-03-02T00:00", "step": "1/24"}}
    assert series(read("day,ill\n2020-03-01 18:00,5\n", DATED | time)) == {0.75: 5}


def test_a_window_and_a_row_filter(read):
    rows = [
        f"2020-03-0{day},{place},{day * k}"
        for day in range(1, 8)
        for k, place in [(1, "A"), (10, "B")]
    ]
    window = {"data.from": "2020-03-03", "data.until": "2020-03-04", "data.where.place": "B"}
    assert series(read("\n".join(["day,place,ill", *rows]), DATED | window)) == {2: 30, 3: 40}


@pytest.mark.parametrize(("rule", "value"), [("first", 4), ("last", 6), ("sum", 10), ("mean", 5)])
def test_repeated_times_are_settled_by_a_key(read, rule, value):
    text = "t,ill\n1,4\n2,9\n1,6\n"
    with pytest.raises(hpcva.InputError, match=r"cases.csv: line 4, column 'ill'.*line 2.*repeats"):
        read(text)
    assert series(read(text, {"data.repeats": rule})) == {1: value, 2: 9}


@pytest.mark.parametrize(("rule", "sigma"), [("first", 3), ("last", 4), ("sum", 5), ("mean", 2.5)])
def test_the_sigmas_of_repeats_add_in_quadrature(read, rule, sigma):
    got = read(
        "t,ill,sd\n1,4,3\n1,6,4\n", {"data.repeats": rule, "measurements.ill.sigma_column": "sd"}
    )
    assert got.problem.observations.sigma.tolist() == [sigma]


@pytest.mark.parametrize("changes", [{}, {"data.snap": False}])
def test_a_time_off_the_grid_is_not_moved(read, changes):
    got = read("t,ill\n1,4\n2.1,9\n", changes)
    assert (series(got), got.cautions) == ({1: 4, 2.1: 9}, [])


def test_snap_is_refused_with_the_step_that_upgrades_the_input(read):
    with pytest.raises(hpcva.InputError, match=r"\[data\] snap: is no longer offered.*Remove it"):
        read("t,ill\n1,4\n2.1,9\n", {"data.snap": True})


def test_rf0_can_follow_the_bounds_whatever_the_data(read):
    changes = {"anneal.rf0": "bounds", "states.I.bounds": [0, 500], "states.R.rf0": 3}
    states = read("t,ill\n1,4\n", changes).problem.groups[0].states
    assert [state.weight for state in states] == [10 / 1000**2, 10 / 500**2, 3]


def test_the_kinds_of_sigma_add_in_quadrature(read):
    sigmas = {"sigma": 1, "sigma_relative": 0.1, "sigma_count": 2, "sigma_column": "sd"}
    got = read("t,ill,sd\n1,100,3\n2,400,4\n", {"measurements.ill": sigmas})
    expected = np.sqrt([1 + 100 + 200 + 9, 1 + 1600 + 800 + 16])
    np.testing.assert_allclose(
        got.problem.measurements[0].sigmas(got.problem.observations), expected
    )


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("t,ill,sd\n1,4,1\n2,5,0\n", {"measurements.ill.sigma_column": "sd"}, "line 3.*positive"),
        ("t,ill\n1,0\n", {"measurements.ill": {"sigma": False, "sigma_relative": 1}}, "absolute"),
        ("t,ill\n1,\n", {}, "has no value from 0 to 30"),
        ("t,ill,u\n0,1,1\n9,1,1\n", {"model.inputs": ["u"]}, "'u' must have values from 0 to 30"),
    ],
)
def test_unusable_series_are_refused(read, text, changes, message):
    with pytest.raises(hpcva.InputError, match=f"cases.csv: .*{message}"):
        read(text, changes)


def test_inputs_are_interpolated_to_times_and_midpoints(read):
    got = read("t,ill,u\n-10,,-20\n1,5,\n40,,80\n", {"model.inputs": ["u"]})
    np.testing.assert_allclose(got.problem.groups[0].inputs[:, 0], np.arange(121) / 2, atol=1e-12)


def test_a_data_frame_stands_in_for_the_file():
    frame = pd.DataFrame({"day": pd.to_datetime(["2020-03-04", "2020-03-02"]), "ill": [8, 5]})
    assert series(inputs(SIR, DATED, frame)) == {1: 5, 3: 8}
