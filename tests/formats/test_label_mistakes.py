"""Slips with labels that would otherwise give a wrong fit, or a wrong choice, in silence."""

import shlex

import pytest

import hpcva
from hpcva.cli.forecast import _parse_scalings
from hpcva.errors import InputError
from hpcva.formats.subscripts import name_or_family
from hpcva.formats.toml.inputs import with_groups
from hpcva.formats.toml.syntax.dotted_keys import as_option, parse_key, parse_setting
from tests.formats.test_index_tables import DECAY, TOTAL, read, saved, series, values_of, written
from tests.support import document

pytestmark = pytest.mark.usefixtures("in_folder")
THREE = {"model.indices.age": ["a", "b", "c"]}
SUMMED = {"measurements": {"y[age]": False, "y": TOTAL}, "data.repeats": "sum"}


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b,1", r"table.csv: there is no row for 'c', .*\[model.indices\] age"),
        ("a,a,1 | a,b,1 | a,c,1 | b,a,1 | b,c,1", "no row in the column 'age' for 'c'"),
    ],
)
def test_a_table_of_pairs_has_every_label(rows, message):
    with pytest.raises(InputError, match=message):
        values_of("C[age, other]", f"age,other,c | {rows}", THREE, column="c")


@pytest.mark.parametrize("last", ["b,c,2", "c,c,0"])
def test_a_node_may_have_links_in_one_direction_or_a_row_with_zero(last):
    values = values_of("C[age, other]", f"age,other,c | a,b,1 | {last}", THREE, column="c")
    assert values["a"] == {"b": 1}


def test_a_label_of_one_index_does_not_stand_in_for_anothers():
    with pytest.raises(InputError, match="no row for 'b'"):
        values_of(
            "C[age, i]", "age,i,c | a,b,1 | a,a,0", {"model.indices.i": ["a", "b"]}, column="c"
        )


