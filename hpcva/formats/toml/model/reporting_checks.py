"""The cautions about a reporting delay that may not mean what its author intends."""

from collections.abc import Iterator

import sympy

from hpcva.problem.delay_distributions import Convolution, Tabulated
from hpcva.problem.delays.memory import Setting
from hpcva.problem.measurements import Measurement
from hpcva.problem.problem import Problem

_WHOLE = 0.9  # the least sum of weights that a table's lost tail explains
_HARDLY_ANY = 0.01  # the chance of a delay so short that it can explain a report
_SIZEABLE = 0.5  # of the largest early report: no course that begins at the start gives so much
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
    """Return whether a first report is large, though even the shortest delay has hardly begun."""
    from scipy.special import gammainc  # slow to import

    measurement = problem.measurements[series]
    bounds = {unknown.name: unknown.bounds for unknown in problem.static}
    setting = Setting(problem.model, problem.timeline, bounds, [problem.groups[group].values])
    whole = Convolution(*measurement.delays)
    mean = setting.extremes(whole.mean)[0]
    sd = setting.extremes(whole.sd)[1]
    rows = problem.observations.of_series(series)
    elapsed = rows.time - problem.timeline.start
    early = (rows.group == group) & (elapsed <= mean + sd)
    if not (mean > 0 and sd > 0 and early.any()):
        return False
    values = rows.value[early]
    chance = gammainc((mean / sd) ** 2, elapsed[early][0] * mean / sd**2)
    least = max(_SIZEABLE * values.max(), _BEYOND_NOISE * measurement.sigmas(rows)[early][0])
    return bool(chance < _HARDLY_ANY and values[0] > least)
