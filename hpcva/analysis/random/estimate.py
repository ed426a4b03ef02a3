"""A finished fit of a random model, and all that summaries and figures say of its paths."""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats
from hpcva.inference.determined import DETERMINED
from hpcva.inference.extended_vector import ExtendedVector
from hpcva.inference.identifiability import Information
from hpcva.inference.intervals import Band
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.inference.random.gaussian_bias import gaussian_bias
from hpcva.inference.random.memories import register_biases
from hpcva.inference.random.residuals import Residuals
from hpcva.inference.random.smoothing import MOST_VALUES, Smoothed, residuals_at_estimate, smooth
from hpcva.libraries.blas import dense_algebra
from hpcva.posterior.filters.posterior import FilteredPosterior
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.simulate.random.parameters import Parameters
from hpcva.solvers.protocol import Tick, no_tick
from hpcva.store.random import StoredFit

_STREAM = 2**41  # sets the smoothing's random numbers apart from the fit's
_TOUCHED = 0.2  # of a range: an SD clearly below the 0.29 of a walk that only its bounds hold


class RandomResults:
    """The results of a problem's fit. Each is found when it is first used.

    The paths that are drawn hold about `most_values` numbers in all.
    """

    def __init__(
        self,
        problem: Problem,
        fit: RandomFit,
        tick: Tick = no_tick,
        most_values: float = MOST_VALUES,
    ) -> None:
        self.fit = fit
        self.problem = problem
        self.parameters = Parameters(problem)
        self._tick = tick
        self._most_values = most_values

    @cached_property
    def posterior(self) -> FilteredPosterior:
        return FilteredPosterior(self.problem, self.fit.cuts)

    @cached_property
    def values(self) -> dict[str, float]:
        """The estimate of each free parameter, in its own units."""
        return {label: float(value) for label, value in self.by_label(self.fit.estimate).items()}

    @cached_property
    def draws(self) -> dict[str, Floats]:
        """The draws of each free parameter, in its own units."""
        return self.by_label(self.fit.draws)

    def by_label(self, points: Floats) -> dict[str, Floats]:
        """Return some points (..., k) as each parameter's values, which keep to its bounds."""
        columns = np.moveaxis(self.parameters.values(points), -1, 0)
        return {
            parameter.label: column.clip(*parameter.bounds)
            for parameter, column in zip(self.parameters, columns, strict=True)
        }

    @cached_property
    def smoothed(self) -> Smoothed:
        """The posterior of the path."""
        with dense_algebra(), np.errstate(all="ignore"):
            return smooth(self.posterior, self.fit, self._random(), self._tick, self._most_values)

    @cached_property
    def residuals(self) -> Residuals:
        """What one pass of the filter finds at the estimate."""
        with dense_algebra(), np.errstate(all="ignore"):
            return residuals_at_estimate(self.posterior, self.fit, self._random(), self._tick)

    @cached_property
    def memory_biases(self) -> dict[str, float]:
        """How many SDs the approximation of the delays moves each unknown and initial value."""
        with dense_algebra(), np.errstate(all="ignore"):
            return register_biases(self.problem, self.fit)

    @cached_property
    def gaussian_bias(self) -> float | None:
        """By how many SDs the estimate may be off, if particles could not check its likelihood."""
        if self.fit.method is not LikelihoodMethod.UNCHECKED:
            return None
        with dense_algebra(), np.errstate(all="ignore"):
            return gaussian_bias(self.posterior, self.fit, self._random(), self._tick)

    def _random(self) -> np.random.Generator:
        """Return the same stream each time, so that a store always has the same summary."""
        return np.random.default_rng([self.problem.ladder.seed, _STREAM])

    @cached_property
    def truths(self) -> dict[str, Floats]:
        """A twin's true states, time-varying unknowns and definitions, which only a store has."""
        return {}

    @property
    def bands(self) -> dict[str, Band]:
        """The band of every state, time-varying unknown and definition, at all points."""
        return self.smoothed.bands

    @cached_property
    def information(self) -> dict[str, Information]:
        """The points at which the data narrow each time-varying unknown within its bounds."""
        information = {}
        for unknown in self.problem.varying:
            searched = np.log if unknown.log else np.asarray
            sds = searched(self.smoothed.paths[unknown.name]).std(axis=0)
            shares = sds / (np.ptp(searched(unknown.bounds)) or 1)
            information[unknown.name] = Information(shares <= DETERMINED, shares <= _TOUCHED)
        return information

    @cached_property
    def fitted(self) -> dict[str, tuple[Observations, Floats]]:
        """The rows of each measurement, and the mean of the model's levels for them."""
        rows = self.problem.observations
        levels = self.smoothed.reports.mean(axis=0)
        return {
            measurement.name: (rows.of_series(series), levels[rows.series == series])
            for series, measurement in enumerate(self.problem.measurements)
        }


class RandomEstimate(RandomResults):
    """The results of the fit in a store."""

    def __init__(self, stored: StoredFit, most_values: float = MOST_VALUES) -> None:
        super().__init__(stored.problem, stored.require_fit(), most_values=most_values)
        self.stored = stored

    @cached_property
    def truths(self) -> dict[str, Floats]:
        """A twin's true states, time-varying unknowns and definitions. Measured data have none."""
        truth = self.stored.truth
        return {} if truth is None else ExtendedVector(self.stored.layout).quantities(truth)
