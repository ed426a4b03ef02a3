"""The checks of one fitted path: its residuals, its steps, its bounds and its identifiability.

They need no store, so the summary of an anneal and each fit of a study use the same ones.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcva.analysis.scores import relative_error
from hpcva.analysis.serialise import INLINE, INTERNAL
from hpcva.arrays import Floats
from hpcva.inference.bands.amounts import negative_amounts
from hpcva.inference.checks.goodness_of_fit import (
    ChiSquareTest,
    chi_square_tests,
    combined_test,
    verdicts,
)
from hpcva.inference.checks.linearisation import linearisation_errors
from hpcva.inference.checks.memories import memory_biases
from hpcva.inference.checks.model_error.verdict import ModelTest, model_test
from hpcva.inference.checks.obstacles import (
    active_bounds,
    quadrature_errors,
    states_on_bounds,
    unbounded_steps,
)
from hpcva.inference.checks.residual_patterns import (
    ResidualPattern,
    is_noiseless,
    residual_patterns,
)
from hpcva.inference.checks.steady_states import false_steady_states
from hpcva.inference.identifiability import held_by, offsets
from hpcva.inference.laplace import Laplace
from hpcva.inference.refitted_intervals import StaticIntervals, static_intervals
from hpcva.posterior.step_check import COARSE, StepCheck
from hpcva.problem.name_patterns import crowd_sizes

_TOTAL_ERROR = 1.0  # sigmas by which the quadrature of a series of totals may be off
_PRESSED = 0.5  # SDs by which the data must push a value beyond its bound for that to matter
_PRESSED_AT_ZERO = 2.5  # SDs. Noise alone pushes a true zero below zero half of the time.
_AT_ZERO = 0.02  # SDs within which an estimate counts as zero


@dataclass(frozen=True, kw_only=True)
class BoundContact:
    """A static unknown or an initial value whose estimate lies on one of its bounds."""

    on_bound: str  # "lower" or "upper"
    estimate: float
    sd: float
    pull: float  # how many SDs it would move if it had no bounds
    among: int = field(default=1, metadata=INTERNAL)  # the size of its crowd, if it is in one

    @property
    def pressed(self) -> bool:
        """Whether the bound holds the value back by more than noise would explain.

        A crowd of values shares the chance that noise pushes one so far, by Bonferroni's rule.
        """
        at_zero = self.on_bound == "lower" and 0 <= self.estimate < _AT_ZERO * self.sd
        least = _PRESSED_AT_ZERO if at_zero else _PRESSED
        return bool(self.among * ndtr(-abs(self.pull)) < ndtr(-least))


@dataclass(frozen=True, kw_only=True)
class ChiSquareSummary:
    """The chi-square test of some residuals against their stated noise."""

    test: ChiSquareTest = field(metadata=INLINE)
    ratio: float | None  # of the residuals to their sigmas, unless the fit can pass through all
    verdict: str  # "consistent", "untested", SIGMA_TOO_SMALL or SIGMA_TOO_LARGE


@dataclass(frozen=True, kw_only=True)
class SeriesFit(ChiSquareSummary):
    """The fit to one measured series."""

    error: float | None  # the RMS of the residuals, over the data's peak
    pattern: ResidualPattern = field(metadata=INLINE)


@dataclass(frozen=True, kw_only=True)
class OverallFit(ChiSquareSummary):
    """The fit to all the data together, and to each series and each group."""

    series: dict[str, SeriesFit]
    groups: dict[str, ChiSquareSummary]

    def series_with(self, verdict: str) -> dict[str, ChiSquareSummary]:
        return {name: fit for name, fit in self.series.items() if fit.verdict == verdict}

    def shows(self, verdict: str) -> bool:
        """Tell whether any series has this verdict, or all of them together do."""
        return self.verdict == verdict or bool(self.series_with(verdict))


class FitChecks:
    """The checks of the path at which a Laplace approximation is taken. Each runs on first use."""

    def __init__(self, laplace: Laplace) -> None:
        self.laplace = laplace
        self.problem = laplace.problem

    @cached_property
    def fit(self) -> OverallFit:
        """The tests of the residuals."""
        tests = chi_square_tests(self.laplace)
        groups = {
            group.label: combined_test(chi_square_tests(self.laplace, index))
            for index, group in enumerate(self.problem.groups)
            if group.label
        }
        total = combined_test(tests)
        return OverallFit(
            test=total,
            ratio=total.ratio,
            verdict=total.verdict,
            series=self._series_fits(tests),
            groups=_chi_square_summaries(groups),
        )

    @cached_property
    def model_test(self) -> ModelTest:
        """The test of the equations against noise in them, unless other errors would mislead it."""
        laplace = self.laplace
        values = [likelihood.rows.value for likelihood in laplace.posterior.likelihoods]
        if all(map(is_noiseless, self._fitted, values)):
            return ModelTest(untested="noiseless")
        coarse_steps = not self.problem.exact_steps and max(self.step_errors.values()) > COARSE
        if coarse_steps or self.coarse_totals:
            return ModelTest(untested="coarse")
        return model_test(laplace, self._step_check.true_defects(laplace.at))

    @cached_property
    def total_errors(self) -> dict[str, float]:
        """How far off the quadrature of each series of totals is, in sigmas."""
        return quadrature_errors(self.laplace)

    @property
    def coarse_totals(self) -> list[str]:
        """The series whose totals the steps are too long to add up."""
        return [name for name, sigmas in self.total_errors.items() if sigmas > _TOTAL_ERROR]

    @cached_property
    def step_errors(self) -> dict[str, float]:
        """The most by which one step of each state departs from the solution, over its peak."""
        return self._step_check.errors()

    @cached_property
    def step_biases(self) -> dict[str, float]:
        """How many SDs the steps' errors move each unknown that the data determine."""
        laplace = self.laplace
        biases = self._step_check.biases(laplace.at, laplace.factor)
        determined = laplace.determined[laplace.layout.static]
        of_paths = self._step_check.path_biases(laplace.at, laplace.factor)
        return self.by_label(np.where(determined, biases, 0.0)) | of_paths

    @cached_property
    def linearisation_errors(self) -> dict[str, float]:
        """How far off a local model's sparse steps put each series' response to the unknowns."""
        return linearisation_errors(self.laplace)

    @cached_property
    def memory_biases(self) -> dict[str, float]:
        """How many SDs the approximation of the delays moves each unknown and initial value."""
        return memory_biases(self.laplace)

    @cached_property
    def static_on_bounds(self) -> dict[str, BoundContact]:
        """The static unknowns that lie on a bound."""
        return self._contacts(self.by_label(self.laplace.layout.static))

    @cached_property
    def initial_on_bounds(self) -> dict[str, BoundContact]:
        """The initial values that lie on a bound, except for amounts that begin at zero."""
        problem = self.problem
        layout = self.laplace.layout
        first = layout.positions(problem.model.dynamic, layout.nodes.first)
        by_label = {}
        for group, places in zip(problem.groups, first, strict=True):
            for variable, at in zip((*group.states, *problem.varying), places, strict=True):
                may_be_empty = variable.initial[0] == variable.bounds[0] == 0
                if not (may_be_empty and self._sides[at] == "lower"):
                    by_label[group.labelled(variable.name)] = at
        return self._contacts(by_label)

    @cached_property
    def states_on_bounds(self) -> list[str]:
        """The states that run into a bound after the first time."""
        return states_on_bounds(self.laplace, self._pulls)

    @cached_property
    def negative_amounts(self) -> list[str]:
        """The states that act as amounts, and yet are estimated to begin below zero."""
        return negative_amounts(self.laplace)

    @cached_property
    def false_steady_states(self) -> list[str]:
        """Which of "start" and "end" has a steady state that the equations do not settle at."""
        return false_steady_states(self.laplace)

    @cached_property
    def intervals(self) -> StaticIntervals:
        """The intervals of the static unknowns, as they are reported."""
        return static_intervals(self.laplace)

    @cached_property
    def held_by(self) -> dict[str, str]:
        """What keeps each static unknown in place: "data", "penalties", "bounds" or "fixed"."""
        return self.by_label(np.where(self.intervals.loose, "bounds", held_by(self.laplace)))

    @cached_property
    def sd_from_data(self) -> dict[str, float | None]:
        """Each static unknown's SD from the data alone, or None if that exceeds its range."""
        laplace = self.laplace
        layout = laplace.layout
        at = layout.static
        sd = laplace.data_sd[at]
        units = np.where(layout.logged[at], laplace.unknowns.estimate[at], 1)
        known = (sd <= layout.range[at]) & ~self.intervals.loose
        return self.by_label(np.where(known, sd * units, np.array(None)))

    @cached_property
    def nuisances(self) -> set[str]:
        """The static unknowns that need not be identifiable: weekday effects and offsets.

        Nor need a delay's history, beside a varying unknown. It lies before all the data, and that
        unknown's first values can make up for it. A bound that presses on it has its own warning.
        """
        problem = self.problem
        histories = problem.history_names if problem.varying else set()
        labels = problem.static_labels.items()
        past = {label for label, (unknown, _) in labels if unknown.name in histories}
        return offsets(problem) | problem.weekday_effects | past

    def by_label(self, values: np.ndarray) -> dict[str, Any]:
        """Return an array with a value for each static unknown as a dictionary."""
        return dict(zip(self.problem.static_labels, values.tolist(), strict=True))

    @cached_property
    def _step_check(self) -> StepCheck:
        return StepCheck(self.laplace.layout, self.laplace.z, self.laplace.model_precision)

    @cached_property
    def _fitted(self) -> list[Floats]:
        """The model's values for the rows of each series."""
        laplace = self.laplace
        series = range(len(self.problem.measurements))
        return [laplace.posterior.reading(index, laplace.z).values for index in series]

    @cached_property
    def _sides(self) -> np.ndarray:
        return active_bounds(self.laplace)

    @cached_property
    def _pulls(self) -> Floats:
        return unbounded_steps(self.laplace)

    def _contacts(self, places: dict[str, int]) -> dict[str, BoundContact]:
        """Return those that lie on a bound, among some values with these places in the vector."""
        sizes = crowd_sizes(label for label, at in places.items() if self.laplace.layout.free[at])
        return {
            label: BoundContact(
                on_bound=str(self._sides[at]),
                estimate=float(self.laplace.unknowns.estimate[at]),
                sd=float(self.laplace.unknowns.sd[at]),
                pull=float(self._pulls[at]),
                among=sizes.get(label, 1),
            )
            for label, at in places.items()
            if self._sides[at]
        }

    def _series_fits(self, tests: dict[str, ChiSquareTest]) -> dict[str, SeriesFit]:
        ratios = [test.ratio for test in tests.values()]
        patterns = residual_patterns(self.laplace, self._fitted, ratios)
        rows = self.problem.observations
        return {
            name: SeriesFit(
                **vars(summary),
                error=relative_error(self._fitted[index], rows.of_series(index).value),
                pattern=patterns[name],
            )
            for index, (name, summary) in enumerate(_chi_square_summaries(tests).items())
        }


def _chi_square_summaries(tests: dict[str, ChiSquareTest]) -> dict[str, ChiSquareSummary]:
    return {
        name: ChiSquareSummary(test=tests[name], ratio=tests[name].ratio, verdict=verdict)
        for name, verdict in verdicts(tests).items()
    }


def largest(values: dict[str, float]) -> tuple[str, float]:
    """Return the name that has the largest value, and that value."""
    return max(values.items(), key=lambda item: item[1])
