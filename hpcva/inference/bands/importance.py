"""Bands by importance sampling, for small problems whose posterior is far from a Gaussian."""

from dataclasses import replace

import numpy as np

from hpcva.inference.bands.skewed import SkewedBands
from hpcva.inference.intervals import TAILS, Band
from hpcva.inference.laplace import Laplace
from hpcva.inference.sampling.weighted_runs import weighted_runs
from hpcva.libraries.blas import dense_algebra
from hpcva.problem.problem import Problem
from hpcva.search.rung import Rung


def importance_bands(problem: Problem, rung: Rung, laplace: Laplace) -> dict[str, Band]:
    """Return the skewed bands, with the posterior's own 2.5% and 97.5% points where that pays.

    A band still reaches the estimate, which may lie on a bound. All stay as they are if the runs of
    the integrator cannot stand for the posterior.
    """
    skewed = SkewedBands(laplace)
    bands = dict(skewed.bands)
    names = skewed.worth_sampling
    if not names:
        return bands
    with dense_algebra(), np.errstate(all="ignore"):
        sample = weighted_runs(problem, [rung], laplace)
    if sample is None:
        return bands
    runs, _, weights = sample
    paths = [laplace.quantities(z) for z in runs]
    for name in names:
        band = bands[name]
        values = np.array([path[name] for path in paths])
        low, high = np.quantile(values, TAILS, axis=0, weights=weights, method="inverted_cdf")
        lower = np.where(np.isfinite(low), np.minimum(low, band.estimate), band.lower)
        upper = np.where(np.isfinite(high), np.maximum(high, band.estimate), band.upper)
        bands[name] = skewed.limits.trim(name, replace(band, lower=lower, upper=upper))
    return bands
