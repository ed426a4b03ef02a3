"""The likelihood of one series: how probable its reports are, given the model's values for them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.problem.families import Family
from hpcva.problem.measurements import Measurement, Observations

LEAST_SCALE = 1e-13  # of the series' peak, or of 1 if the scale has no unit: all below is rounding
LEAST_VALUE = 1e-7  # of a report or of one count, below which a positive value is bent
_STEP = 1e-4  # relative, of a central difference: about the cube root of the rounding, with room
_LIMIT_STEP = 1e-3  # SDs, of a second difference, which needs a longer step than a first


class Reading(NamedTuple):
    """What the model gives for each row: its value, and that of any formula for its scale."""

    values: Floats
    formula: Floats | None = None

    @property
    def parts(self) -> list[Floats]:
        """The fields that it has."""
        return [part for part in self if part is not None]


class Parabola(NamedTuple):
    """The derivatives of each row's cost by one quantity."""

    gradient: Floats
    curvature: Floats


class Likelihood:
    """The density of a series' reports under its family of noise.

    A row that is a limit of detection counts by the chance of its tail, as in Tobin (1958). A
    series that is fitted by least squares has its family's surrogate, with sigmas from the data.

    Correlated errors are a first-order autoregression in continuous time (Jones and Boadi-Boateng,
    1991). If the previous report was e sigmas off, and the two have the correlation φ, a report has
    its centre moved by φ e of its own sigmas, and its variance multiplied by 1 − φ².
    """

    def __init__(self, measurement: Measurement, rows: Observations) -> None:
        self.measurement = measurement
        self.rows = rows
        self.family: Family = measurement.family.with_trials(rows.trials)
        self._sides = rows.side
        if measurement.is_least_squares:
            self.family = measurement.family.surrogate
            self._sides = np.zeros(len(rows))
        self._limits = np.flatnonzero(self._sides)
        self._one_sided = (self._sides != 0) | self.family.floored & (rows.value == 0)
        self._least_value = LEAST_VALUE * np.where(rows.value > 0, rows.value, 1)

    @cached_property
    def sigmas(self) -> Floats:
        """The SD of each row, as far as the data alone show it."""
        return self.measurement.sigmas(self.rows)

    @property
    def scale_follows_path(self) -> bool:
        """Whether the scale depends on the model's values or on any unknown."""
        measurement = self.measurement
        follows_level = measurement.sigma_relative or measurement.sigma_count
        return bool(measurement.formula is not None or follows_level)

    @property
    def is_correlated(self) -> bool:
        """Whether each row's density depends on the row before."""
        return bool(self.measurement.correlation_time) and not self.measurement.is_least_squares

    def scale(self, reading: Reading) -> Floats:
        """Return the family's sigma or dispersion for each row."""
        if self.measurement.is_least_squares:
            return self.sigmas
        scale = self._marginal_scale(reading)
        if self.is_correlated:
            return scale * np.sqrt(1 - self._correlations**2)
        return scale

    def centres(self, reading: Reading) -> Floats:
        """Return the family's m for each row, which is its value unless errors are correlated."""
        if not self.is_correlated:
            return reading.values
        return self.family.with_error(reading.values, self._expected_errors(reading))

    def centre_gradient(self, reading: Reading) -> list[Floats]:
        """Return the derivative of each row's centre by its value.

        If errors are correlated, return those by each part of its reading, and then by each part of
        the previous row's.
        """
        if not self.is_correlated:
            return [np.ones(len(self.rows))]
        previous = self._previous
        expected = self._expected_errors(reading)
        by_log_scale = self.log_scale_gradient(reading)
        own = [expected * slope for slope in by_log_scale]
        earlier = [-expected * slope[previous] for slope in by_log_scale]
        earlier[0] -= self._carried(reading) * self.link(reading.values)[1][previous]
        by_error = self.centres(reading) if self.family.logarithmic else 1.0
        gradient = [by_error * slope for slope in (*own, *earlier)]
        gradient[0] += np.exp(expected) if self.family.logarithmic else 1.0
        return gradient

    def nll(self, reading: Reading) -> Floats:
        """Return minus the logarithm of each row's density, which is finite even if `ruled_out`."""
        scale = self.scale(reading)
        return self.saturated_nll(scale) + self.half_deviance(self.centres(reading), scale)

    def total_nll(self, reading: Reading) -> float:
        """Return the sum of `nll`, or infinity if the model rules out any report."""
        if self.ruled_out(reading.values).any():
            return np.inf
        with np.errstate(all="ignore"):
            return float(self.nll(reading).sum())

    def ruled_out(self, values: Floats, nearly: bool = False) -> Mask:
        """Return the rows whose reports cannot arise from these values, or `nearly` cannot."""
        positive_report = (self.rows.value > 0) & (self._sides == 0) | (self._sides > 0)
        least = self._least_value if nearly else 0
        too_low = positive_report & (values <= least) & self.family.positive
        if not self.family.has_trials:
            return too_low
        failures = (self.rows.value < self.rows.trials) & (self._sides == 0)
        highest = self.rows.trials * (1 - LEAST_VALUE if nearly else 1)
        return too_low | failures & (values >= highest)

    def saturated_nll(self, scale: Floats) -> Floats:
        """Return the part of `nll` that the model's values do not enter. A limit has none."""
        return np.where(self._sides, 0, self.family.saturated_nll(self.rows.value, scale))

    @cached_property
    def least_saturated_nll(self) -> Floats | float:
        """A lower bound on `saturated_nll`, whatever the scale."""
        if self.family.whole:
            return 0.0
        return self.saturated_nll(np.full(len(self.rows), self._least_scale))

    def half_deviance(self, values: Floats, scale: Floats) -> Floats:
        """Return the rest of `nll`, which is never negative."""
        values = self._kept_positive(values)[0]
        reports = self.rows.value
        deviance = self.family.half_deviance(reports, values, scale)
        if len(at := self._limits):
            family = self.family.with_trials(self.rows.trials[at])
            deviance[at] = -family.log_tail(reports[at], values[at], scale[at], self._sides[at])
        return deviance

    def information(self, reading: Reading) -> Floats:
        """Return the Fisher information about each value, were its row no limit."""
        return self._information(self._kept_positive(self.centres(reading))[0], self.scale(reading))

    def reported_sd(self, reading: Reading) -> Floats:
        """Return the size of each row's error bar."""
        scale = self.sigmas if self.measurement.is_least_squares else self._marginal_scale(reading)
        return self.family.reported_sd(self._shifted(self._kept_positive(reading.values)[0]), scale)

    def by_value(self, values: Floats, scale: Floats) -> Parabola:
        """Return the derivatives of `nll` by the model's values.

        The curvature is the expected one, as in Fisher's scoring. At a limit, and at a zero that
        stands for all lower values, it is the observed one, which is found by differences.
        """
        positive, slope = self._kept_positive(values)
        gradient = slope * self.family.gradient(self.rows.value, positive, scale)
        curvature = self._information(positive, scale)
        if not self._one_sided.any():
            return Parabola(gradient, curvature)
        step = _LIMIT_STEP * curvature**-0.5
        if self.family.positive:
            step = np.minimum(step, positive / 10)
        below, here, above = (self.half_deviance(values + k * step, scale) for k in (-1, 0, 1))
        observed = np.clip((below - 2 * here + above) / step**2, 0, curvature)
        return Parabola(
            np.where(self._sides, (above - below) / (2 * step), gradient),
            np.where(self._one_sided, observed, curvature),
        )

    def by_log_scale(self, values: Floats, scale: Floats) -> Parabola:
        """Return the derivatives of `nll` by the logarithm of the scale.

        The curvature is the expected one, or at a limit the square of the gradient.
        """
        below, above = (
            self.saturated_nll(other) + self.half_deviance(values, other)
            for other in (scale * np.exp(-_STEP), scale * np.exp(_STEP))
        )
        gradient = (above - below) / (2 * _STEP)
        expected = self.family.scale_information(self._kept_positive(values)[0], scale)
        return Parabola(gradient, np.where(self._one_sided, gradient**2, expected))

    def log_scale_gradient(self, reading: Reading) -> list[Floats]:
        """Return the derivative of the scale's logarithm by each part of the reading."""
        derivatives = []
        for name, part in zip(reading._fields, reading.parts, strict=False):
            step = _STEP * np.abs(part) + 1e-300
            below = self.scale(reading._replace(**{name: part - step}))
            above = self.scale(reading._replace(**{name: part + step}))
            derivatives.append(np.log(above / below) / (2 * step))
        return derivatives

    def link(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the values on the variance-stabilising scale, and the derivative of that.

        There the deviance is nearest to a parabola. It is the arcsine of the root for successes in
        trials, the square root for other counts, and the logarithm for other positive values.
        """
        if self.family.has_trials:
            trials = self.rows.trials
            inside = values.clip(0, trials)
            chance = self._shifted(inside) / trials
            slope = 0.5 / np.sqrt(chance * (1 - chance)) / (trials + 2 / len(values))
            return np.arcsin(np.sqrt(chance)) + (values - inside) * slope, slope
        if self.family.discrete:
            root = np.sqrt(self._shifted(np.maximum(values, 0)))
            return 2 * root + np.minimum(values, 0) / root, 1 / root
        if self.family.positive:
            positive, bend = self._kept_positive(values)
            return np.log(positive), bend / positive
        return values, np.ones(len(values))

    def residuals(self, reading: Reading, seed: int) -> Floats:
        """Return the randomised quantile residuals (Dunn and Smyth, 1996).

        Each is a report's place in its distribution, as a standard normal deviate. A count or a
        limit stands for a range of places, and takes one of them by the `seed`. Each series needs
        its own, or the zeros of them all would have the same residuals.
        """
        rows = self.rows
        scale = self.scale(reading)
        if self.measurement.is_least_squares:
            return (rows.value - reading.values) / scale
        from scipy.special import ndtri_exp  # slow to import

        values = self._kept_positive(self.centres(reading))[0]
        below = self.family.log_tail(rows.value, values, scale, -1)
        above = self.family.log_tail(rows.value, values, scale, 1)
        log_mass = np.where(self.family.whole | (rows.side != 0), -self.nll(reading), -np.inf)
        if len(self._limits):
            with np.errstate(divide="ignore"):
                rest = np.log(-np.expm1(np.minimum(log_mass, 0)))
            below = np.select([rows.side < 0, rows.side > 0], [-np.inf, rest], below)
            above = np.select([rows.side > 0, rows.side < 0], [-np.inf, rest], above)
        share = np.random.default_rng(seed).uniform(1e-9, 1 - 1e-9, len(rows))
        below = np.logaddexp(below, log_mass + np.log(share))
        above = np.logaddexp(above, log_mass + np.log1p(-share))
        return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))

    @cached_property
    def _least_scale(self) -> float:
        if self.measurement.scale_key not in self.family.keys:
            return 0.0
        if self.family.positive:
            return LEAST_SCALE
        return LEAST_SCALE * (float(np.abs(self.rows.value).max(initial=0)) or 1.0)

    @cached_property
    def _correlations(self) -> Floats:
        return self.measurement.correlations(self.rows.gaps)

    @cached_property
    def _previous(self) -> Indices:
        return self.rows.previous

    def _marginal_scale(self, reading: Reading) -> Floats:
        """Return the scale of each row, were the others not known."""
        scale = self.measurement.scale(reading.values, self.rows, reading.formula)
        return np.maximum(scale, self._least_scale)

    def _carried(self, reading: Reading) -> Floats:
        """Return the factor by which the previous row's error carries on into each row's."""
        sigmas = self._marginal_scale(reading)
        return self._correlations * sigmas / sigmas[self._previous]

    def _expected_errors(self, reading: Reading) -> Floats:
        """Return the mean of each row's error, given that of the previous row."""
        errors = self.family.error(self.rows.value, self._kept_positive(reading.values)[0])
        return self._carried(reading) * errors[self._previous]

    def _information(self, values: Floats, scale: Floats) -> Floats:
        return self.family.information(self._shifted(values), scale)

    def _shifted(self, values: Floats) -> Floats:
        """A count whose mean is near zero says no more than if the series expected one in all."""
        return self.family.with_pseudocount(values, 1 / len(values))

    def _kept_positive(self, values: Floats) -> tuple[Floats, Floats | float]:
        """Return values that must be positive, bent so that they stay so, and the slope of that.

        The deviance then rises the further a path strays below zero. Where the report is a count
        of zero, that takes a bend which turns back up.
        """
        least = self._least_value
        if not self.family.positive or (values >= least).all():
            return values, 1.0
        share = np.minimum(values / least, 1)
        turns_up = (self.rows.value <= 0) & self.family.discrete & (self._sides == 0)
        bent = np.where(turns_up, (share**2 + 1) / 2, 1 / (2 - share))
        return np.where(share < 1, least * bent, values), np.where(turns_up, share, bent**2)
