"""SBML's meaning, against closed forms; and what is refused."""

import libsbml
import numpy as np
import pandas as pd
import pytest

import hpcva
from hpcva.formats.petab.formulas import from_petab
from hpcva.formats.sbml.formulas import Formula, constant_value, substitute
from hpcva.formats.sbml.mathml import Vocabulary, from_mathml
from hpcva.formats.sbml.reader import sbml_tables
from tests.examples.petab_files import DECAY, T, course, problem, sbml, simulated
from tests.support import fit


def _x_in_a_vesicle(model):
    vesicle = model.getCompartment("cell").clone()
    vesicle.setId("vesicle")
    model.addCompartment(vesicle)
    model.getSpecies("x").setCompartment("vesicle")


AMOUNT = {"InitialAmount": 6, "HasOnlySubstanceUnits": True}
CLOSED_FORMS = {
    "a concentration": (DECAY, "x", 3 * np.exp(-T / 2)),
    "given as an amount": (
        DECAY | {"species": {"x": {"InitialAmount": 6}}},
        "x",
        3 * np.exp(-T / 2),
    ),
    "an amount": (DECAY | {"species": {"x": AMOUNT}}, "x", 6 * np.exp(-T)),
    "stoichiometry": (DECAY | {"reactions": [({"x": -3}, "1"), ({"x": 2}, "4")]}, "x", 3 + 2.5 * T),
    "a boundary": (
        DECAY | {"species": {"x": {"InitialConcentration": 3, "BoundaryCondition": True}}},
        "x + r0",
        6 + 0 * T,
    ),
    "a local parameter": (
        DECAY | {"reactions": [({"x": -1}, "k * x * cell", {"k": 2})]},
        "x + k",
        3 * np.exp(-2 * T) + 0.5,
    ),
    "a conversion factor": (
        DECAY | {"edit": lambda model: model.setConversionFactor("k")},
        "x",
        3 * np.exp(-T / 4),
    ),
    "functions whose arguments have the model's names": (
        DECAY
        | {
            "functions": {"f": "lambda(x, k, x - k)", "g": "lambda(k, 2 * f(k, 1))"},
            "reactions": [({"x": -1}, "g(k + 2) * x")],
        },
        "x",
        3 * np.exp(-1.5 * T),
    ),
    "a growing cell": (DECAY | {"rules": {"cell'": "1"}}, "x", 6 * np.exp(-T / 2) / (2 + T)),
    "one that follows a rule": (
        DECAY | {"rules": {"cell": "2 * exp(time)"}},
        "x",
        3 * np.exp(-1.5 * T),
    ),
    "one that doubles": (
        DECAY | {"events": [("time >= 1.5", {"cell": "2 * cell"})]},
        "x",
        3 * np.exp(-T / 2) / (1 + (T > 1.5)),
    ),
    "one that follows a diluted species": (
        {
            "species": {"x": 1, "y": 1},
            "rules": {"cell'": "1", "vesicle": "y"},
            "edit": _x_in_a_vesicle,
        },
        "x",
        1 + T / 2,
    ),
    "comparisons with a quotient and a logarithm that are whole": (
        {
            "parameters": {"x": 0, "a": 49, "b": 1000},
            "rules": {"x": "piecewise(1, a / 49 >= 1 && log10(b) >= 3, 0)"},
        },
        "x",
        1 + 0 * T,
    ),
    "an odd root of a negative state": (
        {"parameters": {"x": -1.5, "y": 0}, "rules": {"x'": "1", "y": "root(3, x)"}},
        "y",
        np.cbrt(T - 1.5),
    ),
    "a constant from a state": (DECAY | {"initial": {"k": "x / 6"}}, "x", 3 * np.exp(-T / 2)),
    "a parameter called t": (
        DECAY | {"parameters": {"t": 2}, "reactions": [({"x": 1}, "t * time")]},
        "x + t + time",
        5 + T**2 / 2 + T,
    ),
    "a piecewise rate": (
        DECAY | {"reactions": [({"x": 1}, "piecewise(2, time <= 0.5 || time > 2.5, 0)")]},
        "x",
        3 + np.array([0, 0.5, 0.5, 1]),
    ),
    "an event on a parameter": (
        DECAY | {"events": [("4 * k <= time", {"x": "x + 1"})]},
        "x",
        3 * np.exp(-T / 2) + (T >= 2) * np.exp(1 - T / 2),
    ),
    "an event that was true from the start": (
        DECAY | {"events": [("time >= 0", {"x": "9"})]},
        "x",
        3 * np.exp(-T / 2),
    ),
    "one that fires even so": (
        DECAY | {"events": [("time >= 0", {"x": "9"}, {"initial": False})]},
        "x",
        9 * np.exp(-T / 2),
    ),
    "a strict trigger, which a sample at its time comes before": (
        DECAY | {"events": [("time > 1", {"x": "x + 10"})]},
        "x",
        3 * np.exp(-T / 2) + 10 * (T > 1) * np.exp(0.5 - T / 2),
    ),
    "one beside a plain trigger at that time": (
        DECAY | {"events": [("2 < time", {"x": "2 * x"}), ("time >= 2", {"x": "5"})]},
        "x",
        [3, 3 * np.exp(-0.5), 5, 10 * np.exp(-0.5)],
    ),
    "strict triggers at the start and the stop": (
        DECAY | {"events": [("time > 0", {"x": "9"}), ("time > 3", {"x": "0"})]},
        "x",
        np.where(T > 0, 9, 3) * np.exp(-T / 2),
    ),
    "a trigger in another form": (
        DECAY | {"events": [("2 * time - 3 > 0", {"x": "0"})]},
        "x",
        3 * np.exp(-T / 2) * (T < 1.5),
    ),
    "branches that are finite only where they count": (
        DECAY | {"parameters": {"k": 0}},
        "piecewise(sqrt(time - 1.5), time > 1.5, 0) + piecewise(1 / k, k > 0, 0)"
        " + piecewise(exp(-10 * (time - 100)), time > 100, 0) + k^x",
        np.sqrt((T - 1.5).clip(0)),
    ),
    "a power of zero": (DECAY | {"rules": {"k": "0^time"}}, "k + 0^time", 2.0 * (T == 0)),
    "pieces that leave nothing out": (
        DECAY | {"reactions": [({"x": 1}, "piecewise(2, time < 1.5, 4, time >= 1.5)")]},
        "x",
        3 + T + (T - 1.5).clip(0),
    ),
    "pieces that leave out an instant": (
        DECAY | {"reactions": [({"x": 1}, "piecewise(2, time < 1.5, 4, time > 1.5)")]},
        "x",
        3 + T + (T - 1.5).clip(0),
    ),
    "a delay, before which a state is at its initial value": (
        DECAY | {"parameters": {"k": 0.5, "y": 0}, "rules": {"y": "delay(x, 1.5)"}},
        "y",
        3 * np.exp(-(T - 1.5).clip(0) / 2),
    ),
    "or follows the initial assignments": (
        {
            "parameters": {"x": 0, "y": 0, "z": 0},
            "initial": {"z": "sin(time)", "x": "2 * z"},
            "rules": {"x'": "1", "y": "delay(x, 1.5)"},
        },
        "y",
        np.where(T < 1.5, 2 * np.sin(T - 1.5), T - 1.5),
    ),
    "and so has no rate": (
        DECAY
        | {"parameters": {"k": 0.5, "y": 0}, "rules": {"y": "delay(rateOf(x), 1.5)"}, "version": 2},
        "y",
        -1.5 * np.exp(0.75 - T / 2) * (T > 1.5),
    ),
    "not even a constant one": (
        {
            "parameters": {"x": 0, "y": 0},
            "rules": {"x'": "1", "y": "delay(rateOf(x), 1.5)"},
            "version": 2,
        },
        "y",
        T > 1.5,
    ),
    "staircases of numbers": (
        DECAY | {"rules": {"k": "floor(-4.6) + ceil(0.2) * factorial(3)"}},
        "k",
        1 + 0 * T,
    ),
    "a quotient and a remainder, which round towards zero": (
        DECAY | {"rules": {"k": "quotient(-9, 2) / rem(-9, 2)"}, "version": 2},
        "k",
        4 + 0 * T,
    ),
    "the rate of a concentration in a growing cell": (
        DECAY
        | {
            "parameters": {"k": 0.5, "y": 0},
            "rules": {"cell'": "1", "y": "rateOf(x)"},
            "version": 2,
        },
        "y",
        -6 * np.exp(-T / 2) * (0.5 / (2 + T) + 1 / (2 + T) ** 2),
    ),
    "a rate that is assigned at the start": (
        DECAY | {"parameters": {"k": 0.5, "y": 0}, "initial": {"y": "rateOf(x)"}, "version": 2},
        "y",
        -1.5 + 0 * T,
    ),
    "the rate of a local parameter that hides a state": (
        {
            "species": {"x": 3},
            "parameters": {"k": 1},
            "rules": {"k'": "1"},
            "reactions": [({"x": 1}, "rateOf(k)", {"k": 5}), ({"x": 1}, "4 * rateOf(k)")],
            "version": 2,
        },
        "x",
        3 + 2 * T,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_model_means_what_sbml_says(tmp_path, name):
    model, observed, expected = CLOSED_FORMS[name]
    computed = simulated(problem(tmp_path, sbml(**model), observed), tmp_path)
    np.testing.assert_allclose(computed, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 - (b - a) - -a", -4 - 1 + 2),
        ("a / (b * a) / b^-a", 3),
        ("(-a)^2 * (a^b)^a", 4 * 64),
        ("a - (-b + a) * -1", 1),
        ("log10(100 * a) + ln(b) + sqrt(b)", np.log10(200) + np.log(3) + 3**0.5),
        ("arcsinh(-a + 1) / sec(a) / arccot(b)", np.arcsinh(-1) * np.cos(2) / np.arctan(1 / 3)),
        ("arcsinh(-a * 1e6) + arccosh(b * 1e200)", np.arcsinh(-2e6) + np.arccosh(3e200)),
        ("1e20 * (arcsinh(a * 1e-20) + arctanh(b * 1e-20))", 5),
        ("arcsech(1 / a) * arccsch(-b)", np.arccosh(2) * np.arcsinh(-1 / 3)),
        ("arccoth(-b) + 1e20 * arccoth(a * 1e20)", 0.5 - np.log(2) / 2),
        ("min(a, b) * max(-a, -b) * abs(a - b)", -4),
        ("piecewise(1, a > 2, 5, a >= 2, 7)", 5),
        ("piecewise(1, a < 2, 5, b <= 2, 7)", 7),
        ("piecewise(1, !(a == 2 && b != 2), 0) + piecewise(4, a > b || !(b < a), 0)", 4),
        ("1e-3 * a + 2.5E2", 250.002),
    ],
)
def test_both_kinds_of_formula_keep_their_values(text, expected):
    tree = libsbml.parseL3Formula(text)
    tree = libsbml.readMathMLFromString(libsbml.writeMathMLToString(tree))
    for ours in (from_petab(text), from_mathml(tree, Vocabulary(Formula)).text):
        assert constant_value(substitute(ours, {"a": "1 + 1", "b": "3"})) == pytest.approx(expected)


def test_a_logarithms_base_is_second_in_petab_and_first_in_sbml():
    assert constant_value(from_petab("log(8, 2)")) == pytest.approx(3)
    tree = libsbml.parseL3Formula("log(2, 8) * root(3, 8)")
    assert constant_value(from_mathml(tree, Vocabulary(Formula)).text) == pytest.approx(6)


@pytest.mark.parametrize("label", ["plus", "max", "k"])
def test_a_symbol_is_known_by_its_address_and_not_by_its_label(tmp_path, label):
    text = sbml({"x": 1}, {"k": 0}, rules={"x'": "2", "k": "rateOf(x)"}, version=2)
    assert "> rateOf <" in text
    source = problem(tmp_path, text.replace("> rateOf <", f"> {label} <"), "k")
    np.testing.assert_allclose(simulated(source, tmp_path), 2)


@pytest.mark.parametrize("piece", ["1, time < 2", "0, x > 2", "1, k > 1"])
def test_a_piecewise_has_no_value_where_no_piece_holds(tmp_path, piece):
    model = sbml(**DECAY | {"parameters": {"k": 0.5, "y": 0}}, rules={"y": f"piecewise({piece})"})
    with pytest.raises(hpcva.InputError, match=r"not (a )?finite"):
        simulated(problem(tmp_path, model, "y"), tmp_path)


def test_a_steady_state_comes_after_a_strict_trigger(tmp_path):
    model = sbml({"x": 0}, {"u": 1}, rules={"x'": "u - x"}, events=[("time > 2", {"u": "5"})])
    computed = simulated(problem(tmp_path, model, times=[2, np.inf]), tmp_path)
    np.testing.assert_allclose(computed, [1 - np.exp(-2), 5], rtol=1e-6)


def test_a_number_may_have_any_mantissa():
    tree = libsbml.ASTNode()
    tree.setValue(0.00001, 7)
    assert from_mathml(tree, Vocabulary(Formula)).text == "100"


def test_a_compartment_of_level_1_has_a_default_volume(tmp_path):
    document = libsbml.readSBMLFromString(sbml(**DECAY | {"species": {"x": {"InitialAmount": 3}}}))
    document.setLevelAndVersion(1, 2, False)
    text = document.toSBML().replace(' volume="2"', "")
    np.testing.assert_allclose(course(tmp_path, text, "x * cell"), 3 * np.exp(-T / 2), rtol=1e-7)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_state_that_begins_at_no_number_is_not_taken_for_zero(tmp_path, value):
    with pytest.raises(hpcva.InputError, match="x begins at infinity or NaN"):
        course(tmp_path, sbml(**DECAY | {"species": {"x": value}}), "x")


def _constrained(model):
    model.createConstraint().setMath(libsbml.parseL3Formula("x > 1"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edit": _constrained}, r"line \d+, constraint: a constraint is not supported"),
        ({"edit": lambda model: model.getReaction(0).setFast(True)}, "reaction r0: a fast"),
        ({"rules": {"k": "delay(x, time / 2)"}}, "delays that vary are not supported"),
        ({"rules": {"k": "floor(time)"}}, "assignmentRule k: floor of anything but numbers"),
        ({"rules": {"k": "factorial(2.5)"}}, "factorial has no value"),
        ({"rules": {"k": "rateOf(x)"}, "version": 2}, "circular"),
        ({"rules": {"k": "rateOf(xx)"}, "version": 2}, "no xx for rateOf"),
        ({"rules": {"k": "1"}, "events": [("x < 1", {"k": "2"})]}, "has an assignment rule"),
        ({"rules": {"k": "f(1)"}, "functions": {"f": "lambda(a, f(a))"}}, "circular"),
        ({"rules": {"k": "k + 1"}}, "circular"),
        ({"rules": {"x'": "1"}}, "species x: it has a rule, and reacts"),
        ({"rules": {"kk": "1"}}, "no such name"),
        ({"rules": {"r0": "1"}}, "no such name for a quantity"),
        (
            {"edit": lambda model: model.getCompartment(0).setSpatialDimensions(0)},
            "compartment cell: a size in no dimensions",
        ),
        ({"parameters": {"k": 1, "x": 1}}, "another element has this id"),
        ({"species": {"x": {}}}, "x has no initial value"),
    ],
)
def test_what_cannot_carry_over_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(hpcva.InputError, match=message):
        hpcva.import_petab(problem(tmp_path, sbml(**DECAY | changes)), tmp_path / "in.toml")
    assert not list(tmp_path.glob("in*"))


@pytest.mark.parametrize(
    ("declaration", "encoding"),
    [
        ('<?xml version="1.0" encoding="UTF-8"?>', "utf-8-sig"),
        ('<?xml version="1.0" encoding="UTF-16"?>', "utf-16"),
        ('<?xml version="1.0" encoding="ISO-8859-1"?>', "latin-1"),
        ('<?xml version="1.0"?>', "utf-8"),
        ("", "utf-8"),
    ],
)
def test_a_model_is_read_in_the_encoding_that_it_declares(tmp_path, declaration, encoding):
    body = sbml(**DECAY).partition("?>")[2].replace("<model>", '<model name="décès">')
    path = tmp_path / "décès.xml"
    path.write_bytes((declaration + body).encode(encoding))
    assert sbml_tables(path)["model"]["equations"] == {"x": "(-r0) / cell"}


def _doubling(count, operator="+"):
    later = {f"f{k + 1}": f"lambda(a, f{k}(a) {operator} f{k}(a))" for k in range(count)}
    return sbml(**DECAY, functions={"f0": "lambda(a, a)", **later}, rules={"k": f"f{count}(1)"})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda text: text.replace("<sbml", '<!DOCTYPE s [<!ENTITY e SYSTEM "note.txt">]><sbml'),
            "DOCTYPE",
        ),
        (
            lambda text: text.replace(
                "<model>",
                '<model><q:listOfTransitions xmlns:q="http://www.sbml.org/sbml/level3/'
                'version1/qual/version1"/>',
            ),
            "package qual",
        ),
        (lambda text: text.replace("<ci> k </ci>", "<apply>" * 300 + "</apply>" * 300), "nests"),
        (lambda text: text.replace("<ci> k </ci>", "<ci> k </ci>" * 600), "wide"),
        (lambda text: text + " " * 2_000_000, "2,000,000 bytes"),
        (lambda text: text[:300], "not valid XML"),
        (lambda text: text.replace("UTF-8", "windows-1252"), "Save it as UTF-8"),
        (lambda _: _doubling(40), "over 20,000 characters"),
        (lambda _: _doubling(40, "&&"), "over 100,000 parts"),
    ],
)
def test_a_strangers_file_keeps_to_itself_and_to_the_limits(tmp_path, edit, message):
    with pytest.raises(hpcva.InputError, match=message):
        hpcva.import_petab(problem(tmp_path, edit(sbml(**DECAY))), tmp_path / "in.toml")


