"""What the summary of an anneal says of each series' noise, and of the estimated scales."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcva.analysis.draws import MarginalSummary, summarize_marginal
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.serialise import OPTIONAL
from hpcva.arrays import Floats
from hpcva.inference.intervals import Z95
from hpcva.inference.laplace import Laplace
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.problem.running_totals import corrections
from hpcva.problem.variance_parameters import VarianceParameter

_SCALE_KEYS = ("sigma", "sigma_relative", "sigma_count", "dispersion")
_NEAR_LIMIT = 1.05  # a scale within this factor of a limit has been stopped by it


@dataclass(frozen=True, kw_only=True)
class NoiseSummary:
    """The noise of one series. A scale that is an expression is given by its median."""

    family: str
    sigma: float | None
    sigma_relative: float | None
    sigma_count: float | None
    dispersion: float | None
    correlation: float | None = field(metadata=OPTIONAL)  # of errors one unit of time apart
    estimated: list[str]  # which of those were estimated
    impossible_at: list[str]  # the times at which the family all but rules out the report
    negative_at: list[str]  # the times at which the scale's expression is negative
    limits: int  # how many reports are only a limit, such as "<5"
    corrections: int  # how often a running total fell


@dataclass(frozen=True, kw_only=True)
class ScaleSummary:
    """An estimated variance parameter: a scale of noise, a smoothness or a spread among groups."""

    estimate: float
    interval: list[float]  # of 95%
    at_limit: str | None  # "lower" or "upper"
    posterior: MarginalSummary | None = field(metadata=OPTIONAL)


def summarize_noise(laplace: Laplace) -> dict[str, NoiseSummary]:
    measurements = enumerate(laplace.problem.measurements)
    return {measurement.name: _noise(laplace, series) for series, measurement in measurements}


def _noise(laplace: Laplace, series: int) -> NoiseSummary:
    problem = laplace.problem
    measurement = problem.measurements[series]
    noise = stated_noise(problem, series)
    if measurement.is_least_squares:
        return noise
    rows = problem.observations.of_series(series)
    values, scale = laplace.posterior.reading(series, laplace.z)
    impossible = laplace.posterior.likelihoods[series].ruled_out(values, nearly=True)
    changes: dict[str, Any] = {"impossible_at": time_labels(problem, rows[impossible])}
    if scale is not None:
        key = measurement.scale_key
        changes[key] = getattr(noise, key) or float(np.median(np.abs(scale)))
        changes["negative_at"] = time_labels(problem, rows[scale < 0])
    return replace(noise, **changes)


def stated_noise(problem: Problem, series: int) -> NoiseSummary:
    """Return what a problem says of a series' noise, without a path. An expression has no value."""
    measurement = problem.measurements[series]
    scales = {key: getattr(measurement, key) or None for key in _SCALE_KEYS}
    totals = problem.reports.of_series(series).by_group() if measurement.cumulative else []
    return NoiseSummary(
        family=measurement.family.name,
        **scales,
        correlation=_unit_correlation(measurement.correlation_time) or None,
        estimated=[key.removesuffix("_time") for key in measurement.estimated],
        impossible_at=[],
        negative_at=[],
        limits=int(np.count_nonzero(problem.observations.of_series(series).side)),
        corrections=sum(int(corrections(measurement, total.value).sum()) for total in totals),
    )


def time_labels(problem: Problem, rows: Observations) -> list[str]:
    return [
        problem.groups[group].labelled(problem.timeline.label(time))
        for time, group in zip(rows.time, rows.group, strict=True)
    ]


def summarize_scales(estimate: Estimate) -> dict[str, ScaleSummary]:
    """Summarize each variance parameter. Its interval is symmetric in the logarithm."""
    problem = estimate.laplace.problem
    hyperparameters = estimate.laplace.hyperparameters
    if hyperparameters is None:
        return {}
    scales = {}
    for parameter, value, log_sd in zip(
        problem.variance_parameters, problem.variance_values, hyperparameters.sd, strict=True
    ):
        interval = value * np.exp([-Z95 * log_sd, Z95 * log_sd])
        scales[parameter.label] = ScaleSummary(
            estimate=value,
            interval=interval.clip(parameter.low, parameter.high).tolist(),
            at_limit=_limit_reached(parameter, value),
            posterior=summarize_marginal(estimate.sample, parameter.label),
        )
    return with_correlations(scales)


def _unit_correlation(correlation_time: float) -> float:
    """Return the correlation of errors one unit of time apart."""
    return math.exp(-1 / correlation_time) if correlation_time else 0.0


def with_correlation_draws(draws: dict[str, Floats]) -> dict[str, Floats]:
    """Return some draws, with the correlation that each estimated correlation time gives."""
    return draws | {
        label.removesuffix("_time"): np.exp(-1 / times)
        for label, times in draws.items()
        if label.endswith(".correlation_time")
    }


def with_correlations(scales: dict[str, ScaleSummary]) -> dict[str, ScaleSummary]:
    """Return the scales, with the correlation that each estimated correlation time gives."""
    correlations = {
        label.removesuffix("_time"): ScaleSummary(
            estimate=_unit_correlation(scale.estimate),
            interval=list(map(_unit_correlation, scale.interval)),
            at_limit=None,
            posterior=None,
        )
        for label, scale in scales.items()
        if label.endswith(".correlation_time")
    }
    return scales | correlations


def _limit_reached(parameter: VarianceParameter, value: float) -> str | None:
    if value < _NEAR_LIMIT * parameter.low:
        return "lower"
    if value > parameter.high / _NEAR_LIMIT:
        return "upper"
    return None
