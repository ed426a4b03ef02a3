"""The cautions about a reporting delay that may not mean what its author intends."""

from collections.abc import Iterator

import numpy as np
import sympy

from hpcva.arrays import Floats
from hpcva.formats.toml.model.reporting_delays import delay_moments
from hpcva.problem.delay_distributions import Lognormal, Tabulated
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem
from hpcva.problem.running_totals import usual_period

_WHOLE = 0.9  # the least sum of weights that a table's lost tail explains
_EARLY_SDS = 2  # past the mean delay, by when nearly all of a burst at the start is reported
_NARROWEST = 1e-3  # of its mean: the SD that stands for a fixed delay's
_MARGIN = 3  # times a burst's share: it allows for weekdays, batches and another family's shape
_BEYOND_NOISE = 4  # sigmas above zero


def reporting_cautions(problem: Problem) -> Iterator[str]:
    """Yield a caution for each series whose weights or first reports do not suit its delay."""
    for series, measurement in enumerate(problem.measurements):
        if not measurement.delays:
            continue
        yield from _partial_weights(measurement)
        if any(_reported_too_soon(problem, series, group) for group in range(len(problem.groups))):
            yield (
                f"The first reports of {measurement.name} come too soon for its delay, since "
                "nothing is counted before [time] start. Start earlier by about twice the delay, "
                "and leave any reports of that stretch out with [data] from."
            )


def _partial_weights(measurement: Measurement) -> Iterator[str]:
    """Weights that add up to well under 1 may be meant to hold the share that is reported."""
    for delay in measurement.delays:
        total = sympy.Add(*delay.args[1:])
        if isinstance(delay, Tabulated) and total.is_number and total < _WHOLE:
            yield (
                f"The weights of {measurement.name} add up to {float(total):.3g}, and were scaled "
                "to add up to 1. Scale them so, and put any share that is reported in `of`."
            )


def _reported_too_soon(problem: Problem, series: int, group: int) -> bool:
    """Return whether the first reports are a larger share of the early ones than any course gives.

    The share is largest for a burst at the start, whose reports follow the delay's own density.
    That is taken at the least mean and the greatest SD.
    """
    measurement = problem.measurements[series]
    (mean, _), (_, sd) = delay_moments(problem, measurement, [problem.groups[group]])
    if not (mean > 0 and np.isfinite(sd)):
        return False
    sd = max(sd, _NARROWEST * mean)
    rows = problem.observations.of_series(series)
    period = usual_period(rows)
    ages = rows.time - problem.timeline.start
    early = (rows.group == group) & (ages <= mean + _EARLY_SDS * sd + period)
    if problem.model.discrete and not measurement.over:  # A level shows its own step's share.
        ages = ages + period
    edges = np.maximum([ages - period * rows.periods, ages], 0)[:, early]
    before, by_then = _chances_within(edges / mean, sd / mean, measurement)
    burst = np.maximum(np.cumsum(by_then - before), _tabulated_within(ages[early], measurement))
    reported = np.cumsum(rows.value[early])
    too_large = reported * burst[-1:] > _MARGIN * burst * np.abs(reported[-1:])
    variances = np.cumsum(measurement.sigmas(rows)[early] ** 2)
    if measurement.family.discrete:  # Its dispersion is in proportion, which the margin allows for.
        variances = reported
    return bool((too_large & (reported > _BEYOND_NOISE * np.sqrt(variances))).any())


def _chances_within(ages: Floats, variation: float, measurement: Measurement) -> Floats:
    """Return about the distribution function of a series' whole delay, at ages over its mean."""
    from scipy.special import gammainc, ndtr  # slow to import

    if not all(isinstance(delay, Lognormal) for delay in measurement.delays):
        return gammainc(variation**-2, ages / variation**2)
    shape = np.sqrt(np.log1p(variation**2))
    with np.errstate(divide="ignore"):
        return ndtr(np.log(ages) / shape + shape / 2)


def _tabulated_within(ages: Floats, measurement: Measurement) -> Floats:
    """Return the most that any table of weights has by some ages, as its shape may be any."""
    chances = np.zeros_like(ages)
    for delay in measurement.delays:
        if not isinstance(delay, Tabulated):
            continue
        if delay.free_symbols:
            return np.ones_like(ages)
        weights = np.array(delay.weights, dtype=float)
        lags = float(delay.step) * np.arange(len(weights))
        chances = np.maximum(chances, (lags <= ages[:, None]) @ weights)
    return chances
