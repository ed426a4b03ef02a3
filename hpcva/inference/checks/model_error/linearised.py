"""A fit as a linear model, in which the data's noise is standard normal if the equations are exact.

The rows are those of the posterior's own linearisation. So unknowns and free initial values are
projected out, and whatever has a penalty is integrated out with it.
"""

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Rows, scaled_rows, stacked_rows
from hpcva.inference.checks.goodness_of_fit import OUTLIER
from hpcva.inference.checks.model_error.adjoint_projection import AdjointProjection
from hpcva.inference.checks.model_error.projection import Projection
from hpcva.inference.checks.obstacles import FIRMER
from hpcva.inference.checks.residual_patterns import NOISELESS, unevenness
from hpcva.inference.laplace import Laplace
from hpcva.posterior.defects import forcing_shares
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.term import TermKind
from hpcva.problem.model import names_in

_LEVELS = 3  # an uneven series' noise is averaged over a third of its values, as when it is found
_VANISHING = 1e-6  # the factor that takes an estimated scale as good as to zero


class _Series(NamedTuple):
    """One series in units of its noise, which is widened if the residuals exceed it.

    Attributes:
        rows: The Jacobian of its values.
        residuals: The fit less the data, as normal deviates.
        floors: The share of each row's variance that is certain, and not estimated.
    """

    rows: Rows
    residuals: Floats
    floors: Floats


class LinearisedFit:
    """The linear model about a fit, given the defects that the true solution leaves in its steps.

    An array of targets or residuals has a row for each of the posterior's, with the data's first.

    Attributes:
        projection: Turns targets into residuals.
        misfit: The residuals from which the fit would set out, were its equations exact.
        floors: The share of each measured value's variance that is certain, and not estimated.
        steps: The first and the last node (B, 2) of each block of the model's term.
    """

    def __init__(self, laplace: Laplace, true_defects: Floats) -> None:
        at = laplace.at
        self.layout = laplace.layout
        series = [_series(laplace, index) for index in range(len(laplace.problem.measurements))]
        self.floors = np.concatenate([part.floors for part in series])
        rows = [part.rows for part in series]
        misfits = [part.residuals for part in series]
        residuals = [at.residuals[len(series)] - true_defects, *at.residuals[len(series) + 1 :]]
        for index, values in enumerate(residuals, len(series)):
            term = at.terms[index]
            firmer = FIRMER if term.kind is TermKind.MODEL else 1
            rows.append(firmer * at.rows([term]))
            misfits.append(firmer * np.sqrt(at.weights[index]) * values.ravel())
        self.misfit = np.concatenate(misfits)
        jacobian = stacked_rows(rows, self.layout.size)
        if not (np.isfinite(jacobian.data).all() and np.isfinite(self.misfit).all()):
            raise FloatingPointError("the fit's slopes are not finite")
        self.projection: Projection | AdjointProjection
        if laplace.problem.is_local:
            of_model = [term.kind is TermKind.MODEL for term in at.terms]
            mask = np.repeat(of_model, list(map(len, misfits)))
            self.projection = AdjointProjection(laplace.posterior.terms.whole, jacobian, mask)
        else:
            self.projection = Projection(self.layout, jacobian)
        self.steps = self._steps(len(true_defects))
        self._forcing = FIRMER * np.sqrt(laplace.model_precision) * self._weights_of_kicks()

    @property
    def points(self) -> Indices:
        """The rows of the measured values that the projection takes."""
        return np.flatnonzero(self.projection.kept[: len(self.floors)])

    def residuals_of_data(self, changes: Floats) -> Floats:
        """Return the residuals (rows, k) that k changes of the measured values would leave."""
        targets = np.zeros((len(self.misfit), changes.shape[1]))
        targets[self.points] = changes
        return self.projection.residuals(targets)

    def residuals_of_kicks(self, kicks: Floats) -> Floats:
        """Return those that k sets of kicks (B, d, k) of the states in each step would leave."""
        return self.projection.residuals(self._forcing @ kicks.reshape(-1, kicks.shape[2]))

    def by_kicks(self, slopes: Floats) -> Floats:
        """Return k quantities' slopes (B, d, k) by such kicks, given those by the targets."""
        shape = len(self.steps), len(self.layout.problem.model.states), slopes.shape[1]
        return (self._forcing.T @ slopes).reshape(shape)

    def _steps(self, blocks: int) -> Indices:
        ends = self.layout.nodes.step_ends
        stride = len(ends) // blocks
        return np.column_stack([ends[::stride] - 1, ends[stride - 1 :: stride]])

    def _weights_of_kicks(self) -> Any:
        """Return the sparse matrix (rows, B d) from kicks of the states to the defects."""
        from scipy import sparse  # slow to import

        layout = self.layout
        weights = layout.weights[layout.nodes.group[self.steps[:, 0]]]
        entries = weights[:, None] * np.array(forcing_shares(layout.problem))[:, None]
        kicks = np.arange(weights.size).reshape(len(weights), 1, -1)
        columns = np.broadcast_to(kicks, entries.shape).ravel()
        rows = len(self.floors) + np.arange(entries.size)
        shape = len(self.misfit), weights.size
        return sparse.csr_array((entries.ravel(), (rows, columns)), shape)


