"""The vector draws, against SciPy's distributions and the published generator."""

import numpy as np
import pytest
from scipy import stats

from hpcva.kernels.counts import SEARCHED_MEAN, count_deviation
from hpcva.kernels.fused import Fused
from hpcva.kernels.ir import LANES
from tests.examples.particles import computed, stream

SIZE = 200_000
LEVEL = 1e-4  # of each test of a law
MEANS = [1e-3, 0.05, 0.7, 5.5, 9.99, 10, 37, 1e4, 1e9]
BINOMIALS = [
    (1, 0.3), (2, 0.5), (5, 0.9), (19, 0.5), (20, 0.5), (21, 0.52), (100, 0.999), (200, 0.93),
    (1e3, 0.08), (1e5, 5e-5), (1e10, 1e-10), (1e10, 1 - 3e-10), (4e9, 0.25),
]  # fmt: skip
SHAPES = [0.15, 0.35, 0.999, 1, 2.5, 300, 9e3, 2e4, 1e12]
DEVIATION = Fused(lambda w, sd, p: (count_deviation(w, sd, p),))


def drawn(name, *arguments, seed=0):
    return computed(lambda draws, *x: [getattr(draws, name)(*x)], *arguments, seed=seed)[0]


def normals(size):
    return computed(lambda draws, _: [draws.normal()], np.zeros(size))[0]


def side_by_side(name, cases):
    """Return the draws for each case, made with the other cases in the neighbouring lanes."""
    arguments = np.tile(np.reshape(cases, (len(cases), -1)).T, SIZE // 4)
    return drawn(name, *arguments).reshape(-1, len(cases)).T


def assert_follows(sample, law):
    """Pearson's test, in classes that are narrow in the tails."""
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.5, 3.5, 29))))
    edges = edges[law.sf(edges) * len(sample) > 5]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
    observed = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > LEVEL
    assert abs(sample.mean() - law.mean()) < 4.5 * law.std() / len(sample) ** 0.5


def test_normal_draws_follow_their_law_into_the_tails():
    sample = normals(4_000_000)
    assert_follows(sample, stats.norm())
    far = stats.poisson(len(sample) * 2 * stats.norm.sf(4.2))
    assert far.ppf(LEVEL) < (abs(sample) > 4.2).sum() < far.isf(LEVEL)


@pytest.mark.parametrize("shape", SHAPES)
def test_gamma_draws_follow_their_law(shape):
    assert_follows(drawn("gamma", np.full(SIZE, shape)), stats.gamma(shape))


@pytest.mark.parametrize("shape", [1e-3, 0.02])
def test_a_tiny_shape_keeps_the_rare_large_draws(shape):
    sample = drawn("gamma", np.full(SIZE, shape))
    for level in (1e-20, 1e-3, 0.5):
        chance = stats.gamma(shape).sf(level)
        assert stats.binomtest((sample > level).sum(), SIZE, chance).pvalue > LEVEL


@pytest.mark.parametrize("mean", MEANS)
def test_poisson_draws_follow_their_law(mean):
    assert_follows(drawn("poisson", np.full(SIZE, mean)), stats.poisson(mean))


@pytest.mark.parametrize(("trials", "chance"), BINOMIALS)
def test_binomial_draws_follow_their_law(trials, chance):
    sample = drawn("binomial", np.full(SIZE, trials), chance)
    assert_follows(sample, stats.binom(int(trials), chance))


def test_neighbouring_lanes_may_have_very_different_laws():
    for sample, shape in zip(side_by_side("gamma", SHAPES), SHAPES, strict=True):
        assert_follows(sample, stats.gamma(shape))
    for sample, mean in zip(side_by_side("poisson", MEANS), MEANS, strict=True):
        assert_follows(sample, stats.poisson(mean))
    for sample, (n, p) in zip(side_by_side("binomial", BINOMIALS), BINOMIALS, strict=True):
        assert_follows(sample, stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.5, 3, 9.99])
def test_a_search_never_runs_past_the_likely_counts(mean):
    sample = drawn("poisson", np.full(4_000_000, mean))
    assert sample.max() <= stats.poisson(mean).isf(1e-9)


