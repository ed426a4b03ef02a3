"""The likelihood of the data under one given run of the model, with nothing of the run fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.posterior import Posterior
from hpcva.problem.problem import Problem
from hpcva.simulate.probe import formula_at

_ROUNDS = 4  # of weekday effects and scales in turn, which hardly depend on one another
_EFFECT_TOLERANCE = 1e-13  # of the cost, so that the result is good to all printed digits
_SCALE_TOLERANCE = 1e-6  # of a scale's logarithm, likewise
_HEADROOM = 1e6  # times a fit's upper bound on a scale, since a run may miss the data by any amount


class SeriesLikelihood(NamedTuple):
    """The sums over some rows. `nll` is minus the log of their density, with its constants."""

    points: int
    chi_square: float
    nll: float


def likelihoods(
    problem: Problem, z: Floats, reports: Floats, effects: Mapping[str, float]
) -> dict[str, SeriesLikelihood]:
    """Return the likelihood of each series, given what the run z reports with no weekday effects.

    Those `effects` that are given keep their values. The others, and any estimated scales, take
    the values that make the series likeliest.
    """
    posterior = Posterior.collocation(problem)
    result = {}
    for series, measurement in enumerate(problem.measurements):
        likelihood = Likelihood(measurement, problem.observations.of_series(series))
        values = reports[problem.observations.series == series]
        shifts = _weekday_shifts(posterior, series, z)
        for name in effects.keys() & shifts.keys():
            values = values + effects[name] * shifts.pop(name)
        modelled = replace(likelihood.rows, value=values)
        formula = formula_at(measurement, posterior.layout, modelled, z)
        without_free_effects = Reading(values, formula)
        reading = without_free_effects
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS if shifts and measurement.estimated else 1):
                if shifts:
                    reading = _fit_effects(likelihood, without_free_effects, shifts)
                if measurement.estimated:
                    likelihood = _fit_scales(problem, likelihood, reading)
            chi_square = float(np.square(likelihood.residuals(reading, seed=series)).sum())
        nll = likelihood.total_nll(reading)
        result[measurement.name] = SeriesLikelihood(len(values), chi_square, nll)
    return result


def _weekday_shifts(posterior: Posterior, series: int, z: Floats) -> dict[str, Floats]:
    """Return how far a unit of each weekday's effect moves the reports, which are linear in it."""
    shifts = {}
    for effect in posterior.problem.measurements[series].effects:
        layout = posterior.layout
        moved = z.copy()
        moved[layout.positions([effect.name], layout.nodes.first)] = 1
        with_effect = posterior.reading(series, moved).values
        shifts[effect.name] = with_effect - posterior.reading(series, z).values
    return shifts


def _fit_effects(likelihood: Likelihood, reading: Reading, shifts: Mapping[str, Floats]) -> Reading:
    """Return a reading with the likeliest multiple of each shift added to its values."""
    from scipy.optimize import minimize  # slow to import

    design = np.array(list(shifts.values()))
    bounds = [effect.bounds for effect in likelihood.measurement.effects if effect.name in shifts]

    def with_effects(effects: Floats) -> Reading:
        return reading._replace(values=reading.values + effects @ design)

    def cost(effects: Floats) -> float:
        return float(likelihood.nll(with_effects(effects)).sum())

    start = np.zeros(len(design))
    best = minimize(cost, start, jac="3-point", bounds=bounds, tol=_EFFECT_TOLERANCE)
    return with_effects(best.x)


def _fit_scales(problem: Problem, likelihood: Likelihood, reading: Reading) -> Likelihood:
    """Return a series' likelihood with its estimated scales at their likeliest values."""
    from scipy.optimize import minimize  # slow to import

    measurement = likelihood.measurement
    parameters = [
        parameter
        for parameter in problem.variance_parameters
        if parameter.of_noise and parameter.owner == measurement.name
    ]

    def with_scales(logs: Floats) -> Likelihood:
        scales = dict(zip(measurement.estimated, np.exp(logs), strict=True))
        return Likelihood(replace(measurement, **scales), likelihood.rows)

    def cost(logs: Floats) -> float:
        return float(with_scales(logs).nll(reading).sum())

    start = np.log([parameter.start for parameter in parameters])
    bounds = np.log([(parameter.low, _HEADROOM * parameter.high) for parameter in parameters])
    simplex = start + np.eye(len(start) + 1, len(start))
    options = {"xatol": _SCALE_TOLERANCE, "initial_simplex": simplex}
    best = minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
    return with_scales(best.x)
