"""How well a model accounts for its data, once its freedom is paid for."""

from typing import NamedTuple

import numpy as np

from hpcva.action.marginal import Marginal
from hpcva.action.noise import Reading
from hpcva.action.readout import Probe, formula_at
from hpcva.action.term import Kind
from hpcva.analysis.fit import fits
from hpcva.analysis.laplace import Laplace
from hpcva.analysis.likelihood import likelihood
from hpcva.analysis.obstacles import slack_ratios
from hpcva.problem.problem import Problem
from hpcva.problem.scales import VAGUE

_LOOSE, _SLACK = 0.5, 1.25  # a model error, and a ratio of SDs, at which the model does not hold


class Evidence(NamedTuple):
    nll: float
    aic: float  # with the degrees of freedom that the fit spends, and one for each estimated scale
    log_marginal: float
    data_mark: float
    poor_fit: float  # 1 or 0, as is the next
    loose: float


def nll_at(laplace: Laplace) -> float:
    """Of all the data, with its constants."""
    total, layout = 0.0, laplace.layout
    for series, measurement in enumerate(laplace.problem.measurements):
        rows = laplace.problem.observations.of(series)
        with np.errstate(all="ignore"):
            values = Probe.reporting(measurement, layout, rows).values(laplace.z)
            reading = Reading(values, formula_at(measurement, layout, rows, laplace.z))
        total += likelihood(measurement, rows, reading).nll
    return total


def evidence(laplace: Laplace) -> Evidence:
    problem, action, nll = laplace.problem, laplace.action, nll_at(laplace)
    marginal = Marginal(action, laplace.z, laplace.stiffness)
    spent = sum(marginal.leverages[series].sum() for series in range(len(problem.measurements)))
    with action.frozen(None):
        at = action.evaluate(laplace.z, 0 if laplace.exact else laplace.stiffness)
    cost = nll + at.value - at.part(Kind.MEASUREMENT) + marginal.narrowing
    if (doubt := laplace.scale_doubt) is not None:
        apart = marginal.logs - np.log([scale.start for scale in problem.scales])
        cost += np.sum((apart / VAGUE) ** 2 / 2 + np.log(VAGUE / np.maximum(doubt.sd, 0.01)))
    poor = any(fit.verdict == "sigma too small" for fit in fits(laplace).values())
    loose = at.part(Kind.MODEL) > _LOOSE or slack_ratios(laplace).max(initial=0) > _SLACK
    return Evidence(
        nll,
        float(2 * (nll + spent + len(marginal.logs))),
        -float(cost),
        _mark(problem),
        poor,
        bool(loose),
    )


def _mark(problem: Problem) -> float:
    """A number that two problems share if they fit the same values, in whatever order."""
    rows = problem.observations
    times = np.nan_to_num(rows.time, posinf=0)
    times = (times - times.min()) / (np.ptp(times) or 1)
    sizes = np.arcsinh(rows.value / (np.abs(rows.value).mean() or 1)) + rows.side
    return float(np.sum((2 + np.sin(7 * times)) * (sizes + 5)) + np.log1p(np.abs(rows.value).sum()))
