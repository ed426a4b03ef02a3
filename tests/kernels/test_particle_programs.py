"""The code that steps, weighs and resamples particles, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.special
from scipy import special, stats

from hpcva.kernels.graph import ELEMENTARY, Graph
from hpcva.kernels.particles import Draws, ParticleProgram, resampled
from hpcva.kernels.weights import Weights, rounded_normal_log_density
from tests.examples.particles import computed, stream

SPECIAL = [0, -0.0, 1, -1, 5e-324, 1e-310, 1e-305, 1e305, 1.7e308, np.inf, -np.inf, np.nan]
NO_KNOWNS = np.empty((1, 0))


def applied(name, *arguments):
    return computed(lambda _, first, *rest: [first.apply(name, *rest)], *arguments)[0]


def test_every_elementary_function_is_numpys():
    x = np.linspace(-3, 3, 296)
    names = [*ELEMENTARY, "sqrt", "floor", "expm1"]
    functions = [getattr(np, name, None) or getattr(scipy.special, name) for name in names]
    found = computed(lambda _, node: [node.apply(name) for name in names], x)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found, [f(x) for f in functions], rtol=1e-14)


@pytest.mark.parametrize("name", ["log", "expm1", "floor"])
def test_a_function_is_right_over_all_doubles(name):
    near_one = 1 + np.linspace(-1e-9, 1e-9, 100)
    x = np.r_[np.geomspace(1e-299, 1e299, 800), -np.geomspace(1e-20, 1e3, 80), near_one, SPECIAL]
    x = np.r_[x, np.linspace(708, 711, 16)]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(applied(name, x), getattr(np, name)(x), rtol=2e-15, atol=1e-323)


def test_a_power_is_right_for_ordinary_and_for_special_numbers():
    bases = [*SPECIAL, -2.5, 0.3, 7, 1e6]
    exponents = [0, 1, 2, -3, 0.976, -0.5, 40, np.inf, -np.inf, np.nan]
    grid = np.reshape(np.meshgrid(bases, exponents), (2, -1))
    for base, exponent in (grid, grid.repeat(8, axis=1)):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(applied("pow", base, exponent), base**exponent, rtol=1e-12)


@pytest.mark.parametrize("size", [8, 256, 600])
@pytest.mark.parametrize("shared", [True, False])
def test_steps_are_those_of_a_plain_loop(size, shared):
    """States swap, and outputs are states, constants and functions of each kind of input alone."""

    def step(x, y, z, a, b, t, exp):
        growth = exp(-a * 0.3) * exp(t) + exp(b * t)
        return [y, x, exp(-z * z) * growth + exp(-exp(x) * b) * x, x, exp(a), exp(t), b]

    graph = Graph()
    inputs = [graph.input(kind) for kind in 5 * ["variable"] + ["known"]]
    outputs = step(*inputs, lambda node: node.apply("exp"))
    program = ParticleProgram([*outputs, graph.as_node(1), graph.as_node(7.5)], 3)
    random = np.random.default_rng(0)
    states = random.random((3, size))
    parameters = random.random((2, 1 if shared else size))
    knowns = random.random((5, 1))
    expected = states.copy()
    for (t,) in knowns:
        expected = np.broadcast_arrays(*step(*expected[:3], *parameters, t, np.exp), 1, 7.5)
    results = np.empty((6, size))
    program(states, parameters, knowns, stream(), results)
    np.testing.assert_allclose([*states, *results], expected, rtol=1e-13)


def test_each_step_and_each_call_draws_anew():
    graph = Graph()
    walk = ParticleProgram([graph.input("variable") + Draws(graph).normal()], 1)
    states = np.zeros((1, 20_000))
    random = stream()
    for _ in range(3):
        walk(states, np.empty((0, 1)), np.empty((3, 0)), random)
    assert stats.kstest(states[0], stats.norm(scale=3).cdf).pvalue > 1e-3


def test_shared_parameters_give_the_draws_that_equal_ones_give():
    graph = Graph()
    alive = graph.input("variable")
    rate = graph.input("variable")
    draws = Draws(graph)
    survivors = draws.binomial(alive, (-rate).apply("exp"))
    program = ParticleProgram([survivors + draws.poisson(rate * draws.gamma(rate))], 1)
    clouds = np.full((2, 1, 600), 50.0)
    for cloud, width in zip(clouds, (1, 600), strict=True):
        program(cloud, np.full((1, width), 0.4), np.empty((4, 0)), stream())
    assert (clouds[0] == clouds[1]).all()
    assert clouds.mean() == pytest.approx(50 * np.exp(-1.6) + 0.39, abs=0.5)


@pytest.mark.parametrize(
    ("states", "parameters", "results"),
    [
        ((1, 12), (1, 1), (1, 12)),
        ((2, 8), (1, 1), (1, 8)),
        ((1, 16), (1, 8), (1, 16)),
        ((1, 16), (1, 1), (1, 8)),
    ],
)
def test_arrays_that_do_not_fit_are_refused(states, parameters, results):
    graph = Graph()
    program = ParticleProgram([graph.input("variable"), graph.input("variable")], 1)
    with pytest.raises(ValueError, match="do not fit"):
        program(np.zeros(states), np.zeros(parameters), NO_KNOWNS, stream(), np.zeros(results))


def test_weights_have_their_mean_and_their_effective_number():
    logs = np.r_[np.random.default_rng(0).normal(-2000, 3, 38), -np.inf, -1e9]
    weights = Weights.from_logs(logs)
    assert weights.relative == pytest.approx(np.exp(logs - logs.max()), rel=1e-14)
    assert weights.log_mean == pytest.approx(special.logsumexp(logs) - np.log(40), rel=1e-14)
    assert weights.effective == pytest.approx(1 / (special.softmax(logs) ** 2).sum())


@pytest.mark.parametrize("logs", [[-np.inf] * 8, [np.nan] + [0] * 7, [0] * 7 + [np.inf]])
def test_weights_that_cannot_be_compared_have_no_mean(logs):
    assert np.isnan(Weights.from_logs(np.array(logs)).log_mean)


@pytest.mark.parametrize("y", [0, 1, 7, 10_000])
def test_the_rounded_normal_density_is_scipys(y):
    random = np.random.default_rng(0)
    scale = 10 ** random.uniform(-1, 5, 4000)
    level = y + scale * random.uniform(-3, 3, 4000) ** 3
    distance = abs(level - y) if y else level
    chance = stats.norm.sf(distance - 0.5, scale=scale)
    if y:
        chance -= stats.norm.sf(distance + 0.5, scale=scale)
    found = rounded_normal_log_density(y, np.array([level, scale]))
    assert found == pytest.approx(np.log(chance), abs=1e-6)


def test_a_rounded_normal_is_certain_without_a_scale_and_impossible_for_a_failed_particle():
    reading = np.array([[0, 3, 3.4, 4, np.nan, 3, np.inf, 90], [0, 0, 0, 0, 1, np.nan, 1, 1]])
    assert np.exp(rounded_normal_log_density(3, reading)).tolist() == [0, 1, 1, 0, 0, 0, 0, 0]
    assert np.exp(rounded_normal_log_density(0, reading)).tolist() == [1, 0, 0, 0, 0, 0, 0, 0]


def test_resampling_gives_each_particle_its_share_and_on_average_exactly():
    weights = np.random.default_rng(0).exponential(size=40) ** 3
    weights[[0, 1, 17, 39]] = 0
    shares = 40 * weights / weights.sum()
    offsets = np.r_[np.linspace(0, 1, 500, endpoint=False), np.nextafter(1, 0)]
    counts = np.array([np.bincount(resampled(weights, u), minlength=40) for u in offsets])
    assert ((np.floor(shares) <= counts) & (counts <= np.ceil(shares))).all()
    assert counts.mean(axis=0) == pytest.approx(shares, abs=5e-3)


@pytest.mark.parametrize("offset", [0, 0.5, 0.999])
def test_resampling_keeps_equal_particles_and_copies_a_lone_one(offset):
    assert resampled(np.ones(8), offset).tolist() == list(range(8))
    assert resampled(np.eye(8)[5], offset).tolist() == [5] * 8
