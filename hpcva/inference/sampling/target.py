"""The density that the exact samplers aim at: the posterior in its shooting form."""

from functools import cached_property

import numpy as np

from hpcva.arrays import Floats, Indices, Mask
from hpcva.posterior.bounds import only_bounds_hold
from hpcva.posterior.evaluation import Evaluation
from hpcva.posterior.path_priors import StackedPenalties, of_valued_paths
from hpcva.posterior.shooting import Shooting
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung
from hpcva.search.shooting import fits_quickly
from hpcva.simulate.simulator import Accuracy

_MOST_DIMENSIONS = 40  # beyond which the weights of any affordable mixture are too uneven
_USUAL_STEPS = (50, 500)  # from one node to the next, that a run of the estimate may need
_RUNAWAY = 20  # times as many steps, after which a run is given up


class ShootingTarget:
    """The posterior of a *point*: the unknowns that decide a run, and then log θ.

    Attributes:
        posterior: The posterior in the shooting form, at the problem's own variances.
        places: Where a point's unknowns lie in the vector.
        lower: The lower bounds of a point.
        upper: Its upper bounds.
        ranges: A finite range for each of its entries.
    """

    def __init__(self, problem: Problem, estimate: Floats) -> None:
        self.posterior = Shooting.of(problem)
        self._estimate = estimate
        layout = self.posterior.layout
        self.places = layout.deciding
        log_lows, log_highs = np.log(problem.variance_limits)
        self.lower = np.r_[layout.lower[self.places], log_lows]
        self.upper = np.r_[layout.upper[self.places], log_highs]
        self.ranges = np.r_[layout.range[self.places], log_highs - log_lows]

    @property
    def feasible(self) -> bool:
        """Whether runs are quick enough, and points short enough, for importance sampling."""
        return fits_quickly(self.posterior.layout) and 0 < len(self.ranges) <= _MOST_DIMENSIONS

    @property
    def reported(self) -> Indices:
        """The entries of a point that a summary reports: the static unknowns, and log θ."""
        static = np.flatnonzero(np.isin(self.places, self.posterior.layout.static))
        return np.r_[static, len(self.places) : len(self.ranges)]

    def vector(self, point: Floats) -> Floats:
        """Return a vector that has a point's unknowns, but is not yet their run."""
        z = self._estimate.copy()
        z[self.places] = point[: len(self.places)]
        return z

    def point(self, rung: Rung) -> Floats:
        return np.r_[rung.z[self.places], np.log(rung.variances)].clip(self.lower, self.upper)

    def variances(self, points: Floats) -> Floats:
        """Return θ at one point or at several."""
        return np.exp(points[..., len(self.places) :])

    def within_bounds(self, points: Floats) -> Mask:
        return ((self.lower <= points) & (points <= self.upper)).all(axis=-1)

    def posterior_at(self, point: Floats) -> Shooting:
        """Return the posterior at a point's variances."""
        return self.posterior.with_variances(self.variances(point))

    def run(self, point: Floats) -> tuple[float, Floats]:
        """Return the logarithm of the density at a point, less a constant, and the point's run."""
        z = self.vector(point)
        if not self.within_bounds(point):
            return -np.inf, z
        posterior = self.posterior_at(point)
        run = posterior.simulate(z, self._accuracy)
        if run is None or not posterior.runs.within_bounds(run.z):
            return -np.inf, z
        return self.log_density_at(posterior, run), run.z

    def log_density(self, point: Floats) -> float:
        return self.run(point)[0]

    def log_density_at(self, posterior: Shooting, run: Evaluation) -> float:
        """Return the logarithm of the density, given the posterior at some θ and a run of it."""
        log_jacobian = float(run.z[self._uniform_in_value].sum())
        return (
            posterior.log_density(run)
            + log_jacobian
            + self._stacked.correction(posterior.variances)
        )

    @cached_property
    def _uniform_in_value(self) -> Indices:
        """The logarithms in paths whose bounds are uniform in the value itself."""
        layout = self.posterior.layout
        return np.intersect1d(of_valued_paths(layout), np.flatnonzero(only_bounds_hold(layout)))

    @cached_property
    def _stacked(self) -> StackedPenalties:
        return StackedPenalties(self.posterior, self._estimate)

    @cached_property
    def _accuracy(self) -> Accuracy:
        """The runs' accuracy. One that needs far more steps than the estimate's has run away."""
        fine = self.posterior.runs.fine
        for steps in _USUAL_STEPS:
            if self.posterior.simulate(self._estimate, fine._replace(most_steps=steps)) is not None:
                return fine._replace(most_steps=_RUNAWAY * steps)
        return fine
