"""The forecast of a stored fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.modes import significant_modes
from hpcva.forecast.ensemble import ForecastRequest
from hpcva.forecast.pipeline import ExactRun, forecast_from_minima
from hpcva.forecast.random_pipeline import RandomRun, forecast_from_fit
from hpcva.libraries.blas import dense_algebra
from hpcva.solvers.protocol import no_tick
from hpcva.store.random import StoredFit


def forecaster_of(estimate: Estimate) -> Callable[[ForecastRequest], ExactRun]:
    """Return what makes one forecast: from a store's minima, or from its draws if it has any.

    That lets go of the estimate, whose factors are as large as those that a forecast makes. Any
    further minimisation is by the banded solver, so that a forecast never needs Ipopt.
    """
    ladder = replace(estimate.problem.ladder, solver="banded")
    problem = replace(estimate.problem, ladder=ladder)
    minima = significant_modes(estimate, distinct=True)
    stored = None if estimate.sample is None else estimate.sample.beginnings()
    return partial(forecast_from_minima, problem, minima, tick=no_tick, stored=stored)


def forecast_random(stored: StoredFit, request: ForecastRequest) -> RandomRun:
    """Forecast from the draws of a random model's fit."""
    with dense_algebra():
        return forecast_from_fit(stored.problem, stored.require_fit(), request, no_tick)
