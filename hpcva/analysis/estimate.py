"""The best path of a stored anneal, and all that summaries and figures say of it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcva.analysis.modes import LowestMode
from hpcva.analysis.plateau import plateau_start
from hpcva.analysis.sample import StoredSample
from hpcva.analysis.stored_draws import current_sample
from hpcva.arrays import Floats
from hpcva.errors import InputError
from hpcva.inference.bands.importance import importance_bands
from hpcva.inference.bands.limits import BandLimits
from hpcva.inference.checks.obstacles import unbounded_steps
from hpcva.inference.identifiability import Information, informed_times
from hpcva.inference.intervals import Band
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import Probe


class Estimate(LowestMode):
    """The lowest mode of a store, with its results. Each is found when it is first used."""

    @cached_property
    def plateau(self) -> int | None:
        """The β from which the lowest action among the paths is level, if it is."""
        betas = self.paths.betas[: self.rung.index + 1]
        precisions = np.array([self.problem.ladder.model_precision(beta) for beta in betas])
        contending = ~np.isnan(self.paths.contenders(self.rung.index))
        lowest = np.nanmin(self.paths.scalars["action"][contending, : len(betas)], axis=0)
        climbed = precisions <= self.rung.model_precision  # the rungs after its end say nothing
        start = plateau_start(lowest[climbed], precisions[climbed], self.rung.finished)
        return None if start is None else betas[start]

    @cached_property
    def sample(self) -> StoredSample | None:
        """The stored draws, if there are any that describe this estimate's posterior."""
        return current_sample(self)

    @cached_property
    def bands(self) -> dict[str, Band]:
        """The band of every state, time-varying unknown and definition, at all points."""
        shown = self.problem.shown
        if self.sample is None:
            return shown(importance_bands(self.problem, self.rung, self.laplace))
        limits = BandLimits(self.laplace)
        return {name: limits.trim(name, band) for name, band in shown(self.sample.bands()).items()}

    @cached_property
    def unbounded_steps(self) -> Floats:
        """How many SDs each unknown (n,) would move if no bound held it."""
        return unbounded_steps(self.laplace)

    @cached_property
    def information(self) -> dict[str, Information]:
        """The points at which the data inform each time-varying unknown."""
        return informed_times(self.laplace)

    @cached_property
    def truths(self) -> dict[str, Floats]:
        """A twin's true states, time-varying unknowns and definitions. Measured data have none."""
        return {} if self.paths.truth is None else self.laplace.quantities(self.paths.truth)

    @cached_property
    def fitted(self) -> dict[str, tuple[Observations, Floats]]:
        """The rows of each measurement, and the model's values for them."""
        posterior = self.laplace.posterior
        fitted = {}
        for series, likelihood in enumerate(posterior.likelihoods):
            values = posterior.reading(series, self.rung.z).values
            fitted[likelihood.measurement.name] = likelihood.rows, values
        return fitted

    def sigmas(self, series: int) -> Floats:
        """Return the size of the error bar of each of a series' rows."""
        posterior = self.laplace.posterior
        return posterior.likelihoods[series].reported_sd(posterior.reading(series, self.rung.z))

    def report(self, series: int, rows: Observations) -> Floats:
        """Return the model's values for a series at the times of any rows, fitted or not."""
        measurement = self.problem.measurements[series]
        with np.errstate(all="ignore"):
            return Probe.reporting(measurement, self.laplace.layout, rows).values(self.rung.z)

    def problem_to_draw_from(self, solver: str) -> Problem:
        """Return the problem for draws of the posterior, whose minimisations are by a solver."""
        self.require_refined()
        return replace(self.problem, ladder=replace(self.problem.ladder, solver=solver), guess=None)

    def require_refined(self) -> None:
        """Raise an error if this still minimises the Gaussian surrogate, and not the posterior."""
        if not (self.problem.is_least_squares or self.rung.refined):
            raise InputError(
                f"{self.paths.store.path}: no path has ended yet. Run its input again to resume."
            )
