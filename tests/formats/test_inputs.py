"""Reading an input: merging, overriding, and refusing."""

import copy
import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcva
from hpcva.formats.toml.syntax.dotted_keys import parse_setting
from tests.support import INPUTS, SIR, inputs, keys, observed, write_input


def test_extends_merges_key_by_key_with_paths_from_each_file(tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/cases.csv").write_text("t,ill\n1,7\n2,9\n")
    write_input(tmp_path / "base/twin.toml", SIR)
    (tmp_path / "base/real.toml").write_text('extends = "twin.toml"\ndata.file = "cases.csv"')
    (tmp_path / "top.toml").write_text('extends = "base/real.toml"\nunknowns.beta.guess = 2')
    read = inputs(tmp_path / "top.toml")
    assert read.truth is None
    assert (read.problem.static[0].bounds, read.problem.static[0].guess) == ((0, 3), 2)
    assert observed(read)[[2, 4], 0].tolist() == [7, 9]


def test_a_model_file_extends_another_and_parameters_override_it(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "covid"\nequations.Seen = "new_severe"')
    read = inputs(
        INPUTS / "exp_i.toml", {"model": str(tmp_path / "mine.toml"), "parameters.t_D": 4}
    )
    model = read.problem.model
    assert model.states[-3:] == ("R", "D", "Seen")
    assert float(model.rates[-2].diff("C3")) == 0.25


def test_later_patterns_override_earlier_ones_field_by_field():
    changes = {'states."[IR]"': {"bounds": [0, 500], "rf0": 3}, "anneal.rf0": 7}
    states = inputs(SIR, changes).problem.groups[0].states
    assert [(s.bounds, s.initial) for s in states] == [
        ((0, 1000), (995, 995)),
        ((0, 500), (0, 500)),
        ((0, 500), (0, 0)),
    ]
    assert [state.weight for state in states] == [7, 3, 3]


def test_false_drops_an_inherited_key():
    names = [m.name for m in inputs(INPUTS / "exp_ii.toml").problem.measurements]
    assert names == ["As_det", "Sym_det", "Sys_det", "D"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a=4", 4),
        ("a=banded", "banded"),
        ("a=[0, 1]", [0, 1]),
        ("a=x = y", "x = y"),
        ("a=2020-03-01", datetime.date(2020, 3, 1)),
    ],
)
def test_a_setting_is_toml_or_else_text(text, value):
    assert parse_setting(text) == ("a", value)


def test_an_error_names_the_file_the_place_and_the_remedy(tmp_path):
    base = write_input(tmp_path / "flu.toml", SIR, {"measurements.ill.of": "J"})
    (tmp_path / "child.toml").write_text('extends = "flu.toml"')
    with pytest.raises(hpcva.InputError) as error:
        hpcva.load(tmp_path / "child.toml")
    expected = "[measurements] ill: 'J' is not a state or a definition. Did you mean 'I'?"
    assert str(error.value) == f"{base}: {expected}"


DOUBLING = {f"model.definitions.d{k + 1}": f"sin(d{k}) * cos(d{k})" for k in range(40)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aneal.paths": 2}, r"\[aneal\]: unknown key. Did you mean 'anneal'"),
        ({"anneal.pahts": 2}, "Did you mean 'paths'"),
        ({"anneal.scheme": "labatto"}, "Did you mean 'lobatto'"),
        ({"anneal.paths": 0}, "must be from 1"),
        ({"anneal.paths": True}, "whole number, not true"),
        ({"anneal.alpha": 1}, "greater than 1"),
        ({"anneal.beta_max": 1500}, "overflows"),
        ({"anneal.scheme": "simpson-hermite", "time.stop": 30.5}, "even number of steps"),
        ({"time.stop": 30.2}, "nearest that is: 30"),
        ({"time.stop": -1}, "after start"),
        ({"time.step": 1e-9}, "longer step"),
        ({"time.stop": "2020-01-01"}, "must be a number, as"),
        ({"unknowns.beta.bounds": [3, 0]}, r"reversed. Write \[0, 3\]"),
        ({"unknowns.beta.bounds": [0, float("inf")]}, "finite"),
        ({"unknowns.beta.curvature": 1}, "Add varying = true"),
        ({"unknowns.M.bounds": [0, 1]}, "no expression uses it"),
        ({"unknowns.S.bounds": [0, 1]}, "already a state"),
        ({"parameters.NN": 1}, "Did you mean 'N'"),
        ({"states.Z.bounds": [0, 1]}, "matches no state"),
        ({"states.S.initial": 2000}, "outside S's bounds"),
        ({"states.I.bounds": [float("inf"), float("inf")]}, "finite"),
        ({"measurements.ill.sigma": 0}, "must be positive"),
        ({"measurements.ill.sigma": float("nan")}, "finite"),
        ({"measurements.ill.over": 0.7, "model.discrete": True}, "whole number of time steps"),
        ({"measurements.ill": False}, "nothing is measured"),
        ({"model.definitions.a": "b", "model.definitions.b": "a"}, "circular definition"),
        ({"model.definitions.d0": "S"} | DOUBLING, "Simplify|Flatten"),
        ({"model.equations.t": "1"}, "already time"),
        ({"model": "covd"}, "Did you mean 'covid'"),
        ({"twin.truth.beta": False}, "Give its true value"),
        ({"twin.truth.beta": "t"}, "varying = true"),
        ({"twin.noise.il.sigma": 1}, "Did you mean 'ill'"),
        ({"twin.initial.Q": 1}, "unknown key"),
        ({"model.equations.I": "I**2"}, "not finite|integration failed"),
        ({"model.equations.I": "1 - 2 * step(I)", "time.stop": 6}, "I chatters at t = 5"),
        ({"twin": False}, "give either"),
        ({"data.file": "nowhere.csv"}, "no such file"),
        ({"data.file": "$HPCVA_DATA/x.csv"}, "HPCVA_DATA is not set"),
        ({"study.subsets": ["well"]}, "not a measurement"),
        ({"study.vary.time.stop": [20, -5]}, r"design time.stop = -5\).*after start"),
        ({"study.precision.bta": 1}, "Did you mean 'beta'"),
    ],
    ids=lambda case: " ".join(case)[:40] if isinstance(case, dict) else "",
)
def test_bad_input_is_refused_with_its_remedy(tmp_path, monkeypatch, changes, message):
    monkeypatch.delenv("HPCVA_DATA", raising=False)
    with pytest.raises(hpcva.InputError, match=f"sir.toml.*({message})|nowhere.csv.*{message}"):
        hpcva.load(write_input(tmp_path / "sir.toml", SIR), changes)


