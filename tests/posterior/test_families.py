"""Each family's formulas, against SciPy's distributions and against finite differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from hpcva.problem import families
from hpcva.problem.measurements import Measurement, Observations

LEVELS = np.array([0.02, 0.7, 3.0, 11.0, 19.5])


class Rounded:
    """A normal deviate that is rounded to a whole number of zero or more."""

    def __init__(self, m, s):
        self.cdf = lambda y: np.where(y < 0, 0, stats.norm(m, s).cdf(y + 0.5))
        self.sf = lambda y: np.where(y < 0, 1, stats.norm(m, s).sf(y + 0.5))

    def logpmf(self, y):
        return np.log(np.maximum(self.cdf(y) - self.cdf(y - 1), self.sf(y - 1) - self.sf(y)))


def beta_binomial(n):
    return lambda m, s: stats.betabinom(n, m / n / s, (1 - m / n) / s)


LAWS = {
    "normal": (families.Normal(), 2.0, stats.norm),
    "lognormal": (families.Lognormal(), 0.8, lambda m, s: stats.lognorm(s, scale=m)),
    "student": (families.Student(3), 2.0, lambda m, s: stats.t(3, m, s)),
    "hyperbolic": (
        families.PseudoHuber(2),
        2.0,
        lambda m, s: stats.genhyperbolic(1, 4, 0, m, 2 * s),
    ),
    "rounded": (families.RoundedNormal(), 4.0, Rounded),
    "poisson": (families.Poisson(), 0.0, lambda m, s: stats.poisson(m)),
    "negative-binomial": (
        families.NegativeBinomial(),
        0.2,
        lambda m, s: stats.nbinom(1 / s, 1 / (1 + s * m)),
    ),
    "binomial": (families.Binomial(20), 0.0, lambda m, s: stats.binom(20, m / 20)),
    "beta-binomial": (families.BetaBinomial(20), 0.15, beta_binomial(20)),
}
COUNTS = [name for name, (family, _, _) in LAWS.items() if family.whole]


def log_density(name, y, m):
    family, s, law = LAWS[name]
    return law(m, s).logpmf(y) if family.whole else law(m, s).logpdf(y)


def test_every_family_is_tested():
    assert set(families.FAMILIES) <= set(LAWS)


@pytest.mark.parametrize("name", LAWS)
def test_a_density_and_its_slope_are_scipys(name):
    family, s, _ = LAWS[name]
    scales = np.full(len(LEVELS), s)
    for y in (1.0, 7.0, 20.0) if family.logarithmic else (0.0, 1.0, 7.0, 20.0):
        known = log_density(name, y, LEVELS)
        reports = np.full(len(LEVELS), y)
        nll = family.saturated_nll(reports, scales) + family.half_deviance(reports, LEVELS, scales)
        np.testing.assert_allclose(family.log_density(y, LEVELS, scales), known, rtol=1e-7)
        np.testing.assert_allclose(-nll, known, rtol=1e-7)
        slope = (log_density(name, y, LEVELS - 1e-5) - log_density(name, y, LEVELS + 1e-5)) / 2e-5
        found = family.gradient(reports, LEVELS, scales)
        np.testing.assert_allclose(found, slope, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", COUNTS)
def test_the_tails_of_counts_are_scipys(name):
    family, s, law = LAWS[name]
    for y in np.array([0.0, 1, 7, 20]):
        below = np.exp(family.log_tail(y, LEVELS, np.full(5, s), -1))
        above = np.exp(family.log_tail(y, LEVELS, np.full(5, s), 1))
        np.testing.assert_allclose(below, law(LEVELS, s).cdf(y - 1), atol=1e-12)
        np.testing.assert_allclose(above, law(LEVELS, s).sf(y), atol=1e-12)


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial", "beta-binomial"])
def test_a_count_whose_mean_is_zero_is_surely_zero(name):
    family, s, _ = LAWS[name]
    levels = np.array([0, -1e-9])
    for y, side, chance in [(0, -1, 0), (0, 1, 0), (1, -1, 1), (3, -1, 1), (3, 1, 0)]:
        tail = family.log_tail(np.float64(y), levels, np.full(2, s), side)
        np.testing.assert_allclose(np.exp(tail), chance, atol=1e-12)


@pytest.mark.parametrize("name", COUNTS)
def test_counts_are_drawn_from_their_law(name):
    family, s, law = LAWS[name]
    draws = family.draw(np.full(20_000, 3.0), np.full(20_000, s), np.random.default_rng(0))
    counts = np.arange(-1, 12)
    shares = (draws[:, None] <= counts).mean(axis=0)
    np.testing.assert_allclose(shares, law(3.0, s).cdf(counts), atol=0.012)


@pytest.mark.parametrize("n", [1, 20, 3000])
@pytest.mark.parametrize("s", [1e-4, 0.02, 1.0])
def test_a_beta_binomials_information_is_the_variance_of_its_score(n, s):
    m = n * np.array([0.002, 0.1, 0.5, 0.97])
    y = np.arange(n + 1)[:, None]
    law = beta_binomial(n)
    step = 1e-5 * n
    scores = (law(m + step, s).logpmf(y) - law(m - step, s).logpmf(y)) / (2 * step)
    known = (law(m, s).pmf(y) * scores**2).sum(axis=0)
    found = families.BetaBinomial(n).information(m, np.full(4, s))
    np.testing.assert_allclose(found, known, rtol=0.03)


def test_a_beta_binomial_of_many_trials_has_its_tails():
    y = np.array([400.0, 1500, 2500, 4000, 9500])
    m = np.array([600.0, 2000, 2000, 2000, 9000])
    found = families.BetaBinomial(10_000).log_tail(y, m, np.full(5, 0.02), 1)
    np.testing.assert_allclose(np.exp(found), beta_binomial(10_000)(m, 0.02).sf(y), rtol=0.01)


def test_a_rounded_count_has_the_weight_of_he_ionides_and_king():
    rho = 0.5
    psi = 0.12
    means = np.array([0, 0.01, 0.5, 0.9, 4, 60])
    rounded = families.RoundedNormal()
    series = Measurement("y", "y", None, sigma_relative=psi, sigma_count=1 - rho, family=rounded)
    sd = np.sqrt(means * (1 - rho + psi**2 * means)) + 1e-18
    for cases in (0, 1, 5):
        below = ndtr((cases - 0.5 - means) / sd) if cases else 0
        with np.errstate(all="ignore"):
            logs = rounded.log_density(cases, means, series.scale(means, Observations.blank(6)))
        known = ndtr((cases + 0.5 - means) / sd) - below
        np.testing.assert_allclose(np.exp(np.fmax(logs, -np.inf)), known, atol=1e-14)
