"""The integrator against closed forms and SciPy, and the scheme that rests on it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet
from scipy.signal import lsim

import hpcva
from hpcva.errors import InputError
from hpcva.kernels.blocks import Blocks
from hpcva.kernels.esdirk import EMBEDDED, TABLEAU
from hpcva.kernels.graph import Graph
from hpcva.kernels.hybrid import Outcome
from hpcva.kernels.integrate import Integrator
from hpcva.kernels.sparse_lu import FilledPattern
from tests.support import (
    ROOT,
    SIR,
    assert_matches,
    fit,
    inputs,
    least_squares,
    noisy,
    sd_tolerance,
    truth,
    warnings_of,
)


def integrated(rates, starts, end, tolerance=1e-9, sensitive=False, floor=1e-6):
    """Integrate `rates(t, *variables)`. A row of `starts` has the states, then any parameters."""
    starts = np.atleast_2d(starts).astype(float)
    graph = Graph()
    variables = [graph.input("variable") for _ in starts.T]
    time = graph.input("known")
    outputs = list(map(graph.as_node, rates(time, *variables)))
    columns = np.arange(starts.size).reshape(starts.shape)
    blocks = Blocks(outputs, columns, np.zeros((1, len(starts))))
    floors = np.full((len(starts), len(outputs)), floor)
    ranges = np.maximum(np.abs(starts), floor) if sensitive else None
    return Integrator(blocks, time, floors, tolerance, ranges)(starts.ravel(), end)


def robertson(t, a, b, c, k1, k2, k3):
    return [k3 * b * c - k1 * a, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2]


def van_der_pol(t, x, v, mu):
    return [v, mu * (1 - x**2) * v - x]


def lorenz(t, x, y, z, rho):
    return [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z + t]


PROBLEMS = {
    "robertson": (robertson, [1, 0, 0], [0.04, 3e7, 1e4], 1e5),
    "van der Pol": (van_der_pol, [2, 0], [1000], 1000),
    "lorenz": (lorenz, [1, 2, 20], [28], 2),
}


def scipy_solution(rates, start, parameters, end):
    limits = {"rtol": 1e-12, "atol": 1e-16}
    run = solve_ivp(lambda t, x: rates(t, *x, *parameters), (0, end), start, "LSODA", **limits)
    return run.y[:, -1]


def test_the_tableau_has_its_orders_and_is_l_stable():
    a = TABLEAU
    b = TABLEAU[-1]
    c = TABLEAU.sum(axis=1)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    np.testing.assert_allclose(trees @ b, exact, rtol=1e-14)
    np.testing.assert_allclose(trees[:4] @ EMBEDDED, exact[:4], rtol=1e-14)

    def growth(z):
        return abs(np.linalg.solve(np.eye(6) - z * a, np.ones(6))[-1])

    assert max(growth(1j * y) for y in np.geomspace(0.01, 1e6, 200)) <= 1 + 1e-12
    assert growth(-1e8) < 1e-6


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_each_lane_meets_the_tolerance_however_stiff_it_is(tolerance):
    def rates(t, x, k):
        return [-k * (x - t.apply("cos")) - t.apply("sin")]

    k = np.geomspace(0.1, 1e9, 11)
    actual = integrated(rates, np.c_[0 * k + 3, k], 2.0, tolerance).states[:, 0]
    np.testing.assert_allclose(actual, np.cos(2) + 2 * np.exp(-2 * k), atol=30 * tolerance, rtol=0)
    alone = integrated(rates, [3, k[4]], 2.0, tolerance).states
    assert alone == actual[4]


@pytest.mark.parametrize("name", PROBLEMS)
def test_hard_problems_end_where_scipy_takes_them(name):
    rates, start, parameters, end = PROBLEMS[name]
    actual = integrated(rates, start + parameters, end, 1e-10, floor=1e-9).states[0]
    np.testing.assert_allclose(actual, scipy_solution(*PROBLEMS[name]), rtol=1e-7)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_sensitivities_of_hard_problems_are_scipys_differences(name):
    rates, start, parameters, end = PROBLEMS[name]
    flow = integrated(rates, start + parameters, end, 1e-11, sensitive=True)
    d = len(start)
    point = np.array(start + parameters, dtype=float)
    for column in np.flatnonzero(point):
        step = np.zeros(len(point))
        step[column] = 1e-5 * point[column]
        up, down = (scipy_solution(rates, p[:d], p[d:], end) for p in (point + step, point - step))
        actual = flow.derivatives[0, :, column] * point[column] / flow.states[0]
        np.testing.assert_allclose(
            actual, (up - down) / 2e-5 / flow.states[0], rtol=1e-4, atol=1e-4
        )


@pytest.mark.parametrize("size", [1, 0], ids=["moving", "at rest"])
def test_a_linear_systems_sensitivities_are_its_exponential(size):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 7, 7)) * (random.random((2, 7, 7)) < 0.3)
    a -= np.diag([0, 0, 1, 10, 100, 1e3, 1e4])

    def rates(t, *variables):
        *x, p = variables
        return [sum((a[i, j] + p * b[i, j]) * x[j] for j in range(7)) for i in range(7)]

    start = size * random.normal(size=7)
    sensitivities = integrated(rates, [*start, 0.5], 2.0, sensitive=True, floor=1).derivatives[0]
    np.testing.assert_allclose(sensitivities[:, :7], expm(2 * a + b), atol=1e-7)
    np.testing.assert_allclose(
        sensitivities[:, 7], expm_frechet(2 * a + b, 2 * b)[1] @ start, atol=1e-7
    )


def test_a_jump_that_no_one_located_is_stepped_over():
    def rates(t, x, y):
        return [1 + (x - 0.7).apply("step"), (t - 1 / 3).apply("step")]

    actual = integrated(rates, [0, 0], 1.0, 1e-12).states[0]
    np.testing.assert_allclose(actual, [1.3, 2 / 3], rtol=1e-9)


def test_a_lane_that_fails_says_why_and_when_and_spoils_no_other():
    flow = integrated(lambda t, x: [x**2], [[0.5], [4]], 1.0)
    assert flow.states[0, 0] == pytest.approx(1) and np.isnan(flow.states[1, 0])
    assert list(flow.outcomes) == [Outcome.REACHED, Outcome.NOT_FINITE]
    assert flow.times == pytest.approx([1, 0.25])
    sliding = integrated(lambda t, x: [1 - 2 * x.apply("step")], [0.5], 1.0)
    assert sliding.outcomes != Outcome.REACHED and sliding.times == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_twin_is_as_exact_in_any_units(unit, bounded):
    source = {
        "model": {"equations": {"x": f"x * (1 - x / {unit})"}},
        "time": {"start": 0, "stop": 10, "step": 2},
        "states": {"x": {"bounds": [0, 2 * unit if bounded else np.inf], "initial": unit / 100}},
        "measurements": {"x": {"sigma": unit}},
        "twin": {},
    }
    expected = unit / (1 + 99 * np.exp(-np.arange(0, 11, 2)))
    np.testing.assert_allclose(truth(inputs(source)).states[:, 0], expected, rtol=1e-10)


NEED_A_SEARCH = {
    "fixed-delay",
    "flip-flop",
    "late-data",
    "log-growth",
    "poisson-counts",
    "robertson",
    "sparse-counts",
}
FOLDERS = sorted(path.parent for path in (ROOT / "tests/cases").glob("*/input.toml"))
CASES = [folder for folder in FOLDERS if folder.name not in NEED_A_SEARCH]


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.name)
def test_integrated_steps_give_each_case_its_answer(tmp_path, case):
    changes = {"anneal": {"solver": "banded", "paths": 1, "scheme": "flow", "beta_max": 30}}
    actual = hpcva.run(hpcva.load(case / "input.toml", changes), tmp_path).summary()["static"]
    for name, known in json.loads((case / "expected.json").read_text())["static"].items():
        assert actual[name]["estimate"] == pytest.approx(known["estimate"], abs=0.01 * known["sd"])
        assert actual[name]["sd"] == pytest.approx(known["sd"], rel=sd_tolerance(case.name))


def test_integrated_steps_may_be_far_longer_than_the_models_time_scales(tmp_path, solver):
    times = np.arange(0.0, 25, 2)

    def model(fast, slow):
        return 10 * fast / (fast - slow) * (np.exp(-slow * times) - np.exp(-fast * times))

    source = {
        "model": {
            "equations": {"a": "-fast * a", "b": "fast * a - 1e5 * b", "c": "1e5 * b - slow * c"}
        },
        "time": {"start": 0, "stop": 24, "step": 2},
        "states": {"*": {"bounds": [-1, 11], "initial": 0}, "a": {"initial": 10}},
        "unknowns": {"fast": {"bounds": [0.5, 2]}, "slow": {"bounds": [0.01, 0.4]}},
        "measurements": {"c": {"sigma": 0.05}},
    }
    data = noisy(model(1.3, 0.2), 0.05)
    changes = {"anneal.scheme": "flow", "anneal.solver": solver}
    result = fit(tmp_path, source, changes, pd.DataFrame({"t": times, "c": data}))
    assert_matches(result, ["fast", "slow"], least_squares(model, data, 0.05, [1.3, 0.2]))


def test_totals_over_long_steps_are_integrated(tmp_path):
    times = np.arange(3.0, 19, 3)

    def model(k):
        return -np.diff(100 * np.exp(-k * np.r_[0, times]))

    source = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 18, "step": 3},
        "states": {"x": {"bounds": [0, 110], "initial": 100}},
        "unknowns": {"k": {"bounds": [0.1, 2]}},
        "measurements": {"lost": {"of": "k * x", "over": 3, "sigma": 0.5}},
    }
    frame = pd.DataFrame({"t": times, "lost": noisy(model(0.6), 0.5)})
    result = fit(tmp_path, source, {"anneal.scheme": "flow"}, frame)
    assert_matches(result, ["k"], least_squares(model, frame.lost, 0.5, [0.6]))


def test_a_start_from_which_the_equations_run_away_still_finds_the_answer(tmp_path):
    times = np.linspace(0, 4, 9)
    source = {
        "model": {"equations": {"x": "k * x**2"}},
        "time": {"start": 0, "stop": 4, "step": 0.5},
        "states": {"x": {"bounds": [0, 50], "initial": 1}},
        "unknowns": {"k": {"bounds": [0, 3]}},
        "measurements": {"x": {"sigma": 0.05}},
    }
    data = noisy(1 / (1 - 0.2 * times), 0.05)
    result = fit(
        tmp_path,
        source,
        {"anneal": {"scheme": "flow", "rf0": 1}},
        pd.DataFrame({"t": times, "x": data}),
    )
    assert_matches(result, ["k"], least_squares(lambda k: 1 / (1 - k * times), data, 0.05, [0.2]))


@pytest.mark.parametrize("step", [0.1, 0.3, 1 / 7, 0.7])
@pytest.mark.parametrize("rate", ["sqrt(t)", "sqrt(2.1 - t)"])
def test_a_root_of_time_is_finite_at_either_end(rate, step):
    source = {
        "model": {"equations": {"x": rate}},
        "time": {"start": 0, "stop": 2.1, "step": 2.1 / round(2.1 / step)},
        "measurements": {"x": {"sigma": 1}},
        "twin": {},
    }
    assert truth(inputs(source)).states[-1, 0] == pytest.approx(2.1**1.5 / 1.5, rel=1e-9)


FED = {
    "model": {"equations": {"x": "feed - k * x"}, "inputs": ["feed"]},
    "time": {"start": 0, "stop": 12, "step": 2},
    "states": {"x": {"bounds": [0, 20], "initial": 0}},
    "unknowns": {"k": {"bounds": [0.1, 2]}},
    "measurements": {"x": {"sigma": 0.05}},
}


def test_an_inputs_rows_within_a_step_are_integrated_or_else_warned_of(tmp_path):
    times = np.arange(0, 12.1, 0.25)
    feed = np.random.default_rng(0).uniform(0, 4, len(times))

    def model(k):
        return lsim(([1], [1, k]), feed, times)[1][8::8]

    frame = pd.DataFrame({"t": times, "feed": feed, "x": np.nan})
    frame.loc[8::8, "x"] = data = noisy(model(0.5), 0.05)
    result = fit(tmp_path, FED, {"anneal.scheme": "flow"}, frame)
    assert_matches(result, ["k"], least_squares(model, data, 0.05, [0.5]))
    assert warnings_of(result) == inputs(FED, {"time.step": 0.25}, frame).cautions == []
    assert inputs(FED, None, frame).cautions == []
    plain = {"anneal.mesh": "plain"}
    assert "feed changes within the steps" in inputs(FED, plain, frame).cautions[0]


def test_integrated_steps_have_no_exact_hessian():
    with pytest.raises(InputError, match=r"hessian.*no second derivatives"):
        inputs(SIR, {"anneal.scheme": "flow", "anneal.hessian": "exact"})


def test_a_stiff_network_with_a_hub_fills_little_and_follows_its_exponential():
    random = np.random.default_rng(0)
    size = 60
    links = np.roll(np.eye(size), 1, axis=1) * 10 ** random.uniform(-1, 4, size)
    links[0] = links[:, 0] = random.uniform(size=size)
    matrix = links - np.diag(links.sum(axis=0))
    assert len(FilledPattern.of(size, *np.nonzero(matrix)).columns) < 6 * size

    def rates(t, *x):
        return [sum(x[k] * row[k] for k in np.flatnonzero(row)) for row in matrix]

    start = random.uniform(size=size)
    np.testing.assert_allclose(integrated(rates, start, 1).states[0], expm(matrix) @ start, 1e-6)
