"""SBML's algebraic rules, against closed forms."""

import numpy as np
import pytest

import hpcva
from tests.examples.petab_files import DECAY, T, course, sbml

X = 3 * np.exp(-T / 2)


def model(*algebraic, y=0.0, **changes):
    parameters = {"k": 0.5, "y": y, "z": 0}
    usual = DECAY | {"parameters": parameters, "constant": ["k"], "algebraic": algebraic}
    return sbml(**usual | changes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (model("x + k * y - 3"), 6 - 2 * X),
        (model("y + z - x", "y - k * z - 1"), (X + 2) / 3),
        (model("z - x", rules={"z": "2 * y + k"}), (X - 0.5) / 2),
        (model("y / (k + y) - x / 4"), 0.5 * X / (4 - X)),
        (model("exp(2 * y) - x"), np.log(X) / 2),
        (model("(y - 1)^3 + 2 - x"), 1 + np.cbrt(X - 2)),
        (model("y * (y + 2) - x", y=1), np.sqrt(1 + X) - 1),
        (model("y * (y + 2) - x", y=-3), -np.sqrt(1 + X) - 1),
        (model("y * (y + 1e9) - x", y=3e-9), X / 1e9),
        (model("y * (y + 2 - time) - 1", y=0.414), (T - 2 + np.sqrt((T - 2) ** 2 + 4)) / 2),
        (model("y - r0", rules={"cell": "2"}), X),
        (model("y - rateOf(x)", version=2), -X / 2),
        (model("y - x", events=[("time >= 2", {"x": "2 * x"})]), X * (1 + (T >= 2))),
        (model("cell - 2 - time", rules={"y": "x"}), 2 * X / (2 + T)),
    ],
    ids=lambda _: "",
)
def test_a_rule_defines_what_nothing_else_determines(tmp_path, text, expected):
    np.testing.assert_allclose(course(tmp_path, text, "y"), expected, rtol=1e-7)


def test_a_rule_holds_for_the_parameters_of_the_input(tmp_path):
    computed = course(tmp_path, model("y * k - x"), "y", parameters={"k": 2})
    np.testing.assert_allclose(computed, 1.5 * np.exp(-2 * T), rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (model("y + z - x"), "ambiguous, since 1 cannot determine all of y, z"),
        (model("x - 3"), "index above one"),
        (model("y + z - x", "y + z - 1"), "index above one"),
        (model("y^2 - x"), "several solutions for y is ambiguous"),
        (model("y + exp(y) - x"), "no closed form for y"),
        (model("piecewise(y, y > 0, 2 * y) - x"), "no closed form for y"),
    ],
    ids=lambda _: "",
)
def test_a_rule_with_no_one_solution_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(hpcva.InputError, match=rf"line \d+, algebraicRule: .*{message}"):
        course(tmp_path, text, "y")
