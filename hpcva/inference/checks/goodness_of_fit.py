"""The chi-square test of whether the residuals are as large as the sigmas say they should be."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from hpcva.inference.checks.multiple_tests import shared_level
from hpcva.inference.laplace import Laplace

SIGMA_TOO_SMALL = "sigma too small"
SIGMA_TOO_LARGE = "sigma too large"

_SIGNIFICANCE = 1e-3  # the chance of so extreme a chi-square, below which the sigmas are wrong
_LEAST_FACTOR = 1.1  # by which they must be off too, since many points make any error significant
OUTLIER = 3  # sigmas, beyond which a heavy-tailed series' residual counts no further


@dataclass(frozen=True)
class ChiSquareTest:
    """The chi-square test of some residuals.

    Attributes:
        points: How many residuals there are.
        chi_square: The sum of their squares.
        expected: The points, less the degrees of freedom that the fit spends on them.
        excused: The part of the chi-square that the outliers of heavy-tailed series add.
    """

    points: int
    chi_square: float
    expected: float
    excused: float = 0.0

    @property
    def ratio(self) -> float | None:
        """The residuals' size over the sigmas, or None if the fit can pass through every point."""
        return float(np.sqrt(self.chi_square / self.expected)) if self.expected >= 1 else None

    @property
    def chance_of_less(self) -> float:
        """The chance of a smaller chi-square, if the sigmas are right."""
        return float(chdtr(self.expected, self.chi_square - self.excused))

    @property
    def verdict(self) -> str:
        """One of "consistent", `SIGMA_TOO_SMALL`, `SIGMA_TOO_LARGE` and "untested"."""
        return self.verdict_at(_SIGNIFICANCE, _SIGNIFICANCE)

    def verdict_at(self, lower_tail: float, upper_tail: float) -> str:
        """Return the verdict of a test that fails in tails of these chances."""
        if self.ratio is None:
            return "untested"
        counted = self.chi_square - self.excused
        if counted > _LEAST_FACTOR**2 * self.expected and 1 - self.chance_of_less < upper_tail:
            return SIGMA_TOO_SMALL
        if self.ratio < 1 / _LEAST_FACTOR and self.chance_of_less < lower_tail:
            return SIGMA_TOO_LARGE
        return "consistent"


def verdicts(tests: Mapping[str, ChiSquareTest]) -> dict[str, str]:
    """Return the verdict of each of some tests, with allowance for their number."""
    chances = [test.chance_of_less for test in tests.values() if test.ratio is not None]
    lower_tail = shared_level(chances, _SIGNIFICANCE)
    upper_tail = shared_level([1 - chance for chance in chances], _SIGNIFICANCE)
    return {name: test.verdict_at(lower_tail, upper_tail) for name, test in tests.items()}


def chi_square_tests(laplace: Laplace, group: int | None = None) -> dict[str, ChiSquareTest]:
    """Return the test of each measured series, in one group or in all together."""
    problem = laplace.problem
    tests = {}
    for measurement, likelihood, residuals, leverages in zip(
        problem.measurements,
        laplace.posterior.likelihoods,
        laplace.residuals,
        laplace.leverages,
        strict=True,
    ):
        rows = slice(None) if group is None else likelihood.rows.group == group
        squares = residuals[rows] ** 2
        excess = float(np.maximum(squares - OUTLIER**2, 0).sum())
        tests[measurement.name] = ChiSquareTest(
            points=len(squares),
            chi_square=float(squares.sum()),
            expected=float((1 - leverages[rows]).sum()),
            excused=excess if measurement.family.heavy_tailed else 0.0,
        )
    return tests


def combined_test(tests: dict[str, ChiSquareTest]) -> ChiSquareTest:
    """Return the test of several series together."""
    return ChiSquareTest(
        points=sum(test.points for test in tests.values()),
        chi_square=sum(test.chi_square for test in tests.values()),
        expected=sum(test.expected for test in tests.values()),
        excused=sum(test.excused for test in tests.values()),
    )
