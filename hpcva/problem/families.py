"""The families of noise, each written once.

Here y is a report, m is the model's value for it, and s is the family's scale. Minus the logarithm
of each density is split as in a generalised linear model (Nelder and Wedderburn, 1972):

    −log p(y | m, s) = saturated_nll(y, s) + half_deviance(y, m, s)

The half deviance is never negative, so it can stand for half a square. In most families it is zero
at m = y.

To add a family, write its class and list it in `FAMILIES`. The rest of the package asks a family
for its traits, and never for its name.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from hpcva.arrays import Floats, Mask

SIGMA_KEYS = ("sigma", "sigma_relative", "sigma_count")
_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_LARGEST_MEAN = 1e15  # of a count that is drawn, which must fit in an integer
_FAR_TAIL = -1e6  # a log density, beyond which a ratio of two has lost its digits
_LEAST_FAILURE = 1e-7  # the least chance of a failure, below which a binomial's cost is continued
_LONGEST_SUM = 1000  # of the terms in a beta-binomial's tail, beyond which it is as good as smooth
_EXACT_TERMS = 30  # in the series for its information, which then errs by under 3%
_STUDENT_CORE = 2.0  # sigmas, within which Student's t of few degrees is close to a normal


def _special() -> Any:
    """Return `scipy.special`, which is slow to import and which least squares does without."""
    import scipy.special

    return scipy.special


class Family(ABC):
    """A distribution of reports about the model's value.

    A dataclass's fields are the family's shape. They are read from the input's keys of those names.

    Attributes:
        name: Its name in an input.
        keys: The keys of a measurement that set its scale or its shape.
        positive: Whether m must be above zero.
        discrete: Whether reports are counts. Its scale is then a dispersion, and not a sigma.
        whole: Whether reports are whole numbers, so that its density is a probability.
        floored: Whether a report of zero stands for every lower value too.
        has_trials: Whether reports are the successes in a known number of trials.
        centred: Whether the half deviance is least at m = y.
        logarithmic: Whether its sigma is that of log y, so that reports must be above zero too.
        heavy_tailed: Whether it expects outliers, which are then no sign of a poor fit.
        additive: Whether the sum of independent reports is of the same family.
    """

    name: ClassVar[str]
    keys: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    whole: ClassVar[bool] = False
    floored: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    centred: ClassVar[bool] = True
    logarithmic: ClassVar[bool] = False
    heavy_tailed: ClassVar[bool] = False
    additive: ClassVar[bool] = False

    @abstractmethod
    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        """Return −log p(y | m = y, s)."""

    @abstractmethod
    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        """Return log p(y | m = y, s) − log p(y | m, s)."""

    @abstractmethod
    def information(self, m: Floats, s: Floats) -> Floats:
        """Return the Fisher information about m."""

    @abstractmethod
    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        """Return the log of the chance of a report below y (`side` −1) or above it (`side` 1)."""

    @abstractmethod
    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        """Return one random report for each m."""

    def log_density(self, y: float, m: Floats, s: Floats) -> Floats:
        """Return log p(y | m, s) of one report for many particles. It may be NaN where it is −∞."""
        report = np.full(1, y)
        return -(self.saturated_nll(report, s) + self.half_deviance(report, m, s))

    def variance(self, m: Any, s: Any) -> Any:
        """Return the variance of the normal distribution that stands for it in a Gaussian filter.

        The arguments may be the nodes of a graph.
        """
        return s * s

    def with_trials(self, trials: Any) -> Self:
        """Return the family for rows of so many trials, if those matter to it."""
        return self

    def with_pseudocount(self, m: Floats, count: float) -> Floats:
        """Return the mean of a count as if each outcome had been seen so many more times."""
        return m

    def error(self, y: Floats, m: Floats) -> Floats:
        """Return how far a report lies from m, in the unit of its sigma."""
        return y - m

    def with_error(self, m: Floats, error: Floats) -> Floats:
        """Return the report that has this `error`."""
        return m + error

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        """Return the half deviance's derivative by m, which is minus the score.

        The default, (m − y) times the information, holds in any exponential family with mean m.
        """
        return (m - y) * self.information(m, s)

    def scale_information(self, m: Floats, s: Floats) -> Floats | float:
        """Return the Fisher information about log s. The default is the normal distribution's."""
        return 2.0

    def reported_sd(self, m: Floats, s: Floats) -> Floats:
        """Return the size of the error bar that a report is drawn with."""
        return self.information(m, s) ** -0.5

    @property
    def surrogate(self) -> "Normal":
        """The least-squares loss that stands for this family while paths look for minima."""
        return Normal()