def test_a_problem_too_large_is_refused_before_anything_is_allocated():
    with pytest.raises(hpcva.InputError, match="too large"):
        hpcva.load(INPUTS / "exp_i.toml", {"time.stop": 1_900_000})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"model = ", "not valid TOML"),
        (b'extends = "a.toml"', "circular"),
        (b'extends = "b.toml"', "there is no file"),
        (b"# \xff\n", "line 1 is not UTF-8"),
        (b"a = " + b"[" * 100_000, "nests"),
        (b"a" + b".a" * 500_000 + b" = 1", "nests"),
        (b"#" * 3_000_000, "may hold"),
        (b"", "needs 1 to"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(hpcva.InputError, match=f"a.toml: .*{message}"):
        hpcva.load(tmp_path / "a.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_input_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = write_input(tmp_path / "a.toml", SIR).read_text()
    (tmp_path / "b.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert keys(tmp_path / "b.toml") == SIR


def places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


SCALARS = st.one_of(
    st.booleans(),
    st.sampled_from([0, -1, 2, 0.5, 1e300, 10**400, float("nan"), "", "S", "t", "1/0", "a\0b"]),
    st.dates(),
    st.times(),
)
JUNK = (
    SCALARS
    | st.lists(SCALARS, max_size=3)
    | st.dictionaries(st.text(max_size=3), SCALARS, max_size=2)
)


@settings(max_examples=200)
@given(st.sampled_from(list(places(SIR))), JUNK)
def test_any_value_anywhere_is_read_or_refused_by_name(place, junk):
    table = changed = copy.deepcopy(SIR)
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = junk
    try:
        assert hpcva.build(changed, name="junk").name == "junk"
    except hpcva.InputError as error:
        assert str(error).startswith("junk: ")
        assert "\n" not in str(error)
