"""Indices' labels, families' values and long data, read from files."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hpcva.api.frames import as_frame
from hpcva.errors import InputError
from hpcva.formats.toml.inputs import with_groups
from hpcva.formats.toml.syntax.writing import from_text, to_text
from tests.examples.weekly_counts import GROWTH, vintages
from tests.support import document, inputs

LABELS = ["NA", "007", "7", "5-9", "65+"]
DECAY = {
    "time": {"start": 0, "stop": 4},
    "model": {
        "indices": {"age": ["a", "b"], "other": "age"},
        "equations": {"x[age]": "-k * x[age]"},
    },
    "states": {"x[age]": {"initial": 1}},
    "unknowns": {"k": {"bounds": [0, 1]}},
    "measurements": {"y[age]": {"of": "x[age]", "sigma": 1}},
}
TOTAL = {"of": "sum(age, x[age])", "sigma": 1}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="table.csv"):
    with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(text.replace(" | ", "\n") + "\n")
    return name


def written(changes):
    return with_groups(document(DECAY, changes), None)[0].values


def values_of(key, text, changes=None, **entry):
    changes = {"parameters": {key: {"file": saved(text), **entry}}, **(changes or {})}
    return written(changes)["parameters"][key]["values"]


def read(text, changes=None):
    return inputs(DECAY, {"data.file": saved(text, "data.csv"), **(changes or {})})


def series(read):
    rows = read.problem.reports
    measurements = enumerate(read.problem.measurements)
    return {m.name: rows.value[rows.series == i].tolist() for i, m in measurements}


def test_labels_stay_text_in_the_order_of_the_data_which_gives_each_its_rows():
    rows = [f"{t};{label};{10 * i + t}" for t in (1, 2) for i, label in enumerate(LABELS)]
    changes = {"model.indices.age": {"file": "data.csv"}, "data.separator": ";"}
    result = read(" | ".join(["t;age;y", *rows, "3;;"]), changes)
    assert result.document.values["model"]["indices"]["age"] == LABELS
    assert series(result) == {f"y[{x}]": [10 * i + 1, 10 * i + 2] for i, x in enumerate(LABELS)}


@pytest.mark.parametrize(
    ("text", "entry"),
    [
        ("other,age,c | b,a,2 | a,b,3 | b,b,4.5 | a,a,0", {"column": "c"}),
        ("age,b,a | b,4.5,3 | a,2,0", {}),
        ("Contacts |  | ;a;b; | a;0;2; | b;3;4,5;", {}),
        ('"a" "b" | "a" 0 2 | "b" 3 4.5', {}),
    ],
)
def test_long_tables_and_matrices_give_the_pairs_that_are_not_zero(text, entry):
    assert values_of("C[age, other]", text, **entry) == {"a": {"b": 2}, "b": {"a": 3, "b": 4.5}}


def test_a_workbook_may_hold_counted_labels_as_numbers_anywhere_on_its_sheet():
    book = openpyxl.Workbook()
    for row in ([], [None, None, 1.0, 0.0], [None, 0, 1, 0], [None, 1, 0, 5]):
        book.active.append(row)
    book.save("book.xlsx")
    changes = {
        "model.indices.age": {"count": 2},
        "parameters": {"C[age, other]": {"file": "book.xlsx"}},
    }
    assert written(changes)["parameters"]["C[age, other]"] == {
        "values": {"0": {"1": 1}, "1": {"0": 5}}
    }


def test_files_serve_the_model_the_groups_and_the_truth():
    entry = {
        "file": saved("age,site,n | a,A,0 | b,A,2 | a,B,3"),
        "column": "n",
        "where": {"site": "A"},
    }
    table = {"N[age]": entry}
    places = {"model.parameters": table, "group.A.parameters": table, "twin.truth": table}
    values = written(places)
    expected = {"N[age]": {"values": {"a": 0, "b": 2}}}
    assert values["model"]["parameters"] == values["group"]["A"]["parameters"] == expected
    assert values["twin"]["truth"] == expected


def test_a_large_matrix_survives_the_text_of_a_store():
    labels = [f"town {i}" for i in range(100)]
    matrix = pd.DataFrame(np.random.default_rng(0).random((100, 100)), labels, labels)
    matrix.to_csv("big.csv")
    changes = {"model.indices.age": labels, "parameters": {"C[age, other]": {"file": "big.csv"}}}
    stored = from_text(to_text(with_groups(document(DECAY, changes), None)[0]), "store")
    assert stored.values["parameters"]["C[age, other]"]["values"] == matrix.to_dict("index")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("5-9,1 | 007,2", r"table.csv: there is no row for 'Old', .* in ages.csv"),
        ("5-9,1 | 007,2 | Old,3 | new,4", r"table.csv, line 5.*'new' is not a label .* ages.csv"),
        ("5-9,1 | 007,2 | old,3", "differs from 'Old' only in case"),
        ("5-9,1 | 7,2 | Old,3", "spreadsheet may have made it of '007'"),
        ("09-May,1 | 007,2 | Old,3", "made a date of '5-9'"),
        ("2024-05-09T00:00:00,1 | 007,2 | Old,3", "made a date of '5-9'"),
        ("5-9,1 | 007,2 | Old,3 | 007,2", "line 5: '007' is repeated from line 3"),
        ("5-9,1 | 007, | Old,3", "line 3, column 'n': there is no number"),
        ("5-9,1 | 007,many | Old,3", r"N\[age\]: .*line 3, column 'n': 'many' is not a number"),
    ],
)
def test_a_table_of_one_index_has_each_label_once(rows, message):
    changes = {"model.indices.age": {"file": saved("age | 5-9 | 007 | Old", "ages.csv")}}
    with pytest.raises(InputError, match=message):
        values_of("N[age]", f"age,n | {rows}", changes, column="n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b | a,1,2", r"no row for 'b', which is a label of \[model.indices\] age"),
        (",a | a,1 | b,2", "no column for 'b'"),
        (",A,B | a,1,2 | b,3,4", "line 1: 'A' is not a label.*only in case"),
        (",a,b,a | a,1,2,3 | b,3,4,5", "'a' is repeated"),
        (",a,b | a,1, | b,3,4", "line 2, column 'b': there is no number"),
        (",a,b | a,1,-999 | b,3,4", "looks like a code"),
        ("age,other,c | a,b,1 | b,a,2", "name its column of values"),
    ],
)
def test_a_matrix_must_be_whole(text, message):
    with pytest.raises(InputError, match=message):
        values_of("C[age, other]", text)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,a,1 | 1,B,2", r"data.csv, line 3.*'B' is not a label of \[model.indices\] age.*case"),
        ("1,a,1", r"""data.csv: there is no row of 'y' for 'b'.*"y\['b'\]" = false"""),
    ],
)
def test_the_data_have_the_labels_of_their_index(rows, message):
    with pytest.raises(InputError, match=message):
        read(f"t,age,y | {rows}")


def test_a_label_may_be_left_unmeasured():
    dropped = {"measurements": {"y['b']": False}}
    seen = {
        "unknowns": {"seen[age]": {"bounds": [0, 1]}},
        "measurements.y[age].of": "seen[age] * x[age]",
    }
    for result in read("t,age,y | 1,a,1", seen | dropped), read("t,age,y | 1,a,1 | 1,b,", seen):
        assert series(result) == {"y[a]": [1]}
        assert [unknown.name for unknown in result.problem.static] == ["k", "seen[a]"]
        assert not result.cautions
    assert [(rows["series"], rows["rows"]) for rows in result.unused_rows] == [("y['b']", 1)]


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("t,age,y,all | 1,a,1,3 | 1,b,2,3 | 2,a,3,7 | 2,b,4,", {}),
        ("t,age,y,all | 1,a,1,3 | 1,b,2,3 | 2,a,3,7 | 2,b,4,7", {"data.repeats": "keep"}),
        ("t,age,y,all | 1,a,1,3 | 1,b,2,3 | 2,a,3,7 | 2,b,4,7", {"data.repeats": "sum"}),
        ("t,age,y,all | 1,a,1, | 1,b,2, | 2,a,3, | 2,b,4, | 1,,,3 | 2,,,7", {}),
        ("t,age,y | 1,a,1 | 1,b,2 | 2,a,3 | 2,b,4 | 1,,3 | 2,,7", {"measurements.all.column": "y"}),
        (
            "t,age,y | 1,a,1 | 1,b,2 | 2,a,3 | 2,b,4",
            {"measurements.all.column": "y", "data.repeats": "sum"},
        ),
        (
            "t,age,y | 1,a,1 | 1,b,2 | 2,a,3 | 2,b,4 | 1,any,3 | 2,any,7",
            {"measurements.all.column": "y", "measurements.all.where.age": "any"},
        ),
        ("series,age,1,2 | y,b,2,4 | y,a,1,3 | all,,3,7", {"data.layout": "wide"}),
    ],
)
def test_a_total_beside_the_labels_counts_once(text, changes):
    result = read(text, {"measurements.all": TOTAL, **changes})
    assert series(result) == {"y[a]": [1, 3], "y[b]": [2, 4], "all": [3, 7]}
    assert not result.cautions


@pytest.mark.parametrize("repeats", ["keep", "first"])
def test_labels_are_not_taken_for_replicates_of_a_total(repeats):
    with pytest.raises(InputError, match="each label of age has its own value"):
        read(
            "t,age,y,all | 1,a,1,5 | 1,b,2,6", {"measurements.all": TOTAL, "data.repeats": repeats}
        )


def test_a_frame_gives_two_indices_groups_and_inputs_their_rows():
    keys = pd.MultiIndex.from_product([[0, 4], ["A", "B"], ["a", "b"], [0, 1]])
    frame = keys.to_frame(index=False, name=["t", "site", "age", "i"])
    frame = frame.assign(z=np.arange(16.0), u=np.arange(16) // 2, v=np.arange(16) // 4)
    changes = {
        "groups.by": "site",
        "model": {
            "indices": {"i": {"count": 2}},
            "inputs": ["u[age]", "v"],
            "equations": {"x[age]": "u[age] + v - k"},
        },
        "measurements": {"y[age]": False, "z[age, i]": {"of": "x[age] + i", "sigma": 1}},
    }
    result = inputs(DECAY, changes, frame.sample(frac=1, random_state=0).sort_values("site"))
    assert series(result)["z[b, 0]"] == [2, 10, 6, 14]
    again = inputs(DECAY, changes, as_frame(result))
    assert series(again) == series(result)
    for problem in (result.problem, again.problem):
        np.testing.assert_allclose(problem.groups[1].inputs[[0, -1]], [[2, 3, 1], [6, 7, 3]])


def test_each_label_has_its_own_latest_vintage():
    text = "t,age,y,seen | 1,a,1,1 | 1,b,2,1 | 1,a,5,2 | 1,b,6,3"
    result = read(text, {"data.as_of": "seen", "data.known_on": 2})
    assert series(result) == {"y[a]": [5], "y[b]": [2]}


def test_each_label_has_its_own_completeness():
    slow = vintages((0.5, 0.9)).query("place == '06'").assign(place="Bath, NE")
    frame = pd.concat([slow, vintages().query("place == 'US'")])
    keys = {key: GROWTH[key] for key in ("time", "unknowns")} | {
        "model": {"indices": {"place": ["US", "Bath, NE"]}, "equations": {"x[place]": "k"}},
        "states": {"x[place]": {"initial": 1}},
        "data": {"time": "date", "as_of": "as_of"},
        "measurements": {"y[place]": {"of": "x[place]", "sigma": 1, "completeness": "estimate"}},
    }
    shares = [series.completeness for series in inputs(keys, None, frame).problem.measurements]
    np.testing.assert_allclose(shares, [[0.8, 0.95, 1], [0.5, 0.9, 1]], atol=1e-3)


def test_what_holds_for_each_label_is_said_once():
    rows = [f"{t},{i},{t}.5" for t in (1, 2, 9) for i in range(5)]
    changes = {
        "model.indices.age": {"count": 5},
        "measurements": {"y[age]": {"sigma": False, "noise": "poisson"}},
    }
    result = read(" | ".join(["t,age,y", *rows]), changes)
    (caution,) = result.cautions
    assert caution.endswith("There are 4 more like this.")
    assert result.unused_rows == [{"series": "y[age]", "reason": "after [time] stop", "rows": 5}]


def test_an_event_is_not_given_once_for_each_label():
    text = "t,age,y,dose | 1,a,1,5 | 1,b,2,5"
    event = {"columns": ["dose"], "add": {"x['a']": "dose"}}
    with pytest.raises(InputError, match="several labels of age"):
        read(text, {"events.shot": event})
    (group,) = read(text, {"events.shot": event | {"where": {"age": "a"}}}).problem.groups
    assert len(group.events) == 1


@pytest.mark.parametrize("groups", [{}, {"groups.by": "site"}])
def test_each_element_of_an_event_has_the_rows_of_its_label(groups):
    doses = saved("t,site,age,dose | 1,A,a,5 | 1,A,b,5 | 2,A,b,7")
    event = {"file": doses, "columns": ["dose"], "add": {"x[age]": "dose"}}
    changes = {"model.indices.age": ["a", "b", "c"], "events": {"shot[age]": event}, **groups}
    result = read("t,site,age,y | 3,A,a,1 | 3,A,b,2 | 3,A,c,2", changes)
    (group,) = result.problem.groups
    added = [(e.name, float(e.time), str(*e.changes.values())) for e in group.events]
    assert added == [
        ("shot[a]", 1, "x[a] + 5.0"),
        ("shot[b]", 1, "x[b] + 5.0"),
        ("shot[b]", 2, "x[b] + 7.0"),
    ]
    assert not result.cautions
