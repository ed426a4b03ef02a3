"""The misfit that a search from afar minimises: every series as if its noise were normal.

That is the likelihood itself for normal and lognormal noise, whose sigma may be a formula. For any
other it is near enough to begin a finish from. With m for the model's value of a report y, it is

    Σ ½ ((g(m) − g(y)) / σ)² + Σ log σ

The link g depends on the `DataWindow`, and the second sum is over the sigmas that are formulas.
A family with heavy tails has its surrogate's loss in place of the square.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.term import Term, TermKind, squared_term
from hpcva.problem.problem import Problem
from hpcva.search.tuning import CoarseTuning
from hpcva.simulate.layout import Layout
from hpcva.simulate.probe import Probe, formula_probe


class DataWindow(NamedTuple):
    """Which of the data are fitted, and on what scale.

    Attributes:
        share: The share of the rows, of which the earliest are taken.
        logarithmic: Whether a series that cannot be negative has the link asinh(m / σ). That is a
            logarithm beyond a sigma, so a miss by orders of magnitude still has a slope.
        exact: Whether lognormal noise has its own link, and a sigma follows its formula. Limits of
            detection are then left out.
        outliers: The sigmas c beyond which a report's pull fades, if it does. A residual r then
            costs Cauchy's ½ c² log(1 + r² / c²).
    """

    share: float = 1.0
    logarithmic: bool = False
    exact: bool = False
    outliers: float | None = None


ALL_DATA = DataWindow()
EXACT = DataWindow(exact=True)


class ResidualEvaluation(NamedTuple):
    """The misfit at the point z, as a `Point` for Levenberg-Marquardt.

    Attributes:
        costs: Each reading's part of the value.
        linked: Each reading, on the scale on which its cost is a parabola.
        link_derivatives: The derivatives of those by the readings.
        weights: The factors that turn changes in `linked` into changes in the residuals.
        readings_jacobian: A function that returns the readings' Jacobian.
        pull_back: One that multiplies some values by its transpose.
    """

    z: Floats
    value: float
    residuals: Floats
    costs: Floats
    linked: Floats
    link_derivatives: Floats
    weights: Floats
    readings_jacobian: Callable[[], Floats]
    pull_back: Callable[[Floats], Floats]

    def jacobian(self) -> Floats:
        return (self.weights * self.link_derivatives)[:, None] * self.readings_jacobian()

    def pulled_back(self, values: Floats) -> Floats:
        return self.pull_back(self.weights * self.link_derivatives * values)

    def change_to(self, other: Self) -> Floats:
        return self.weights * (other.linked - self.linked)


class Misfit:
    """Turns a posterior's readings into residuals.

    The readings are the model's values for the reports, then the sigmas that are formulas, and then
    the residuals of the other terms, which pass through unchanged.
    """

    def __init__(self, problem: Problem, tuning: CoarseTuning) -> None:
        rows = problem.observations
        self._rows = rows
        self._measurements = problem.measurements
        sigmas = []
        log_sigmas = []
        self._formula_series = []
        self._robust_losses = []
        for series, measurement in enumerate(problem.measurements):
            series_rows = rows.of_series(series)
            family = measurement.family
            sigmas.append(measurement.sigmas(series_rows))
            log_sigmas.append(measurement.scale(series_rows.levels, series_rows))
            if measurement.formula is not None and not family.whole:
                self._formula_series.append(series)
            if family.heavy_tailed:
                self._robust_losses.append(
                    (np.flatnonzero(rows.series == series), family.surrogate)
                )
        self.sigmas = np.concatenate(sigmas)
        self._log_sigmas = np.concatenate(log_sigmas)

        negative = rows.value < -tuning.negative_sigmas * self.sigmas
        self._is_positive = ~np.isin(rows.series, rows.series[negative])
        lognormal = [measurement.family.logarithmic for measurement in problem.measurements]
        self._is_lognormal = np.array(lognormal)[rows.series]
        self._has_formula = np.isin(rows.series, self._formula_series)
        self._reports = slice(len(rows))
        self._formulas = slice(len(rows), len(rows) + self._has_formula.sum())
        self._rows_by_window: dict[DataWindow, Mask] = {}

    @property
    def rows_read(self) -> Indices:
        """The row of the data to which each of the reports' and the formulas' readings belongs."""
        return np.r_[np.arange(len(self._rows)), np.flatnonzero(self._has_formula)]

    def readings(self, layout: Layout) -> list[Term]:
        """Return the terms whose residuals are the readings of the reports and the formulas."""
        probes = [
            Probe.reporting(measurement, layout, self._rows.of_series(series))
            for series, measurement in enumerate(self._measurements)
        ]
        probes += [
            formula_probe(self._measurements[series], layout, self._rows.of_series(series))
            for series in self._formula_series
        ]
        return [squared_term(TermKind.MEASUREMENT, probe, 0.0, 1.0) for probe in probes]

    def evaluate(
        self,
        at: Linearisation,
        window: DataWindow,
        readings_jacobian: Callable[[], Floats],
        pull_back: Callable[[Floats], Floats],
    ) -> ResidualEvaluation | None:
        """Return the misfit of the readings `at` a point, or None if it is not finite."""
        linked, link_derivatives, weights = self._link(at.flat, window)
        residuals = weights * linked
        costs = residuals**2 / 2
        for rows, loss in self._robust_losses:  # by iteratively reweighted least squares
            costs[rows] = loss.residual(residuals[rows]) ** 2 / 2
            root = np.sqrt(loss.weight(residuals[rows]))
            weights[rows] *= root
            residuals[rows] *= root
        if window.outliers:
            reports = self._reports
            excess = 2 * costs[reports] / window.outliers**2
            costs[reports] = window.outliers**2 / 2 * np.log1p(excess)
            weights[reports] /= np.sqrt(1 + excess)
            residuals[reports] /= np.sqrt(1 + excess)
        if window.exact:  # by Fisher's scoring: log σ has the gradient 1 − r² and the information 2
            counted = self._rows_in(window)[self._has_formula]
            squares = residuals[self._reports][self._has_formula] ** 2
            costs[self._formulas] = counted * linked[self._formulas]
            residuals[self._formulas] = counted * (1 - squares) / np.sqrt(2)
        value = float(costs.sum())
        if not np.isfinite(value):
            return None
        return ResidualEvaluation(
            z=at.z,
            value=value,
            residuals=residuals,
            costs=costs,
            linked=linked,
            link_derivatives=link_derivatives,
            weights=weights,
            readings_jacobian=readings_jacobian,
            pull_back=pull_back,
        )

    def link_weights(self, window: DataWindow) -> Floats:
        """Return each report's weights (2, rows): of its plain error, and of its error in asinh."""
        logarithmic = self._is_positive & window.logarithmic
        return np.where(self._rows_in(window), [~logarithmic / self.sigmas, logarithmic], 0.0)

    def value(self, at: Linearisation, window: DataWindow) -> float:
        """Return the misfit alone, which is infinite where it has no value."""
        misfit = self.evaluate(at, window, lambda: np.empty((0, 0)), lambda _: np.empty(0))
        return np.inf if misfit is None else misfit.value

    def _link(self, readings: Floats, window: DataWindow) -> tuple[Floats, Floats, Floats]:
        """Return the readings on their links' scales, the links' derivatives, and the weights."""
        reports = self._reports
        formulas = self._formulas
        counted = self._rows_in(window)
        linked = readings.copy()
        derivatives = np.ones(len(readings))
        weights = np.ones(len(readings))
        linked[reports], derivatives[reports], sigmas = self._errors(readings[reports], window)
        weights[formulas] = 0
        if window.exact:
            sigmas[self._has_formula] = np.abs(readings[formulas])
            linked[formulas] = np.log(sigmas[self._has_formula])
            derivatives[formulas] = 1 / readings[formulas]
            weights[formulas] = np.sqrt(2) * counted[self._has_formula]
        weights[reports] = counted / sigmas
        return linked, derivatives, weights

    def _errors(self, values: Floats, window: DataWindow) -> tuple[Floats, Floats, Floats]:
        """Return g(m) − g(y) for each report, the derivative g′(m), and the sigma on that scale."""
        data = self._rows.value
        errors = values - data
        derivatives = np.ones(len(values))
        sigmas = self.sigmas.copy()
        if window.logarithmic:
            rows = self._is_positive
            unit = self.sigmas[rows]
            errors[rows] = np.arcsinh(values[rows] / unit) - np.arcsinh(data[rows] / unit)
            derivatives[rows] = 1 / np.hypot(unit, values[rows])
            sigmas[rows] = 1
        elif window.exact and self._is_lognormal.any():
            rows = self._is_lognormal
            errors[rows] = np.log(values[rows] / data[rows])
            derivatives[rows] = 1 / values[rows]
            sigmas[rows] = self._log_sigmas[rows]
        return errors, derivatives, sigmas

    def _rows_in(self, window: DataWindow) -> Mask:
        if window not in self._rows_by_window:
            times = self._rows.time
            counted = times <= np.quantile(times, window.share, method="higher")
            if window.exact:
                counted &= self._rows.side == 0
            self._rows_by_window[window] = counted
        return self._rows_by_window[window]