@dataclass(frozen=True)
class Normal(Family):
    """The normal distribution with mean m and standard deviation s."""

    name = "normal"
    keys = (*SIGMA_KEYS, "sigma_column", "robust", "rounded", "correlation")
    additive = True

    def residual(self, error: Any) -> Any:
        """Return the r for which r² / 2 is the half deviance of an error of so many sigmas.

        The error may be an array or a node of a graph, so this also serves for compiled terms.
        """
        return error

    def weight(self, error: Floats) -> Floats | float:
        """Return the error's weight in iteratively reweighted least squares."""
        return 1.0

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return np.log(s) + _HALF_LOG_2PI

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return self.residual((m - y) / s) ** 2 / 2

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return super().gradient(y, m, s) * self.weight((m - y) / s)

    def information(self, m: Floats, s: Floats) -> Floats:
        return s**-2.0

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        return _special().log_ndtr(side * (m - y) / s)

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        return m + s * random.standard_normal(m.shape)

    @property
    def surrogate(self) -> "Normal":
        return self


@dataclass(frozen=True)
class PseudoHuber(Normal):
    """The hyperbolic distribution: normal within about k sigmas, with exponential tails.

    An error of e sigmas costs k² (√(1 + e² / k²) − 1), which is the pseudo-Huber loss. An input
    spells it as normal noise with `robust = k`. Outliers are to be ignored and not predicted, so
    the information, the tails and the draws stay those of the normal core.
    """

    k: float
    heavy_tailed = True

    def residual(self, error: Any) -> Any:
        return error * (2 / (1 + self._softening(error))) ** 0.5

    def weight(self, error: Floats) -> Floats:
        return 1 / self._softening(error)

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return np.log(2 * self.k * _special().k1e(self.k**2) * s)

    def _softening(self, error: Any) -> Any:
        return (1 + (error / self.k) ** 2) ** 0.5


@dataclass(frozen=True)
class RoundedNormal(Family):
    """A normal deviate of mean m and SD s, rounded to the nearest whole number of zero or more.

    An input spells it as normal noise with `rounded = true`. Its informations are those of a
    report above zero, with the variance that rounding adds (Sheppard, 1898).
    """

    name = Normal.name
    keys = Normal.keys
    whole = True
    floored = True
    centred = False

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        """A report of zero is surest where m is far below zero."""
        return np.where(y > 0, -self._log_chance(y, y, s), 0)

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return np.maximum(-self._log_chance(y, m, s) - self.saturated_nll(y, s), 0)

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        normaliser = self._log_chance(y, m, s) + np.log(s) + _HALF_LOG_2PI
        upper, lower = (np.exp(-(((y + end - m) / s) ** 2) / 2 - normaliser) for end in (0.5, -0.5))
        exact = upper - np.where(y > 0, lower, 0)
        return np.where(normaliser > _FAR_TAIL, exact, (m - y - np.sign(m - y) / 2) / s**2)

    def information(self, m: Floats, s: Floats) -> Floats:
        return 1 / self.variance(m, s)

    def scale_information(self, m: Floats, s: Floats) -> Floats:
        return 2 * (s**2 / self.variance(m, s)) ** 2

    def variance(self, m: Any, s: Any) -> Any:
        return s * s + 1 / 12

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        return np.where(y + side < 0, -np.inf, Normal().log_tail(y + side / 2, m, s, side))

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        return np.maximum(np.round(Normal().draw(m, s, random)), 0)

    def _log_chance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        """The interval about y is mirrored into the lower tail, where log Φ keeps its digits."""
        log_ndtr = _special().log_ndtr
        distance = np.where(y > 0, np.abs(m - y), m)
        nearer = log_ndtr((0.5 - distance) / s)
        further = np.where(y > 0, log_ndtr((-0.5 - distance) / s), -np.inf)
        return nearer + np.log(-np.expm1(np.minimum(further - nearer, -1e-300)))


