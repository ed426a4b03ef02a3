"""The machine code, against NumPy, SymPy and dense algebra."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcva.formats.expressions import Parsed, parse
from hpcva.kernels import cholesky, gram, machine
from hpcva.kernels.blocks import BlockBatch, Blocks
from hpcva.kernels.cholesky import Cholesky
from hpcva.kernels.fused import Fused, larger, least, total
from hpcva.kernels.graph import Graph
from hpcva.kernels.householder import triangular_factor
from hpcva.kernels.kernel import Kernel
from hpcva.kernels.pattern import Pattern
from hpcva.kernels.tiling import Tiling
from hpcva.posterior.posterior import Posterior
from hpcva.problem.functions import FUNCTIONS
from tests.examples.every_term import COUNTS, assert_derivatives, posterior_and_point
from tests.support import SIR, inputs

X, Y = NAMES = sympy.symbols("x y")
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 11))  # a tile and a part of one
NUMPY = [
    {
        "When": lambda c, x: np.where(c, x, 0),
        "Step": lambda x: np.heaviside(x, 1),
        "Larger": np.maximum,
    },
    np,
]


def parsed(text):
    return parse(text, lambda name: Parsed(sympy.Symbol(name))).value


def reference(expressions):
    """Return the values at `POINTS` by SymPy and NumPy, in the shape (points, expressions)."""
    values = sympy.lambdify(NAMES, list(expressions), NUMPY)(*POINTS)
    return np.transpose([np.broadcast_to(value, POINTS.shape[1]) for value in values])


def assert_as_sympy(expressions):
    """Compare the values, the Jacobian and the Hessian of half the sum of squares."""
    graph = Graph()
    outputs = graph.trace(expressions, {n: graph.input("variable") for n in "xy"}.__getitem__)
    blocks = Blocks(outputs, np.arange(POINTS.size).reshape(POINTS.shape).T, POINTS[:0])
    first, second = (BlockBatch([blocks], POINTS.size, order) for order in (1, 2))
    actual = first(POINTS.ravel())
    close = {"rtol": 1e-9, "atol": 1e-11}
    np.testing.assert_allclose(first.values(0, actual.values), reference(expressions), **close)
    derivatives = reference(sympy.Matrix(expressions).jacobian(NAMES))
    np.testing.assert_allclose(
        first.jacobian(0, actual.derivatives).reshape(11, -1), derivatives, **close
    )
    hessian = np.zeros((11, 2, 2))
    program = second.programs[0]
    hessian[:, program.rows, program.columns] = second.derivatives(
        0, second(POINTS.ravel()).derivatives
    )
    expected = reference(sympy.hessian(sum(e**2 for e in expressions) / 2, NAMES))
    np.testing.assert_allclose(hessian.reshape(11, -1), expected, **close)


def test_every_function_has_its_value_and_two_derivatives():
    arguments = X * Y + 0.05, Y / 2
    calls = [
        symbolic(1 + arguments[0]) if name == "acosh" else symbolic(*arguments[:count])
        for name, (count, symbolic, _) in FUNCTIONS.items()
    ]
    assert_as_sympy([X * call for call in calls])


@pytest.mark.parametrize("name", ["exp", "tanh"])
def test_exp_and_tanh_are_right_to_rounding_everywhere(name):
    sizes = np.r_[0, np.geomspace(1e-300, 1e300, 999), np.linspace(0, 750, 99_999), np.inf, np.nan]
    x = np.r_[sizes, -sizes]
    with np.errstate(over="ignore"):
        expected = getattr(np, name)(x)
    actual = Kernel([parsed(f"{name}(x)")], "x", []).values(x[None])[:, 0]
    np.testing.assert_allclose(actual, expected, rtol=5e-16, atol=1e-323)


def test_every_kind_of_power_has_its_value_and_two_derivatives():
    powers = [2, 3, 7, 16, 17, -1, -2, 0.5, -0.5, 1.5, -2.5, 0.9, -1.3]
    assert_as_sympy([parsed(f"(x + y) ** {p} / 100") for p in powers] + [X**Y, 2**X])


LEAVES = st.sampled_from(["x", "y", "x", "y", "1", "2", "0.5", "0.3"])
FORMS = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "(-{} / (2 + {}**2))",
    "sin({}) * {}",
    "max({}, {})",
]


def combined(parts):
    return st.builds(str.format, st.sampled_from(FORMS), parts, parts)


@settings(max_examples=20)
@given(st.lists(st.recursive(LEAVES, combined, max_leaves=7), min_size=1, max_size=3))
def test_random_expressions_with_parts_in_common_agree_with_sympy(texts):
    parts = [parsed(text) for text in texts]
    assert_as_sympy([*parts, parts[0] * parts[-1], sympy.exp(-(parts[0] ** 2)) - parts[-1]])


@pytest.mark.parametrize(
    ("text", "point", "derivatives"),
    [
        ("y + sqrt(y * x)", (0, 3), (0, 1)),
        ("y * x**0.9 + 2 * x", (0, 3), (2, 0)),
        ("y / (1 + exp(x)) + y", (1000, 3), (0, 1)),
    ],
)
def test_a_derivative_that_is_not_finite_spoils_no_other(text, point, derivatives):
    actual = Kernel([parsed(text)], "xy", []).jacobian(np.array(point, dtype=float)[:, None])
    assert tuple(actual.ravel()) == derivatives


@pytest.mark.parametrize("text", ["max(sqrt(x), 1)", "min(1, sqrt(x))", "step(sqrt(x))"])
def test_no_branch_hides_a_value_that_is_not_a_number(text):
    assert np.isnan(Kernel([parsed(text)], "x", []).values(np.array([[-1.0]]))).all()


def test_an_expression_too_long_for_one_function_is_right():
    terms = [sympy.sin(X + k / 7) * (Y + k / 3) ** 2 for k in range(120)]
    kernel = Kernel([sum(terms), terms[0]], "xy", [])
    np.testing.assert_allclose(kernel.values(POINTS), reference([sum(terms), terms[0]]))


def test_neither_names_nor_numbers_reach_the_code(monkeypatch):
    written = []
    monkeypatch.setattr(machine, "cached", lambda text, make: written.append(text) or make())
    for name, number in [("first_name", 0.37), ("second_name", 41.7)]:
        kernel = Kernel([parsed(f"cosh({number} * {name})**5 - {name}**7")], [name], [])
        assert kernel.values(np.array([[0.01]])) == pytest.approx(np.cosh(number / 100) ** 5)
    assert sum("cosh" in text for text in written) == 1
    assert not any("_name" in text for text in written)


def test_the_code_is_given_no_array_that_it_would_misread():
    posterior = Posterior.collocation(inputs(SIR).problem)
    z = np.linspace(0.1, 1, 2 * posterior.layout.size)[::2]
    z.flags.writeable = False
    assert posterior.evaluate(z).value == posterior.evaluate(z.copy()).value
    with pytest.raises(ValueError, match="expected"):
        posterior.evaluate(z[:-1])
    for wrong in (z, np.arange(9), np.ones(9, dtype=np.float32)):
        with pytest.raises(TypeError, match="contiguous"):
            Fused(lambda x: (x + 1,))(wrong)


@pytest.mark.parametrize("length", [1, 8, 21])
def test_a_fused_formula_is_numpys(length):
    @Fused
    def formula(pair, one, number):
        return pair * one, larger(one, number), total(pair / one), least(pair - number)

    *pair, one = np.random.default_rng(0).normal(size=(3, length))
    pair = np.array(pair)
    expected = pair * one, np.maximum(one, 0.1), (pair / one).sum(), (pair - 0.1).min()
    for actual, known in zip(formula(pair, one, 0.1), expected, strict=True):
        np.testing.assert_allclose(actual, known, rtol=1e-13)


def assert_solves(size, density, seed):
    """Shift a random matrix to either side of definite, and solve with the definite one."""
    random = np.random.default_rng(seed)
    rows, columns = np.nonzero(random.random((size, size)) < density)
    entries = random.normal(size=len(rows))
    matrix = np.zeros((size, size))
    np.add.at(matrix, (rows, columns), entries)
    order = random.permutation(size)[: size - size // 5]
    kept = np.sort(order)
    pattern = Pattern(2 * np.arange(len(rows) + 1), np.c_[rows, columns].ravel())
    tiling = Tiling(pattern, np.split(order, [size // 3, size // 2]), size)
    factor = Cholesky(tiling)
    matrix = (matrix + matrix.T)[np.ix_(kept, kept)]
    matrix += np.diag(0.5 * np.abs(np.diag(matrix)))
    lowest = np.linalg.eigvalsh(matrix)[0]
    right = random.normal(size=len(kept))
    for shift in (-0.01, 0.01):
        np.add.at(factor.cleared(), tiling.slots([(rows, columns)]), entries)
        assert factor.factorise(np.full(len(kept), shift - lowest), 0.5) == (shift > 0)
    expected = np.linalg.solve(matrix + (0.01 - lowest) * np.eye(len(kept)), right)
    np.testing.assert_allclose(factor.solve(right), expected, rtol=1e-7, atol=1e-9)


@given(st.integers(1, 120), st.sampled_from([0.002, 0.01, 0.1, 1]), st.integers(0, 99))
def test_the_factor_of_any_pattern_solves_as_dense_algebra_does(size, density, seed):
    assert_solves(size, density, seed)


@pytest.mark.parametrize("density", [0.002, 0.1])
def test_panels_that_are_taller_than_a_block_solve_as_dense_algebra_does(density):
    assert_solves(700, density, 0)


def test_the_factor_solves_on_a_processor_without_wide_vectors(monkeypatch):
    for module in (machine, cholesky):
        monkeypatch.setattr(module, "processor", lambda: ("generic", ""))
    for name in ("_factorise", "_solve"):
        monkeypatch.setattr(cholesky, name, machine.Routine(getattr(cholesky, name)._write))
    assert_solves(90, 0.02, 0)


@given(st.integers(0, 40), st.sampled_from([0, 1, 7, 8, 30, 170]), st.sampled_from([0.05, 0.3, 1]))
def test_a_triangle_has_its_matrixs_products(rows, columns, density):
    random = np.random.default_rng(rows)
    matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < density)
    actual = triangular_factor(matrix)
    assert actual.shape == (min(rows, columns), columns) and not np.tril(actual, -1).any()
    np.testing.assert_allclose(actual.T @ actual, matrix.T @ matrix, atol=1e-12)


@pytest.mark.parametrize("size", [1e-310, 1e-160, 1e160])
def test_a_triangle_is_right_whatever_the_size_of_a_column(size):
    matrix = np.random.default_rng(0).normal(size=(9, 3))
    sizes = np.array([1, size, 1])
    actual = triangular_factor(matrix * sizes) / sizes
    np.testing.assert_allclose(actual.T @ actual, matrix.T @ matrix)


@pytest.mark.parametrize("columns", [2, 200])
def test_a_heavy_row_does_not_round_the_light_ones_away(columns):
    """x + y is all but fixed, which leaves x − y the information of the two light rows."""
    matrix = np.vstack([np.eye(columns), 1e20 * np.eye(1, columns) + 1e20 * np.eye(1, columns, 1)])
    assert abs(triangular_factor(matrix)[1, 1]) == pytest.approx(2**0.5)


def test_blocks_that_go_to_blas_give_the_same_hessian(monkeypatch):
    monkeypatch.setattr(gram, "_BLAS_MIN_PRODUCTS", 0)
    monkeypatch.setattr(gram, "_plan", gram._plan.__wrapped__)
    posterior, z = posterior_and_point(COUNTS)
    assert not any(plan.tables for plan in posterior.terms.whole.gram.plans)
    assert_derivatives(posterior, z)
