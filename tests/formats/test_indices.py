"""Indexed inputs, against the same models written out by hand or in NumPy."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import hpcva
from hpcva.errors import InputError
from hpcva.formats.toml.forecast.settings import read_scenario
from hpcva.formats.toml.indexed.elements import with_elements
from hpcva.formats.toml.model.problem import read_problem
from hpcva.formats.toml.model.workload import may_have_delay
from hpcva.formats.toml.own_values import own_inputs
from hpcva.formats.toml.study.design import read_aims
from hpcva.formats.toml.study.variants import read_study
from hpcva.formats.toml.syntax.dotted_keys import parse_key, parse_setting
from hpcva.problem.arithmetic import added, multiplied, negated
from hpcva.problem.functions import Larger
from hpcva.problem.model import exact, names_in, substituted
from tests.support import ROOT, codes_in, document, fit, inputs, truth

DECAY = {
    "time": {"start": 0, "stop": 4, "step": 0.5},
    "model": {
        "indices": {"i": {"count": 3}, "j": "i", "age": ["young", "65+"]},
        "equations": {"x[i]": "-k[i] * x[i]"},
    },
    "states": {"x[i]": {"initial": "1 + i"}},
    "unknowns": {"k[i]": {"bounds": [0, 2]}},
    "measurements": {"x[i]": {"sigma": 0.01}},
    "twin": {"every": 0.5, "truth": {"k[i]": "0.3 + 0.1 * i"}, "noise": {"x[i]": {"sigma": 0.01}}},
}
RATE = 'model.equations."x[i]"'


def problem(changes=None, source=DECAY):
    return read_problem(document(source, changes))


def rates_at(model, values):
    return [float(substituted(rate, values)) for rate in model.rates]


def by_name(family, values):
    return {f"{family}[{place}]": value for place, value in enumerate(values)}


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_ring_has_the_rates_of_numpy_even_where_neighbours_coincide(count):
    model = problem(
        {
            "model.indices.i": {"count": count, "cyclic": True},
            RATE: "(x[i + 1] - x[i-2]) * x[ i - 1 ] - k[i] * x[0] + i * sum(j, j * x[j]^2)",
        }
    ).model
    x, k = np.random.default_rng(0).random((2, count))
    i = np.arange(count)
    expected = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - k * x[0] + i * (i @ x**2)
    assert rates_at(model, by_name("x", x) | by_name("k", k)) == pytest.approx(expected)
    assert model.indexing.families == {"x": ("i",), "k": ("i",)}


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("W[i, j] * (x[j] - x[i])", lambda w, x: w @ x - w.sum(1) * x),
        ("W[j, i] * x[j] - x[i] * W[i, j]", lambda w, x: w.T @ x - w.sum(1) * x),
        ("-(W[i, j] + W[j, i]) * -x[j] / 2", lambda w, x: (w + w.T) @ x / 2),
        ("(W[i, j] + 1) * x[j]", lambda w, x: (w + 1) @ x),
        ("x[j] - W[i, j]", lambda w, x: x.sum() - w.sum(1)),
        ("exp(W[i, j]) * x[j]", lambda w, x: np.exp(w) @ x),
        ("x[j] * 2^-W[i, j]", lambda w, x: 2**-w @ x),
        ("W[i, j]^0 * x[j]", lambda w, x: np.full(len(x), x.sum())),
        ("W[i, j] * sum(m, W[j, m] * x[m])", lambda w, x: w @ w @ x),
        ("W[j, j] * x[j]", lambda w, x: np.full(len(x), np.diag(w) @ x)),
    ],
)
def test_a_sum_over_a_sparse_table_is_that_of_dense_algebra(term, expected):
    w = np.array([[0, 2, 0, 0.5], [0, 0, 0, 0], [3, 0, 7, 0], [0, 0, 4, 0]])
    x = np.array([0.3, 0.7, 1.1, 1.9])
    values = {"0": {"1": 2, "3": 0.5}, "2": {"0": 3, "1": 0, "2": 7}}
    changes = {"model.indices": {"i": {"count": 4}, "m": "i"}, RATE: f"k[i] * sum(j, {term})"}
    changes["parameters"] = {"W[i, j]": {"values": values}, "W[3, 2]": 4}
    rates = rates_at(problem(changes).model, by_name("x", x) | by_name("k", np.ones(4)))
    assert rates == pytest.approx(expected(w, x))


def test_a_sparse_sum_has_a_term_for_each_pair_and_for_each_unknown_one():
    count = 1000
    values = {str(i): {str(i * 7 % count): 1} for i in range(count)}
    changes = {"model.indices.i.count": count, RATE: "sum(j, W[i, j] * x[j] - W[j, i] * x[i])"}
    changes |= {'parameters."W[i, j]".values': values, 'unknowns."W[1, 5]".bounds': [0, 1]}
    elements = with_elements(document(DECAY, changes))
    assert len(elements.table("parameters").values) == count + 1
    text = elements.table("model").table("equations").text("x[1]")
    assert set(re.findall(r"W\[.*?\]", text)) == {"W[1, 5]", "W[1, 7]", "W[143, 1]"}


def test_an_element_overrides_its_family_field_by_field_in_any_order():
    unknowns = {
        "k[ 1 ]": {"guess": 0.5, "prior": {"mean": 1}},
        "k[i]": {"bounds": [0, "top[i]"], "prior": {"mean": "i / 10", "sigma": 3}},
        "k['2']": {"prior": False},
    }
    states = {"x[0]": {"initial": 7}, "x[i]": {"initial": 1, "guess": 2}, "x*": {"initial": 3}}
    source = DECAY | {"unknowns": unknowns, "states": states, "parameters": {"top[i]": "2 + i"}}
    read = problem({"units": {"*": "kg", "x[1]": "g"}}, source)
    assert [(k.name, k.bounds, k.guess) for k in read.static] == [
        ("k[0]", (0, 2), None),
        ("k[1]", (0, 3), 0.5),
        ("k[2]", (0, 4), None),
    ]
    assert [k.prior and (k.prior.location, k.prior.scale) for k in read.static] == [
        (0, 3),
        (1, 3),
        None,
    ]
    assert [(x.initial[0], x.guess) for x in read.groups[0].states] == [(7, 2), (3, 2), (3, 2)]
    assert [read.unit(name) for name in ("x[0]", "x[1]")] == ["kg", "g"]


def test_a_parameter_fixes_an_element_unless_it_gives_the_whole_family():
    read = inputs(DECAY, {'parameters."k[1]"': 1})
    assert read.problem.model.static == ("k[0]", "k[2]")
    assert truth(read).states[-1] == pytest.approx([1, 2, 3] * np.exp([-1.2, -4, -2]), rel=1e-5)
    assert len(problem({"parameters": {"k[i]": 1, "k[1]": 2}}).model.static) == 3


def test_a_parameter_that_only_bounds_use_does_not_stop_a_run_at_own_values():
    changes = {"parameters": {"k[i]": 1, "top[i]": 2}, 'unknowns."k[i]".bounds': [0, "top[i]"]}
    frame = pd.DataFrame({"t": 1, "i": [0, 1, 2], "x": 0.5})
    assert own_inputs("test", document(DECAY, changes), frame).problem.static == ()


def test_an_element_that_nothing_uses_is_left_out_and_doubted_unless_its_series_is_dropped():
    changes = {RATE: "-x[i]", "measurements": {"x[i]": {"of": "k[i] * x[i]"}, "x[1]": False}}
    read = inputs(DECAY, changes)
    assert read.problem.model.static == ("k[0]", "k[2]")
    assert not read.cautions
    read = inputs(DECAY, {'model.equations."x[1]"': "-x[1]"})
    assert read.problem.model.static == ("k[0]", "k[2]")
    (caution,) = read.cautions
    assert caution.startswith("No expression uses k[1], so it is not estimated.")


LABELS = ["[0,5)", "a, b", "O'Brien", 'say "x"', "$1/2", "Zürich", "007", "1.0", ">=65", "*"]


def test_any_text_is_a_label_and_ageing_stops_where_it_is_overridden():
    indices = {"age": LABELS, "other": "age"}
    equations = {
        "x[age]": "x[age - 1] - sum(other, C[age, other] * x[other])",
        "x[[0,5)]": """x['O''Brien'] + x["a, b"] + x[007] + sum * C['[0,5)', >=65]""",
    }
    source = {
        "time": DECAY["time"],
        "model": {"indices": indices, "equations": equations},
        "parameters": {"C[age, age]": 2, "C[age, other]": 0, "C[[0,5), '>=65']": 3, "sum": 10},
        "states": {"x[a, b]": {"initial": 1}},
        "measurements": {"x[age]": {"sigma": 1}},
    }
    read = problem(source=source)
    names = [f"x[{label}]" for label in LABELS]
    assert list(read.model.states) == names == [str(m.expression) for m in read.measurements]
    x = np.arange(1.0, 11)
    rates = rates_at(read.model, dict(zip(names, x, strict=True)))
    assert rates == pytest.approx([3 + 2 + 7 + 30, *(x[:-1] - 2 * x[1:])])
    key, value = parse_setting('states."x[>=65]".initial=2')
    assert (parse_key(key), value) == (("states", "x[>=65]", "initial"), 2)


def test_flows_events_inputs_and_groups_are_those_written_by_hand():
    def keys(indexed):
        def each(template):
            text = json.dumps(template)
            if indexed:
                return template
            written = (re.sub(r"\[i\]", f"_{i}", text) for i in range(2))
            return {key: value for one in written for key, value in json.loads(one).items()}

        flow = {"from": "S[i]", "to": "R[i]", "rate": "u[i] * b[i] * v[i] * S[i]"}
        return {
            "time": {"start": 0, "stop": 4, "step": 0.5},
            "model": {
                "flows": each({"move[i]": flow}),
                "inputs": list(each({"u[i]": 0})),
                "held": list(each({"u[i]": 0})),
            }
            | ({"indices": {"i": {"count": 2}}} if indexed else {}),
            "states": each({"S[i]": {"initial": 9}, "R[i]": {"initial": 0}}),
            "unknowns": each({"b[i]": {"bounds": [0, 1], "each": True}})
            | each({"v[i]": {"bounds": [0, 2], "varying": True, "slope": 1}}),
            "events": {"all": {"at": 1, "add": each({"S[i]": "2 * R[i]"})}}
            | each({"one[i]": {"at": 2, "set": {"R[i]": "delta[i]"}}}),
            "group": {
                "a": {"parameters": each({"delta[i]": 1})},
                "b": {
                    "parameters": each({"delta[i]": 2}),
                    "states": each({"S[i]": {"initial": 5}}),
                },
            },
            "measurements": each({"y[i]": {"of": "move[i]", "over": 1, "sigma": 1}}),
            "twin": {
                "every": 1,
                "truth": each({"b[i]": {"a": 0.2, "b": 0.4}, "v[i]": "1 + t / 9", "u[i]": 2}),
                "noise": each({"y[i]": {"sigma": 0.1}}),
            },
        }

    indexed, by_hand = (inputs(keys(flag)) for flag in (True, False))
    assert indexed.problem.reports.value == pytest.approx(by_hand.problem.reports.value)
    assert indexed.problem.model.held == ("u[0]", "u[1]")


def test_the_shipped_towns_follow_scipy():
    read = inputs(ROOT / "inputs/patches.toml", {"model.indices.i.count": 4})
    i = np.arange(4)

    def rates(_, state):
        s, e, ill = state.reshape(3, -1)
        felt = 0.9 * ill + 0.05 * (np.roll(ill, 1) + np.roll(ill, -1))
        infection = (0.45 + 0.1 * np.cos(3 * i)) * s * felt / 1e5
        return np.r_[-infection, infection - e / 3, e / 3 - ill / 5]

    start = np.r_[np.full(4, 1e5), np.zeros(4), 10 + 9 * np.sin(i)]
    end = solve_ivp(rates, (0, 100), start, rtol=1e-9, atol=1e-9).y[:, -1]
    assert truth(read).states[-1, :12] == pytest.approx(end, rel=1e-5)


def test_the_age_bands_give_their_expected_answer(tmp_path):
    case = ROOT / "tests/cases/indexed/ages"
    expected = json.loads((case / "expected.json").read_text())
    changes = {"anneal": {"paths": 2, "solver": "banded", "starts": "direct"}}
    summary = hpcva.run(hpcva.load(case / "input.toml", changes), tmp_path).summary()
    for name, known in expected["static"].items():
        found = summary["static"][name]
        assert abs(found["estimate"] - known["estimate"]) < expected["within"] * known["sd"]
        assert found["sd"] == pytest.approx(known["sd"], rel=0.05)
    assert set(codes_in(summary)) <= {"few-paths"}


def test_a_store_keeps_the_input_as_written_and_names_a_change_to_an_element(tmp_path):
    changes = {"anneal": {"paths": 1, "starts": "direct"}}
    assert fit(tmp_path, DECAY, changes).summary()["static"]["k[2]"]["estimate"] == pytest.approx(
        0.5, abs=0.01
    )
    other = DECAY | {"anneal": {"paths": 1, "starts": "direct", "solver": "banded"}}
    other["measurements"] = {"x[i]": {"sigma": 0.01}, "x[1]": False}
    with pytest.raises(InputError, match=r"measurements.x\[1\] was not set and is now False"):
        hpcva.run(hpcva.build(other), tmp_path)


def test_scenarios_and_studies_take_families_and_elements():
    scalings = read_scenario(problem(), "fit", {"k['1']": 3, "k[j]": 2})
    assert {s.name: s.factor for s in scalings} == {"k[0]": 2, "k[1]": 3, "k[2]": 2}
    study = document(DECAY, {"study": {"subsets": ["x[2]"], "precision": {"k[i]": 0.1}}})
    assert read_aims(study).precision == {"k": 0.1}
    designs = read_study(study).designs
    assert [len(read_problem(design.document).measurements) for design in designs] == [2, 3]


def test_each_element_has_its_own_delay_and_noise():
    delayed = {RATE: "-k[i] * delay (x[i], 1 + i, 1 + i)", 'states."x[i]".history': "i"}
    assert may_have_delay(document(DECAY, delayed))
    assert len(problem(delayed).model.memories) == 3
    process = problem({"model.diffusion": {"x[i]": "0.5 + i", "x[2]": "estimate"}}).model.process
    assert list(map(str, process.diffusion.values()))[2] == "x[2].diffusion"
    assert float(process.diffusion["x[1]"]) == 1.5
    assert names_in(process.equations.values()) >= {"k[0]", "x[2]"}


GRID = {'parameters."W[i, j]"': 1, RATE: "-k[i] * sum(j, W[i, j] * x[j])"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({RATE: "k[i] * x[i + 1]"}, "[model.equations] x[i]: for x[2]: x[i + 1] is off the end"),
        ({RATE: "k[i] * x[j]"}, "the index j has no label here"),
        ({RATE: "k[i] * sum(age, x[age])"}, "age stands where i belongs, and has other labels"),
        ({RATE: "k[i] * x[i, i]"}, "wrong number of subscripts. Write it as x[i]"),
        ({RATE: "k[i] * x"}, "x needs its subscripts"),
        ({RATE: "k[i] * x[2 * i]"}, "'2 * i' is not a label of i"),
        ({RATE: "k[i] * sum(i, x[i])"}, "i already has a label here"),
        ({RATE: "k[i] * sum(age, age)"}, "only a counted index is a number"),
        ({RATE: "k[i] * sum(x[i])"}, "sum takes an index and an expression"),
        ({RATE: "k[i] * y[i]"}, "no family 'y' is declared"),
        ({RATE: "k[i] * gamma"}, "x[i]: for x[0]: 'gamma' is not a state"),
        ({RATE: "k[i] x[i]"}, "expected an operator (+ - * / **) after 'k[0]'"),
        ({RATE: "k[i] / i"}, "for x[0]: a constant in it is not a finite number"),
        ({"parameters": {"N[age]": 1, "N[yong]": 2}}, "Did you mean 'young'?"),
        ({'parameters."N[age]".values': {"young": 1}}, "for N[65+]: values has none"),
        ({'parameters."N[age]".values': {"old": 1}}, "values.old: is not a label of age"),
        ({'parameters."N[age]"': 1}, "[parameters] N[age]: for N[young]: no expression uses it"),
        ({'parameters."N[agee]"': 1}, "'agee' is not an index or a label. Did you mean 'age'?"),
        ({"parameters.age": 1}, "[model.indices] age: is also a name"),
        ({"states.x.initial": 1}, "[states] x: x needs its subscripts"),
        ({'states."x[3]".initial': 1}, "'3' is not a label of i"),
        ({'states."x[i + 1]".initial': 1}, "a key's index has nothing added"),
        ({'unknowns."k[i]".bound': 1}, "[unknowns] k[i].bound: for k[0]: unknown key"),
        ({'unknowns."k[1]".bounds': [0, "k[0]"]}, "not among the known parameters"),
        ({"model.indices.age": ["a", "a"]}, "the label 'a' is repeated"),
        ({"model.indices.age": ["a", "j"]}, "would mean the index j"),
        ({"model.indices.age": ["a", "b "]}, "with no space at either end"),
        ({"model.indices.age": [1.5]}, "put each label in quotes"),
        ({"model.indices.i.count": 10**9}, "must be from 1 to 20,000"),
        ({"model.indices.i.count": 1000} | GRID, "this makes 1,000,000 elements"),
        ({"model.indices.i.count": 1000, RATE: "sum(j, x[j])"}, "over 300,000 terms"),
        (GRID | {"parameters": {"W[0, j]": 2, "W[i, 1]": 3}}, "W[0, j] gives it too"),
        (
            {"model.indices.age": ["a", "a, a"], 'parameters."C[age, age]"': 1}
            | {"model.indices.other": "age", 'parameters."C[age, other]"': 1},
            "two elements are called C[a, a, a]",
        ),
    ],
)
def test_a_mistake_is_named_by_the_key_as_it_was_written(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem(changes)


_X, _Y = sympy.symbols("x y")
_OPERANDS = [_X, _Y, 1 / _X, _X**2, sympy.sqrt(_Y), sympy.exp(_X), sympy.sin(_Y), Larger(_X, _Y)]
_TREES = st.recursive(
    st.sampled_from([*_OPERANDS, *map(exact, [0, 1, -1, 2, 0.5, -0.1, 3])]),
    lambda inner: st.tuples(st.sampled_from([sympy.Add, sympy.Mul]), inner, inner).map(
        lambda drawn: drawn[0](*drawn[1:])
    ),
    max_leaves=5,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(_TREES, min_size=1, max_size=4))
def test_quick_sums_and_products_are_sympys_own(parts):
    assert added(parts) == sympy.Add(*parts)
    assert multiplied(parts) == sympy.Mul(*parts)
    assert negated(parts[0]) == -parts[0]