@dataclass(frozen=True)
class Lognormal(Family):
    """The lognormal distribution with median m, in which s is the standard deviation of log y."""

    name = "lognormal"
    keys = ("sigma", "sigma_column", "correlation")
    positive = True
    logarithmic = True

    def error(self, y: Floats, m: Floats) -> Floats:
        return np.log(y / m)

    def with_error(self, m: Floats, error: Floats) -> Floats:
        return m * np.exp(error)

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return Normal().saturated_nll(y, s * y)

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return (np.log(m / y) / s) ** 2 / 2

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return np.log(m / y) / (m * s**2)

    def information(self, m: Floats, s: Floats) -> Floats:
        return (m * s) ** -2.0

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        return Normal().log_tail(np.log(y), np.log(m), s, side)

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        return np.maximum(m, 0) * np.exp(s * random.standard_normal(m.shape))


@dataclass(frozen=True)
class Student(Family):
    """Student's t with `df` degrees of freedom, centred on m and scaled by s.

    Its information is that given by Lange, Little and Taylor (1989).
    """

    df: float = 4.0
    name = "student"
    keys = (*SIGMA_KEYS, "sigma_column", "df")
    heavy_tailed = True

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return np.log(s) + math.log(self.df) / 2 + _special().betaln(self.df / 2, 0.5)

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return (self.df + 1) / 2 * np.log1p(((m - y) / s) ** 2 / self.df)

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return (self.df + 1) * (m - y) / (self.df * s**2 + (m - y) ** 2)

    def information(self, m: Floats, s: Floats) -> Floats:
        return (self.df + 1) / (self.df + 3) / s**2

    def variance(self, m: Any, s: Any) -> Any:
        return s * s * ((self.df + 3) / (self.df + 1))

    def scale_information(self, m: Floats, s: Floats) -> float:
        return 2 * self.df / (self.df + 3)

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        chance = _special().stdtr(self.df, side * (m - y) / s)
        return np.log(np.maximum(chance, 1e-300))

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        return m + s * random.standard_t(self.df, m.shape)

    def reported_sd(self, m: Floats, s: Floats) -> Floats:
        """Return the scale, since with few degrees of freedom there is no standard deviation."""
        return s

    @property
    def surrogate(self) -> Normal:
        return PseudoHuber(_STUDENT_CORE)


