"""Rough direct fits from afar, which find the basin that a finish then descends.

They use a rough integrator and the simple `Misfit`. An unknown that cannot be negative moves by
factors, since its order of magnitude may be wrong. Every fit may raise FloatingPointError.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.posterior.evaluation import Linearisation
from hpcva.posterior.shooting import Shooting
from hpcva.problem.problem import Problem
from hpcva.search.misfit import EXACT, DataWindow, Misfit, ResidualEvaluation
from hpcva.search.tuning import CoarseTuning
from hpcva.simulate.runs import ROUGH
from hpcva.simulate.simulator import Accuracy
from hpcva.solvers.incumbent import IncumbentKeeper
from hpcva.solvers.levenberg_marquardt import Termination, levenberg_marquardt
from hpcva.solvers.parametrisation import Parametrisation
from hpcva.solvers.protocol import Tick, no_tick
from hpcva.solvers.quasi_newton import quasi_newton


class CoarseShootingFit:
    """The rough fits of one problem. Their code is compiled when the first is asked for."""

    def __init__(self, problem: Problem, tuning: CoarseTuning) -> None:
        self._problem = problem
        self._tuning = tuning

    @cached_property
    def posterior(self) -> Shooting:
        """The shooting form, with the misfit's readings in place of the data's terms."""
        return Shooting.of(self._problem.gaussian_surrogate(), series=self.misfit.readings)

    def evaluate(
        self, z: Floats, window: DataWindow, accuracy: Accuracy = ROUGH, tick: Tick = no_tick
    ) -> ResidualEvaluation | None:
        """Return the misfit of the run of z, or None if it is not finite."""
        return self._objective(window, self._all, accuracy, tick, z, np.ones(len(self._all)))

    def fit(
        self, z: Floats, window: DataWindow, tick: Tick, moving: Mask | None = None
    ) -> ResidualEvaluation:
        """Return a brief fit of the `deciding` unknowns, or of those of them that are `moving`."""
        moving = self._all if moving is None else moving
        return self._minimise(z, window, moving, ROUGH, self._tuning.brief, tick)

    def fit_in_turn(self, z: Floats, windows: Sequence[DataWindow], tick: Tick) -> Floats:
        """Fit each window briefly, from the fit of the one before."""
        z = self._fit_observation_unknowns(z, windows[-1], tick)
        for window in windows:
            z = self.fit(z, window, tick).z
        return z

    def fit_thoroughly(
        self, z: Floats, tick: Tick, to_beat: float = np.inf, moving: Mask | None = None
    ) -> ResidualEvaluation:
        """Return a close fit of all the data, with their own sigmas, unless it lags far behind."""
        if moving is None:
            z = self._fit_observation_unknowns(z, EXACT, tick)
            moving = self._all
        termination = replace(self._tuning.thorough, to_beat=to_beat)
        return self._minimise(z, EXACT, moving, self._tuning.thorough_accuracy, termination, tick)

    def sharpen(self, fit: ResidualEvaluation, tick: Tick) -> ResidualEvaluation:
        """Repeat a thorough fit with ever finer runs, while the integrator's error shows in it."""
        tuning = self._tuning
        fine = self.posterior.runs.fine
        tolerance = tuning.thorough_accuracy.tolerance
        while tolerance > fine.tolerance:
            check = self.evaluate(fit.z, EXACT, fine)
            if check is not None and abs(check.value - fit.value) < tuning.visible_error:
                break
            tolerance = max(tolerance / tuning.tightening, fine.tolerance)
            start = self.posterior.layout.inside(fit.z, 0)
            accuracy = fine._replace(tolerance=tolerance)
            fit = self._minimise(start, EXACT, self._all, accuracy, tuning.thorough, tick)
        return fit

    def fit_at_states(self, z: Floats, tick: Tick) -> Floats:
        """Fit the unknowns that no state depends on, to any path. It keeps its states."""
        moving = ~self.posterior.runs.moving
        return self._minimise(z, EXACT, moving, None, self._tuning.thorough, tick).z

    def _fit_observation_unknowns(self, z: Floats, window: DataWindow, tick: Tick) -> Floats:
        """Fit the unknowns that need no new run: the data's factors, offsets and sigmas."""
        moving = ~self.posterior.runs.moving
        return self.fit(z, window, tick, moving).z if moving.any() else z

    def _minimise(
        self,
        z: Floats,
        window: DataWindow,
        moving: Mask,
        accuracy: Accuracy | None,
        termination: Termination,
        tick: Tick,
    ) -> ResidualEvaluation:
        layout = self.posterior.layout
        places = layout.deciding[moving]
        least_size = layout.range[places] / self._tuning.range_per_least_size
        parametrisation = Parametrisation(
            layout, z, places, least_size, shift_share=self._tuning.shift_share
        )
        objective = partial(self._objective, window, moving, accuracy, tick)
        by_adjoints = self.posterior.needs_adjoints and self.posterior.runs.moving[moving].any()
        minimise = quasi_newton if by_adjoints else levenberg_marquardt
        return minimise(objective, parametrisation, termination, tick).point

    def _objective(
        self,
        window: DataWindow,
        moving: Mask,
        accuracy: Accuracy | None,
        tick: Tick,
        z: Floats,
        scaling: Floats,
    ) -> ResidualEvaluation | None:
        """Return the misfit of the run of z, or with no `accuracy`, of the states that z holds."""
        posterior = self.posterior
        at = posterior.simulate_observed(z, accuracy) if accuracy else posterior.at_states(z)
        if at is None:
            return None

        def readings_jacobian() -> Floats:
            if posterior.runs.moving[moving].any():
                return posterior.jacobian(at, accuracy)[:, moving] * scaling
            return posterior.partial_jacobian(at, moving) * scaling

        def pull_back(values: Floats) -> Floats:
            return posterior.pulled_back(at, values, accuracy or ROUGH)[moving] * scaling

        if accuracy:
            self._offer(tick, at)
        return self.misfit.evaluate(at, window, readings_jacobian, pull_back)

    def _offer(self, tick: Tick, at: Linearisation) -> None:
        """Show a run to a tick that keeps incumbents. Runs of all windows compare as `EXACT`."""
        if isinstance(tick, IncumbentKeeper):
            value = self.misfit.value(at, EXACT)
            if np.isfinite(value):
                tick.offer("misfit", at.z, value)

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit(self._problem, self._tuning)

    @cached_property
    def _all(self) -> Mask:
        return np.ones(len(self.posterior.layout.deciding), dtype=bool)
