"""States that reach zero under a root, a fractional power or a logarithm."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp

from hpcva.kernels.kernel import Kernel
from hpcva.problem.domains import continued
from tests.support import assert_matches, codes_in, fit, inputs, least_squares, noisy

TIMES = np.arange(0, 121.0, 5)
TANK = {
    "model": {"equations": {"h": "-k * sqrt(h)"}},
    "time": {"start": 0, "stop": 120},
    "states": {"h": {"initial": "h0"}},
    "unknowns": {"k": {"bounds": [0.01, 1]}, "h0": {"bounds": [10, 100]}},
    "measurements": {"y": {"of": "h", "sigma": 0.3}},
}
X, N = sympy.symbols("x n")


def level(k, h0, power=0.5):
    return np.maximum(h0 ** (1 - power) - (1 - power) * k * TIMES, 0) ** (1 / (1 - power))


@cache  # each solver is compared with the same fit
def tumour(k, h0):
    def rate(_, size):
        size = np.maximum(size, 1e-200)
        return k * size * np.log(50 / size) / 20 - 0.3 * np.sqrt(size)

    return solve_ivp(rate, (0, 120), [h0], t_eval=TIMES, rtol=1e-10, atol=1e-11).y[0]


CASES = {
    "bounded": ({"states.h.bounds": [0, 100]}, level),
    "measured root": ({"measurements.y.of": "sqrt(h)"}, lambda k, h0: np.sqrt(level(k, h0))),
    "logarithm": ({"model.equations.h": "k * h * log(50 / h) / 20 - 0.3 * sqrt(h)"}, tumour),
}


@pytest.mark.parametrize("case", CASES)
def test_one_path_fits_a_state_that_runs_out(tmp_path, case, solver):
    changes, model = CASES[case]
    data = noisy(model(0.14, 40), 0.3)
    changes = changes | {"anneal": {"paths": 1, "solver": solver}}
    result = fit(tmp_path, TANK, changes, pd.DataFrame({"t": TIMES, "y": data}))
    summary = assert_matches(result, ["k", "h0"], least_squares(model, data, 0.3, [0.14, 40]))
    assert codes_in(summary) == []


def test_a_twin_runs_dry_with_an_unknown_power():
    changes = {
        "model.equations.h": "-k * h^p",
        "unknowns.p.bounds": [0.1, 1],
        "twin": {"every": 5, "truth": {"k": 0.2, "h0": 40, "p": 0.3}},
    }
    measured = inputs(TANK, changes).problem.observations.value
    np.testing.assert_allclose(measured, level(0.2, 40, 0.3), atol=1e-7)


@pytest.mark.parametrize(
    ("expression", "known", "below_zero"),
    [
        (X**N / (1 + X**N), {}, 0),
        (1 / (1 + (2 / X) ** N), {}, 0),
        (X * (1 - sympy.log(X / 2)), {}, -0.5),
        (X**N, {"n": [2, 3]}, -0.125),
        (X**N, {"n": [2.5, 3]}, 0),
    ],
)
def test_an_expression_changes_only_where_it_had_no_value(expression, known, below_zero):
    once = continued(expression, ["x"], known)
    assert continued(once, ["x"], known) == once
    values = Kernel([once], ["x", "n"], []).values(np.array([[0.7, 0, -0.5], [3, 3, 3]]))[:, 0]
    assert values == pytest.approx([float(expression.subs({X: 0.7, N: 3})), 0, below_zero])