@dataclass(frozen=True)
class Poisson(Family):
    """The Poisson distribution with mean m. Its dispersion s is zero."""

    name: ClassVar[str] = "poisson"
    positive = True
    discrete = True
    whole = True
    additive = True

    def with_pseudocount(self, m: Floats, count: float) -> Floats:
        return m + count

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return y - _special().xlogy(y, y) + _special().gammaln(y + 1)

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return _y_log_ratio(y, m) + m - y

    def information(self, m: Floats, s: Floats) -> Floats:
        return 1 / self.variance(m, s)

    def variance(self, m: Any, s: Any) -> Any:
        return m + s * m**2

    def log_density(self, y: float, m: Floats, s: Floats) -> Floats:
        """A mean below zero counts as zero, as in `draw`."""
        m = np.maximum(m, 0)
        return _special().xlogy(y, m) - m - math.lgamma(y + 1)

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        """Where the chance rounds to zero, that of the nearest count in the tail stands for it."""
        above = np.greater(side, 0)
        m = np.maximum(m, 0)
        chance = self._tail(np.maximum(y + above, 1), m, s, above)
        nearest = np.maximum(y + side, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_nearest = -self.saturated_nll(nearest, s) - self.half_deviance(nearest, m, s)
            return np.where(y + side < 0, -np.inf, np.fmax(np.log(chance), log_nearest))

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        counts = random.poisson(np.nan_to_num(m).clip(0, _LARGEST_MEAN))
        return np.where(np.isfinite(m), counts, np.nan)

    def _tail(self, count: Floats, m: Floats, s: Floats, above: Mask) -> Floats:
        """Return the chance of so many or more where `above` holds, and elsewhere that of fewer."""
        return np.where(above, _special().gammainc(count, m), _special().gammaincc(count, m))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The gamma mixture of Poisson distributions that has mean m and variance m + s m²."""

    name = "negative-binomial"
    keys = ("dispersion", "sigma_count")

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        ways = np.log(y + 1 / s) + _special().betaln(1 / s, y + 1)
        return ways + np.log1p(s * y) / s - _special().xlogy(y, y / (y + 1 / s))

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        return _y_log_ratio(y, m) + (y + 1 / s) * np.log1p((m - y) / (y + 1 / s))

    def log_density(self, y: float, m: Floats, s: Floats) -> Floats:
        odds = s * np.maximum(m, 0)
        size = 1 / (s[:1] if (s == s[0]).all() else s)
        ways = np.log(y + size) + _special().betaln(size, y + 1)
        return _special().xlogy(y, odds) - (y + size) * np.log1p(odds) - ways

    def scale_information(self, m: Floats, s: Floats) -> Floats:
        """Return that of a normal distribution of equal variance; the true one is a series."""
        return (s * m / (1 + s * m)) ** 2 / 2

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        return super().draw(m * random.gamma(1 / s, s, m.shape), s, random)

    def _tail(self, count: Floats, m: Floats, s: Floats, above: Mask) -> Floats:
        odds = s * m
        more = _special().betainc(count, 1 / s, odds / (1 + odds))
        fewer = _special().betainc(1 / s, count, 1 / (1 + odds))
        return np.where(above, more, fewer)


@dataclass(frozen=True)
class Binomial(Family):
    """The successes in n `trials`, of which m are expected. Its dispersion s is zero.

    A path that strays beyond m = n meets a cost that goes on rising, so a solver can bring it back.
    """

    n: Any = field(default=1.0, compare=False)
    name: ClassVar[str] = "binomial"
    keys: ClassVar[tuple[str, ...]] = ("trials",)
    positive = True
    discrete = True
    whole = True
    has_trials = True

    def with_trials(self, trials: Any) -> Self:
        return replace(self, n=trials)

    def with_pseudocount(self, m: Floats, count: float) -> Floats:
        return (np.minimum(m, self.n) + count) / (self.n + 2 * count) * self.n

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        return -self._log_chance(y, y / self.n, s)

    def half_deviance(self, y: Floats, m: Floats, s: Floats) -> Floats:
        p, excess = self._chance_and_excess(m)
        deviance = np.maximum(-self._log_chance(y, p, s) - self.saturated_nll(y, s), 0)
        slope = np.maximum(-self._score(y, p, s), 0)
        return deviance + excess * (slope + excess / (2 * _LEAST_FAILURE))

    def gradient(self, y: Floats, m: Floats, s: Floats) -> Floats:
        p, excess = self._chance_and_excess(m)
        slope = -self._score(y, p, s)
        return np.where(excess > 0, np.maximum(slope, 0) + excess / _LEAST_FAILURE, slope) / self.n

    def log_density(self, y: float, m: Floats, s: Floats) -> Floats:
        return self._log_chance(np.full(1, y), (m / self.n).clip(0, 1), s)

    def information(self, m: Floats, s: Floats) -> Floats:
        return 1 / self.variance(m, s)

    def variance(self, m: Any, s: Any) -> Any:
        return m * (1 - m / self.n) * (1 + self.n * s) / (1 + s)

    def log_tail(self, y: Floats, m: Floats, s: Floats, side: Floats | float) -> Floats:
        """An upper tail is the lower tail of the failures."""
        above = np.greater(side, 0)
        p = (m / self.n).clip(0, 1)
        count = np.where(above, self.n - y, y)
        chance = self._chance_of_fewer(count.clip(1, self.n), np.where(above, 1 - p, p), s)
        return np.select([count < 1, count > self.n], [-np.inf, 0], np.log(chance.clip(1e-300)))

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        p = np.nan_to_num(m / self.n).clip(0, 1)
        return np.where(np.isfinite(m), random.binomial(np.int64(self.n), p), np.nan)

    def _chance_and_excess(self, m: Floats) -> tuple[Floats, Floats]:
        """Return the chance of a success, kept below 1, and by how much m / n exceeds it."""
        p = np.minimum(m / self.n, 1 - _LEAST_FAILURE)
        return p, m / self.n - p

    def _log_chance(self, y: Floats, p: Floats, s: Floats) -> Floats:
        ways = _log_multisets(self.n - y + 1, y)
        return ways + _special().xlogy(y, p) + _special().xlog1py(self.n - y, -p)

    def _score(self, y: Floats, p: Floats, s: Floats) -> Floats:
        """Return the derivative of `_log_chance` by p."""
        return y / p - (self.n - y) / (1 - p)

    def _chance_of_fewer(self, count: Floats, p: Floats, s: Floats) -> Floats:
        """Return the chance of fewer successes than a count from 1 to n."""
        return _special().betainc(self.n - count + 1, count, 1 - p)


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """The binomial whose chance is itself drawn, from Beta(p / s, (1 − p) / s) with p = m / n.

    Two trials of one row then have the correlation s / (1 + s).
    """

    name = "beta-binomial"
    keys = ("trials", "dispersion")
    centred = False

    def saturated_nll(self, y: Floats, s: Floats) -> Floats:
        """The likeliest m has no closed form, so all the cost counts as deviance."""
        return np.zeros(np.broadcast(y, s).shape)

    def information(self, m: Floats, s: Floats) -> Floats:
        p = m / self.n
        return (self._mean_curvature(p, s) + self._mean_curvature(1 - p, s)) / (self.n * s) ** 2

    def scale_information(self, m: Floats, s: Floats) -> Floats:
        """Return that of a normal distribution of equal variance; the true one is a series."""
        return ((self.n - 1) * s / ((1 + s) * (1 + self.n * s))) ** 2 / 2

    def reported_sd(self, m: Floats, s: Floats) -> Floats:
        return np.sqrt(self.variance(m, s))

    def draw(self, m: Floats, s: Floats, random: np.random.Generator) -> Floats:
        chances = random.beta(*_beta_shapes(np.nan_to_num(m / self.n), np.nan_to_num(s, nan=1)))
        return super().draw(np.where(np.isfinite(m), chances * self.n, np.nan), s, random)

    def _log_chance(self, y: Floats, p: Floats, s: Floats) -> Floats:
        a, b = _beta_shapes(p, s)
        return _log_multisets(a, y) + _log_multisets(b, self.n - y) - _log_multisets(a + b, self.n)

    def _score(self, y: Floats, p: Floats, s: Floats) -> Floats:
        a, b = _beta_shapes(p, s)
        psi = _special().digamma
        return (psi(a + y) - psi(a) - psi(b + self.n - y) + psi(b)) / s

    def _chance_of_fewer(self, count: Floats, p: Floats, s: Floats) -> Floats:
        """Where both tails are too long to sum, a beta distribution of equal variance serves."""

        def summed(terms: Floats, chance: Floats) -> Floats:
            counts = np.arange(np.max(terms, where=terms <= _LONGEST_SUM, initial=0))[:, None]
            return (self._chances(counts, chance, s) * (counts < terms)).sum(axis=0)

        rest = self.n + 1 - count
        size = (self.n - 1) / (1 + self.n * s)
        return np.select(
            [count <= _LONGEST_SUM, rest <= _LONGEST_SUM],
            [summed(count, p), 1 - summed(rest, 1 - p)],
            _special().betainc(p * size, (1 - p) * size, (count - 0.5) / self.n),
        )

    def _mean_curvature(self, p: Floats, s: Floats) -> Floats:
        """Return the mean of ψ′(a) − ψ′(a + y), in which all large y count as their own mean."""
        a, _ = _beta_shapes(p, s)
        counts = np.arange(float(_EXACT_TERMS))[:, None]
        chances = self._chances(counts, p, s)
        steps = (a + counts) ** -2.0
        small = (chances[1:] * steps.cumsum(axis=0)[:-1]).sum(axis=0)
        rest = np.maximum(1 - chances.sum(axis=0), 1e-300)
        large = ((self.n * p - (counts * chances).sum(axis=0)) / rest).clip(0, self.n)
        return small + rest * (_special().zeta(2, a) - _special().zeta(2, a + large))

    def _chances(self, counts: Floats, p: Floats, s: Floats) -> Floats:
        """Return the chance (counts, rows) of each of a column of counts."""
        return np.exp(self._log_chance(np.minimum(counts, self.n), p, s)) * (counts <= self.n)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Normal, Lognormal, Poisson, NegativeBinomial, Student, Binomial, BetaBinomial)
}


def _y_log_ratio(y: Floats, m: Floats) -> Floats:
    """Return y log(y / m), to full precision where the two are near."""
    near = np.abs(y - m) < m / 2
    excess = np.where(near, (y - m) / m, 0)
    return np.where(near, y * np.log1p(excess), _special().xlogy(y, y / m))


def _log_multisets(kinds: Floats, count: Floats) -> Floats:
    """Return the logarithm of the binomial coefficient C(kinds + count − 1, count)."""
    return -np.log(kinds + count) - _special().betaln(kinds, count + 1)


def _beta_shapes(p: Floats, s: Floats) -> tuple[Floats, Floats]:
    """Return the a and b of the beta distribution that has the mean p, and a + b = 1 / s."""
    size = 1 / np.maximum(s, 1e-100)
    return np.maximum(p * size, 1e-100), np.maximum((1 - p) * size, 1e-100)
