"""The noise of one series: how probable its values are, given the model's."""

from typing import NamedTuple

import numpy as np

from hpcva.action.families import family_of
from hpcva.arrays import Floats, Mask
from hpcva.problem.measurements import Measurement, Observations

_LEAST_SCALE = 1e-13  # of the series' peak, or of 1 where the scale has no unit
_LEAST_VALUE = 1e-7  # of a report, or of one count
_STEP = 1e-4  # of a difference quotient


class Reading(NamedTuple):
    """What the model gives for each row."""

    values: Floats
    formula: Floats | None = None


class Slopes(NamedTuple):
    """Of a cost for each row, by one quantity."""

    pull: Floats
    curvature: Floats


class Noise:
    def __init__(self, measurement: Measurement, rows: Observations) -> None:
        self.measurement, self.rows, self.family = measurement, rows, family_of(measurement)
        self._limits = np.flatnonzero(rows.side)
        size = 1.0 if self.family.positive else float(np.abs(rows.value).max(initial=0)) or 1.0
        self._least_scale = _LEAST_SCALE * size * (measurement.family != "poisson")
        self._least_value = _LEAST_VALUE * np.where(rows.value > 0, rows.value, 1)

    @property
    def moving(self) -> bool:
        """Whether its scale depends on the path."""
        of = self.measurement
        return bool(of.formula is not None or of.sigma_relative or of.sigma_count)

    def scale(self, reading: Reading) -> Floats:
        found = self.measurement.scale(reading.values, self.rows, reading.formula)
        return np.maximum(found, self._least_scale)

    def nll(self, reading: Reading) -> Floats:
        """Minus the logarithm of each row's density, or of its chance if it is a limit."""
        scale = self.scale(reading)
        return self.peak(scale) + self.loss(reading.values, scale)

    def ruled_out(self, values: Floats, near: bool = False) -> Mask:
        """The rows whose reports cannot be had, or are `near` that. `nll` is finite even so."""
        seen = (self.rows.value > 0) & (self.rows.side == 0) | (self.rows.side > 0)
        return seen & (values <= self._least_value * near) & self.family.positive

    def peak(self, scale: Floats) -> Floats:
        return np.where(self.rows.side, 0, self.family.peak(self.rows.value, scale))

    @property
    def lowest_peak(self) -> Floats | float:
        return (
            0.0 if self.family.discrete else self.peak(np.full(len(self.rows), self._least_scale))
        )

    def loss(self, values: Floats, scale: Floats) -> Floats:
        values, rows, at = self._allowed(values)[0], self.rows, self._limits
        found = self.family.loss(rows.value, values, scale)
        if len(at):
            found[at] = -self.family.log_tail(rows.value[at], values[at], scale[at], rows.side[at])
        return found

    def information(self, reading: Reading) -> Floats:
        """About each value, were it no limit."""
        return self._expected(self._allowed(reading.values)[0], self.scale(reading))

    def _expected(self, values: Floats, scale: Floats) -> Floats:
        """A count of mean near zero says no more than if the series expected one in all."""
        return self.family.information(values + self.family.discrete / len(values), scale)

    def slopes(self, values: Floats, scale: Floats) -> Slopes:
        """Of the loss by the values. The curvature is the expected one, except at a limit."""
        allowed, slope = self._allowed(values)
        pull = slope * self.family.pull(self.rows.value, allowed, scale)
        curvature = self._expected(allowed, scale)
        if len(self._limits):
            step = 10 * _STEP * curvature**-0.5
            step = np.minimum(step, allowed / 10) if self.family.positive else step
            below, here, above = (self.loss(values + k * step, scale) for k in (-1, 0, 1))
            bent = np.clip((below - 2 * here + above) / step**2, 0, curvature)
            pull = np.where(self.rows.side, (above - below) / (2 * step), pull)
            curvature = np.where(self.rows.side, bent, curvature)
        return Slopes(pull, curvature)

    def link(self, values: Floats) -> tuple[Floats, Floats]:
        """The values on the scale on which the loss is nearest to a parabola, and its slopes."""
        if self.family.discrete:
            root = np.sqrt(np.maximum(values, 0) + 1 / len(values))
            return 2 * root + np.minimum(values, 0) / root, 1 / root
        if self.family.positive:
            allowed, slope = self._allowed(values)
            return np.log(allowed), slope / allowed
        return values, np.ones(len(values))

    def scale_slopes(self, values: Floats, scale: Floats) -> Slopes:
        """Of `nll` by the logarithm of the scale."""
        below, above = (
            self.peak(other) + self.loss(values, other)
            for other in (scale * np.exp(-_STEP), scale * np.exp(_STEP))
        )
        pull = (above - below) / (2 * _STEP)
        expected = self.family.scale_information(self._allowed(values)[0], scale)
        return Slopes(pull, np.where(self.rows.side, pull**2, expected))

    def scale_gradient(self, reading: Reading) -> list[Floats]:
        """Of the scale's logarithm, by each part of the reading."""
        found = []
        for name, part in zip(reading._fields, reading, strict=True):
            if part is not None:
                step = _STEP * np.abs(part) + 1e-300
                below, above = (
                    self.scale(reading._replace(**{name: part + k * step})) for k in (-1, 1)
                )
                found.append(np.log(above / below) / (2 * step))
        return found

    def residuals(self, reading: Reading) -> Floats:
        """Each row's place in its distribution, as a standard normal deviate.

        A count or a limit stands for a range of places, and takes one of them by a fixed seed.
        """
        from scipy.special import ndtri_exp

        rows, scale, values = self.rows, self.scale(reading), self._allowed(reading.values)[0]
        below, above = (self.family.log_tail(rows.value, values, scale, side) for side in (-1, 1))
        own = np.where(self.family.discrete | (rows.side != 0), -self.nll(reading), -np.inf)
        if len(self._limits):
            with np.errstate(divide="ignore"):
                rest = np.log(-np.expm1(np.minimum(own, 0)))
            below = np.select([rows.side < 0, rows.side > 0], [-np.inf, rest], below)
            above = np.select([rows.side > 0, rows.side < 0], [-np.inf, rest], above)
        share = np.random.default_rng(0).uniform(1e-9, 1 - 1e-9, len(rows))
        below = np.logaddexp(below, own + np.log(share))
        above = np.logaddexp(above, own + np.log1p(-share))
        return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))

    def _allowed(self, values: Floats) -> tuple[Floats, Floats | float]:
        """Values that must be positive, bent so that they stay so; and the slope of that.

        The loss then rises the further a path strays below zero.
        """
        least = self._least_value
        if not self.family.positive or (values >= least).all():
            return values, 1.0
        share = np.minimum(values / least, 1)
        mirrored = (self.rows.value <= 0) & self.family.discrete & (self.rows.side == 0)
        bent = np.where(mirrored, (share**2 + 1) / 2, 1 / (2 - share))
        return np.where(share < 1, least * bent, values), np.where(mirrored, share, bent**2)