@pytest.mark.parametrize(
    ("extended", "sign", "changes"),
    [
        (False, ">=", {}),
        (True, ">", {"time.step": 0.25}),
        (False, ">", {"anneal.solver": "ipopt"}),
    ],
)
def test_an_sbml_file_alone_is_a_model_with_its_initial_values_and_events(
    tmp_path, extended, sign, changes
):
    events = [(f"time {sign} on", {"x": "x + 1"})]
    path = tmp_path / "decay.xml"
    path.write_text(sbml(**DECAY | {"parameters": {"k": 1, "on": 0}}, events=events))
    source = {
        "model": {"extends": str(path), "definitions": {"y": "2 * x"}} if extended else str(path),
        "time": {"start": 0, "stop": 3},
        "parameters": {"on": 2},
        "unknowns": {"k": {"bounds": [0, 5]}},
        "measurements": {"seen": {"of": "y" if extended else "2 * x", "sigma": 0.01}},
    }
    dosed = T > 2 if sign == ">" else T >= 2
    seen = 6 * np.exp(-0.8 * T) + 2 * dosed * np.exp(-0.8 * (T - 2))
    result = fit(tmp_path, source, changes, pd.DataFrame({"t": T, "seen": seen}))
    path.unlink()
    assert result.summary()["static"]["k"]["estimate"] == pytest.approx(0.8, abs=1e-4)