@pytest.mark.parametrize("heading", ["age", "Age"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [("1,a,1", "no row of 'y' for 'b'"), ("1,a,1 | 1,b,2 | 1,c,4", "'c' is not a label")],
)
def test_a_total_is_summed_over_just_the_labels_of_its_index(heading, rows, message):
    with pytest.raises(InputError, match=message):
        read(f"t,{heading},y | {rows}", SUMMED)


@pytest.mark.parametrize("key", ["data.where.age", "measurements.y.where.age"])
def test_a_total_may_choose_its_labels(key):
    result = read("t,Age,y | 1,a,1 | 1,b,2 | 1,c,4", SUMMED | {key: ["a", "c"]})
    assert series(result) == {"y": [5]}


def test_a_lone_element_reads_its_own_rows_whatever_the_case_of_the_heading():
    changes = {"measurements": {"y['a']": False}, "data.repeats": "sum"}
    assert series(read("t,Age,y | 1,a,1 | 1,b,2", changes)) == {"y[b]": [2]}


def test_two_elements_cannot_read_the_same_rows():
    changes = {'measurements."y[age]".where.age': ["a", "b"], "data.repeats": "sum"}
    with pytest.raises(InputError, match=r"same rows as for y\[a\]"):
        read("t,age,y | 1,a,1 | 1,b,2", changes)


@pytest.mark.parametrize(
    ("labels", "rate", "doubted"),
    [
        ("0-4 | 10-14 | 5-9", "x[age - 1]", True),
        ("5-9 | 0-4 | 10-14", "sum(other, x[other+1])", True),
        ("1 | 10 | 2", "x[age - 1]", True),
        ("0-4 | 10-14 | 5-9", "x[age] - 1", False),
        ("10-14 | 5-9 | 0-4", "x[age - 1]", False),
        ("7 | 3 | 12", "x[age - 1]", False),
    ],
)
def test_neighbours_of_bands_that_a_file_has_out_of_order_are_doubted(labels, rate, doubted):
    changes = {
        "model.indices.age": {"file": saved(f"age | {labels}")},
        "model.equations": {"x[age]": rate},
    }
    _, _, cautions = with_groups(document(DECAY, changes), None)
    assert bool(cautions) == doubted


def test_one_form_of_labels_or_values_replaces_another():
    table = {"file": saved("age,n | a,1 | b,2"), "column": "n"}
    keys = DECAY | {"parameters": {"N[age]": table, "M[age]": {"values": {"a": 5, "b": 6}}}}
    keys["model"] = DECAY["model"] | {"indices": {"age": {"count": 2, "cyclic": True}}}
    changes = {
        "model.indices.age": {"file": "table.csv"},
        "parameters": {"N[age]": {"values": {"a": 3, "b": 4}}, "M[age]": table},
    }
    values = with_groups(document(keys, changes), None)[0].values
    assert values["model"]["indices"]["age"] == {"labels": ["a", "b"], "cyclic": True}
    assert values["parameters"]["N[age]"] == {"values": {"a": 3, "b": 4}}
    assert values["parameters"]["M[age]"] == {"values": {"a": 1, "b": 2}}


def test_the_groups_table_gives_a_family_by_label():
    groups = {"by": "site", "file": "table.csv", "parameters": {"N[age]": "n"}}
    saved("site,age,n | B,b,4 | A,a,1 | B,a,3 | A,b,2 | A,b,2")
    own = written({"groups": groups})["group"]
    assert own["A"]["parameters"]["N[age]"] == {"values": {"a": 1, "b": 2}}
    assert own["B"]["parameters"]["N[age]"] == {"values": {"a": 3, "b": 4}}
    saved("site,age,n | B,b,4 | A,a,1 | A,b,2")
    with pytest.raises(InputError, match="no row of 'B' for 'a'"):
        written({"groups": groups})


def test_a_diagonal_is_not_taken_for_its_whole_family():
    assert name_or_family("C[age, other]", ["age", "other"]) == "C"
    assert name_or_family("C[age, age]", ["age", "other"]) != "C"


def seen_twin(**tables):
    return DECAY | {
        "unknowns": {"k": {"bounds": [0, 1]}, "seen[age]": {"bounds": [0, 2]}},
        "measurements": {"y[age]": {"of": "seen[age] * x[age]", "sigma": 0.01}},
        "twin": {"every": 1, "truth": {"k": 0.2, "seen[age]": 1}},
        "anneal": {"paths": 1, "solver": "banded"},
        **tables,
    }


def test_a_design_that_drops_a_label_does_not_determine_the_whole_family():
    study = {"quick": True, "subsets": ["y['b']"], "precision": {"seen[age]": 0.5}}
    summary = hpcva.run(hpcva.build(seen_twin(study=study))).summary()
    sufficient = {len(design["static"]): design["sufficient"] for design in summary["designs"]}
    assert sufficient == {2: False, 3: True}


def test_a_backtest_scores_a_family():
    backtest = {"from": 3, "until": 3, "horizon": 1, "targets": ["y[age]"]}
    keys = seen_twin(backtest=backtest, time={"start": 0, "stop": 4, "step": 1})
    assert list(hpcva.run(hpcva.build(keys)).summary()["targets"]) == ["y[a]", "y[b]"]


def test_brackets_in_the_name_of_a_plain_series_make_no_family():
    series = {"of": "x", "sigma": 0.1}
    keys = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 4, "step": 1},
        "states": {"x": {"initial": 5}},
        "unknowns": {"k": {"bounds": [0, 1]}},
        "measurements": {"y": series, "y[mg/L]": series},
        "twin": {"every": 1, "truth": {"k": 0.3}},
        "anneal": {"paths": 1, "starts": "direct"},
        "backtest": {"from": 3, "until": 3, "horizon": 1, "targets": ["y"]},
    }
    assert list(hpcva.run(hpcva.build(keys)).summary()["targets"]) == ["y"]


@pytest.mark.parametrize("name", ["k", "k[>=65]", "k[St. Mary's]", 'k[12" pots]'])
def test_the_advice_to_set_a_key_can_be_typed_as_it_stands(name):
    flag, setting = shlex.split(as_option(("parameters", name), 1))
    key, value = parse_setting(setting)
    assert (flag, parse_key(key), value) == ("--set", ("parameters", name), 1)


def test_a_label_in_a_scenario_may_hold_the_signs_of_the_option():
    scalings = _parse_scalings(["k[a@home]=2", "k[>=65@work]=0.5@3"])
    assert scalings == {"k[a@home]": [(2,)], "k[>=65@work]": [(0.5, 3)]}
