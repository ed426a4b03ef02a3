"""Looped programs, against finite differences and against straight-line code."""

import numpy as np
import pytest

from hpcva.kernels import loops
from hpcva.kernels.blocks import BlockBatch, Blocks
from hpcva.kernels.graph import Graph
from hpcva.kernels.trees import Forest

POINTS = 11  # a tile and a part of one


def evaluated(outputs, x, order, looped=True, knowns=()):
    """Return the values and the dense derivatives (points, rows, variables)."""
    outputs[0].graph.looped = looped
    columns = np.arange(x.size).reshape(x.shape)
    blocks = Blocks(outputs, columns, np.reshape(knowns, (-1, len(x))))
    batch = BlockBatch([blocks], x.size, order)
    results = batch(x.ravel())
    (program,) = batch.programs
    assert (np.diff(program.columns) >= 0).all()
    dense = np.zeros((len(x), x.shape[1] if order == 2 else len(outputs), x.shape[1]))
    dense[:, program.rows, program.columns] = batch.derivatives(0, results.derivatives)
    return batch.values(0, results.values), dense


def variables(count):
    graph = Graph()
    return [graph.input("variable") for _ in range(count)]


def random_outputs(rng, count):
    """Return outputs with shared nodes, trees too large for one loop, and long ragged sums."""
    nodes = variables(count)
    steps = [
        lambda a, b: a * b,
        lambda a, b: (a - b) * 0.5,
        lambda a, b: a / (2 + b * b),
        lambda a, b: -a.apply("sin"),
        lambda a, b: a.larger(0.9 * b),
        lambda a, b: a.apply("step").apply("when", b),
    ]
    for _ in range(6):
        node = rng.choice(nodes)
        for step in rng.choice(steps, rng.choice([1, 3, 20])):
            node = step(node, rng.choice(nodes))
        nodes.append(node)
    weights = rng.choice([1, -1, 0.3, -0.7], 30)
    total = sum(float(weight) * rng.choice(nodes) for weight in weights)
    return [total.apply("tanh"), *nodes[-3:], nodes[0], -nodes[-1], total.graph.as_node(2)]


@pytest.mark.parametrize("seed", range(3))
def test_random_graphs_have_the_derivatives_of_differences_and_of_straight_lines(seed):
    rng = np.random.default_rng(seed)
    outputs = random_outputs(rng, 5)
    x = rng.uniform(-1, 1, (POINTS, 5))
    values, jacobian = evaluated(outputs, x, 1)
    for column, shift in enumerate(1e-6 * np.eye(5)):
        difference = evaluated(outputs, x + shift, 0)[0] - evaluated(outputs, x - shift, 0)[0]
        np.testing.assert_allclose(jacobian[..., column], difference / 2e-6, atol=1e-6)
    straight_values, straight_jacobian = evaluated(outputs, x, 1, looped=False)
    np.testing.assert_allclose(values, straight_values, atol=1e-13)
    np.testing.assert_allclose(jacobian, straight_jacobian, atol=1e-12)
    np.testing.assert_array_equal(evaluated(outputs, x, 1)[1], jacobian)


def test_a_hessian_with_a_hub_is_its_closed_form():
    hub, *others = variables(30)
    x = np.random.default_rng(0).normal(size=(POINTS, 30))
    _, hessian = evaluated([hub * other for other in others], x, 2)
    expected = x[:, :1, None] ** 2 * np.eye(30)
    expected[:, 0] = expected[:, :, 0] = 2 * x[:, :1] * x
    expected[:, 0, 0] = (x[:, 1:] ** 2).sum(axis=1)
    np.testing.assert_allclose(hessian, expected, atol=1e-12)


def test_a_given_function_has_its_given_derivatives():
    arguments = variables(20)
    graph = arguments[0].graph
    value, *slopes = (graph.input("known") for _ in range(21))
    given = graph.given(value, zip([2 * x for x in arguments], slopes, strict=True))
    knowns = np.random.default_rng(0).normal(size=(21, POINTS))
    x = np.ones((POINTS, 20))
    values, jacobian = evaluated([given], x, 1, knowns=knowns)
    np.testing.assert_array_equal(values[:, 0], knowns[0])
    np.testing.assert_array_equal(jacobian[:, 0], 2 * knowns[1:].T)
    np.testing.assert_array_equal(evaluated([given], x, 0, knowns=knowns)[0], values)


def test_a_derivative_that_is_not_finite_is_zero_beside_a_finite_value():
    x, y = variables(2)
    shared = x.apply("log")  # which is infinite, and is a leaf of two trees
    off = (x - 1).apply("step")
    outputs = [x**0.5 + y, off.apply("when", shared * y), 1 / (1 + (shared * y) ** 2) + y]
    values, jacobian = evaluated(outputs, np.array([[0.0, 3.0]]), 1)
    np.testing.assert_array_equal(values, [[3, 0, 3]])
    np.testing.assert_array_equal(jacobian, [[[0, 1], [0, 0], [0, 1]]])


def modules(outputs):
    graph = outputs[0].graph
    forest = Forest(graph.operations, [node.index for node in outputs], graph.counts["variable"])
    return [str(loops.body_for(shape).write()) for shape, _ in forest.loops()]


def test_the_code_of_a_ring_does_not_depend_on_its_size():
    def ring(size):
        forcing, *x = variables(size + 1)
        return [x[i - 1] * (x[i + 1 - size] - x[i - 2]) - x[i] + forcing for i in range(size)]

    assert modules(ring(10)) == modules(ring(500))


def test_ragged_sums_have_few_shapes():
    rng = np.random.default_rng(0)
    x = variables(300)
    rates = [x[i] * sum(rng.uniform(3, 4) * other for other in x[:i]) for i in range(1, 300, 3)]
    assert len(set(modules(rates))) < 40