def _series(laplace: Laplace, index: int) -> _Series:
    """Return a series, with noise no smaller than its residuals or than the solver's own errors."""
    likelihood = laplace.posterior.likelihoods[index]
    reading = laplace.posterior.reading(index, laplace.z)
    values = likelihood.rows.value
    term = laplace.at.terms[index]
    rows = laplace.at.rows([term])[:: len(term.blocks.outputs)]
    if not len(values):
        return _Series(rows, values, values)
    residuals = _deviates(laplace, index, reading)
    sds = likelihood.reported_sd(reading)
    least = (NOISELESS * np.ptp(values)) ** 2 / np.mean(sds**2)
    floors = np.maximum(_certain_shares(laplace, likelihood, reading), least)
    shown = _shown_variances(residuals, np.abs(reading.values), laplace.leverages[index])
    variances = np.maximum(shown, floors)
    rows = scaled_rows(rows, np.broadcast_to(variances**-0.5, len(values)))
    return _Series(rows, residuals / np.sqrt(variances), floors / variances)


def _shown_variances(residuals: Floats, levels: Floats, leverages: Floats) -> Floats | float:
    """Return the variance that residuals show: at least 1, or if uneven that at like levels."""
    squares = np.square(residuals) * len(residuals) / max((1 - leverages).sum(), 1)
    if unevenness(residuals, levels) is None:
        return max(squares.mean(), 1)
    from scipy.ndimage import uniform_filter1d  # slow to import

    order = np.argsort(levels, kind="stable")
    return uniform_filter1d(squares[order], len(order) // _LEVELS)[order.argsort()]


def _deviates(laplace: Laplace, index: int, reading: Reading) -> Floats:
    """Return a series' quantile residuals, with any outliers that it expects drawn in.

    Each series has its own seed, since two of mostly zeros would otherwise seem to move together.
    """
    likelihood = laplace.posterior.likelihoods[index]
    seed = zlib.crc32(likelihood.rows.value.astype(np.float32).tobytes(), index)
    deviates = -likelihood.residuals(reading, seed)
    if likelihood.measurement.family.heavy_tailed:
        return deviates.clip(-OUTLIER, OUTLIER)
    return deviates


def _certain_shares(laplace: Laplace, likelihood: Likelihood, reading: Reading) -> Floats:
    """Return the share of each row's variance that would be left if its estimated scales were 0."""
    measurement = likelihood.measurement
    keys = set(measurement.estimated) - {"correlation_time"}
    vanishing: dict[str, Any] = {key: _VANISHING * getattr(measurement, key) for key in keys}
    quiet = Likelihood(replace(measurement, **vanishing), likelihood.rows)
    quiet_reading = reading
    unknowns = set(laplace.problem.model.static)
    if reading.formula is not None and unknowns & names_in([measurement.formula]):
        quiet_reading = reading._replace(formula=_VANISHING * reading.formula)
    return likelihood.information(reading) / quiet.information(quiet_reading)
