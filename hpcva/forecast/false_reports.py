"""Reports near the end of the data that cannot be true, and the fit without them.

The last reports decide where a forecast begins, and a flexible model bends to any value there. So
a report is false if it fails two tests. First, it stands alone, as `suspect_reports` finds. Second,
a fit that has not seen it all but rules it out (the cross-validated predictive check of Gelfand,
Dey and Chang, 1992). The second test keeps a zero that a decline, an event or small numbers
explain.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from hpcva.arrays import Floats
from hpcva.forecast.suspect_reports import GROSS_FACTOR, Suspect, far_apart, suspect_reports
from hpcva.inference.basins import distinct_minima
from hpcva.inference.checks.goodness_of_fit import chi_square_tests
from hpcva.inference.laplace import Laplace
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.problem.families import BetaBinomial, Family, NegativeBinomial
from hpcva.problem.measurements import Observations
from hpcva.problem.problem import Problem
from hpcva.search.anneal import Annealer
from hpcva.search.ranking import ranked
from hpcva.search.rung import Rung
from hpcva.simulate.probe import Probe, formula_at
from hpcva.solvers.protocol import Status, Tick

_RULED_OUT = 1e-5  # a chance so small that a hub's hundreds of reports a week hardly ever meet it
_ZERO_RULED_OUT = 1e-3  # that chance for a zero: about one report in a thousand is a false zero
_PATHS = 4  # that look for minima afresh, since a false report may have led the search astray
_DEVIATES = np.linspace(-6, 6, 121)  # the quadrature nodes of the predicted value, in its SDs
_POSITIVE_SDS = 3.0  # above zero, from which a predicted value is clearly positive
_LARGEST_EXPONENT = 50.0  # of a lognormal factor, so that it cannot overflow
_LEAST_DISPERSION = 1e-9  # since the overdispersed families' formulas divide by it


class Screening(NamedTuple):
    """A problem without its false reports, its minima in ascending order, and a note on each."""

    problem: Problem
    minima: Sequence[Rung]
    notes: list[str]


def screen_reports(problem: Problem, minima: Sequence[Rung], tick: Tick) -> Screening:
    """Return the fit without its false reports. If there are none, it is the one that was given."""
    unchanged = Screening(problem, minima, [])
    suspects = list(suspect_reports(problem))
    if not suspects:
        return unchanged
    held_out = without_reports(problem, [suspect.row for suspect in suspects])
    refitted = Annealer(held_out).refit(minima[0], tick)
    if refitted.status is not Status.CONVERGED:
        refitted = _with_fresh_search(held_out, [refitted], tick)[0]
    if refitted.status is Status.FAILED:
        return unchanged

    laplace = Laplace.at_rung(held_out, refitted)
    false_rows = []
    notes = []
    for suspect in suspects:
        expected, sd = _prediction(laplace, suspect.row)
        if _is_ruled_out(laplace, suspect.row, expected, sd) and is_unforeseen(suspect, expected):
            false_rows.append(suspect.row)
            notes.append(note_on(problem, suspect.row, expected))
    if not false_rows:
        return unchanged

    cleaned = without_reports(problem, false_rows)
    annealer = Annealer(cleaned)
    rivals = distinct_minima(Laplace.at_rung(problem, minima[0]), minima)[1:]
    followed = [annealer.refit(minimum, tick) for minimum in (refitted, *rivals)]
    return Screening(cleaned, _with_fresh_search(cleaned, followed, tick), notes)


def _with_fresh_search(problem: Problem, minima: list[Rung], tick: Tick) -> list[Rung]:
    """Return some minima and that of a short search, ascending; or failures, if all failed."""
    ladder = replace(problem.ladder, paths=min(problem.ladder.paths, _PATHS))
    rungs = [*minima, Annealer(replace(problem, ladder=ladder)).best(tick)]
    return ranked(rungs) or rungs


def _prediction(laplace: Laplace, row: Observations) -> tuple[float, float]:
    """Return the value that a fit predicts for a row, and the SD of that value."""
    probe = Probe.reporting(laplace.problem.measurements[row.series[0]], laplace.layout, row)
    variance = laplace.factor.covariance(probe.jacobian(laplace.z))[0, 0]
    return float(probe.values(laplace.z)[0]), float(np.sqrt(variance))


def _is_ruled_out(laplace: Laplace, row: Observations, expected: float, sd: float) -> bool:
    """Return whether so extreme a report has next to no chance, given a prediction and its SD.

    The chance is the tail of the series' noise, averaged over the predicted value. Both spreads are
    widened if the fit's residuals were larger than their sigmas.
    """
    measurement = replace(laplace.problem.measurements[row.series[0]], is_least_squares=False)
    misfit = max(chi_square_tests(laplace, row.group[0])[measurement.name].ratio or 1, 1)
    positive = measurement.family.positive or expected > _POSITIVE_SDS * sd
    levels = _quadrature_levels(expected, misfit * sd, positive)
    nodes = replace(row[np.zeros(len(levels), dtype=int)], value=levels)
    reading = Reading(levels, formula_at(measurement, laplace.layout, nodes, laplace.z))
    family, scale = _widened(Likelihood(measurement, row), reading, misfit)
    return is_beyond_chance(row, family, levels, scale, log_softmax(-(_DEVIATES**2) / 2), expected)


def is_beyond_chance(
    row: Observations,
    family: Family,
    levels: Floats,
    scale: Floats,
    log_weights: Floats | float,
    expected: float,
) -> bool:
    """Return whether a report lies too far out in its noise about some weighted levels."""
    side = 1 if row.value[0] > expected else -1
    threshold = row.value - side * family.whole  # The tail includes a reported count.
    with np.errstate(all="ignore"):
        log_tails = np.nan_to_num(family.log_tail(threshold, levels, scale, side), nan=-np.inf)
        log_chance = logsumexp(log_tails + log_weights)
    return bool(log_chance < np.log(_RULED_OUT if row.value[0] else _ZERO_RULED_OUT))


def _widened(likelihood: Likelihood, reading: Reading, misfit: float) -> tuple[Family, Floats]:
    """Return a family and scales whose variance is the likelihood's times the misfit's square."""
    family = likelihood.family
    scale = likelihood.scale(reading)
    if family.has_trials:
        trials = likelihood.rows.trials
        factor = misfit**2 * (1 + trials * scale) / (1 + scale)  # over the binomial's variance
        dispersion = (factor - 1) / np.maximum(trials - factor, _LEAST_DISPERSION)
        return BetaBinomial(trials), dispersion + _LEAST_DISPERSION
    if family.discrete:
        dispersion = scale * misfit**2 + (misfit**2 - 1) / np.maximum(reading.values, 1)
        return NegativeBinomial(), dispersion + _LEAST_DISPERSION
    return family, scale * misfit


def _quadrature_levels(expected: float, sd: float, positive: bool) -> Floats:
    """Return the predicted value at the `_DEVIATES`. It is lognormal if `positive`, or normal."""
    if not positive:
        return expected + sd * _DEVIATES
    median = max(expected, 1e-100)
    exponents = np.clip(sd / median * _DEVIATES, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return median * np.exp(exponents)


def is_unforeseen(suspect: Suspect, expected: float) -> bool:
    """Return whether the fit sides with a suspect's neighbours.

    If it foresaw the change but not its exact size, it is the model that is at fault.
    """
    value = suspect.row.value[0]
    missed_share = (value - expected) / suspect.gap
    return bool(missed_share > 1 / 2 or (missed_share > 0 and far_apart(value, expected)))


def without_reports(problem: Problem, rows: list[Observations]) -> Problem:
    """Return the problem without some single rows.

    A running total that stalls or collapses loses that report, so the next rise spans both
    periods. One that leaps may have been handed a backlog: it keeps its report, and only the rise
    is not fitted.
    """
    reports = problem.reports
    kept = np.ones(len(reports), dtype=bool)
    backlogs = set()
    for row in rows:
        in_series = (reports.series == row.series[0]) & (reports.group == row.group[0])
        dropped = in_series & (reports.time == row.time[0])
        cumulative = problem.measurements[row.series[0]].cumulative
        if cumulative and _is_backlog(reports[in_series], row):
            backlogs.update(_keys(row))
            continue
        if not cumulative and dropped.sum() > 1:  # Its replicates stay.
            dropped &= reports.value == row.value[0]
        kept &= ~dropped
    shorter = problem.given(reports[kept])
    fitted = np.array([key not in backlogs for key in _keys(shorter.observations)])
    return replace(shorter, observations=shorter.observations[fitted])


def _is_backlog(totals: Observations, rise: Observations) -> bool:
    """Return whether a rise is larger than the one before, and yet does not multiply the total."""
    before = totals.value[totals.time < rise.time[0]][-2:]
    return bool(np.ptp(before) < rise.value[0] < (GROSS_FACTOR - 1) * before[-1])


def _keys(rows: Observations) -> list[tuple[int, int, float]]:
    return list(zip(rows.series.tolist(), rows.group.tolist(), rows.time.tolist(), strict=True))


def note_on(problem: Problem, row: Observations, expected: float) -> str:
    measurement = problem.measurements[row.series[0]]
    label = problem.groups[row.group[0]].labelled(measurement.name)
    verb = "changes by" if measurement.cumulative else "is"
    rounded = float(f"{expected:.2g}")
    return (
        f"{label} {verb} {row.value[0]:g} at {problem.timeline.label(row.time[0])}, where about "
        f"{rounded:g} was to be expected"
    )