def test_counts_are_whole_and_within_their_trials():
    random = np.random.default_rng(1)
    trials = np.floor(10 ** random.uniform(-0.5, 3, SIZE))
    sample = drawn("binomial", trials, random.beta(0.3, 0.3, SIZE))
    assert ((sample >= 0) & (sample <= trials) & (sample % 1 == 0)).all()


def test_draws_at_and_beyond_the_edges_are_certain():
    trials = [0, 0, 7, 7, 1e12, -3, 50, 50]
    chances = [0.3, 1, 0, 1, 1, 0.7, -0.1, 1.1]
    assert drawn("binomial", trials, chances).tolist() == [0, 0, 0, 7, 1e12, 0, 0, 50]
    means = [0, -0.0, -1, -1e300, 1e-300, 1e-40, 1e40, 1e300]
    assert drawn("poisson", means).tolist() == [0, 0, 0, 0, 0, 0, 1e40, 1e300]
    shapes = [0, 1e-300, 1e-40, 1e-12, 1e25, 1e35, 1e40, 1e300]
    assert drawn("gamma", shapes) == pytest.approx(shapes)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("size", [0, 3, 400])
def test_an_argument_that_is_not_finite_spoils_its_own_lane_alone(bad, size):
    spoilt = np.arange(2 * LANES) == 3
    samples = [
        drawn("gamma", np.where(spoilt, bad, size)),
        drawn("poisson", np.where(spoilt, bad, size)),
        drawn("binomial", np.where(spoilt, bad, size), 0.3),
        drawn("binomial", np.where(spoilt, bad, size), 0),
        drawn("binomial", size, np.where(spoilt, bad, 0.3)),
    ]
    assert (np.isnan(samples) == spoilt).all()


@pytest.mark.parametrize("mean", [SEARCHED_MEAN, 11, 15, 40, 1000])
@pytest.mark.parametrize("chance", [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.95])
def test_the_expansion_is_within_the_stated_total_variation(mean, chance):
    law = stats.poisson(mean)
    if chance:
        law = stats.binom(int(np.ceil(mean / min(chance, 1 - chance))), chance)
    w = np.linspace(-6.7, 6.7, 4001)
    (deviations,) = DEVIATION(w, law.std(), chance)
    counts = np.arange(1, min(law.support()[1], law.isf(1e-10)) + 1)
    fewer = stats.norm.cdf(np.interp(counts, law.mean() + deviations, w))
    assert np.abs(np.diff([0, *(fewer - law.cdf(counts - 1)), 0])).sum() / 2 < 2e-4


def test_draws_are_independent_of_each_other_and_of_their_neighbours():
    """Squares are compared too, as the two deviates of Box and Muller share a radius."""

    def twice(draws, x):
        each = [draws.normal, lambda: draws.gamma(x), lambda: draws.poisson(x)]
        return [draw() for draw in 2 * [*each, lambda: draws.binomial(x * 200, x)]]

    samples = computed(twice, np.full(SIZE, 0.5))
    samples -= samples.mean(axis=1, keepdims=True)
    for values in (samples, samples**2):
        shifted = [np.roll(values, lag, axis=1) for lag in (0, 1, LANES, 2 * LANES, 256)]
        correlations = np.corrcoef(np.concatenate(shifted))
        assert np.abs(np.triu(correlations, 1)).max() < 5 / SIZE**0.5


def test_a_seed_gives_the_same_draws_to_the_bit():
    shapes = np.linspace(0.1, 5, 1000)
    assert (drawn("gamma", shapes, seed=1) == drawn("gamma", shapes, seed=1)).all()
    assert (drawn("gamma", shapes, seed=1) != drawn("gamma", shapes, seed=2)).all()


def test_normals_are_those_of_xoshiro_and_of_box_and_muller():
    s = stream().state.view(np.uint32).reshape(4, LANES)

    def bits():
        result = s[0] + s[3]
        shifted = s[1] << 9
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = (s[3] << 11) | (s[3] >> 21)
        return result

    radii = np.array([np.sqrt(-2 * np.log((bits() + 0.5) / 2**32)) for _ in range(10)])
    angles = np.array([2 * np.pi * (bits() / 2**32) for _ in range(10)])
    expected = np.stack([radii * np.sin(angles), -radii * np.cos(angles)], axis=1)
    assert normals(expected.size) == pytest.approx(expected.ravel(), abs=5e-6)
